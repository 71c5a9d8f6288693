//! Ending a session that the procedures have released, in whichever way its exchange allows.

use crate::state::{Context, Exchange, Purpose};
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::{Refusal, ReleaseCause};
use talkplane_sip::header;

/// Refuses a caller that waits, cancels an invitation, or sends BYE.
pub(crate) fn release(cx: &mut Context, id: LegId, why: Refusal) {
    cx.sessions.set_deadline(id, None);
    let Some(session) = cx.sessions.get_mut(id) else { return };
    session.release = Some(why);
    let relayed = session.relayed_refusal.take();
    match session.offer_answer.exchange() {
        Exchange::Called { invite, .. } => {
            let relayed =
                relayed.filter(|_| why == Refusal::Ended(ReleaseCause::ControllingReleased));
            let rejection = relayed.map_or_else(|| why.into(), |relayed| *relayed);
            cx.transactions
                .respond(invite, rejection.response(&invite.message, &cx.settings.domain));
            cx.sessions.remove(id);
        }
        Exchange::Inviting { invite, .. } => cx.transactions.cancel(*invite),
        // The BYE follows the ACK.
        Exchange::Answered | Exchange::Offered(_) => {}
        Exchange::Stable | Exchange::Reoffering(_) => send_bye(cx, id),
    }
}

/// Forgets a session, and sends BYE if it has a dialog.
pub(super) fn send_bye(cx: &mut Context, id: LegId) {
    let Some(session) = cx.sessions.remove(id) else { return };
    let Some(mut dialog) = session.dialog else { return };
    let reason = match session.release {
        Some(Refusal::Ended(cause)) => Some(reason_of(cause)),
        _ => None,
    };
    let bye = dialog.request("BYE").with("P-Asserted-Identity", cx.settings.identity());
    cx.transactions.send(dialog.flow, bye.with_each("Reason", reason), Purpose::Bye);
}

/// The Reason header (RFC 3326). Its 503 tells a partner that this was our failure, and not our decision.
fn reason_of(cause: ReleaseCause) -> String {
    use ReleaseCause::{Closing, Failed, Preempted, Stranded};
    let status = if matches!(cause, Closing | Preempted | Failed | Stranded) { 503 } else { 200 };
    format!("SIP;cause={status};text={}", header::quote(cause.text()))
}
