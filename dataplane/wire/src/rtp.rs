//! RTP (RFC 3550), its telephone events (RFC 4733) and keep-alives (RFC 6263).

use crate::cursor::Reader;
use crate::{Error, Writer};
use serde::{Deserialize, Serialize};

/// Length of a header without contributing sources or extensions.
pub const HEADER: usize = 12;

/// Names one stream of RTP or RTCP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ssrc(pub u32);

/// The fixed header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The marker bit, which is set on the first packet of a talk spurt.
    pub marker: bool,
    /// What the payload is, as negotiated in SDP.
    pub payload_type: u8,
    /// The sequence number, which rises by one for each packet, and wraps.
    pub sequence: u16,
    /// When the first sample was taken, in the codec's clock. It wraps.
    pub timestamp: u32,
    /// The stream.
    pub ssrc: Ssrc,
}

impl Header {
    /// Splits a packet into its fixed header and its payload, without extensions or padding.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Error> {
        let mut reader = Reader(packet);
        let [first, second] = reader.array()?;
        if first >> 6 != 2 {
            return Err(Error::Invalid);
        }
        let header = Self {
            marker: second & 0x80 != 0,
            payload_type: second & 0x7f,
            sequence: reader.u16()?,
            timestamp: reader.u32()?,
            ssrc: Ssrc(reader.u32()?),
        };
        reader.take(usize::from(first & 0x0f) * 4)?;
        if first & 0x10 != 0 {
            let (_profile, words) = (reader.u16()?, reader.u16()?);
            reader.take(usize::from(words) * 4)?;
        }
        let padding = match (first & 0x20 != 0, reader.0.last()) {
            (false, _) => 0,
            (true, Some(&padding @ 1..)) => usize::from(padding),
            (true, _) => return Err(Error::Invalid),
        };
        let len = reader.0.len().checked_sub(padding).ok_or(Error::Truncated)?;
        Ok((header, reader.take(len)?))
    }

    /// Writes the header.
    #[inline]
    pub fn emit(&self, out: &mut Writer) {
        out.u8(0x80).u8(u8::from(self.marker) << 7 | self.payload_type & 0x7f);
        out.u16(self.sequence).u32(self.timestamp).u32(self.ssrc.0);
    }
}

/// The key that a telephone-event payload reports, if it is one of `0`-`9`, `*` and `#`.
pub fn telephone_key(payload: &[u8]) -> Option<char> {
    let &[event, ..] = payload.first_chunk::<4>()?;
    b"0123456789*#".get(usize::from(event)).map(|&key| char::from(key))
}

/// Whether a datagram only keeps a NAT binding open: it is empty, or a STUN message.
#[inline]
pub fn is_keep_alive(datagram: &[u8]) -> bool {
    match datagram {
        [] => true,
        [0 | 1, _, _, _, 0x21, 0x12, 0xa4, 0x42, rest @ ..] => rest.len() >= 12,
        _ => false,
    }
}
