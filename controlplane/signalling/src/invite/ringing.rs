//! Provisional responses to a caller, sent reliably if it requires that (RFC 3262).

use super::preconditions;
use crate::bodies::{call_info, info_part};
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::Context;
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::LeaveReason;
use talkplane_mcptt::SessionType;
use talkplane_sip::body::Part;

/// Tells a caller that its private call rings: by 180, or 183 for a first-to-answer call (TS 24.379 11.1.1.4.2).
pub(crate) fn ring_back(cx: &mut Context, id: LegId) {
    let is_first_to_answer =
        cx.view().call_in(id).is_some_and(|call| call.session_type == SessionType::FirstToAnswer);
    send(cx, id, if is_first_to_answer { 183 } else { 180 }, None);
}

/// Gives the caller of an ad hoc call its group's ID, before anyone has answered (TS 23.379 10.19.2.2).
pub(super) fn return_ad_hoc_group(cx: &mut Context, id: LegId) {
    let directory = cx.directory();
    let Some((call, session)) = cx.view().call_in(id).zip(cx.sessions.get(id)) else { return };
    let is_ad_hoc =
        call.session_type.group().is_some_and(|group| directory.group(group).is_ad_hoc());
    if is_ad_hoc && !session.is_plain && directory.is_local(session.client) {
        let info = info_part(call_info(call, session.client, directory), &cx.system);
        send(cx, id, 183, Some(info));
    }
}

/// Sends a provisional response. The final one need not wait for its PRACK, unless it has SDP for preconditions.
pub(super) fn send(cx: &mut Context, id: LegId, status: u16, body: Option<Part>) {
    let Some(session) = cx.sessions.get_mut(id).filter(|session| session.rseq.is_none()) else {
        return;
    };
    let is_reserving = session.reservation.is_some();
    let is_reliable = is_reserving
        || session.waiting_invite().is_some_and(|invite| invite.message.lists("Require", "100rel"));
    session.rseq = is_reliable.then(|| rand::random_range(1..1 << 31));
    let Some(session) = cx.sessions.get(id) else { return };
    let Some(invite) = session.waiting_invite() else { return };
    let required = if is_reserving { "100rel, precondition" } else { "100rel" };
    let response = invite
        .message
        .response(status)
        .with_to_tag(&session.tag)
        .with("Contact", session.contact(cx, invite.flow))
        .with_each("Require", is_reliable.then_some(required))
        .with_each("RSeq", session.rseq)
        .with_each("Record-Route", invite.message.headers("Record-Route"));
    cx.transactions.respond(invite, response.with_parts(body));
}

/// Takes a PRACK. Unless it has an offer it only stops retransmissions, so knowing the tag and the RSeq is proof enough.
pub(crate) fn acknowledge(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let message = &request.message;
    let rseq =
        message.header("RAck").and_then(|value| value.split_whitespace().next()?.parse().ok());
    let id = message.tag("To").and_then(|tag| cx.sessions.with_tag(&tag));
    let session =
        id.and_then(|id| cx.sessions.get(id)).filter(|own| rseq.is_some() && own.rseq == rseq);
    if let Some(invite) = session.ok_or_else(Rejection::no_such_dialog)?.waiting_invite() {
        cx.transactions.stop_repeating(invite);
    }
    if let Some(id) = preconditions::waiting_session(cx, request) {
        return preconditions::update(cx, id, request);
    }
    cx.transactions.respond_statelessly(request, message.response(200));
    Ok(())
}

/// The session in whose early dialog a request is, if it comes from that session's caller.
pub(crate) fn early_session(cx: &Context, request: &Request) -> Option<LegId> {
    let id = cx.sessions.with_tag(&request.message.tag("To")?)?;
    let invite = cx.sessions.get(id)?.waiting_invite()?;
    let is_same_call = invite.message.header("Call-ID") == request.message.header("Call-ID");
    (is_same_call && invite.flow.remote.ip() == request.flow.remote.ip()).then_some(id)
}

/// Takes a caller's BYE in an early dialog, which ends its INVITE as a CANCEL would (RFC 3261 15.1.2).
pub(crate) fn hang_up(cx: &mut Context, id: LegId, bye: &Request) -> Result<(), Rejection> {
    let session = cx.sessions.remove(id).ok_or_else(Rejection::no_such_dialog)?;
    cx.transactions.respond(bye, bye.message.response(200));
    if let Some(invite) = session.waiting_invite() {
        cx.transactions.respond(invite, invite.message.response(487).with_to_tag(&session.tag));
    }
    cx.system.leave(id, LeaveReason::Voluntary);
    Ok(())
}
