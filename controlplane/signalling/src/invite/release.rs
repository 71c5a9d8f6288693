//! Ending a session that the procedures have released, in whichever way its exchange allows.

use crate::quota;
use crate::rejection::{Cause, Rejection};
use crate::routing::next_hop;
use crate::state::{Context, Exchange, Failure, Purpose};
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::{LeaveReason, Refusal, ReleaseCause};
use talkplane_sip::header;
use talkplane_sip::mcptt::{Body, Info};

/// Refuses a caller that waits, cancels an invitation, or sends BYE.
pub(crate) fn release(cx: &mut Context, id: LegId, why: Refusal) {
    cx.sessions.set_deadline(id, None);
    let Some(session) = cx.sessions.get_mut(id) else { return };
    session.release = Some(why);
    let relayed = session.relayed_refusal.take();
    match session.offer_answer.exchange() {
        Exchange::Called { invite, .. } => {
            use ReleaseCause::{CalleeUnreachable, ControllingReleased, Declined};
            let is_relayed =
                matches!(why, Refusal::Ended(ControllingReleased | Declined | CalleeUnreachable));
            let relayed = relayed.filter(|_| is_relayed);
            let rejection = relayed.map_or_else(|| why.into(), |relayed| *relayed);
            if rejection.cause().is_some() {
                cx.refusals.note_call(Rejection::from(why).cause().unwrap_or(Cause::Other));
            }
            let response = rejection.response(&invite.message, &cx.settings.domain);
            cx.transactions.respond(invite, response.with_to_tag(&session.tag));
            cx.sessions.remove(id);
        }
        Exchange::Inviting { invite, .. } => cx.transactions.cancel(*invite),
        // The BYE follows the ACK.
        Exchange::Answered | Exchange::Offered(_) => {}
        Exchange::Stable | Exchange::Reoffering(_) => send_bye(cx, id),
    }
}

/// Ends a session for a fault in its signalling.
pub(super) fn fail(cx: &mut Context, id: LegId, failure: Failure) {
    cx.sessions.get_mut(id).into_iter().for_each(|session| session.failure = Some(failure));
    // Inviting it again would only get the same answer.
    let is_final = matches!(failure, Failure::UnusableAnswer);
    cx.system.leave(id, if is_final { LeaveReason::Voluntary } else { LeaveReason::Lost });
}

/// Forgets a session, and sends BYE if it has a dialog.
pub(super) fn send_bye(cx: &mut Context, id: LegId) {
    let Some(session) = cx.sessions.remove(id) else { return };
    let Some(mut dialog) = session.dialog else { return };
    let reason = reason_of(session.release, session.failure);
    let bye = dialog.request("BYE").with("P-Asserted-Identity", cx.settings.identity());
    let has_lost =
        session.release == Some(Refusal::Ended(ReleaseCause::NotSelected)) && !session.is_plain;
    let info = has_lost
        .then(|| Info::with(|info| info.release_reason = Some(Info::NOT_SELECTED.into())).part());
    let bye = bye.with("Reason", reason).with_parts(info);
    quota::send(cx, next_hop(&cx.settings, &dialog), bye, Purpose::Bye, session.client);
}

/// The Reason header (RFC 3326). Its 503 tells a partner that this was our failure, and not our decision.
fn reason_of(release: Option<Refusal>, failure: Option<Failure>) -> String {
    use ReleaseCause::{Closing, Failed, Preempted, Stranded};
    let (status, text) = match (failure, release) {
        (Some(Failure::NoAck), _) => (408, "no ACK came"),
        (Some(Failure::NotRefreshed), _) => (408, "the session was not refreshed"),
        (Some(Failure::NoResponse), _) => (408, "the client did not respond"),
        (Some(Failure::UnusableAnswer), _) => (488, "the SDP answer cannot be used"),
        (_, Some(Refusal::Ended(cause @ (Closing | Preempted | Failed | Stranded)))) => {
            (503, cause.text())
        }
        (_, Some(Refusal::Ended(cause))) => (200, cause.text()),
        _ => (200, "the client has left, or another session has replaced this one"),
    };
    format!("SIP;cause={status};text={}", header::quote(text))
}
