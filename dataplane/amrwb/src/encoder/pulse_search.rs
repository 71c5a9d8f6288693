//! Choosing the pulses of a subframe.
//!
//! The standard searches a tree, two pulses at a time. This search assumes a gain, which makes the
//! best place for one pulse a plain minimum over its track. It places every pulse so, and then in
//! further passes corrects the gain, takes each pulse out and puts it back where it now does best.
//!
//! Vectors here are in track order: the 16 positions of track 0, then those of track 1, and so on.

use crate::filter::ImpulseResponse;
use crate::pulses::{self, MAX_PULSES, Pulse, TRACK_LEN, TRACKS};
use crate::simd::{LANES, Simd, Vector, dot, tag};
use crate::{Mode, SUBFRAME, Subframe};

const BLOCKS: usize = SUBFRAME / LANES;
/// Vectors for one track.
const TRACK_BLOCKS: usize = TRACK_LEN / LANES;

/// How often each pulse is placed again. Twice as many passes gain only 0.03 dB.
const FURTHER_PASSES: usize = 2;
const SIGNS: [f32; 2] = [1.0, -1.0];

/// The correlations between the responses to pulses at any two places.
#[repr(align(64))]
pub(super) struct Covariance {
    rows: [Subframe; SUBFRAME],
    diagonal: Subframe,
}

/// The place in track order of a sample.
const fn place(sample: usize) -> usize {
    sample % TRACKS * TRACK_LEN + sample / TRACKS
}

/// The sample at a place in track order.
const fn sample(place: usize) -> usize {
    place % TRACK_LEN * TRACKS + place / TRACK_LEN
}

impl Covariance {
    pub(super) const ZERO: Self = Self { rows: [[0.0; _]; _], diagonal: [0.0; _] };

    /// Fills the matrix from its last sample back. Two pulses that both come a sample earlier have
    /// the same correlation, plus the product of the responses' ends, which were cut off before.
    #[inline(always)]
    fn fill<S: Simd>(&mut self, simd: S, response: &[f32]) {
        let (response, mut ends) = (&response[..SUBFRAME], [0.0; SUBFRAME]);
        for at in 0..SUBFRAME {
            ends[at] = response[SUBFRAME - 1 - sample(at)];
        }
        let mut row = [simd.zero(); BLOCKS];
        for position in (0..TRACK_LEN).rev() {
            for track in (0..TRACKS).rev() {
                let at = track * TRACK_LEN + position;
                let [a, b, c, d, e, f, g, h] = row;
                row = [c, d, e, f, g, h, a.shift_in(b), b.shift_in(simd.zero())];
                for block in 0..BLOCKS {
                    let others = simd.load(&ends, block * LANES);
                    row[block] = row[block].plus_product(simd.splat(ends[at]), others);
                    row[block].store(&mut self.rows[at], block * LANES);
                }
            }
        }
        for at in 0..SUBFRAME {
            self.diagonal[at] = self.rows[at][at];
        }
    }
}

/// What a search has found.
pub(super) struct Code {
    pub(super) indices: [u32; TRACKS],
    pub(super) pulses: Subframe,
}

/// The pulses whose response comes nearest to `target`, once it is scaled.
#[inline(always)]
pub(super) fn search<S: Simd>(
    simd: S,
    mode: Mode,
    (target, response): (&Subframe, &ImpulseResponse),
    covariance: &mut Covariance,
) -> Code {
    let (by_sample, mut correlations) = (response.filter_backward(simd, target), [0.0; SUBFRAME]);
    for at in 0..SUBFRAME {
        correlations[at] = by_sample[sample(at)];
    }
    covariance.fill(simd, response.samples());
    let mut code = Code { indices: [0; TRACKS], pulses: [0.0; SUBFRAME] };
    if mode == Mode::Kbps6_60 {
        for (track, at) in search_pair(simd, covariance, &correlations).into_iter().enumerate() {
            let is_negative = correlations[at] < 0.0;
            code.pulses[sample(at)] = if is_negative { -1.0 } else { 1.0 };
            code.indices[track] = pulses::encode(mode, &[Pulse::new(sample(at) / 2, is_negative)]);
        }
        return code;
    }

    let counts = mode.pulses();
    let total = counts.iter().sum::<usize>();
    let energy = total as f32 * dot(simd, response.samples(), response.samples());
    let full_gain = (dot(simd, target, target) / energy).sqrt().max(1e-9);
    let (mut choices, mut best_merit) = ([[0; MAX_PULSES]; TRACKS], f32::MIN);
    for share in first_gains(total) {
        let mut search = Search::new(simd, covariance, &correlations, share * full_gain);
        search.pass::<false>(counts);
        let mut merit = search.correct_gain();
        for _ in 0..FURTHER_PASSES {
            search.pass::<true>(counts);
            merit = search.correct_gain();
        }
        if merit > best_merit {
            (choices, best_merit) = (search.choices, merit);
        }
    }
    for track in 0..TRACKS {
        let mut pulses = [Pulse::default(); MAX_PULSES];
        for slot in 0..counts[track] {
            let (at, sign) = split(track, choices[track][slot]);
            code.pulses[sample(at)] += SIGNS[sign];
            pulses[slot] = Pulse::new(at % TRACK_LEN, sign == 1);
        }
        code.indices[track] = pulses::encode(mode, &pulses[..counts[track]]);
    }
    code
}

/// The gains from which searches start, as shares of the one that gives the target's whole energy.
/// The fewer the pulses, the more the result depends on the start.
fn first_gains(pulses: usize) -> &'static [f32] {
    match pulses {
        ..=12 => &[0.9, 0.65, 0.45],
        13..=18 => &[0.8, 0.55],
        _ => &[0.67],
    }
}

/// The place of a choice on a track, and its entry in [`SIGNS`].
#[inline(always)]
fn split(track: usize, choice: u8) -> (usize, usize) {
    let choice = usize::from(choice);
    (track * TRACK_LEN + choice % TRACK_LEN, choice / TRACK_LEN % 2)
}

/// A set of pulses that is being improved.
struct Search<'a, S: Simd> {
    simd: S,
    covariance: &'a Covariance,
    correlations: &'a Subframe,
    /// The gain with either sign.
    gains: [f32; 2],
    /// The correlation of each place's response with what the pulses leave of the target.
    remaining: [S::Vector; BLOCKS],
    /// Each pulse's position on its track, plus 16 if it is negative.
    choices: [[u8; MAX_PULSES]; TRACKS],
    /// The sum of the pulses at each place.
    amplitudes: Subframe,
}

impl<'a, S: Simd> Search<'a, S> {
    #[inline(always)]
    fn new(simd: S, covariance: &'a Covariance, correlations: &'a Subframe, gain: f32) -> Self {
        let mut remaining = [simd.zero(); BLOCKS];
        for block in 0..BLOCKS {
            remaining[block] = simd.load(correlations, block * LANES);
        }
        let (choices, amplitudes) = ([[0; _]; _], [0.0; _]);
        Self {
            simd,
            covariance,
            correlations,
            gains: [gain, -gain],
            remaining,
            choices,
            amplitudes,
        }
    }

    /// Places every pulse, taking the tracks in turn.
    #[inline(always)]
    fn pass<const IS_PLACED: bool>(&mut self, counts: [usize; TRACKS]) {
        for slot in 0..counts[0].min(MAX_PULSES) {
            self.choose::<IS_PLACED>(0, slot);
            self.choose::<IS_PLACED>(1, slot);
            if slot < counts[2] {
                self.choose::<IS_PLACED>(2, slot);
                self.choose::<IS_PLACED>(3, slot);
            }
        }
    }

    #[inline(always)]
    fn choose<const IS_PLACED: bool>(&mut self, track: usize, slot: usize) {
        let (simd, old_choice) = (self.simd, self.choices[track][slot]);
        let (old_at, old_sign) = split(track, old_choice);
        let half_gain = simd.splat(0.5 * self.gains[0]);
        let mut best = [simd.zero(); TRACK_BLOCKS];
        for part in 0..TRACK_BLOCKS {
            let block = track * TRACK_BLOCKS + part;
            let mut remaining = self.remaining[block];
            if IS_PLACED {
                let own = simd.load(&self.covariance.rows[old_at], block * LANES);
                remaining = remaining.plus_product(simd.splat(self.gains[old_sign]), own);
            }
            let cost = half_gain * simd.load(&self.covariance.diagonal, block * LANES);
            let positive = (cost - remaining).tagged(part * LANES);
            let negative = (cost + remaining).tagged(part * LANES + TRACK_LEN);
            best[part] = positive.min(negative);
        }
        let mut choice = tag(best[0].min(best[1]).least()) as u8;
        if IS_PLACED {
            // Most pulses stay, so the processor can start on the next before this one is decided.
            if choice == old_choice {
                return;
            }
            self.add(old_at, 1 - old_sign);
        }
        let (at, sign) = split(track, choice);
        if self.amplitudes[at] * SIGNS[sign] < 0.0 {
            // Not every index can say that two pulses cancel.
            std::hint::cold_path();
            choice = if IS_PLACED { old_choice } else { choice ^ TRACK_LEN as u8 };
        }
        self.choices[track][slot] = choice;
        let (at, sign) = split(track, choice);
        self.add(at, sign);
    }

    #[inline(always)]
    fn add(&mut self, at: usize, sign: usize) {
        let (row, gain) = (&self.covariance.rows[at], self.simd.splat(self.gains[sign]));
        for block in 0..BLOCKS {
            let row = self.simd.load(row, block * LANES);
            self.remaining[block] = self.remaining[block].minus_product(gain, row);
        }
        self.amplitudes[at] += SIGNS[sign];
    }

    /// Takes the best gain for the present pulses. Returns the energy that they then explain.
    #[inline(always)]
    fn correct_gain(&mut self) -> f32 {
        let simd = self.simd;
        let (mut correlation, mut energy) = (simd.zero(), simd.zero());
        for block in 0..BLOCKS {
            let amplitudes = simd.load(&self.amplitudes, block * LANES);
            let whole = simd.load(self.correlations, block * LANES);
            correlation = correlation.plus_product(amplitudes, whole);
            energy = energy.plus_product(amplitudes, whole - self.remaining[block]);
        }
        let correlation = correlation.sum();
        let factor = (correlation / energy.sum().max(1e-20)).clamp(0.25, 4.0);
        for block in 0..BLOCKS {
            let whole = simd.load(self.correlations, block * LANES);
            self.remaining[block] =
                whole.minus_product(simd.splat(factor), whole - self.remaining[block]);
        }
        self.gains = [factor * self.gains[0], factor * self.gains[1]];
        correlation * self.gains[0]
    }
}

/// The best places for one pulse on an even sample and one on an odd, each with the sign of its
/// correlation. There are few enough to try all.
#[inline(always)]
fn search_pair<S: Simd>(simd: S, covariance: &Covariance, correlations: &Subframe) -> [usize; 2] {
    let (mut best, mut least) = ([0, TRACK_LEN], f32::MAX);
    for even in (0..SUBFRAME).step_by(2).map(place) {
        let (sign, size) = (correlations[even].signum(), correlations[even].abs());
        let mut costs = simd.splat(f32::MAX);
        for first in [TRACK_LEN, TRACK_LEN + LANES, 3 * TRACK_LEN, 3 * TRACK_LEN + LANES] {
            let odd = simd.load(correlations, first);
            let signs = odd.select_by_sign(simd.splat(-1.0), simd.splat(1.0));
            let correlation = simd.splat(size).plus_product(signs, odd);
            let alone = simd.splat(covariance.diagonal[even] + 1e-9)
                + simd.load(&covariance.diagonal, first);
            let shared = signs * simd.load(&covariance.rows[even], first);
            let energy = alone.plus_product(simd.splat(2.0 * sign), shared);
            let cost = simd.splat(1e-20).minus_product(correlation, correlation / energy);
            costs = costs.min(cost.tagged(first));
        }
        let cost = costs.least();
        if cost < least {
            (best, least) = ([even, tag(cost) % SUBFRAME], cost);
        }
    }
    best
}
