//! The `a=key-mgmt` attribute, which carries a private call's key from end to end (RFC 4567, TS 33.180 7.2).

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use serde::{Deserialize, Serialize};

const ATTRIBUTE: &str = "key-mgmt";
const MIKEY: &str = "mikey";

/// One `a=key-mgmt` line, kept as it came so that a server can pass it on unread.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyManagement {
    value: String,
    /// Whether the line stands before the m-lines, and not under the voice stream's.
    pub at_session_level: bool,
}

impl KeyManagement {
    /// A line under the voice stream that carries a MIKEY message.
    pub fn from_mikey(message: &[u8]) -> Self {
        Self { value: format!("{MIKEY} {}", STANDARD.encode(message)), at_session_level: false }
    }

    /// The text after the colon: the protocol's name, and its data.
    pub fn value(&self) -> &str {
        &self.value
    }

    /// The MIKEY message, unless the line has another protocol's or is not base64.
    pub fn mikey(&self) -> Option<Vec<u8>> {
        STANDARD_NO_PAD.decode(self.mikey_text()?.trim_end_matches('=')).ok()
    }

    fn mikey_text(&self) -> Option<&str> {
        let (protocol, data) = self.value.trim().split_once(' ')?;
        protocol.eq_ignore_ascii_case(MIKEY).then(|| data.trim())
    }

    /// Reads the line that applies to a stream. The stream's own overrides the session's (section 3.1).
    pub(super) fn read(session: &sdp_types::Session, media: &sdp_types::Media) -> Option<Self> {
        Self::among(&media.attributes, false).or_else(|| Self::among(&session.attributes, true))
    }

    /// Picks the first line for MIKEY, or else the first of any protocol.
    fn among(attributes: &[sdp_types::Attribute], at_session_level: bool) -> Option<Self> {
        attributes
            .iter()
            .filter(|attribute| attribute.attribute == ATTRIBUTE)
            .filter_map(|attribute| attribute.value.clone())
            // A lax parser could take a control character for the end of the line.
            .filter(|value| !value.contains(char::is_control))
            .map(|value| Self { value, at_session_level })
            .min_by_key(|line| line.mikey_text().is_none())
    }

    /// The line, if it belongs at this level.
    pub(super) fn line(&self, at_session_level: bool) -> Option<String> {
        (self.at_session_level == at_session_level).then(|| format!("a={ATTRIBUTE}:{}", self.value))
    }
}
