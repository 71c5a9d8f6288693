//! The grammar inside header values (RFC 3261 25.1).

use crate::Malformed;
use crate::uri::{host_and_port, host_ip};
use std::net::IpAddr;

/// Splits at each ASCII `separator` that is outside quotes and angle brackets, and trims the parts.
pub fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut rest, separator) = (Some(text), u8::try_from(separator).ok().filter(u8::is_ascii));
    let parts = std::iter::from_fn(move || {
        let text = rest.take()?;
        let end = separator.and_then(|separator| find_outside(text.as_bytes(), separator));
        rest = end.and_then(|end| text.get(end + 1..));
        text.get(..end.unwrap_or(text.len()))
    });
    parts.map(str::trim_ascii).filter(|part| !part.is_empty())
}

fn find_outside(bytes: &[u8], separator: u8) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(separator, b'"', b'<', bytes.get(at..)?)?;
        at += match bytes[at] {
            b'<' => memchr::memchr(b'>', &bytes[at..])?,
            b'"' => {
                let mut escaped = false;
                1 + bytes[at + 1..].iter().position(|&byte| {
                    let closes = byte == b'"' && !escaped;
                    escaped = byte == b'\\' && !escaped;
                    closes
                })?
            }
            _ => return Some(at),
        } + 1;
    }
}

/// A value without its parameters.
pub fn bare(value: &str) -> &str {
    split(value, ';').next().unwrap_or_default()
}

/// One parameter of a value, unquoted. It is empty if the parameter has no value.
pub fn parameter(value: &str, name: &str) -> Option<String> {
    find_assignment(split(value, ';').skip(1), name)
}

pub(crate) fn find_assignment<'a>(
    parts: impl Iterator<Item = &'a str>,
    name: &str,
) -> Option<String> {
    parts.into_iter().find_map(|part| {
        let (key, rest) = part.split_at_checked(name.len())?;
        let value = key.eq_ignore_ascii_case(name).then(|| rest.trim_ascii_start())?;
        value
            .strip_prefix('=')
            .or(value.is_empty().then_some(""))
            .map(|value| unquote(value.trim_ascii()))
    })
}

fn unquote(text: &str) -> String {
    let Some(inner) = text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) else {
        return text.into();
    };
    let mut characters = inner.chars();
    std::iter::from_fn(|| {
        characters.next().and_then(|c| if c == '\\' { characters.next() } else { Some(c) })
    })
    .collect()
}

/// Any text as a quoted string.
pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// The URI in a From, To, Contact or similar value, with the URI's own parameters.
pub fn address(value: &str) -> &str {
    let name_and_uri = bare(value);
    name_and_uri
        .strip_suffix('>')
        .and_then(|text| text.rsplit_once('<'))
        .map_or(name_and_uri, |(_, uri)| uri.trim())
}

/// A number of seconds. One too large for 32 bits counts as the largest (RFC 3261 20.19).
pub fn seconds(value: &str) -> Option<u32> {
    let digits = Some(bare(value))
        .filter(|digits| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))?;
    Some(digits.parse().unwrap_or(u32::MAX))
}

/// Where a Via says that its request was sent from: the host if that is an address, and the port.
pub(crate) fn sent_by(via: &str) -> Result<(Option<IpAddr>, Option<u16>), Malformed> {
    let rest = bare(via).splitn(3, '/').nth(2).ok_or("the Via header has no protocol")?;
    let (host, port) = host_and_port(&rest.split_whitespace().skip(1).collect::<String>())
        .map_err(|cause| format!("in the Via header, {cause}"))?;
    Ok((host_ip(&host), port))
}
