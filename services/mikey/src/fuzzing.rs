//! The way in to what only a signed message reaches, for the fuzz target.

use crate::eccsi::SIGNATURE_BYTES;
use crate::message::Reader;
use crate::{IMessage, KeyParameters, KeySet};

/// Opens a message from an identity to itself: as it is, and then signed anew, as any user could sign it.
///
/// Returns whether it had a key then. The bytes are also read as key parameters that have been decrypted.
pub fn fuzz(keys: &KeySet, message: &[u8]) -> bool {
    let opens =
        |bytes: &[u8]| IMessage::parse(bytes).and_then(|own| own.open(keys, &keys.user)).is_ok();
    let signed = &message[..message.len().saturating_sub(SIGNATURE_BYTES)];
    KeyParameters::read(Reader(message));
    opens(message);
    opens(&[signed, &keys.signing.sign(signed)].concat())
}
