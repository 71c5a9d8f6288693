//! MIKEY-SAKKE as TS 33.180 has it: a KMS's keys, the message that carries a key, and what is derived from that.
//!
//! Whatever depends on a secret is computed by `crypto-bigint` and `p256`, with no branch or address that depends on it.
//! This code has had no outside audit.
//!
//! This crate is internal, and no part of the released interface.

mod eccsi;
mod fuzzing;
mod kdf;
mod key;
mod kms;
mod message;
mod parameters;
mod sakke;
mod xml;

#[doc(hidden)]
pub use fuzzing::fuzz;
pub use key::{Key, Purpose};
pub use kms::{Certificate, KeySet, Kms, NTP_TO_UNIX};
pub use message::{IMessage, MEDIA_TYPE, Opened};
pub use parameters::KeyParameters;
pub use xml::{KMS_NAMESPACE, KmsResponse, kms_error};

/// Why a message or a KMS's answer cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is not laid out as the standard has it.
    #[error("is malformed: {0}")]
    Malformed(&'static str),
    /// Its signature is not that of whom it should come from.
    #[error("is not signed by its sender")]
    Forged,
    /// Its key cannot be opened with the receiver's.
    #[error("is not for this receiver")]
    NotForUs,
}
