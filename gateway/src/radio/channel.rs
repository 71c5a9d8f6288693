//! One group or call that a page shows: whether we are in its call, who talks, and its emergencies.

use super::emergencies::Emergencies;
use crate::protocol::{ChannelId, ChannelKind, ChannelState, ChannelView, Person};
use crate::roster::Roster;
use crate::splicer::Splicer;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_client::{Call, Event, Urgency, VoicePacket};
use talkplane_directory::Group;
use tokio::task::AbortHandle;

/// The most talkers and the most emergencies that are shown. The newest stay.
const MAX_SHOWN: usize = 32;
/// The least and the most time before a chat is joined again.
const REJOIN_AFTER: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(8)];

/// Tells one call of ours, or one try at a call, from the next on the same channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct CallNumber(pub(super) u64);

/// A task that works for a channel, and ends when it is dropped.
pub(super) struct Task(pub(super) AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Our part in a channel's call.
struct Joined {
    number: CallNumber,
    call: Arc<Call>,
    /// Whether we have asked for a broadcast, as which a chat would take each later talk burst.
    is_our_broadcast: bool,
    since: Instant,
    uplink: Splicer,
    _events: Task,
}

pub(super) struct Channel {
    view: ChannelView,
    /// What the page was last told.
    told: Option<ChannelView>,
    /// The group's ID. An ad hoc call of ours has it once it is answered, and a private call never.
    group: Option<ChannelId>,
    /// The group whose policy its calls have, if that is one of ours.
    policy: Option<Arc<Group>>,
    /// Whether it stays when its call ends.
    is_standing: bool,
    joined: Option<Joined>,
    calling: Option<(CallNumber, Task)>,
    rejoin_at: Option<Instant>,
    rejoin_after: Duration,
    emergencies: Emergencies,
}

pub(super) fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.drain(..(list.len() + 1).saturating_sub(MAX_SHOWN));
    list.push(item);
}

impl Channel {
    /// Makes a channel that lasts as long as its call.
    pub(super) fn new(
        id: ChannelId,
        kind: ChannelKind,
        name: String,
        group: Option<ChannelId>,
    ) -> Self {
        let view = ChannelView {
            id,
            kind,
            name,
            state: ChannelState::Standby,
            problem: None,
            patched_into: None,
            is_broadcast: false,
            talkers: Vec::new(),
            emergencies: Vec::new(),
        };
        let (told, policy, joined, calling, rejoin_at, emergencies) = Default::default();
        let rejoin_after = REJOIN_AFTER[0];
        Self {
            view,
            told,
            group,
            policy,
            is_standing: false,
            joined,
            calling,
            rejoin_at,
            rejoin_after,
            emergencies,
        }
    }

    pub(super) fn kind(&self) -> ChannelKind {
        self.view.kind
    }

    pub(super) fn group(&self) -> Option<&ChannelId> {
        self.group.as_ref()
    }

    pub(super) fn is_standing(&self) -> bool {
        self.is_standing
    }

    pub(super) fn call(&self) -> Option<&Arc<Call>> {
        self.joined.as_ref().map(|joined| &joined.call)
    }

    pub(super) fn is_calling(&self) -> bool {
        self.calling.is_some()
    }

    pub(super) fn is_urgent(&self) -> bool {
        !self.emergencies.is_empty()
    }

    pub(super) fn patched_into(&self) -> Option<&ChannelId> {
        self.view.patched_into.as_ref()
    }

    /// Has it stay between its calls, under this name and policy. A chat is joined unless it is already.
    pub(super) fn stand(
        &mut self,
        kind: ChannelKind,
        name: String,
        policy: Option<Arc<Group>>,
        now: Instant,
    ) {
        (self.view.kind, self.view.name, self.policy) = (kind, name, policy);
        (self.is_standing, self.rejoin_at) = (true, Some(now));
    }

    /// Says why it is not heard. It is not joined until the user asks again.
    pub(super) fn give_up(&mut self, problem: String) {
        (self.view.problem, self.rejoin_at) = (Some(problem), None);
    }

    /// Says which patch takes its place, if any. It forgets why it was not heard, and tries again.
    pub(super) fn reset(&mut self, patch: Option<ChannelId>, now: Instant) {
        (self.view.patched_into, self.view.problem, self.rejoin_at) = (patch, None, Some(now));
    }

    /// When its chat is to be joined. Nobody is invited to one.
    pub(super) fn join_at(&self) -> Option<Instant> {
        let is_chat = self.policy.as_ref().is_some_and(|own| own.is_chat() && !own.broadcast);
        let is_idle =
            self.joined.is_none() && self.calling.is_none() && self.view.patched_into.is_none();
        self.rejoin_at.filter(|_| is_chat && is_idle && self.is_standing)
    }

    /// Whether we are in a chat as a broadcaster, and must join anew to talk in the ordinary way.
    pub(super) fn is_held_as_broadcast(&self) -> bool {
        let is_chat = self.policy.as_ref().is_some_and(|own| own.is_chat());
        is_chat
            && self
                .joined
                .as_ref()
                .is_some_and(|own| own.is_our_broadcast && !own.call.is_broadcast())
    }

    /// Notes a try at its call, which takes the place of an earlier one.
    pub(super) fn begin_calling(&mut self, number: CallNumber, task: Task) {
        self.calling = Some((number, task));
    }

    /// Whether a try is the one under way, and no later one has taken its place.
    pub(super) fn is_calling_as(&self, number: CallNumber) -> bool {
        self.calling.as_ref().is_some_and(|(own, _)| *own == number)
    }

    pub(super) fn end_calling(&mut self) {
        self.calling = None;
    }

    /// Notes that a try has failed. A chat is tried again, each time a little later.
    pub(super) fn note_failure(&mut self, cause: &str, now: Instant) {
        self.rejoin_at = Some(now + self.rejoin_after);
        self.rejoin_after = (2 * self.rejoin_after).min(REJOIN_AFTER[1]);
        if self.join_at().is_some() {
            self.view.problem = Some(cause.into());
        }
    }

    /// Takes a call, for which the server ends any earlier one.
    pub(super) fn join(
        &mut self,
        number: CallNumber,
        call: Arc<Call>,
        is_our_broadcast: bool,
        events: Task,
        now: Instant,
    ) {
        if !call.is_private() {
            self.group = Some(call.group().into());
        }
        (self.view.problem, self.rejoin_after) = (None, REJOIN_AFTER[0]);
        self.view.talkers.clear();
        let joined = Joined {
            number,
            call,
            is_our_broadcast,
            since: now,
            uplink: Splicer::new(),
            _events: events,
        };
        self.joined = Some(joined);
    }

    pub(super) fn has_call(&self, number: CallNumber) -> bool {
        self.joined.as_ref().is_some_and(|joined| joined.number == number)
    }

    /// Lets go of its call.
    pub(super) fn leave(&mut self, now: Instant) -> Option<Arc<Call>> {
        self.view.talkers.clear();
        // At once after its hang time, so that no word is missed, but not in a loop with a server that ends each call.
        self.rejoin_at = self.joined.as_ref().map(|joined| now.max(joined.since + REJOIN_AFTER[0]));
        self.joined.take().map(|joined| joined.call)
    }

    /// Sends a packet of the page's microphone into the call.
    pub(super) fn speak(&mut self, packet: VoicePacket, now: Instant) {
        let Some(Joined { call, uplink, .. }) = &mut self.joined else { return };
        if let Some(stamp) = uplink.stamp(&packet, now) {
            let (sequence, timestamp, marker) = (stamp.index as u16, stamp.timestamp, stamp.marker);
            call.relay(VoicePacket { sequence, timestamp, marker, ..packet });
        }
    }

    /// Follows who talks.
    pub(super) fn note_event(&mut self, event: &Event, roster: &Roster) {
        let is_shared = self.policy.as_ref().is_some_and(|own| own.has_talkers_at_once());
        let talkers = &mut self.view.talkers;
        match event {
            Event::Taken(user) => {
                let talker = roster.person(user.as_deref());
                talkers.retain(|own| is_shared && own.id != talker.id);
                push_bounded(talkers, talker);
            }
            Event::TalkerAlias(alias) => talkers
                .last_mut()
                .into_iter()
                .for_each(|talker| talker.alias = Some(roster.name(alias))),
            Event::TalkerLeft(Some(user)) => talkers.retain(|own| own.id != *user),
            Event::TalkerLeft(None) => _ = talkers.pop(),
            Event::Granted(_) if is_shared => {}
            Event::Granted(_) | Event::Idle => talkers.clear(),
            _ => {}
        }
    }

    /// Follows what the server says of its emergencies.
    pub(super) fn note_urgency(&mut self, kind: Urgency, is_active: bool, by: Person) {
        self.emergencies.note(kind, is_active, by);
        self.view.emergencies = self.emergencies.shown();
    }

    /// Follows an emergency that our own user has raised or taken back.
    pub(super) fn note_own_urgency(&mut self, kind: Urgency, is_active: bool, user: Person) {
        self.emergencies.note_own(kind, is_active, user);
        self.view.emergencies = self.emergencies.shown();
    }

    /// Its state, unless the page has been told that.
    pub(super) fn poll_view(&mut self) -> Option<ChannelView> {
        self.view.is_broadcast = self.call().is_some_and(|call| call.is_broadcast());
        self.view.state = match (&self.joined, &self.calling) {
            (Some(_), _) => ChannelState::InCall,
            (None, Some(_)) => ChannelState::Calling,
            (None, None) => ChannelState::Standby,
        };
        (self.told.as_ref() != Some(&self.view))
            .then(|| self.told.insert(self.view.clone()).clone())
    }
}
