//! Where another server takes SIP: at an address, or under a name that DNS resolves (RFC 3263).

use crate::values::Place;
use serde::{Deserialize, Serialize};
use std::fmt;
use talkplane_sip::Protocol;

/// Where a partner takes SIP.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub enum ServerAddress {
    /// An IP address with its port.
    Fixed(Place),
    /// A domain name. Without a port, its SRV records are looked for first.
    Named(Protocol, String, Option<u16>),
}

impl ServerAddress {
    /// The transport protocol.
    pub fn protocol(&self) -> Protocol {
        let (Self::Fixed(Place(protocol, _)) | Self::Named(protocol, ..)) = self;
        *protocol
    }
}

/// Whether a text is a domain name, and not a faulty IP address.
pub fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        (1..=63).contains(&label.len()) && label.bytes().all(is_allowed)
    };
    let mut labels = text.strip_suffix('.').unwrap_or(text).split('.');
    let last = labels.clone().next_back().unwrap_or_default();
    text.len() <= 254 && labels.all(is_label) && last.starts_with(char::is_alphabetic)
}

impl TryFrom<String> for ServerAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let named = || {
            let (protocol, rest) = text.trim().split_once(':')?;
            let (name, port) = match rest.split_once(':') {
                Some((name, port)) => (name, Some(port.parse().ok().filter(|&port| port != 0)?)),
                None => (rest, None),
            };
            let name = is_host_name(name).then(|| name.to_ascii_lowercase())?;
            Some(Self::Named(Place::protocol_named(protocol)?, name, port))
        };
        Place::try_from(text.clone()).ok().map(Self::Fixed).or_else(named).ok_or_else(|| {
            format!(
                "{text:?} is not a server's address; write one like \"udp:192.0.2.9:5060\" or \"tls:ptt.example.org\""
            )
        })
    }
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(place) => place.fmt(out),
            Self::Named(protocol, name, Some(port)) => write!(out, "{protocol}:{name}:{port}"),
            Self::Named(protocol, name, None) => write!(out, "{protocol}:{name}"),
        }
    }
}

impl From<ServerAddress> for String {
    fn from(address: ServerAddress) -> Self {
        address.to_string()
    }
}
