//! A private call that rings, is answered, is refused or ends (TS 24.379 11.1.1.4.2, 11.1.3).

use crate::controlling::setup::start;
use crate::controlling::state::Context;
use crate::controlling::teardown::{drop_leg, end_call};
use crate::effect::{Acceptance, Effect};
use crate::refusal::{LeaveReason, ReleaseCause};
use crate::request::Answer;
use talkplane_dataplane::table::LegId;

/// Tells the caller, once, that a client which it calls rings.
pub(crate) fn ringing(cx: &mut Context, id: LegId) {
    let Some(call) = cx.calls.leg(id).map(|leg| leg.call) else { return };
    let call = &mut cx.calls[call];
    if let Some(caller) = call.caller_leg.filter(|_| call.setup.is_some())
        && call.private_mut().is_some_and(|private| !std::mem::replace(&mut private.has_rung, true))
    {
        cx.out.effect(Effect::Ringing(cx.calls.session_of(caller)));
    }
}

/// Gives the call to the first callee's client that has answered. The others are cancelled.
pub(crate) fn answered(cx: &mut Context, id: LegId, answer: &Answer) {
    let (call_id, client) = (cx.calls[id].call, cx.calls[id].client);
    let call = &mut cx.calls[call_id];
    let Some(caller) = call.caller_leg.filter(|&caller| call.setup.is_some() && caller != id)
    else {
        return;
    };
    let Some(private) = call.private_mut() else { return };
    let winner = match cx.directory.partner_behind(client) {
        None => Some(&cx.directory.user(client.user).id),
        // A partner says which of its users it was, and may name no other's.
        partner => {
            let named = answer.called_party.iter().filter(|_| private.is_first_to_answer);
            named.chain(&private.callees).find(|id| cx.directory.partner_of(id) == partner)
        }
    };
    if let Some(winner) = winner.cloned() {
        private.callees = vec![winner];
    }
    // The key goes from the caller to the callee, but in a first-to-answer call the other way.
    private.pck_message = answer.pck_message.clone().filter(|_| private.is_first_to_answer);
    for other in call.leg_ids().into_iter().filter(|&leg| leg != id && leg != caller) {
        drop_leg(cx, other, Some(ReleaseCause::NotSelected));
    }
    start(cx, call_id, Acceptance::Started);
}

/// Takes a leg out of a private call, which then ends unless another client still rings.
pub(crate) fn leave(cx: &mut Context, id: LegId, reason: LeaveReason) {
    let call_id = cx.calls[id].call;
    let was_called = cx.calls[call_id].caller_leg != Some(id) && cx.calls[id].media.is_none();
    drop_leg(cx, id, reason.cause());
    let call = &cx.calls[call_id];
    let cause = match reason {
        _ if was_called && call.legs().len() > 1 => return,
        LeaveReason::Expelled => ReleaseCause::Dismissed,
        LeaveReason::Lost if !was_called => ReleaseCause::PartyLost,
        _ if !was_called && call.setup.is_some() => ReleaseCause::CallerGaveUp,
        _ if !was_called => ReleaseCause::PartyLeft,
        _ if call.private().is_some_and(|private| private.is_first_to_answer) => {
            ReleaseCause::NobodyAccepted
        }
        LeaveReason::NoAnswer => ReleaseCause::NoAnswer,
        LeaveReason::Lost => ReleaseCause::CalleeUnreachable,
        _ => ReleaseCause::Declined,
    };
    end_call(cx, call_id, cause);
}
