//! Requests from clients: calling a group, and changing or ending a session.

use super::negotiation::description_in;
use super::registrar::Binding;
use super::session::{Phase, Session};
use super::{ALLOW, Purpose, Rejection, Service};
use crate::calls::{CallRequest, Reachable, Refusal};
use crate::directory::{GroupKey, Model};
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_sip::mcptt::Info;
use talkplane_sip::sdp::{self, Description};
use talkplane_sip::{Dialog, Incoming, Message, Uri};

/// The user part of a session identity (TS 24.379 4.5) is this, and then the call's number.
pub(super) const SESSION_PREFIX: &str = "mcptt-call-";

fn tier_of(info: &Info) -> Tier {
    match (info.emergency, info.imminent_peril) {
        (Some(true), _) => Tier::Emergency,
        (_, Some(true)) => Tier::ImminentPeril,
        _ => Tier::Normal,
    }
}

fn offer_in(message: &Message) -> Result<Description, Rejection> {
    description_in(message)?.ok_or_else(|| Rejection::new(488, "the INVITE has no SDP offer"))
}

fn no_such_session() -> Rejection {
    Rejection::new(481, "there is no such session")
}

impl Service {
    /// An INVITE outside any dialog (TS 24.379 10.1.1, 10.1.2).
    pub(super) fn call(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let message = &request.message;
        let (user, binding) = self.sender(request)?;
        let info = Info::of(message)?;
        let group = self.target(message, &info)?;
        let model = match info.session_type.as_deref() {
            None => None,
            Some("prearranged") => Some(Model::Prearranged),
            Some("chat") => Some(Model::Chat),
            Some("adhoc") => {
                return Err(Rejection::new(403, "186 ad hoc group calls are not supported"));
            }
            Some(_) => {
                return Err(Rejection::new(
                    403,
                    "100 only prearranged and chat group calls are supported",
                ));
            }
        };
        let (offer, refresh) = (offer_in(message)?, self.refresh_for(message)?);
        let terms = self.terms(
            &offer,
            None,
            (message, request.flow),
            self.directory.user(user),
            self.directory.group(group),
        )?;
        if message.header("Contact").is_none() {
            return Err(Rejection::new(400, "the Contact header is missing"));
        }

        let call = CallRequest {
            client: binding.client,
            user,
            group,
            model,
            tier: tier_of(&info),
            broadcast: info.broadcast == Some(true),
            terms,
        };
        let (registrar, trusted, now) = (&self.registrar, &self.settings.trusted, self.now);
        let reach = |binding: &Binding| -> Reachable {
            // Its Contact is most likely where its SDP will say that it is.
            let contact = Uri::parse(&binding.contact).ok().and_then(|uri| uri.ip());
            let source = Some(binding.flow.remote.ip()).filter(|source| !trusted.contains(source));
            (binding.client, contact.into_iter().chain(source).collect())
        };
        let leg = self.calls.request(
            call,
            |user| registrar.bindings(user, now).map(reach).collect(),
            now,
        )?;

        let mut session = Session::new(
            Phase::Called(Box::new(request.clone())),
            self.session_identity(leg),
            refresh,
        );
        if let Some(answer) =
            self.calls.leg(leg).and_then(|(state, call)| self.answer(&offer, state, call))
        {
            session.describe(leg, answer);
        }
        self.sessions.insert(leg, session);
        if self.calls.leg(leg).is_some_and(|(_, call)| call.waiting == Some(leg)) {
            self.endpoint.respond(request, message.response(100));
        }
        Ok(())
    }

    pub(super) fn session_identity(&self, leg: LegId) -> String {
        format!("{SESSION_PREFIX}{}", self.calls.leg(leg).map_or(0, |(leg, _)| leg.call.0))
    }

    /// The group that an INVITE is for: by session identity, in its info, or in its Request-URI.
    fn target(&self, message: &Message, info: &Info) -> Result<GroupKey, Rejection> {
        let parse = |place, text| {
            Uri::parse(text).map_err(|cause| Rejection::new(400, format!("in {place}, {cause}")))
        };
        let request_uri = parse("the Request-URI", message.uri())?;
        if let Some(call) =
            request_uri.user.strip_prefix(SESSION_PREFIX).and_then(|number| number.parse().ok())
        {
            return Ok(self.calls.group_of(CallId(call)).ok_or(Refusal::NoSuchCall)?);
        }
        let uri = info
            .request_uri
            .as_deref()
            .map_or(Ok(request_uri), |text| parse("mcptt-request-uri", text))?;
        self.group_named(&uri).ok_or_else(|| {
            match uri.ip().is_some() || uri.host == self.settings.domain {
                true => Rejection::new(404, "113 there is no such group"),
                false => {
                    Rejection::new(404, "142 the group is not in a domain that this server knows")
                }
            }
        })
    }

    /// Answers a caller that has been admitted.
    pub(super) fn accept(&mut self, leg: LegId, joined: bool) {
        let Some(mut session) = self.sessions.remove(leg) else { return };
        if let (Phase::Called(invite), Some((answer, _))) =
            (&session.phase, session.description.clone())
        {
            let invite = invite.clone();
            let mut response = self
                .success(&mut session, leg, &invite, Some(answer))
                .with_each("Record-Route", invite.message.headers("Record-Route"));
            if joined {
                response = response
                    .with_warning(&self.settings.domain, "123 MCPTT session already exists");
            }
            self.endpoint.accept(&invite, response, Purpose::Session(leg));
            (session.phase, session.unacknowledged) =
                (Phase::Established(Box::new(Dialog::answering(&invite, &session.tag))), true);
        }
        self.sessions.insert(leg, session);
        self.sessions.restart_timer(leg, self.now);
    }

    fn success(
        &self,
        session: &mut Session,
        leg: LegId,
        request: &Incoming,
        answer: Option<Description>,
    ) -> Message {
        let response = request
            .message
            .response(200)
            .with_to_tag(&session.tag)
            .with("Contact", session.contact(request.flow));
        let response = response
            .with("P-Asserted-Identity", self.identity())
            .with("Allow", ALLOW)
            .with("Supported", "timer");
        let response = session.refresh.state_in(response, &request.message);
        match answer {
            Some(answer) => response.with_body(sdp::MEDIA_TYPE, session.describe(leg, answer)),
            None => response,
        }
    }

    pub(super) fn acknowledged(&mut self, leg: LegId, acknowledged: bool) {
        let Some(session) = self.sessions.get(leg) else { return };
        session.unacknowledged = false;
        if session.ending {
            self.say_goodbye(leg);
        } else if acknowledged {
            self.announce_bearer(leg);
        } else {
            self.calls.leave(leg);
        }
    }

    pub(super) fn cancel(&mut self, request: &Incoming) -> Result<(), Rejection> {
        if !self.endpoint.knows_cancelled(request) {
            return Err(no_such_session());
        }
        self.endpoint.respond(request, request.message.response(200));
        if let Some(leg) = self.sessions.cancelled_by(request) {
            self.calls.leave(leg);
        }
        Ok(())
    }

    /// A BYE, re-INVITE or UPDATE.
    pub(super) fn within_session(
        &mut self,
        request: &Incoming,
        tag: &str,
    ) -> Result<(), Rejection> {
        let leg = self.sessions.by_tag(tag).ok_or_else(no_such_session)?;
        let flow = self
            .dialog(leg)
            .filter(|dialog| dialog.contains(&request.message))
            .ok_or_else(no_such_session)?
            .flow;
        // Knowing a dialog's tags is not enough to take it over from another address.
        if flow != request.flow && !self.is_trusted(request.flow) {
            let user = self.calls.leg(leg).ok_or_else(no_such_session)?.0.user;
            if self.registrar.bindings(user, self.now).all(|binding| binding.flow != request.flow) {
                self.authenticate(request, Some(user))?;
            }
        }
        if !self.dialog(leg).is_some_and(|dialog| dialog.is_next(&request.message)) {
            return Err(Rejection::new(500, "the CSeq is not above the last one"));
        }
        if request.message.method() == "BYE" {
            self.endpoint.respond(request, request.message.response(200));
            self.sessions.remove(leg);
            self.calls.leave(leg);
            return Ok(());
        }
        self.renegotiate(leg, request)
    }

    fn renegotiate(&mut self, leg: LegId, request: &Incoming) -> Result<(), Rejection> {
        let (message, is_invite) = (&request.message, request.message.method() == "INVITE");
        let offer = if is_invite { Some(offer_in(message)?) } else { description_in(message)? };
        let refresh = self.refresh_for(message)?;
        if offer.is_some()
            && self.sessions.get(leg).is_some_and(|session| session.pending.is_some())
        {
            return Err(Rejection::new(491, "our own offer is still unanswered"));
        }
        let (state, call) = self.calls.leg(leg).ok_or_else(no_such_session)?;
        if let Some(offer) = &offer {
            let mut terms = self.terms(
                offer,
                None,
                (message, request.flow),
                self.directory.user(state.user),
                self.directory.group(call.group),
            )?;
            let tier = tier_of(&Info::of(message)?);
            terms.private |= state.terms.is_some_and(|earlier| earlier.private);
            // A refresh repeats the first offer. Only a call for help asks for the floor anew.
            terms.implicit_request &= tier > state.tier;
            self.calls.offered(leg, terms, tier)?;
        }

        let answer = offer
            .zip(self.calls.leg(leg))
            .and_then(|(offer, (state, call))| self.answer(&offer, state, call));
        let mut session = self.sessions.remove(leg).ok_or_else(no_such_session)?;
        if let Phase::Established(dialog) = &mut session.phase {
            dialog.accept(request);
        }
        session.refresh = refresh;
        let response = self.success(&mut session, leg, request, answer);
        if is_invite {
            session.unacknowledged = true;
            self.endpoint.accept(request, response, Purpose::Session(leg));
        } else {
            self.endpoint.respond(request, response);
        }
        self.sessions.insert(leg, session);
        self.sessions.restart_timer(leg, self.now);
        Ok(())
    }

    pub(super) fn dialog(&mut self, leg: LegId) -> Option<&mut Dialog> {
        match &mut self.sessions.get(leg)?.phase {
            Phase::Established(dialog) => Some(dialog),
            _ => None,
        }
    }
}
