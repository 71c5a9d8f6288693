//! What a dispatcher does through the API, in the server's own name.

use super::access::check_may_start;
use super::declarations::{DeclarationKey, Scope};
use super::emergency::{self, cancel, cancel_alerts, declare};
use super::group_call::new_call;
use super::invitation::invite_all;
use super::release::leave;
use super::seating::open_call;
use super::state::{Caller, Context};
use super::teardown::end_call;
use super::{ad_hoc, private};
use crate::criteria::ParticipantCriteria;
use crate::indicators::Indicators;
use crate::outbox::Timer;
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use crate::request::AnswerMode;
use talkplane_dataplane::table::{CallId, Change, Tier};
use talkplane_directory::{ClientKey, GroupKey, UserKey};

/// Starts an ad hoc call. It has no caller's leg, and so waits for nobody.
pub(crate) fn start_call(
    cx: &mut Context,
    participants: ParticipantCriteria,
    priority: Tier,
) -> Result<CallId, Refusal> {
    let client = ClientKey::OPERATOR;
    ad_hoc::check_initiator(cx, client.user, Tier::Normal)?;
    ad_hoc::check_room(cx, priority)?;
    let group = ad_hoc::form(cx, client, participants, None, false)?;
    check_may_start(cx, priority)?;
    let plan = cx.planner().root(priority)?;
    let caller = Caller {
        user: client.user,
        client,
        alias: None,
        position: None,
        is_anonymous: false,
        answer_mode: AnswerMode::default(),
    };
    let mut call = new_call(cx, group, caller, 0);
    call.priority = priority;
    // Partners have this long to find someone.
    let timeout = call.policy.required_timeout;
    let id = open_call(cx, call, plan);
    declare(cx, client, group, Indicators::of(priority, true), None);
    invite_all(cx, id);
    ad_hoc::ask_partners(cx, group);
    cx.out.start(Timer::RequiredAnswer(id), timeout);
    Ok(id)
}

/// Ends a call for everyone.
pub(crate) fn dismiss(cx: &mut Context, id: CallId) -> Result<(), Refusal> {
    cx.calls.get(id).ok_or(Refusal::NoSuchCall)?;
    end_call(cx, id, ReleaseCause::Dismissed);
    Ok(())
}

/// Takes a user out of a call. It is not invited again, though it may call.
pub(crate) fn remove_participant(
    cx: &mut Context,
    id: CallId,
    user: UserKey,
) -> Result<(), Refusal> {
    let call = cx.calls.get_mut(id).ok_or(Refusal::NoSuchCall)?;
    let legs = Vec::from_iter(call.legs_of(user));
    if legs.is_empty() {
        return Err(Refusal::NotParticipant);
    }
    call.left.insert(user);
    legs.into_iter().for_each(|leg| leave(cx, leg, LeaveReason::Expelled));
    Ok(())
}

/// Revokes the floor from whoever talks, or only from one user or for one talk burst.
///
/// A controlling system's talker is beyond reach.
pub(crate) fn revoke_floor(
    cx: &mut Context,
    id: CallId,
    user: Option<UserKey>,
    burst: Option<u64>,
) -> Result<(), Refusal> {
    let call = cx.calls.get(id).ok_or(Refusal::NoSuchCall)?;
    let mut talkers = call.floor.talkers.clone();
    talkers.retain(|&leg| Some(leg) != cx.uplink(call));
    talkers.retain(|&leg| user.is_none_or(|user| cx.calls[leg].client.user == user));
    talkers.retain(|&leg| burst.is_none_or(|burst| cx.calls[leg].burst == burst));
    if talkers.is_empty() {
        return Err(Refusal::NotTalking);
    }
    for leg in talkers {
        cx.placement.segment_of(id, leg).command(Change::Revoke(leg), &mut cx.out);
    }
    Ok(())
}

/// Ends a group's emergency or imminent peril, and all its alerts, whoever talks.
pub(crate) fn cancel_emergency(cx: &mut Context, group: GroupKey) -> Result<(), Refusal> {
    let state = cx.emergencies.get(group).ok_or(Refusal::NothingToCancel)?;
    cancel(cx, ClientKey::OPERATOR, group, Indicators::of(state.priority, false), None);
    cancel_alerts(cx, group);
    Ok(())
}

/// Ends one user's emergency or imminent peril and its alert, whoever talks.
pub(crate) fn cancel_declaration(cx: &mut Context, declaration: DeclarationKey) {
    match declaration.scope {
        Scope::Group(group) => emergency::cancel_declaration(cx, group, declaration.user),
        Scope::PrivateCall(call) => private::cancel_declaration(cx, call, declaration.user),
    }
}
