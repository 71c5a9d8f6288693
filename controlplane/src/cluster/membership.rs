//! This node's key and lease in etcd, and what it knows of the others'. It has a thread of its own.

use super::Settings;
use crate::ServerError;
use crate::procedures::NodeId;
use etcd_client::{Compare, CompareOp, GetOptions, PutOptions, Txn, TxnOp, WatchOptions};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use talkplane_store::{Etcd, EtcdError, EtcdSettings, Leadership};
use tokio::sync::{oneshot, watch};

const PAUSE: Duration = Duration::from_millis(50);
/// A migration gives up on etcd after this long.
const PATIENCE: Duration = Duration::from_secs(15);

/// The value of a node's key. A stored format: a key may be added, and none changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) name: String,
    pub(crate) run: NodeId,
    pub(crate) version: String,
    /// It may own the groups.
    pub(crate) control: bool,
    pub(crate) listen: Option<std::net::SocketAddr>,
    pub(crate) media: bool,
}

impl Member {
    pub(crate) fn new(name: &str) -> Self {
        let (run, version) = (NodeId(rand::random()), env!("CARGO_PKG_VERSION").into());
        Self { name: name.into(), run, version, control: false, listen: None, media: false }
    }
}

/// The cluster as etcd last described it.
#[derive(Clone, Default)]
pub(super) struct View {
    /// Each with its key's revision, oldest first.
    pub(super) members: Vec<(i64, Member)>,
    /// Our own key's, and until when its lease is sure to last.
    own: Option<(i64, Instant)>,
    /// Why etcd could not be asked the last time.
    trouble: Option<String>,
    /// Why this node has given up.
    pub(super) refusal: Option<String>,
}

impl View {
    /// The owner, and then those who would follow it.
    pub(super) fn controls(&self) -> impl Iterator<Item = &(i64, Member)> {
        self.members.iter().filter(|(_, member)| member.control)
    }

    pub(super) fn term(&self) -> i64 {
        self.controls().next().map_or(0, |(term, _)| *term)
    }

    pub(super) fn is_owner(&self) -> bool {
        self.own.is_some_and(|(own, until)| own == self.term() && Instant::now() < until)
    }
}

/// One spell as the owner of the groups.
#[derive(Clone)]
pub(crate) struct Tenure {
    pub(super) term: i64,
    pub(super) view: watch::Receiver<View>,
    pub(super) settings: Arc<Settings>,
    key: String,
}

impl Leadership for Tenure {
    /// It asks nobody. The lease is counted from before its renewal was sent, so it ends here before it does in etcd.
    fn holds(&self) -> bool {
        let view = self.view.borrow();
        view.is_owner() && view.term() == self.term
    }

    /// The key that a write must find, and its revision.
    fn claim(&self) -> (String, i64) {
        (self.key.clone(), self.term)
    }

    fn etcd(&self) -> &EtcdSettings {
        &self.settings.etcd
    }
}

pub(crate) struct Membership {
    pub(super) view: watch::Receiver<View>,
    settings: Arc<Settings>,
    key: String,
    leave: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Membership {
    /// Returns at once, and goes on trying until etcd answers.
    pub(crate) fn join(settings: &Settings, member: Member) -> Result<Self, ServerError> {
        let ((publisher, view), (leave, left)) =
            (watch::channel(View::default()), oneshot::channel());
        let folder = format!("{}node/", settings.etcd.prefix);
        let key = format!("{folder}{}", member.name);
        let mut keeper = Keeper {
            etcd: Etcd::new(settings.etcd.clone()),
            length: settings.lease,
            folder,
            key: key.clone(),
            member,
            lease: None,
            has_joined: false,
            taken_since: None,
            view: publisher,
        };
        let thread = crate::server::spawn_runtime("lease", async move || keeper.run(left).await)?;
        Ok(Self { view, settings: Arc::new(settings.clone()), key, leave, thread })
    }

    pub(super) fn tenure(&self) -> Option<Tenure> {
        let view = self.view.borrow();
        view.is_owner().then(|| Tenure {
            term: view.term(),
            view: self.view.clone(),
            settings: self.settings.clone(),
            key: self.key.clone(),
        })
    }

    /// Blocks until this node is the owner. It fails if another control node runs.
    pub(crate) fn sole_tenure(&mut self) -> Result<Tenure, ServerError> {
        let start = Instant::now();
        loop {
            let view = self.view.borrow().clone();
            let cause = match (self.tenure(), view.controls().next()) {
                (Some(tenure), _) => return Ok(tenure),
                _ if let Some(refusal) = view.refusal.clone() => refusal,
                (_, Some((term, owner))) if view.own.is_some_and(|(own, _)| own != *term) => {
                    format!("the control node {} is running; stop each of them first", owner.name)
                }
                _ if start.elapsed() > PATIENCE => {
                    format!(
                        "etcd cannot be reached: {}",
                        view.trouble.as_deref().unwrap_or_default()
                    )
                }
                _ => {
                    std::thread::sleep(PAUSE);
                    continue;
                }
            };
            return Err(ServerError(cause));
        }
    }

    /// Gives the lease up, so that nobody has to wait for it to expire. It blocks for a moment.
    pub(crate) fn leave(self) {
        drop(self.leave);
        let _ = self.thread.join();
    }
}

struct Keeper {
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
}

impl Keeper {
    async fn run(&mut self, left: oneshot::Receiver<()>) {
        let refusal = tokio::select! {
            refusal = self.stay() => Some(refusal),
            _ = left => None,
        };
        self.view.send_modify(|view| (view.own, view.refusal) = (None, refusal));
        if let Some(lease) = self.lease {
            let _ = self
                .etcd
                .ask(self.length / 3, async |client| client.lease_revoke(lease).await)
                .await;
        }
    }

    /// Returns only if this node can never join.
    async fn stay(&mut self) -> String {
        loop {
            match self.step().await {
                Ok(())
                    if self.taken_since.is_some_and(|since| since.elapsed() > 3 * self.length)
                        && !self.has_joined =>
                {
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
                    self.view.send_modify(|view| view.own = None);
                }
                Err(trouble) => {
                    if self.view.borrow().trouble.is_none() {
                        tracing::warn!("etcd cannot be reached: {trouble}");
                    }
                    self.view.send_modify(|view| view.trouble = Some(trouble.to_string()));
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    /// Renews the lease, reads every node's key, and waits until that is due again.
    async fn step(&mut self) -> Result<(), EtcdError> {
        let (sent, limit, seconds) =
            (Instant::now(), self.length / 4, self.length.as_secs() as i64);
        let lease = match self.lease {
            Some(lease) => self
                .etcd
                .ask(limit, async |client| client.lease_keep_alive(lease).await)
                .await
                .map(|_| lease)?,
            None => self
                .etcd
                .ask(4 * limit, async |client| client.lease_grant(seconds, None).await)
                .await?
                .id(),
        };
        let (until, folder) = (sent + self.length, self.folder.clone());
        self.lease = Some(lease);
        self.view.send_modify(|view| view.own.iter_mut().for_each(|own| own.1 = until));

        let all = Some(GetOptions::new().with_prefix());
        let keys = self.etcd.ask(limit, async |client| client.get(&*folder, all).await).await?;
        let read = |key: &etcd_client::KeyValue| {
            // A key that cannot be read may be a later version's, and must keep its place in the line.
            let member = serde_json::from_slice(key.value());
            (
                key.create_revision(),
                member.unwrap_or(Member { control: true, ..Member::new("unknown") }),
            )
        };
        let mut members: Vec<_> = keys.kvs().iter().map(read).collect();
        members.sort_by_key(|(revision, _)| *revision);
        let named = keys.kvs().iter().find(|key| key.key() == self.key.as_bytes());
        let own =
            named.filter(|key| key.lease() == lease).map(|key| (key.create_revision(), until));
        self.has_joined |= own.is_some();
        self.taken_since =
            named.filter(|_| own.is_none()).map(|_| self.taken_since.unwrap_or(sent));
        if self
            .view
            .send_replace(View { members, own, trouble: None, refusal: None })
            .trouble
            .is_some()
        {
            tracing::info!("etcd answers");
        }
        if named.is_none() {
            return self.enrol(lease).await;
        }
        let revision = keys.header().map_or(0, |header| header.revision());
        let _ =
            tokio::time::timeout_at((sent + self.length / 6).into(), self.change_after(revision))
                .await;
        Ok(())
    }

    async fn enrol(&mut self, lease: i64) -> Result<(), EtcdError> {
        let value = serde_json::to_string(&self.member).unwrap_or_default();
        let txn = Txn::new()
            .when([Compare::create_revision(&*self.key, CompareOp::Equal, 0)])
            .and_then([TxnOp::put(&*self.key, value, Some(PutOptions::new().with_lease(lease)))]);
        self.etcd.ask(self.length / 3, async |client| client.txn(txn).await).await.map(drop)
    }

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
