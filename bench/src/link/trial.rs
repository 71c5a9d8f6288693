//! One trial: what was sent and heard at one rate, and where the rest was lost.

use super::control::Counts;
use hdrhistogram::Histogram;
use serde::Serialize;
use std::time::Duration;
use talkplane_dataplane::{Count, Reason};

/// The share of its rate that a generator must hold to have kept up.
const KEPT_UP: f64 = 0.99;
/// The share of a trial for which a full port must hold a thread up, for the limit to lie beyond that port.
const BLOCKED: f64 = 0.1;
/// The longest time that a histogram holds, which is that of a stamp.
const LONGEST_NANOS: u64 = 1 << 36;

/// What one core sent.
#[derive(Default)]
pub(super) struct Sent {
    pub(super) frames: u64,
    /// How many copies those should come to.
    pub(super) copies: u64,
    pub(super) busy_seconds: f64,
    /// For how long a port had no room for its frames.
    pub(super) blocked_seconds: f64,
}

/// What came back.
pub(super) struct Heard {
    /// The copies, without duplicates.
    pub(super) copies: u64,
    pub(super) reordered: u64,
    pub(super) duplicates: u64,
    pub(super) checked: u64,
    pub(super) wrong: u64,
    /// The frames that the generator's own NICs lost.
    pub(super) missed: u64,
    /// The nanoseconds from a talker's packet to its copy.
    pub(super) latency: Histogram<u64>,
    /// How much that differs between one stream's successive packets (RFC 3393).
    pub(super) jitter: Histogram<u64>,
}

impl Default for Heard {
    fn default() -> Self {
        let times = || {
            Histogram::new_with_max(LONGEST_NANOS, 2)
                .expect("the bounds are constants that it takes")
        };
        Self {
            copies: 0,
            reordered: 0,
            duplicates: 0,
            checked: 0,
            wrong: 0,
            missed: 0,
            latency: times(),
            jitter: times(),
        }
    }
}

impl Heard {
    pub(super) fn add(&mut self, other: &Self) {
        self.copies += other.copies;
        self.reordered += other.reordered;
        self.duplicates += other.duplicates;
        self.checked += other.checked;
        self.wrong += other.wrong;
        self.latency += &other.latency;
        self.jitter += &other.jitter;
    }
}

/// A quantile of some nanoseconds, in microseconds.
pub(super) fn micros(times: &Histogram<u64>, quantile: f64) -> Option<f64> {
    (!times.is_empty()).then(|| times.value_at_quantile(quantile) as f64 / 1e3)
}

/// What keeps a rate from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Limit {
    Generator,
    Link,
    Nic,
    Worker,
    MaxRate,
}

/// The lost copies, by where they or their talker's frame went missing.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct Losses {
    pub(super) lost_at_generator: u64,
    pub(super) lost_on_link: u64,
    pub(super) lost_at_nic: u64,
    pub(super) lost_at_worker: u64,
}

impl Losses {
    /// Follows the frames by both ends' counters. What nobody has counted was lost on the link.
    fn place(frames: u64, expected: u64, heard: &Heard, target: &Counts) -> Self {
        let mut left = expected.saturating_sub(heard.copies);
        let mut take = |copies: u64| {
            let taken = copies.min(left);
            left -= taken;
            taken
        };
        let in_copies =
            |lost: u64| (lost as f64 * expected as f64 / frames.max(1) as f64).round() as u64;
        let unread = frames.saturating_sub(target.get(Count::Received.name()));
        let unmade = expected.saturating_sub(target.get(Count::Copies.name()));
        let nic_in = in_copies(unread.min(target.nic_receive_drops)).min(unmade);
        let lost_at_worker = take(unmade.saturating_sub(in_copies(unread)));
        let refused = target.get(Reason::PortRefused.name()) + target.get(Reason::LinkDown.name());
        let lost_at_nic = take(nic_in + refused + target.nic_transmit_drops);
        let lost_at_generator = take(heard.missed);
        Self { lost_at_generator, lost_on_link: left, lost_at_nic, lost_at_worker }
    }
}

#[derive(Serialize)]
pub(super) struct Trial {
    /// The rate that was asked for.
    pub(super) copies_per_second: f64,
    pub(super) sent_per_second: f64,
    pub(super) received_per_second: f64,
    pub(super) seconds: f64,
    pub(super) expected: u64,
    pub(super) lost: u64,
    /// Whether the generator held the rate.
    pub(super) kept_up: bool,
    #[serde(flatten)]
    pub(super) losses: Losses,
    pub(super) reordered: u64,
    pub(super) duplicates: u64,
    pub(super) latency_p50_us: Option<f64>,
    pub(super) latency_p99_us: Option<f64>,
    /// The share of its time that the generator's busiest core spent on frames.
    pub(super) generator_busy_percent: f64,
    /// The same for the target's workers on average, without the time for which their ports were full.
    pub(super) target_busy_percent: f64,
    /// The target's counters for the trial.
    pub(super) target: Counts,
    /// What the limit is, if the trial has failed.
    #[serde(skip)]
    pub(super) limit: Limit,
    /// Whether the target's ports were full, so that what its workers shed is not their own doing.
    #[serde(skip)]
    pub(super) held_target_up: bool,
    #[serde(skip)]
    pub(super) heard: Heard,
}

impl Trial {
    pub(super) fn new(
        rate: f64,
        length: Duration,
        cores: &[Sent],
        heard: Heard,
        target: Counts,
        workers: usize,
    ) -> Self {
        let seconds = length.as_secs_f64();
        let (frames, expected) =
            cores.iter().fold((0, 0), |sum, own| (sum.0 + own.frames, sum.1 + own.copies));
        let most =
            |of: fn(&Sent) -> f64| (cores.iter().map(of).fold(0.0, f64::max) / seconds).min(1.0);
        let of_workers = |time: f64| (time / workers as f64 / seconds).clamp(0.0, 1.0);
        let (lost, losses) = (
            expected.saturating_sub(heard.copies),
            Losses::place(frames, expected, &heard, &target),
        );
        let generator_busy = most(|own| own.busy_seconds);
        let held_target_up = of_workers(target.blocked_seconds) > BLOCKED;
        let limit = if held_target_up {
            // A link that holds its sender up, as memif does, is full when its far end reads too slowly.
            if generator_busy > 1.0 - BLOCKED { Limit::Generator } else { Limit::Link }
        } else if lost > 0 {
            let Losses { lost_at_generator, lost_on_link, lost_at_nic, lost_at_worker } = losses;
            let places = [
                (lost_at_generator, Limit::Generator),
                (lost_on_link, Limit::Link),
                (lost_at_nic, Limit::Nic),
                (lost_at_worker, Limit::Worker),
            ];
            places.into_iter().max_by_key(|place| place.0).map_or(Limit::Link, |place| place.1)
        } else if most(|own| own.blocked_seconds) <= (1.0 - KEPT_UP) / 2.0 {
            Limit::Generator
        } else if of_workers(target.busy_seconds) > 0.5 {
            Limit::Worker
        } else {
            Limit::Link
        };
        Self {
            copies_per_second: rate,
            sent_per_second: expected as f64 / seconds,
            received_per_second: heard.copies as f64 / seconds,
            seconds,
            expected,
            lost,
            kept_up: expected as f64 >= KEPT_UP * rate * seconds,
            losses,
            reordered: heard.reordered,
            duplicates: heard.duplicates,
            latency_p50_us: micros(&heard.latency, 0.5),
            latency_p99_us: micros(&heard.latency, 0.99),
            generator_busy_percent: 100.0 * generator_busy,
            target_busy_percent: 100.0 * of_workers(target.busy_seconds - target.blocked_seconds),
            target,
            limit,
            held_target_up,
            heard,
        }
    }

    pub(super) fn lost_percent(&self) -> f64 {
        100.0 * self.lost as f64 / self.expected.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lost_copy_is_placed_once() {
        // Of 100 frames for 10 listeners each, the NIC lost 3 and the link 2. The worker shed 7 copies.
        let workers = [("received_frames", 95), ("voice_copies", 943), ("port_refused", 4)];
        let workers = workers.map(|(name, count)| (name.into(), count)).into();
        let target = Counts { workers, nic_receive_drops: 3, ..Counts::default() };
        let heard = Heard { copies: 928, missed: 6, ..Heard::default() };
        assert_eq!(
            Losses::place(100, 1000, &heard, &target),
            Losses { lost_at_generator: 6, lost_on_link: 25, lost_at_nic: 34, lost_at_worker: 7 }
        );
    }
}
