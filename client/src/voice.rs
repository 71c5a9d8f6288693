//! Voice that is relayed as it is coded, for a gateway that has its own source and sink.

use std::sync::Arc;

/// One RTP packet of voice, in the call's codec.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VoicePacket {
    /// The stream that it belongs to. A packet that we send gets the SSRC of our grant instead.
    pub ssrc: u32,
    /// Its sequence number, which a sender must never use twice.
    pub sequence: u16,
    /// Its timestamp.
    pub timestamp: u32,
    /// Whether it begins a talk spurt.
    pub marker: bool,
    /// The coded frame.
    pub payload: Arc<[u8]>,
}

/// The function that is given each packet that is heard.
pub(crate) type VoiceSink = Box<dyn Fn(VoicePacket) + Send>;
