//! The procedures in virtual time.

mod foreign;
mod histories;
mod keys;
mod large;
mod load;
mod nodes;
mod placement;
mod private_calls;

use crate::*;
use keys::KeyWatch;
use serde_json::{from_value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{
    CallId, Change, Command, Event, FloorStream, Format, Happening, LegId, PortPlan, Remote,
    SessionStep,
};
use talkplane_directory::{Directory, Domain, GroupKey, Id, PartnerKey, Tables};

const USERS: usize = 5;
const PARTNER_HOST: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 9));

fn id(name: impl std::fmt::Display) -> String {
    format!("sip:{name}@x")
}

fn media(host: u8) -> NegotiatedMedia {
    let audio = SocketAddr::from(([192, 0, 2, host], 4000));
    let remote = Remote {
        audio,
        floor: Some(FloorStream { address: audio, ssrc: None }),
        signalling: audio.ip(),
    };
    NegotiatedMedia {
        remote,
        format: Format::AmrWb,
        payload_type: 97,
        local_payload_type: 97,
        dtmf_payload_type: None,
        alternatives: Default::default(),
        mode_sets: Default::default(),
        held: false,
        queueing: true,
        priority: 0,
        implicit_request: false,
        private: false,
        legacy: false,
        protection: keys::fresh_protection(),
        keying: Default::default(),
        is_provisional: false,
    }
}

fn call_from(client: ClientKey, host: u8) -> CallRequest {
    let (indicators, alias, position, importance, answer_mode, session) = Default::default();
    let media = media(host);
    CallRequest { client, indicators, alias, position, importance, answer_mode, media, session }
}

fn offer(host: u8, indicators: Indicators) -> Offer {
    Offer { media: media(host), speaker: None, indicators, position: None }
}

/// Each leg's port and hosts.
type Seats = BTreeMap<LegId, (u16, [IpAddr; 2])>;

/// A system, with an account of what it has told the two planes beside it.
struct Rig {
    system: System,
    capacity: Capacity,
    /// The data plane's calls, each with its worker.
    media: BTreeMap<(NodeId, CallId), (usize, Seats)>,
    /// The nodes that get no commands.
    deaf: BTreeSet<NodeId>,
    /// The sessions that have been offered another node.
    moved: BTreeSet<LegId>,
    keys: KeyWatch,
    /// The SIP sessions that have not been released.
    sessions: BTreeSet<LegId>,
    /// What partners have been asked, and have not answered.
    questions: Vec<(PartnerKey, PartnerRequest)>,
}

impl Rig {
    fn new(calls: usize, legs: usize) -> Self {
        Self::spreading(calls, legs, None)
    }

    fn spreading(calls: usize, legs: usize, spread: Option<usize>) -> Self {
        let everyone: Vec<_> = (0..USERS).map(id).collect();
        let allow = [
            "emergency",
            "imminent-peril",
            "cancel-emergency",
            "broadcast",
            "override-broadcast",
            "regroup",
            "adhoc",
            "remote-selection",
            "private-call",
        ];
        let users = (0..USERS).map(|user| json!({"id": id(user), "allow": allow[..if user < 3 { allow.len() } else { 0 }], "affiliate": [id("fire"), id("staff")], "tags": [format!("t{}", user % 2)]}));
        let groups = json!([
            {"id": id("fire"), "members": everyone, "max_duration": "10m", "max_emergency_duration": "1h"},
            {"id": id("ems"), "members": everyone, "required": [id(1)], "on_required_timeout": "abandon", "min_affiliated": 2, "max_participants": 3},
            {"id": id("chat"), "members": everyone, "model": "chat", "ends_with_initiator": true},
            {"id": id("all"), "broadcast": true, "subgroups": [id("fire"), id("chat")]},
            {"id": id("staff"), "members": everyone, "broadcast": true},
            {"id": id("pattern"), "template": true},
            {"id": id("shared"), "members": [id(0), id(1), "sip:a@y", "sip:mcptt@z"]},
        ]);
        let partners = from_value(json!([
            {"domain": "y", "address": "udp:192.0.2.9:5060", "password": "p", "trusted": true, "allow": ["emergency", "imminent-peril", "cancel-emergency", "broadcast", "adhoc", "regroup", "private-call"]},
            {"domain": "z", "address": "udp:192.0.2.10:5060", "password": "p"},
        ]))
        .unwrap();
        let mut tables = Tables::default();
        tables.users = from_value(users.collect()).unwrap();
        tables.groups = from_value(groups).unwrap();
        tables.partners = partners;
        let directory = Directory::new(&Domain("x".into()), tables).unwrap();
        let capacity = Capacity {
            name: None,
            public_addresses: Vec::new(),
            further_nics: Vec::new(),
            addresses: Vec::new(),
            ports: PortPlan::new(100..=111, 2).unwrap(),
            calls,
            legs,
        };
        let (media, deaf, moved, keys, sessions, questions) = Default::default();
        let system = System::new(directory, spread, Instant::now());
        let mut rig = Self { system, capacity, media, deaf, moved, keys, sessions, questions };
        rig.add_node(NodeId::OWN);
        rig.effects();
        rig
    }

    fn add_node(&mut self, id: NodeId) {
        let addresses = vec![IpAddr::from([198, 51, 100, id.0 as u8]).into()];
        self.system.add_node(id, Capacity { addresses, ..self.capacity.clone() });
        self.system.open_node(id, true);
    }

    fn client(&self, user: usize, number: u64) -> ClientKey {
        ClientKey { user: self.system.directory().find_user(&id(user)).unwrap(), number }
    }

    fn group(&self, name: &str) -> Option<GroupKey> {
        self.system.directory().find_group(&id(name))
    }

    fn sign_in<const N: usize>(&mut self) -> [ClientKey; N] {
        let clients = std::array::from_fn(|user| self.client(user, 0));
        clients.iter().for_each(|&client| self.system.sign_in(client, Vec::new(), None));
        clients
    }

    fn call_request(&self, client: ClientKey, group: GroupKey, host: u8) -> GroupCallRequest {
        GroupCallRequest { call: call_from(client, host), group, model: None, broadcast: false }
    }

    /// The first two users are in a call on this group. Returns the call and their legs.
    fn pair(&mut self, group: &str) -> (CallId, [LegId; 2]) {
        let ([caller, member], group) = (self.sign_in(), self.group(group).unwrap());
        let first = self.system.call_group(&self.call_request(caller, group, 1)).unwrap();
        let second = self.system.0.calls.leg_in(group, member).unwrap();
        self.system.answered(second, &Answer::new(media(2)));
        self.effects();
        (self.system.view().call_of(group).unwrap(), [first, second])
    }

    fn wait(&mut self, millis: u64) -> Vec<Effect> {
        self.system.advance(self.system.0.out.now() + Duration::from_millis(millis));
        self.effects()
    }

    /// Leaves all but the first member of each group's work in the backlog, in one history in three.
    fn slice_finely(&mut self, seed: u64) {
        if seed.is_multiple_of(3) {
            self.system.0.backlog.set_slice(1);
        }
    }

    /// Does some of the backlog, or none.
    fn work_a_little(&mut self, rng: &mut fastrand::Rng) {
        for _ in 0..rng.usize(..3) {
            self.system.work(if rng.bool() { Urgency::Urgent } else { Urgency::Routine });
        }
    }

    /// Checks every command as the data plane would, and that no two legs can be mistaken for each other.
    fn effects(&mut self) -> Vec<Effect> {
        let mut effects: Vec<_> = std::iter::from_fn(|| self.system.next_effect()).collect();
        effects.retain(|effect| !matches!(effect, Effect::Happened(_)));
        self.keys.sweep();
        for effect in &effects {
            match effect {
                Effect::Invite(leg) | Effect::Accept(leg, _) => _ = self.sessions.insert(*leg),
                Effect::Release(leg, _) => _ = self.sessions.remove(leg),
                Effect::Media(node, command) if !self.deaf.contains(node) => {
                    self.obey(*node, command)
                }
                Effect::Migrated(leg) | Effect::Transferred(leg) => _ = self.moved.insert(*leg),
                Effect::Ask(partner, question) => self.questions.push((*partner, question.clone())),
                _ => {}
            }
        }
        effects
    }

    fn obey(&mut self, node: NodeId, Command { call, change, .. }: &Command) {
        let call = &(node, *call);
        self.keys.follow(*call, change);
        match change {
            // A node that has been out of touch is rid of both ends of a trunk, whichever it has.
            Change::Leave(leg) if self.system.view().is_clustered() => {
                _ = self.media.get_mut(call).unwrap().1.remove(leg)
            }
            Change::Open(spec) => {
                _ = self.media.entry(*call).or_insert((spec.worker, BTreeMap::new()))
            }
            Change::Join(spec) => {
                let (worker, legs) = self.media.get_mut(call).unwrap();
                assert_eq!(self.capacity.ports.owner(spec.local_port), Some(*worker));
                legs.insert(spec.id, (spec.local_port, spec.remote.hosts()));
            }
            Change::Leave(leg) => _ = self.media.get_mut(call).unwrap().1.remove(leg).unwrap(),
            Change::Tell(leg, _) | Change::TellPrivate(leg, ..) | Change::Revoke(leg) => {
                assert!(self.media[call].1.contains_key(leg))
            }
            _ => _ = self.media.remove(call).unwrap(),
        }
        for worker in 0..2 {
            let calls = self
                .media
                .iter()
                .filter(|((at, _), (own, _))| (*at, *own) == (node, worker))
                .map(|(_, call)| call);
            let places: Vec<_> = calls.clone().flat_map(|(_, legs)| legs.values()).collect();
            assert!(calls.count() <= self.capacity.calls && places.len() <= self.capacity.legs);
            assert_eq!(BTreeSet::from_iter(&places).len(), places.len());
        }
    }
}

#[test]
fn an_overridden_broadcast_ends_only_after_its_originators_last_word() {
    let mut rig = Rig::new(4, 9);
    let (call, [originator, overrider]) = rig.pair("staff");
    for (talker, lasts) in [(overrider, true), (originator, false)] {
        for what in
            [Happening::TalkStarted(talker), Happening::TalkEnded(talker), Happening::BroadcastIdle]
        {
            rig.system.media_event(Event { call, what });
        }
        rig.wait(249);
        assert!(rig.system.view().call(call).is_some());
        rig.wait(1);
        assert_eq!(rig.system.view().call(call).is_some(), lasts);
    }
}

#[test]
fn the_maximum_duration_does_not_run_in_an_emergency() {
    let mut rig = Rig::new(4, 9);
    let (call, [leg, _]) = rig.pair("fire");
    rig.wait(599_000);
    rig.system
        .offered(leg, offer(1, Indicators { emergency: Some(true), ..Indicators::default() }))
        .unwrap();
    rig.effects();
    assert!(rig.wait(3_599_999).is_empty());
    assert_eq!(
        rig.wait(1).iter().filter(|effect| matches!(effect, Effect::Reprioritise(..))).count(),
        2
    );
    assert!(rig.wait(599_999).is_empty());
    rig.wait(1);
    assert!(rig.system.view().call(call).is_none());
}

#[test]
fn an_unacknowledged_connect_is_sent_three_times_and_then_taken_back() {
    let mut rig = Rig::new(4, 9);
    let ([caller, member], fire) = (rig.sign_in(), rig.group("fire").unwrap());
    let [session, _] = [(caller, 1), (member, 2)]
        .map(|(client, host)| rig.system.pre_establish(client, media(host)).unwrap());
    let mut request = rig.call_request(caller, fire, 1);
    request.call.session = Some(session);
    request.call.media = rig.system.view().media_end(session).unwrap().media.unwrap();
    rig.system.call_group(&request).unwrap();
    let connects = |effects: Vec<Effect>| -> Vec<bool> {
        let told = effects.into_iter().filter_map(|effect| match effect {
            Effect::Media(_, Command { change: Change::Tell(_, message), .. }) => {
                Some(message.step)
            }
            _ => None,
        });
        told.map(|step| matches!(step, SessionStep::Connect { .. })).collect()
    };
    let sent = [0, 2000, 2000, 2000, 2000, 2000, 2000].map(|millis| connects(rig.wait(millis)));
    assert_eq!(sent, [&[true][..], &[true], &[true], &[false; 2], &[false; 2], &[false; 2], &[]]);
}

#[test]
fn a_group_selection_that_is_not_answered_fails_and_is_undone() {
    let mut rig = Rig::new(4, 9);
    let ([dispatcher, target], ems) = (rig.sign_in(), rig.group("ems").unwrap());
    rig.system.select_group(dispatcher, target.user, ems).unwrap();
    rig.wait(31_999);
    assert!(rig.system.0.is_affiliated(target, ems));
    assert!(matches!(
        rig.wait(1).last(),
        Some(Effect::Notify(_, Notification::Selected { success: false, .. }))
    ));
    assert!(!rig.system.0.is_affiliated(target, ems));
}
