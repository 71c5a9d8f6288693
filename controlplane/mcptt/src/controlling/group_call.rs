//! A member's request that starts its group's call, or joins the running one (TS 23.379 10.6.2.3).

use super::access::{affiliate_implicitly, check_access};
use super::admission::admit;
use super::broadcast::{calls_in_the_way, is_replaced_by_broadcast};
use super::emergency::declare;
use super::foreign::adopt_model;
use super::groups::notify_regroup;
use super::invitation::invite_all;
use super::seating::{add_first_leg, add_leg, caller_of, open_call, seat_for, set_media};
use super::setup::{accept, await_members, note_answer};
use super::state::{Call, CallPolicy, Caller, Context, Setup, Target};
use super::teardown::{drop_leg, end_call};
use crate::effect::Acceptance;
use crate::media::{Codecs, MediaPolicy, SecurityPolicy};
use crate::outbox::Message;
use crate::placement::Seat;
use crate::refusal::{Refusal, ReleaseCause};
use crate::request::GroupCallRequest;
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_directory::{ClientKey, GroupKey, Protection};

/// Takes a request, and returns the leg that it has got.
pub(crate) fn request(cx: &mut Context, request: &GroupCallRequest) -> Result<LegId, Refusal> {
    let GroupCallRequest { call: asked, group, .. } = request;
    let (client, group) = (asked.client, *group);
    check_access(cx, client, group)?;
    check_not_regrouped(cx, client, group)?;
    adopt_model(cx, client, group, request.model);
    let is_replaced = |call| request.broadcast && is_replaced_by_broadcast(cx, group, call);
    let running = cx.calls.of_group(group).filter(|(_, call)| !is_replaced(call));
    admit(cx, request, running.map(|(_, call)| call))?;
    let seat = seat_for(cx, asked, media_policy(cx, group))?;
    let running = running.map(|(id, _)| id);

    let priority = cx.emergencies.priority(group).max(asked.indicators.priority());
    let serving = cx.directory.serving_client(client);
    let leg = match running {
        Some(id) => join(cx, id, serving, &seat, priority)?,
        None => start(cx, request, &seat, priority)?,
    };
    let id = cx.calls[leg].call;
    cx.clients.locate(client, asked.position, &mut cx.out);
    affiliate_implicitly(cx, client, group);
    if serving == client {
        let named = asked.alias.as_ref();
        cx.calls[leg].alias = cx.aliases.for_call(client.user, Some(group), named, &cx.directory);
    }
    let call = &cx.calls[id];
    if call.setup.is_none() || call.caller_leg != Some(leg) {
        accept(cx, leg, Acceptance::Joined);
    }
    declare(cx, client, group, asked.indicators, Some(leg));
    set_media(cx, leg, asked.media);
    if running.is_none() {
        for other in calls_in_the_way(cx, group) {
            end_call(cx, other, ReleaseCause::GaveWay);
        }
        invite_all(cx, id);
        await_members(cx, id, group);
    }
    note_answer(cx, id, serving);
    Ok(leg)
}

/// What a group's running call allows, or else what a new one would begin with.
pub(super) fn media_policy(cx: &Context, key: GroupKey) -> MediaPolicy {
    if let Some((_, call)) = cx.calls.of_group(key) {
        return call.media_policy();
    }
    let group = cx.directory.group(key);
    // A partner's group is judged by the partner, and an ad hoc group by its caller.
    let is_open = group.controlling_system.is_some() || group.is_ad_hoc() && !group.mix;
    let security = match group.protection {
        Protection::Hop => SecurityPolicy::Hop,
        Protection::EndToEnd => SecurityPolicy::EndToEnd(None),
        Protection::None if is_open => SecurityPolicy::Open,
        Protection::None => SecurityPolicy::Readable,
    };
    let queueing = group.floor_policy().queue_size > 0;
    MediaPolicy { codecs: Codecs::of(group), security, queueing, has_floor_control: true }
}

/// A call on a group that has no legs yet. `importance` is what its caller asked for.
pub(super) fn new_call(cx: &Context, key: GroupKey, caller: Caller, importance: u8) -> Call {
    let group = cx.directory.group(key);
    let importance = importance.min(cx.directory.user(caller.user).priority).max(group.priority);
    let (policy, security) = (CallPolicy::of_group(group), media_policy(cx, key).security);
    let mut call = Call::new(Target::Group(key), policy, security, caller, cx.out.now());
    (call.importance, call.is_broadcast) = (importance, group.broadcast);
    call
}

/// Starts a call with its caller's leg. A broadcast ends the call that the group had.
fn start(
    cx: &mut Context,
    request: &GroupCallRequest,
    seat: &Seat,
    priority: Tier,
) -> Result<LegId, Refusal> {
    let plan = cx.planner().call(std::slice::from_ref(seat), priority)?;
    let replaced = cx.calls.id_of(request.group);
    let caller = caller_of(cx, &request.call, Some(request.group));
    let client = caller.client;
    let mut call = new_call(cx, request.group, caller, request.call.importance);
    call.priority = priority;
    call.is_broadcast |= request.broadcast;
    call.setup = Some(Setup::default());
    let id = open_call(cx, call, plan);
    let leg = add_first_leg(cx, id, client, seat);
    replaced.into_iter().for_each(|replaced| end_call(cx, replaced, ReleaseCause::GaveWay));
    leg.inspect(|&leg| cx.calls[id].caller_leg = Some(leg))
}

/// Gives a client a leg in a running call, in place of any that it had.
///
/// It has one if it has restarted, or if its request crossed our invitation.
fn join(
    cx: &mut Context,
    id: CallId,
    client: ClientKey,
    seat: &Seat,
    priority: Tier,
) -> Result<LegId, Refusal> {
    let earlier = cx.calls[id].leg_of(client);
    let leg = add_leg(cx, id, client, seat, priority)?;
    if let Some(earlier) = earlier {
        if cx.calls[id].caller_leg == Some(earlier) {
            cx.calls[id].caller_leg = Some(leg);
        }
        drop_leg(cx, earlier, None);
    }
    Ok(leg)
}

/// Refuses a call on a regroup's constituent. Its client has missed the notice, and gets it again (10.6.2.9.5.1).
fn check_not_regrouped(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
) -> Result<(), Refusal> {
    let Some(regroup) = cx.regroups.containing(group) else { return Ok(()) };
    notify_regroup(cx, client, regroup);
    cx.out.send(Message::Available(client));
    Err(Refusal::Regrouped)
}
