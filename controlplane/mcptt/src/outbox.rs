//! Where every part leaves what is to happen next: effects, messages to the parts above it, and timers.

use crate::deadlines::Deadlines;
use crate::effect::{Effect, Notification, RequestId};
use crate::journal::Event;
use crate::media::NodeId;
use crate::refusal::Refusal;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{CallId, Change, Command, LegId};
use talkplane_directory::{ClientKey, GroupKey, Id, PartnerKey, Position, UserKey};

/// How long a client's request may wait for partners.
const PARTNER_ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// IDs are stored by the block, and a successor begins beyond the next.
const ID_BLOCK: u64 = 100_000;
/// No run gets this far, so a higher ID is a damaged one.
const HIGHEST_STORED_ID: u64 = 1 << 62;

/// What a part tells the parts above it, which it cannot call.
#[derive(Debug)]
pub(crate) enum Message {
    /// A client that was not signed in now is.
    SignedIn(ClientKey),
    /// A client may have become eligible for late entry into running calls.
    Available(ClientKey),
    /// A client has affiliated to a group, and so has entered these regroups over it.
    Affiliated { client: ClientKey, group: GroupKey, regroups: Vec<GroupKey> },
    /// A client is no longer affiliated to a group.
    Deaffiliated { client: ClientKey, group: GroupKey },
    /// A user has gained or lost these functional aliases.
    AliasesChanged(UserKey, Vec<Id>),
    /// A client has reported a new position, or has signed out.
    Moved { client: ClientKey, from: Option<Position>, to: Option<Position> },
    /// A user of ours wants other groups of a partner's than before.
    RemoteGroupsChanged(PartnerKey, UserKey),
    /// A member has had its turn to be invited to a call whose invitations go in slices.
    Invited { call: CallId, member: ClientKey },
    /// A partner, or a search here, will find no more members for a group's first call to wait for.
    RosterSettled(GroupKey),
}

/// A timer of the procedures, named by what has happened when it fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Timer {
    /// Required members have had their time to answer (TNG1).
    RequiredAnswer(CallId),
    /// An emergency has lasted as long as it may (TNG2).
    EmergencyDuration(GroupKey),
    /// A call has lasted as long as it may (TNG3).
    CallDuration(CallId),
    /// A broadcast's last words have reached its listeners.
    BroadcastEnd(CallId),
    /// A migrated call's members have had their time to follow it.
    Migration(CallId),
    /// The requests that a merge, a migration or a restart has carried over stop waiting for each other's legs.
    Merge(CallId),
    /// The dialog of a trunk that a merge has taken out of its call is ended.
    TrunkRelease(LegId),
    /// The target of a group selection has not answered.
    Selection(UserKey),
    /// A Connect or Disconnect has had no acknowledgement (T55, T56).
    SessionMessage(LegId),
    /// Partners have had their time to answer a request.
    PartnerAnswer(RequestId),
    /// An ad hoc group may no longer be needed. It is due at once, but lets the request finish first.
    AdHocIdle(GroupKey),
    /// A mirror that one user has to itself may be needed no more.
    MirrorIdle(GroupKey),
    /// A group's controlling system is owed our roster. It is due at once, and gathers many changes.
    Roster(GroupKey),
    /// A partner is owed our users' affiliations.
    RemoteAffiliation(PartnerKey),
}

/// What a command that was withheld would have changed: a segment, or a leg in it.
pub(crate) type Missed = (CallId, Option<LegId>);

/// The effects, messages and timers that wait, with the clock and the source of IDs.
pub(crate) struct Outbox {
    effects: VecDeque<Effect>,
    /// The nodes that get no commands just now, each with what it has missed.
    withheld: BTreeMap<NodeId, Vec<Missed>>,
    messages: Vec<Message>,
    timers: Deadlines<Timer>,
    last_id: u64,
    generation: u64,
    now: Instant,
}

impl Outbox {
    pub(crate) fn new(now: Instant) -> Self {
        let (effects, withheld, messages, timers) = Default::default();
        Self { effects, withheld, messages, timers, last_id: 0, generation: 0, now }
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    pub(crate) fn effect(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub(crate) fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub(crate) fn has_effects(&self) -> bool {
        !self.effects.is_empty()
    }

    /// Tells a client something outside any call.
    pub(crate) fn notify(&mut self, client: ClientKey, notification: Notification) {
        self.effect(Effect::Notify(client, notification));
    }

    /// Tells operators of an event.
    pub(crate) fn journal(&mut self, event: Event) {
        self.effect(Effect::Happened(event));
    }

    /// Changes a call on a media node.
    pub(crate) fn command(&mut self, node: NodeId, call: CallId, change: Change) {
        if let Some(missed) = self.withheld.get_mut(&node) {
            return missed.extend(match change {
                Change::Open(_) | Change::Close => Some((call, None)),
                Change::Join(spec) => Some((call, Some(spec.id))),
                Change::Leave(leg) => Some((call, Some(leg))),
                // The others change nothing that a node holds.
                _ => None,
            });
        }
        self.generation += 1;
        self.effect(Effect::Media(node, Command { generation: self.generation, call, change }));
    }

    /// Sends a node no commands until [`Self::stop_withholding`].
    pub(crate) fn withhold_commands(&mut self, node: NodeId) {
        self.withheld.entry(node).or_default();
    }

    /// Sends a node its commands again, and returns what it has missed.
    pub(crate) fn stop_withholding(&mut self, node: NodeId) -> Vec<Missed> {
        self.withheld.remove(&node).unwrap_or_default()
    }

    /// Leaves a message for the parts above.
    pub(crate) fn send(&mut self, message: Message) {
        self.messages.push(message);
    }

    /// Takes the messages so far, oldest first.
    pub(crate) fn take_messages(&mut self) -> Vec<Message> {
        std::mem::take(&mut self.messages)
    }

    /// Starts or restarts a timer.
    pub(crate) fn start(&mut self, timer: Timer, after: Duration) {
        self.timers.set(timer, self.now + after);
    }

    /// Sets when a timer fires or, with `None`, stops it.
    pub(crate) fn set_deadline(&mut self, timer: Timer, deadline: Option<Instant>) {
        self.timers.set(timer, deadline);
    }

    pub(crate) fn stop(&mut self, timer: Timer) {
        self.timers.set(timer, None);
    }

    pub(crate) fn deadline(&self, timer: Timer) -> Option<Instant> {
        self.timers.get(timer)
    }

    /// How many timers run.
    pub(crate) fn timers(&self) -> usize {
        self.timers.len()
    }

    pub(crate) fn set_time(&mut self, now: Instant) {
        self.now = now;
    }

    /// Stops the earliest timer that is due, and returns it.
    pub(crate) fn next_due(&mut self) -> Option<Timer> {
        self.timers.next_due(self.now)
    }

    /// A number that no call, leg, request, talk burst or declaration has had.
    pub(crate) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// A number that no ID reaches before this is asked for and stored again.
    pub(crate) fn id_ceiling(&self) -> u64 {
        (self.last_id / ID_BLOCK + 2) * ID_BLOCK
    }

    /// Leaves out the IDs that an earlier run or leader may have used.
    pub(crate) fn skip_ids(&mut self, ceiling: u64) {
        self.last_id = self.last_id.max(ceiling.min(HIGHEST_STORED_ID));
    }

    /// Names a request that has to wait for partners, and starts its timer.
    pub(crate) fn begin_request(&mut self) -> RequestId {
        let request = RequestId(self.next_id());
        self.start(Timer::PartnerAnswer(request), PARTNER_ANSWER_TIMEOUT);
        request
    }

    /// Gives such a request its outcome. Only the first one counts.
    pub(crate) fn conclude(&mut self, request: RequestId, outcome: Result<(), Refusal>) {
        self.stop(Timer::PartnerAnswer(request));
        self.effect(Effect::Concluded(request, outcome));
    }
}
