//! Deadlines for a fixed set of numbered slots, earliest first.

use crate::time::Time;

const ABSENT: u32 = u32::MAX;

/// A binary heap that knows where each slot is, so a deadline can move without leaving litter.
pub(crate) struct Schedule {
    heap: Vec<(Time, u32)>,
    positions: Box<[u32]>,
}

impl Schedule {
    pub(crate) fn new(slots: usize) -> Self {
        Self { heap: Vec::with_capacity(slots), positions: vec![ABSENT; slots].into() }
    }

    /// Sets a slot's deadline. [`Time::NEVER`] removes it.
    pub(crate) fn set(&mut self, slot: u32, deadline: Time) {
        let position = match (self.positions[slot as usize], deadline) {
            (ABSENT, Time::NEVER) => return,
            (ABSENT, _) => {
                self.heap.push((deadline, slot));
                self.heap.len() - 1
            }
            (position, Time::NEVER) => {
                self.positions[slot as usize] = ABSENT;
                self.heap.swap_remove(position as usize);
                position as usize
            }
            (position, _) => {
                self.heap[position as usize].0 = deadline;
                position as usize
            }
        };
        if position < self.heap.len() {
            self.sift(position);
        }
    }

    /// A slot whose deadline has come. It stays due until it is set again.
    pub(crate) fn due(&self, now: Time) -> Option<u32> {
        self.heap.first().filter(|(deadline, _)| *deadline <= now).map(|&(_, slot)| slot)
    }

    fn sift(&mut self, mut position: usize) {
        let entry = self.heap[position];
        loop {
            let parent = position.checked_sub(1).map(|position| position / 2);
            let children = (2 * position + 1..self.heap.len()).take(2);
            let next = parent.filter(|&parent| entry < self.heap[parent]).or_else(|| {
                children
                    .min_by_key(|&child| self.heap[child])
                    .filter(|&child| self.heap[child] < entry)
            });
            let Some(next) = next else { break };
            self.place(position, self.heap[next]);
            self.heap[next] = entry;
            position = next;
        }
        self.place(position, entry);
    }

    fn place(&mut self, position: usize, entry: (Time, u32)) {
        self.heap[position] = entry;
        self.positions[entry.1 as usize] = position as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn always_offers_the_earliest_deadline() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut schedule, mut model) = (Schedule::new(40), [Time::NEVER; 40]);
        for _ in 0..20_000 {
            let slot = rng.usize(..40);
            model[slot] = if rng.u8(..3) == 0 { Time::NEVER } else { Time(rng.u64(..1000)) };
            schedule.set(slot as u32, model[slot]);
            let now = Time(rng.u64(..100));
            let earliest = model.iter().copied().min().filter(|&deadline| deadline <= now);
            assert_eq!(schedule.due(now).map(|slot| model[slot as usize]), earliest);
        }
    }
}
