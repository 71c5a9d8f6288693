//! A caller that must reserve resources before its call may be answered (RFC 3312).
//!
//! It gets our answer in a reliable 183, and its 200 once a PRACK or an UPDATE says that it is ready. Those whom it
//! calls are invited meanwhile, since the answer needs the call's port.

use super::ringing;
use super::server::accept;
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::sdp::{self, Negotiation, description_in};
use crate::state::{Context, Reservation, Session};
use std::time::Duration;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_mcptt::{Indicators, LeaveReason, Offer};
use talkplane_sip::sdp::{Description, MEDIA_TYPE};

/// How long a caller may take to reserve its resources.
const RESERVATION_TIMEOUT: Duration = Duration::from_secs(30);

/// Has a new session wait for its caller's resources, if it must. An emergency or imminent peril call does not.
pub(super) fn await_if_unmet(cx: &mut Context, id: LegId) {
    let is_urgent = cx.view().call_in(id).is_some_and(|call| call.priority > Tier::Normal);
    let Some(session) = cx.sessions.get_mut(id).filter(|_| !is_urgent) else { return };
    let is_reliable = session.waiting_invite().is_some_and(|invite| {
        ["Require", "Supported"].into_iter().any(|name| invite.message.lists(name, "100rel"))
    });
    let ours = session.offer_answer.local().map(|(ours, _)| ours.clone());
    let Some(ours) = ours.filter(|ours| is_reliable && !are_met(ours)) else { return };
    session.reservation = Some(Box::new(Reservation::default()));
    let answer = (MEDIA_TYPE, session.offer_answer.describe(id, ours));
    cx.sessions.set_deadline(id, cx.now + RESERVATION_TIMEOUT);
    ringing::send(cx, id, 183, Some(answer));
}

/// The session that a request is for, if it waits for resources and the request comes from its caller.
pub(crate) fn waiting_session(cx: &Context, request: &Request) -> Option<LegId> {
    let is_waiting = |id: &LegId| cx.sessions.get(*id).is_some_and(|own| own.reservation.is_some());
    ringing::early_session(cx, request).filter(is_waiting)
}

/// Answers a PRACK or an UPDATE in such a session, and then the INVITE if the caller is ready.
pub(crate) fn update(cx: &mut Context, id: LegId, request: &Request) -> Result<(), Rejection> {
    let end = cx.view().media_end(id).ok_or_else(Rejection::no_such_dialog)?;
    quota::admit(cx, request, quota::account_of(cx, end.client))?;
    let (message, mut ours) = (&request.message, None);
    if let Some(offer) = description_in(message)? {
        let media = Negotiation::of(&end).settle(cx, &offer, message, request.flow)?;
        let indicators = Indicators::default();
        cx.system.offered(id, Offer { media, speaker: None, indicators, position: None })?;
        ours = sdp::answer(cx, id, &offer);
    }
    let contact = cx.sessions.get(id).map(|session| session.contact(cx, request.flow));
    let session = cx.sessions.get_mut(id).ok_or_else(Rejection::no_such_dialog)?;
    let is_ready = ours.as_ref().is_some_and(are_met);
    let answer = ours.map(|ours| (MEDIA_TYPE, session.offer_answer.describe(id, ours)));
    let reservation = session.reservation.take_if(|_| is_ready);
    let response = message.response(200).with_each("Contact", contact).with_parts(answer);
    cx.transactions.respond(request, response);
    if let Some(reservation) = reservation {
        cx.sessions.set_deadline(id, None);
        reservation.acceptance.into_iter().for_each(|acceptance| accept(cx, id, &acceptance));
    }
    Ok(())
}

/// Refuses a caller that has not reserved its resources in time.
pub(super) fn give_up(cx: &mut Context, id: LegId) {
    let Some(session) = cx.sessions.remove(id) else { return };
    if let Some(invite) = Session::waiting_invite(&session) {
        let rejection = Rejection::new(580, "the caller's resources were not reserved in time");
        let response = rejection.response(&invite.message, &cx.settings.domain);
        cx.transactions.respond(invite, response.with_to_tag(&session.tag));
    }
    cx.system.leave(id, LeaveReason::Lost);
}

fn are_met(ours: &Description) -> bool {
    ours.audio.as_ref().is_none_or(|audio| audio.preconditions.are_met())
}
