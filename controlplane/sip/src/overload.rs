//! Judging and refusing a message without parsing it, for when there is no time for that.

use crate::message::head_length;
use memchr::memmem;

/// The name under which [`claims_emergency`] was released.
pub use claims_emergency as calls_for_help;

/// The longest backlog in which messages keep their order, and none is refused for its wait.
pub const SHORT_BACKLOG: usize = 256;
/// How far an indicator's value may lie behind its name, past a wrapping element.
const REACH: usize = 120;

/// Whether a message seems to declare an emergency, imminent peril or an alert, in a body or escaped in a header.
pub fn claims_emergency(message: &[u8]) -> bool {
    memmem::find_iter(message, b"-ind").any(|at| {
        let (name, rest) = (&message[..at], &message[at + 4..message.len().min(at + REACH)]);
        let value = &rest[..memmem::find(rest, b"-ind").unwrap_or(rest.len())];
        [&b"emergency"[..], b"imminentperil", b"alert"].iter().any(|kind| name.ends_with(kind))
            && [&b"true"[..], b">1<"].iter().any(|yes| memmem::find(value, yes).is_some())
    })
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
