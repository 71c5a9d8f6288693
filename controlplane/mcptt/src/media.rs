//! What offers and answers settle for a leg, and what a call demands of that.

use serde::{Deserialize, Serialize};
use talkplane_dataplane::table::{
    Alternatives, Format, ModeSets, Protection, Remote, VoiceProtection,
};
use talkplane_directory::Group;
use talkplane_srtp::{Nonce, Numbering};

/// One run of a data plane. One that restarts is another node, since it has forgotten its keys' counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    /// The node of a server that is not in a cluster.
    pub const OWN: Self = Self(0);
}

/// What an offer and its answer have settled for one leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NegotiatedMedia {
    pub remote: Remote,
    pub format: Format,
    pub payload_type: u8,
    pub local_payload_type: u8,
    pub dtmf_payload_type: Option<u8>,
    #[serde(default, skip_serializing_if = "Alternatives::is_empty")]
    pub alternatives: Alternatives,
    #[serde(default, skip_serializing_if = "ModeSets::are_whole")]
    pub mode_sets: ModeSets,
    pub held: bool,
    pub queueing: bool,
    /// The highest floor priority that the client may use.
    pub priority: u8,
    pub implicit_request: bool,
    /// Whether the client asked that its identity be withheld.
    pub private: bool,
    /// Whether the client has shown that it takes only the floor messages of Release 13.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub legacy: bool,
    pub protection: Protection,
    pub keying: Keying,
    /// Whether this only holds the place of a caller who made no offer, until it answers ours.
    pub is_provisional: bool,
}

/// What our SDP has to repeat of how a leg's keys came about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keying {
    /// The tag of the chosen `a=crypto` line.
    pub tag: u32,
    /// The nonces of the floor keys: ours, and the client's.
    pub nonces: Option<[Nonce; 2]>,
    /// The SSRC and indices of our floor messages, if their key is the client's CSK.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub numbering: Option<Numbering>,
}

/// How a call's voice must be protected. The variants' names are a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SecurityPolicy {
    /// The first leg chooses between `Readable` and `EndToEnd`.
    Open,
    /// Plain RTP, or SRTP that ends here.
    Readable,
    /// SRTP that ends here.
    Hop,
    /// End to end. Nothing can be rewritten, so all have the first leg's format and payload type.
    #[serde(rename = "Sealed")]
    EndToEnd(Option<(Format, u8)>),
}

impl SecurityPolicy {
    /// Whether a leg with this media may be heard, and may listen.
    pub fn admits(self, media: &NegotiatedMedia) -> bool {
        if media.is_provisional {
            return false;
        }
        let voice = media.protection.voice;
        match self {
            Self::Open => true,
            Self::Readable => voice != VoiceProtection::EndToEnd,
            Self::Hop => matches!(voice, VoiceProtection::Hop(_)),
            Self::EndToEnd(codec) => {
                voice == VoiceProtection::EndToEnd
                    && codec.is_none_or(|codec| codec == (media.format, media.payload_type))
            }
        }
    }

    /// The policy once a leg with this media is in the call.
    pub(crate) fn settled_by(self, media: &NegotiatedMedia) -> Self {
        match self {
            _ if !self.admits(media) => self,
            _ if media.protection.voice == VoiceProtection::EndToEnd => {
                Self::EndToEnd(Some((media.format, media.payload_type)))
            }
            Self::Open => Self::Readable,
            _ => self,
        }
    }
}

/// A set of codecs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codecs(u16);

impl Codecs {
    pub const ALL: Self = Self(u16::MAX);

    /// The codecs that a group's calls may use.
    pub(crate) fn of(group: &Group) -> Self {
        Self::from_iter(Format::SUPPORTED.iter().copied().filter(|&format| group.accepts(format)))
    }

    pub fn contains(self, format: Format) -> bool {
        self.0 >> format as u8 & 1 == 1
    }

    /// Those of these codecs that a node of the first release knows.
    pub(crate) fn of_first_release(self) -> Self {
        Self::from_iter(Format::ALL.into_iter().filter(|&format| self.contains(format)))
    }
}

impl FromIterator<Format> for Codecs {
    fn from_iter<I: IntoIterator<Item = Format>>(formats: I) -> Self {
        Self(formats.into_iter().fold(0, |bits, format| bits | 1 << format as u8))
    }
}

/// What a call allows its legs to negotiate.
#[derive(Clone, Copy, Debug)]
pub struct MediaPolicy {
    pub codecs: Codecs,
    pub security: SecurityPolicy,
    /// Whether floor requests can be queued.
    pub queueing: bool,
    /// Whether the call has floor control, and is not full duplex.
    pub has_floor_control: bool,
}

impl MediaPolicy {
    /// The policy of a pre-established session, which is for any call.
    pub const ANY: Self = Self {
        codecs: Codecs::ALL,
        security: SecurityPolicy::Open,
        queueing: true,
        has_floor_control: true,
    };
}
