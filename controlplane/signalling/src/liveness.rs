//! Noticing a client that has vanished, long before its session timer would.

use super::session::Phase;
use super::{Purpose, Service};
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::LeaveReason;
use talkplane_sip::Message;

impl Service {
    /// The first look comes at a random time, so that a large call's legs are not all asked at once.
    pub(super) fn watch(&mut self, id: LegId) {
        let first = self
            .settings
            .keep_alive
            .map(|interval| self.now + interval.mul_f64(rand::random_range(1.0..1.25)));
        self.sessions.probes.set(id, first);
    }

    fn is_silent(&self, id: LegId) -> bool {
        let heard = self.system.last_heard(id);
        self.settings
            .keep_alive
            .is_some_and(|interval| heard.is_none_or(|heard| self.now >= heard + interval))
    }

    /// Asks a client from whom no media has come whether it is still there. Partners have probes of their own.
    pub(super) fn probe(&mut self, id: LegId) {
        let is_silent = self.is_silent(id);
        let Some(session) =
            self.sessions.get(id).filter(|session| !self.system.is_foreign(session.client))
        else {
            return;
        };
        if let (Phase::Established(dialog), None, true) =
            (&mut session.phase, session.pending, is_silent)
        {
            self.endpoint.send(dialog.flow, dialog.request("OPTIONS"), Purpose::Alive(id));
        }
        self.sessions.probes.set(id, self.settings.keep_alive.map(|interval| self.now + interval));
    }

    /// Any answer will do, unless it is a time-out, a transport's failure, or a core that cannot reach the client.
    pub(super) fn probed(&mut self, id: LegId, response: &Message) {
        match response.status() {
            _ if !self.is_silent(id)
                || self.sessions.get(id).is_none_or(|session| session.ending) => {}
            Some(481) => {
                self.sessions.remove(id);
                self.system.replace(id);
            }
            Some(408 | 430 | 477 | 480 | 503) if response.header("Retry-After").is_none() => {
                self.system.leave(id, LeaveReason::Lost)
            }
            _ => {}
        }
    }
}
