//! The SIP messages that wait: by class, and within a class by account in turn.

use super::time_quota::{Allowance, TimeQuotas};
use crate::server::parsers::Unparsed;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_signalling::{Account, Class, Receipt, Sender};
use talkplane_sip::Flow;
use talkplane_sip::overload::SHORT_BACKLOG;

/// How long a message has waited when it is late. At 500 ms, clients over UDP would send it again.
const LATE: Duration = Duration::from_millis(200);
/// The most bytes that wait in one class.
const CLASS_BYTES: usize = 32 << 20;
/// The most bytes that wait in a lane of a user or host, and in one of a relay.
const LANE_BYTES: [usize; 2] = [1 << 20, 16 << 20];
/// What a message takes beyond its own bytes.
const OVERHEAD: usize = 256;
/// The size that an ordinary message stays below.
const ORDINARY_BYTES: usize = 4096;
/// How many messages of one sender may wait, however long the others' backlog is.
const FEW: usize = 8;
/// How many must wait before their sender is blamed for a refusal. Fewer pile up whenever the server is slow.
const MANY: usize = 64;
/// The most accounts whose new requests wait in one class.
const MAX_LANES: usize = 8192;
/// How many of its sender's earlier messages an emergency takes along, so that they keep their order.
const ESCORT: usize = 4;
/// One turn in this many goes to a lower class, so that none starves.
const COURTESY: usize = 8;
/// The ring of the accounts that are over their time quota. Those before it are the classes'.
const OVER_QUOTA: usize = 4;

/// A message whose turn it is.
pub(in crate::server) struct Turn {
    pub(in crate::server) flow: Flow,
    pub(in crate::server) message: Arc<Unparsed>,
    pub(in crate::server) sender: Sender,
    since: Instant,
    /// Whether it waited among its account's emergencies.
    is_urgent: bool,
}

impl Turn {
    fn size(&self) -> usize {
        self.message.bytes().len() + OVERHEAD
    }
}

/// Why a message is not queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::server) enum Refused {
    /// Its sender has too much waiting.
    Sender,
    /// Everyone together has.
    Server,
}

/// The messages of one allowance, in the order in which they came.
#[derive(Default)]
struct Lane {
    messages: VecDeque<Turn>,
    bytes: usize,
}

impl Lane {
    /// Whether it holds more than this many messages of an ordinary size.
    fn exceeds(&self, messages: usize) -> bool {
        self.messages.len() > messages || self.bytes > messages * ORDINARY_BYTES
    }
}

/// Every waiting message. Each lane is in one ring, by the class of its first message.
pub(in crate::server) struct SipQueue {
    lanes: HashMap<Allowance, Lane>,
    /// The lanes in the order of their turns, each with when it last had one.
    rings: [VecDeque<(Allowance, Instant)>; 5],
    /// The bytes that wait in each class.
    bytes: [usize; 4],
    len: usize,
    turns: usize,
    quotas: TimeQuotas,
}

impl SipQueue {
    pub(in crate::server) fn new(now: Instant) -> Self {
        let (lanes, rings, bytes) = Default::default();
        Self { lanes, rings, bytes, len: 0, turns: 0, quotas: TimeQuotas::new(now) }
    }

    pub(in crate::server) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Queues a message, or says why it is to be refused.
    pub(in crate::server) fn offer(
        &mut self,
        flow: Flow,
        message: Arc<Unparsed>,
        sender: Sender,
        now: Instant,
    ) -> Result<(), Refused> {
        let is_urgent = sender.class == Class::Emergency;
        let allowance = Allowance { account: sender.account, is_for_emergencies: is_urgent };
        if let Some(cause) = self.refusal(allowance, sender, now) {
            return Err(cause);
        }
        if is_urgent {
            self.escort(allowance, now);
        }
        let turn = Turn { flow, message, sender, since: now, is_urgent };
        self.bytes[sender.class as usize] += turn.size();
        self.len += 1;
        self.append(allowance, turn, now);
        Ok(())
    }

    /// Takes the message whose turn it is. An account that is over its quota has one only when no other waits.
    pub(in crate::server) fn next(&mut self, now: Instant) -> Option<Turn> {
        // Its debt may have been paid meanwhile.
        if let Some((allowance, _)) = self.rings[OVER_QUOTA].pop_front() {
            self.enter_ring(allowance, now);
        }
        loop {
            let ring = self.choose_ring()?;
            let (allowance, _) = self.rings[ring].pop_front()?;
            let lane = self.lanes.get_mut(&allowance)?;
            let turn = lane.messages.pop_front();
            lane.bytes -= turn.as_ref().map_or(0, Turn::size);
            self.enter_ring(allowance, now);
            if let Some(turn) = turn {
                self.bytes[turn.sender.class as usize] -= turn.size();
                self.len -= 1;
                return Some(turn);
            }
        }
    }

    /// Charges the time that a message took. Returns the account that has paid, if it is now over its quota.
    pub(in crate::server) fn charge(
        &mut self,
        turn: &Turn,
        receipt: Receipt,
        spent: Duration,
        now: Instant,
    ) -> Option<Account> {
        let account = match receipt.sender {
            Some(user) => Account::User(user),
            None if turn.sender.is_unproven => Account::of_host(turn.flow),
            None => turn.sender.account,
        };
        let allowance = Allowance { account, is_for_emergencies: turn.is_urgent };
        self.quotas.charge(allowance, turn.sender.is_relay, spent, now);
        let claimed = turn.sender.class == Class::Emergency && receipt.sender.is_some();
        // A partner speaks for many, whose true emergencies must not pay for one another's faults.
        if claimed && !receipt.is_emergency && !turn.sender.is_relay {
            self.quotas.charge_false_claim(account, now);
        }
        self.quotas.is_exceeded(allowance, now).then_some(account)
    }

    /// Charges the time of work that an account's earlier request has left.
    pub(in crate::server) fn charge_work(
        &mut self,
        account: Account,
        spent: Duration,
        now: Instant,
    ) {
        self.quotas.charge(Allowance { account, is_for_emergencies: false }, true, spent, now);
    }

    fn refusal(&self, allowance: Allowance, sender: Sender, now: Instant) -> Option<Refused> {
        let (class, lane) = (sender.class as usize, self.lanes.get(&allowance));
        let is_new_work = sender.class >= Class::New;
        let lane = lane.filter(|lane| lane.exceeds(FEW));
        if let Some((lane, oldest)) = lane.and_then(|lane| Some((lane, lane.messages.front()?))) {
            let has_many = lane.messages.len() > SHORT_BACKLOG && !sender.is_relay;
            let is_expendable = has_many || is_new_work && self.len > SHORT_BACKLOG;
            let is_too_large = lane.bytes > LANE_BYTES[usize::from(sender.is_relay)];
            // The second half of a class is for those who have little waiting.
            let is_crowding = self.bytes[class] > CLASS_BYTES / 2;
            if is_too_large || is_crowding || is_expendable && now > oldest.since + LATE {
                return Some(if lane.exceeds(MANY) { Refused::Sender } else { Refused::Server });
            }
        }
        let ring = &self.rings[class];
        let is_late = ring.front().is_some_and(|&(_, since)| now > since + LATE);
        let is_swamped = ring.len() > SHORT_BACKLOG && is_late || ring.len() >= MAX_LANES;
        (self.bytes[class] > CLASS_BYTES || is_new_work && is_swamped).then_some(Refused::Server)
    }

    /// Moves an account's few other messages ahead of its emergency. Their lane stays in its ring, empty.
    fn escort(&mut self, urgent: Allowance, now: Instant) {
        let lane = self.lanes.get_mut(&Allowance { is_for_emergencies: false, ..urgent });
        let Some(lane) = lane.filter(|lane| lane.messages.len() <= ESCORT) else { return };
        for turn in std::mem::take(lane).messages {
            self.append(urgent, Turn { is_urgent: true, ..turn }, now);
        }
    }

    fn append(&mut self, allowance: Allowance, turn: Turn, now: Instant) {
        let entry = self.lanes.entry(allowance);
        let is_new = matches!(entry, Entry::Vacant(_));
        let lane = entry.or_default();
        lane.bytes += turn.size();
        lane.messages.push_back(turn);
        if is_new {
            self.enter_ring(allowance, now);
        }
    }

    /// Puts a lane at the end of the ring that it belongs in, or forgets it if it is empty.
    fn enter_ring(&mut self, allowance: Allowance, now: Instant) {
        let Entry::Occupied(lane) = self.lanes.entry(allowance) else { return };
        let Some(first) = lane.get().messages.front() else { return drop(lane.remove()) };
        let ring = if self.quotas.is_exceeded(allowance, now) {
            OVER_QUOTA
        } else if allowance.is_for_emergencies {
            Class::Emergency as usize
        } else {
            first.sender.class as usize
        };
        self.rings[ring].push_back((allowance, now));
    }

    /// The highest ring that is not empty, or now and then one of those below it.
    fn choose_ring(&mut self) -> Option<usize> {
        self.turns = self.turns.wrapping_add(1);
        let mut waiting = (0..OVER_QUOTA).filter(|&ring| !self.rings[ring].is_empty());
        let Some(highest) = waiting.next() else {
            return (!self.rings[OVER_QUOTA].is_empty()).then_some(OVER_QUOTA);
        };
        let lower = (self.turns / COURTESY).checked_rem(waiting.clone().count());
        let courtesy = lower.filter(|_| self.turns.is_multiple_of(COURTESY));
        courtesy.and_then(|lower| waiting.nth(lower)).or(Some(highest))
    }
}

#[cfg(test)]
mod tests;
