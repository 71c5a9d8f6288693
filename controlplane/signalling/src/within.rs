//! Requests from clients inside a session: changing it, refreshing it and ending it.

use super::messages::position_in;
use super::negotiation::description_in;
use super::session::{Phase, Session};
use super::{ALLOW, Purpose, Rejection, Service, no_such_dialog};
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_mcptt::{Indicators, LeaveReason};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::Info;
use talkplane_sip::sdp::{self, Description};
use talkplane_sip::{Dialog, Incoming, Message, header};

/// A BYE's Reason (RFC 3326) tells a release from a leave, and a partner's stop from its decision.
pub(super) fn parting_in(message: &Message) -> LeaveReason {
    let reason = message.header("Reason").unwrap_or_default();
    let [cause, text] =
        ["cause", "text"].map(|name| header::parameter(reason, name).unwrap_or_default());
    tracing::debug!(reason = text, "a participant left");
    match &*cause {
        "503" => LeaveReason::Lost,
        _ if text.to_ascii_lowercase().contains("requested release") => LeaveReason::Releasing,
        _ => LeaveReason::Voluntary,
    }
}

impl Service {
    /// The session that a request is in, if its sender may speak for it.
    pub(super) fn session_of(&mut self, request: &Incoming, tag: &str) -> Result<LegId, Rejection> {
        let id = self.sessions.by_tag(tag).ok_or_else(no_such_dialog)?;
        let user = self.sessions.get(id).ok_or_else(no_such_dialog)?.client.user;
        let dialog = self.dialog(id).ok_or_else(no_such_dialog)?.clone();
        self.check_within(request, &dialog, user).map(|()| id)
    }

    /// A BYE, INFO, re-INVITE or UPDATE.
    pub(super) fn within_session(
        &mut self,
        request: &Incoming,
        tag: &str,
    ) -> Result<(), Rejection> {
        let id = self.session_of(request, tag)?;
        match request.message.method() {
            "BYE" => {
                self.sessions.remove(id);
                self.system.leave(id, parting_in(&request.message));
            }
            // Some clients send it to see that the session is alive.
            "INFO" => self.dialog(id).into_iter().for_each(|dialog| dialog.accept(request)),
            _ => return self.renegotiate(id, request),
        }
        self.endpoint.respond(request, request.message.response(200));
        Ok(())
    }

    fn renegotiate(&mut self, id: LegId, request: &Incoming) -> Result<(), Rejection> {
        let (message, is_invite) = (&request.message, request.message.method() == "INVITE");
        let (offer, info) = (description_in(message)?, Info::of(message)?);
        let wants_offer = is_invite && offer.is_none();
        let (refresh, asked, mut refused) =
            (self.refresh_for(message)?, self.indicators(&info)?, None);
        if (is_invite || offer.is_some())
            && self.sessions.get(id).is_some_and(|session| session.pending.is_some())
        {
            return Err(Rejection::new(491, "our own offer is still unanswered"));
        }
        let end = self.system.media_end(id).ok_or_else(no_such_dialog)?;
        let terms = offer.as_ref().map(|offer| {
            self.terms(offer, None, (message, request.flow), end.client.user, end.group, end.terms)
        });
        if let Some(terms) = terms.transpose()?.or(end.terms.filter(|_| wants_offer)) {
            let speaker = self
                .system
                .partner_of(end.client)
                .map(|partner| self.speaker(partner, &info, end.group))
                .transpose()?;
            self.system.check_offer(id, speaker, asked)?;
            refused = self.modify_ad_hoc(id, message, &info)?;
            self.system.offered(
                id,
                terms,
                speaker,
                asked,
                position_in(message).unwrap_or_default(),
            )?;
        }

        let answer = if wants_offer {
            self.offer_again(id)
        } else {
            offer.and_then(|offer| self.answer(&offer, id))
        };
        let mut session = self.sessions.remove_keeping_timer(id).ok_or_else(no_such_dialog)?;
        if let Phase::Established(dialog) = &mut session.phase {
            dialog.accept(request);
        }
        (session.refresh, session.asked) = (
            refresh,
            Some(asked).filter(|_| !self.system.is_foreign(end.client)).unwrap_or_default(),
        );
        let corrects = self.prepare_correction(id, &mut session);
        let response = self.success(&mut session, id, request, answer, corrects, refused);
        if is_invite {
            (session.unacknowledged, session.awaits_answer) = (true, wants_offer);
            self.endpoint.accept(request, response, Purpose::Session(id));
        } else {
            self.endpoint.respond(request, response);
        }
        self.sessions.insert(id, session);
        self.sessions.restart_timer(id, self.now);
        self.catch_up(id);
        Ok(())
    }

    /// If its last request was granted only in part, an INFO is to tell the true state (TS 24.379 6.3.3.1.18).
    pub(super) fn prepare_correction(&self, id: LegId, session: &mut Session) -> bool {
        let asked = std::mem::take(&mut session.asked);
        let correction = self
            .system
            .leg(id)
            .and_then(|(leg, call)| self.system.correction(leg.client.user, call.group, asked));
        correction
            .map(|state| self.state_indicators(state, session.follow_up.get_or_insert_default()))
            .is_some()
    }

    /// It says what kind of call this is, if it is no ordinary one (TS 23.379 10.6.2.2.19).
    pub(super) fn success(
        &self,
        session: &mut Session,
        id: LegId,
        request: &Incoming,
        answer: Option<Description>,
        corrects: bool,
        more: Option<Part>,
    ) -> Message {
        let response = request
            .message
            .response(200)
            .with_to_tag(&session.tag)
            .with("Contact", session.contact(request.flow));
        let response = response
            .with("P-Asserted-Identity", self.identity())
            .with("Allow", ALLOW)
            .with("Supported", "timer, tdialog, norefersub");
        let mut response = session.refresh.state_in(response, &request.message);
        if corrects {
            response = response.with_warning(
                &self.settings.domain,
                "149 the request is granted in part, and an INFO follows",
            );
        }
        let call = self
            .system
            .leg(id)
            .map(|(_, call)| call)
            .filter(|_| answer.is_some() && !session.is_plain);
        let info = call
            .filter(|call| {
                call.tier > Tier::Normal || call.broadcast || self.system.is_ad_hoc(call.group)
            })
            .map(|call| {
                Info::with(|info| {
                    self.state_indicators(Indicators::of(call.tier, true), info);
                    info.calling_group =
                        Some(self.system.directory.group(call.group).id.to_string());
                    info.broadcast = call.broadcast.then_some(true);
                })
            });
        let description = answer.map(|answer| (sdp::MEDIA_TYPE, session.describe(id, answer)));
        response.with_parts(
            description.into_iter().chain(info.map(|info| self.info_part(info))).chain(more),
        )
    }

    pub(super) fn acknowledged(&mut self, id: LegId, ack: Option<&Message>) {
        let Some(session) = self.sessions.get(id) else { return };
        session.unacknowledged = false;
        if session.ending {
            self.say_goodbye(id);
        } else if let Some(ack) = ack {
            if std::mem::take(&mut session.awaits_answer) {
                self.take_answer(id, ack);
            }
            self.announce_bearer(id);
            self.catch_up(id);
        } else {
            self.system.leave(id, LeaveReason::Lost);
        }
    }

    pub(super) fn dialog(&mut self, id: LegId) -> Option<&mut Dialog> {
        match &mut self.sessions.get(id)?.phase {
            Phase::Established(dialog) => Some(dialog),
            _ => None,
        }
    }
}
