//! A participant's answers and new offers.

use super::emergency::{cancel, check_cancellation, check_declaration, declare, notify_priority};
use super::private;
use super::publish::{declared_priority, publish_leg, publish_leg_with};
use super::release::{end_session, leave};
use super::seating::set_media;
use super::setup::note_answer;
use super::state::Context;
use super::teardown::free_if_ended;
use crate::effect::Effect;
use crate::indicators::Indicators;
use crate::media::NegotiatedMedia;
use crate::participating::Acknowledgement;
use crate::refusal::{LeaveReason, Refusal};
use crate::request::{Answer, Offer};
use talkplane_dataplane::table::LegId;
use talkplane_directory::ClientKey;

/// Takes a client's answer to an offer of ours.
pub(crate) fn answered(cx: &mut Context, session: LegId, answer: &Answer) {
    if let Some(has_moved) = claim_port(cx, session, answer.media) {
        apply_answer(cx, session, answer, has_moved);
    }
}

/// Takes a migrating session's answer. No worker is told of the session while it still has its old keys.
pub(crate) fn answered_with_new_keys(cx: &mut Context, session: LegId, answer: &Answer) {
    let Some(has_moved) = claim_port(cx, session, answer.media) else { return };
    cx.placement.set_migrating(session, false);
    if cx.placement.is_idle(session) {
        cx.sessions.make_idle(session, &mut cx.placement, &cx.directory, &mut cx.out);
    }
    apply_answer(cx, session, answer, has_moved);
}

/// Claims a session's port for the hosts of its answer, or else ends it. Returns whether that took another port.
fn claim_port(cx: &mut Context, session: LegId, media: NegotiatedMedia) -> Option<bool> {
    free_if_ended(cx, cx.leg_in_session(session));
    let has_moved = if cx.sessions.contains(session) {
        cx.sessions.take_answer(session, media, &mut cx.placement, &cx.directory, &mut cx.out)
    } else {
        cx.placement.set_hosts(session, &media.remote.hosts())
    };
    has_moved.inspect_err(|_| end_session(cx, session, LeaveReason::Lost)).ok()
}

fn apply_answer(cx: &mut Context, session: LegId, answer: &Answer, has_moved: bool) {
    if let Some(leg) = cx.calls.leg_mut(cx.leg_in_session(session)).filter(|_| answer.reopens_ports)
    {
        leg.offers += 1;
    }
    if !cx.sessions.contains(session) {
        enter(cx, session, answer);
    } else if let Some((leg, (.., latched))) =
        cx.sessions.leg(session).zip(cx.sessions.get(session))
        && cx.calls[leg].media.is_some()
    {
        set_media(cx, leg, latched);
    }
    if has_moved {
        cx.out.effect(Effect::Renegotiate(session));
    }
    cx.sessions.transmit(session, &cx.placement, &mut cx.out);
}

/// Takes a client's acknowledgement of a Connect or Disconnect.
pub(super) fn acknowledged(cx: &mut Context, session: LegId, is_accepted: bool) {
    match cx.sessions.acknowledged(session, is_accepted, &mut cx.out) {
        Some(Acknowledgement::Declined(leg)) => leave(cx, leg, LeaveReason::Voluntary),
        Some(Acknowledgement::Accepted(leg, media)) if cx.calls[leg].media.is_none() => {
            enter(cx, leg, &Answer::new(media));
        }
        Some(Acknowledgement::Accepted(leg, _)) => notify_priority(cx, leg),
        None => {}
    }
}

/// Whether a participant may make the change of priority that comes with an offer.
pub(crate) fn check_offer(
    cx: &mut Context,
    session: LegId,
    speaker: Option<ClientKey>,
    asked: Indicators,
) -> Result<(), Refusal> {
    let Some((leg, call)) = cx.calls.leg_and_call(cx.leg_in_session(session)) else {
        return Ok(());
    };
    let client = speaker.unwrap_or(leg.client);
    let Some(group) = call.group() else {
        return private::check_change(cx, client.user, call.priority, asked);
    };
    if !cx.is_uplink(call, client) {
        check_declaration(cx, client.user, group, asked)?;
        check_cancellation(cx, client, group, asked)?;
    }
    Ok(())
}

/// Takes a client's new offer.
pub(crate) fn offered(cx: &mut Context, session: LegId, offer: Offer) -> Result<(), Refusal> {
    let Offer { mut media, speaker, indicators, position } = offer;
    free_if_ended(cx, cx.leg_in_session(session));
    let id = cx.leg_in_session(session);
    let own = cx.calls.leg(id).map(|leg| leg.client);
    let own = own.or(cx.sessions.get(session).map(|(client, ..)| client));
    let client = speaker.unwrap_or(own.ok_or(Refusal::NoSuchCall)?);
    check_offer(cx, session, speaker, indicators)?;
    let call = cx.calls.leg(id).filter(|leg| leg.media.is_some()).map(|leg| leg.call);
    if let Some(call) = call {
        // A refresh repeats the first offer. Only an upgrade asks for the floor anew.
        let declared = declared_priority(cx, &cx.calls[call], client.user);
        media.implicit_request &= indicators.priority() > declared;
    }

    if cx.sessions.contains(session) {
        cx.sessions.take_offer(session, media, &mut cx.placement, &cx.directory, &mut cx.out)?;
    } else {
        cx.placement.set_hosts(session, &media.remote.hosts())?;
    }
    cx.clients.locate(client, position, &mut cx.out);
    let Some(call) = call else { return Ok(()) };
    set_media(cx, id, media);
    if let Some(group) = cx.calls[call].group() {
        declare(cx, client, group, indicators, Some(id));
        cancel(cx, client, group, indicators, Some(id));
    } else {
        private::change_priority(cx, id, client, indicators);
    }
    // The offer counts only now, so that its request for the floor has the new priority.
    cx.calls[id].offers += 1;
    publish_leg(cx, id);
    Ok(())
}

/// Passes a key that a phone has told of by SIP on to its floor.
pub(crate) fn press_key(cx: &mut Context, session: LegId, key: char) {
    let id = cx.leg_in_session(session);
    if cx.calls.leg(id).and_then(|leg| leg.media).is_some_and(|media| media.remote.floor.is_none())
    {
        publish_leg_with(cx, id, Some(key));
    }
}

/// Gives a leg the media of its answer, which makes an invited one a participant.
fn enter(cx: &mut Context, id: LegId, answer: &Answer) {
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return };
    let (call_id, client) = (leg.call, leg.client);
    if leg.media.is_none() && cx.directory.has_own_legs(client) {
        cx.calls[id].alias =
            cx.aliases.for_call(client.user, call.group(), answer.alias.as_ref(), &cx.directory);
    }
    set_media(cx, id, answer.media);
    notify_priority(cx, id);
    match cx.calls[call_id].private() {
        Some(_) => private::answered(cx, id, answer),
        None => note_answer(cx, call_id, client),
    }
}
