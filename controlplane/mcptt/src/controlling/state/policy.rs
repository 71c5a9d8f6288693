//! The rules of one call.

use crate::media::Codecs;
use std::time::Duration;
use talkplane_dataplane::table::{FloorPolicy, Millis};
use talkplane_directory::{Group, GroupService, OnTimeout, PartnerKey, PrivateCallPolicy};

/// The rules of a call. They are resolved when it starts, and again if an operator changes its group.
#[derive(Clone, Debug)]
pub(crate) struct CallPolicy {
    /// The partner that controls the call, unless this system does.
    pub(crate) controlling_system: Option<PartnerKey>,
    /// Whether members join by themselves.
    pub(crate) is_chat: bool,
    /// Whether it is on a broadcast group, to which other calls give way (TS 23.379 10.6.2.5, NOTE 3).
    pub(crate) has_right_of_way: bool,
    /// Whether the call has floor control. One without is full duplex.
    pub(crate) has_floor_control: bool,
    pub(crate) floor: FloorPolicy,
    pub(crate) mix: bool,
    pub(crate) codecs: Codecs,
    pub(crate) allows_emergency: bool,
    pub(crate) allows_imminent_peril: bool,
    /// How many invited members must have answered before the caller is.
    pub(crate) min_to_start: usize,
    /// How long the call waits for its required members (TNG1).
    pub(crate) required_timeout: Duration,
    /// Whether the call is given up when a required member does not answer.
    pub(crate) needs_required: bool,
    pub(crate) min_participants: usize,
    pub(crate) max_participants: usize,
    /// How long the call may last (TNG3).
    pub(crate) max_duration: Option<Duration>,
    /// Whether the call ends when nobody has talked for its hang time (T4).
    pub(crate) ends_when_idle: bool,
    pub(crate) ends_with_initiator: bool,
}

impl CallPolicy {
    /// The policy of a group's calls.
    pub(crate) fn of_group(group: &Group) -> Self {
        Self {
            controlling_system: group.controlling_system,
            is_chat: group.is_chat(),
            has_right_of_way: group.broadcast,
            has_floor_control: true,
            floor: group.floor_policy(),
            mix: group.mix,
            codecs: Codecs::of(group),
            allows_emergency: !group.denies(GroupService::Emergency),
            allows_imminent_peril: !group.denies(GroupService::ImminentPeril),
            min_to_start: group.min_to_start(),
            required_timeout: group.required_timeout(),
            needs_required: group.on_required_timeout == OnTimeout::Abandon,
            min_participants: group.min_participants(),
            max_participants: group.max_participants(),
            max_duration: group.max_duration(),
            ends_when_idle: group.ends_when_idle(),
            ends_with_initiator: group.ends_with_initiator,
        }
    }

    /// The policy of a private call. The caller's system controls it.
    pub(crate) fn of_private_call(
        site: &PrivateCallPolicy,
        has_floor_control: bool,
        controlling_system: Option<PartnerKey>,
    ) -> Self {
        let mut floor = FloorPolicy::default();
        floor.timers.t4 = site.hang_time().map_or(Millis(u32::MAX), Into::into);
        Self {
            controlling_system,
            is_chat: false,
            has_right_of_way: false,
            has_floor_control,
            floor,
            mix: false,
            codecs: Codecs::ALL,
            allows_emergency: true,
            allows_imminent_peril: false,
            min_to_start: 1,
            required_timeout: Duration::ZERO,
            needs_required: false,
            min_participants: 2,
            max_participants: 2,
            max_duration: site.max_duration(has_floor_control),
            ends_when_idle: site.hang_time().is_some(),
            ends_with_initiator: true,
        }
    }
}
