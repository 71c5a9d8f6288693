//! Requests whose answer depends on a partner's.

use super::{Rejection, Service, id_in};
use talkplane_mcptt::{ClientKey, Refusal, RequestId};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Incoming, Message};

pub(super) enum Deferred {
    /// It is judged once it is known whether this client is a member of its group.
    Inquiry(Incoming, ClientKey),
    Regroup(Incoming),
}

impl Deferred {
    fn request(&self) -> &Incoming {
        let (Self::Inquiry(request, _) | Self::Regroup(request)) = self;
        request
    }
}

impl Service {
    /// True if the request, of which `message` is the part that names a group, has to wait.
    pub(super) fn defer_for_membership(
        &mut self,
        request: &Incoming,
        client: ClientKey,
        message: &Message,
        info: &Info,
    ) -> Result<bool, Rejection> {
        let named =
            id_in("mcptt-request-uri", info.request_uri.as_deref().unwrap_or(message.uri())).ok();
        let named = named.filter(|_| self.resumed.is_none());
        let ticket = named.map(|id| self.system.inquire(client, &id)).transpose()?.flatten();
        Ok(ticket
            .map(|ticket| self.defer(ticket, Deferred::Inquiry(request.clone(), client)))
            .is_some())
    }

    pub(super) fn defer(&mut self, ticket: RequestId, deferred: Deferred) {
        self.endpoint.respond(deferred.request(), deferred.request().message.response(100));
        self.deferred.insert(ticket, deferred);
    }

    pub(super) fn resume(&mut self, ticket: RequestId, verdict: Result<(), Refusal>) {
        self.verdicts.remove(&ticket).into_iter().for_each(|tell| tell(verdict));
        let Some(deferred) = self.deferred.remove(&ticket) else { return };
        let request = deferred.request();
        let rejection = match (&deferred, verdict) {
            (Deferred::Inquiry(_, client), Ok(())) => {
                self.resumed = Some(*client);
                self.dispatch(request);
                self.resumed = None;
                return;
            }
            (Deferred::Regroup(_), Ok(())) => {
                return self.endpoint.respond(request, request.message.response(200));
            }
            (Deferred::Regroup(_), Err(refusal)) => Rejection::from(refusal).unavailable(),
            (_, Err(refusal)) => refusal.into(),
        };
        self.endpoint.respond(request, rejection.response(&request.message, &self.settings.domain));
    }

    pub(super) fn cancel_deferred(&mut self, cancel: &Incoming) {
        if let Some((&ticket, _)) =
            self.deferred.iter().find(|(_, deferred)| cancel.cancels(deferred.request()))
        {
            self.resume(ticket, Err(Refusal::Superseded));
        }
    }
}
