//! The noise that is played in a pause (TS 26.192).

use crate::frame::Content;
use crate::isf::{self, Isf};
use crate::noise::Noise;
use crate::pause::{Background, HANGOVER, MAX_FRAMES_WITHOUT_HANGOVER};
use crate::simd::{Simd, dot};
use crate::{CORE_FRAME, ORDER, SUBFRAME, SUBFRAMES, Subframe, remember};

/// Frames without a silence descriptor after which the noise fades out.
const MUTE_AFTER: u8 = 50;
/// What fading takes from the logarithm of the energy in each frame, and where it stops.
const FADE: f32 = 0.125;
const MUTED: f32 = -20.0;
/// The most frames over which a change is spread.
const MAX_TRANSITION: u8 = 32;

pub(super) struct ComfortNoise {
    is_playing: bool,
    /// The last frames of speech, newest first. The encoder's hangover makes them background.
    recent: [Background; HANGOVER],
    /// Frames since the encoder last analysed the background.
    since_analysis: u8,
    since_descriptor: u8,
    /// The noise moves from one description to the next over `transition` frames.
    from: Background,
    to: Background,
    transition: u8,
    is_dithered: bool,
    noise: Noise,
    dither: Noise,
}

impl ComfortNoise {
    pub(super) fn new() -> Self {
        Self {
            is_playing: false,
            recent: [Background::INITIAL; _],
            since_analysis: u8::MAX,
            since_descriptor: 0,
            from: Background::INITIAL,
            to: Background::INITIAL,
            transition: 1,
            is_dithered: false,
            noise: Noise::new(),
            dither: Noise::new(),
        }
    }

    pub(super) fn is_playing(&self) -> bool {
        self.is_playing
    }

    /// Notes a frame of speech, which ends a pause.
    #[inline(always)]
    pub(super) fn note_speech<S: Simd>(&mut self, simd: S, isf: &Isf, excitation: &[f32]) {
        let excitation = &excitation[..CORE_FRAME];
        remember(&mut self.recent, Background::new(*isf, dot(simd, excitation, excitation)));
        self.since_analysis = self.since_analysis.saturating_add(1);
        self.is_playing = false;
    }

    /// The envelope and the excitation of a frame of a pause.
    #[inline(always)]
    pub(super) fn generate<S: Simd>(
        &mut self,
        simd: S,
        content: &Content,
    ) -> (Isf, [Subframe; SUBFRAMES]) {
        let background = self.advance(content);
        let noise: [f32; CORE_FRAME] = self.noise.take();
        let gain = (background.frame_energy() / dot(simd, &noise, &noise)).sqrt();
        let mut excitation = [[0.0; SUBFRAME]; SUBFRAMES];
        for (sample, noise) in excitation.as_flattened_mut().iter_mut().zip(&noise) {
            *sample = gain * noise;
        }
        (background.isf, excitation)
    }

    fn advance(&mut self, content: &Content) -> Background {
        let is_first = !std::mem::replace(&mut self.is_playing, true);
        self.since_descriptor = self.since_descriptor.saturating_add(1);
        if let Content::SidUpdate(_, sid) = content {
            self.from = std::mem::replace(&mut self.to, Background::decode(sid));
            self.transition = std::mem::take(&mut self.since_descriptor).clamp(2, MAX_TRANSITION);
            self.is_dithered = sid.dither == 1;
        } else if is_first && self.since_analysis >= MAX_FRAMES_WITHOUT_HANGOVER {
            // The first descriptor is empty. The last frame of the hangover counts twice.
            let frames: [_; HANGOVER + 1] = std::array::from_fn(|at| self.recent[at % HANGOVER]);
            self.to = Background::average(&frames);
        } else if !is_first && self.since_descriptor > MUTE_AFTER {
            self.to.log_energy = (self.to.log_energy - FADE).max(MUTED);
        }
        if is_first {
            (self.from, self.since_descriptor) = (self.to, 0);
        }
        self.since_analysis = 0;
        let share = (f32::from(self.since_descriptor) / f32::from(self.transition)).min(1.0);
        let background = Background {
            isf: isf::blend(&self.from.isf, &self.to.isf, share),
            log_energy: self.from.log_energy + share * (self.to.log_energy - self.from.log_energy),
        };
        if self.is_dithered { self.dithered(background) } else { background }
    }

    /// Varies the level and the envelope from frame to frame, as those of a busy background vary.
    fn dithered(&mut self, mut background: Background) -> Background {
        const MIN_GAP: f32 = 448.0;
        let mut triangular = || 0.5 * (self.dither.next() + self.dither.next());
        background.log_energy += 0.29 * triangular();
        let mut floor = isf::MIN_GAP;
        for (at, frequency) in background.isf[..ORDER - 1].iter_mut().enumerate() {
            *frequency = (*frequency + (256 + 2 * at) as f32 * triangular()).max(floor);
            floor = *frequency + MIN_GAP;
        }
        background
    }
}
