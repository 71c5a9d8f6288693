//! Which calls give way to a broadcast call, and who may start one (TS 23.379 10.6.2.5).

use super::state::{Call, Context, Leg};
use crate::refusal::Refusal;
use crate::rights::require;
use talkplane_dataplane::table::{CallId, Tier};
use talkplane_directory::{ClientKey, GroupKey, Permission, UserKey};

/// Whether a user may broadcast on a group. In a temporary group, only its creator `starts` a call (10.6.2.10).
pub(super) fn check_broadcaster(
    cx: &Context,
    user: UserKey,
    group: GroupKey,
    starts: bool,
) -> Result<(), Refusal> {
    if starts && cx.regroups.sole_broadcaster(group).is_some_and(|creator| creator != user) {
        return Err(Refusal::NotInitiator);
    }
    require(cx.directory.user(user), Permission::Broadcast)
}

/// Whether a broadcast ends a call that is in its way. Nobody would bring a chat's members back.
fn gives_way(call: &Call) -> bool {
    call.priority < Tier::Emergency && !call.policy.is_chat
}

/// Whether a broadcast on a group replaces that group's own call. Otherwise it is just a talk burst there.
pub(super) fn is_replaced_by_broadcast(cx: &Context, group: GroupKey, call: &Call) -> bool {
    gives_way(call) && !call.is_broadcast && !cx.directory.group(group).is_ad_hoc()
}

/// The calls on the groups below a broadcast group that end when its call starts.
pub(super) fn calls_in_the_way(cx: &Context, group: GroupKey) -> Vec<CallId> {
    if !cx.directory.group(group).broadcast {
        return Vec::new();
    }
    let below = cx.directory.with_subgroups(group).into_iter().skip(1);
    let calls = below.filter_map(|group| cx.calls.of_group(group));
    calls.filter(|(_, call)| gives_way(call)).map(|(id, _)| id).collect()
}

/// Whether a new call on a group would have been ended by a broadcast that is running.
pub(super) fn must_give_way(cx: &Context, group: GroupKey) -> bool {
    let above = cx.directory.with_parents(group).into_iter().skip(1);
    let mut calls = above.filter_map(|parent| cx.calls.of_group(parent));
    !cx.directory.group(group).is_chat() && calls.any(|(_, call)| call.policy.has_right_of_way)
}

/// Whether a broadcast leaves a client out, because another of its groups has an emergency call (10.6.2.5.2.2).
pub(super) fn spares(cx: &Context, call: &Call, client: ClientKey) -> bool {
    if !call.is_broadcast || !cx.directory.is_local(client) {
        return false;
    }
    let has_emergency_call = |group| {
        cx.calls.of_group(group).is_some_and(|(_, other)| other.priority == Tier::Emergency)
    };
    let with_regroups = |group| cx.directory.regroups_over(group).chain([group]);
    let groups = cx.clients.groups_of(client).flat_map(with_regroups);
    groups.filter(|&group| Some(group) != call.group()).any(has_emergency_call)
}

/// Whether a leg is silent because its client is in a broadcast group's call. An emergency call never is.
pub(super) fn silences(cx: &Context, leg: &Leg, call: &Call) -> bool {
    let is_exempt = call.priority == Tier::Emergency || call.policy.has_right_of_way;
    if is_exempt || !cx.directory.is_local(leg.client) {
        return false;
    }
    let legs = cx.calls.legs_of_client(leg.client);
    let mut others = legs.filter_map(|other| cx.calls.leg_and_call(other));
    others.any(|(other, call)| other.media.is_some() && call.policy.has_right_of_way)
}
