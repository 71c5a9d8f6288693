//! SAKKE (RFC 6508): a 128-bit secret, encrypted to an identity.

mod group;
mod pairing;
mod parameters;
#[cfg(test)]
mod tests;

use crypto_bigint::{CtEq, U1024};
use group::{Comb, Paired, Point, triple};
use pairing::Line;
use parameters::{BASE, BASE_PAIRED, Element, Scalar};
use sha2::{Digest, Sha256};
use std::sync::{LazyLock, OnceLock};

const NUMBER_BYTES: usize = 128;
const POINT_BYTES: usize = 1 + 2 * NUMBER_BYTES;
const UNCOMPRESSED: u8 = 4;

static BASE_COMB: LazyLock<Comb<Point>> = LazyLock::new(|| Comb::new(Point::new(BASE)));
static PAIRED_COMB: LazyLock<Comb<Paired>> =
    LazyLock::new(|| Comb::new(Paired([Element::ONE, BASE_PAIRED])));

/// The secret that is carried, which the RFC calls the shared secret value.
pub(crate) type Secret = [u8; 16];

/// The last 128 bytes as a number, modulo q.
fn scalar(bytes: &[u8]) -> Scalar {
    let mut padded = [0; NUMBER_BYTES];
    padded.iter_mut().rev().zip(bytes.iter().rev()).for_each(|(own, byte)| *own = *byte);
    Scalar::new(&U1024::from_be_slice(&padded))
}

/// Reads a point that is on the curve, and is not the one of order 2.
fn read_point(bytes: &[u8]) -> Option<[Element; 2]> {
    let (&UNCOMPRESSED, coordinates) = bytes.split_first()? else { return None };
    let ([x, y], []) = coordinates.as_chunks::<NUMBER_BYTES>() else { return None };
    let [x, y] = [x, y].map(|number| Element::new(&U1024::from_be_slice(number)));
    let is_on_curve = y.square() == x.square() * x - triple(x) && y != Element::ZERO;
    (is_on_curve && write_point([x, y]) == bytes).then_some([x, y])
}

fn write_point([x, y]: [Element; 2]) -> Vec<u8> {
    [&[UNCOMPRESSED][..], &x.retrieve().to_be_bytes(), &y.retrieve().to_be_bytes()].concat()
}

/// So many blocks of HashToIntegerRange (RFC 6508 5.1), before its reduction.
fn expand(input: &[u8], blocks: usize) -> Vec<u8> {
    let (digest, mut counter) = (Sha256::digest(input), [0; 32]);
    let block = |_| {
        counter = Sha256::digest(counter).into();
        Sha256::new().chain_update(counter).chain_update(digest).finalize()
    };
    (0..blocks).flat_map(block).collect()
}

/// A secret, hidden under a value of the pairing or brought out again.
fn masked(secret: &Secret, paired: Paired) -> Option<Secret> {
    let mask = expand(&paired.ratio()?.retrieve().to_be_bytes(), 1);
    Some(std::array::from_fn(|at| secret[at] ^ mask[16 + at]))
}

/// A KMS's master secret z.
pub(crate) struct MasterKey(Scalar);

impl MasterKey {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        Self(scalar(bytes))
    }

    /// The key that a seed stands for.
    pub(crate) fn from_seed(seed: &[u8]) -> Self {
        Self::new(&expand(seed, 4))
    }

    pub(crate) fn public_key(&self) -> PublicKey {
        let point = Comb::sum([(&*BASE_COMB, self.0)]).affine();
        PublicKey { point: point.expect("a hash is not 0 modulo q"), comb: OnceLock::new() }
    }

    /// An identity's key (6.1.1). `None` for the one identity in 2 to the 1022 that has none.
    pub(crate) fn issue(&self, identity: &[u8]) -> Option<ReceiverKey> {
        let inverse = (scalar(identity) + self.0).invert().into_option()?;
        Some(ReceiverKey { point: Comb::sum([(&*BASE_COMB, inverse)]).affine()?, lines: None })
    }
}

/// A KMS's public key Z.
pub(crate) struct PublicKey {
    point: [Element; 2],
    comb: OnceLock<Comb<Point>>,
}

impl PublicKey {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self { point: read_point(bytes)?, comb: OnceLock::new() })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        write_point(self.point)
    }

    /// The multiplier r that a secret has for an identity, and the point R.
    fn commit(&self, identity: &[u8], secret: &Secret) -> Option<(Scalar, Vec<u8>)> {
        let r = scalar(&expand(&[secret, identity].concat(), 4));
        let own = self.comb.get_or_init(|| Comb::new(Point::new(self.point)));
        let point = Comb::sum([(&*BASE_COMB, r * scalar(identity)), (own, r)]);
        Some((r, write_point(point.affine()?)))
    }

    /// Encrypts a secret to an identity (6.2.1).
    pub(crate) fn encapsulate(&self, identity: &[u8], secret: &Secret) -> Option<Vec<u8>> {
        let (r, mut data) = self.commit(identity, secret)?;
        data.extend(masked(secret, Comb::sum([(&*PAIRED_COMB, r)]))?);
        Some(data)
    }
}

/// A receiver's secret key (RSK).
pub(crate) struct ReceiverKey {
    point: [Element; 2],
    lines: Option<Vec<Line>>,
}

impl ReceiverKey {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self { point: read_point(bytes)?, lines: None })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        write_point(self.point)
    }

    /// Spends half a megabyte on opening messages in half the time.
    pub(crate) fn prepare(&mut self) {
        self.lines = Some(pairing::lines(self.point).collect());
    }

    /// The secret in encapsulated data, if that was made for this key's identity (6.2.2).
    pub(crate) fn open(&self, kms: &PublicKey, identity: &[u8], data: &[u8]) -> Option<Secret> {
        let (stated, hidden) = data.split_at_checked(POINT_BYTES)?;
        let (point, hidden) = (read_point(stated)?, hidden.try_into().ok()?);
        let paired = match &self.lines {
            Some(lines) => pairing::pair(lines.iter().copied(), point),
            None => pairing::pair(pairing::lines(self.point), point),
        };
        let secret = masked(hidden, paired)?;
        kms.commit(identity, &secret)?.1[..].ct_eq(stated).to_bool().then_some(secret)
    }
}
