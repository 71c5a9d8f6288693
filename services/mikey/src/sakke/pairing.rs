//! The Tate-Lichtenbaum pairing (RFC 6508 3.2).
//!
//! It is symmetric, so Miller's loop walks over the receiver's own key, and a message's point is only put into its lines.
//! No point of a sender's choosing is ever multiplied, and a key that opens many messages can keep its lines.

use super::group::{Group, Paired, triple};
use super::parameters::{Element, ORDER};
use crypto_bigint::U1024;

/// One step of Miller's loop: the function (x, y) to `slope` x + `offset` + `scale` y i.
#[derive(Clone, Copy)]
pub(super) struct Line {
    is_tangent: bool,
    slope: Element,
    offset: Element,
    scale: Element,
}

/// A multiple of the key, in Jacobian coordinates.
struct Walk([Element; 3]);

impl Walk {
    fn double(&mut self) -> Line {
        let [x, y, z] = self.0;
        let (zz, twice_yy) = (z.square(), y.square().double());
        let (rise, run) = (triple((x - zz) * (x + zz)), (y * z).double());
        let product = (x * twice_yy).double();
        let next_x = rise.square() - product.double();
        self.0 = [next_x, rise * (product - next_x) - twice_yy.square().double(), run];
        Line { is_tangent: true, slope: rise * zz, offset: rise * x - twice_yy, scale: run * zz }
    }

    fn add(&mut self, [key_x, key_y]: [Element; 2]) -> Line {
        let [x, y, z] = self.0;
        let zz = z.square();
        let (gap, rise) = (key_x * zz - x, key_y * zz * z - y);
        let (run, gap_squared) = (z * gap, gap.square());
        let (gap_cubed, product) = (gap * gap_squared, x * gap_squared);
        let next_x = rise.square() - gap_cubed - product.double();
        self.0 = [next_x, rise * (product - next_x) - y * gap_cubed, run];
        Line { is_tangent: false, slope: rise, offset: rise * key_x - key_y * run, scale: run }
    }
}

/// The lines of a key. The walk follows the non-adjacent form of q - 1, which is public.
pub(super) fn lines([x, y]: [Element; 2]) -> impl Iterator<Item = Line> {
    let once = ORDER.wrapping_sub(&U1024::ONE);
    let thrice = once.wrapping_add(&once).wrapping_add(&once);
    let mut walk = Walk([x, y, Element::ONE]);
    (1..thrice.bit_width_vartime() - 1).rev().flat_map(move |bit| {
        let tangent = walk.double();
        let chord = match (thrice.bit_vartime(bit), once.bit_vartime(bit)) {
            (true, false) => Some(walk.add([x, y])),
            (false, true) => Some(walk.add([x, -y])),
            _ => None,
        };
        [tangent].into_iter().chain(chord)
    })
}

/// The pairing of a point with the key whose lines these are.
pub(super) fn pair(lines: impl Iterator<Item = Line>, [x, y]: [Element; 2]) -> Paired {
    let mut value = Paired::IDENTITY;
    for line in lines {
        if line.is_tangent {
            value = value.square();
        }
        value = value.combine(&Paired([line.slope * x + line.offset, line.scale * y]));
    }
    value.square().square()
}
