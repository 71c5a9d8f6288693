//! Requests to clients about their sessions: inviting a member, changing a session, and ending one.

use super::messages::alias_in;
use super::negotiation::{Offer, description_in};
use super::session::{Move, Phase, Refresh, Session};
use super::{ALLOW, Purpose, Rejection, Service, keying};
use std::sync::Arc;
use std::time::Duration;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{Id, Profile};
use talkplane_mcptt::{
    Call, ClientKey, EmergencyEvent, Indicators, LeaveReason, Refusal, ReleaseCause, System,
};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{self, Body, Info, Location};
use talkplane_sip::{Dialog, Flow, Message, Outgoing, header, random_token, sdp};

/// How long a member may take to answer.
const RINGING: Duration = Duration::from_secs(30);
/// How long we wait to try again when two re-INVITEs crossed (RFC 3261 14.1), in milliseconds.
const AFTER_GLARE: std::ops::Range<u64> = 2100..4000;

impl Service {
    /// A request to a registered client, outside any dialog.
    pub(super) fn request_to(
        &self,
        method: &str,
        client: ClientKey,
        from: &str,
        tag: &str,
    ) -> Option<(Flow, Message)> {
        let binding = self.registrar.binding(client)?;
        // A core knows all of a user's clients under one identity.
        let instance = binding.instance.as_deref().filter(|_| self.is_trusted(binding.flow));
        let request = Message::request(method, &binding.contact)
            .with_each("Route", &binding.path)
            .with("From", format_args!("<{from}>;tag={tag}"))
            .with("To", format_args!("<{}>", self.system.directory.user(client.user).public_id()))
            .with("Call-ID", random_token())
            .with("CSeq", format_args!("1 {method}"))
            .with("P-Asserted-Identity", self.identity())
            .with_each(
                "Accept-Contact",
                instance.map(|instance| {
                    format!("*;+sip.instance={};require;explicit", header::quote(instance))
                }),
            );
        Some((binding.flow, request))
    }

    pub(super) fn invite(&mut self, leg: LegId) {
        self.invite_with(leg, Refresh { interval: self.settings.session_expires, by_us: true });
    }

    /// TS 24.379 10.1.1.4.1.
    fn invite_with(&mut self, id: LegId, refresh: Refresh) {
        let Some((leg, call)) = self.system.leg(id) else { return };
        let callers = call.first_leg.and_then(|caller| {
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
        let (user, group, tag) = (
            self.system.directory.user(leg.client.user),
            self.system.directory.group(call.group),
            random_token(),
        );
        let partner = self.system.partner_of(leg.client);
        let request = self.request_to(
            "INVITE",
            leg.client,
            partner.map_or(&group.id, |_| self.system.directory.own_id()).as_str(),
            &tag,
        );
        let offer = request
            .as_ref()
            .and_then(|(flow, _)| self.offer(id, callers.as_ref(), flow.remote.ip()));
        let (Some((flow, request)), Some(offer)) = (request, offer) else {
            return self.system.leave(id, LeaveReason::Lost);
        };

        let mut session =
            Session::new(Phase::Inviting(flow), leg.client, self.session_identity(id), refresh);
        session.moving = self.system.is_unsettled(id).then_some(Move::Offered);
        (session.tag, session.is_plain) = (tag, user.profile == Profile::Phone);
        let offer = [(sdp::MEDIA_TYPE, session.describe(id, offer))];
        let request = with_timer(
            request.with("Contact", session.contact(flow)),
            refresh,
            self.settings.min_session_expires,
        )
        .with_each(
            "Answer-Mode",
            partner
                .map_or(Some(leg.rings), |_| call.wishes.manual_answer)
                .map(|rings| if rings { "Manual" } else { "Auto" }),
        )
        .with_each("Privacy", partner.filter(|_| call.anonymous).and(Some("id")))
        .with_each(
            "Priv-Answer-Mode",
            (call.wishes.force_answer && partner.is_none()).then_some("Auto"),
        )
        .with_each(
            "Resource-Priority",
            (call.tier > Tier::Normal).then(|| self.resource_priority(call.tier)),
        );
        let request = if session.is_plain {
            request.with("Supported", "timer").with_parts(offer)
        } else {
            let request = request
                .with_mcptt_routing()
                .with("P-Asserted-Service", mcptt::SERVICE)
                .with("Supported", "timer, tdialog, norefersub");
            request.with_parts(offer.into_iter().chain(self.invitation(leg.client, call)))
        };
        session.pending = Some(self.send_new(flow, request, Purpose::Session(id), partner));
        self.sessions.remove(id);
        self.sessions.insert(id, session);
        self.sessions.deadlines.set(id, self.now + RINGING);
        self.watch(id);
    }

    /// What an invitee is told of the call, and of whoever started it or made it urgent.
    fn invitation(&self, invitee: ClientKey, call: &Call) -> impl Iterator<Item = Part> {
        let mut info = self.info_of_call(invitee, call);
        let is_uplink = self.system.is_from_home(invitee, call.group);
        let signal = if self.system.is_foreign(invitee) {
            self.system.cause_of(call)
        } else {
            call.signal.as_ref()
        };
        let location = match signal.filter(|_| call.tier > Tier::Normal) {
            // The group's home judges the request as one of a member's.
            _ if is_uplink => {
                let (user, declared) =
                    self.system.spokesman(call).unwrap_or((call.originator, Indicators::default()));
                self.state_indicators(declared, &mut info);
                (info.request_uri, info.calling_user, info.session_type) =
                    (info.calling_group.clone(), Some(self.id_of(user)), None);
                let is_originator = user == call.originator;
                (info.alias, info.broadcast) = (
                    call.alias.as_ref().filter(|_| is_originator).map(Id::to_string),
                    info.broadcast.filter(|_| is_originator),
                );
                let position = signal
                    .filter(|signal| signal.by == Some(user))
                    .map_or(call.position.filter(|_| is_originator), |signal| signal.position);
                position.map(|position| {
                    Location::report(position, declared.tier() > Tier::Normal).part()
                })
            }
            Some(signal) => self.state_signal(signal, &mut info),
            None => {
                self.state_indicators(Indicators::of(call.tier, true), &mut info);
                info.calling_user = Some(if call.anonymous {
                    mcptt::ANONYMOUS.into()
                } else {
                    self.id_of(call.originator)
                });
                info.alias = call.alias.as_ref().map(Id::to_string);
                call.position.map(|position| Location::report(position, false).part())
            }
        };
        info.alert = info.alert.map(|alert| alert && (is_uplink || self.system.alert_stands(call)));
        info.required = self.system.awaits(call, invitee.user).then_some(true);
        info.remotely_initiated = call.wishes.remotely_initiated.then_some(true);
        [self.info_part(info)].into_iter().chain(location)
    }

    fn info_of_call(&self, client: ClientKey, call: &Call) -> Info {
        let group = self.system.directory.group(call.group);
        Info::with(|info| {
            (info.session_type, info.broadcast) =
                (Some(group.model.name().into()), call.broadcast.then_some(true));
            (info.request_uri, info.calling_group) =
                (Some(self.id_of(client.user)), Some(group.id.to_string()));
        })
    }

    /// TS 24.379 6.3.3.1.6, 6.3.3.1.10.
    pub(super) fn reprioritise(&mut self, id: LegId, signal: Arc<EmergencyEvent>) {
        if let Some(session) = self.sessions.get(id).filter(|session| !session.is_plain) {
            session.news = Some(signal);
            self.reinvite(id);
        }
    }

    pub(super) fn redescribe(&mut self, id: LegId) {
        if let Some(session) = self.sessions.get(id).filter(|session| !session.is_plain) {
            session.regrouped = true;
            self.reinvite(id);
        }
    }

    /// Offers the session again as soon as SIP allows: to refresh it, or because it has changed.
    pub(super) fn reinvite(&mut self, id: LegId) {
        self.sessions
            .get(id)
            .into_iter()
            .for_each(|session| (session.stale, session.is_courtesy) = (true, false));
        self.catch_up(id);
    }

    pub(super) fn follow_media(&mut self, id: LegId) {
        self.sessions.get(id).into_iter().for_each(|session| session.moving = Some(Move::Due));
        self.reinvite(id);
    }

    /// A client has registered from a new place. Either its sessions are there too, or they are gone.
    pub(super) fn follow_client(&mut self, client: ClientKey, flow: Flow) {
        for id in self.system.sessions_of(client) {
            if let Some(dialog) = self.dialog(id).filter(|dialog| dialog.flow != flow) {
                dialog.flow = flow;
                self.reinvite(id);
            }
        }
        for id in self.subscriptions.of(client) {
            self.subscriptions.touch(id, |subscription| {
                (subscription.dialog.flow, subscription.stale) = (flow, true)
            });
        }
    }

    /// Sends the INFO and the re-INVITE that have been waiting for a transaction to finish.
    pub(super) fn catch_up(&mut self, id: LegId) {
        let Some(session) =
            self.sessions.get(id).filter(|session| !session.unacknowledged && !session.ending)
        else {
            return;
        };
        let Phase::Established(dialog) = &mut session.phase else { return };
        if let Some(info) = session.follow_up.take().filter(|_| !session.is_plain) {
            let request = dialog
                .request("INFO")
                .with("Info-Package", "g.3gpp.mcptt-info")
                .with("Content-Disposition", "Info-Package");
            self.endpoint.send(dialog.flow, request.with_parts([info.part()]), Purpose::Unheeded);
        }
        if session.stale && session.pending.is_none() {
            self.send_reinvite(id);
        }
    }

    fn send_reinvite(&mut self, id: LegId) -> Option<()> {
        let (end, session) = (self.system.media_end(id)?, self.sessions.get(id)?);
        let (signal, regrouped) = (session.news.clone(), session.regrouped);
        let news =
            self.system.leg(id).filter(|_| regrouped || signal.is_some()).map(|(_, call)| {
                let mut info = self.info_of_call(end.client, call);
                let location = signal.and_then(|signal| self.state_signal(&signal, &mut info));
                (
                    self.resource_priority(call.tier).to_string(),
                    [self.info_part(info)].into_iter().chain(location),
                )
            });
        let (mut offer, session) = (self.offer_again(id)?, self.sessions.get(id)?);
        if let Some(moving) = &mut session.moving {
            keying::renew(&mut offer);
            *moving = Move::Offered;
        }
        let offer = (sdp::MEDIA_TYPE, session.describe(id, offer));
        let Phase::Established(dialog) = &mut session.phase else { return None };
        let (flow, request) = (dialog.flow, dialog.request("INVITE"));
        let request = with_timer(
            request.with("Contact", session.contact(flow)),
            session.refresh,
            self.settings.min_session_expires,
        );
        let (priority, parts) = news.unzip();
        let request = request.with("Supported", "timer").with_each("Resource-Priority", priority);
        let request = request.with_parts([offer].into_iter().chain(parts.into_iter().flatten()));
        session.pending = Some(self.endpoint.send(flow, request, Purpose::Session(id)));
        session.stale = false;
        Some(())
    }

    /// The final response to one of our INVITEs.
    pub(super) fn invite_answered(&mut self, id: LegId, sent: Outgoing, response: &Message) {
        let Some(session) = self.sessions.get(id) else { return };
        session.pending = None;
        let (status, first) =
            (response.status().unwrap_or(0), matches!(session.phase, Phase::Inviting(_)));
        let longer = response
            .header("Min-SE")
            .and_then(header::seconds)
            .map(|seconds| Duration::from_secs(seconds.into()));
        // News that came meanwhile has made the session stale again, and is still to be told.
        if !session.stale && ![422, 491].contains(&status) {
            (session.news, session.regrouped) = (None, false);
        }
        match (status, longer.filter(|longer| *longer > session.refresh.interval)) {
            (200..300, _) => self.invite_accepted(id, sent, response),
            _ if session.ending && first => _ = self.sessions.remove(id),
            _ if session.ending => self.say_goodbye(id),
            (422, Some(interval)) if first => {
                self.invite_with(id, Refresh { interval, by_us: true })
            }
            (422, Some(interval)) => (session.refresh.interval, session.stale) = (interval, true),
            _ if first => {
                self.sessions.remove(id);
                if is_decline(response) {
                    self.pass_refusal_on(id, response);
                }
                self.system.leave(
                    id,
                    if is_decline(response) { LeaveReason::Voluntary } else { LeaveReason::Lost },
                );
            }
            // The client has restarted, so it can be invited afresh.
            (481, _) => {
                self.sessions.remove(id);
                self.system.replace(id);
            }
            (408 | 503, _) if session.is_courtesy => self.sessions.restart_timer(id, self.now),
            (408 | 503, _) => self.system.leave(id, LeaveReason::Lost),
            (491, _) => {
                session.stale = true;
                return self
                    .sessions
                    .deadlines
                    .set(id, self.now + Duration::from_millis(rand::random_range(AFTER_GLARE)));
            }
            // It will not follow its media, so it starts afresh.
            _ if session.moving == Some(Move::Offered) => self.system.replace(id),
            // It answers, so it is alive, and the session stays as it was (RFC 3261 14.1).
            _ => self.sessions.restart_timer(id, self.now),
        }
        self.catch_up(id);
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
        self.take_answer(id, response);
    }

    /// The answer to our offer, in a 200 or an ACK.
    pub(super) fn take_answer(&mut self, id: LegId, response: &Message) {
        let Some(flow) = self.dialog(id).map(|dialog| dialog.flow) else { return };
        let ours = self
            .sessions
            .get(id)
            .and_then(|session| session.description.clone())
            .map(|(description, _)| description);
        let Some(end) = self.system.media_end(id) else { return self.say_goodbye(id) };
        let has_moved = self.sessions.get(id).is_some_and(|session| {
            session.moving.take_if(|moving| *moving == Move::Offered).is_some()
        });
        let answer = description_in(response)
            .and_then(|answer| answer.ok_or(Rejection::new(488, "there is no SDP answer")));
        match answer.and_then(|answer| {
            self.terms(
                &answer,
                ours.as_ref().map(|description| Offer { description, renews_keys: has_moved }),
                (response, flow),
                end.client.user,
                end.group,
                end.terms,
            )
        }) {
            Ok(terms) => {
                let info = Info::of(response).unwrap_or_default();
                self.sessions.restart_timer(id, self.now);
                if end.terms.is_none() {
                    self.system.adopt_state(id, self.indicators(&info).unwrap_or_default());
                }
                let enter =
                    |system: &mut System| system.answered(id, terms, alias_in(&info).as_ref());
                if has_moved {
                    self.system.settled(id, enter)
                } else {
                    enter(&mut self.system)
                }
                self.announce_bearer(id);
            }
            Err(rejection) => {
                tracing::warn!(
                    user = self.id_of(end.client.user),
                    ?rejection,
                    "a member's answer cannot be used"
                );
                self.system.leave(id, LeaveReason::Voluntary);
            }
        }
    }

    /// Ends a session in whichever way its phase allows.
    pub(super) fn release(&mut self, leg: LegId, refusal: Refusal) {
        self.sessions.deadlines.set(leg, None);
        let Some(session) = self.sessions.get(leg) else { return };
        session.ending = true;
        session.reason = if let Refusal::Ended(ending) = refusal { Some(ending) } else { None };
        let passed_on = session
            .refusal
            .take()
            .filter(|_| session.reason == Some(ReleaseCause::ControllingReleased));
        match (&session.phase, session.pending) {
            (Phase::Called(invite), _) => {
                self.endpoint.respond(
                    invite,
                    passed_on
                        .unwrap_or(refusal.into())
                        .response(&invite.message, &self.settings.domain),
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
        if let Some(Session { phase: Phase::Established(mut dialog), reason, .. }) =
            self.sessions.remove(leg)
        {
            let cause = if matches!(
                reason,
                Some(
                    ReleaseCause::Closing
                        | ReleaseCause::Preempted
                        | ReleaseCause::Failed
                        | ReleaseCause::Stranded
                )
            ) {
                503
            } else {
                200
            };
            let reason = reason
                .map(|reason| format!("SIP;cause={cause};text={}", header::quote(reason.text())));
            let request = dialog
                .request("BYE")
                .with("P-Asserted-Identity", self.identity())
                .with_each("Reason", reason);
            self.endpoint.send(dialog.flow, request, Purpose::Bye);
            self.unanswered_byes += 1;
        }
    }
}

/// A time-out or a server's failure says that the client was out of reach, and not that it said no.
fn is_decline(response: &Message) -> bool {
    !matches!(response.status(), Some(408 | 430 | 491 | 500..600))
}

/// The refresher is left to the client, which in MCPTT takes the task on.
fn with_timer(request: Message, refresh: Refresh, shortest: Duration) -> Message {
    request
        .with("Allow", ALLOW)
        .with("Session-Expires", refresh.interval.as_secs())
        .with("Min-SE", shortest.as_secs())
}
