//! A frame's parameters, and their bits (TS 26.201).

use crate::pulses::TRACKS;
use crate::tables::bit_order::*;
use crate::{Mode, SUBFRAMES};

/// Octets that hold the bits of any frame, with room to read a word at the last.
const ROOM: usize = 64;
const SID: u8 = 9;
const SID_OCTETS: usize = 5;
const NO_DATA: u8 = 15;
/// The bit of the header that says that the frame is undamaged.
const QUALITY: u8 = 1 << 2;

/// 20 ms of coded speech, or of a pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    octets: [u8; 1 + ROOM],
    len: usize,
}

impl Frame {
    /// The frame in the storage format of RFC 4867 section 5.3: a header octet, and then the bits.
    pub fn as_bytes(&self) -> &[u8] {
        &self.octets[..self.len]
    }

    fn new(frame_type: u8, bits: &[u8]) -> Self {
        let mut octets = [0; 1 + ROOM];
        octets[0] = frame_type << 3 | QUALITY;
        octets[1..=bits.len()].copy_from_slice(bits);
        Self { octets, len: 1 + bits.len() }
    }
}

/// What a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Speech(Mode, Speech),
    /// The start of a pause.
    SidFirst(Mode),
    /// A description of the noise in a pause.
    SidUpdate(Mode, Sid),
    /// Nothing that can be used: no data, or a lost or damaged frame.
    Nothing,
}

/// The indices of a speech frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Speech {
    /// 1 if the encoder detected voice.
    pub(crate) voice_activity: u32,
    pub(crate) isf: [u32; 7],
    pub(crate) subframes: [SubframeIndices; SUBFRAMES],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SubframeIndices {
    pub(crate) lag: u32,
    /// 1 if the adaptive codebook's vector skips the low-pass filter.
    pub(crate) unfiltered: u32,
    pub(crate) tracks: [u32; TRACKS],
    pub(crate) gains: u32,
    pub(crate) high_band: u32,
}

/// The indices of a silence descriptor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sid {
    pub(crate) isf: [u32; 5],
    pub(crate) energy: u32,
    /// 1 if the noise is not stationary, and should be dithered.
    pub(crate) dither: u32,
}

/// One direction between fields and bits, so that each layout is written down once.
trait Transfer {
    /// Transfers `width` bits of a field, of which the lowest is bit `shift`.
    fn part(&mut self, field: &mut u32, width: usize, shift: usize);

    #[inline(always)]
    fn field(&mut self, field: &mut u32, width: usize) {
        self.part(field, width, 0);
    }
}

impl Speech {
    fn transfer(&mut self, mode: Mode, bits: &mut impl Transfer) {
        let is_lowest = mode == Mode::Kbps6_60;
        bits.field(&mut self.voice_activity, 1);
        let isf_widths = if is_lowest { [8, 8, 7, 7, 6, 0, 0] } else { [8, 8, 6, 7, 7, 5, 5] };
        for (index, width) in self.isf.iter_mut().zip(isf_widths) {
            bits.field(index, width);
        }
        // The index of four pulses or more is cut in two, and every track's first part goes first.
        let track_widths = mode.pulses().map(|pulses| match pulses {
            1 if is_lowest => (6, 0),
            _ => [(0, 0), (5, 0), (9, 0), (13, 0), (2, 14), (10, 10), (11, 11)][pulses],
        });
        let extra = usize::from(!mode.is_low_rate());
        for (number, subframe) in self.subframes.iter_mut().enumerate() {
            bits.field(
                &mut subframe.lag,
                extra + if mode.has_absolute_lag(number) { 8 } else { 5 },
            );
            bits.field(&mut subframe.unfiltered, extra);
            for (index, (first, second)) in subframe.tracks.iter_mut().zip(track_widths) {
                bits.part(index, first, second);
            }
            for (index, (_, second)) in subframe.tracks.iter_mut().zip(track_widths) {
                bits.field(index, second);
            }
            bits.field(&mut subframe.gains, 6 + extra);
            bits.field(&mut subframe.high_band, if mode.sends_high_band() { 4 } else { 0 });
        }
    }
}

impl Sid {
    fn transfer(&mut self, is_update: &mut u32, mode: &mut u32, bits: &mut impl Transfer) {
        for (index, width) in self.isf.iter_mut().zip([6, 6, 6, 5, 5]) {
            bits.field(index, width);
        }
        bits.field(&mut self.energy, 6);
        bits.field(&mut self.dither, 1);
        bits.field(is_update, 1);
        bits.field(mode, 4);
    }
}

impl Content {
    /// Reads a stored frame. One that is cut short, damaged or of an unknown type holds nothing.
    pub(crate) fn parse(stored: &[u8]) -> Self {
        let Some((header, octets)) = stored.split_first() else { return Self::Nothing };
        let frame_type = header >> 3 & 0x0f;
        if header & QUALITY == 0 {
            Self::Nothing
        } else if let Some(&mode) = Mode::ALL.get(usize::from(frame_type)) {
            Self::parse_speech(mode, octets).unwrap_or(Self::Nothing)
        } else if frame_type == SID {
            Self::parse_sid(octets).unwrap_or(Self::Nothing)
        } else {
            Self::Nothing
        }
    }

    fn parse_speech(mode: Mode, octets: &[u8]) -> Option<Self> {
        let order = &ORDERS[mode as usize];
        let octets = permute(octets.get(..order.octets)?, &order.to_encoder_order);
        let mut speech = Speech::default();
        speech.transfer(mode, &mut Reader { octets, position: 0 });
        Some(Self::Speech(mode, speech))
    }

    fn parse_sid(octets: &[u8]) -> Option<Self> {
        let mut reader = Reader { octets: [0; ROOM], position: 0 };
        reader.octets[..SID_OCTETS].copy_from_slice(octets.get(..SID_OCTETS)?);
        let (mut sid, mut is_update, mut mode) = (Sid::default(), 0, 0);
        sid.transfer(&mut is_update, &mut mode, &mut reader);
        let mode = Mode::ALL.get(mode as usize).copied().unwrap_or(Mode::Kbps23_85);
        Some(if is_update == 1 { Self::SidUpdate(mode, sid) } else { Self::SidFirst(mode) })
    }

    pub(crate) fn emit(self) -> Frame {
        let mut writer = Writer { octets: [0; ROOM], position: 0, recent: 0 };
        let (mode, mut sid, mut is_update) = match self {
            Self::Speech(mode, mut speech) => {
                let order = &ORDERS[mode as usize];
                speech.transfer(mode, &mut writer);
                let octets = permute(&writer.octets[..order.octets], &order.to_sent_order);
                return Frame::new(mode as u8, &octets[..order.octets]);
            }
            Self::SidFirst(mode) => (mode, Sid::default(), 0),
            Self::SidUpdate(mode, sid) => (mode, sid, 1),
            Self::Nothing => return Frame::new(NO_DATA, &[]),
        };
        sid.transfer(&mut is_update, &mut (mode as u32), &mut writer);
        Frame::new(SID, &writer.octets[..SID_OCTETS])
    }
}

struct Reader {
    octets: [u8; ROOM],
    position: usize,
}

impl Transfer for Reader {
    #[inline(always)]
    fn part(&mut self, field: &mut u32, width: usize, shift: usize) {
        let word = self.octets[self.position / 8..].first_chunk().copied().unwrap_or_default();
        let aligned = u32::from_be_bytes(word) << (self.position % 8);
        *field |= ((u64::from(aligned) << width >> 32) as u32) << shift;
        self.position += width;
    }
}

struct Writer {
    octets: [u8; ROOM],
    position: usize,
    /// The last 32 bits that were written.
    recent: u32,
}

impl Transfer for Writer {
    #[inline(always)]
    fn part(&mut self, field: &mut u32, width: usize, shift: usize) {
        self.recent = self.recent << width | *field >> shift & ((1 << width) - 1);
        let unfinished = self.position % 8 + width;
        let word = (u64::from(self.recent) << 32 >> unfinished) as u32;
        self.octets[self.position / 8..][..4].copy_from_slice(&word.to_be_bytes());
        self.position += width;
    }
}

/// For each bit of each octet, the place that it is taken from.
type Permutation = [[u16; 8]; ROOM];

/// A mode's two orders of bits: by parameter in the encoder, and by importance when sent.
struct BitOrder {
    octets: usize,
    to_sent_order: Permutation,
    to_encoder_order: Permutation,
}

static ORDERS: [BitOrder; Mode::ALL.len()] = [
    BitOrder::new(&KBPS_6_60),
    BitOrder::new(&KBPS_8_85),
    BitOrder::new(&KBPS_12_65),
    BitOrder::new(&KBPS_14_25),
    BitOrder::new(&KBPS_15_85),
    BitOrder::new(&KBPS_18_25),
    BitOrder::new(&KBPS_19_85),
    BitOrder::new(&KBPS_23_05),
    BitOrder::new(&KBPS_23_85),
];

impl BitOrder {
    const fn new(table: &[u16]) -> Self {
        // Padding is taken from a place beyond any frame, which is zero.
        let mut to_sent_order = [[8 * ROOM as u16 - 1; 8]; ROOM];
        let mut to_encoder_order = to_sent_order;
        let mut sent = 0;
        while sent < table.len() {
            let place = table[sent] as usize;
            to_sent_order[sent / 8][sent % 8] = place as u16;
            to_encoder_order[place / 8][place % 8] = sent as u16;
            sent += 1;
        }
        Self { octets: table.len().div_ceil(8), to_sent_order, to_encoder_order }
    }
}

fn permute(octets: &[u8], permutation: &Permutation) -> [u8; ROOM] {
    let mut bits = [[0; 8]; ROOM];
    for (bits, &octet) in bits.iter_mut().zip(octets) {
        // The product has a copy of the octet every nine bits, so each byte ends in another bit.
        let copies = u64::from(octet).wrapping_mul(0x8040_2010_0804_0201);
        *bits = (copies >> 7 & 0x0101_0101_0101_0101).to_le_bytes();
    }
    let (bits, mut permuted) = (bits.as_flattened(), [0; ROOM]);
    for (octet, places) in permuted.iter_mut().zip(permutation).take(octets.len()) {
        for &place in places {
            *octet = 2 * *octet + bits[usize::from(place) % (8 * ROOM)];
        }
    }
    permuted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_of_a_frame_survives_parsing_and_emitting() {
        let mut rng = fastrand::Rng::with_seed(3);
        for (mode, bits) in [132_usize, 177, 253, 285, 317, 365, 397, 461, 477].iter().enumerate() {
            for _ in 0..20 {
                let mut stored = vec![(mode as u8) << 3 | QUALITY];
                stored.resize(1 + bits.div_ceil(8), 0);
                (0..*bits).for_each(|bit| stored[1 + bit / 8] |= rng.u8(..2) << (7 - bit % 8));
                assert_eq!(Content::parse(&stored).emit().as_bytes(), stored);
                assert_eq!(Content::parse(&stored[..stored.len() - 1]), Content::Nothing);
                stored[0] &= !QUALITY;
                assert_eq!(Content::parse(&stored), Content::Nothing);
            }
        }
    }

    #[test]
    fn the_frames_of_a_pause_survive_emitting_and_parsing() {
        let sid = Sid { isf: [63, 1, 32, 17, 30], energy: 41, dither: 1 };
        let mode = Mode::Kbps12_65;
        for content in [Content::SidFirst(mode), Content::SidUpdate(mode, sid), Content::Nothing] {
            assert_eq!(Content::parse(content.emit().as_bytes()), content);
        }
    }
}
