//! Voice codecs, between RTP payloads and 16 kHz mono samples.

mod amr_nb;
mod amr_wb;
mod g711;
mod g722;
mod mode_set;
mod narrowband;
mod opus;
mod repetition;
pub mod signal;

pub use mode_set::ModeSet;
use serde::{Deserialize, Serialize};
pub use talkplane_wire::amr::{Band, Packing};

/// Samples a second, whatever the codec's own rate.
pub const SAMPLE_RATE: u32 = 16_000;
/// Samples in 20 ms.
pub const FRAME: usize = 320;
/// The longest payload that an [`Encoder`] writes.
pub const MAX_ENCODED: usize = 160;

/// A codec with its packing. Listeners with the same format get the same payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Format {
    /// AMR-WB, bandwidth-efficient.
    AmrWb,
    /// AMR-WB, octet-aligned.
    AmrWbAligned,
    /// Opus.
    Opus,
    /// G.711 A-law.
    Pcma,
    /// G.711 µ-law.
    Pcmu,
    /// G.722 at 64 kbit/s.
    G722,
    /// AMR-NB, bandwidth-efficient.
    AmrNb,
    /// AMR-NB, octet-aligned.
    AmrNbAligned,
}

impl Format {
    /// Every format, in the order of `format as usize`. Later releases may add to it.
    pub const SUPPORTED: &[Self] = &[
        Self::AmrWb,
        Self::AmrWbAligned,
        Self::Opus,
        Self::Pcma,
        Self::Pcmu,
        Self::G722,
        Self::AmrNb,
        Self::AmrNbAligned,
    ];

    /// The formats that all releases have, best first. They are the first five of [`Self::SUPPORTED`].
    pub const ALL: [Self; 5] =
        [Self::AmrWb, Self::AmrWbAligned, Self::Opus, Self::Pcma, Self::Pcmu];

    /// RTP timestamp units a second.
    pub const fn clock_rate(self) -> u32 {
        match self {
            Self::AmrWb | Self::AmrWbAligned => 16_000,
            Self::Opus => 48_000,
            // G.722 has twice as many samples (RFC 3551 4.5.2).
            Self::Pcma | Self::Pcmu | Self::G722 | Self::AmrNb | Self::AmrNbAligned => 8_000,
        }
    }

    /// RTP timestamp units in 20 ms.
    pub const fn frame_ticks(self) -> u32 {
        self.clock_rate() / 50
    }

    /// The packing, if this is AMR-WB.
    pub const fn packing(self) -> Option<Packing> {
        match self {
            Self::AmrWb => Some(Packing::BandwidthEfficient),
            Self::AmrWbAligned => Some(Packing::OctetAligned),
            _ => None,
        }
    }

    /// The codec and its packing, if this is AMR-WB or AMR-NB.
    #[inline]
    pub const fn amr(self) -> Option<(Band, Packing)> {
        match self {
            Self::AmrWb => Some((Band::Wide, Packing::BandwidthEfficient)),
            Self::AmrWbAligned => Some((Band::Wide, Packing::OctetAligned)),
            Self::AmrNb => Some((Band::Narrow, Packing::BandwidthEfficient)),
            Self::AmrNbAligned => Some((Band::Narrow, Packing::OctetAligned)),
            _ => None,
        }
    }

    /// The name that people know the format by, such as `amr-wb-aligned` or `pcma`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::AmrWb => "amr-wb",
            Self::AmrWbAligned => "amr-wb-aligned",
            Self::Opus => "opus",
            Self::Pcma => "pcma",
            Self::Pcmu => "pcmu",
            Self::G722 => "g722",
            Self::AmrNb => "amr-nb",
            Self::AmrNbAligned => "amr-nb-aligned",
        }
    }
}

/// A payload that is not valid in its format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the payload is not valid for its codec")]
pub struct Corrupt;

trait Encode: Send {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize;
}

trait Decode: Send {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt>;
    fn conceal(&mut self) -> [i16; FRAME];
}

/// Encodes one stream.
pub struct Encoder {
    codec: Box<dyn Encode>,
    payload: [u8; MAX_ENCODED],
}

impl Encoder {
    /// Starts a stream. AMR is in its highest mode, since mixed or transcoded speech is coded twice.
    pub fn new(format: Format) -> Self {
        Self::with_modes(format, ModeSet::ALL)
    }

    /// Starts a stream that, if it is AMR, is in the highest of these modes.
    pub fn with_modes(format: Format, modes: ModeSet) -> Self {
        let (wide, narrow) = (modes.highest(Band::Wide), modes.highest(Band::Narrow));
        let codec: Box<dyn Encode> = match format {
            Format::AmrWb => Box::new(amr_wb::Encoder::new(Packing::BandwidthEfficient, wide)),
            Format::AmrWbAligned => Box::new(amr_wb::Encoder::new(Packing::OctetAligned, wide)),
            Format::AmrNb => Box::new(amr_nb::Encoder::new(Packing::BandwidthEfficient, narrow)),
            Format::AmrNbAligned => Box::new(amr_nb::Encoder::new(Packing::OctetAligned, narrow)),
            Format::G722 => Box::new(g722::Encoder::default()),
            Format::Opus => Box::new(opus::Encoder::new()),
            Format::Pcma => Box::new(g711::Encoder::new(audio_codec_algorithms::encode_alaw)),
            Format::Pcmu => Box::new(g711::Encoder::new(audio_codec_algorithms::encode_ulaw)),
        };
        Self { codec, payload: [0; MAX_ENCODED] }
    }

    /// Turns the next 20 ms into an RTP payload.
    pub fn encode(&mut self, samples: &[i16; FRAME]) -> &[u8] {
        let len = self.codec.encode(samples, &mut self.payload);
        &self.payload[..len]
    }
}

/// Decodes one stream.
pub struct Decoder(Box<dyn Decode>);

impl Decoder {
    /// Starts a stream.
    pub fn new(format: Format) -> Self {
        Self(match format {
            Format::AmrWb => Box::new(amr_wb::Decoder::new(Packing::BandwidthEfficient)),
            Format::AmrWbAligned => Box::new(amr_wb::Decoder::new(Packing::OctetAligned)),
            Format::AmrNb => Box::new(amr_nb::Decoder::new(Packing::BandwidthEfficient)),
            Format::AmrNbAligned => Box::new(amr_nb::Decoder::new(Packing::OctetAligned)),
            Format::G722 => Box::new(g722::Decoder::new()),
            Format::Opus => Box::new(opus::Decoder::new()),
            Format::Pcma => Box::new(g711::Decoder::new(audio_codec_algorithms::decode_alaw)),
            Format::Pcmu => Box::new(g711::Decoder::new(audio_codec_algorithms::decode_ulaw)),
        })
    }

    /// Appends all the speech in an RTP payload, which is never nothing. On error, appends nothing.
    pub fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        if payload.is_empty() {
            return Err(Corrupt);
        }
        self.0.decode(payload, samples)
    }

    /// Makes up 20 ms for a packet that is missing: fading speech, or comfort noise in a pause.
    pub fn conceal(&mut self) -> [i16; FRAME] {
        self.0.conceal()
    }
}
