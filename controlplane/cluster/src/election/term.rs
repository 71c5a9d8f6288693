//! One term of this node as its cluster's leader, which goes on if etcd is lost.

use super::Membership;
use super::view::{Member, View};
use crate::settings::Settings;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use talkplane_store::{EtcdSettings, Leadership};
use tokio::sync::watch;

/// One term of this node as its cluster's leader.
///
/// It rests on the node's lease. If that ends for want of etcd, the term goes on *isolated*, until etcd answers again
/// or another leader is found.
#[derive(Clone)]
pub struct Term {
    number: i64,
    view: watch::Receiver<View>,
    settings: Arc<Settings>,
    key: String,
    is_isolated: Arc<AtomicBool>,
    is_over: Arc<AtomicBool>,
    /// Tells the lease's thread that this node has the newest state.
    has_led_isolated: Arc<AtomicBool>,
}

impl Term {
    pub(super) fn new(membership: &Membership, number: i64) -> Self {
        Self {
            number,
            view: membership.view(),
            settings: membership.settings.clone(),
            key: membership.key.clone(),
            is_isolated: Arc::default(),
            is_over: Arc::default(),
            has_led_isolated: membership.has_led_isolated.clone(),
        }
    }

    /// The term of a node that stands in for the leader of term `number`, since it reaches neither that nor etcd.
    pub(crate) fn standing_in(membership: &Membership, number: i64) -> Self {
        let term = Self::new(membership, number);
        term.isolate();
        term
    }

    /// The revision of the leader's key, which is higher for every later term.
    pub fn number(&self) -> i64 {
        self.number
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The nodes that had a lease when etcd last answered, oldest first.
    pub(crate) fn members(&self) -> Vec<Member> {
        self.view.borrow().members().cloned().collect()
    }

    /// Whether the term lasts, with its lease or without. Once it has not, it never does again.
    pub(crate) fn lasts(&self) -> bool {
        let view = self.view.borrow();
        let is_latest = view.term() <= self.number && !self.is_over.load(Relaxed);
        let lasts = if self.has_been_isolated() {
            view.etcd_error().is_some()
        } else if self.is_leased(&view) {
            true
        } else {
            (is_latest && view.was_cut_off_in_time()).then(|| self.isolate()).is_some()
        };
        if !(lasts && is_latest) {
            self.end();
        }
        lasts && is_latest
    }

    /// Whether it has gone on without etcd, even if it is over by now.
    pub(crate) fn has_been_isolated(&self) -> bool {
        self.is_isolated.load(Relaxed)
    }

    pub(crate) fn end(&self) {
        self.is_over.store(true, Relaxed);
    }

    fn isolate(&self) {
        self.is_isolated.store(true, Relaxed);
        self.has_led_isolated.store(true, Relaxed);
    }

    /// The lease is counted from before its renewal was sent, so it ends here before it does in etcd.
    fn is_leased(&self, view: &View) -> bool {
        view.is_leader() && view.term() == self.number
    }
}

impl Leadership for Term {
    fn holds(&self) -> bool {
        self.is_leased(&self.view.borrow())
    }

    fn is_isolated(&self) -> bool {
        self.has_been_isolated()
    }

    fn claim(&self) -> (String, i64) {
        (self.key.clone(), self.number)
    }

    fn etcd(&self) -> &EtcdSettings {
        &self.settings.etcd
    }
}
