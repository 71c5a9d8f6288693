//! What the API and the site file change in a running service.

use super::{Rejection, Service};
use crate::Settings;
use talkplane_directory::{AdHoc, Edit, Kind, UserKey};
use talkplane_mcptt::{Refusal, RequestId, System};

/// How a request ended that had to wait for partners.
pub type Verdict = Box<dyn FnOnce(Result<(), Refusal>) + Send>;

/// The words that a client would be refused with, without their number.
pub fn explain(refusal: Refusal) -> String {
    Rejection::from(refusal).cause()
}

impl Service {
    /// Runs a procedure, and carries its effects out.
    pub fn act<T>(&mut self, procedure: impl FnOnce(&mut System) -> T) -> T {
        let outcome = procedure(&mut self.system);
        self.settle();
        outcome
    }

    /// Has `verdict` called when a request that waits for partners is concluded.
    pub fn await_verdict(&mut self, ticket: RequestId, verdict: Verdict) {
        self.verdicts.insert(ticket, verdict);
        self.settle();
    }

    /// Ends a user's registrations. False if it has none.
    pub fn unregister(&mut self, user: UserKey) -> bool {
        let clients: Vec<_> = self.registrar.bindings(user).map(|(client, _)| client).collect();
        clients.iter().for_each(|&client| self.unbind(client));
        self.settle();
        !clients.is_empty()
    }

    /// The edits have been checked.
    pub fn reconfigure(&mut self, edits: &[Edit], ad_hoc: AdHoc) {
        for ((kind, id), _) in edits.iter().filter(|(_, definition)| definition.is_none()) {
            match (
                kind,
                self.system.directory.find_user(id),
                self.system.directory.find_partner(id),
            ) {
                (Kind::User, Some(user), _) => {
                    self.unregister(user);
                    self.registrar.changed.insert(user);
                }
                (Kind::Partner, _, Some(partner)) => {
                    self.lose(partner, true);
                    self.settle();
                }
                _ => {}
            }
        }
        self.system.reconfigure(edits, ad_hoc);
        self.link_partners();
        self.settle();
    }

    /// What the SIP side holds, with the name and meaning of each gauge.
    pub fn gauges(&self) -> [(&'static str, &'static str, usize); 3] {
        let sessions = self.sessions.deadlines.len() + self.sessions.probes.len();
        let expiries = self.registrar.expiries.len() + self.subscriptions.expiries.len();
        [
            (
                "sip_transactions",
                "SIP transactions, which are kept for 32 s",
                self.endpoint.transactions(),
            ),
            (
                "sip_subscriptions",
                "Subscriptions to presence and to calls",
                self.subscriptions.expiries.len(),
            ),
            (
                "timers",
                "The control plane's timers",
                self.system.timers() + self.endpoint.timers() + sessions + expiries,
            ),
        ]
    }

    /// Its domain and listeners must be the same.
    pub fn set_settings(&mut self, settings: Settings) {
        self.settings = settings;
    }
}
