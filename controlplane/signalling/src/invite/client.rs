//! The INVITE client: inviting a client or a partner, and the responses to our INVITEs (TS 24.379 10.1.1.4.1, 11.1.1.4.1).

use super::release::{fail, send_bye};
use super::reoffer::{catch_up, with_timer};
use super::{answers, liveness, reconnection};
use crate::bodies::{call_info, info_part, list_part, state_indicators};
use crate::contact::begins_sips;
use crate::names::id_of;
use crate::outbound::{self, for_mcptt, request_to};
use crate::partners::foreign::{address_to_group, is_foreign};
use crate::quirks::Quirks;
use crate::quota;
use crate::rejection::Rejection;
use crate::routing::next_hop;
use crate::sdp;
use crate::state::{
    Context, Exchange, Failure, OfferAnswer, Purpose, Reoffer, Session, SessionTimer,
};
use std::ops::Range;
use std::time::Duration;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::Id;
use talkplane_mcptt::{Invitation, LeaveReason, PrivateParties, SessionType, session_name};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{ANONYMOUS, Body, Info, Location};
use talkplane_sip::{Dialog, Flow, Message, Outgoing, header, random_token};

/// How long an invited client may take to answer.
const RINGING_TIMEOUT: Duration = Duration::from_secs(30);
/// How many milliseconds we wait to try again when two re-INVITEs have crossed (RFC 3261 14.1).
const GLARE_BACKOFF_MS: Range<u64> = 2100..4000;

/// Invites a leg's client. A leg whose client cannot be sent an INVITE is lost.
pub(crate) fn invite(cx: &mut Context, id: LegId) {
    invite_with(cx, id, SessionTimer { interval: cx.settings.session_expires, by_us: true });
}

/// Takes a provisional response to an invitation. A partner says with 183 that a first-to-answer call rings.
pub(crate) fn progressed(cx: &mut Context, id: LegId, response: &Message) {
    if matches!(response.status(), Some(180 | 183)) {
        cx.system.ringing(id);
    }
}

/// Takes the final response to one of our INVITEs.
pub(crate) fn finished(cx: &mut Context, id: LegId, sent: Outgoing, response: &Message) {
    quota::hold_response(cx, id, sent, response);
    let Some(session) = cx.sessions.get_mut(id) else { return };
    let Some((offer, first_flow)) = session.offer_answer.invite_finished() else { return };
    match (response.status(), first_flow) {
        (Some(200..300), _) => accepted(cx, id, sent, first_flow, &offer, response),
        _ if session.release.is_some() => send_bye(cx, id),
        (_, Some(_)) => invitation_failed(cx, id, response),
        (Some(491), None) => {
            session.offer_answer.retry(offer);
            let backoff = Duration::from_millis(rand::random_range(GLARE_BACKOFF_MS));
            return cx.sessions.set_deadline(id, cx.now + backoff);
        }
        (Some(408 | 503), None) if reconnection::retry(cx, id, &offer) => return,
        (_, None) => reinvite_failed(cx, id, offer, response),
    }
    catch_up(cx, id);
}

fn invite_with(cx: &mut Context, id: LegId, timer: SessionTimer) {
    let Some(invitation) = cx.view().invitation(id) else { return };
    if send_invite(cx, id, &invitation, timer).is_none() {
        cx.system.leave(id, LeaveReason::Lost);
    }
}

fn send_invite(
    cx: &mut Context,
    id: LegId,
    invitation: &Invitation,
    timer: SessionTimer,
) -> Option<()> {
    let (client, tag) = (invitation.invitee, random_token());
    let (flow, request) = request_to(cx, "INVITE", client, sender_of(cx, invitation), &tag)?;
    let caller = invitation.caller_session.and_then(|caller| cx.sessions.get(caller));
    let callers = caller.and_then(|caller| caller.offer_answer.local());
    let callers = callers.and_then(|(description, _)| description.audio.as_ref()?.codecs.first());
    let mut description = sdp::offer(cx, id, callers, flow.remote.ip())?;
    if invitation.call.session_type == SessionType::Private {
        description.key_management =
            caller.and_then(|caller| caller.key_management.as_deref().cloned());
    }
    let mut first = OfferAnswer::new(Exchange::Stable, None);
    let offer = (talkplane_sip::sdp::MEDIA_TYPE, first.describe(id, description));

    let identity = session_name(invitation.call.id);
    let is_plain = Quirks::for_client(cx, client).is_phone;
    let is_sips = begins_sips(&request);
    let mut session =
        Session { is_plain, is_sips, ..Session::new(client, tag, identity, timer, first) };
    session.is_focus = !invitation.is_uplink || !is_foreign(cx, client);
    let request = request.with("Contact", session.contact(cx, flow));
    let request = with_call_headers(cx, with_timer(request, timer, &cx.settings), invitation);
    let request = if is_plain {
        request.with("Supported", "timer").with_parts([offer])
    } else {
        let request = for_mcptt(request).with("Supported", "timer, tdialog, norefersub");
        request.with_parts([offer].into_iter().chain(bodies_of(cx, invitation)))
    };
    let invite = outbound::send(cx, flow, request, Purpose::Invite(id), client);
    if invitation.call.session_type.group().is_none() {
        cx.transactions.watch_progress(invite);
    }

    let offer = Reoffer { migrates: cx.view().is_migrating(id), ..Reoffer::default() };
    let ours = session.offer_answer.local().cloned();
    session.offer_answer = OfferAnswer::new(Exchange::Inviting { flow, invite, offer }, ours);
    cx.sessions.remove(id);
    cx.sessions.insert(id, session);
    cx.sessions.set_deadline(id, cx.now + RINGING_TIMEOUT);
    liveness::watch(cx, id);
    Some(())
}

/// The identity in an invitation's From header, which a phone shows.
fn sender_of<'a>(cx: &'a Context, invitation: &Invitation) -> &'a str {
    let (directory, quirks) = (cx.directory(), Quirks::for_client(cx, invitation.invitee));
    match invitation.call.session_type {
        _ if !directory.is_local(invitation.invitee) || quirks.needs_server_in_from => {
            directory.own_id().as_str()
        }
        SessionType::Group(group) => directory.group(group).id.as_str(),
        _ => invitation.from.map_or(ANONYMOUS, |caller| directory.user(caller).id.as_str()),
    }
}

/// Adds the answer mode, privacy and priority. A partner is told only what the caller asked for.
fn with_call_headers(cx: &Context, request: Message, invitation: &Invitation) -> Message {
    let (mode, priority) = (invitation.answer_mode, invitation.call.priority);
    let is_local = cx.directory().is_local(invitation.invitee);
    let (is_manual, privileged) = match invitation.call.session_type {
        SessionType::FirstToAnswer => (None, Some("Manual")),
        _ if is_local => (Some(invitation.rings), mode.force_answer.then_some("Auto")),
        SessionType::Private => (mode.manual_answer, mode.force_answer.then_some("Auto")),
        SessionType::Group(_) => (mode.manual_answer, None),
    };
    request
        .with_each(
            "Answer-Mode",
            is_manual.map(|is_manual| if is_manual { "Manual" } else { "Auto" }),
        )
        .with_each("Privacy", (!is_local && invitation.is_anonymous).then_some("id"))
        .with_each("Priv-Answer-Mode", privileged)
        .with_each(
            "Resource-Priority",
            (priority > Tier::Normal).then(|| cx.settings.resource_priority(priority)),
        )
}

/// What an invitee is told of the call, and of whoever started it or made it urgent.
fn bodies_of(cx: &Context, invitation: &Invitation) -> impl Iterator<Item = Part> {
    let directory = cx.directory();
    let mut info = call_info(invitation.call, invitation.invitee, directory);
    address_to_group(cx, invitation.invitee, &mut info);
    if invitation.is_uplink && info.calling_group.is_some() {
        (info.request_uri, info.session_type) = (info.calling_group.clone(), None);
    }
    state_indicators(&mut info, invitation.indicators, directory);
    info.calling_user =
        Some(invitation.from.map_or(ANONYMOUS.into(), |user| id_of(directory, user)));
    info.alias = invitation.alias.as_ref().map(Id::to_string);
    info.required = invitation.is_required.then_some(true);
    info.remotely_initiated = invitation.answer_mode.remotely_initiated.then_some(true);
    let is_urgent = invitation.indicators.priority() > Tier::Normal;
    let location = invitation.position.map(|position| Location::report(position, is_urgent).part());
    let parties = cx.view().private_parties(invitation.call.id);
    let list = parties.and_then(|parties| name_callees(cx, &mut info, invitation, parties));
    [info_part(info, &cx.system)].into_iter().chain(location).chain(list)
}

/// Says whom a private call is to. A partner is told those who are its own, in a list.
fn name_callees(
    cx: &Context,
    info: &mut Info,
    invitation: &Invitation,
    parties: PrivateParties,
) -> Option<Part> {
    info.called_alias = parties.called_alias.filter(|_| !parties.calls_alias).map(Id::to_string);
    let partner = cx.directory().partner_behind(invitation.invitee)?;
    let mut theirs = parties
        .callees
        .iter()
        .filter(|id| cx.directory().partner_of(id) == Some(partner))
        .peekable();
    info.request_uri = theirs.peek().map(|id| id.to_string());
    info.call_to_alias = parties.calls_alias.then_some(true);
    Some(list_part(theirs))
}

fn accepted(
    cx: &mut Context,
    id: LegId,
    sent: Outgoing,
    first_flow: Option<Flow>,
    offer: &Reoffer,
    response: &Message,
) {
    let priority = cx.priority_of(id);
    let Some(session) = cx.sessions.get_mut(id) else { return };
    if let Some(flow) = first_flow {
        session.dialog = Some(Box::new(Dialog::calling(response, flow)));
    }
    let Some(dialog) = &mut session.dialog else { return };
    dialog.refresh_target(response);
    cx.transactions.acknowledge(
        sent,
        next_hop(&cx.settings, dialog),
        dialog.ack(response),
        priority,
    );
    session.timer = session.timer.answered(response, cx.settings.min_session_expires);
    answers::take(cx, id, offer, response);
}

fn invitation_failed(cx: &mut Context, id: LegId, response: &Message) {
    let Some(session) = cx.sessions.remove(id) else { return };
    if let Some(interval) = longer_interval(response, session.timer) {
        return invite_with(cx, id, SessionTimer { interval, by_us: true });
    }
    let is_unreached = if cx.directory().has_own_legs(session.client) {
        !is_decline(response)
    } else {
        matches!(response.status(), Some(408 | 430 | 491 | 500..600))
    };
    if cx.view().call_in(id).is_some_and(|call| call.session_type.group().is_none()) {
        answers::relay_refusal(cx, id, callees_refusal(cx, response));
    } else if !is_unreached {
        answers::relay_refusal(cx, id, controlling_systems_refusal(response));
    }
    cx.system.leave(id, if is_unreached { LeaveReason::Lost } else { LeaveReason::Voluntary });
}

/// Whether a failure response is the user's own refusal. Any other may be a core's, which could not reach the client.
fn is_decline(response: &Message) -> bool {
    match response.status() {
        Some(486 | 600..) => true,
        Some(480) => response.warning().is_some_and(|text| text.split(' ').next() == Some("110")),
        _ => false,
    }
}

fn reinvite_failed(cx: &mut Context, id: LegId, offer: Reoffer, response: &Message) {
    let Some(session) = cx.sessions.get_mut(id) else { return };
    if let Some(interval) = longer_interval(response, session.timer) {
        session.timer.interval = interval;
        return session.offer_answer.retry(offer);
    }
    match response.status() {
        // The client has restarted, so it can be invited afresh.
        Some(481) => {
            cx.sessions.remove(id);
            cx.system.replace(id);
        }
        Some(408 | 503) if !offer.is_optional => fail(cx, id, Failure::NoResponse),
        // The client will not follow its media, so it starts afresh.
        _ if offer.migrates => cx.system.renew(id),
        // The session stays as it was (RFC 3261 14.1).
        _ => cx.sessions.restart_timer(id, cx.now),
    }
}

/// The session interval that a 422 asks for, if it is longer than ours.
fn longer_interval(response: &Message, ours: SessionTimer) -> Option<Duration> {
    let seconds = response.header("Min-SE").filter(|_| response.status() == Some(422));
    let interval = Duration::from_secs(header::seconds(seconds?)?.into());
    (interval > ours.interval).then_some(interval)
}

/// The refusal of a private call as its caller is given it, with the same status and warning.
///
/// A status that would mean something else to the caller, such as a challenge, becomes 480.
fn callees_refusal(cx: &Context, response: &Message) -> Rejection {
    let holder = Info::of(response).ok().and_then(|info| Id::try_from(info.request_uri?).ok());
    let status = match (response.status(), holder) {
        (Some(300), Some(holder)) => {
            return Rejection::redirecting(holder.to_string(), &cx.settings);
        }
        (Some(status @ (403 | 404 | 408 | 480 | 486 | 488 | 600 | 603 | 606)), _) => status,
        _ => 480,
    };
    let cause = || format!("the callee's side answered {}", response.status().unwrap_or(status));
    Rejection::new(status, response.warning().unwrap_or_else(cause))
}

/// The refusal of a group's controlling system as a caller is given it, with the same status and warning.
fn controlling_systems_refusal(response: &Message) -> Rejection {
    let status = response.status().filter(|status| [403, 404, 480, 486, 488].contains(status));
    let warning = response.warning().unwrap_or("the group's system refused the call".into());
    Rejection::new(status.unwrap_or(403), warning)
}
