//! The two key derivation functions: 3GPP's (TS 33.180 annex F) and MIKEY's (RFC 3830 4.1.2).

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

pub(crate) fn hmac(key: &[u8], message: &[u8]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(message).finalize().into_bytes().into()
}

/// A function code, and then each parameter followed by its length.
pub(crate) fn input(code: u8, parameters: &[&[u8]]) -> Vec<u8> {
    let mut input = vec![code];
    for parameter in parameters {
        input.extend(*parameter);
        input.extend((parameter.len() as u16).to_be_bytes());
    }
    input
}

/// A 128-bit key, which is the last half of the function's output.
pub(crate) fn derive(key: &[u8], code: u8, parameters: &[&[u8]]) -> [u8; 16] {
    let output = hmac(key, &input(code, parameters));
    std::array::from_fn(|at| output[16 + at])
}

/// The first block of MIKEY's function, with HMAC-SHA-256 (RFC 6043 6.1).
pub(crate) fn mikey(key: &[u8], label: &[u8]) -> [u8; 32] {
    hmac(key, &[&hmac(key, label), label].concat())
}
