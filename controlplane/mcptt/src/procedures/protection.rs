//! What a call demands of its legs' voice.

use super::{NegotiatedMedia, System};
use crate::directory::{GroupKey, Protection};
use serde::{Deserialize, Serialize};
use talkplane_dataplane::table::{Format, VoiceProtection};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SecurityPolicy {
    /// Its first leg chooses between `Readable` and `EndToEnd`.
    Open,
    /// Plain RTP, or SRTP that ends here.
    Readable,
    Hop,
    /// End to end. Nothing can be rewritten, so all have its first leg's format and payload type.
    #[serde(rename = "Sealed")]
    EndToEnd(Option<(Format, u8)>),
}

impl SecurityPolicy {
    pub fn admits(self, terms: &NegotiatedMedia) -> bool {
        match (self, terms.protection.voice) {
            _ if terms.is_provisional => false,
            (Self::Open, _) | (Self::Hop, VoiceProtection::Hop(_)) => true,
            (Self::EndToEnd(codec), VoiceProtection::EndToEnd) => {
                codec.is_none_or(|codec| codec == (terms.format, terms.payload_type))
            }
            (demand, voice) => demand == Self::Readable && voice != VoiceProtection::EndToEnd,
        }
    }

    /// What it is once a leg with these terms is in the call.
    pub(super) fn settled_by(self, terms: &NegotiatedMedia) -> Self {
        match self {
            _ if !self.admits(terms) => self,
            _ if terms.protection.voice == VoiceProtection::EndToEnd => {
                Self::EndToEnd(Some((terms.format, terms.payload_type)))
            }
            Self::Open => Self::Readable,
            _ => self,
        }
    }
}

impl System {
    /// Its running call's, or else what a new one would begin with. A pre-established session has no group.
    pub fn demand(&self, group: Option<GroupKey>) -> SecurityPolicy {
        let Some(key) = group else { return SecurityPolicy::Open };
        let group = self.directory.group(key);
        match (self.call_of(key), group.protection) {
            (Some((_, call)), _) => call.demand,
            (_, Protection::Hop) => SecurityPolicy::Hop,
            (_, Protection::EndToEnd) => SecurityPolicy::EndToEnd(None),
            // A partner's group is judged at its home.
            _ if group.home.is_some() || group.is_ad_hoc() && !group.mix => SecurityPolicy::Open,
            _ => SecurityPolicy::Readable,
        }
    }
}
