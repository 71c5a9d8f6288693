//! From spectral frequencies to linear predictors (TS 26.190 clauses 5.2.4 and 5.2.6).

use crate::isf::{self, NYQUIST};
use crate::simd::{LANES, Simd, Vector, vectorized};
use crate::tables::{filters, to_float};
use crate::{ORDER, SUBFRAMES};

/// The coefficients of `A(z)` after its leading 1.
pub(crate) type Predictor = [f32; ORDER];
/// Immittance spectral pairs, which are the cosines of the ISFs.
pub(crate) type Isp = [f32; ORDER];

/// Steps of [`COSINE`] from 0 to π.
pub(crate) const COSINE_STEPS: usize = 128;
pub(crate) static COSINE: [f32; COSINE_STEPS + 1] = to_float(&filters::COSINE, 15);
/// How much of each subframe's envelope is this frame's, and not the last one's.
pub(crate) const INTERPOLATION: [f32; SUBFRAMES] = [0.45, 0.8, 0.96, 1.0];
/// The highest order, that of the high band at 6.60 kbit/s.
pub(crate) const MAX_ORDER: usize = 20;

/// Converts ISFs to ISPs. The standard draws straight lines between the entries of a table, and
/// an exact cosine would move the lowest resonances away from those of other decoders.
#[inline(always)]
pub(crate) fn to_isp<const N: usize>(mut isf: [f32; N]) -> [f32; N] {
    isf[N - 1] *= 2.0;
    for value in &mut isf {
        let steps = value.clamp(0.0, NYQUIST - 1.0) * (COSINE_STEPS as f32 / NYQUIST);
        let whole = usize::from(steps as u8) % COSINE_STEPS;
        *value = COSINE[whole] + (steps - whole as f32) * (COSINE[whole + 1] - COSINE[whole]);
    }
    isf
}

/// The predictor of each subframe, between the last frame's envelope and this one's.
#[inline(always)]
pub(crate) fn interpolate<S: Simd>(simd: S, last: &Isp, next: &Isp) -> [Predictor; SUBFRAMES] {
    let mut isps = [*next; SUBFRAMES];
    for subframe in 0..SUBFRAMES - 1 {
        isps[subframe] = isf::blend(last, next, INTERPOLATION[subframe]);
    }
    to_predictors(simd, &isps)
}

/// Converts each subframe's ISPs to a predictor.
///
/// `A(z)` is the mean of a symmetric and an antisymmetric polynomial, whose roots are the even and
/// the odd ISPs. The eight polynomials of a frame are multiplied out side by side.
#[inline(always)]
pub(crate) fn to_predictors<S: Simd, const N: usize>(
    simd: S,
    isps: &[[f32; N]; SUBFRAMES],
) -> [[f32; N]; SUBFRAMES] {
    vectorized!(simd, multiply_out(simd, isps))
}

#[inline(always)]
fn multiply_out<S: Simd, const N: usize>(
    simd: S,
    isps: &[[f32; N]; SUBFRAMES],
) -> [[f32; N]; SUBFRAMES] {
    let half = N / 2;
    // The first halves of the polynomials, behind one zero.
    let mut terms = [simd.zero(); MAX_ORDER / 2 + 2];
    let mut scales = [0.0; LANES];
    for subframe in 0..SUBFRAMES {
        let last = isps[subframe][N - 1];
        (scales[2 * subframe], scales[2 * subframe + 1]) = (0.5 + 0.5 * last, 0.5 - 0.5 * last);
    }
    terms[1] = simd.vector(scales);
    // Neighbouring roots would make large terms, which later cancel and leave their rounding errors.
    for step in 0..half {
        let factor = 3 * step % half;
        let (mut roots, mut squares) = ([0.0; LANES], [1.0; LANES]);
        for subframe in 0..SUBFRAMES {
            roots[2 * subframe..][..2].copy_from_slice(&isps[subframe][2 * factor..][..2]);
            if factor == half - 1 {
                // The antisymmetric polynomial's last factor is 1 - 1/z².
                (roots[2 * subframe + 1], squares[2 * subframe + 1]) = (0.0, -1.0);
            }
        }
        let (roots, squares) = (simd.vector(roots), simd.vector(squares));
        for at in (2..half + 2).rev() {
            terms[at] = terms[at]
                .plus_product(squares, terms[at - 2])
                .minus_product(roots + roots, terms[at - 1]);
        }
    }
    let mut predictors = *isps;
    for power in 1..=half {
        let terms = terms[power + 1].lanes();
        for subframe in 0..SUBFRAMES {
            let (symmetric, antisymmetric) = (terms[2 * subframe], terms[2 * subframe + 1]);
            predictors[subframe][N - power - 1] = symmetric - antisymmetric;
            predictors[subframe][power - 1] = symmetric + antisymmetric;
        }
    }
    predictors
}

/// The factors that turn `A(z)` into `A(z / gamma)`, whose resonances are wider.
pub(crate) const fn powers<const N: usize>(gamma: f32) -> [f32; N] {
    let mut powers = [gamma; N];
    let mut at = 1;
    while at < N {
        powers[at] = powers[at - 1] * gamma;
        at += 1;
    }
    powers
}

/// Multiplies a predictor by the result of [`powers`].
#[inline(always)]
pub(crate) fn widen<const N: usize>(predictor: &[f32; N], powers: &[f32; N]) -> [f32; N] {
    std::array::from_fn(|at| predictor[at] * powers[at])
}
