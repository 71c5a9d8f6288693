//! What a call demands of its legs' voice.

use super::{System, Terms};
use crate::directory::{GroupKey, Protection};
use serde::{Deserialize, Serialize};
use talkplane_dataplane::table::{Format, VoiceProtection};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Demand {
    /// Its first leg chooses between `Readable` and `Sealed`.
    Open,
    /// Plain RTP, or SRTP that ends here.
    Readable,
    Hop,
    /// End to end. Nothing can be rewritten, so all have its first leg's format and payload type.
    Sealed(Option<(Format, u8)>),
}

impl Demand {
    pub(crate) fn admits(self, terms: &Terms) -> bool {
        match (self, terms.protection.voice) {
            _ if terms.is_provisional => false,
            (Self::Open, _) | (Self::Hop, VoiceProtection::Hop(_)) => true,
            (Self::Sealed(codec), VoiceProtection::EndToEnd) => {
                codec.is_none_or(|codec| codec == (terms.format, terms.payload_type))
            }
            (demand, voice) => demand == Self::Readable && voice != VoiceProtection::EndToEnd,
        }
    }

    /// What it is once a leg with these terms is in the call.
    pub(super) fn settled_by(self, terms: &Terms) -> Self {
        match self {
            _ if !self.admits(terms) => self,
            _ if terms.protection.voice == VoiceProtection::EndToEnd => {
                Self::Sealed(Some((terms.format, terms.payload_type)))
            }
            Self::Open => Self::Readable,
            _ => self,
        }
    }
}

impl System {
    /// Its running call's, or else what a new one would begin with. A pre-established session has no group.
    pub(crate) fn demand(&self, group: Option<GroupKey>) -> Demand {
        let Some(key) = group else { return Demand::Open };
        let group = self.directory.group(key);
        match (self.call_of(key), group.protection) {
            (Some((_, call)), _) => call.demand,
            (_, Protection::Hop) => Demand::Hop,
            (_, Protection::EndToEnd) => Demand::Sealed(None),
            // A partner's group is judged at its home.
            _ if group.home.is_some() || group.is_ad_hoc() && !group.mix => Demand::Open,
            _ => Demand::Readable,
        }
    }
}
