//! What the adapter owns, in parts, and the procedures beneath it.

mod deferred;
mod links;
mod nonces;
mod offer_answer;
mod registrar;
mod session_timer;
mod sessions;
mod subscriptions;
mod transactions;

pub(crate) use deferred::Deferred;
pub use deferred::Verdict;
pub(crate) use links::Epoch;
pub(crate) use offer_answer::{Exchange, OfferAnswer, Reoffer};
pub(crate) use registrar::Binding;
pub(crate) use session_timer::SessionTimer;
pub(crate) use sessions::Session;
pub(crate) use subscriptions::{SubscriptionId, Topic};
pub(crate) use transactions::Purpose;
pub use transactions::{StoreWait, Transmit};

use crate::settings::Settings;
use std::time::Instant;
use talkplane_directory::Directory;
use talkplane_mcptt::{System, View};

/// Every part that a handler works with. Each keeps its fields to itself.
pub(crate) struct Context {
    pub(crate) settings: Settings,
    pub(crate) now: Instant,
    pub(crate) system: System,
    pub(crate) transactions: transactions::Transactions,
    pub(crate) nonces: nonces::Nonces,
    pub(crate) registrar: registrar::Registrar,
    pub(crate) sessions: sessions::Sessions,
    pub(crate) subscriptions: subscriptions::Subscriptions,
    pub(crate) links: links::Links,
    pub(crate) deferred: deferred::DeferredRequests,
}

impl Context {
    pub(crate) fn new(settings: Settings, system: System, now: Instant) -> Self {
        Self {
            settings,
            now,
            system,
            transactions: transactions::Transactions::new(now),
            nonces: nonces::Nonces::new(now),
            registrar: Default::default(),
            sessions: Default::default(),
            subscriptions: Default::default(),
            links: links::Links::new(),
            deferred: Default::default(),
        }
    }

    pub(crate) fn directory(&self) -> &Directory {
        self.system.directory()
    }

    pub(crate) fn view(&self) -> View<'_> {
        self.system.view()
    }
}
