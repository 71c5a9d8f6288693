//! A message's header lines. They share one string, since an allocation for each was much of the cost of a call.

use crate::Malformed;
use serde::{Deserialize, Serialize};
use std::fmt::{self, Display, Write};

/// The most header lines, and the most elements in the lists that say where a message goes.
pub(crate) const MAX_HEADERS: usize = 256;
/// How many lines, and how many bytes of them, most messages stay within.
const USUAL_LINES: usize = 16;
const USUAL_BYTES: usize = 640;

const COMPACT_NAMES: [(&str, &str); 15] = [
    ("a", "Accept-Contact"),
    ("b", "Referred-By"),
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("r", "Refer-To"),
    ("s", "Subject"),
    ("t", "To"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

/// Where one line is in the text: its name, and straight after that its value.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Line {
    name: usize,
    value: usize,
    end: usize,
}

/// Names and values, in order. A line that is removed or replaced stays in the text.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct HeaderList {
    text: String,
    lines: Vec<Line>,
}

impl HeaderList {
    /// An empty list with room for a usual message's lines.
    pub(crate) fn with_room() -> Self {
        Self { text: String::with_capacity(USUAL_BYTES), lines: Vec::with_capacity(USUAL_LINES) }
    }

    /// Reads header lines, unfolding them and spelling compact names out. It reads on past a fault.
    pub(crate) fn parse(text: &str) -> (Self, Result<(), Malformed>) {
        // The rest is for the Via, which is written again with where the message came from.
        let room = text.len() + text.len().min(USUAL_BYTES / 4);
        let mut list =
            Self { text: String::with_capacity(room), lines: Vec::with_capacity(USUAL_LINES) };
        let mut check = Ok(());
        for line in text.lines().filter(|line| !line.trim_ascii().is_empty()) {
            if let Err(fault) = list.read_line(line) {
                check = Err(fault.into());
            }
            if list.lines.len() > MAX_HEADERS {
                return (list, Err("there are too many headers".into()));
            }
        }
        (list, check)
    }

    fn read_line(&mut self, line: &str) -> Result<(), &'static str> {
        if has_byte(line, is_control) && !escapes_its_controls(line) {
            return Err("a header holds a control character");
        }
        if let Some(last) = self.lines.last_mut().filter(|_| line.starts_with([' ', '\t'])) {
            self.text.extend([if last.value == last.end { "" } else { " " }, line.trim()]);
            last.end = self.text.len();
            return Ok(());
        }
        let colon = line.bytes().position(|byte| byte == b':');
        let field = colon.map(|at| (line[..at].trim_ascii_end(), line[at + 1..].trim_ascii()));
        let (name, value) = field
            .filter(|(name, _)| is_token(name))
            .ok_or("a header line has no name and colon")?;
        let mut compact = COMPACT_NAMES.iter().take_while(|_| name.len() == 1);
        let long = compact.find(|(short, _)| short.eq_ignore_ascii_case(name));
        self.push(long.map_or(name, |(_, long)| long), value);
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        self.lines.len()
    }

    /// How many bytes the names and values take.
    pub(crate) fn bytes(&self) -> usize {
        self.text.len()
    }

    /// Each name with its value.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines.iter().map(|line| (self.slice(line.name, line.value), self.value(line)))
    }

    /// The value of each line with a name.
    pub(crate) fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.lines
            .iter()
            .filter(move |line| line.is_named(&self.text, name))
            .map(|line| self.value(line))
    }

    /// Adds a line whose value is known to be fit for one.
    pub(crate) fn push(&mut self, name: &str, value: &str) {
        let line = self.append(name, |text| text.push_str(value));
        self.lines.push(line);
    }

    /// Adds a line with any value. Control characters become spaces, so no value can start another line.
    pub(crate) fn push_any(&mut self, name: &str, value: impl Display) {
        let line = self.append(name, |text| {
            let start = text.len();
            // Writing to a string cannot fail.
            let _ = write!(text, "{value}");
            if has_byte(&text[start..], |byte| !(b' '..=b'~').contains(&byte)) {
                let cleaned = text.split_off(start).replace(char::is_control, " ");
                text.push_str(&cleaned);
            }
        });
        self.lines.push(line);
    }

    /// Adds a line before all the others.
    pub(crate) fn push_front(&mut self, name: &str, value: &str) {
        self.push(name, value);
        self.lines.rotate_right(1);
    }

    /// Replaces the value of the first line with a name, if there is one.
    pub(crate) fn replace_first(&mut self, name: &str, value: &str) {
        if let Some(at) = self.lines.iter().position(|line| line.is_named(&self.text, name)) {
            let spelling = self.lines[at].name..self.lines[at].value;
            let start = self.text.len();
            self.text.extend_from_within(spelling);
            self.lines[at] = Line { name: start, ..self.append("", |text| text.push_str(value)) };
        }
    }

    /// Removes every line with a name.
    pub(crate) fn remove(&mut self, name: &str) {
        self.lines.retain(|line| !line.is_named(&self.text, name));
    }

    fn append(&mut self, name: &str, write_value: impl FnOnce(&mut String)) -> Line {
        let start = self.text.len();
        self.text.push_str(name);
        write_value(&mut self.text);
        Line { name: start, value: start + name.len(), end: self.text.len() }
    }

    fn value(&self, line: &Line) -> &str {
        self.slice(line.value, line.end)
    }

    /// A part of the text. A list that has come from another node is not trusted to have it.
    fn slice(&self, from: usize, to: usize) -> &str {
        self.text.get(from..to).unwrap_or_default()
    }
}

impl Line {
    fn is_named(&self, text: &str, name: &str) -> bool {
        self.value.wrapping_sub(self.name) == name.len()
            && text.get(self.name..self.value).is_some_and(|own| own.eq_ignore_ascii_case(name))
    }
}

impl PartialEq for HeaderList {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Eq for HeaderList {}

impl fmt::Debug for HeaderList {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_list().entries(self.iter()).finish()
    }
}

fn is_control(byte: u8) -> bool {
    byte.is_ascii_control() & (byte != b'\t')
}

/// Whether each control character in a line follows a backslash in a quoted string, and ends no line (RFC 3261 25.1).
#[cold]
fn escapes_its_controls(line: &str) -> bool {
    let (mut bytes, mut is_quoted) = (line.bytes(), false);
    while let Some(byte) = bytes.next() {
        let is_legal = match byte {
            b'\\' if is_quoted => bytes.next() != Some(b'\r'),
            _ => !is_control(byte),
        };
        if !is_legal {
            return false;
        }
        is_quoted ^= byte == b'"';
    }
    true
}

/// Whether any byte of `text` passes a test. It looks at every byte, so that it is compiled to
/// vector instructions.
fn has_byte(text: &str, is_wanted: impl Fn(u8) -> bool) -> bool {
    text.bytes().fold(false, |found, byte| found | is_wanted(byte))
}

/// Whether text is a token (RFC 3261 25.1), as a method or a header's name must be.
pub(crate) fn is_token(text: &str) -> bool {
    let belongs =
        |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || b".!%*_+`'~".contains(&byte);
    !text.is_empty() && text.bytes().all(belongs)
}
