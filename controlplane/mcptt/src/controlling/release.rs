//! Leaving a call, and the conditions on which it ends (TS 23.379 10.6.2.3.1.1.3, 10.6.2.3.3).

use super::invitation::{invite, offer_late_entry};
use super::private;
use super::setup::{is_for_one_user, note_absence, shared_trunks};
use super::state::{Call, Context};
use super::teardown::{drop_leg, end_call, free_if_ended};
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use crate::rights::require;
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_directory::{ClientKey, GroupKey, Permission, UserKey};

/// What is known of a leg that has just left.
#[derive(Clone, Copy)]
struct Departure {
    was_caller: bool,
    /// Whether it was only invited.
    declined: bool,
}

/// Ends a session whose client has left, declined or failed, or is to be removed.
pub(crate) fn end_session(cx: &mut Context, session: LegId, reason: LeaveReason) {
    leave(cx, cx.leg_in_session(session), reason);
    cx.sessions.end(session, &mut cx.placement, &mut cx.out);
}

/// Takes a client out of the call that its pre-established session carries, and keeps the session.
pub(crate) fn leave_carried_call(
    cx: &mut Context,
    session: LegId,
    named: Option<CallId>,
    reason: LeaveReason,
) -> Result<(), Refusal> {
    let first = cx.sessions.first_call(session);
    let is_meant =
        |&leg: &LegId| named.is_none_or(|call| cx.calls[leg].call == call || first == Some(call));
    let leg = cx.sessions.leg(session).filter(is_meant).ok_or(Refusal::NoSuchCall)?;
    leave(cx, leg, reason);
    Ok(())
}

/// Takes a leg out of its call, and ends the call if it cannot go on.
pub(super) fn leave(cx: &mut Context, id: LegId, reason: LeaveReason) {
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return free_if_ended(cx, id) };
    if call.private().is_some() {
        return private::leave(cx, id, reason);
    }
    let (call_id, client) = (leg.call, leg.client);
    let departure =
        Departure { was_caller: call.caller_leg == Some(id), declined: leg.media.is_none() };
    let is_voluntary = match reason {
        LeaveReason::Voluntary | LeaveReason::Releasing | LeaveReason::IgnoredRevoke => true,
        // A user who lets it ring has chosen not to take part.
        LeaveReason::NoAnswer => leg.rings,
        LeaveReason::Lost
        | LeaveReason::Removed
        | LeaveReason::Expelled
        | LeaveReason::Preempted => false,
    };

    if reason == LeaveReason::Releasing && may_release(cx, call, client.user) {
        return end_call(cx, call_id, ReleaseCause::Released);
    }
    let ends_call = is_for_one_user(cx, call) || is_voluntary && ends_with_uplink(call, departure);
    if cx.is_uplink(call, client) && ends_call {
        return end_call(cx, call_id, ReleaseCause::ControllingReleased);
    }

    drop_leg(cx, id, reason.cause());
    if is_voluntary && cx.directory.has_own_legs(client) {
        cx.calls[call_id].left.insert(client.user);
    }

    let call = &cx.calls[call_id];
    if departure.was_caller && needs_its_caller(call) {
        end_call(cx, call_id, ReleaseCause::InitiatorLeft);
    } else if call.setup.is_some() {
        note_absence(cx, call_id, client);
    } else if is_deserted(call) || only_relays(cx, call) || is_below_minimum(cx, call, departure) {
        end_call(cx, call_id, ReleaseCause::TooFew);
    }
}

/// Invites anew a client that will not take its session's new port or keys. It had joined, so even a chat does that.
pub(crate) fn renew_session(cx: &mut Context, session: LegId) {
    let member = cx.calls.leg_and_call(session).filter(|(leg, call)| {
        call.group().is_some() && !call.invites() && cx.directory.is_local(leg.client)
    });
    let Some((call, client)) = member.map(|(leg, _)| (leg.call, leg.client)) else {
        return replace_session(cx, session);
    };
    drop_leg(cx, session, None);
    invite(cx, call, client);
    if cx.calls.get(call).is_some_and(|call| call.legs().len() == 0) {
        end_call(cx, call, ReleaseCause::TooFew);
    }
}

/// Invites anew a client that has forgotten a session, before it is missed, so that its call survives.
pub(crate) fn replace_session(cx: &mut Context, session: LegId) {
    let own_leg = cx.calls.leg(session).map(|leg| leg.client);
    let Some(client) = own_leg.or(cx.sessions.get(session).map(|(client, ..)| client)) else {
        return;
    };
    let is_replaceable = cx.calls.leg_and_call(session).is_some_and(|(_, call)| {
        let is_member = call.group().is_some() && cx.directory.has_own_legs(client);
        let is_invitee = is_member && call.caller_leg != Some(session);
        is_invitee && call.invites() && call.setup.is_none() && call.participants() > 1
    });
    if is_replaceable {
        drop_leg(cx, session, None);
    } else {
        end_session(cx, session, LeaveReason::Lost);
    }
    offer_late_entry(cx, client);
}

/// Signs a client out, after taking it out of its calls and sessions.
pub(crate) fn sign_out(cx: &mut Context, client: ClientKey) {
    if !cx.clients.contains(client) {
        return;
    }
    let legs = cx.calls.legs_of_client(client);
    for session in Vec::from_iter(legs.chain(cx.sessions.of(client))) {
        end_session(cx, session, LeaveReason::Lost);
    }
    cx.clients.sign_out(client, &cx.directory, &mut cx.out);
    if cx.clients.of(client.user).next().is_none() {
        cx.aliases.release(client.user);
    }
}

/// Ends a call for everyone, if it runs.
pub(crate) fn release_call(cx: &mut Context, id: CallId, cause: ReleaseCause) {
    end_call(cx, id, cause);
}

/// Whether a user may change an ad hoc call's participants, or end it for everyone (10.19.2.8a).
pub(super) fn check_manager(cx: &Context, user: UserKey, group: GroupKey) -> Result<(), Refusal> {
    let is_ours = cx.directory.group(group).controlling_system.is_none();
    match cx.ad_hoc.get(group).filter(|_| is_ours) {
        Some(ad_hoc) if ad_hoc.initiator.user == user => Ok(()),
        Some(_) => require(cx.directory.user(user), Permission::ManageAdhoc),
        None => Err(Refusal::NotAllowed(Permission::ManageAdhoc)),
    }
}

fn may_release(cx: &Context, call: &Call, user: UserKey) -> bool {
    call.group().is_some_and(|group| check_manager(cx, user, group).is_ok())
}

/// Whether the controlling system has ended a call, or refused a new one, for everyone here.
///
/// Its refusal does not end an emergency or imminent peril call.
fn ends_with_uplink(call: &Call, departure: Departure) -> bool {
    !departure.declined || call.setup.is_some() && !call.is_urgent()
}

/// Whether a call ends when its caller leaves.
fn needs_its_caller(call: &Call) -> bool {
    let by_policy = call.policy.ends_with_initiator && !call.is_urgent();
    call.setup.is_some() || call.is_broadcast || by_policy
}

/// Whether nobody is in a call. One that a dispatcher has started waits for those who are still invited.
fn is_deserted(call: &Call) -> bool {
    let has_invitees = call.legs().len() > 0 || call.invitation_rounds > 0;
    call.participants() == 0 && !(call.caller.client == ClientKey::OPERATOR && has_invitees)
}

/// Whether all that is left of a call here is its uplink.
fn only_relays(cx: &Context, call: &Call) -> bool {
    call.legs().len() == 1 && cx.uplink(call).is_some()
}

/// Whether a call has fallen below its fewest participants. Members who are still being invited count.
///
/// A decline takes nobody away, so it does not end a call that two are in, nor an urgent one.
fn is_below_minimum(cx: &Context, call: &Call, departure: Departure) -> bool {
    if departure.declined && (call.participants() > 1 || call.is_urgent()) {
        return false;
    }
    // Its caller goes on talking to whatever players there are.
    let players = usize::from(call.has_players() && call.caller_leg.is_some());
    let (legs, fewest) = (call.legs().len() + players, call.policy.min_participants);
    legs < fewest && call.invitation_rounds == 0 && legs + shared_trunks(cx, call) < fewest
}
