//! Membership of the cluster, and the election of its leader, by etcd's leases.

mod lease;
mod term;
mod view;

pub use term::Term;
pub(crate) use view::{Member, View};

use crate::error::ClusterError;
use crate::settings::Settings;
use lease::LeaseRenewer;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use tokio::sync::{oneshot, watch};

/// How long a migration tries to reach etcd.
const ETCD_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_EVERY: Duration = Duration::from_millis(50);

/// This node's place in its cluster, which a thread of its own keeps.
pub(crate) struct Membership {
    view: watch::Receiver<View>,
    settings: Arc<Settings>,
    key: String,
    has_led_isolated: Arc<AtomicBool>,
    leave: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Membership {
    /// Begins to join. It returns at once, and goes on trying until etcd answers.
    pub(crate) fn join(settings: &Settings, member: Member) -> Result<Self, ClusterError> {
        let (publisher, view) = watch::channel(View::default());
        let (leave, left) = oneshot::channel();
        let has_led_isolated = Arc::<AtomicBool>::default();
        let renewer = LeaseRenewer::new(settings, member, publisher, has_led_isolated.clone());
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
        Ok(Self {
            view,
            settings: Arc::new(settings.clone()),
            key,
            has_led_isolated,
            leave,
            thread,
        })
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
        view.is_leader().then(|| Term::new(self, view.term()))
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
