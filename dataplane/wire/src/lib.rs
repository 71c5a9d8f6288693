//! Packet formats from Ethernet up to RTP and MCPTT floor control.
//!
//! Parsing checks lengths once and borrows from the input. Emitting goes through a [`Writer`] over
//! the caller's buffer. Nothing here allocates, performs I/O or panics.

#![deny(clippy::indexing_slicing, clippy::expect_used)]

pub mod amr;
pub mod app;
pub mod arp;
pub mod checksum;
mod cursor;
pub mod ethernet;
pub mod icmp;
pub mod ip;
pub mod rtcp;
pub mod rtp;
pub mod udp;

pub use cursor::Writer;

/// Why some bytes are not the packet that they were read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A length points past the end of the input.
    #[error("the packet is shorter than its headers say")]
    Truncated,
    /// A field holds a value that the format forbids.
    #[error("a header field is invalid")]
    Invalid,
    /// The checksum does not match.
    #[error("the checksum is wrong")]
    Checksum,
    /// The packet is one fragment of an IP datagram.
    #[error("the packet is an IP fragment")]
    Fragment,
}
