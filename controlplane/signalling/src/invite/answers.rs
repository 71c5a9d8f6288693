//! A client's answer to an offer of ours, in a 2xx or an ACK.

use super::release::{fail, send_bye};
use crate::bodies::{alias_in, indicators_in};
use crate::mbms;
use crate::names::id_of;
use crate::rejection::Rejection;
use crate::sdp::{Negotiation, OurOffer, description_in};
use crate::state::{Context, Failure, Reoffer, Session};
use talkplane_dataplane::table::LegId;
use talkplane_directory::Id;
use talkplane_mcptt::{Answer, MediaEnd, NegotiatedMedia, SessionType};
use talkplane_sip::Message;
use talkplane_sip::mcptt::Info;
use talkplane_sip::sdp::KeyManagement;

/// Takes the answer to `offer`. A client whose answer cannot be used leaves its call.
pub(super) fn take(cx: &mut Context, id: LegId, offer: &Reoffer, message: &Message) {
    let Some(end) = cx.view().media_end(id) else { return send_bye(cx, id) };
    let (media, key) = match settle(cx, id, &end, offer, message) {
        Ok(settled) => settled,
        Err(rejection) => {
            let user = id_of(cx.directory(), end.client.user);
            tracing::warn!(user, ?rejection, "a member's answer cannot be used");
            if cx.view().call_in(id).is_some_and(|call| call.session_type.group().is_none()) {
                relay_refusal(cx, id, Rejection::new(488, "the callee's answer cannot be used"));
            }
            return fail(cx, id, Failure::UnusableAnswer);
        }
    };
    let info = Info::of(message).unwrap_or_default();
    cx.sessions.restart_timer(id, cx.now);
    if end.media.is_none() {
        let stated = indicators_in(&info, cx.directory()).unwrap_or_default();
        cx.system.adopt_priority(id, stated);
    }
    let answer = Answer {
        media,
        reopens_ports: offer.follows_client,
        alias: alias_in(&info),
        called_party: info.called_party.and_then(|id| Id::try_from(id).ok()),
        pck_message: key.as_ref().and_then(KeyManagement::mikey),
    };
    // Whoever answers a first-to-answer call makes its key.
    if cx.view().call_in(id).is_some_and(|call| call.session_type == SessionType::FirstToAnswer)
        && let Some(caller) = caller_behind(cx, id)
    {
        caller.key_management = key.map(Box::new);
    }
    // A session that has migrated once more meanwhile is not there yet.
    let due = cx.sessions.get(id).and_then(|session| session.offer_answer.due());
    if offer.migrates && due.is_none_or(|due| !due.migrates) {
        cx.system.followed(id, &answer);
    } else {
        cx.system.answered(id, &answer);
    }
    mbms::announce(cx, id);
}

/// Keeps the refusal of an invitation for the caller that waits for it, if one does.
pub(super) fn relay_refusal(cx: &mut Context, id: LegId, rejection: Rejection) {
    if let Some(caller) = caller_behind(cx, id) {
        caller.relayed_refusal = Some(Box::new(rejection));
    }
}

fn caller_behind(cx: &mut Context, id: LegId) -> Option<&mut Session> {
    let caller = cx.view().caller_behind(id)?;
    cx.sessions.get_mut(caller)
}

/// The media of an answer, and any key that it carries for the other party.
fn settle(
    cx: &Context,
    id: LegId,
    end: &MediaEnd,
    offer: &Reoffer,
    message: &Message,
) -> Result<(NegotiatedMedia, Option<KeyManagement>), Rejection> {
    let answer =
        description_in(message)?.ok_or_else(|| Rejection::new(488, "there is no SDP answer"))?;
    let session = cx.sessions.get(id).ok_or_else(Rejection::no_such_dialog)?;
    let flow = session.dialog.as_ref().ok_or_else(Rejection::no_such_dialog)?.flow;
    let ours = session.offer_answer.local();
    let ours = ours.map(|(description, _)| OurOffer { description, renews_keys: offer.migrates });
    let media = Negotiation { ours, ..Negotiation::of(end) }.settle(cx, &answer, message, flow)?;
    Ok((media, answer.key_management))
}
