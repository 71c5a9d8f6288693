//! SIP and telephone URIs (RFC 3261 19.1, RFC 3966), as far as they name someone.

use crate::Malformed;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use std::borrow::Cow;
use std::net::IpAddr;

/// What a user part must escape.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'&')
    .remove(b'=')
    .remove(b'+')
    .remove(b'$');

/// A URI without its password, parameters and headers. Two spellings of one URI are equal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uri {
    /// The scheme: `sip`, `sips` or `tel`.
    pub scheme: String,
    /// The user part or telephone number, unescaped. It may be empty.
    pub user: String,
    /// The host in lower case, with brackets if it is an IPv6 address. Empty for `tel`.
    pub host: String,
    /// The port, if one is given.
    pub port: Option<u16>,
}

impl Uri {
    /// Reads a URI without angle brackets.
    pub fn parse(text: &str) -> Result<Self, Malformed> {
        let (scheme, rest) = text.trim().split_once(':').ok_or("the URI has no scheme")?;
        let scheme = scheme.to_ascii_lowercase();
        if rest.chars().any(|c| c.is_whitespace() || c.is_control() || "<>\"".contains(c)) {
            return Err("the URI holds a space, quote or angle bracket".into());
        }
        let (user, (host, port)) = match &*scheme {
            "tel" => (before(rest, &[';']), (String::new(), None)),
            "sip" | "sips" => {
                let (user, place) = rest.split_once('@').unwrap_or(("", rest));
                (before(user, &[':']), host_and_port(before(place, &[';', '?']))?)
            }
            _ => return Err("the URI is not a sip:, sips: or tel: one".into()),
        };
        let user = percent_decode_str(user)
            .decode_utf8()
            .map_err(|_| "the URI's user part is not UTF-8")?;
        Ok(Self { scheme, user: user.into(), host, port })
    }

    /// The one spelling of whom this names, without a port. It is safe to put in a header.
    pub fn identity(&self) -> String {
        let user = Cow::from(utf8_percent_encode(&self.user, ESCAPED));
        let at = if self.user.is_empty() || self.host.is_empty() { "" } else { "@" };
        // Identities are kept for long, so this leaves no spare capacity.
        [&self.scheme, ":", &user, at, &self.host].concat()
    }

    /// The host, if it is an address.
    pub fn ip(&self) -> Option<IpAddr> {
        host_ip(&self.host)
    }
}

fn before<'a>(text: &'a str, ends: &[char]) -> &'a str {
    text.split(ends).next().unwrap_or(text)
}

pub(crate) fn host_ip(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

pub(crate) fn host_and_port(text: &str) -> Result<(String, Option<u16>), Malformed> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => {
            (host, Some(port.parse().map_err(|_| "the port is not a number up to 65535")?))
        }
        _ => (text, None),
    };
    let valid = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c))
        }
    };
    if valid {
        Ok((host.to_ascii_lowercase(), port))
    } else {
        Err("the host is not a name or an address".into())
    }
}
