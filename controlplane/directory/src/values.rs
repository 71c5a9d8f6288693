//! Values that are checked as they are read, so that an error can say what to write instead.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;
use talkplane_dataplane::table::Format;
use talkplane_sip::{Protocol, Uri};
use utoipa::ToSchema;

/// Writes a value as the text that it is read from.
macro_rules! written_as {
    ($($kind:ty: |$value:ident| $text:expr;)*) => {$(
        impl Serialize for $kind {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let $value = self;
                serializer.collect_str(&$text)
            }
        }
    )*};
}

written_as! {
    Id: |id| id;
    Domain: |domain| domain;
    Place: |place| place;
    Span: |span| humantime::format_duration(span.0);
}

/// An MCPTT ID, group ID or functional alias, in its one spelling.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String)]
pub struct Id(String);

impl Id {
    /// The ID that someone means who may have left out `sip:`, or that and the site's domain.
    #[doc(hidden)]
    pub fn completed(typed: &str, domain: &str) -> String {
        let typed = typed.trim();
        match typed.split_once('@') {
            _ if typed.split('@').next().is_some_and(|start| start.contains(':')) => typed.into(),
            Some(_) => format!("sip:{typed}"),
            None => format!("sip:{typed}@{domain}"),
        }
    }

    /// The URI.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The host part, which is empty for a telephone number.
    pub fn domain(&self) -> &str {
        self.0.rsplit_once('@').map_or("", |(_, domain)| domain)
    }

    /// The user part, unescaped.
    pub fn name(&self) -> String {
        Uri::parse(&self.0).map(|uri| uri.user).unwrap_or_default()
    }
}

impl TryFrom<String> for Id {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let refuse = |cause: &dyn fmt::Display| {
            format!(
                "{text:?} is not an ID, because {cause}; write one like \"sip:engine1@example.org\""
            )
        };
        match Uri::parse(&text).map_err(|cause| refuse(&cause))? {
            uri if uri.user.is_empty() => Err(refuse(&"it has no user part")),
            // It must fit in one field of a floor message.
            uri if uri.identity().len() > 255 => Err(refuse(&"it is longer than 255 bytes")),
            uri => Ok(Self(uri.identity())),
        }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// A SIP domain, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String)]
pub struct Domain(pub String);

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let host = Uri::parse(&format!("sip:mcptt@{}", text.trim())).ok().map(|uri| uri.host);
        let host = host.filter(|host| host.eq_ignore_ascii_case(text.trim()));
        host.map(Self)
            .ok_or_else(|| format!("{text:?} is not a domain; write one like \"example.org\""))
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// Where SIP is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Place(pub Protocol, pub SocketAddr);

impl Place {
    pub(crate) fn protocol_named(name: &str) -> Option<Protocol> {
        let mut known = [Protocol::Udp, Protocol::Tcp, Protocol::Tls].into_iter();
        known.find(|known| known.to_string().eq_ignore_ascii_case(name))
    }
}

impl TryFrom<String> for Place {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (protocol, address) = text.trim().split_once(':')?;
            let protocol = Self::protocol_named(protocol)?;
            Some(Self(
                protocol,
                address.parse().ok().filter(|address: &SocketAddr| address.port() != 0)?,
            ))
        };
        parse().ok_or_else(|| format!("{text:?} is not a place to listen; write one like \"udp:127.0.0.1:5060\" or \"tcp:[::1]:5060\""))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.0, self.1)
    }
}

/// Whether criteria can name this as a tag.
pub fn is_tag(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
}

/// A length of time with its unit, up to 30 days.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ToSchema)]
#[schema(value_type = String)]
pub struct Span(pub Duration);

impl Span {
    /// The span as a limit, for which zero stands for none.
    pub(crate) fn unless_zero(self) -> Option<Duration> {
        Some(self.0).filter(|span| !span.is_zero())
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl serde::de::Visitor<'_> for Visitor {
            type Value = Span;

            fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
                out.write_str("a time of up to 30 days with its unit, in quotes, such as \"30s\" or \"500ms\"")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Span, E> {
                let time = humantime::parse_duration(text)
                    .ok()
                    .filter(|time| time.as_secs() <= 30 * 86_400);
                time.map(Span)
                    .ok_or_else(|| E::invalid_value(serde::de::Unexpected::Str(text), &self))
            }
        }
        deserializer.deserialize_str(Visitor)
    }
}

/// A codec, by name. `amr-wb` and `amr-nb` stand for both of their packings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum CodecName {
    AmrWb,
    Opus,
    Pcma,
    Pcmu,
    G722,
    AmrNb,
}

impl CodecName {
    /// The codec's format in the packing that ordinary players read.
    pub(crate) fn for_players(self) -> Format {
        match self {
            Self::AmrWb => Format::AmrWbAligned,
            Self::AmrNb => Format::AmrNbAligned,
            Self::G722 => Format::G722,
            Self::Opus => Format::Opus,
            Self::Pcma => Format::Pcma,
            Self::Pcmu => Format::Pcmu,
        }
    }

    pub(crate) fn covers(self, format: Format) -> bool {
        match self {
            Self::AmrWb => format.packing().is_some(),
            Self::AmrNb => matches!(format, Format::AmrNb | Format::AmrNbAligned),
            Self::G722 => format == Format::G722,
            Self::Opus => format == Format::Opus,
            Self::Pcma => format == Format::Pcma,
            Self::Pcmu => format == Format::Pcmu,
        }
    }
}

/// What becomes of a call that a required member does not answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum OnTimeout {
    /// The call goes on without that member.
    #[default]
    Proceed,
    /// The call is given up.
    Abandon,
}
