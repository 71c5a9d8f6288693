//! The two groups of SAKKE, and multiplication of a fixed element of either in constant time.

use super::parameters::{Element, Scalar};
use crypto_bigint::{Choice, CtAssign, CtEq, U1024};

/// A group whose operation has no special case, so that it takes the same time for any input.
pub(super) trait Group: Copy {
    const IDENTITY: Self;

    fn combine(&self, other: &Self) -> Self;

    fn assign_if(&mut self, other: &Self, choice: Choice);
}

pub(super) fn triple(element: Element) -> Element {
    element.double() + element
}

/// A point of the curve, in projective coordinates.
#[derive(Clone, Copy)]
pub(super) struct Point([Element; 3]);

impl Point {
    pub(super) fn new([x, y]: [Element; 2]) -> Self {
        Self([x, y, Element::ONE])
    }

    /// The point's x and y, unless it is the identity.
    pub(super) fn affine(&self) -> Option<[Element; 2]> {
        let [x, y, z] = self.0;
        let inverse = z.invert().into_option()?;
        Some([x * inverse, y * inverse])
    }
}

impl Group for Point {
    const IDENTITY: Self = Self([Element::ZERO, Element::ONE, Element::ZERO]);

    /// The addition of Renes, Costello and Batina (2016) for a = -3 and b = 0. It is complete in a subgroup of odd order.
    fn combine(&self, other: &Self) -> Self {
        let ([x1, y1, z1], [x2, y2, z2]) = (self.0, other.0);
        let (xx, yy, zz) = (x1 * x2, y1 * y2, z1 * z2);
        let xy = (x1 + y1) * (x2 + y2) - xx - yy;
        let yz = (y1 + z1) * (y2 + z2) - yy - zz;
        let xz = triple((x1 + z1) * (x2 + z2) - xx - zz);
        let (sum, difference) = (yy + xz, yy - xz);
        let (outer, inner) = (triple(xx + triple(zz)), triple(xx - zz));
        Self([
            xy * sum + yz * outer,
            sum * difference - inner * outer,
            yz * difference + xy * inner,
        ])
    }

    fn assign_if(&mut self, other: &Self, choice: Choice) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| own.ct_assign(other, choice));
    }
}

/// A value of the pairing: a + bi, of which only the ratio counts (RFC 6508 2.1).
#[derive(Clone, Copy)]
pub(super) struct Paired(pub(super) [Element; 2]);

impl Paired {
    pub(super) fn square(&self) -> Self {
        let [a, b] = self.0;
        Self([(a + b) * (a - b), (a * b).double()])
    }

    /// The value as one number, b / a.
    pub(super) fn ratio(&self) -> Option<Element> {
        let [a, b] = self.0;
        Some(b * a.invert().into_option()?)
    }
}

impl Group for Paired {
    const IDENTITY: Self = Self([Element::ONE, Element::ZERO]);

    fn combine(&self, other: &Self) -> Self {
        let ([a, b], [c, d]) = (self.0, other.0);
        let (real, imaginary) = (a * c, b * d);
        Self([real - imaginary, (a + b) * (c + d) - real - imaginary])
    }

    fn assign_if(&mut self, other: &Self, choice: Choice) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| own.ct_assign(other, choice));
    }
}

/// How many bits of a multiplier are read at once, and how far apart those lie.
const TEETH: u32 = 6;
const SPACING: u32 = U1024::BITS.div_ceil(TEETH);

/// The sums of an element's multiples by 2 to each multiple of [`SPACING`] (Lim and Lee, 1994).
pub(super) struct Comb<G>(Vec<G>);

impl<G: Group> Comb<G> {
    pub(super) fn new(mut element: G) -> Self {
        let mut sums = vec![G::IDENTITY, element];
        for _ in 1..TEETH {
            element = (0..SPACING).fold(element, |own, _| own.combine(&own));
            let with_it = Vec::from_iter(sums.iter().map(|sum| sum.combine(&element)));
            sums.extend(with_it);
        }
        Self(sums)
    }

    /// The entry for one column of a multiplier's bits. Every entry is read, so that the cache does not tell which.
    fn entry(&self, multiplier: &U1024, column: u32) -> G {
        let bit = |tooth| u32::from(multiplier.bit(tooth * SPACING + column).to_u8()) << tooth;
        let (wanted, mut entry) = ((0..TEETH).map(bit).sum::<u32>(), G::IDENTITY);
        for (index, sum) in (0u32..).zip(&self.0) {
            entry.assign_if(sum, index.ct_eq(&wanted));
        }
        entry
    }

    /// The sum of some elements, each multiplied by its scalar.
    pub(super) fn sum<const N: usize>(terms: [(&Self, Scalar); N]) -> G {
        let terms = terms.map(|(comb, scalar)| (comb, scalar.retrieve()));
        let mut sum = G::IDENTITY;
        for column in (0..SPACING).rev() {
            sum = sum.combine(&sum);
            for (comb, multiplier) in &terms {
                sum = sum.combine(&comb.entry(multiplier, column));
            }
        }
        sum
    }
}
