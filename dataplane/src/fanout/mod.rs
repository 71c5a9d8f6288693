//! Copying one packet to many listeners.

mod coding;
mod copy;
mod encrypt;
mod envelope;
mod job;
mod listener;
mod outbox;
mod packet;
mod template;

pub(crate) use coding::{Coding, CodingId, CodingSet, CodingTable, Codings, Unfit};
pub(crate) use copy::copy_voice;
pub(crate) use encrypt::{Plaintext, Recipient, Recipients};
pub(crate) use job::{Announcement, Audience, Delivery, Label, MAX_VOICE, Payload};
pub(crate) use listener::{
    Destination, Lane, Listener, PREFETCHED_SEATS, Stream, prefetch_listeners,
};
pub(crate) use outbox::{Outbox, Turn};
pub(crate) use packet::Packet;
pub(crate) use template::Template;

/// How many seats a call is served in one turn while others wait.
pub(crate) const QUANTUM: usize = 64;
