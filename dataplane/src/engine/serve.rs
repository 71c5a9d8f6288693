//! Sending what waits: the calls take turns, and voice that has waited too long is shed.

use super::Engine;
use super::calls::Calls;
use crate::call::Call;
use crate::counters::{Count, Reason};
use crate::fanout::{self, QUANTUM, Template, Turn};
use crate::net::Network;
use crate::port::Port;
use crate::table::Millis;
use crate::time::STALE_AFTER;

/// How long a call's voice may wait before the worker counts as behind, and cuts turns short.
/// Until then, sending each packet whole costs less.
const BEHIND_AFTER: Millis = Millis(2);
/// How long a packet may wait for its first copy. One that is begun has until it is stale, so that
/// a call's last seats hear as much as its first.
const BEGIN_WITHIN: Millis = Millis(100);
/// How much voice a call keeps when it skips ahead. Skipping most of it at once leaves each lane
/// the same share, whichever is queued first.
const KEPT: Millis = Millis(20);
/// The most that one datagram, instruction or timer can announce, with room to spare.
const ANNOUNCEMENTS_PER_STEP: usize = 256;

impl<P: Port> Engine<P> {
    /// Serves up to `budget` seats, or until the port is full. Returns how many it did.
    #[inline(never)]
    pub(super) fn serve(&mut self, budget: usize) -> usize {
        let (net, mut left) = (&mut self.shared.net, budget);
        self.is_behind = false;
        while left > 0
            && let Some(mut turn) = self.shared.outbox.next_turn()
        {
            // The next call's listeners load while this one's are served.
            let is_shared =
                turn.next_call().inspect(|&next| self.calls.prefetch_listeners(next)).is_some();
            let is_behind = turn.delivery().is_none_or(|job| net.now > job.queued + BEHIND_AFTER);
            self.is_behind |= is_behind;
            let share = if is_behind && is_shared { left.min(QUANTUM) } else { left };
            let (mut unused, copies) = (share, net.tx.counters.count(Count::Copies));
            let Some(is_done) = send(&mut turn, &mut self.calls, net, &mut unused) else {
                let closed = turn.call;
                self.shared.outbox.clear(closed);
                continue;
            };
            if !is_done && unused == share {
                break;
            }
            left -= share - unused;
            turn.charge(share - unused);
            turn.count(net.tx.counters.count(Count::Copies) - copies);
            turn.end();
        }
        budget - left
    }

    /// Sends what waits until there is room for one step's announcements, so that none is dropped.
    #[inline]
    pub(super) fn make_room_to_announce(&mut self) {
        while self.shared.outbox.room_to_announce() < ANNOUNCEMENTS_PER_STEP
            && self.serve(QUANTUM) > 0
        {}
    }
}

/// Sheds all but the newest of a call's voice.
#[cold]
fn skip_ahead<P: Port>(turn: &mut Turn, call: &Call, net: &mut Network<P>) {
    while let Some(job) = turn.delivery().filter(|job| net.now > job.queued + KEPT) {
        let copies = call.copies_for(job.lane, &job.audience, job.cursor);
        net.tx.counters.drop(Reason::StaleVoice, copies);
        turn.charge(copies);
        turn.pop_delivery();
    }
}

/// Sends a call's floor messages, and then its voice. True when it has nothing left, and `None` if
/// it has closed.
#[inline(always)]
fn send<P: Port>(
    turn: &mut Turn,
    calls: &mut Calls,
    net: &mut Network<P>,
    budget: &mut usize,
) -> Option<bool> {
    let slot = turn.call;
    while let Some(job) = turn.announcement() {
        if !calls.at(slot)?.announce(job, net, budget) {
            return Some(false);
        }
        turn.pop_announcement();
    }
    while let Some(job) = turn.delivery() {
        let waited = net.now.since(job.queued);
        if waited > BEGIN_WITHIN.nanos() && (job.cursor == 0 || waited > STALE_AFTER.nanos()) {
            skip_ahead(turn, calls.at(slot)?, net);
            continue;
        }
        let is_copied = *budget > 0
            && match calls.cached_listeners(slot).filter(|_| !job.lane.is_encrypted()) {
                Some(listeners) => fanout::copy_voice(net, listeners, Template::HOPS, job, budget),
                None => calls.at(slot)?.deliver(job, net, budget),
            };
        if !is_copied {
            return Some(false);
        }
        turn.pop_delivery();
    }
    Some(true)
}
