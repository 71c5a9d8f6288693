//! SRTP in SDP, with its keys as security descriptions (RFC 4568).

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use serde::{Deserialize, Serialize};
use talkplane_srtp::{Master, Suite};

pub(super) const SECURE_PROFILE: &str = "RTP/SAVP";

/// One `a=crypto` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crypto {
    /// The line's tag. An answer repeats that of the line which it chooses.
    pub tag: u32,
    /// The master key that the line's author sends with.
    pub master: Master,
}

/// What a voice stream says of SRTP.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Security {
    /// Whether the stream's profile is `RTP/SAVP`. Keys under `RTP/AVP` are only a wish (RFC 8643).
    pub is_required: bool,
    /// The `a=crypto` lines that we can use, or `None` if the stream has no such line at all.
    pub keys: Option<Vec<Crypto>>,
}

impl Security {
    /// SRTP with keys that the signalling does not carry.
    pub const END_TO_END: Self = Self { is_required: true, keys: None };

    /// SRTP with one of these keys.
    pub fn with_keys(is_required: bool, keys: Vec<Crypto>) -> Self {
        Self { is_required, keys: Some(keys) }
    }

    /// A new key in each suite.
    pub fn offer() -> Self {
        Self::with_keys(
            true,
            (1..)
                .zip(Suite::ALL)
                .map(|(tag, suite)| Crypto { tag, master: Master::random(suite) })
                .collect(),
        )
    }

    /// The keys that we can use.
    pub fn usable(&self) -> impl Iterator<Item = Crypto> {
        self.keys.iter().flatten().copied()
    }

    pub(super) fn read<'a>(profile: &str, lines: impl Iterator<Item = &'a str>) -> Self {
        let mut lines = lines.peekable();
        let keys = lines.peek().is_some().then(|| lines.filter_map(parse).collect());
        Self { is_required: profile.eq_ignore_ascii_case(SECURE_PROFILE), keys }
    }

    pub(super) fn profile(&self) -> &'static str {
        if self.is_required { SECURE_PROFILE } else { "RTP/AVP" }
    }

    pub(super) fn lines(&self) -> impl Iterator<Item = String> {
        self.usable().map(|Crypto { tag, master }| {
            format!(
                "a=crypto:{tag} {} inline:{}",
                master.suite().name(),
                STANDARD.encode(master.reveal())
            )
        })
    }
}

/// Reads the value of an `a=crypto` line. A line with several keys, an MKI of other than four
/// bytes, or a parameter that weakens or rekeys it, is of no use.
fn parse(line: &str) -> Option<Crypto> {
    let mut words = line.split_whitespace();
    let (tag, name, key) = (words.next()?.parse().ok()?, words.next()?, words.next()?);
    let suite = Suite::ALL.into_iter().find(|suite| suite.name().eq_ignore_ascii_case(name))?;
    if key.contains(';') || !words.all(|word| word.starts_with('-') || word.starts_with("WSH=")) {
        return None;
    }
    let mut parts = key.strip_prefix("inline:")?.split('|');
    let bytes = STANDARD_NO_PAD.decode(parts.next()?.trim_end_matches('=')).ok()?;
    let mki = match parts.find_map(|part| part.split_once(':')) {
        Some((number, length)) => {
            Some(number.parse::<u32>().ok().filter(|_| length == "4")?.to_be_bytes())
        }
        None => None,
    };
    Some(Crypto { tag, master: Master::new(suite, &bytes, mki)? })
}
