//! Loss and jitter on one leg (RFC 3550 appendices A.1 and A.8).

use super::Channel;
use crate::counters::Reason;
use crate::table::{Format, Quality};
use crate::time::Time;
use talkplane_wire::{rtcp, rtp};

/// The step in sequence numbers from which a gap is a restart, and not a loss.
pub(super) const MAX_DROPOUT: i16 = 3000;
/// How far back a packet may be and still be a straggler, and not a restart.
pub(super) const MAX_MISORDER: i16 = 100;

/// The weight of drops in a row from which a leg is reported: half a second of voice, or five floor messages.
const DROP_RUN: u8 = 25;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RtpStatistics {
    received: u32,
    lost: u32,
    /// The interarrival jitter, in sixteenths of a timestamp unit.
    jitter: u32,
    transit: u32,
    downlink_lost: u32,
    /// The jitter in the client's last report, in timestamp units.
    downlink_jitter: u16,
    sequence: u16,
    /// The low bits of the second in which the leg was last reported, under a bit that is set then.
    reported: u8,
    /// How many packets the leg has sent in the current second, by [`Channel`].
    spent: [u8; 2],
    /// Whether `sequence` and `transit` belong to the current talk burst.
    in_burst: bool,
    /// The weight of the packets that have been dropped since the last that passed.
    drops: u8,
    /// The reason for those, once they weigh [`DROP_RUN`].
    dropping: Option<Reason>,
}

impl RtpStatistics {
    #[inline(always)]
    pub(super) fn note_voice(&mut self, header: &rtp::Header, format: Format, now: Time) {
        let arrival = (now.0 / 125_000).wrapping_mul((format.clock_rate() / 8000).into()) as u32;
        let transit = arrival.wrapping_sub(header.timestamp);
        let step = header.sequence.wrapping_sub(self.sequence) as i16;
        self.received = self.received.saturating_add(1);
        if self.in_burst && (-MAX_MISORDER..MAX_DROPOUT).contains(&step) {
            if step <= 0 {
                self.lost = self.lost.saturating_sub((step < 0).into());
                return;
            }
            self.lost = self.lost.saturating_add(step as u32 - 1);
            let change = (transit.wrapping_sub(self.transit) as i32).unsigned_abs();
            // More than a second is a jump in the sender's clock.
            if change < format.clock_rate() {
                self.jitter = self.jitter + change - (self.jitter + 8) / 16;
            }
        }
        (self.sequence, self.transit, self.in_burst) = (header.sequence, transit, true);
    }

    /// Notes a packet without voice, such as a telephone event. True if it took the stream's next sequence number.
    pub(super) fn note_other(&mut self, header: &rtp::Header) -> bool {
        let step = header.sequence.wrapping_sub(self.sequence) as i16;
        let is_next = self.in_burst && (1..MAX_MISORDER).contains(&step);
        if is_next {
            (self.sequence, self.lost) =
                (header.sequence, self.lost.saturating_add(step as u32 - 1));
        }
        is_next
    }

    /// Notes a packet that is dropped through its sender's fault. True if that makes a run, which is news.
    pub(super) fn note_drop(&mut self, channel: Channel, reason: Reason) -> bool {
        self.drops = self.drops.saturating_add([1, DROP_RUN / 5][channel as usize]);
        self.drops >= DROP_RUN && self.dropping.replace(reason).is_none()
    }

    /// Notes voice or a floor message that has passed.
    #[inline]
    pub(super) fn end_drops(&mut self) {
        (self.drops, self.dropping) = (0, None);
    }

    pub(super) fn start_burst(&mut self) {
        self.in_burst = false;
    }

    pub(super) fn note_report(&mut self, report: &rtcp::Report) {
        self.downlink_lost = report.cumulative_lost.try_into().unwrap_or(0);
        self.downlink_jitter = report.jitter.try_into().unwrap_or(u16::MAX);
    }

    /// Whether the leg is to be reported as heard, which is so once a second. That also renews its
    /// rate limits.
    #[inline]
    pub(super) fn is_report_due(&mut self, now: Time) -> bool {
        let second = (now.0 / 1_000_000_000) as u8 | 0x80;
        let is_report_due = std::mem::replace(&mut self.reported, second) != second;
        if is_report_due {
            self.spent = [0; 2];
        }
        is_report_due
    }

    /// Counts a packet, and returns how many this second has had.
    #[inline]
    pub(super) fn spend(&mut self, channel: Channel) -> u8 {
        let spent = &mut self.spent[channel as usize];
        *spent = spent.saturating_add(1);
        *spent
    }

    pub(super) fn quality(&self, format: Format) -> Quality {
        Quality {
            uplink_received: self.received,
            uplink_lost: self.lost,
            uplink_jitter_us: micros(self.jitter / 16, format),
            dropping: self.dropping,
            downlink_lost: self.downlink_lost,
            downlink_jitter_us: micros(self.downlink_jitter.into(), format),
        }
    }
}

fn micros(ticks: u32, format: Format) -> u32 {
    (u64::from(ticks) * 1_000_000 / u64::from(format.clock_rate())).try_into().unwrap_or(u32::MAX)
}
