//! Telling a caller that its private call rings, reliably if it requires that (RFC 3262).

use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::Context;
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::SessionType;

/// Sends 180, or 183 for a first-to-answer call (TS 24.379 11.1.1.4.2).
///
/// It has no SDP, so the final response need not wait for its PRACK.
pub(crate) fn ring_back(cx: &mut Context, id: LegId) {
    let is_first_to_answer =
        cx.view().call_in(id).is_some_and(|call| call.session_type == SessionType::FirstToAnswer);
    let Some(session) = cx.sessions.get_mut(id).filter(|session| session.rseq.is_none()) else {
        return;
    };
    let is_reliable =
        session.waiting_invite().is_some_and(|invite| invite.message.lists("Require", "100rel"));
    session.rseq = is_reliable.then(|| rand::random_range(1..1 << 31));
    let Some(invite) = session.waiting_invite() else { return };
    let response = invite
        .message
        .response(if is_first_to_answer { 183 } else { 180 })
        .with_to_tag(&session.tag)
        .with("Contact", session.contact(invite.flow))
        .with_each("Require", is_reliable.then_some("100rel"))
        .with_each("RSeq", session.rseq)
        .with_each("Record-Route", invite.message.headers("Record-Route"));
    cx.transactions.respond(invite, response);
}

/// Takes a PRACK. It only stops retransmissions, so knowing the tag and the RSeq is proof enough.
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
    cx.transactions.respond_statelessly(request, message.response(200));
    Ok(())
}
