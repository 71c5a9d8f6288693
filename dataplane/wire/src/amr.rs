//! The payload format of AMR-WB and AMR-NB (RFC 4867), in both packings, for one channel.

use crate::{Error, Writer};
use arrayvec::ArrayVec;

/// The most 20 ms frames in one packet: a `maxptime` of 240 ms (TS 26.179).
pub const MAX_FRAMES: usize = 12;
/// The longest frame, at 23.85 kbit/s, in octets.
pub const MAX_FRAME_OCTETS: usize = 60;
/// The longest payload.
pub const MAX_PAYLOAD: usize = 1 + MAX_FRAMES * (1 + MAX_FRAME_OCTETS);

/// AMR-WB's frame type of comfort noise.
pub const SILENCE: u8 = 9;
/// AMR-WB's frame type of speech that was lost on the way.
pub const SPEECH_LOST: u8 = 14;
/// Frame type of a pause in transmission.
pub const NO_DATA: u8 = 15;
/// What a payload's first four bits say when they request no mode.
pub const NO_MODE_REQUEST: u8 = 15;

/// One of the two codecs that share the payload format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Band {
    /// AMR-WB.
    Wide,
    /// AMR-NB, which SDP calls AMR.
    Narrow,
}

impl Band {
    /// How many modes it has. They are the frame types from 0 up, and the next is comfort noise.
    pub const fn modes(self) -> u8 {
        match self {
            Self::Wide => 9,
            Self::Narrow => 8,
        }
    }

    /// A frame that holds nothing.
    pub fn no_data(self) -> Frame {
        Frame { band: self, kind: NO_DATA, intact: true, bits: [0; MAX_FRAME_OCTETS] }
    }

    /// Reads a frame in the storage format of section 5.3, which codec libraries use.
    pub fn read_stored(self, stored: &[u8]) -> Result<Frame, Error> {
        let mut reader = BitReader { bytes: stored, position: 0 };
        let mut frame = Frame::from_entry(self, reader.read(8)? >> 2)?;
        frame.read_bits(&mut reader)?;
        Ok(frame)
    }

    /// Reads the frames of a payload.
    pub fn parse(
        self,
        payload: &[u8],
        packing: Packing,
    ) -> Result<ArrayVec<Frame, MAX_FRAMES>, Error> {
        let mut reader = BitReader { bytes: payload, position: 0 };
        let mut frames = ArrayVec::new();
        let _mode_request = reader.read(4)?;
        let mut more = true;
        while more {
            reader.align(packing);
            let entry = reader.read(6)?;
            more = entry & 0x20 != 0;
            frames.try_push(Frame::from_entry(self, entry)?).map_err(|_| Error::Invalid)?;
        }
        for frame in &mut frames {
            reader.align(packing);
            frame.read_bits(&mut reader)?;
        }
        // Section 4.5.1: a length that differs from the table of contents means the wrong packing.
        if reader.position.div_ceil(8) != payload.len() {
            return Err(Error::Invalid);
        }
        Ok(frames)
    }

    /// Whether a payload has the length that its table of contents gives. Its speech is not read.
    pub fn is_payload(self, payload: &[u8], packing: Packing) -> bool {
        let mut reader = BitReader { bytes: payload, position: 4 };
        let mut speech = 0;
        for _ in 0..MAX_FRAMES {
            reader.align(packing);
            let Ok(entry) = reader.read(6) else { return false };
            let bits = self.bits().get(usize::from(entry >> 1 & 0x0f)).copied().unwrap_or(0);
            speech +=
                if packing == Packing::OctetAligned { bits.next_multiple_of(8) } else { bits };
            if entry & 0x20 == 0 {
                return (reader.position + speech).div_ceil(8) == payload.len();
            }
        }
        false
    }

    /// The number of bits in a frame of each type that has any (TS 26.201 table 2, TS 26.101 table 1a).
    fn bits(self) -> &'static [usize] {
        match self {
            Self::Wide => &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40],
            Self::Narrow => &[95, 103, 118, 134, 148, 159, 204, 244, 39],
        }
    }
}

/// How frames are laid out in a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Packing {
    /// Bit after bit (section 4.3). The default.
    BandwidthEfficient,
    /// Each part starts on an octet (section 4.4): `octet-align=1`.
    OctetAligned,
}

/// 20 ms of coded speech.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    band: Band,
    kind: u8,
    intact: bool,
    bits: [u8; MAX_FRAME_OCTETS],
}

impl Frame {
    /// Reads an AMR-WB frame in the storage format of section 5.3.
    pub fn from_storage(stored: &[u8]) -> Result<Self, Error> {
        Band::Wide.read_stored(stored)
    }

    /// The frame in the storage format, padded with zeros.
    pub fn to_storage(&self) -> [u8; 1 + MAX_FRAME_OCTETS] {
        let mut stored = [0; 1 + MAX_FRAME_OCTETS];
        Writer::new(&mut stored).u8(self.entry() << 2).bytes(&self.bits);
        stored
    }

    /// The frame type. For AMR-WB it is a mode from 0 to 8, [`SILENCE`], [`SPEECH_LOST`] or [`NO_DATA`].
    pub fn kind(&self) -> u8 {
        self.kind
    }

    /// Whether the sender has not marked the frame as damaged.
    pub fn is_intact(&self) -> bool {
        self.intact
    }

    /// Reads the frame type and quality bit in the low five bits of a table-of-contents entry.
    fn from_entry(band: Band, entry: u8) -> Result<Self, Error> {
        match (band, entry >> 1 & 0x0f) {
            (Band::Wide, 10..=13) | (Band::Narrow, 9..=14) => Err(Error::Invalid),
            (_, kind) => {
                Ok(Self { band, kind, intact: entry & 1 == 1, bits: [0; MAX_FRAME_OCTETS] })
            }
        }
    }

    fn entry(&self) -> u8 {
        self.kind << 1 | u8::from(self.intact)
    }

    /// The number of bits in each of the frame's octets.
    fn widths(&self) -> impl Iterator<Item = usize> + use<> {
        let bits = self.band.bits().get(usize::from(self.kind)).copied().unwrap_or(0);
        (0..bits).step_by(8).map(move |done| (bits - done).min(8))
    }

    fn read_bits(&mut self, reader: &mut BitReader) -> Result<(), Error> {
        for (width, octet) in self.widths().zip(&mut self.bits) {
            *octet = reader.read(width)? << (8 - width);
        }
        Ok(())
    }
}

/// Reads the frames of an AMR-WB payload.
pub fn parse(payload: &[u8], packing: Packing) -> Result<ArrayVec<Frame, MAX_FRAMES>, Error> {
    Band::Wide.parse(payload, packing)
}

/// Writes a payload. It requests no mode.
pub fn emit(frames: &[Frame], packing: Packing, out: &mut Writer) {
    let mut writer = BitWriter { out, pending: 0, count: 0 };
    writer.write(NO_MODE_REQUEST, 4);
    for (index, frame) in frames.iter().enumerate() {
        writer.align(packing);
        writer.write(u8::from(index + 1 < frames.len()) << 5 | frame.entry(), 6);
    }
    for frame in frames {
        writer.align(packing);
        for (width, octet) in frame.widths().zip(frame.bits) {
            writer.write(octet >> (8 - width), width);
        }
    }
    writer.align(Packing::OctetAligned);
}

struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl BitReader<'_> {
    /// Reads 1 to 8 bits.
    fn read(&mut self, width: usize) -> Result<u8, Error> {
        if self.position + width > self.bytes.len() * 8 {
            return Err(Error::Truncated);
        }
        let octet = |index| self.bytes.get(index).copied().unwrap_or(0);
        let window = u16::from_be_bytes([octet(self.position / 8), octet(self.position / 8 + 1)]);
        let value = window << (self.position % 8) >> (16 - width);
        self.position += width;
        Ok(value as u8)
    }

    fn align(&mut self, packing: Packing) {
        if packing == Packing::OctetAligned {
            self.position = self.position.next_multiple_of(8);
        }
    }
}

struct BitWriter<'a, 'b> {
    out: &'a mut Writer<'b>,
    pending: u16,
    count: usize,
}

impl BitWriter<'_, '_> {
    /// Writes 1 to 8 bits.
    fn write(&mut self, value: u8, width: usize) {
        self.pending = self.pending << width | u16::from(value);
        self.count += width;
        if self.count >= 8 {
            self.count -= 8;
            self.out.u8((self.pending >> self.count) as u8);
        }
    }

    fn align(&mut self, packing: Packing) {
        if packing == Packing::OctetAligned && self.count > 0 {
            self.write(0, 8 - self.count);
        }
    }
}
