//! What the adapter owns, in parts, and the procedures beneath it.

mod consultations;
mod csk;
mod deferred;
mod links;
mod nonces;
mod offer_answer;
mod pacer;
mod publications;
mod quotas;
mod refusals;
mod registrar;
mod resolutions;
mod session_timer;
mod sessions;
mod subscriptions;
mod transactions;
mod unanswered;

pub use consultations::{Answer, Question, Ticket, Told};
pub(crate) use consultations::{Asker, Findings};
pub(crate) use csk::Csk;
pub(crate) use deferred::Deferred;
pub use deferred::Verdict;
pub(crate) use links::{Epoch, Links};
pub(crate) use offer_answer::{Exchange, OfferAnswer, Reoffer};
pub(crate) use pacer::Pacer;
pub use refusals::Refusals;
pub(crate) use registrar::{Binding, Source};
pub use resolutions::{Lookup, Resolution};
pub(crate) use session_timer::SessionTimer;
pub(crate) use sessions::{Failure, Reconnection, Reservation, Session};
pub(crate) use subscriptions::{Documents, Echo, SubscriptionId, Topic};
pub(crate) use transactions::{Purpose, STEP_BYTES, Transactions};
pub use transactions::{StoreWait, Transmit};

use crate::settings::Settings;
use std::time::Instant;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{Directory, UserKey};
use talkplane_mcptt::{System, View};

/// Every part that a handler works with. Each keeps its fields to itself.
pub(crate) struct Context {
    pub(crate) settings: Settings,
    pub(crate) now: Instant,
    pub(crate) system: System,
    pub(crate) transactions: Transactions,
    pub(crate) quotas: quotas::Quotas,
    pub(crate) nonces: nonces::Nonces,
    pub(crate) refusals: Refusals,
    pub(crate) registrar: registrar::Registrar,
    pub(crate) sessions: sessions::Sessions,
    pub(crate) subscriptions: subscriptions::Subscriptions,
    pub(crate) links: links::Links,
    pub(crate) resolutions: resolutions::Resolutions,
    pub(crate) deferred: deferred::DeferredRequests,
    pub(crate) consultations: consultations::Consultations,
}

impl Context {
    pub(crate) fn new(settings: Settings, system: System, now: Instant) -> Self {
        let mut transactions = Transactions::new(now);
        transactions.configure(&settings);
        Self {
            settings,
            now,
            system,
            transactions,
            quotas: Default::default(),
            nonces: nonces::Nonces::new(now),
            refusals: Refusals::new(now),
            registrar: Default::default(),
            sessions: Default::default(),
            subscriptions: Default::default(),
            links: links::Links::new(),
            resolutions: Default::default(),
            deferred: Default::default(),
            consultations: Default::default(),
        }
    }

    /// Sets on whose account go the requests that we send from now on, and the work that is left for later.
    pub(crate) fn set_payer(&mut self, payer: Option<UserKey>) {
        self.system.set_payer(payer);
        self.transactions.set_payer(payer.map(|user| (user, self.quotas.meter(user).clone())));
    }

    pub(crate) fn directory(&self) -> &Directory {
        self.system.directory()
    }

    /// The priority of the call that a session is in.
    pub(crate) fn priority_of(&self, session: LegId) -> Tier {
        self.view().call_in(session).map_or(Tier::Normal, |call| call.priority)
    }

    pub(crate) fn view(&self) -> View<'_> {
        self.system.view()
    }
}
