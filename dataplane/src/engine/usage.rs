//! A worker's measurement of its own load.

use super::Engine;
use crate::counters::{Count, Counters, Reason};
use crate::load::Usage;
use crate::port::Port;

/// The running totals from which a window's usage is taken.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    busy: u64,
    shed: u64,
    /// The frames that were no call's voice.
    other_frames: u64,
}

impl Totals {
    fn of(counters: &Counters) -> Self {
        let for_calls = counters.count(Count::Voice) + counters.count(Count::HandedOver);
        Self {
            busy: counters.busy().as_nanos() as u64,
            shed: counters.dropped(Reason::StaleVoice) + counters.dropped(Reason::Overload),
            other_frames: counters.count(Count::Received).saturating_sub(for_calls),
        }
    }
}

impl<P: Port> Engine<P> {
    /// Ends a window of the load meter. A call's cost is the seats that were served or shed for it.
    #[cold]
    pub(super) fn measure_load(&mut self) {
        let totals = Totals::of(self.counters());
        let before = std::mem::replace(&mut self.totals, totals);
        let (mut calls, mut most) = (0, (0, 0));
        for (slot, cost) in self.shared.outbox.take_costs(self.calls.slots_used()) {
            (calls, most) = (calls + cost, most.max((cost, slot)));
        }
        let usage = Usage {
            busy: totals.busy - before.busy,
            has_shed: totals.shed > before.shed,
            calls,
            other: totals.other_frames.saturating_sub(before.other_frames),
            costliest: self.calls.id(most.1).map(|call| (call, most.0)),
        };
        self.meter.record(usage, self.shared.net.now);
    }
}
