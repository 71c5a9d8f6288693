//! Merging the running calls of a regroup's constituents into one, with one queue (TS 23.379 10.6.2.4.4).
//!
//! The largest call goes on. Of the others, those who talk or wait are moved into it by re-INVITE, since a client
//! forgets its floor request with its dialog. The rest are released, and invited anew.

use crate::controlling::invitation::{invite, invite_all};
use crate::controlling::journal::note_attendance;
use crate::controlling::publish::{publish_call, publish_leg};
use crate::controlling::seating::{reseat_as, seat_of, set_media};
use crate::controlling::slices;
use crate::controlling::state::{Call, CallPolicy, Context, Leg, Target};
use crate::controlling::status::queue;
use crate::controlling::teardown::{disconnect, end_call};
use crate::effect::Effect;
use crate::outbox::Timer;
use crate::refusal::{Refusal, ReleaseCause};
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Change, FloorPolicy, LegId, Tier};
use talkplane_directory::GroupKey;

/// How long a request that is carried over waits for the legs of those before it.
const ORDER_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a trunk's dialog outlasts its leg. A BYE that overtook the news of the merge would end the partner's call.
const TRUNK_LINGER: Duration = Duration::from_secs(2);

/// Ends the constituents' calls. In a merge, the largest goes on, and the others join it.
pub(super) fn take_over_calls(
    cx: &mut Context,
    regroup: GroupKey,
    groups: &BTreeSet<GroupKey>,
    merge: bool,
) {
    let can_go_on = |call: &Call| merge && call.setup.is_none() && !call.is_broadcast;
    let calls = Vec::from_iter(groups.iter().filter_map(|&group| cx.calls.id_of(group)));
    let candidates = calls.iter().copied().filter(|&id| can_go_on(&cx.calls[id]));
    // A call that loses no trunk keeps its floor just as it is, and one whose talker is ours keeps that talker.
    let survivor = candidates.max_by_key(|&id| {
        let (call, trunks) = (&cx.calls[id], partners_legs(cx, id));
        let keeps_talker =
            trunks.is_empty() || call.floor.talkers.iter().any(|leg| !trunks.contains(leg));
        (trunks.is_empty(), keeps_talker, call.participants())
    });
    if let Some(id) = survivor {
        let places = calls.iter().map(|&id| places_needed(&cx.calls[id]));
        let places = places.fold(0, u8::saturating_add).min(FloorPolicy::MAX_QUEUE);
        hand_over(cx, id, regroup, places);
    }
    let mut displaced = Vec::new();
    for id in calls.into_iter().filter(|&id| Some(id) != survivor) {
        if let Some(survivor) = survivor {
            carry_over(cx, id, survivor);
            leave_trunks_behind(cx, id);
            displaced.extend(cx.calls[id].legs().map(|(client, _)| client));
        }
        end_call(cx, id, ReleaseCause::Regrouped);
    }
    let Some(id) = survivor else { return };
    invite_all(cx, id);
    // A chat invites nobody, but these had joined.
    if !cx.calls[id].invites() {
        slices::for_each(cx, Some(regroup), displaced, move |cx, client| {
            if cx.calls.get(id).is_some() && cx.is_affiliated(client, regroup) {
                invite(cx, id, client);
            }
        });
    }
}

/// Makes the requests that were carried over, as far as their legs have arrived in their order.
///
/// Once it `is_overdue`, a leg that has not arrived makes its request when it does.
pub(crate) fn resume_requests(cx: &mut Context, id: CallId, is_overdue: bool) {
    // A floor that is shut would let them overtake its talker. They are made when it opens.
    if cx.calls.get(id).is_some_and(|call| !call.migrating_legs.is_empty()) {
        return;
    }
    while let Some(&leg) = cx.calls.get(id).and_then(|call| call.floor.carried.front()) {
        if cx.calls.leg(leg).is_some() {
            if !cx.is_on_worker(leg) && !is_overdue {
                return;
            }
            // The worker takes an implicit request only with a new offer.
            cx.calls[leg].offers += 1;
            cx.calls[leg].resumes_talking = true;
            publish_leg(cx, leg);
        }
        cx.calls[id].floor.carried.pop_front();
    }
    cx.out.stop(Timer::Merge(id));
}

/// Ends the dialog of a trunk that a merge has left behind.
pub(crate) fn release_trunk(cx: &mut Context, leg: LegId) {
    cx.out.effect(Effect::Release(leg, Refusal::Ended(ReleaseCause::Regrouped)));
}

/// A call's legs to other systems.
fn partners_legs(cx: &Context, id: CallId) -> Vec<LegId> {
    let legs = cx.calls[id].legs().filter(|&(client, _)| !cx.directory.is_local(client));
    legs.map(|(_, leg)| leg).collect()
}

/// How many places in a merged queue a call's talkers and requests can need.
fn places_needed(call: &Call) -> u8 {
    let FloorPolicy { queue_size, .. } = call.policy.floor;
    let talkers = if queue_size > 0 { call.floor.talkers.len() } else { 0 };
    queue_size.saturating_add(talkers.try_into().unwrap_or(u8::MAX))
}

/// Takes a call's trunks out of it, and keeps their dialogs for a while.
///
/// A trunk belongs to its group. The partner merges its own side, whose requests come back over the regroup's trunk.
fn leave_trunks_behind(cx: &mut Context, id: CallId) {
    for leg in partners_legs(cx, id) {
        if cx.is_on_worker(leg) {
            cx.placement.segment_of(id, leg).command(Change::Leave(leg), &mut cx.out);
        }
        note_attendance(cx, leg);
        cx.calls.remove_leg(leg);
        cx.placement.unseat(id, leg, &mut cx.out);
        cx.out.start(Timer::TrunkRelease(leg), TRUNK_LINGER);
    }
}

/// Makes a constituent's call its regroup's, with its floor as it stands and a queue of at least so many `places`.
fn hand_over(cx: &mut Context, id: CallId, regroup: GroupKey, places: u8) {
    leave_trunks_behind(cx, id);
    cx.calls.retarget(id, Target::Group(regroup));
    let call = &mut cx.calls[id];
    call.policy = CallPolicy::of_group(cx.directory.group(regroup));
    call.policy.floor.queue_size = call.policy.floor.queue_size.max(places);
    (call.priority, call.cause, call.caller_leg) = (Tier::Normal, None, None);
    cx.placement.set_rank(call.rank(id));
    publish_call(cx, id);
    crate::controlling::multicast::follow_group(cx, id);
    slices::for_each(cx, Some(regroup), cx.calls[id].leg_ids(), |cx, id| {
        let Some((_, call)) = cx.calls.leg_and_call(id) else { return };
        // If the regroup has had an emergency meanwhile, the leg is told of that as any is.
        cx.calls[id].known_priority = cx.calls[id].known_priority.min(call.priority);
        publish_leg(cx, id);
        cx.out.effect(Effect::Regrouped(cx.calls.session_of(id)));
    });
}

/// Moves those of ours who talk or wait in a call into the one that goes on, the talkers first.
fn carry_over(cx: &mut Context, from: CallId, to: CallId) {
    let call = &cx.calls[from];
    let mut legs = Vec::from_iter(call.floor.talkers.iter().chain(queue(cx, from, call)).copied());
    let mut seen = BTreeSet::new();
    legs.retain(|&leg| seen.insert(leg) && can_be_carried(cx, leg, from, to));
    legs.truncate(cx.calls[to].policy.max_participants.saturating_sub(cx.calls[to].legs().len()));
    let is_idle = cx.calls[to].floor.talkers.is_empty() && cx.calls[to].floor.carried.is_empty();

    // The last leaves first, so that nobody is granted the old floor.
    for (position, &leg) in legs.iter().enumerate().rev() {
        let (segment, talks_on) = (cx.placement.segment_of(from, leg), is_idle && position == 0);
        if cx.calls[from].floor.talkers.contains(&leg) && !talks_on {
            segment.command(Change::Revoke(leg), &mut cx.out);
        }
        segment.command(Change::Leave(leg), &mut cx.out);
    }
    for (position, leg) in legs.into_iter().enumerate() {
        let session = cx.calls.session_of(leg);
        match transfer(cx, leg, to) {
            Ok(()) => {
                // One who is told that the floor is idle stops talking, so the first arrives with its request.
                cx.calls[leg].resumes_talking = is_idle && position == 0;
                cx.calls[to].floor.carried.push_back(leg);
            }
            Err(_) if session != leg => {
                disconnect(cx, session, from, Some(ReleaseCause::Regrouped))
            }
            Err(refusal) => cx.out.effect(Effect::Release(leg, refusal)),
        }
    }
    if !cx.calls[to].floor.carried.is_empty() {
        cx.out.start(Timer::Merge(to), ORDER_TIMEOUT);
    }
}

/// Whether a leg can move with its dialog.
fn can_be_carried(cx: &Context, id: LegId, from: CallId, to: CallId) -> bool {
    let (Some(leg), call) = (cx.calls.leg(id), &cx.calls[to]) else { return false };
    leg.call == from
        && cx.directory.is_local(leg.client)
        && cx.is_on_worker(id)
        && call.leg_of(leg.client).is_none()
        && call.group().is_some_and(|group| cx.is_affiliated(leg.client, group))
}

/// Seats a leg that its worker is rid of in another call, and has its client offered the new port.
fn transfer(cx: &mut Context, id: LegId, to: CallId) -> Result<(), Refusal> {
    let seat = seat_of(cx, id);
    note_attendance(cx, id);
    let Leg { call: from, client, alias, ssrc, media, session, .. } =
        cx.calls.remove_leg(id).ok_or(Refusal::NoSuchCall)?;
    cx.placement.unseat(from, id, &mut cx.out);
    reseat_as(cx, to, id, &seat, Tier::Normal)?;
    cx.calls.insert_leg(id, Leg { alias, ssrc, ..Leg::new(to, client, session) });
    session.into_iter().for_each(|session| cx.sessions.transfer(session, to));
    let session = session.unwrap_or(id);
    cx.placement.withdraw(session, &mut cx.out);
    if let Some(mut media) = media {
        media.implicit_request = false;
        set_media(cx, id, media);
    }
    cx.out.effect(Effect::Transferred(session));
    Ok(())
}
