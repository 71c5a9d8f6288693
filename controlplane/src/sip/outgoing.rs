//! Requests to clients: inviting a member, refreshing a session, and ending one.

use super::negotiation::description_in;
use super::registrar::Binding;
use super::session::{Phase, Refresh, Session};
use super::{ALLOW, Purpose, Rejection, Service};
use crate::calls::Refusal;
use crate::directory::Profile;
use std::time::Duration;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_sip::mcptt::{self, Info};
use talkplane_sip::{Dialog, Message, Outgoing, header, random_token, sdp};

/// How long a member may take to answer.
const RINGING: Duration = Duration::from_secs(30);
/// How long we wait to try again when two re-INVITEs crossed (RFC 3261 14.1), in milliseconds.
const AFTER_GLARE: std::ops::Range<u64> = 2100..4000;

impl Service {
    /// A request to a registered client, outside any dialog.
    pub(super) fn request_to(
        &self,
        method: &str,
        binding: &Binding,
        from: &str,
        to: &str,
        tag: &str,
    ) -> Message {
        Message::request(method, &binding.contact)
            .with_each("Route", &binding.path)
            .with("From", format_args!("<{from}>;tag={tag}"))
            .with("To", format_args!("<{to}>"))
            .with("Call-ID", random_token())
            .with("CSeq", format_args!("1 {method}"))
            .with("P-Asserted-Identity", self.identity())
    }

    pub(super) fn invite(&mut self, leg: LegId) {
        let refresh = Refresh { interval: self.settings.session_expires, by_us: true };
        self.invite_with(leg, refresh);
        self.sessions.set_deadline(leg, Some(self.now + RINGING));
    }

    /// TS 24.379 10.1.1.4.1.
    fn invite_with(&mut self, id: LegId, refresh: Refresh) {
        let Some((leg, call)) = self.calls.leg(id) else { return };
        let caller = call.waiting.and_then(|caller| {
            self.sessions
                .get(caller)?
                .description
                .as_ref()?
                .0
                .audio
                .as_ref()?
                .codecs
                .first()
                .cloned()
        });
        let binding = self.registrar.binding(leg.user, leg.client, self.now);
        let offer = binding
            .and_then(|binding| self.offer(leg, call, caller.as_ref(), binding.flow.remote.ip()));
        let (Some(binding), Some(offer)) = (binding, offer) else { return self.calls.leave(id) };

        let (user, group) = (self.directory.user(leg.user), self.directory.group(call.group));
        let mut session =
            Session::new(Phase::Inviting(binding.flow), self.session_identity(id), refresh);
        let offer = session.describe(id, offer);
        let request = self
            .request_to("INVITE", binding, group.id.as_str(), user.id.as_str(), &session.tag)
            .with("Contact", session.contact(binding.flow));
        let request = with_timer(request, refresh, self.settings.min_session_expires)
            .with("Answer-Mode", "Auto");
        let request = if user.profile == Profile::Phone {
            request.with("Supported", "timer").with_body(sdp::MEDIA_TYPE, offer)
        } else {
            let mut info = Info::default();
            info.session_type = Some(group.model.name().into());
            info.request_uri = Some(user.id.to_string());
            info.calling_user = Some(if call.anonymous {
                mcptt::ANONYMOUS.into()
            } else {
                self.directory.user(call.originator).id.to_string()
            });
            info.calling_group = Some(group.id.to_string());
            info.emergency = (call.tier == Tier::Emergency).then_some(true);
            info.imminent_peril = (call.tier == Tier::ImminentPeril).then_some(true);
            info.broadcast = call.broadcast.then_some(true);
            let request = request
                .with_mcptt_routing()
                .with("P-Asserted-Service", mcptt::SERVICE)
                .with("Supported", "timer, tdialog, norefersub");
            request.with_parts(&[(sdp::MEDIA_TYPE, &offer), (Info::MEDIA_TYPE, &info.to_xml())])
        };
        session.pending = Some(self.endpoint.send(binding.flow, request, Purpose::Session(id)));
        self.sessions.remove(id);
        self.sessions.insert(id, session);
    }

    /// Offers the session again: to refresh it, or because its local port has changed.
    pub(super) fn reinvite(&mut self, id: LegId) {
        let (Some((leg, _)), Some(session)) = (self.calls.leg(id), self.sessions.get(id)) else {
            return;
        };
        let Some((mut offer, _)) = session
            .description
            .clone()
            .filter(|_| session.pending.is_none() && !session.unacknowledged)
        else {
            return self.try_again_soon(id);
        };
        if let Some(audio) = &mut offer.audio {
            audio.address.set_port(leg.port);
        }
        if let Some((address, options)) = &mut offer.floor {
            address.set_port(leg.port + 1);
            (options.implicit_request, options.audio_ssrc) = (false, None);
        }
        let offer = session.describe(id, offer);
        let Phase::Established(dialog) = &mut session.phase else { return };
        let (flow, request) = (dialog.flow, dialog.request("INVITE"));
        let request = with_timer(
            request.with("Contact", session.contact(flow)),
            session.refresh,
            self.settings.min_session_expires,
        );
        session.pending = Some(self.endpoint.send(
            flow,
            request.with("Supported", "timer").with_body(sdp::MEDIA_TYPE, offer),
            Purpose::Session(id),
        ));
    }

    fn try_again_soon(&mut self, leg: LegId) {
        if let Some(session) = self.sessions.get(leg) {
            session.refresh.by_us = true;
        }
        self.sessions.set_deadline(
            leg,
            Some(self.now + Duration::from_millis(rand::random_range(AFTER_GLARE))),
        );
    }

    /// The final response to one of our INVITEs.
    pub(super) fn invite_answered(&mut self, leg: LegId, sent: Outgoing, response: &Message) {
        let Some(session) = self.sessions.get(leg) else { return };
        session.pending = None;
        let (status, first) =
            (response.status().unwrap_or(0), matches!(session.phase, Phase::Inviting(_)));
        let longer = response
            .header("Min-SE")
            .and_then(header::seconds)
            .map(|seconds| Duration::from_secs(seconds.into()));
        match (status, longer.filter(|longer| *longer > session.refresh.interval)) {
            (200..300, _) => self.invite_accepted(leg, sent, response),
            _ if session.ending && first => _ = self.sessions.remove(leg),
            _ if session.ending => self.say_goodbye(leg),
            (422, Some(interval)) if first => {
                self.invite_with(leg, Refresh { interval, by_us: true });
                self.sessions.set_deadline(leg, Some(self.now + RINGING));
            }
            (422, Some(interval)) => {
                session.refresh.interval = interval;
                self.reinvite(leg);
            }
            _ if first || status == 481 => {
                self.sessions.remove(leg);
                self.calls.leave(leg);
            }
            (408 | 503, _) => self.calls.leave(leg),
            (491, _) => self.try_again_soon(leg),
            // It answers, so it is alive, and the session stays as it was (RFC 3261 14.1).
            _ => self.sessions.restart_timer(leg, self.now),
        }
    }

    fn invite_accepted(&mut self, id: LegId, sent: Outgoing, response: &Message) {
        let Some(session) = self.sessions.get(id) else { return };
        if let Phase::Inviting(flow) = session.phase {
            session.phase = Phase::Established(Box::new(Dialog::calling(response, flow)));
        }
        let Phase::Established(dialog) = &mut session.phase else { return };
        dialog.refresh_target(response);
        let flow = dialog.flow;
        self.endpoint.acknowledge(sent, flow, dialog.ack(response));
        session.refresh = session.refresh.answered(response, self.settings.min_session_expires);
        let ours = session.description.clone().map(|(description, _)| description);

        let Some((leg, call)) = self.calls.leg(id) else { return self.say_goodbye(id) };
        let (user, group) = (self.directory.user(leg.user), self.directory.group(call.group));
        let answer = description_in(response)
            .and_then(|answer| answer.ok_or(Rejection::new(488, "the 200 has no SDP answer")));
        match answer
            .and_then(|answer| self.terms(&answer, ours.as_ref(), (response, flow), user, group))
        {
            Ok(mut terms) => {
                terms.private |= leg.terms.is_some_and(|earlier| earlier.private);
                self.sessions.restart_timer(id, self.now);
                self.calls.answered(id, terms);
                self.announce_bearer(id);
            }
            Err(rejection) => {
                tracing::warn!(user = %user.id, ?rejection, "a member's answer cannot be used");
                self.calls.leave(id);
            }
        }
    }

    /// Ends a session in whichever way its phase allows.
    pub(super) fn release(&mut self, leg: LegId, refusal: Refusal) {
        self.sessions.set_deadline(leg, None);
        let Some(session) = self.sessions.get(leg) else { return };
        session.ending = true;
        match (&session.phase, session.pending) {
            (Phase::Called(invite), _) => {
                self.endpoint.respond(
                    invite,
                    Rejection::from(refusal).response(&invite.message, &self.settings.domain),
                );
                self.sessions.remove(leg);
            }
            (Phase::Inviting(_), Some(invite)) => self.endpoint.cancel(invite),
            // A BYE must not overtake our 200 (RFC 3261 section 15).
            (Phase::Established(_), _) if session.unacknowledged => {}
            _ => self.say_goodbye(leg),
        }
    }

    pub(super) fn say_goodbye(&mut self, leg: LegId) {
        if let Some(Session { phase: Phase::Established(mut dialog), .. }) =
            self.sessions.remove(leg)
        {
            self.endpoint.send(
                dialog.flow,
                dialog.request("BYE").with("P-Asserted-Identity", self.identity()),
                Purpose::Bye,
            );
            self.unanswered_byes += 1;
        }
    }
}

/// The refresher is left to the client, which in MCPTT takes the task on.
fn with_timer(request: Message, refresh: Refresh, shortest: Duration) -> Message {
    request
        .with("Allow", ALLOW)
        .with("Session-Expires", refresh.interval.as_secs())
        .with("Min-SE", shortest.as_secs())
}
