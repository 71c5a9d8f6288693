//! RTCP framing, and sender and receiver reports (RFC 3550 section 6).

use crate::cursor::Reader;
use crate::rtp::Ssrc;
use crate::{Error, Writer};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
/// The packet type of floor control and its kin.
pub const APP: u8 = 204;

/// Whether a datagram is RTCP rather than RTP (RFC 5761 section 4).
#[inline]
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..=0xbf, 192..=223, ..])
}

/// One packet of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub(crate) packet_type: u8,
    /// The number of reports, or an APP packet's subtype.
    pub(crate) count: u8,
    pub(crate) body: &'a [u8],
}

/// Walks a datagram by its length words. The first error ends the walk.
pub fn packets(datagram: &[u8]) -> impl Iterator<Item = Result<Packet<'_>, Error>> {
    let mut reader = Reader(datagram);
    std::iter::from_fn(move || {
        if reader.0.is_empty() {
            return None;
        }
        Some(next_packet(&mut reader).inspect_err(|_| reader = Reader(&[])))
    })
}

fn next_packet<'a>(reader: &mut Reader<'a>) -> Result<Packet<'a>, Error> {
    let [first, packet_type] = reader.array()?;
    if first >> 6 != 2 {
        return Err(Error::Invalid);
    }
    let words = usize::from(reader.u16()?);
    Ok(Packet { packet_type, count: first & 0x1f, body: reader.take(words * 4)? })
}

impl Packet<'_> {
    /// The reception reports in this packet; none unless it is a sender or receiver report.
    pub fn reports(&self) -> Result<impl Iterator<Item = Report>, Error> {
        let mut reader = Reader(self.body);
        let (before, count) = match self.packet_type {
            SENDER_REPORT => (24, self.count),
            RECEIVER_REPORT => (4, self.count),
            _ => (0, 0),
        };
        reader.take(before)?;
        let (blocks, _) = reader.take(usize::from(count) * 24)?.as_chunks::<24>();
        Ok(blocks.iter().filter_map(|block| Report::parse(Reader(block)).ok()))
    }

    /// The SSRC of a sender or receiver report's own source.
    #[doc(hidden)]
    pub fn reporter(&self) -> Option<Ssrc> {
        let is_report = matches!(self.packet_type, SENDER_REPORT | RECEIVER_REPORT);
        Reader(self.body).u32().ok().filter(|_| is_report).map(Ssrc)
    }
}

/// How well a receiver gets one stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The stream.
    pub ssrc: Ssrc,
    /// Packets lost since the last report, in 256ths.
    pub fraction_lost: u8,
    /// Packets lost in all. Duplicates can make it negative.
    pub cumulative_lost: i32,
    /// The highest sequence number received, extended to 32 bits.
    pub highest_sequence: u32,
    /// Interarrival jitter in timestamp units.
    pub jitter: u32,
}

impl Report {
    fn parse(mut block: Reader) -> Result<Self, Error> {
        let (ssrc, loss) = (Ssrc(block.u32()?), block.u32()?);
        Ok(Self {
            ssrc,
            fraction_lost: (loss >> 24) as u8,
            cumulative_lost: (loss << 8) as i32 >> 8,
            highest_sequence: block.u32()?,
            jitter: block.u32()?,
        })
    }
}

/// Writes a compound packet: a receiver report, then the canonical name that section 6.1 requires.
pub fn emit_receiver_report(sender: Ssrc, report: Option<Report>, out: &mut Writer) {
    let count = u8::from(report.is_some());
    out.u8(0x80 | count).u8(RECEIVER_REPORT).u16(1 + 6 * u16::from(count)).u32(sender.0);
    if let Some(report) = report {
        let lost = report.cumulative_lost.clamp(-0x80_0000, 0x7f_ffff) as u32 & 0xff_ffff;
        out.u32(report.ssrc.0).u32(u32::from(report.fraction_lost) << 24 | lost);
        out.u32(report.highest_sequence).u32(report.jitter).bytes(&[0; 8]);
    }
    out.u8(0x81).u8(SOURCE_DESCRIPTION).u16(4).u32(sender.0).u8(1).u8(8);
    for digit in (0..8).rev() {
        out.u8(char::from_digit(sender.0 >> (4 * digit) & 0xf, 16).unwrap_or('0') as u8);
    }
    out.u16(0);
}
