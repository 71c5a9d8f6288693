//! A message that is ready for an endpoint. Making it needs no endpoint, so any thread can.

use super::Incoming;
use crate::{Flow, Malformed, Message};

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

    /// The message, if it is a well-formed request.
    pub fn request(&self) -> Option<&Message> {
        if let Outcome::Request(request) = &self.0 { Some(&request.message) } else { None }
    }
}
