//! What waits to be copied, with a queue for each call, and the order in which calls take turns.

use super::{Announcement, Delivery};
use crate::prefetch::prefetch_lines;
use crate::table::Tier;
use std::collections::VecDeque;

/// How many voice packets of routine calls may wait. They come from talkers, so there are far fewer
/// than copies.
const ROUTINE_DELIVERIES: u16 = 2048;
/// How many more may wait for each higher call priority.
const RESERVE: u16 = 128;
const DELIVERIES: u16 = ROUTINE_DELIVERIES + 2 * RESERVE;
const ANNOUNCEMENTS: u16 = 1024;

/// A first-in, first-out list of a [`Pool`]'s slots.
#[derive(Clone, Copy, Default)]
struct List {
    first: u16,
    last: u16,
    len: u16,
}

/// One place in a [`Pool`]. Only its first few cache lines are usually touched, so it has an odd
/// number of them, which spreads those over the cache's sets.
#[repr(C, align(64))]
struct Slot<T> {
    /// The next slot in the same list.
    next: u16,
    item: T,
}

const _: () = assert!(size_of::<Slot<Delivery>>() / 64 % 2 == 1);

/// Large slots that are made once, rewritten in place, and linked into lists.
struct Pool<T> {
    slots: Box<[Slot<T>]>,
    /// The free slots. The slot that was freed last is used first, since it is still in the cache.
    free: List,
}

impl<T: Default> Pool<T> {
    fn new(capacity: u16) -> Self {
        let slots = (1..=capacity).map(|next| Slot { next, item: T::default() }).collect();
        Self { slots, free: List { first: 0, last: 0, len: capacity } }
    }

    /// Adds a slot to a list. It still holds whatever it last did. `None` if all are in use.
    #[inline(always)]
    fn push(&mut self, list: &mut List) -> Option<&mut T> {
        let slot = self.free.first;
        self.free.len = self.free.len.checked_sub(1)?;
        if list.len == 0 {
            list.first = slot;
        } else {
            self.slots.get_mut(usize::from(list.last))?.next = slot;
        }
        (list.last, list.len) = (slot, list.len + 1);
        let Slot { next, item, .. } = self.slots.get_mut(usize::from(slot))?;
        self.free.first = *next;
        Some(item)
    }

    #[inline(always)]
    fn front(&mut self, list: &List) -> Option<&mut T> {
        let Slot { item, .. } =
            self.slots.get_mut(usize::from(list.first)).filter(|_| list.len > 0)?;
        Some(item)
    }

    #[inline(always)]
    fn pop(&mut self, list: &mut List) {
        let slot = list.first;
        if let Some(Slot { next, .. }) =
            self.slots.get_mut(usize::from(slot)).filter(|_| list.len > 0)
        {
            (list.first, list.len) = (std::mem::replace(next, self.free.first), list.len - 1);
            (self.free.first, self.free.len) = (slot, self.free.len + 1);
        }
    }
}

/// What one call has waiting. It never straddles two cache lines.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Queue {
    deliveries: List,
    announcements: List,
    /// The round in which the call waits for its turn, if it does.
    round: Option<Tier>,
    /// How many seats the call has asked for since the last [`Outbox::take_costs`].
    cost: u32,
    /// How many copies of voice it has sent that have yet to be reported, and whether they ever are.
    copies: u32,
    reports_copies: bool,
}

/// Every call's waiting voice and floor messages.
///
/// The calls of one priority take turns in a round, which runs only while the higher ones are empty.
pub(crate) struct Outbox {
    deliveries: Pool<Delivery>,
    announcements: Pool<Announcement>,
    /// Each call's queue, by its slot.
    queues: Box<[Queue]>,
    /// The slots of the calls that have something waiting, by [`Tier`].
    rounds: [VecDeque<u32>; 3],
}

impl Outbox {
    pub(crate) fn new(calls: usize) -> Self {
        let round = || VecDeque::with_capacity((DELIVERIES + ANNOUNCEMENTS).into());
        Self {
            deliveries: Pool::new(DELIVERIES),
            announcements: Pool::new(ANNOUNCEMENTS),
            queues: vec![Queue::default(); calls].into(),
            rounds: [round(), round(), round()],
        }
    }

    /// Prefetches a call's queue.
    #[inline(always)]
    pub(crate) fn prefetch(&self, call: u32) {
        self.queues.get(call as usize).into_iter().for_each(prefetch_lines::<1>);
    }

    /// Loads a call's queue.
    #[inline(always)]
    pub(crate) fn touch(&self, call: u32) {
        std::hint::black_box(self.queues.get(call as usize).map_or(0, |queue| queue.cost));
    }

    /// A slot for a call's next voice packet. `None` if the call has its share of them.
    ///
    /// No call gets more than it leaves free, so those that are behind cannot crowd out one that is not.
    #[inline(always)]
    pub(crate) fn push_delivery(&mut self, call: u32, tier: Tier) -> Option<&mut Delivery> {
        let queue = self.queues.get_mut(call as usize)?;
        let reserved = RESERVE * (Tier::Emergency as u16 - tier as u16);
        if self.deliveries.free.len <= reserved + queue.deliveries.len {
            return None;
        }
        enter(&mut self.rounds, queue, call, tier);
        self.deliveries.push(&mut queue.deliveries)
    }

    /// A slot for a call's next floor message. `None` if all are in use. Follow with [`Self::set_tier`].
    pub(crate) fn push_announcement(&mut self, call: u32) -> Option<&mut Announcement> {
        self.announcements.push(&mut self.queues.get_mut(call as usize)?.announcements)
    }

    /// Has a call that has something waiting take its turns at this priority.
    #[cold]
    pub(crate) fn set_tier(&mut self, call: u32, tier: Tier) {
        if let Some(queue) = self.queues.get_mut(call as usize) {
            enter(&mut self.rounds, queue, call, tier);
        }
    }

    /// Drops a call's oldest floor message if `most` are waiting. True if it did.
    pub(crate) fn trim_announcements(&mut self, call: u32, most: u16) -> bool {
        let queue = self.queues.get_mut(call as usize);
        let crowded = queue.filter(|queue| queue.announcements.len >= most);
        crowded.map(|queue| self.announcements.pop(&mut queue.announcements)).is_some()
    }

    /// Starts the turn of the call that is next.
    #[inline(always)]
    pub(crate) fn next_turn(&mut self) -> Option<Turn<'_>> {
        let round = self.rounds.iter_mut().rev().find(|round| !round.is_empty())?;
        let call = *round.front()?;
        let (deliveries, announcements) = (&mut self.deliveries, &mut self.announcements);
        // The next call's packet loads while this one's is copied.
        let next = round.get(1).and_then(|&next| self.queues.get(next as usize));
        let first = next.and_then(|next| deliveries.slots.get(usize::from(next.deliveries.first)));
        first.into_iter().for_each(prefetch_lines::<3>);
        let queue = self.queues.get_mut(call as usize)?;
        Some(Turn { call, queue, round, deliveries, announcements })
    }

    /// Forgets what a call that has closed had waiting.
    pub(crate) fn clear(&mut self, call: u32) {
        let Some(mut queue) = self.queues.get_mut(call as usize).map(std::mem::take) else {
            return;
        };
        (0..queue.deliveries.len).for_each(|_| self.deliveries.pop(&mut queue.deliveries));
        (0..queue.announcements.len).for_each(|_| self.announcements.pop(&mut queue.announcements));
        if let Some(round) = queue.round {
            self.rounds[round as usize].retain(|&other| other != call);
        }
    }

    /// The cost of each of the first `calls` slots, in seats, since this was last asked.
    pub(crate) fn take_costs(&mut self, calls: usize) -> impl Iterator<Item = (u32, u64)> {
        let costs = self.queues.iter_mut().take(calls).map(|queue| std::mem::take(&mut queue.cost));
        (0..).zip(costs.map(u64::from))
    }

    /// Says whether a call's copies are reported.
    pub(crate) fn report_copies(&mut self, call: u32, are_reported: bool) {
        if let Some(queue) = self.queues.get_mut(call as usize) {
            queue.reports_copies = are_reported;
        }
    }

    /// How many copies of voice a call has yet to report, if it reports them.
    pub(crate) fn unreported_copies(&mut self, call: u32) -> Option<&mut u32> {
        let queue = self.queues.get_mut(call as usize)?;
        queue.reports_copies.then_some(&mut queue.copies)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rounds.iter().all(VecDeque::is_empty)
    }

    /// Whether a quarter of the routine calls' room for voice is in use.
    pub(crate) fn is_filling(&self) -> bool {
        DELIVERIES - self.deliveries.free.len > ROUTINE_DELIVERIES / 4
    }

    /// How many voice packets wait.
    #[inline]
    pub(crate) fn deliveries(&self) -> usize {
        (DELIVERIES - self.deliveries.free.len).into()
    }

    pub(crate) fn room_to_announce(&self) -> usize {
        self.announcements.free.len.into()
    }
}

/// Has a call wait in the round of its present priority. All that it has waiting moves with it,
/// which keeps that in order.
#[inline(always)]
fn enter(rounds: &mut [VecDeque<u32>; 3], queue: &mut Queue, call: u32, tier: Tier) {
    match queue.round.replace(tier) {
        Some(before) if before == tier => return,
        Some(before) => leave(&mut rounds[before as usize], call),
        None => {}
    }
    rounds[tier as usize].push_back(call);
}

#[cold]
fn leave(round: &mut VecDeque<u32>, call: u32) {
    round.retain(|&other| other != call);
}

/// One call's turn to send.
pub(crate) struct Turn<'a> {
    /// The call's slot.
    pub(crate) call: u32,
    queue: &'a mut Queue,
    round: &'a mut VecDeque<u32>,
    deliveries: &'a mut Pool<Delivery>,
    announcements: &'a mut Pool<Announcement>,
}

impl Turn<'_> {
    /// The slot of the call that comes next in the same round.
    #[inline(always)]
    pub(crate) fn next_call(&self) -> Option<u32> {
        self.round.get(1).copied()
    }

    #[inline(always)]
    pub(crate) fn announcement(&mut self) -> Option<&mut Announcement> {
        self.announcements.front(&self.queue.announcements)
    }

    pub(crate) fn pop_announcement(&mut self) {
        self.announcements.pop(&mut self.queue.announcements);
    }

    #[inline(always)]
    pub(crate) fn delivery(&mut self) -> Option<&mut Delivery> {
        self.deliveries.front(&self.queue.deliveries)
    }

    #[inline(always)]
    pub(crate) fn pop_delivery(&mut self) {
        self.deliveries.pop(&mut self.queue.deliveries);
    }

    /// Adds seats that were served or shed to the call's cost.
    #[inline(always)]
    pub(crate) fn charge(&mut self, seats: usize) {
        self.queue.cost = self.queue.cost.saturating_add(seats as u32);
    }

    /// Adds copies of voice that were sent to the call's count.
    #[inline(always)]
    pub(crate) fn count(&mut self, copies: u64) {
        self.queue.copies = self.queue.copies.saturating_add(copies as u32);
    }

    /// Ends the turn. A call that has more to send goes to the back of its round. One whose turn
    /// is not ended stays in front.
    #[inline(always)]
    pub(crate) fn end(self) {
        self.round.pop_front();
        if self.queue.deliveries.len | self.queue.announcements.len == 0 {
            self.queue.round = None;
        } else {
            self.round.push_back(self.call);
        }
    }
}
