//! Writes that take effect only while this node is the leader, and whole whatever their size.
//!
//! etcd takes 128 operations and 1.5 MiB at a time. A larger change is first written under `journal/`,
//! and counts from the moment that `journal/whole` does. Whoever opens the store next finishes it.

use super::connection::{Etcd, EtcdError, EtcdSettings};
use crate::error::StoreError;
use etcd_client::{
    Client, Compare, CompareOp, DeleteOptions, GetOptions, GetResponse, Txn, TxnOp, TxnOpResponse,
};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tokio::runtime::Runtime;

const MOST_OPS: usize = 120;
const MOST_BYTES: usize = 1 << 20;
const PIECE: usize = 256 << 10;
/// How many keys are read at a time. Counting a page's keys takes etcd 3.4 as long as all that follow it, so pages
/// are large.
const PAGE: usize = 5000;
/// How long a member may take before it is passed over. The limit doubles, for an etcd that is only slow.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(16);
const RETRY_AFTER: Duration = Duration::from_millis(50);

/// The journal's stored format. Keys are without the prefix.
#[derive(Serialize, Deserialize)]
pub(super) enum Op {
    Put(String, String),
    /// Deletes from the first key to just before the second.
    Delete(String, String),
}

impl Op {
    pub(super) fn delete(key: &str) -> Self {
        Self::Delete(key.into(), format!("{key}\0"))
    }

    fn len(&self) -> usize {
        let (Self::Put(first, second) | Self::Delete(first, second)) = self;
        first.len() + second.len()
    }
}

/// Cuts a text into values that etcd takes.
pub(super) fn pieces(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let piece;
        (piece, text) = text.split_at(text.floor_char_boundary(PIECE));
        Some(piece).filter(|piece| !piece.is_empty())
    })
}

/// How many of these fit in one transaction.
fn fitting(ops: &[Op]) -> usize {
    let mut bytes = 0;
    let fits = |(index, op): &(usize, &Op)| {
        bytes += op.len();
        *index == 0 || bytes <= MOST_BYTES
    };
    ops.iter().enumerate().take(MOST_OPS).take_while(fits).count()
}

/// A node's right to write the store, which lasts for one term as its cluster's leader.
pub trait Leadership: Send + 'static {
    /// Whether the term still lasts, as far as this node can tell without asking.
    fn holds(&self) -> bool;

    /// Whether this node goes on without etcd, now that the term may be over.
    fn is_isolated(&self) -> bool {
        false
    }

    /// The key that a write must find, and the revision at which it was created.
    fn claim(&self) -> (String, i64);

    /// The way to the etcd that has granted it.
    fn etcd(&self) -> &EtcdSettings;
}

/// What an isolated leader's state has grown from.
#[derive(Clone, Copy, Debug)]
pub enum Lineage {
    /// All that it had stored itself, in this term.
    Term(i64),
    /// A copy of etcd at this revision.
    Revision(i64),
}

type Pairs = Vec<(String, String)>;

/// Access to etcd that ends with the term in which it was opened.
pub(super) struct Fence {
    etcd: Etcd,
    runtime: Runtime,
    leadership: Box<dyn Leadership>,
    prefix: String,
    /// The revision of `head`, which each write changes. So one that was given up on cannot land after a later one.
    head: i64,
    /// Whether there may be a journal.
    is_unfinished: bool,
    /// The revision of the last write before this term, and that write's term unless it was the first release's.
    inherited: (i64, Option<i64>),
}

impl Fence {
    pub(super) fn open(leadership: impl Leadership) -> Result<Self, StoreError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let mut fence = Self {
            etcd: Etcd::new(leadership.etcd().clone()),
            runtime: runtime.map_err(|error| StoreError::Other(error.to_string()))?,
            prefix: leadership.etcd().prefix.clone(),
            leadership: Box::new(leadership),
            head: 0,
            is_unfinished: true,
            inherited: (0, None),
        };
        fence.inherited = fence.last_write()?;
        fence.head = fence.inherited.0;
        // This shuts out what an earlier term may still have on its way.
        match fence.transact(&[]).and_then(|()| fence.finish()) {
            // A full etcd takes that no more than this, and can still be read.
            Ok(()) | Err(StoreError::OverQuota) => Ok(fence),
            Err(error) => Err(error),
        }
    }

    /// The revision of the last write, and its term. The first release puts `head` without `writer`.
    fn last_write(&mut self) -> Result<(i64, Option<i64>), StoreError> {
        let [head, writer] = ["head", "writer"].map(|key| self.key(key));
        let head = self.ask(async |client| client.get(&*head, None).await)?;
        let revision = head.kvs().first().map_or(0, |key| key.mod_revision());
        let writer = self.ask(async |client| client.get(&*writer, None).await)?;
        let term = writer.kvs().first().filter(|key| key.mod_revision() == revision);
        Ok((revision, term.and_then(|key| key.value_str().ok()?.parse().ok())))
    }

    /// Whether nobody had written anything, before this term, that a state of this lineage lacks.
    pub(super) fn is_known_to(&self, lineage: Lineage) -> bool {
        match lineage {
            Lineage::Term(term) => self.inherited.1 == Some(term),
            Lineage::Revision(revision) => self.inherited.0 <= revision,
        }
    }

    /// Tries each member in turn, for as long as this node is the leader.
    fn ask<T>(
        &mut self,
        request: impl AsyncFn(&mut Client) -> Result<T, etcd_client::Error>,
    ) -> Result<T, StoreError> {
        if self.leadership.is_isolated() {
            return Err(StoreError::Isolated);
        }
        let mut limit = FIRST_TIMEOUT;
        while self.leadership.holds() {
            match self.runtime.block_on(self.etcd.ask(limit, &request)) {
                Ok(answer) => return Ok(answer),
                Err(EtcdError::Silent) => limit = (2 * limit).min(LONGEST_TIMEOUT),
                Err(EtcdError::Unreachable(_)) => std::thread::sleep(RETRY_AFTER),
                Err(EtcdError::OverQuota) => return Err(StoreError::OverQuota),
                Err(error) => return Err(StoreError::Other(error.to_string())),
            }
        }
        Err(StoreError::Deposed)
    }

    fn key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    fn pairs(&self, response: &GetResponse) -> Pairs {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let pairs = response.kvs().iter();
        pairs.map(|pair| (text(&pair.key()[self.prefix.len()..]), text(pair.value()))).collect()
    }

    /// The first `most` keys from one to just before another.
    pub(super) fn range(&mut self, from: &str, to: &str, most: usize) -> Result<Pairs, StoreError> {
        let (mut from, to, mut found) = (self.key(from), self.key(to), Vec::new());
        loop {
            let options = GetOptions::new()
                .with_range(&*to)
                .with_limit((most - found.len()).min(PAGE) as i64);
            let page = self.ask(async |client| {
                let mut keys = client.kv_client().max_decoding_message_size(i32::MAX as usize);
                keys.get(&*from, Some(options.clone())).await
            })?;
            found.extend(self.pairs(&page));
            match found.last().filter(|_| page.more() && found.len() < most) {
                Some((last, _)) => from = self.key(last) + "\0",
                None => return Ok(found),
            }
        }
    }

    pub(super) fn count(&mut self, from: &str, to: &str) -> Result<u64, StoreError> {
        let (from, options) =
            (self.key(from), GetOptions::new().with_range(self.key(to)).with_count_only());
        Ok(self.ask(async |client| client.get(&*from, Some(options.clone())).await)?.count() as u64)
    }

    /// Reads those of the keys that exist.
    pub(super) fn get(&mut self, keys: &[String]) -> Result<Pairs, StoreError> {
        let mut found = Vec::new();
        for keys in keys.chunks(MOST_OPS) {
            let txn = Txn::new()
                .and_then(Vec::from_iter(keys.iter().map(|key| TxnOp::get(self.key(key), None))));
            let answer = self.ask(async |client| {
                client
                    .kv_client()
                    .max_decoding_message_size(i32::MAX as usize)
                    .txn(txn.clone())
                    .await
            })?;
            for response in answer.op_responses() {
                if let TxnOpResponse::Get(response) = response {
                    found.extend(self.pairs(&response));
                }
            }
        }
        Ok(found)
    }

    /// Applies all of the operations, or none.
    pub(super) fn commit(&mut self, ops: Vec<Op>) -> Result<(), StoreError> {
        self.finish()?;
        if fitting(&ops) == ops.len() {
            return self.apply(&ops);
        }
        self.is_unfinished = true;
        let journal =
            serde_json::to_string(&ops).map_err(|error| StoreError::Other(error.to_string()))?;
        let pieces = pieces(&journal).enumerate();
        let pieces =
            pieces.map(|(number, piece)| Op::Put(format!("journal/{number:06}"), piece.into()));
        self.apply(&Vec::from_iter(
            pieces.chain([Op::Put("journal/whole".into(), String::new())]),
        ))?;
        self.apply(&ops)?;
        self.close_journal()
    }

    fn finish(&mut self) -> Result<(), StoreError> {
        if !self.is_unfinished {
            return Ok(());
        }
        let pieces = self.range("journal/", "journal0", usize::MAX)?;
        if pieces.last().is_some_and(|(key, _)| key == "journal/whole") {
            let journal: String = pieces.into_iter().map(|(_, piece)| piece).collect();
            let ops: Vec<_> = serde_json::from_str(&journal)
                .map_err(|error| StoreError::Damaged(error.to_string()))?;
            self.apply(&ops)?;
        }
        self.close_journal()
    }

    fn close_journal(&mut self) -> Result<(), StoreError> {
        self.transact(&[Op::Delete("journal/".into(), "journal0".into())])?;
        self.is_unfinished = false;
        Ok(())
    }

    /// Applies operations in order, in as many transactions as they need.
    pub(super) fn apply(&mut self, mut ops: &[Op]) -> Result<(), StoreError> {
        while !ops.is_empty() {
            let some;
            (some, ops) = ops.split_at(fitting(ops));
            self.transact(some)?;
        }
        Ok(())
    }

    /// Runs one fenced transaction. Each operation states a result, so one whose answer was lost is simply made
    /// again.
    fn transact(&mut self, ops: &[Op]) -> Result<(), StoreError> {
        let (head, (leader, term)) = (self.key("head"), self.leadership.claim());
        let op = |op: &Op| match op {
            Op::Put(key, value) => TxnOp::put(self.key(key), &**value, None),
            Op::Delete(from, to) => {
                TxnOp::delete(self.key(from), Some(DeleteOptions::new().with_range(self.key(to))))
            }
        };
        let marks =
            [TxnOp::put(&*head, "", None), TxnOp::put(self.key("writer"), term.to_string(), None)];
        let ops: Vec<_> = ops.iter().map(op).chain(marks).collect();
        loop {
            let txn = Txn::new()
                .when([
                    Compare::create_revision(&*leader, CompareOp::Equal, term),
                    Compare::mod_revision(&*head, CompareOp::Equal, self.head),
                ])
                .and_then(ops.clone())
                .or_else([TxnOp::get(&*leader, None), TxnOp::get(&*head, None)]);
            let answer = self.ask(async |client| client.txn(txn.clone()).await)?;
            if answer.succeeded() {
                self.head = answer.header().map_or(0, |header| header.revision());
                return Ok(());
            }
            let [TxnOpResponse::Get(leader), TxnOpResponse::Get(head)] = &answer.op_responses()[..]
            else {
                return Err(StoreError::Other("etcd's answer is not to what was asked".into()));
            };
            if leader.kvs().first().is_none_or(|key| key.create_revision() != term) {
                return Err(StoreError::Deposed);
            }
            self.head = head.kvs().first().map_or(0, |key| key.mod_revision());
        }
    }
}
