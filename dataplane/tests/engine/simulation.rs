//! Random histories over a bad network, checked against what the server puts on the wire.

use crate::rig::*;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use talkplane_dataplane::Time;
use talkplane_dataplane::table::*;
use talkplane_wire::app::Message;
use talkplane_wire::app::floor::{Field, Indicator, Kind};
use talkplane_wire::{floor_field, ip};

const HISTORIES: u64 = 3000;
const CLIENTS: u8 = 6;
const TICK: Millis = Millis(50);
const T1: u32 = 400;
const T2: u32 = 900;
const T3: u32 = 300;

#[derive(Clone, Copy, Debug)]
enum Packet {
    Request { priority: u8, emergency: bool },
    Release,
    Voice,
}

/// What an eavesdropper at the server's port can tell of the floor.
#[derive(Default)]
struct Observer {
    multi_talker: bool,
    holders: BTreeSet<u8>,
    /// Who waits, with what rank, in order of arrival.
    queued: Vec<(u8, (bool, u8))>,
    /// Requests that have arrived and have no answer yet.
    unanswered: BTreeMap<u8, Time>,
    /// Clients with an implicit request, whose rank cannot be seen.
    implicit: BTreeSet<u8>,
    told_idle: BTreeSet<u8>,
    grants: u64,
}

impl Observer {
    fn forget_request(&mut self, client: u8) {
        self.implicit.remove(&client);
        self.unanswered.remove(&client);
        self.queued.retain(|(waiting, _)| *waiting != client);
    }

    fn see(&mut self, client: u8, message: &Message) {
        let dual =
            floor_field!(message, Indicator).is_some_and(|bits| bits.has(Indicator::DUAL_FLOOR));
        let listed = floor_field!(message, GrantedUsers)
            .is_some_and(|users| users.iter().any(|id| id == user(client)));
        match message.floor_kind().unwrap() {
            Kind::Granted => {
                let rank = self
                    .queued
                    .iter()
                    .find(|(waiting, _)| *waiting == client)
                    .map(|(_, rank)| *rank);

                let mut ahead = self.queued.iter().take_while(|(waiting, _)| *waiting != client);
                let is_new = self.holders.insert(client);
                assert!(
                    !is_new || rank.is_none_or(|rank| ahead.all(|(_, other)| *other < rank)),
                    "{client} overtook an equal"
                );
                self.grants += u64::from(is_new);
                self.forget_request(client);
                self.told_idle.remove(&client);
            }
            Kind::Deny => self.forget_request(client),
            Kind::Revoke | Kind::QueuePositionInfo => _ = self.unanswered.remove(&client),
            Kind::Idle if !dual => {
                self.holders.remove(&client);
                self.told_idle.insert(client);
            }
            Kind::Taken if !(dual || self.multi_talker && listed) => {
                self.holders.remove(&client);
                self.told_idle.remove(&client);
            }
            _ => {}
        }
    }
}

struct History<'a> {
    rig: &'a mut Rig,
    rng: Rng,
    places: usize,
    observer: Observer,
    present: BTreeSet<u8>,
    /// Clients that are sending voice, with or without the floor.
    speaking: BTreeSet<u8>,
    in_flight: Vec<(Time, u8, Packet)>,
}

impl History<'_> {
    fn act(&mut self) {
        let client = self.rng.u8(1..=CLIENTS);
        match self.rng.u8(..20) {
            0 if self.present.remove(&client) => {
                self.observer.holders.remove(&client);
                self.observer.forget_request(client);
                self.rig.leave(client);
            }
            _ if self.present.insert(client) => {
                let mut rng = self.rng.fork();
                self.observer.told_idle.remove(&client);
                self.rig.join(client, |leg| {
                    (leg.rights.queueing, leg.rights.multi_talker) =
                        (rng.u8(..4) > 0, rng.u8(..5) > 0);
                    (leg.rights.receive_only, leg.rights.emergency) = (rng.u8(..12) == 0, true);
                    leg.implicit_request =
                        rng.u8(..5) == 0 && self.observer.implicit.insert(client);
                });
            }
            1..=8 => {
                let request = Packet::Request {
                    priority: self.rng.choice([0, 0, 0, 1, 5]).unwrap(),
                    emergency: self.rng.u8(..12) == 0,
                };
                self.transmit(client, request);
            }
            9..=12 => {
                self.speaking.remove(&client);
                self.transmit(client, Packet::Release);
            }
            13 => _ = self.speaking.insert(client),
            14 => _ = self.speaking.remove(&client),
            _ => {}
        }
        self.observe();
    }

    /// Sends a packet over a link that loses, duplicates and delays.
    fn transmit(&mut self, client: u8, packet: Packet) {
        for _ in 0..self.rng.choice([0, 1, 1, 1, 1, 1, 1, 2]).unwrap() {
            let delay = if self.rng.u8(..5) == 0 { self.rng.u32(..300) } else { 0 };
            self.in_flight.push((self.rig.now + Millis(delay), client, packet));
        }
    }

    fn tick(&mut self) {
        self.rig.now = self.rig.now + TICK;
        self.rig.run();
        self.observe();
        for client in self.speaking.clone() {
            self.transmit(client, Packet::Voice);
        }
        let now = self.rig.now;
        for (_, client, packet) in
            self.in_flight.extract_if(.., |(due, ..)| *due <= now).collect::<Vec<_>>()
        {
            self.deliver(client, packet);
            self.observe();
        }
        let overdue =
            self.observer.unanswered.iter().find(|(_, since)| now > **since + Millis(2 * T3 + 100));
        assert_eq!(overdue, None, "a request has no answer");
    }

    fn deliver(&mut self, client: u8, packet: Packet) {
        match packet {
            Packet::Request { priority, emergency } => {
                let rank = (emergency, priority);
                if self.present.contains(&client) {
                    let Observer { unanswered, queued, holders, implicit, .. } = &mut self.observer;
                    unanswered.insert(client, self.rig.now);
                    queued.retain(|&(waiting, old)| waiting != client || old == rank);
                    if !holders.contains(&client)
                        && !implicit.contains(&client)
                        && !queued.contains(&(client, rank))
                    {
                        queued.push((client, rank));
                    }
                }
                let fields = [
                    Field::Priority(priority),
                    Field::Indicator(Indicator::EMERGENCY.when(emergency)),
                ];
                self.rig.send(client, Kind::Request, &fields);
            }
            Packet::Release => {
                self.observer.forget_request(client);
                self.rig.release(client);
            }
            Packet::Voice => {
                let heard_by: BTreeSet<u8> = self.rig.talk(client).into_iter().collect();
                let others = self.present.iter().copied().filter(|&other| other != client);
                assert_eq!(
                    heard_by,
                    others.filter(|_| self.observer.holders.contains(&client)).collect(),
                    "voice of {client}"
                );
            }
        }
    }

    fn observe(&mut self) {
        for sent in std::mem::take(&mut self.rig.sent) {
            let (client, message) = (ip::widen(sent.to.ip()).octets()[15], sent.message());
            self.observer.see(client, &message);
            if message.floor_kind() == Some(Kind::Granted) && self.rng.u8(..6) > 0 {
                self.speaking.insert(client);
            }
        }
        assert!(
            self.observer.holders.len() <= self.places,
            "too many talkers: {:?}",
            self.observer.holders
        );
    }
}

#[test]
fn the_floor_is_safe_and_live_in_random_histories() {
    let mut rig = Rig::new(|_| {});
    let mut grants = 0;
    for seed in 0..HISTORIES {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let mode = rng
            .choice([
                FloorMode::Single,
                FloorMode::CutIn,
                FloorMode::Dual,
                FloorMode::MultiTalker(3),
            ])
            .unwrap();
        rig.call = CallId(seed);
        rig.open(|call| {
            (call.floor.mode, call.floor.queue_size) = (mode, rng.choice([0, 1, 8]).unwrap());
            call.floor.preempt_priority = rng.choice([None, Some(1), Some(5)]).unwrap();
            let timers = &mut call.floor.timers;
            [timers.t1, timers.t11, timers.t2, timers.t12, timers.t3, timers.t8, timers.t20] =
                [T1, T1, T2, T2, T3, 100, 100].map(Millis);
        });
        let observer = Observer {
            multi_talker: matches!(mode, FloorMode::MultiTalker(_)),
            ..Observer::default()
        };
        let (present, speaking, in_flight) = Default::default();
        let mut history = History {
            rig: &mut rig,
            rng,
            places: mode.places(),
            observer,
            present,
            speaking,
            in_flight,
        };
        for _ in 0..80 {
            history.act();
            history.tick();
        }
        // Nobody asks or releases any more, and those who talk never stop of their own accord.
        let all_idle = |history: &History| {
            history.in_flight.iter().all(|(.., packet)| matches!(packet, Packet::Voice))
                && history.observer.told_idle.is_superset(&history.present)
        };
        let patience = u32::from(CLIENTS + 1) * (T1 + T2 + T3) / TICK.0;
        let freed = (0..patience).any(|_| {
            history.tick();
            all_idle(&history)
        });
        assert!(freed && history.observer.queued.is_empty(), "the floor never came free");
        grants += history.observer.grants;
        rig.apply(Change::Close);
        rig.events();
        rig.other.clear();
    }
    assert!(
        grants > 5 * HISTORIES,
        "the histories were too quiet to show anything: {grants} grants"
    );
    assert!(rig.pool_is_full());
}
