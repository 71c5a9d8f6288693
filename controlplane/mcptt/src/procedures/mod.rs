//! The group procedures of TS 23.379 10.4, 10.6.2 and 10.19, as a state machine that returns effects.
//!
//! There is one kind of call. Pre-arranged, chat, broadcast, regroup and ad hoc calls differ in who is
//! invited, who may talk, and when they end. Each procedure makes all its checks before its first
//! change, so a refused request leaves nothing to undo.

mod adhoc;
mod admission;
mod affiliation;
mod aliases;
mod broadcast;
mod call;
mod clients;
mod dispatch;
mod effect;
mod groups;
mod handover;
mod media;
mod memory;
mod moving;
mod partners;
mod presets;
mod protection;
mod reconfigure;
mod regroup;
mod release;
mod room;
mod selection;
mod setup;
mod spread;
mod status;
#[cfg(test)]
mod tests;
mod urgency;

pub use crate::directory::ClientKey;
pub use adhoc::{Criteria, ParticipantCriteria};
pub use admission::CallRequest;
pub use call::{AnswerMode, Call, Leg};
pub use effect::{Acceptance, Effect, EmergencyEvent, Notification, Refusal, ReleaseCause};
pub use handover::{SavedClientKey, SavedMedia};
pub use media::{Keying, NegotiatedMedia};
pub use memory::{Clocks, Plea, SavedAliases, SavedEmergency, SavedRegroup, SavedService};
pub use moving::{Holdings, MigrationMode};
pub use partners::{GrantedGroups, PartnerRequest, RequestId, Roster};
pub use protection::SecurityPolicy;
pub use regroup::RegroupRequest;
pub use release::LeaveReason;
pub use room::{Capacity, NodeId, Worker};
pub use spread::Segment;
pub use status::{BranchStatus, CallStatus, Direction, LegStatus};
pub use urgency::Indicators;

use crate::deadlines::Deadlines;
use crate::directory::{Directory, GroupKey, PartnerKey, UserKey};
use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Instant;
use talkplane_dataplane::table::{CallId, Change, Command, LegId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Timer {
    /// TNG1: required members have had their time to answer.
    Required(CallId),
    /// TNG2: an emergency has lasted as long as it may.
    Emergency(GroupKey),
    /// TNG3: a call has.
    Duration(CallId),
    /// A broadcast's last words have reached its listeners.
    LastWord(CallId),
    /// A moved call's members have had their time to follow it.
    Gathered(CallId),
    /// The target of a group selection has not answered.
    Selection(UserKey),
    /// T55 or T56: a Connect or Disconnect has no acknowledgement.
    Repeat(LegId),
    /// Partners have had their time to answer.
    Ticket(RequestId),
    /// These three are due at once. They wait only until the procedure that set them is complete.
    Retire(GroupKey),
    Report(GroupKey),
    Publish(PartnerKey),
}

/// One MCPTT system: its participating, controlling and non-controlling functions.
pub struct System {
    pub directory: Directory,
    /// The SIP domain, in which session identities are.
    domain: String,
    clients: clients::Clients,
    aliases: aliases::Aliases,
    urgencies: HashMap<GroupKey, urgency::Urgency>,
    regroups: regroup::Regroups,
    selections: HashMap<UserKey, selection::Selection>,
    musters: HashMap<GroupKey, adhoc::Muster>,
    indexes: adhoc::Indexes,
    /// By [`PartnerKey`].
    partners: Vec<partners::Partner>,
    calls: HashMap<CallId, Call>,
    legs: HashMap<LegId, Leg>,
    by_group: HashMap<GroupKey, CallId>,
    /// The call of each branch.
    roots: HashMap<CallId, CallId>,
    /// The sessions that are on their way to another node.
    unsettled: HashSet<LegId>,
    presets: presets::Presets,
    room: room::Room,
    timers: Deadlines<Timer>,
    effects: VecDeque<Effect>,
    last_id: u64,
    generation: u64,
    closing: bool,
    /// Only calls for help are started.
    pub draining: bool,
    now: Instant,
}

impl System {
    /// It has no media node yet. Only a cluster has a `spread`.
    pub fn new(domain: String, directory: Directory, spread: Option<usize>, now: Instant) -> Self {
        let (aliases, urgencies, regroups, selections) = Default::default();
        let (calls, legs, by_group, presets, timers, effects) = Default::default();
        Self {
            partners: directory.partners().map(|_| Default::default()).collect(),
            musters: HashMap::new(),
            indexes: Default::default(),
            directory,
            domain,
            clients: clients::Clients::new(),
            aliases,
            urgencies,
            regroups,
            selections,
            calls,
            legs,
            by_group,
            presets,
            room: room::Room::new(spread),
            roots: HashMap::new(),
            unsettled: HashSet::new(),
            timers,
            effects,
            last_id: 0,
            generation: 0,
            closing: false,
            draining: false,
            now,
        }
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn has_effects(&self) -> bool {
        !self.effects.is_empty()
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        while let Some(timer) = self.timers.next_due(now) {
            match timer {
                Timer::Required(call) => self.stop_waiting(call),
                Timer::Emergency(group) => self.time_out_emergency(group),
                Timer::Duration(call) => self.end_call(call, ReleaseCause::TooLong),
                Timer::LastWord(call) => self.end_call(call, ReleaseCause::BroadcastOver),
                Timer::Gathered(call) => self.open_floor(call),
                Timer::Selection(user) => self.conclude_selection(user, false),
                Timer::Ticket(ticket) => self.fail_ticket(ticket, Refusal::PartnerSilent),
                Timer::Retire(group) => self.retire(group),
                Timer::Report(group) => self.report(group),
                Timer::Publish(partner) => self.publish_visits(partner),
                Timer::Repeat(preset) => self.repeat_session_message(preset),
            }
        }
    }

    /// Ends every call and session, and refuses new ones.
    pub fn close(&mut self) {
        self.closing = true;
        for call in self.calls.keys().copied().collect::<Vec<_>>() {
            self.end_call(call, ReleaseCause::Closing);
        }
        self.presets.ids().into_iter().for_each(|preset| self.end_preset(preset));
        self.musters
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|group| self.retire(group));
    }

    fn effect(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    fn command(&mut self, part: Segment, change: Change) {
        self.command_to(part.worker.node, part.id, change);
    }

    fn command_to(&mut self, node: NodeId, call: CallId, change: Change) {
        self.generation += 1;
        self.effect(Effect::Media(node, Command { generation: self.generation, call, change }));
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
