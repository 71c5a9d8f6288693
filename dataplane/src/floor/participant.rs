//! What floor control knows of one member of a call.

use super::Rank;
use crate::table::{LegSpec, Rights, Ssrc, Tier};
use crate::time::Time;
use talkplane_wire::app::floor::Indicator;

#[derive(Debug)]
pub(crate) struct Participant {
    /// The MCPTT ID, then the functional alias if there is one, in one allocation.
    names: Box<str>,
    user_len: u16,
    pub(super) rights: Rights,
    /// The SSRC that the server made for its voice.
    pub(super) ssrc: Ssrc,
    /// Without `mc_floor_ssrc`, its messages carry the SSRC that it uses for voice.
    pub(super) chooses_ssrc: bool,
    /// A phone has none, and sends voice all the time without meaning offence.
    pub(super) has_floor_stream: bool,
    /// Until when voice may trail its last talk burst.
    pub(super) excused_until: Option<Time>,
}

impl Participant {
    pub(crate) fn new(leg: &LegSpec) -> Self {
        Self {
            names: [&leg.user, leg.alias.as_deref().unwrap_or_default()].concat().into(),
            user_len: leg.user.len() as u16,
            rights: leg.rights,
            ssrc: leg.audio.ssrc,
            chooses_ssrc: leg.remote.floor.is_some_and(|floor| floor.ssrc.is_none()),
            has_floor_stream: leg.remote.floor.is_some(),
            excused_until: None,
        }
    }

    pub(super) fn user(&self) -> &str {
        self.names.get(..self.user_len.into()).unwrap_or_default()
    }

    pub(super) fn alias(&self) -> Option<&str> {
        self.names.get(self.user_len.into()..).filter(|alias| !alias.is_empty())
    }

    /// What a request is worth: no more than this participant is entitled to (4.1.1.4).
    pub(super) fn rank_of(&self, priority: u8, indicator: Indicator) -> Rank {
        let claimed = if indicator.has(Indicator::EMERGENCY) && self.rights.emergency {
            Tier::Emergency
        } else if indicator.has(Indicator::IMMINENT_PERIL) && self.rights.imminent_peril {
            Tier::ImminentPeril
        } else {
            Tier::Normal
        };
        Rank { tier: claimed.max(self.rights.tier), priority: priority.min(self.rights.priority) }
    }
}
