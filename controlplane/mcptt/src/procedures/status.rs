//! Running calls, and the events of the procedures, as the HTTP API shows them.

use super::{Call, ClientKey, Effect, ReleaseCause, Segment, System};
use crate::directory::{GroupKey, Id, Model, Protection, UserKey};
use crate::journal::{Event, EventKind, PastCall, Priority};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use talkplane_dataplane::table::{CallId, LegId, Tier, VoiceProtection};

const MOST_NAMED: usize = 1000;

/// A running call.
#[derive(Debug)]
pub struct CallStatus {
    pub id: u64,
    pub group: Id,
    pub model: Model,
    pub priority: Priority,
    pub broadcast: bool,
    /// In a cluster, the media node that has its floor.
    pub node: Option<String>,
    pub worker: usize,
    /// The further workers of a call that is spread.
    pub branches: Option<Vec<BranchStatus>>,
    pub seconds: u64,
    pub caller: Id,
    pub participants: usize,
    /// Who has the floor. A partner's user appears as its system.
    pub talkers: Vec<Id>,
    /// The first 16 who wait for it.
    pub queue: Vec<Id>,
    pub queue_length: u8,
    pub legs: Vec<LegStatus>,
}

#[derive(Debug)]
pub struct BranchStatus {
    pub node: Option<String>,
    pub worker: usize,
    pub legs: usize,
}

#[derive(Debug)]
pub struct LegStatus {
    pub user: Id,
    pub alias: Option<Id>,
    /// On a trunk, the members that the partner has named.
    pub members: Option<Vec<Id>>,
    pub address: SocketAddr,
    pub codec: &'static str,
    /// Of its voice.
    pub protection: Protection,
    pub floor_protected: bool,
    pub talking: bool,
    pub multicast: bool,
    /// Since any packet last came from the client; null if none has.
    pub silent_seconds: Option<u64>,
    /// Its voice, as the server measures it.
    pub uplink: Direction,
    /// Ours, from its last RTCP report.
    pub downlink: Direction,
}

#[derive(Debug)]
pub struct Direction {
    pub received: Option<u32>,
    pub lost: u32,
    pub jitter_us: u32,
}

/// What is kept of a running call for operators.
#[derive(Default)]
pub(super) struct Tally {
    /// As each part of the call has reported it. The root's has a branch's members as its trunk.
    pub(super) queues: BTreeMap<CallId, Queue>,
    pub(super) highest: Tier,
    pub(super) talk_bursts: u32,
    most_participants: usize,
    users: BTreeSet<UserKey>,
}

#[derive(Default)]
pub(super) struct Queue {
    pub(super) first: Vec<LegId>,
    /// Those that were in it before it last changed.
    pub(super) before: Vec<LegId>,
    pub(super) length: u8,
}

impl Call {
    pub(super) fn queue_length(&self, id: CallId) -> u8 {
        self.tally.queues.get(&id).map_or(0, |queue| queue.length)
    }

    /// The first who wait for the floor, wherever they are.
    fn queue(&self, id: CallId) -> impl Iterator<Item = &LegId> {
        let waiting =
            |part| self.tally.queues.get(&part).into_iter().flat_map(|queue| &queue.first);
        let mut behind: BTreeMap<_, _> =
            self.branches.iter().map(|own| (own.ends[0].leg, waiting(own.part.id))).collect();
        waiting(id).filter_map(move |leg| behind.get_mut(leg).map_or(Some(leg), Iterator::next))
    }
}

impl Tally {
    pub(super) fn add(&mut self, user: UserKey, participants: usize) {
        self.most_participants = self.most_participants.max(participants);
        self.users.extend((self.users.len() < MOST_NAMED).then_some(user));
    }
}

impl System {
    /// What there is of each kind, with the name and meaning of its gauge.
    pub fn census(&self) -> [(&'static str, &'static str, usize); 11] {
        let (users, groups) = self.directory.size();
        let partners_down =
            self.directory.partners().filter(|(partner, _)| !self.is_up(*partner)).count();
        [
            ("users", "Users of this system", users),
            ("groups", "Groups, those made at run time included", groups),
            ("calls", "Running calls", self.calls.len()),
            ("legs", "Legs, invited ones included", self.legs.len()),
            (
                "media_ports",
                "Pairs of a media port and a host that legs have claimed",
                self.room.claimed_ports(),
            ),
            (
                "clients",
                "This system's clients that are signed in",
                self.clients.len() - 1 - self.foreign_clients(),
            ),
            (
                "pre_established_sessions",
                "Pre-established sessions, with or without a call",
                self.presets.len(),
            ),
            ("ad_hoc_groups", "Ad hoc groups, ours and partners'", self.musters.len()),
            ("partners_down", "Partners that do not answer", partners_down),
            ("emergency_groups", "Groups that are in an emergency", self.emergencies()),
            ("draining", "Whether new calls are refused", self.draining.into()),
        ]
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn size(&self) -> (usize, usize) {
        (self.calls.len(), self.legs.len())
    }

    pub fn holds_no_media(&self) -> bool {
        self.room.is_empty() && self.roots.is_empty() && self.unsettled.is_empty()
    }

    /// An event about a group, a user or both.
    pub fn event(
        &self,
        kind: EventKind,
        group: impl Into<Option<GroupKey>>,
        user: impl Into<Option<UserKey>>,
    ) -> Event {
        let group = group.into().map(|group| self.directory.group(group).id.clone());
        Event {
            group,
            user: user.into().map(|user| self.directory.user(user).id.clone()),
            ..Event::new(kind)
        }
    }

    pub(super) fn note(&mut self, event: Event) {
        self.effect(Effect::Happened(event));
    }

    pub(super) fn note_leg(&mut self, kind: EventKind, id: LegId, detail: Option<&str>) {
        if let Some((leg, call)) = self.legs.get(&id).map(|leg| (leg, &self.calls[&leg.call])) {
            let event = self.event(kind, call.group, leg.client.user).in_call(leg.call);
            self.note(Event { detail: detail.map(Into::into), ..event });
        }
    }

    pub(super) fn note_end(&mut self, id: CallId, call: Call, ending: ReleaseCause) {
        let name = |user: UserKey| self.directory.user(user).id.clone();
        let past = PastCall {
            time: String::new(),
            call: id.0,
            group: self.directory.group(call.group).id.clone(),
            caller: name(call.originator),
            seconds: (self.now - call.started).as_millis() as f64 / 1000.0,
            priority: call.tally.highest.into(),
            broadcast: call.broadcast,
            most_participants: call.tally.most_participants,
            talk_bursts: call.tally.talk_bursts,
            ending: ending.text(),
            users: call.tally.users.into_iter().map(name).collect(),
        };
        self.note(
            self.event(EventKind::CallEnded, call.group, None)
                .in_call(id)
                .with_detail(ending.text()),
        );
        self.effect(Effect::CallEnded(id, Box::new(past)));
    }

    /// The running calls that pass a test of their group's ID, oldest first.
    pub fn call_ids(&self, is_wanted: impl Fn(&Id) -> bool) -> BTreeSet<CallId> {
        self.calls
            .iter()
            .filter(|(_, call)| is_wanted(&self.directory.group(call.group).id))
            .map(|(id, _)| *id)
            .collect()
    }

    /// With at most `most_legs` of its legs.
    pub fn status(&self, id: CallId, most_legs: usize) -> Option<CallStatus> {
        let call = self.calls.get(&id)?;
        let group = self.directory.group(call.group);
        let name =
            |leg: &LegId| Some(self.directory.user(self.legs.get(leg)?.client.user).id.clone());
        let branch = |(Segment { worker, .. }, legs)| BranchStatus {
            node: self.room.capacity(worker).name.clone(),
            worker: worker.index,
            legs,
        };
        Some(CallStatus {
            id: id.0,
            group: group.id.clone(),
            model: group.model,
            priority: call.tier.into(),
            broadcast: call.broadcast,
            node: self.room.capacity(call.worker).name.clone(),
            worker: call.worker.index,
            branches: (!call.branches.is_empty())
                .then(|| call.parts(id).skip(1).map(branch).collect()),
            seconds: (self.now - call.started).as_secs(),
            caller: self.directory.user(call.originator).id.clone(),
            participants: call.participants,
            talkers: call.talkers.iter().filter_map(name).collect(),
            queue: call.queue(id).filter_map(name).collect(),
            queue_length: call.queue_length(id),
            legs: call
                .legs
                .values()
                .filter_map(|leg| self.leg_status(*leg))
                .take(most_legs)
                .collect(),
        })
    }

    fn leg_status(&self, id: LegId) -> Option<LegStatus> {
        let (leg, call) = self.leg(id)?;
        let (terms, quality) =
            (leg.terms?, leg.heard.map(|(_, quality)| quality).unwrap_or_default());
        let name = |client: ClientKey| self.directory.user(client.user).id.clone();
        Some(LegStatus {
            user: name(leg.client),
            alias: leg.alias.clone(),
            members: self
                .is_foreign(leg.client)
                .then(|| self.guests_behind(leg.client, call.group).map(name).collect()),
            address: terms.remote.audio,
            codec: terms.format.name(),
            protection: match terms.protection.voice {
                VoiceProtection::Hop(_) => Protection::Hop,
                VoiceProtection::EndToEnd => Protection::EndToEnd,
                _ => Protection::None,
            },
            floor_protected: terms.protection.floor.is_some(),
            talking: call.talkers.contains(&id),
            multicast: leg.on_bearer,
            silent_seconds: leg.heard.map(|(at, _)| (self.now - at).as_secs()),
            uplink: Direction {
                received: Some(quality.uplink_received),
                lost: quality.uplink_lost,
                jitter_us: quality.uplink_jitter_us,
            },
            downlink: Direction {
                received: None,
                lost: quality.downlink_lost,
                jitter_us: quality.downlink_jitter_us,
            },
        })
    }

    /// The clients that are affiliated to a group, or to one below it.
    pub fn affiliates(&self, group: GroupKey) -> BTreeSet<ClientKey> {
        self.audience(group)
    }
}
