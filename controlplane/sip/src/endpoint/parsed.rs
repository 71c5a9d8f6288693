//! A message that is ready for an endpoint. Making it needs no endpoint, so any thread can.

use super::Incoming;
use crate::{Flow, Malformed, Message, Portable};

/// One message, as far as it could be parsed.
#[doc(hidden)]
#[derive(Debug)]
pub struct Parsed(pub(super) Outcome);

#[derive(Debug)]
pub(super) enum Outcome {
    Request(Incoming),
    Response(Message),
    /// A malformed request that can be answered.
    Faulty(Incoming, Malformed),
    Unreadable,
}

impl Parsed {
    /// Parses a message's start line and headers.
    pub fn new(flow: Flow, bytes: &[u8]) -> Self {
        let (message, check) = Message::parse(bytes);
        Self(match (message.status(), check) {
            (Some(_), Ok(())) => Outcome::Response(message),
            (None, Ok(())) => Outcome::Request(Incoming::new(message, flow)),
            (None, Err(cause)) if message.header("Via").is_some() && message.method() != "ACK" => {
                Outcome::Faulty(Incoming::new(message, flow), cause)
            }
            _ => Outcome::Unreadable,
        })
    }

    /// Parses a well-formed message for another process, and shows it to `inspect`.
    pub fn portable<T>(
        bytes: &[u8],
        reads_bodies: bool,
        inspect: impl FnOnce(&Message) -> T,
    ) -> Option<(Portable, T)> {
        let (mut message, check) = Message::parse(bytes);
        check.ok()?;
        if reads_bodies {
            message.read_ahead();
        }
        let finding = inspect(&message);
        Some((Portable::new(message), finding))
    }

    /// Takes up what another process has made of these bytes.
    pub fn from_portable(flow: Flow, bytes: &[u8], portable: Portable) -> Option<Self> {
        let message = portable.into_message(bytes)?;
        Some(Self(match message.status() {
            Some(_) => Outcome::Response(message),
            None => Outcome::Request(Incoming::new(message, flow)),
        }))
    }

    /// Parses its SDP and its mcptt-info too, so that asking for them later costs little.
    pub fn read_bodies(&mut self) {
        if let Outcome::Request(Incoming { message, .. }) | Outcome::Response(message) = &mut self.0
        {
            message.read_ahead();
        }
    }

    /// Whether it is a well-formed response.
    pub fn is_response(&self) -> bool {
        matches!(self.0, Outcome::Response(_))
    }

    /// The body, if the message is well-formed.
    pub fn body(&self) -> Option<&[u8]> {
        match &self.0 {
            Outcome::Request(Incoming { message, .. }) | Outcome::Response(message) => {
                Some(message.body())
            }
            Outcome::Faulty(..) | Outcome::Unreadable => None,
        }
    }

    /// The message, if it is a well-formed request.
    pub fn request(&self) -> Option<&Message> {
        if let Outcome::Request(request) = &self.0 { Some(&request.message) } else { None }
    }
}
