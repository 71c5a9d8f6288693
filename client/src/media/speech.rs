//! What we say, as coded frames with their timestamps: a whole recording in real time, or frames as they come.

use crate::Format;
use crate::task::Reply;
use std::time::{Duration, Instant};
use talkplane_codec::{Encoder, FRAME};

const FRAME_TIME: Duration = Duration::from_millis(20);
/// After how long without a frame the next begins a new talk spurt.
const PAUSE: Duration = Duration::from_millis(300);

/// One frame that is ready to be sent.
pub(super) struct Coded {
    pub(super) marker: bool,
    pub(super) timestamp: u32,
    pub(super) payload: Vec<u8>,
}

/// One talk spurt.
pub(super) struct Spurt {
    format: Format,
    encoder: Encoder,
    started: Instant,
    /// How many frames of the session had passed when it started, and how many it has had.
    frames_before: u32,
    frames: u32,
    last_at: Instant,
}

impl Spurt {
    /// Starts a spurt in a session whose timestamps count from `epoch`.
    pub(super) fn new(format: Format, epoch: Instant, now: Instant) -> Self {
        let frames_before = ((now - epoch).as_millis() / FRAME_TIME.as_millis()) as u32;
        Self {
            format,
            encoder: Encoder::new(format),
            started: now,
            frames_before,
            frames: 0,
            last_at: now,
        }
    }

    /// Whether a frame that comes now belongs to it.
    pub(super) fn goes_on(&self, format: Format, now: Instant) -> bool {
        self.format == format && now < self.last_at + PAUSE
    }

    pub(super) fn code(&mut self, frame: &[i16; FRAME], now: Instant) -> Coded {
        let timestamp =
            self.frames_before.wrapping_add(self.frames).wrapping_mul(self.format.frame_ticks());
        let marker = self.frames == 0;
        (self.frames, self.last_at) = (self.frames.wrapping_add(1), now);
        Coded { marker, timestamp, payload: self.encoder.encode(frame).to_vec() }
    }
}

/// A recording that is being said.
pub(super) struct Speech {
    pub(super) samples: Vec<i16>,
    pub(super) spurt: Spurt,
    pub(super) reply: Reply<()>,
}

impl Speech {
    /// When its next frame is due.
    pub(super) fn deadline(&self) -> Instant {
        self.spurt.started + FRAME_TIME * self.spurt.frames
    }

    /// Its next frame, unless it has ended.
    pub(super) fn next(&mut self, now: Instant) -> Option<Coded> {
        let samples = self.samples.chunks(FRAME).nth(self.spurt.frames as usize)?;
        let frame = std::array::from_fn(|at| samples.get(at).copied().unwrap_or(0));
        Some(self.spurt.code(&frame, now))
    }
}
