//! ECCSI (RFC 6507): signatures under an identity, on P-256 with SHA-256.

use p256::elliptic_curve::PrimeField;
use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::{FieldBytes, ProjectivePoint, Scalar};
use sha2::{Digest, Sha256};

const POINT_BYTES: usize = 65;
/// The length of a signature: r, s and the signer's token.
pub(crate) const SIGNATURE_BYTES: usize = 2 * 32 + POINT_BYTES;

fn write_point(point: &ProjectivePoint) -> Vec<u8> {
    point.to_affine().to_sec1_point(false).as_bytes().into()
}

/// Reads a point that is on the curve, and is not the identity.
fn read_point(bytes: &[u8]) -> Option<ProjectivePoint> {
    let key = p256::PublicKey::from_sec1_bytes(bytes).ok().filter(|_| bytes.len() == POINT_BYTES);
    Some(key?.to_projective())
}

fn read_scalar(bytes: &[u8]) -> Option<Scalar> {
    Scalar::from_repr(bytes.try_into().ok()?).into()
}

fn hash(parts: &[&[u8]]) -> FieldBytes {
    parts.iter().fold(Sha256::new(), |digest, part| digest.chain_update(part)).finalize()
}

fn random_scalar() -> Scalar {
    loop {
        if let Some(scalar) = read_scalar(&rand::random::<[u8; 32]>()) {
            return scalar;
        }
    }
}

/// A KMS's secret authentication key (KSAK).
pub(crate) struct MasterKey(Scalar);

impl MasterKey {
    /// The key that a seed stands for.
    pub(crate) fn from_seed(seed: &[u8]) -> Self {
        Self(Scalar::reduce(&hash(&[seed])))
    }

    pub(crate) fn public_key(&self) -> PublicKey {
        PublicKey(ProjectivePoint::GENERATOR * self.0)
    }

    /// An identity's key (5.1.1). Each call gives another.
    pub(crate) fn issue(&self, identity: &[u8]) -> SigningKey {
        self.issue_with(identity, random_scalar())
    }

    fn issue_with(&self, identity: &[u8], ephemeral: Scalar) -> SigningKey {
        let token = write_point(&(ProjectivePoint::GENERATOR * ephemeral));
        let binding = self.public_key().binding(identity, &token);
        SigningKey { secret: self.0 + Scalar::reduce(&binding) * ephemeral, token, binding }
    }
}

/// A KMS's public authentication key (KPAK).
pub(crate) struct PublicKey(ProjectivePoint);

impl PublicKey {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        read_point(bytes).map(Self)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        write_point(&self.0)
    }

    /// The hash HS, which binds a token to an identity.
    fn binding(&self, identity: &[u8], token: &[u8]) -> FieldBytes {
        hash(&[&write_point(&ProjectivePoint::GENERATOR), &self.to_bytes(), identity, token])
    }

    /// The public key that goes with an identity's token, and their binding.
    fn signer(&self, identity: &[u8], token: &[u8]) -> Option<(ProjectivePoint, FieldBytes)> {
        let binding = self.binding(identity, token);
        Some((read_point(token)? * Scalar::reduce(&binding) + self.0, binding))
    }

    /// Whether an identity has signed a message (5.2.2).
    pub(crate) fn verifies(&self, identity: &[u8], message: &[u8], signature: &[u8]) -> bool {
        self.check(identity, message, signature).is_some()
    }

    fn check(&self, identity: &[u8], message: &[u8], signature: &[u8]) -> Option<()> {
        let (r, rest) = signature.split_first_chunk::<32>()?;
        let (s, token) = rest.split_at_checked(32)?;
        let (r, s) = (FieldBytes::from(*r), read_scalar(s)?);
        let (signer, binding) = self.signer(identity, token)?;
        let digest = Scalar::reduce(&hash(&[&binding, &r, message]));
        let point = ProjectivePoint::GENERATOR * (s * digest) + signer * (s * Scalar::reduce(&r));
        (point.to_affine().x() == r && r != FieldBytes::default()).then_some(())
    }
}

/// A signer's secret key (SSK), with its public validation token (PVT).
pub(crate) struct SigningKey {
    secret: Scalar,
    token: Vec<u8>,
    binding: FieldBytes,
}

impl SigningKey {
    /// Reads a key, if the KMS has issued it to this identity (5.1.2).
    pub(crate) fn from_bytes(
        kms: &PublicKey,
        identity: &[u8],
        secret: &[u8],
        token: &[u8],
    ) -> Option<Self> {
        let (secret, (public, binding)) = (read_scalar(secret)?, kms.signer(identity, token)?);
        (ProjectivePoint::GENERATOR * secret == public).then(|| Self {
            secret,
            token: token.into(),
            binding,
        })
    }

    /// The secret key and the token.
    pub(crate) fn to_bytes(&self) -> (Vec<u8>, Vec<u8>) {
        (self.secret.to_bytes().to_vec(), self.token.clone())
    }

    /// Signs a message (5.2.1).
    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        loop {
            if let Some(signature) = self.sign_with(message, random_scalar()) {
                return signature;
            }
        }
    }

    fn sign_with(&self, message: &[u8], ephemeral: Scalar) -> Option<Vec<u8>> {
        let r = (ProjectivePoint::GENERATOR * ephemeral).to_affine().x();
        let digest = Scalar::reduce(&hash(&[&self.binding, &r, message]));
        let inverse = (digest + Scalar::reduce(&r) * self.secret).invert().into_option()?;
        Some([&r[..], &(inverse * ephemeral).to_bytes(), &self.token].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDENTITY: &[u8] = b"2011-02\0tel:+447700900123\0";
    const PUBLIC: &str = "0450D4670BDE75244F28D2838A0D25558A7A72686D4522D4C8273FB6442AEBFA\
     93DBDD37551AFD263B5DFD617F3960C65A8C298850FF99F20366DCE7D4367217\
     F4";
    const SECRET: &str = "23F374AE1F4033F3E9DBDDAAEF20F4CF0B86BBD5A138A5AE9E7E006B34489A0D";
    const SIGNATURE: &str = "269D4C8FDEB66A74E4EF8C0D5DCC597DDFE6029C2AFFC4936008CD2CC1045D81\
     E09B528D0EF8D6DF1AA3ECBF80110CFCEC9FC68252CEBB679F4134846940CCFD\
     04758A142779BE89E829E71984CB40EF758CC4AD775FC5B9A3E1C8ED52F6FA36\
     D9A79D247692F4EDA3A6BDAB77D6AA6474A464AE4934663C5265BA7018BA091F\
     79";

    #[test]
    fn the_keys_and_the_signature_of_rfc_6507_come_out_and_no_changed_one_verifies() {
        let master = MasterKey(Scalar::from(0x12345u64));
        let public = master.public_key();
        assert_eq!(hex::encode_upper(public.to_bytes()), PUBLIC);
        let key = master.issue_with(IDENTITY, Scalar::from(0x23456u64));
        assert_eq!(hex::encode_upper(key.to_bytes().0), SECRET);
        let signature = key.sign_with(b"message\0", Scalar::from(0x34567u64)).unwrap();
        assert_eq!(hex::encode_upper(&signature), SIGNATURE);
        assert!(public.verifies(IDENTITY, b"message\0", &signature));
        assert!(!public.verifies(b"another", b"message\0", &signature));
        assert!(!public.verifies(IDENTITY, b"message", &signature));
        for at in 0..signature.len() {
            let mut changed = signature.clone();
            changed[at] ^= 1;
            assert!(!public.verifies(IDENTITY, b"message\0", &changed), "{at}");
        }
        let zeros = [&[0; 64], &signature[64..]].concat();
        assert!(!public.verifies(IDENTITY, b"message\0", &zeros));
        let (secret, token) = key.to_bytes();
        assert!(SigningKey::from_bytes(&public, IDENTITY, &secret, &token).is_some());
        assert!(SigningKey::from_bytes(&public, b"another", &secret, &token).is_none());
    }
}
