//! A client's answer to an offer of ours, in a 2xx or an ACK.

use super::release::send_bye;
use crate::bodies::{alias_in, indicators_in};
use crate::mbms;
use crate::names::id_of;
use crate::rejection::Rejection;
use crate::sdp::{Negotiation, OurOffer, description_in};
use crate::state::{Context, Reoffer};
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::{LeaveReason, MediaEnd, NegotiatedMedia};
use talkplane_sip::Message;
use talkplane_sip::mcptt::Info;

/// Takes the answer to `offer`. A client whose answer cannot be used leaves its call.
pub(super) fn take(cx: &mut Context, id: LegId, offer: &Reoffer, message: &Message) {
    let Some(end) = cx.view().media_end(id) else { return send_bye(cx, id) };
    let media = match settle(cx, id, &end, offer, message) {
        Ok(media) => media,
        Err(rejection) => {
            let user = id_of(cx.directory(), end.client.user);
            tracing::warn!(user, ?rejection, "a member's answer cannot be used");
            return cx.system.leave(id, LeaveReason::Voluntary);
        }
    };
    let info = Info::of(message).unwrap_or_default();
    cx.sessions.restart_timer(id, cx.now);
    if end.media.is_none() {
        let stated = indicators_in(&info, cx.directory()).unwrap_or_default();
        cx.system.adopt_priority(id, stated);
    }
    // A session that has migrated once more meanwhile is not there yet.
    let due = cx.sessions.get(id).and_then(|session| session.offer_answer.due());
    if offer.migrates && due.is_none_or(|due| !due.migrates) {
        cx.system.followed(id, media, alias_in(&info).as_ref());
    } else {
        cx.system.answered(id, media, alias_in(&info).as_ref());
    }
    mbms::announce(cx, id);
}

fn settle(
    cx: &Context,
    id: LegId,
    end: &MediaEnd,
    offer: &Reoffer,
    message: &Message,
) -> Result<NegotiatedMedia, Rejection> {
    let answer =
        description_in(message)?.ok_or_else(|| Rejection::new(488, "there is no SDP answer"))?;
    let session = cx.sessions.get(id).ok_or_else(Rejection::no_such_dialog)?;
    let flow = session.dialog.as_ref().ok_or_else(Rejection::no_such_dialog)?.flow;
    let ours = session.offer_answer.local();
    let ours = ours.map(|(description, _)| OurOffer { description, renews_keys: offer.migrates });
    Negotiation { ours, ..Negotiation::of(end) }.settle(cx, &answer, message, flow)
}
