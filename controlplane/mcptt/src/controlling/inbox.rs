//! Acting on the messages of the parts beneath, and on timers.

use super::admission::has_enough_affiliated;
use super::groups::notify_regroup;
use super::invitation::offer_late_entry;
use super::publish::publish_legs_of;
use super::release::leave;
use super::state::Context;
use super::teardown::{end_call, free_if_ended};
use super::{ad_hoc, emergency, foreign, migration, regroup, setup};
use crate::interconnect::Rosters;
use crate::outbox::{Message, Timer};
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use talkplane_directory::{ClientKey, GroupKey, Id};

/// Handles every message that waits. What one message leads to is handled before the next message.
pub(crate) fn deliver(cx: &mut Context) {
    let mut waiting = Vec::new();
    loop {
        waiting.extend(cx.out.take_messages().into_iter().rev());
        let Some(message) = waiting.pop() else { return };
        handle(cx, message);
    }
}

/// Acts on a timer that has fired.
pub(crate) fn expire(cx: &mut Context, timer: Timer) {
    match timer {
        Timer::RequiredAnswer(call) => setup::time_out(cx, call),
        Timer::EmergencyDuration(group) => emergency::time_out(cx, group),
        Timer::CallDuration(call) => end_call(cx, call, ReleaseCause::TooLong),
        Timer::BroadcastEnd(call) => end_call(cx, call, ReleaseCause::BroadcastOver),
        Timer::Migration(call) => migration::reopen_floor(cx, call),
        Timer::Merge(call) => regroup::resume_requests(cx, call, true),
        Timer::TrunkRelease(leg) => regroup::release_trunk(cx, leg),
        Timer::Selection(user) => {
            cx.selections.conclude(user, false, &mut cx.clients, &cx.directory, &mut cx.out);
        }
        Timer::SessionMessage(session) => {
            // No worker has a session whose call has ended, until its leg is freed.
            let leg = cx.leg_in_session(session);
            if cx.calls.cause_of_end(leg).is_some() {
                free_if_ended(cx, leg);
            } else if let Some(leg) = cx.sessions.retransmit(session, &cx.placement, &mut cx.out) {
                leave(cx, leg, LeaveReason::Lost);
            }
        }
        Timer::PartnerAnswer(request) => regroup::fail(cx, request, Refusal::PartnerSilent),
        Timer::AdHocIdle(group) => ad_hoc::retire(cx, group),
        Timer::MirrorIdle(group) => foreign::retire(cx, group),
        Timer::Roster(group) => cx.rosters.report(group, &cx.clients, &cx.directory, &mut cx.out),
        Timer::RemoteAffiliation(partner) => {
            cx.remote_affiliations.publish(partner, &cx.clients, &cx.directory, &mut cx.out);
        }
    }
}

fn handle(cx: &mut Context, message: Message) {
    match message {
        Message::SignedIn(client) => signed_in(cx, client),
        Message::Available(client) => offer_late_entry(cx, client),
        // The procedure that sent it may have gone on to remove the group.
        Message::Affiliated { group, .. } | Message::Deaffiliated { group, .. }
            if !cx.directory.has_group(group) => {}
        Message::Affiliated { client, group, regroups } => {
            for group in [group].into_iter().chain(regroups) {
                notify_regroup(cx, client, group);
                emergency::notify_newcomer(cx, client, group);
            }
            follow_affiliation(cx, client, group);
        }
        Message::Deaffiliated { client, group } => {
            foreign::review(cx, group);
            follow_affiliation(cx, client, group);
            for group in cx.directory.with_parents(group) {
                leave_group_call(cx, client, group);
            }
        }
        Message::AliasesChanged(user, aliases) => {
            for client in Vec::from_iter(cx.clients.of(user)) {
                ad_hoc::reconsider_names(cx, client, aliases.iter().map(Id::as_str));
            }
        }
        Message::Moved { client, from, to } => {
            // The position shows in the client's next Floor Taken.
            publish_legs_of(cx, client);
            ad_hoc::follow_move(cx, client, from, to);
        }
        Message::RemoteGroupsChanged(partner, user) => {
            cx.remote_affiliations.mark_stale(partner, user, &mut cx.out);
        }
        Message::Invited { call, member } => setup::note_invitation(cx, call, member),
        Message::RosterSettled(group) => {
            if let Some(call) = cx.calls.id_of(group) {
                setup::review(cx, call);
            }
        }
    }
}

/// Puts a new client in the regroups and ad hoc groups that name its user.
fn signed_in(cx: &mut Context, client: ClientKey) {
    for regroup in Vec::from_iter(cx.regroups.of_user(client.user)) {
        cx.clients.affiliate(client, regroup, &cx.directory, &mut cx.out);
    }
    let user = cx.directory.user(client.user).clone();
    let aliases = cx.aliases.of(client.user, &cx.directory).map(|(id, _)| id.clone());
    let ids = Vec::from_iter(aliases.chain([user.id.clone()]));
    let names = ids.iter().map(Id::as_str).chain(user.tags.iter().map(String::as_str));
    ad_hoc::reconsider_names(cx, client, names);
}

/// Brings partners' rosters, and the ad hoc groups whose criteria name a group, in line with its members.
fn follow_affiliation(cx: &mut Context, client: ClientKey, group: GroupKey) {
    Rosters::mark_stale(group, &cx.directory, &mut cx.out);
    if !cx.ad_hoc.is_empty() && !cx.directory.is_temporary(group) {
        let groups = cx.directory.with_parents(group).into_iter();
        let ids = Vec::from_iter(groups.map(|group| cx.directory.group(group).id.clone()));
        ad_hoc::reconsider_names(cx, client, ids.iter().map(Id::as_str));
    }
}

/// Takes a client that is no longer affiliated out of a group's call, which may then have too few members.
fn leave_group_call(cx: &mut Context, client: ClientKey, group: GroupKey) {
    // A partner ends its trunk itself, once it has nobody left.
    if let Some(leg) = cx.calls.leg_in(group, client)
        && cx.directory.has_own_legs(client)
        && !cx.is_affiliated(client, group)
    {
        leave(cx, leg, LeaveReason::Removed);
    }
    if let Some((id, call)) = cx.calls.of_group(group)
        && !call.is_urgent()
        && !has_enough_affiliated(cx, group, None)
    {
        end_call(cx, id, ReleaseCause::TooFewAffiliated);
    }
}
