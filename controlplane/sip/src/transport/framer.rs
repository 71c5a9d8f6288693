//! Finding where one message of a stream ends and the next begins.

use crate::MAX_MESSAGE;
use crate::header_list::HeaderList;
use crate::message::{content_length, head_length};

const PING: &[u8] = b"\r\n\r\n";

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Piece {
    Message(Vec<u8>),
    /// A keep-alive (RFC 5626 section 3.5.1).
    Ping,
    /// The start of a message whose end cannot be found, so nothing after it can be read.
    Last(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Framer {
    pub(super) buffer: Vec<u8>,
    /// How much has been searched in vain, so that a trickle of bytes costs no more than a flood.
    searched: usize,
    /// The length of the current message, once its headers are in.
    length: Option<usize>,
}

impl Framer {
    pub(super) fn next(&mut self) -> Option<Piece> {
        if self.length.is_none() {
            if self.buffer.starts_with(PING) {
                self.buffer.drain(..PING.len());
                return Some(Piece::Ping);
            } else if PING.starts_with(&self.buffer) {
                return None;
            }
            self.buffer.drain(..self.buffer.len() - self.buffer.trim_ascii_start().len());
            let Some(head) =
                head_length(&self.buffer[self.searched..]).map(|rest| self.searched + rest)
            else {
                self.searched = self.buffer.len().saturating_sub(2);
                return (self.buffer.len() > MAX_MESSAGE)
                    .then(|| Piece::Last(std::mem::take(self).buffer));
            };
            match content_length(
                &HeaderList::parse(&String::from_utf8_lossy(&self.buffer[..head])).0,
            ) {
                Ok(body) => self.length = Some(head + body.unwrap_or(0)),
                Err(_) => return Some(Piece::Last(std::mem::take(self).buffer)),
            }
        }
        let length = self.length.take_if(|length| *length <= self.buffer.len())?;
        self.searched = 0;
        Some(Piece::Message(self.buffer.drain(..length).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_found_however_the_stream_is_cut() {
        let (first, second) =
            ("OPTIONS sip:a SIP/2.0\r\nl: 6\r\n\r\n\r\n\r\nab", "SIP/2.0 200 OK\nVia: x\n\n");
        let endless = "BYE sip:a SIP/2.0\r\nContent-Length: -1\r\n\r\n";
        let stream = format!("\r\n{first}\r\n\r\n{second}{endless}");
        let expected = [
            Piece::Message(first.into()),
            Piece::Ping,
            Piece::Message(second.into()),
            Piece::Last(endless.into()),
        ];
        for size in 1..=stream.len() {
            let (mut framer, mut pieces) = (Framer::default(), Vec::new());
            for chunk in stream.as_bytes().chunks(size) {
                framer.buffer.extend(chunk);
                pieces.extend(std::iter::from_fn(|| framer.next()));
            }
            assert_eq!(pieces, expected, "in chunks of {size}");
        }
    }

    #[test]
    fn any_stream_leaves_the_buffer_bounded() {
        let mut rng = fastrand::Rng::with_seed(10);
        for alphabet in [&b"\r\nl: 19"[..], b"\r\n ", b"ab\r"] {
            let mut framer = Framer::default();
            for _ in 0..400 {
                framer.buffer.extend((0..rng.usize(..900)).map(|_| rng.choice(alphabet).unwrap()));
                while framer.next().is_some() {}
                assert!(framer.buffer.len() <= 2 * MAX_MESSAGE);
            }
        }
    }
}
