//! The instructions that wait on the control side for room in a worker's ring.
//!
//! Each call's stay in order. Calls take turns by priority, and routine ones may fill only part of the
//! ring, so no call's set-up waits for a huge one's.

use crate::engine::Instruction;
use crate::table::Tier;
use std::collections::{HashMap, VecDeque};

/// How many instructions may be in the ring when one that has waited enters it, by [`Tier`].
const DEPTHS: [usize; 3] = [1024, 1536, 2048];
/// How many more may be there for a call that has nothing waiting.
const HEADROOM: usize = 256;
/// How many of a call's instructions enter the ring in one turn.
const QUANTUM: usize = 16;

/// Whose instructions keep their order.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    /// The call in this slot, and then the next call that has the slot.
    Call(u32),
    Capture,
}

/// An instruction, and whether it gives a leg a seat that it did not have.
struct Waiting {
    instruction: Instruction,
    seats_leg: bool,
}

impl Waiting {
    fn unseats_leg(&self) -> bool {
        matches!(self.instruction, Instruction::Leave(..) | Instruction::Evict(..))
    }
}

struct Queue {
    tier: Tier,
    waiting: VecDeque<Waiting>,
    /// How many of those take a leg out.
    leaving: usize,
}

/// A worker's ring, with an account of the legs that have gone through it.
struct Ring {
    producer: rtrb::Producer<Instruction>,
    seated: usize,
    /// How many legs may be seated while others have yet to leave. The worker's index has room for
    /// somewhat more than its limit.
    most_seated: usize,
}

impl Ring {
    fn has_room(&self, depth: usize) -> bool {
        self.producer.buffer().capacity() - self.producer.slots() < depth
    }

    fn must_wait_for_a_seat(&self, waiting: &Waiting) -> bool {
        waiting.seats_leg && self.seated >= self.most_seated
    }

    /// Passes an instruction on, after [`Ring::has_room`].
    fn push(&mut self, waiting: Waiting) {
        self.seated += usize::from(waiting.seats_leg);
        self.seated -= usize::from(waiting.unseats_leg());
        // There was room a moment ago, and nobody else fills this ring.
        let _ = self.producer.push(waiting.instruction);
    }
}

/// The way to one worker, which never waits.
pub(crate) struct Backlog {
    ring: Ring,
    queues: HashMap<Owner, Queue>,
    /// The owners that have instructions waiting, by [`Tier`].
    rounds: [VecDeque<Owner>; 3],
    len: usize,
    /// How many instructions may wait before a routine call's commands are refused.
    limit: usize,
}

impl Backlog {
    /// How many instructions a worker's ring must hold.
    pub(crate) const RING: usize = DEPTHS[Tier::Emergency as usize] + HEADROOM;

    pub(crate) fn new(producer: rtrb::Producer<Instruction>, max_legs: usize) -> Self {
        let ring = Ring { producer, seated: 0, most_seated: max_legs + max_legs / 16 };
        let (queues, rounds) = Default::default();
        Self { ring, queues, rounds, len: 0, limit: 2 * max_legs + Self::RING }
    }

    /// Passes an instruction on, now or in a later [`Backlog::flush`].
    pub(crate) fn send(
        &mut self,
        owner: Owner,
        tier: Tier,
        instruction: Instruction,
        seats_leg: bool,
    ) {
        let waiting = Waiting { instruction, seats_leg };
        if !self.holds(owner)
            && self.ring.has_room(DEPTHS[tier as usize] + HEADROOM)
            && !self.ring.must_wait_for_a_seat(&waiting)
        {
            return self.ring.push(waiting);
        }
        let queue = self.queues.entry(owner).or_insert_with(|| {
            self.rounds[tier as usize].push_back(owner);
            Queue { tier, waiting: VecDeque::new(), leaving: 0 }
        });
        if tier > queue.tier {
            self.rounds[queue.tier as usize].retain(|&other| other != owner);
            self.rounds[tier as usize].push_back(owner);
            queue.tier = tier;
        }
        queue.leaving += usize::from(waiting.unseats_leg());
        queue.waiting.push_back(waiting);
        self.len += 1;
    }

    /// Moves as much into the ring as it has room for.
    pub(crate) fn flush(&mut self) {
        for (round, depth) in self.rounds.iter_mut().zip(DEPTHS).rev() {
            let mut passed_over = 0;
            while passed_over < round.len()
                && self.ring.has_room(depth)
                && let Some(owner) = round.pop_front()
                && let Some(queue) = self.queues.get_mut(&owner)
            {
                let moved = queue.take_turn(&mut self.ring, depth);
                self.len -= moved;
                passed_over = if moved == 0 { passed_over + 1 } else { 0 };
                if queue.waiting.is_empty() {
                    self.queues.remove(&owner);
                } else {
                    round.push_back(owner);
                }
            }
        }
    }

    pub(crate) fn holds(&self, owner: Owner) -> bool {
        self.len > 0 && self.queues.contains_key(&owner)
    }

    /// Whether a call of this priority may add nothing but what takes it apart.
    pub(crate) fn is_full(&self, tier: Tier) -> bool {
        self.len >= self.limit * (1 + tier as usize)
    }

    /// Whether instructions wait for a worker that has ended.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.len > 0 && self.ring.producer.is_abandoned()
    }
}

impl Queue {
    /// Moves a few instructions into the ring, and returns how many.
    fn take_turn(&mut self, ring: &mut Ring, depth: usize) -> usize {
        let mut moved = 0;
        // A call that has seats to free waits for none, so some call can always go on.
        while moved < QUANTUM
            && ring.has_room(depth)
            && let Some(next) = self
                .waiting
                .pop_front_if(|next| self.leaving > 0 || !ring.must_wait_for_a_seat(next))
        {
            self.leaving -= usize::from(next.unseats_leg());
            ring.push(next);
            moved += 1;
        }
        moved
    }
}
