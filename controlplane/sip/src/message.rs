//! Requests and responses (RFC 3261 section 7). Header values stay text until someone asks.

use crate::header_list::{HeaderList, MAX_HEADERS, is_token};
use crate::read_ahead::{Bodies, ReadAhead};
use crate::{Malformed, header};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::fmt::Display;
use std::io::Write;

/// The longest message, on any transport.
pub const MAX_MESSAGE: usize = 65_535;
/// The lists whose elements are kept or acted on one by one.
const ROUTING_LISTS: [&str; 5] = ["Via", "Contact", "Path", "Route", "Record-Route"];
/// About what a header takes in memory beside its value.
const HEADER_OVERHEAD: usize = 80;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum StartLine {
    Request { method: String, uri: String },
    Response { status: u16, reason: String },
}

/// A request or a response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    start: StartLine,
    headers: HeaderList,
    body: Vec<u8>,
    pub(crate) ahead: ReadAhead,
}

impl Message {
    /// A request without headers.
    pub fn request(method: &str, uri: &str) -> Self {
        let uri = uri.chars().filter(|c| !c.is_whitespace() && !c.is_control()).collect();
        Self {
            start: StartLine::Request { method: method.into(), uri },
            headers: HeaderList::with_room(),
            ahead: ReadAhead::default(),
            body: Vec::new(),
        }
    }

    /// A response to this request, with the headers that must be echoed (8.2.6.2).
    pub fn response(&self, status: u16) -> Self {
        let echoed = |name: &str| {
            ["Via", "From", "To", "Call-ID", "CSeq"]
                .iter()
                .any(|echoed| echoed.eq_ignore_ascii_case(name))
        };
        let mut headers = HeaderList::with_room();
        for (name, value) in self.headers.iter().filter(|(name, _)| echoed(name)) {
            headers.push(name, value);
        }
        Self {
            start: StartLine::Response { status, reason: reason_phrase(status).into() },
            headers,
            ahead: ReadAhead::default(),
            body: Vec::new(),
        }
    }

    /// Reads one message, and says what is wrong with it.
    ///
    /// As much as possible is read whatever the fault, so that a faulty request can be answered.
    pub fn parse(bytes: &[u8]) -> (Self, Result<(), Malformed>) {
        let bytes = bytes.trim_ascii_start();
        let end = head_length(bytes);
        let (head, body) = bytes.split_at(end.unwrap_or(bytes.len()));
        let head = text_of(head);
        let (first, rest) = head.split_once('\n').unwrap_or((&head, ""));
        let (start, start_check) = parse_start_line(first);
        let (headers, headers_check) = HeaderList::parse(rest);
        let mut message = Self { start, headers, body: Vec::new(), ahead: ReadAhead::default() };
        let body_check = content_length(&message.headers).and_then(|length| {
            let body = body
                .get(..length.unwrap_or(body.len()))
                .ok_or("the body is shorter than its Content-Length")?;
            message.body = body.into();
            end.map(drop).ok_or("no empty line ends the headers".into())
        });
        let check = start_check
            .and(headers_check)
            .and(body_check)
            .and_then(|()| message.check_mandatory_headers());
        (message, check)
    }

    fn check_mandatory_headers(&self) -> Result<(), Malformed> {
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            match self.headers(name).filter(|value| !value.is_empty()).count() {
                0 => return Err(format!("the {name} header is missing").into()),
                2.. if name != "Via" => return Err(format!("the {name} header is repeated").into()),
                _ => {}
            }
        }
        let mut elements = ROUTING_LISTS.iter().flat_map(|name| self.list(name));
        if elements.nth(MAX_HEADERS).is_some() {
            return Err("there are too many headers".into());
        }
        header::sent_by(self.list("Via").next().unwrap_or_default())?;
        match self.cseq() {
            None => Err("the CSeq header is not a number and a method".into()),
            Some((_, method)) if self.status().is_none() && method != self.method() => {
                Err("the CSeq header names another method".into())
            }
            Some(_) => Ok(()),
        }
    }

    /// About how much memory the headers and the body take.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        let headers = self.headers.bytes() + self.headers.len() * HEADER_OVERHEAD;
        self.uri().len() + self.reason().len() + headers + self.body.len()
    }

    /// The most that the message takes on the wire, which is seldom much more than it does.
    pub(crate) fn wire_size(&self) -> usize {
        let headers = self.headers.bytes() + 4 * self.headers.len();
        let start = self.method().len() + self.uri().len() + self.reason().len();
        // The rest is the version, the status and the Content-Length.
        start + headers + self.body.len() + 48
    }

    /// The message on the wire, with its Content-Length.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.wire_size());
        // Writing to a vector cannot fail.
        let _ = match &self.start {
            StartLine::Request { method, uri } => write!(bytes, "{method} {uri} SIP/2.0\r\n"),
            StartLine::Response { status, reason } => {
                write!(bytes, "SIP/2.0 {status} {reason}\r\n")
            }
        };
        for (name, value) in
            self.headers.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("Content-Length"))
        {
            [name, ": ", value, "\r\n"].iter().for_each(|part| bytes.extend(part.as_bytes()));
        }
        let _ = write!(bytes, "Content-Length: {}\r\n\r\n", self.body.len());
        bytes.extend_from_slice(&self.body);
        bytes
    }

    /// The request's method, or that of the request which this answers.
    pub fn method(&self) -> &str {
        match &self.start {
            StartLine::Request { method, .. } => method,
            StartLine::Response { .. } => self.cseq().map_or("", |(_, method)| method),
        }
    }

    /// The Request-URI; empty in a response.
    pub fn uri(&self) -> &str {
        if let StartLine::Request { uri, .. } = &self.start { uri } else { "" }
    }

    /// The status code; `None` in a request.
    pub fn status(&self) -> Option<u16> {
        if let StartLine::Response { status, .. } = self.start { Some(status) } else { None }
    }

    /// The reason phrase; empty in a request.
    pub fn reason(&self) -> &str {
        if let StartLine::Response { reason, .. } = &self.start { reason } else { "" }
    }

    /// The value of each header line with this name.
    pub fn headers<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers.values(name)
    }

    /// The value of the first header line with this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    /// Each comma-separated element of the header lines with this name.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers(name).flat_map(|value| header::split(value, ','))
    }

    /// Whether a list such as Supported holds a word.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        self.list(name).any(|element| element.eq_ignore_ascii_case(word))
    }

    /// The CSeq header's number and method.
    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once([' ', '\t'])?;
        Some((number.parse().ok()?, method.trim()))
    }

    /// The tag of the From or To header.
    pub fn tag(&self, name: &str) -> Option<String> {
        header::parameter(self.header(name)?, "tag")
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Adds a header. Control characters become spaces, so no value can start another header.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push_any(name, value);
        self
    }

    /// Adds a header for each value.
    #[must_use]
    pub fn with_each(self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        values.into_iter().fold(self, |message, value| message.with(name, value))
    }

    /// Removes every header with this name.
    #[must_use]
    pub fn without(mut self, name: &str) -> Self {
        self.ahead = ReadAhead::default();
        self.headers.remove(name);
        self
    }

    /// Sets the body and its type.
    #[must_use]
    pub fn with_body(mut self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self.without("Content-Type").with("Content-Type", content_type)
    }

    /// Gives the To header a tag, unless it has one.
    #[must_use]
    pub fn with_to_tag(mut self, tag: &str) -> Self {
        if let (None, Some(to)) = (self.tag("To"), self.header("To")) {
            self.replace_first("To", &[to, ";tag=", tag].concat());
        }
        self
    }

    pub(crate) fn replace_first(&mut self, name: &str, value: &str) {
        self.headers.replace_first(name, value);
    }

    pub(crate) fn push_via(&mut self, via: String) {
        self.headers.push_front("Via", &via);
    }
}

/// What parsing has made of a message, in a form that can go to another process which has the message's bytes.
#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub struct Portable {
    start: StartLine,
    headers: HeaderList,
    body_length: usize,
    bodies: Option<Bodies>,
}

impl Portable {
    pub(crate) fn new(Message { start, headers, body, ahead }: Message) -> Self {
        Self { start, headers, body_length: body.len(), bodies: ahead.into_bodies() }
    }

    /// Joins it with the body of the `bytes` that were parsed. `None` if they cannot be the same.
    pub(crate) fn into_message(self, bytes: &[u8]) -> Option<Message> {
        let (Self { start, headers, body_length, bodies }, bytes) =
            (self, bytes.trim_ascii_start());
        let body = bytes.get(head_length(bytes)?..)?.get(..body_length)?.into();
        Some(Message { start, headers, body, ahead: bodies.into() })
    }
}

/// The length of the headers at the front of `bytes`, with the empty line that ends them.
pub(crate) fn head_length(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes).find_map(|at| match bytes.get(at + 1..)? {
        [b'\r', b'\n', ..] => Some(at + 3),
        [b'\n', ..] => Some(at + 2),
        _ => None,
    })
}

/// Reads bytes as text, replacing what is not UTF-8. The lossy conversion is slow even where there
/// is nothing to mend.
pub(crate) fn text_of(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

fn parse_start_line(line: &str) -> (StartLine, Result<(), Malformed>) {
    let is_version = |word: &str| word.eq_ignore_ascii_case("SIP/2.0");
    let request =
        |method: &str, uri: &str| StartLine::Request { method: method.into(), uri: uri.into() };
    match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
        [version, status, ref reason @ ..] if is_version(version) => {
            let status = status.parse().ok().filter(|status| (100..700).contains(status));
            let line =
                StartLine::Response { status: status.unwrap_or(0), reason: reason.join(" ") };
            (line, status.map(drop).ok_or("the status is not a number from 100 to 699".into()))
        }
        [method, uri, version] if is_token(method) && is_version(version) => {
            (request(method, uri), Ok(()))
        }
        ref words => (
            request(words.first().unwrap_or(&""), ""),
            Err("the first line is not a method, a URI and SIP/2.0".into()),
        ),
    }
}

pub(crate) fn content_length(headers: &HeaderList) -> Result<Option<usize>, Malformed> {
    let mut values = headers.values("Content-Length").map(str::parse);
    match values.next() {
        None => Ok(None),
        Some(Ok(length)) if length > MAX_MESSAGE => {
            Err("the Content-Length is above the limit of 65535 bytes".into())
        }
        Some(Ok(length)) if values.all(|other| other == Ok(length)) => Ok(Some(length)),
        Some(_) => Err("the Content-Length is not one number".into()),
    }
}

fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        183 => "Session Progress",
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        580 => "Precondition Failure",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        _ => "Response",
    }
}
