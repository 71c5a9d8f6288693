//! Waiting for a new call's members, and answering its caller (TS 23.379 10.6.2.3.1.1.2 step 7).

use super::publish::{connect, publish_call};
use super::state::{Call, Context, Setup};
use super::teardown::end_call;
use crate::effect::{Acceptance, Effect};
use crate::outbox::Timer;
use crate::refusal::ReleaseCause;
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_directory::{ClientKey, GroupKey, UserKey};

/// How long a call waits for its controlling system. One that takes longer does not hold up our own members.
const UPLINK_TIMEOUT: Duration = Duration::from_secs(1);

/// The most users that a caller is told have not answered. More would not fit in a message.
const MAX_ABSENTEES: usize = 150;

/// What is to become of a call that is being set up.
enum Verdict {
    Wait,
    Start,
    Abandon(ReleaseCause),
}

/// Starts to wait for those who have just been invited to a new group call.
pub(super) fn await_members(cx: &mut Context, id: CallId, group: GroupKey) {
    let call = &cx.calls[id];
    // Those whose turn has yet to come are taken for invited, and `note_invitation` corrects that.
    let is_invited = |member: &ClientKey| {
        let client = cx.directory.serving_client(*member);
        let is_caller = member.user == call.caller.user || client == call.caller.client;
        !is_caller && (call.invitation_rounds > 0 || call.leg_of(client).is_some())
    };
    let members = if call.invites() { cx.audience(group) } else { BTreeSet::new() };
    let invited: BTreeSet<_> = members.into_iter().filter(is_invited).map(|own| own.user).collect();
    let required = cx.directory.required_members(group);
    let awaited =
        BTreeSet::from_iter(invited.iter().copied().filter(|&user| required.includes(user)));
    let awaits_uplink = cx.uplink(call).is_some_and(|leg| call.caller_leg != Some(leg));

    if awaits_uplink && is_for_one_user(cx, call) {
        // There is nobody here to go on with, so it waits for as long as its INVITE does.
    } else if awaits_uplink {
        cx.out.start(Timer::RequiredAnswer(id), UPLINK_TIMEOUT);
    } else if !awaited.is_empty() || call.is_urgent() || expects_members(cx, group) {
        cx.out.start(Timer::RequiredAnswer(id), call.policy.required_timeout);
    }
    cx.calls[id].setup = Some(Setup { invited, awaited, awaits_uplink, ..Setup::default() });
}

/// Notes that a member has had its turn to be invited. A call does not wait for one who was passed over.
pub(super) fn note_invitation(cx: &mut Context, id: CallId, member: ClientKey) {
    let Some(call) = cx.calls.get_mut(id) else { return };
    let is_invited = call.has_user(cx.directory.serving_client(member).user);
    if let Some(setup) = call.setup.as_mut().filter(|_| !is_invited) {
        setup.invited.remove(&member.user);
        setup.awaited.remove(&member.user);
    }
    review(cx, id);
}

/// Notes that a client has answered.
pub(super) fn note_answer(cx: &mut Context, id: CallId, client: ClientKey) {
    stop_awaiting(cx, id, client, false);
    review(cx, id);
}

/// Notes that a client will not answer. A required member is missing once none of its clients may.
pub(super) fn note_absence(cx: &mut Context, id: CallId, client: ClientKey) {
    if !cx.calls[id].has_user(client.user) {
        stop_awaiting(cx, id, client, true);
    }
    review(cx, id);
}

/// Stops waiting for anyone, because TNG1 has expired.
pub(super) fn time_out(cx: &mut Context, id: CallId) {
    let Some(call) = cx.calls.get_mut(id) else { return };
    if call.legs().len() == 0 && call.invitation_rounds == 0 {
        return end_call(cx, id, ReleaseCause::TooFew);
    }
    if let Some(setup) = &mut call.setup {
        setup.lacks_required |= !std::mem::take(&mut setup.awaited).is_empty();
        setup.is_overdue = true;
        setup.awaits_uplink = false;
        review(cx, id);
    }
}

/// Answers the caller once its call can start, or abandons a call that cannot.
pub(super) fn review(cx: &mut Context, id: CallId) {
    let Some(call) = cx.calls.get(id) else { return };
    let (Some(setup), Some(_)) = (&call.setup, call.caller_leg) else { return };
    match verdict(cx, call, setup) {
        Verdict::Wait => {}
        Verdict::Abandon(cause) => end_call(cx, id, cause),
        Verdict::Start if setup.lacks_required => {
            let absent = absentees(cx, call, setup);
            start(cx, id, Acceptance::Without(absent));
        }
        Verdict::Start => start(cx, id, Acceptance::Started),
    }
}

/// Ends a call's set-up: its caller is answered, and its floor opens.
pub(super) fn start(cx: &mut Context, id: CallId, acceptance: Acceptance) {
    cx.calls[id].setup = None;
    let (call, counts) = (&cx.calls[id], &mut cx.counts);
    let times =
        if call.private().is_some() { &mut counts.private_setup } else { &mut counts.group_setup };
    times.add(cx.out.now().saturating_duration_since(call.started));
    cx.out.stop(Timer::RequiredAnswer(id));
    if let Some(caller) = cx.calls[id].caller_leg {
        accept(cx, caller, acceptance);
    }
    publish_call(cx, id);
}

/// Tells a client that has called that it is in the call.
pub(super) fn accept(cx: &mut Context, leg: LegId, acceptance: Acceptance) {
    if cx.calls[leg].session.is_some() {
        connect(cx, leg, Some(&acceptance));
    }
    cx.out.effect(Effect::Accept(cx.calls.session_of(leg), acceptance));
}

/// How many of a call's trunks may have more than one user behind them, and so count double.
pub(super) fn shared_trunks(cx: &Context, call: &Call) -> usize {
    let Some(group) = call.group() else { return 0 };
    let is_trunk = |&trunk: &ClientKey| {
        let has_answered = call.leg_of(trunk).is_some_and(|leg| cx.calls[leg].media.is_some());
        has_answered && !cx.is_uplink(call, trunk)
    };
    let is_shared = |&trunk: &ClientKey| {
        cx.directory.is_temporary(group) || cx.members_behind(trunk, group).nth(1).is_some()
    };
    let trunks = cx.directory.partners().map(|(partner, _)| cx.directory.trunk_client(partner));
    trunks.filter(is_trunk).filter(is_shared).count()
}

/// Whether a call is on a mirror that one user has to itself, and so is nothing without its uplink.
pub(super) fn is_for_one_user(cx: &Context, call: &Call) -> bool {
    call.group().is_some_and(|group| cx.directory.group(group).mirrored_for.is_some())
}

/// Whether a partner or our own search may yet find members for a group.
fn expects_members(cx: &Context, group: GroupKey) -> bool {
    cx.rosters.is_expected(group) || cx.ad_hoc.search(group).is_some()
}

fn verdict(cx: &Context, call: &Call, setup: &Setup) -> Verdict {
    let needed = if call.invites() { 1 + call.policy.min_to_start } else { 1 };
    let behind_trunks = if call.participants() < needed { shared_trunks(cx, call) } else { 0 };
    let has_enough = call.participants() + behind_trunks >= needed;
    let may_grow =
        !setup.is_overdue && call.group().is_some_and(|group| expects_members(cx, group));
    let expects_more = may_grow || call.invitation_rounds > 0;
    let is_hopeless = call.legs().len() + behind_trunks < needed && !expects_more;

    // An emergency or imminent peril call is not abandoned: with nobody there, it waits for late entrants.
    // On a user's own mirror none can come, and the controlling system must learn that.
    let has_players = call.has_players() && call.policy.min_to_start <= 1;
    if !call.is_urgent() || is_for_one_user(cx, call) {
        if setup.lacks_required && call.policy.needs_required {
            return Verdict::Abandon(ReleaseCause::RequiredMissing);
        } else if is_hopeless && !has_players {
            return Verdict::Abandon(ReleaseCause::TooFew);
        }
    }
    if !setup.awaited.is_empty() || setup.awaits_uplink {
        return Verdict::Wait;
    }
    let starts_alone = (call.is_urgent() || has_players) && (is_hopeless || setup.is_overdue);
    if has_enough || starts_alone { Verdict::Start } else { Verdict::Wait }
}

/// The invited users who have not answered, the required ones first. A partner answers for its own.
fn absentees(cx: &Context, call: &Call, setup: &Setup) -> Vec<UserKey> {
    let is_absent = |&user: &UserKey| {
        let partner = cx.directory.partner_of(&cx.directory.user(user).id);
        let partner = partner.filter(|&own| !cx.partners.is_foreign(own));
        let answerer = partner.map_or(user, |partner| cx.directory.trunk_client(partner).user);
        call.legs_of(answerer).all(|leg| cx.calls[leg].media.is_none())
    };
    let Some(required) = call.group().map(|group| cx.directory.required_members(group)) else {
        return Vec::new();
    };
    let invited = |are_required| {
        let required = &required;
        setup.invited.iter().copied().filter(move |&user| required.includes(user) == are_required)
    };
    invited(true).chain(invited(false)).filter(is_absent).take(MAX_ABSENTEES).collect()
}

/// Stops waiting for a client's user or, if it is a partner's trunk, for all of that partner's users.
fn stop_awaiting(cx: &mut Context, id: CallId, client: ClientKey, is_absent: bool) {
    let is_uplink = cx.calls.get(id).is_some_and(|call| cx.is_uplink(call, client));
    let Some(setup) = cx.calls.get_mut(id).and_then(|call| call.setup.as_mut()) else { return };
    let (directory, awaited) = (&cx.directory, setup.awaited.len());
    setup.awaited.remove(&client.user);
    if let Some(partner) =
        directory.partner_behind(client).filter(|_| !directory.has_own_legs(client))
    {
        setup
            .awaited
            .retain(|&user| directory.partner_of(&directory.user(user).id) != Some(partner));
    }
    setup.lacks_required |= is_absent && setup.awaited.len() < awaited;
    setup.awaits_uplink &= !is_uplink;
}
