//! Splices talk bursts and the mixer's output into one RTP stream, for listeners that need one.

use super::statistics::{MAX_DROPOUT, MAX_MISORDER};
use crate::table::Format;
use crate::time::Time;
use talkplane_wire::amr::MAX_FRAMES;
use talkplane_wire::rtp;

/// Where a packet comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// A talk burst, straight from the talker.
    Burst(u32),
    /// The mixer, which numbers every version of one frame alike.
    Mixer,
}

/// Where a packet goes in the stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Splice {
    pub(super) timestamp: u32,
    pub(super) marker: bool,
    /// How far sequence numbers advance. A packet lost on its way to us leaves its gap.
    pub(super) step: u16,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RtpSplicer {
    origin: Option<Origin>,
    /// The last packet's sequence number as it came. `timestamp` is as it came too, and `splice` as
    /// it went.
    sequence: u16,
    timestamp: u32,
    splice: Splice,
    at: Time,
    /// How long the origin's packets are, in frames.
    frames: u8,
}

impl RtpSplicer {
    /// The timestamp for a packet of our own that one listener is sent now, beside the stream.
    pub(super) fn next_timestamp(&self, format: Format, now: Time) -> u32 {
        let frames = self.elapsed_frames(now).max(self.frames.into()).max(1);
        self.splice.timestamp.wrapping_add((frames as u32).wrapping_mul(format.frame_ticks()))
    }

    fn elapsed_frames(&self, now: Time) -> u64 {
        (now.since(self.at) + 10_000_000) / 20_000_000
    }

    /// Gives a packet its place in the stream. `None` for a packet that comes too late, or twice.
    pub(super) fn splice(
        &mut self,
        origin: Origin,
        header: &rtp::Header,
        format: Format,
        now: Time,
    ) -> Option<Splice> {
        let ticks = format.frame_ticks();
        let elapsed_frames = self.elapsed_frames(now);
        let step = header.sequence.wrapping_sub(self.sequence) as i16;
        let advance = header.timestamp.wrapping_sub(self.timestamp);
        let same_origin = self.origin == Some(origin);
        if same_origin && (-MAX_MISORDER..=0).contains(&step) && elapsed_frames < 50 {
            return (origin == Origin::Mixer && step == 0).then_some(self.splice);
        }
        let keeps_time = u64::from(advance / ticks).abs_diff(elapsed_frames) < 50;
        let (advance, marker, step) =
            if same_origin && (1..MAX_DROPOUT).contains(&step) && keeps_time {
                if step == 1 && !header.marker {
                    self.frames = (advance / ticks).min(MAX_FRAMES as u32) as u8;
                }
                (advance, header.marker, if origin == Origin::Mixer { 1 } else { step as u16 })
            } else {
                // The pause is as long as it really was, but never overlaps the last packet.
                let frames = elapsed_frames.max(std::mem::take(&mut self.frames).into()).max(1);
                ((frames as u32).wrapping_mul(ticks), true, 1)
            };
        self.splice =
            Splice { timestamp: self.splice.timestamp.wrapping_add(advance), marker, step };
        (self.origin, self.sequence, self.timestamp, self.at) =
            (Some(origin), header.sequence, header.timestamp, now);
        Some(self.splice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::Millis;

    #[test]
    fn time_runs_on_through_wraps_losses_jumps_and_changes_of_talker() {
        let mut stream = RtpSplicer::default();
        let mut send = |burst, millis, sequence, timestamp| {
            let header = rtp::Header { sequence, timestamp, ..Default::default() };
            let splice = stream.splice(
                Origin::Burst(burst),
                &header,
                Format::Pcma,
                Time(0) + Millis(millis),
            );
            splice.map(|splice| (splice.timestamp, splice.step, splice.marker))
        };
        assert_eq!(send(1, 20, 65535, u32::MAX - 159), Some((160, 1, true)));
        assert_eq!(send(1, 40, 0, 0), Some((320, 1, false)), "both numbers wrap");
        assert_eq!(send(1, 80, 2, 320), Some((640, 2, false)), "a loss leaves its gap");
        assert_eq!(send(1, 81, 1, 160), None, "a straggler");
        assert_eq!(send(1, 100, 3, 9_000_000), Some((800, 1, true)), "the timestamp jumps");
        assert_eq!(send(1, 120, 30_000, 9_000_160), Some((960, 1, true)), "the sequence jumps");
        assert_eq!(
            send(2, 1120, 29_999, 5),
            Some((8960, 1, true)),
            "another talker, a second later"
        );
    }
}
