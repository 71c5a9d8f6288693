//! What floor control knows of one member of a call.

use super::Rank;
use crate::table::{LegSpec, Role, Ssrc, Tier};
use smallstr::SmallString;
use talkplane_wire::app::floor::{Indicator, Location};

bitflags::bitflags! {
    /// The switches of [`crate::table::Rights`], and a few of the floor's own.
    #[derive(Clone, Copy, Debug)]
    pub(super) struct Traits: u16 {
        const IMMINENT_PERIL = 1;
        const EMERGENCY = 1 << 1;
        const QUEUEING = 1 << 2;
        const RECEIVE_ONLY = 1 << 3;
        const MULTI_TALKER = 1 << 4;
        const SUPERVISOR = 1 << 5;
        const PRIVATE = 1 << 6;
        const LEGACY = 1 << 7;
        /// The participant has no `mc_floor_ssrc`, so its messages carry the SSRC that it uses for
        /// voice.
        const CHOOSES_SSRC = 1 << 8;
        /// The participant has a floor control stream. A phone has none, and sends voice all the
        /// time without meaning offence.
        const FLOOR_STREAM = 1 << 9;
        const HAS_TALKED = 1 << 10;
        const HIDES_LOCATION = 1 << 11;
        const HAS_POSITION = 1 << 12;
        const BROADCAST = 1 << 13;
        const OVERRIDES_BROADCAST = 1 << 14;
        const TRUNK = 1 << 15;
    }
}

impl Traits {
    /// The traits that a branch states with each request. Nodes of different releases share calls,
    /// so these keep their bits.
    pub(super) const STATED: Self =
        Self::MULTI_TALKER.union(Self::PRIVATE).union(Self::OVERRIDES_BROADCAST);
}

#[derive(Debug)]
pub(crate) struct Participant {
    /// The MCPTT ID, then the functional alias if there is one. Short ones need no allocation.
    names: SmallString<[u8; 32]>,
    user_len: u8,
    position: [u8; 6],
    /// The tier of all the participant's requests, and the highest priority that it may ask for.
    pub(super) rank: Rank,
    pub(super) traits: Traits,
    /// The SSRC that the server made for the participant's voice.
    pub(super) ssrc: Ssrc,
}

const _: () = assert!(size_of::<Option<Participant>>() <= 56);

impl Participant {
    /// The record of a leg. The controller has checked that the names are short enough.
    pub(crate) fn new(leg: &LegSpec) -> Self {
        let (rights, floor) = (leg.rights, leg.remote.floor);
        let traits = [
            (Traits::IMMINENT_PERIL, rights.imminent_peril),
            (Traits::EMERGENCY, rights.emergency),
            (Traits::QUEUEING, rights.queueing),
            (Traits::RECEIVE_ONLY, rights.receive_only),
            (Traits::MULTI_TALKER, rights.multi_talker),
            (Traits::SUPERVISOR, rights.supervisor),
            (Traits::PRIVATE, rights.private),
            (Traits::LEGACY, rights.legacy),
            (Traits::TRUNK, leg.role != Role::Member),
            (Traits::HIDES_LOCATION, rights.hides_location),
            (Traits::HAS_POSITION, leg.position.is_some()),
            (Traits::BROADCAST, rights.broadcast),
            (Traits::OVERRIDES_BROADCAST, rights.overrides_broadcast),
            (Traits::CHOOSES_SSRC, floor.is_some_and(|floor| floor.ssrc.is_none())),
            (Traits::FLOOR_STREAM, floor.is_some()),
        ];
        Self {
            names: [&leg.user, leg.alias.as_deref().unwrap_or_default()].concat().as_str().into(),
            user_len: leg.user.len() as u8,
            position: leg.position.unwrap_or_default(),
            rank: Rank { tier: rights.tier, priority: rights.priority },
            traits: traits
                .into_iter()
                .filter_map(|(flag, is_set)| is_set.then_some(flag))
                .collect(),
            ssrc: leg.audio.ssrc,
        }
    }

    /// One of a trunk's proxies, with room for any names that a message can carry.
    pub(super) fn proxy(trunk: &LegSpec, index: u32) -> Self {
        let names = SmallString::with_capacity(2 * usize::from(u8::MAX));
        Self {
            names,
            user_len: 0,
            ssrc: Ssrc(trunk.audio.ssrc.0.wrapping_add(index)),
            ..Self::new(trunk)
        }
    }

    pub(super) fn rename(&mut self, user: &str, alias: &str) {
        self.names.clear();
        self.names.push_str(user);
        self.names.push_str(alias);
        self.user_len = user.len() as u8;
    }

    pub(super) fn has(&self, traits: Traits) -> bool {
        self.traits.contains(traits)
    }

    pub(super) fn user(&self) -> &str {
        self.names.get(..self.user_len.into()).unwrap_or_default()
    }

    pub(super) fn alias(&self) -> Option<&str> {
        self.names.get(self.user_len.into()..).filter(|alias| !alias.is_empty())
    }

    /// Where the participant last reported itself to be.
    pub(super) fn position(&self) -> Option<[u8; 6]> {
        self.has(Traits::HAS_POSITION).then_some(self.position)
    }

    /// What listeners may learn of where the participant is, given what its request said (TS 23.379
    /// 10.6.2.7).
    pub(super) fn location(&self, stated: Location) -> Location {
        if self.has(Traits::HIDES_LOCATION) {
            Location::default()
        } else if stated.is_known() || !self.has(Traits::HAS_POSITION) {
            stated
        } else {
            Location::from_coordinates(self.position)
        }
    }

    /// What a request is worth: no more than this participant is entitled to (4.1.1.4).
    pub(super) fn rank_of(&self, priority: u8, indicator: Indicator) -> Rank {
        let claimed = if indicator.has(Indicator::EMERGENCY) && self.has(Traits::EMERGENCY) {
            Tier::Emergency
        } else if indicator.has(Indicator::IMMINENT_PERIL) && self.has(Traits::IMMINENT_PERIL) {
            Tier::ImminentPeril
        } else {
            Tier::Normal
        };
        Rank { tier: claimed.max(self.rank.tier), priority: priority.min(self.rank.priority) }
    }
}
