//! A single server's restart. Unlike a cluster's next leader, it has new workers, which know no call.

use crate::controlling::migration::{FOLLOW_TIMEOUT, reopen_floor};
use crate::controlling::publish::{publish_call, publish_leg};
use crate::controlling::state::{Availability, Context, Queue};
use crate::controlling::teardown::{drop_leg, end_call};
use crate::media::{NegotiatedMedia, NodeId};
use crate::outbox::Timer;
use crate::refusal::ReleaseCause;
use crate::stored::SavedFloor;
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, CallSpec, LegId, Ssrc, VoiceProtection};

/// How far beyond its last stored number a floor counts on. Its first message then has one that is reported.
const SEQUENCE_MARGIN: u16 = 4 * CallSpec::SEQUENCE_STEP - 1;
/// How long a floor stays shut for the request of a talker on a branch to cross the trunk.
const TRUNK_DELAY: Duration = Duration::from_millis(100);

/// Ends what the next run could not take up, so that nobody is left waiting: calls in set-up, and invitations.
pub(crate) fn prepare(cx: &mut Context) {
    cx.availability = Availability::Closed;
    for id in cx.calls.ids() {
        if cx.calls[id].setup.is_some() {
            end_call(cx, id, ReleaseCause::Closing);
            continue;
        }
        for leg in cx.calls[id].leg_ids() {
            if cx.calls[leg].media.is_none() {
                drop_leg(cx, leg, Some(ReleaseCause::Closing));
            }
        }
    }
}

/// Takes up who talked and who waited in a call that has its legs.
pub(crate) fn floor(cx: &mut Context, id: CallId, mut saved: SavedFloor) {
    for legs in [&mut saved.talkers, &mut saved.queue] {
        legs.retain(|&leg| cx.calls.leg(leg).is_some_and(|leg| leg.call == id));
    }
    let Some(call) = cx.calls.get_mut(id) else { return };
    call.statistics.talk_bursts = call.statistics.talk_bursts.max(saved.talk_bursts);
    if !saved.traffic.is_empty() {
        call.statistics.traffic = saved.traffic;
    }
    if cx.placement.is_clustered() {
        // The floor goes on at its media node. If that has died too, the call's move carries these over.
        let length = saved.queue.len().try_into().unwrap_or(u8::MAX);
        let queue = Queue { announced: saved.queue.clone(), first: saved.queue, length };
        call.floor.queues.insert(id, queue);
        call.floor.talkers.extend(saved.talkers);
        return;
    }
    call.floor.carried = saved.queue.into();
    call.floor.sequences = saved.sequences.into_iter().collect();
    for talker in saved.talkers {
        cx.calls[talker].resumes_talking = true;
    }
}

/// Gives the new workers every call and session, the most important first.
///
/// A session with keys is left migrating, since no counter may start twice. It joins once it has taken new ones.
pub(crate) fn reopen(cx: &mut Context) {
    let node = NodeId::OWN;
    for session in cx.sessions.ids() {
        if cx.sessions.get(session).is_some_and(|(.., media)| has_keys(&media)) {
            cx.placement.set_migrating(session, true);
        }
    }
    for id in cx.placement.segments_on(node) {
        if cx.calls.get(id).is_some() {
            reopen_call(cx, id);
        }
    }
    for id in Vec::from_iter(cx.placement.idle_calls_on(node)) {
        if let Some(segment) = cx.placement.segment(id) {
            cx.placement.publish_idle_call(segment.worker, &mut cx.out);
        }
    }
    for session in Vec::from_iter(cx.placement.idle_sessions()) {
        cx.sessions.make_idle(session, &mut cx.placement, &cx.directory, &mut cx.out);
    }
}

/// Whether a worker counts packets under a key for this media. Voice that is protected end to end has none of ours.
fn has_keys(media: &NegotiatedMedia) -> bool {
    media.protection.floor.is_some() || matches!(media.protection.voice, VoiceProtection::Hop(_))
}

/// Opens a call with its floor shut, so that its talkers are not told that the floor is idle, and seats its legs.
fn reopen_call(cx: &mut Context, id: CallId) {
    let mut legs = cx.calls[id].leg_ids();
    legs.sort_by_key(|&leg| !cx.calls[leg].resumes_talking);
    for &leg in &legs {
        cx.calls[leg].restored_latch = cx.calls[leg].latched;
        if cx.calls[leg].media.as_ref().is_some_and(has_keys) {
            cx.placement.set_migrating(cx.calls.session_of(leg), true);
        }
    }
    let (awaited, longest) = awaited_by_floor(cx, id, &legs);

    let call = &mut cx.calls[id];
    // Our own streams begin anew, which a new SSRC tells a phone's jitter buffer (RFC 3550 section 8).
    call.ssrc = Ssrc(rand::random());
    call.migrating_legs = legs.iter().copied().collect();
    let reported = |segment| call.floor.sequences.get(&segment).copied().unwrap_or(0);
    cx.placement.count_on(id, |segment| reported(segment).wrapping_add(SEQUENCE_MARGIN));
    publish_call(cx, id);
    for trunk in Vec::from_iter(cx.placement.branches(id).iter().map(|branch| branch.trunk())) {
        cx.placement.renew_trunk(id, trunk, &mut cx.out);
    }
    legs.into_iter().for_each(|leg| publish_leg(cx, leg));
    if awaited.is_empty() {
        return reopen_floor(cx, id);
    }
    cx.calls[id].migrating_legs = awaited;
    cx.out.start(Timer::Migration(id), longest);
}

/// The legs that a floor stays shut for, and how long at most. A talker needs itself and one listener.
fn awaited_by_floor(cx: &Context, id: CallId, legs: &[LegId]) -> (BTreeSet<LegId>, Duration) {
    let (talkers, listeners): (BTreeSet<_>, BTreeSet<_>) =
        legs.iter().partition(|&&leg| cx.calls[leg].resumes_talking);
    let is_back = |leg: &LegId| cx.is_on_worker(*leg);
    let is_at_root = |leg: &LegId| cx.placement.segment_of(id, *leg) == cx.placement.root(id);
    if !talkers.is_empty() && !listeners.iter().any(is_back) {
        (legs.iter().copied().filter(|leg| !is_back(leg)).collect(), FOLLOW_TIMEOUT)
    } else if !talkers.iter().all(is_back) {
        (talkers.into_iter().filter(|leg| !is_back(leg)).collect(), FOLLOW_TIMEOUT)
    } else {
        (talkers.into_iter().filter(|leg| !is_at_root(leg)).collect(), TRUNK_DELAY)
    }
}
