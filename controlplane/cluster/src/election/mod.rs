//! Membership of the cluster, and the election of its leader, by etcd's leases.

mod lease;
mod view;

pub(crate) use view::{Member, View};

use crate::error::ClusterError;
use crate::settings::Settings;
use lease::LeaseRenewer;
use std::future::pending;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use talkplane_store::{EtcdSettings, Leadership};
use tokio::sync::{oneshot, watch};

/// How long a migration tries to reach etcd.
const ETCD_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_EVERY: Duration = Duration::from_millis(50);

/// One term of this node as its cluster's leader.
#[derive(Clone)]
pub struct Term {
    number: i64,
    view: watch::Receiver<View>,
    settings: Arc<Settings>,
    key: String,
}

impl Term {
    /// The revision of this node's key, which is higher for every later term.
    pub(crate) fn number(&self) -> i64 {
        self.number
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The nodes that have a lease, oldest first.
    pub(crate) fn members(&self) -> Vec<Member> {
        self.view.borrow().members().cloned().collect()
    }
}

impl Leadership for Term {
    fn holds(&self) -> bool {
        // The lease is counted from before its renewal was sent, so it ends here before it does in etcd.
        let view = self.view.borrow();
        view.is_leader() && view.term() == self.number
    }

    fn claim(&self) -> (String, i64) {
        (self.key.clone(), self.number)
    }

    fn etcd(&self) -> &EtcdSettings {
        &self.settings.etcd
    }
}

/// This node's place in its cluster, which a thread of its own keeps.
pub(crate) struct Membership {
    view: watch::Receiver<View>,
    settings: Arc<Settings>,
    key: String,
    leave: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Membership {
    /// Begins to join. It returns at once, and goes on trying until etcd answers.
    pub(crate) fn join(settings: &Settings, member: Member) -> Result<Self, ClusterError> {
        let (publisher, view) = watch::channel(View::default());
        let (leave, left) = oneshot::channel();
        let renewer = LeaseRenewer::new(settings, member, publisher);
        let key = renewer.key().into();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(8)
            .build();
        let thread = runtime
            .and_then(|runtime| {
                std::thread::Builder::new()
                    .name("lease".into())
                    .spawn(move || runtime.block_on(renewer.run(left)))
            })
            .map_err(|error| ClusterError::new(format!("cannot start a thread: {error}")))?;
        Ok(Self { view, settings: Arc::new(settings.clone()), key, leave, thread })
    }

    /// Follows what etcd says of the cluster.
    pub(crate) fn view(&self) -> watch::Receiver<View> {
        self.view.clone()
    }

    /// Waits until this node is the leader.
    pub(crate) async fn elected(&self) -> Term {
        let mut view = self.view();
        loop {
            if let Some(term) = self.term() {
                return term;
            }
            if view.changed().await.is_err() {
                return pending().await;
            }
        }
    }

    /// Completes, with the cause, if this node can never join.
    pub(crate) async fn refusal(&self) -> String {
        let mut view = self.view();
        let refused = view.wait_for(|view| view.refusal().is_some()).await;
        let refusal = refused.ok().and_then(|view| view.refusal().map(String::from));
        match refusal {
            Some(refusal) => refusal,
            None => pending().await,
        }
    }

    /// Gives the lease up, so that nobody has to wait for it to expire. It blocks for a moment.
    pub(crate) fn leave(self) {
        drop(self.leave);
        let _ = self.thread.join();
    }

    fn term(&self) -> Option<Term> {
        let view = self.view.borrow();
        view.is_leader().then(|| Term {
            number: view.term(),
            view: self.view(),
            settings: self.settings.clone(),
            key: self.key.clone(),
        })
    }

    /// Blocks until this node is the leader. It fails if another control node runs.
    fn sole_term(&self) -> Result<Term, ClusterError> {
        let start = Instant::now();
        loop {
            let view = self.view.borrow().clone();
            if let Some(term) = self.term() {
                return Ok(term);
            }
            if let Some(refusal) = view.refusal() {
                return Err(ClusterError::new(refusal));
            }
            if let Some(Member { name, .. }) = view.other_leader() {
                return Err(ClusterError::new(format!(
                    "the control node {name} is running; stop each of them first"
                )));
            }
            if start.elapsed() > ETCD_TIMEOUT {
                let cause = view.etcd_error().unwrap_or_default();
                return Err(ClusterError::new(format!("etcd cannot be reached: {cause}")));
            }
            std::thread::sleep(POLL_EVERY);
        }
    }
}

/// Does some work as the leader of a cluster in which no control node runs, and then leaves it. It blocks.
pub fn lead_alone<T>(
    settings: &Settings,
    name: &str,
    work: impl FnOnce(Term) -> T,
) -> Result<T, ClusterError> {
    let membership = Membership::join(settings, Member { control: true, ..Member::new(name) })?;
    let outcome = membership.sole_term().map(work);
    membership.leave();
    outcome
}
