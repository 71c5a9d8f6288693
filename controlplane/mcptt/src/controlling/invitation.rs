//! Inviting members to a group call, when it starts and by late entry (TS 23.379 10.6.2.3.1.1).

use super::broadcast;
use super::foreign::enrol_listed_members;
use super::publish::connect;
use super::seating::{add_leg, seat_at};
use super::slices;
use super::state::{Call, Context};
use super::teardown::free_ended_legs;
use crate::effect::Effect;
use crate::outbox::Message;
use crate::placement::Seat;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::ControlFlow;
use talkplane_dataplane::table::{CallId, LegId, PrivateSession};
use talkplane_directory::{ClientKey, GroupKey, UserKey};

/// Invites a call's controlling system and its members.
///
/// A large group is invited in slices, its required members first. If the call cannot hold everyone, those of high
/// priority come next.
pub(super) fn invite_all(cx: &mut Context, id: CallId) {
    let Some(group) = cx.calls[id].group() else { return };
    enrol_listed_members(cx, group);
    let call = &cx.calls[id];
    let mut members = if call.invites() { Vec::from_iter(cx.audience(group)) } else { Vec::new() };
    let is_too_large = members.len() > call.policy.max_participants;
    if is_too_large || members.len() > cx.backlog.slice() {
        let required = cx.directory.required_members(group);
        members.sort_by_cached_key(|member| {
            let priority = if is_too_large { cx.directory.user(member.user).priority } else { 0 };
            Reverse((required.includes(member.user), priority))
        });
    }
    invite_controlling_system(cx, id);
    let Some(&last) = members.last() else { return };
    cx.calls[id].invitation_rounds += 1;
    let is_sliced = members.len() > cx.backlog.slice();
    slices::try_for_each(cx, Some(group), members, move |cx, member| {
        if cx.calls.get(id).is_none() {
            return ControlFlow::Break(());
        }
        if !is_sliced || is_still_wanted(cx, id, member) {
            invite(cx, id, member);
        }
        let call = &mut cx.calls[id];
        call.invitation_rounds -= usize::from(member == last);
        if is_sliced && call.setup.is_some() {
            cx.out.send(Message::Invited { call: id, member });
        }
        ControlFlow::Continue(())
    });
}

/// Whether a call still invites a member whose turn has come.
fn is_still_wanted(cx: &Context, id: CallId, member: ClientKey) -> bool {
    let call = &cx.calls[id];
    call.invites() && call.group().is_some_and(|group| cx.is_affiliated(member, group))
}

/// Asks for the uplink of a call that a partner controls.
pub(super) fn invite_controlling_system(cx: &mut Context, id: CallId) {
    if let Some(partner) = cx.calls.get(id).and_then(|call| call.policy.controlling_system) {
        invite(cx, id, cx.directory.trunk_client(partner));
    }
}

/// Invites a client to the running calls of its groups (10.6.2.3.1.1.4).
pub(super) fn offer_late_entry(cx: &mut Context, client: ClientKey) {
    let groups = cx.clients.groups_of(client).flat_map(|group| cx.directory.with_parents(group));
    let calls = groups.filter_map(|group| cx.calls.of_group(group));
    for call in Vec::from_iter(calls.filter(|(_, call)| call.invites()).map(|(id, _)| id)) {
        invite(cx, call, client);
    }
}

/// Whether N6 lets a user be in this group's call, beside the other group calls that it is in.
pub(super) fn has_room_for_call(cx: &Context, user: UserKey, group: GroupKey) -> bool {
    let most = cx.directory.user(user).max_calls();
    let groups = cx.calls.legs_of_user(user).filter_map(|leg| cx.calls[cx.calls[leg].call].group());
    most == usize::MAX || BTreeSet::from_iter(groups.filter(|&own| own != group)).len() < most
}

/// Invites a member, or the partner that it is behind, unless something speaks against that.
pub(super) fn invite(cx: &mut Context, id: CallId, member: ClientKey) {
    let client = cx.directory.serving_client(member);
    if cx.calls.get(id).is_some_and(|call| is_invitable(cx, call, member, client)) {
        ring(cx, id, client);
    }
}

fn is_invitable(cx: &Context, call: &Call, member: ClientKey, client: ClientKey) -> bool {
    let user = client.user;
    if !cx.clients.contains(client) || client == ClientKey::OPERATOR {
        return false;
    }
    let is_in_call =
        call.leg_of(client).is_some() || user == call.caller.user && call.has_user(user);
    if is_in_call || call.left.contains(&user) {
        return false;
    }
    // Only the controlling system passes a call on to other systems.
    let is_passed_on = !cx.directory.is_local(client) && call.policy.controlling_system.is_some();
    let is_uplink = member == client && cx.is_uplink(call, client);
    if is_passed_on && !is_uplink {
        return false;
    }
    let is_full = call.legs().len() >= call.policy.max_participants;
    let is_busy =
        !call.is_urgent() && call.group().is_some_and(|group| !has_room_for_call(cx, user, group));
    !is_full && !is_busy && !broadcast::spares(cx, call, client)
}

/// Gives a client a leg, and calls it: by Connect if it answers automatically and has a session to spare.
pub(super) fn ring(cx: &mut Context, id: CallId, client: ClientKey) -> Option<LegId> {
    free_ended_legs(cx, client);
    let call = &cx.calls[id];
    let rings = call.caller.answer_mode.rings(cx.clients.answers_manually(client));
    let session = if rings { None } else { suitable_session(cx, id, client) };
    let seat = session.map_or_else(|| seat_at(cx, client, cx.clients.hosts(client)), Seat::Session);
    let leg = add_leg(cx, id, client, &seat, call.priority).inspect_err(|refusal| {
        let user = &cx.directory.user(client.user).id;
        if std::mem::replace(&mut cx.calls[id].has_warned, true) {
            tracing::debug!(call = id.0, %user, ?refusal, "one more member could not be invited");
        } else {
            tracing::warn!(call = id.0, %user, ?refusal, "a member could not be invited");
        }
    });
    let leg = leg.ok()?;
    cx.calls[leg].rings = rings;
    match session {
        Some(_) => connect(cx, leg, None),
        None => cx.out.effect(Effect::Invite(leg)),
    }
    Some(leg)
}

/// A client's pre-established session that can take a call as it stands. Failing that, an INVITE is as quick.
fn suitable_session(cx: &Context, id: CallId, client: ClientKey) -> Option<LegId> {
    let call = &cx.calls[id];
    let key = call.private().and_then(|private| private.pck_message.as_ref());
    if key.is_some_and(|key| key.len() > PrivateSession::MAX_PCK_MESSAGE) {
        return None;
    }
    let mut available = cx.sessions.available(client, &cx.placement);
    let found = available.find(|(session, media)| {
        cx.planner().segment_beside(id, *session).is_some()
            && call.policy.codecs.contains(media.format)
            && call.security.admits(media)
    });
    found.map(|(session, _)| session)
}
