//! Judging and refusing a message without parsing it, for when there is no time for that.

use crate::header;
use crate::header_list::MAX_HEADERS;
use crate::message::head_length;
use memchr::memmem::{self, Finder};
use std::sync::LazyLock;

/// The name under which [`claims_emergency`] was released.
pub use claims_emergency as calls_for_help;

/// The longest backlog in which messages keep their order, and none is refused for its wait.
pub const SHORT_BACKLOG: usize = 256;
/// How far an indicator's value may lie behind its name, past a wrapping element.
const REACH: usize = 116;
/// How many mentions of each indicator are looked at. An element has two, and a search must stay cheap.
const MAX_MENTIONS: usize = 8;
/// The longest header in which a user is looked for.
const LONGEST_NAMING: usize = 1024;

/// Whether a message seems to declare an emergency, imminent peril or an alert, in a body or escaped in a header.
pub fn claims_emergency(message: &[u8]) -> bool {
    static INDICATORS: LazyLock<[Finder; 3]> =
        LazyLock::new(|| ["emergency-ind", "imminentperil-ind", "alert-ind"].map(Finder::new));
    INDICATORS.iter().any(|indicator| {
        indicator.find_iter(message).take(MAX_MENTIONS).any(|at| {
            let rest = &message[at + indicator.needle().len()..];
            let rest = &rest[..rest.len().min(REACH)];
            let value = &rest[..memmem::find(rest, b"-ind").unwrap_or(rest.len())];
            [&b"true"[..], b">1<"].iter().any(|yes| memmem::find(value, yes).is_some())
        })
    })
}

/// The URI of the user that a message says it comes from: the one that is asserted, or else the one in From.
///
/// A response and a REGISTER are the word of the user in To.
#[doc(hidden)]
pub fn named_sender(message: &[u8]) -> Option<&str> {
    let message = message.trim_ascii_start();
    let speaks_as_to = message.starts_with(b"SIP/") || message.starts_with(b"REGISTER ");
    let names: [&[u8]; 2] = if speaks_as_to { [b"To", b"t"] } else { [b"From", b"f"] };
    let (mut named, mut start) = (None, 0);
    for end in memchr::memchr_iter(b'\n', message).take(MAX_HEADERS) {
        let line = message[std::mem::replace(&mut start, end + 1)..end].trim_ascii_end();
        if line.is_empty() {
            break;
        }
        let colon = memchr::memchr(b':', line).filter(|_| line.len() <= LONGEST_NAMING);
        let Some((name, value)) = colon.map(|at| (line[..at].trim_ascii_end(), &line[at + 1..]))
        else {
            continue;
        };
        if !speaks_as_to && name.eq_ignore_ascii_case(b"P-Asserted-Identity") {
            named = Some(value);
            break;
        } else if names.iter().any(|own| name.eq_ignore_ascii_case(own)) {
            named = named.or(Some(value));
        }
    }
    header::split(str::from_utf8(named?).ok()?, ',').next().map(header::address)
}

/// The 503 for a request. `None` for an ACK, a response, or what is neither.
pub fn refusal(request: &[u8]) -> Option<Vec<u8>> {
    let request = request.trim_ascii_start();
    let mut lines =
        request[..head_length(request)?].split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
    lines.next().filter(|first| first.ends_with(b" SIP/2.0") && !first.starts_with(b"ACK "))?;
    let mut response = Vec::with_capacity(512);
    response.extend(b"SIP/2.0 503 Service Unavailable");
    let (mut is_echoed, mut to) = (false, None);
    for line in lines.take_while(|line| !line.is_empty()) {
        if !line[0].is_ascii_whitespace() {
            if to.take().is_some_and(|at| memmem::find(&response[at..], b"tag=").is_none()) {
                response.extend(b";tag=503");
            }
            let name = line.split(|&byte| byte == b':').next()?.trim_ascii_end();
            let is = |names: &[&str]| {
                names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
            };
            to = is(&["To", "t"]).then_some(response.len());
            is_echoed = to.is_some() || is(&["Via", "v", "From", "f", "Call-ID", "i", "CSeq"]);
        }
        if is_echoed {
            response.extend_from_slice(b"\r\n");
            response.extend_from_slice(line);
        }
    }
    response.extend(b"\r\nRetry-After: 5\r\nContent-Length: 0\r\n\r\n");
    Some(response)
}
