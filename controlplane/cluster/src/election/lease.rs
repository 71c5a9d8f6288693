//! Keeping this node's key and lease in etcd, and reading the other nodes' keys.

use super::view::{Claim, Member, View};
use crate::settings::Settings;
use etcd_client::{Compare, CompareOp, GetOptions, KeyValue, PutOptions, Txn, TxnOp, WatchOptions};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_store::{Etcd, EtcdError};
use tokio::sync::{oneshot, watch};

const RETRY_AFTER: Duration = Duration::from_millis(50);

/// The task that renews this node's lease, and publishes what etcd says of the cluster.
pub(super) struct LeaseRenewer {
    etcd: Etcd,
    length: Duration,
    folder: String,
    key: String,
    member: Member,
    lease: Option<i64>,
    has_joined: bool,
    /// Since when another run has had our name.
    taken_since: Option<Instant>,
    view: watch::Sender<View>,
    /// The key of the leader's record of this node, if it is a media node, and whether that was there the last time.
    record: Option<(String, bool)>,
    /// Whether this node has led without etcd since it last had a lease.
    has_led_isolated: Arc<AtomicBool>,
    /// When etcd first answered after it had failed.
    back_at: Option<Instant>,
    is_over_quota: bool,
}

/// A node's key as a member, with the revision at which it was created.
fn member_of(key: &KeyValue) -> (i64, Member) {
    // A key that cannot be read may be a later version's, and must keep its place in the line.
    let unknown = |_| Member { control: true, ..Member::new("unknown") };
    (key.create_revision(), serde_json::from_slice(key.value()).unwrap_or_else(unknown))
}

impl LeaseRenewer {
    pub(super) fn new(
        settings: &Settings,
        member: Member,
        view: watch::Sender<View>,
        has_led_isolated: Arc<AtomicBool>,
    ) -> Self {
        let folder = format!("{}node/", settings.etcd.prefix);
        let record = format!("{}data/record/media-node/{}", settings.etcd.prefix, member.run);
        Self {
            record: member.media.then_some((record, false)),
            has_led_isolated,
            back_at: None,
            is_over_quota: false,
            etcd: Etcd::new(settings.etcd.clone()),
            length: settings.lease,
            key: format!("{folder}{}", member.name),
            folder,
            member,
            lease: None,
            has_joined: false,
            taken_since: None,
            view,
        }
    }

    /// This node's key in etcd.
    pub(super) fn key(&self) -> &str {
        &self.key
    }

    /// Keeps the lease until `left` completes or the node is refused, and then revokes it.
    pub(super) async fn run(mut self, left: oneshot::Receiver<()>) {
        let refusal = tokio::select! {
            refusal = self.stay() => Some(refusal),
            _ = left => None,
        };
        self.view.send_modify(|view| view.leave(refusal));
        if let Some(lease) = self.lease {
            let _ = self
                .etcd
                .ask(self.length / 3, async |client| client.lease_revoke(lease).await)
                .await;
        }
    }

    /// Renews the lease for ever. It returns only if this node can never join, with the cause.
    async fn stay(&mut self) -> String {
        loop {
            match self.step().await {
                Ok(()) if self.has_namesake() => {
                    return format!(
                        "another node is named {}; change cluster.node",
                        self.member.name
                    );
                }
                Ok(()) => {}
                Err(EtcdError::Refused(cause)) if !self.has_joined => {
                    return format!("etcd refuses this node: {cause}");
                }
                Err(EtcdError::Expired) => {
                    tracing::warn!("this node's lease has expired, so it joins anew");
                    self.lease = None;
                    self.view.send_modify(View::lose_claim);
                }
                Err(error) => {
                    if self.view.borrow().etcd_error().is_none() {
                        tracing::warn!("etcd cannot be reached: {error}");
                    }
                    self.view.send_modify(|view| view.note_etcd_error(error.to_string()));
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    /// Whether our name has been taken for longer than an earlier run's lease could have lasted.
    fn has_namesake(&self) -> bool {
        !self.has_joined && self.taken_since.is_some_and(|since| since.elapsed() > 3 * self.length)
    }

    /// Renews the lease, reads every node's key, and waits until that is due again.
    async fn step(&mut self) -> Result<(), EtcdError> {
        let sent = Instant::now();
        let lease = self.renew().await;
        let lease = self.despite_quota(lease)?;
        let until = sent + self.length;
        self.view.send_modify(|view| view.extend_claim(until));

        let all = Some(GetOptions::new().with_prefix());
        let keys = self
            .etcd
            .ask(self.length / 4, async |client| client.get(&*self.folder, all).await)
            .await?;
        let named = keys.kvs().iter().find(|key| key.key() == self.key.as_bytes());
        let own = named.filter(|key| Some(key.lease()) == lease);
        self.has_joined |= own.is_some();
        let is_taken = named.is_some() && own.is_none();
        self.taken_since = is_taken.then(|| self.taken_since.unwrap_or(sent));

        let claim = own.map(|key| Claim { revision: key.create_revision(), until });
        let (members, replacements) =
            (keys.kvs().iter().map(member_of), self.view.borrow().replacements());
        let replacements = replacements + u64::from(self.has_been_replaced().await?);
        let before = self.view.send_replace(View::new(members.collect(), claim, replacements));
        if before.etcd_error().is_some() {
            tracing::info!("etcd answers");
            self.back_at = Some(Instant::now());
        }
        if own.is_some() {
            self.is_over_quota = false;
        } else if let Some(lease) = lease.filter(|_| named.is_none() && !self.gives_way()) {
            let enrolled = self.enrol(lease).await;
            if self.despite_quota(enrolled)?.is_some() {
                self.has_led_isolated.store(false, Relaxed);
                return Ok(());
            }
        }
        let revision = keys.header().map_or(0, |header| header.revision());
        let _ =
            tokio::time::timeout_at((sent + self.length / 6).into(), self.change_after(revision))
                .await;
        Ok(())
    }

    /// Lets a request fail for a full etcd. That still says who leads, so a node without a lease can serve.
    fn despite_quota<T>(&mut self, outcome: Result<T, EtcdError>) -> Result<Option<T>, EtcdError> {
        let Err(EtcdError::OverQuota) = outcome else { return outcome.map(Some) };
        if !std::mem::replace(&mut self.is_over_quota, true) {
            tracing::error!(
                "etcd's quota is used up, so this node serves without a lease, and cannot lead"
            );
        }
        Ok(None)
    }

    /// Whether a control node waits a little after an outage, so that the one which has led meanwhile is the oldest.
    fn gives_way(&self) -> bool {
        let is_vacant = self.view.borrow().term() == 0;
        let has_just_returned = self.back_at.is_some_and(|at| at.elapsed() < self.length);
        let stood_by =
            self.member.control && self.has_joined && !self.has_led_isolated.load(Relaxed);
        stood_by && is_vacant && has_just_returned
    }

    /// Whether the leader's record of this media node has gone since the last time.
    async fn has_been_replaced(&mut self) -> Result<bool, EtcdError> {
        let Some((key, was_there)) = &mut self.record else { return Ok(false) };
        let only_count = Some(GetOptions::new().with_count_only());
        let found =
            self.etcd.ask(self.length / 4, async |client| client.get(&**key, only_count).await);
        let is_there = found.await?.count() > 0;
        Ok(std::mem::replace(was_there, is_there) && !is_there)
    }

    /// Keeps the lease alive, or has one granted, and returns its ID.
    async fn renew(&mut self) -> Result<i64, EtcdError> {
        if let Some(lease) = self.lease {
            self.etcd
                .ask(self.length / 4, async |client| client.lease_keep_alive(lease).await)
                .await?;
            return Ok(lease);
        }
        let seconds = self.length.as_secs() as i64;
        let granted = self
            .etcd
            .ask(self.length, async |client| client.lease_grant(seconds, None).await)
            .await?;
        self.lease = Some(granted.id());
        Ok(granted.id())
    }

    /// Puts this node's key under its lease, unless the key exists.
    async fn enrol(&mut self, lease: i64) -> Result<(), EtcdError> {
        let value = serde_json::to_string(&self.member).unwrap_or_default();
        let txn = Txn::new()
            .when([Compare::create_revision(&*self.key, CompareOp::Equal, 0)])
            .and_then([TxnOp::put(&*self.key, value, Some(PutOptions::new().with_lease(lease)))]);
        self.etcd.ask(self.length / 3, async |client| client.txn(txn).await).await.map(drop)
    }

    /// Completes when a node's key has changed since a revision.
    ///
    /// A watch only ever wakes us to read all the keys again, so one that compaction has overtaken loses nothing.
    async fn change_after(&self, revision: i64) {
        let options = WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        if let Some(mut client) = self.etcd.client()
            && let Ok(mut watch) = client.watch(&*self.folder, Some(options)).await
        {
            while let Ok(Some(news)) = watch.message().await {
                if !news.events().is_empty() {
                    return;
                }
            }
        }
        std::future::pending().await
    }
}
