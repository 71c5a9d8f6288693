//! The way from the leader to each media node's recordings.
//!
//! Each node has a link of its own for this, so that an export never holds up a command for its workers.

use crate::handshake::Handshaker;
use crate::link::{self, Stream};
use crate::protocol::Purpose;
use std::collections::{BTreeMap, HashMap};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use talkplane_recording::{Archives, Reader};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// How long a node may take to answer. Placing a hold waits for its disk.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(12);
/// How many questions a node is asked at once.
const MAX_QUESTIONS: usize = 32;
/// How many bytes may wait for a link.
const BACKLOG: usize = 64 << 20;
/// How many nodes' names are remembered.
const MAX_NODES: usize = 4096;

type Asking = (Vec<u8>, SyncSender<Vec<u8>>);

/// Each media node that this process has known, by name, with its link while this node is its leader.
///
/// One that has gone stays, so that a search says that its recordings are out of reach.
#[derive(Clone, Default)]
pub struct ArchiveLinks(Arc<Mutex<BTreeMap<String, Option<mpsc::Sender<Asking>>>>>);

impl ArchiveLinks {
    fn nodes_mut(&self) -> MutexGuard<'_, BTreeMap<String, Option<mpsc::Sender<Asking>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes each media node that etcd tells of.
    pub(crate) async fn follow_members(self, handshaker: Arc<Handshaker>) {
        let mut view = handshaker.view();
        loop {
            // A node of the first release has no recordings.
            for member in view.borrow().members().filter(|own| own.media && !own.is_older()) {
                let mut nodes = self.nodes_mut();
                if nodes.len() < MAX_NODES {
                    nodes.entry(member.name.clone()).or_default();
                }
            }
            if view.changed().await.is_err() {
                return;
            }
        }
    }

    /// Puts questions to a node for as long as its link lasts.
    pub(crate) async fn serve(&self, name: String, stream: Stream, lease: Duration) {
        let ((inbox, outbox), (sender, mut questions)) =
            (link::open(stream, lease), mpsc::channel(MAX_QUESTIONS));
        self.nodes_mut().insert(name, Some(sender));
        let (mut answers, mut waiting, mut number) = (inbox.spawn::<u64>(), HashMap::new(), 0u64);
        loop {
            tokio::select! {
                asking = questions.recv(), if waiting.len() < MAX_QUESTIONS => {
                    let Some((question, reply)) = asking else { return };
                    number += 1;
                    if outbox.send(&number, &question, BACKLOG) {
                        waiting.insert(number, reply);
                    }
                }
                answer = answers.recv() => {
                    let Some((number, answer)) = answer else { return };
                    let _ = waiting.remove(&number).map(|reply| reply.try_send(answer));
                }
            }
        }
    }
}

impl Archives for ArchiveLinks {
    fn nodes(&self) -> Vec<String> {
        self.nodes_mut().keys().cloned().collect()
    }

    fn ask(&self, node: &str, question: Vec<u8>) -> Option<Vec<u8>> {
        let (reply, answer) = sync_channel(1);
        self.nodes_mut().get(node)?.as_ref()?.try_send((question, reply)).ok()?;
        answer.recv_timeout(ANSWER_TIMEOUT).ok()
    }
}

/// Answers each leader's questions from this node's archive.
pub(crate) async fn answer_leaders(handshaker: Arc<Handshaker>, reader: Reader) {
    let mut view = handshaker.view();
    // A leader of the first release would refuse the link.
    let has_older_leader = |view: &crate::election::View| {
        view.controls().next().is_none_or(|(_, leader)| leader.is_older())
    };
    while view.wait_for(|view| !has_older_leader(view)).await.is_ok() {
        let (stream, term) = tokio::select! {
            biased;
            _ = async { view.wait_for(has_older_leader).await.map(drop) } => continue,
            linked = handshaker.link_to_leader(Purpose::Archive) => linked,
        };
        let (inbox, outbox) = link::open(stream, handshaker.lease());
        let (mut questions, mut answering) = (inbox.spawn::<u64>(), JoinSet::new());
        loop {
            tokio::select! {
                () = handshaker.deposed(term) => break,
                Some(Ok((number, answer))) = answering.join_next() => {
                    let answer: Vec<u8> = answer;
                    if !outbox.send(&number, &answer, BACKLOG) {
                        break;
                    }
                }
                question = questions.recv(), if answering.len() < MAX_QUESTIONS => {
                    let (Some((number, question)), reader) = (question, reader.clone()) else { break };
                    answering.spawn_blocking(move || (number, reader.answer(&question)));
                }
            }
        }
    }
}
