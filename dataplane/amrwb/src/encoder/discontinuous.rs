//! Discontinuous transmission: which frames of a pause are sent, and as what (TS 26.193).

use super::isf_search::search_noise;
use crate::frame::{Content, Sid};
use crate::pause::{Background, HANGOVER, MAX_FRAMES_WITHOUT_HANGOVER};
use crate::{Mode, remember};

/// Frames from the start of a pause to its first description, and from one to the next.
const FIRST_UPDATE: u8 = 3;
const UPDATE_PERIOD: u8 = 8;
/// What is taken from the logarithm of the background's energy. Coded speech is a little softer
/// than its input, and the noise has to match the frames before it.
const CODING_LOSS: [f32; 9] = [1.8, 1.4, 1.1, 1.0, 0.95, 0.9, 0.9, 0.9, 0.9];

pub(super) struct Transmission {
    /// The last frames, newest first.
    recent: [Background; HANGOVER + 1],
    /// Frames without voice that are still to be sent as speech.
    hangover: u8,
    since_pause: u8,
    until_update: u8,
}

impl Transmission {
    pub(super) fn new() -> Self {
        let recent = [Background::INITIAL; _];
        Self { recent, hangover: HANGOVER as u8, since_pause: u8::MAX, until_update: 0 }
    }

    /// What to send in place of speech, if this frame is part of a pause.
    pub(super) fn replace(
        &mut self,
        mode: Mode,
        is_voice: bool,
        frame: Background,
    ) -> Option<Content> {
        remember(&mut self.recent, frame);
        self.since_pause = self.since_pause.saturating_add(1);
        if is_voice {
            self.hangover = HANGOVER as u8;
            return None;
        }
        if let Some(left) = self.hangover.checked_sub(1) {
            self.hangover = left;
            if self.since_pause.saturating_add(left) >= MAX_FRAMES_WITHOUT_HANGOVER {
                return None;
            }
        }
        if std::mem::take(&mut self.since_pause) > 1 {
            self.until_update = FIRST_UPDATE;
            return Some(Content::SidFirst(mode));
        }
        self.until_update -= 1;
        if self.until_update > 0 {
            return Some(Content::Nothing);
        }
        self.until_update = UPDATE_PERIOD;
        Some(Content::SidUpdate(mode, self.describe(mode)))
    }

    fn describe(&self, mode: Mode) -> Sid {
        // Soon after a word the history still holds its end, so the loudest frames are left out.
        let mut frames = self.recent;
        frames.sort_unstable_by(|a, b| a.log_energy.total_cmp(&b.log_energy));
        let typical = frames[frames.len() / 4];
        let mut background = Background::average(&frames.map(|frame| {
            if frame.log_energy > typical.log_energy + 2.0 { typical } else { frame }
        }));
        background.log_energy -= CODING_LOSS[mode as usize];
        Sid { isf: search_noise(&background.isf), energy: background.energy_index(), dither: 0 }
    }
}
