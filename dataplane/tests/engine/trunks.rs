//! One floor across two engines: the first controls it, and the second relays with Track Info.

use crate::rig::*;
use talkplane_dataplane::table::*;
use talkplane_wire::app::Builder;
use talkplane_wire::app::floor::{Field, Kind, TrackInfo};
use talkplane_wire::floor_field;

/// The client number under which each engine knows the other.
const TRUNK: u8 = 200;

/// Two systems joined by a trunk. Clients 1 and 2 are on the controlling one, and 3 and 4 on the
/// other.
struct Pair {
    sides: [Rig; 2],
    /// One datagram in this many is lost between them, or none.
    loss: u8,
    rng: fastrand::Rng,
    /// How many voice packets have crossed.
    crossings: usize,
}

impl Pair {
    fn apart(adjust: impl FnOnce(&mut CallSpec)) -> Self {
        let mut sides = [Rig::with_call(2, adjust), Rig::with_call(0, |_| {})];
        (3..=4).for_each(|client| sides[1].join(client, |_| {}));
        sides[1].sent.clear();
        Self { sides, loss: 0, rng: fastrand::Rng::with_seed(0), crossings: 0 }
    }

    fn linked(adjust: impl FnOnce(&mut CallSpec)) -> Self {
        let mut pair = Self::apart(adjust);
        pair.link();
        pair
    }

    fn link(&mut self) {
        for (side, role) in self.sides.iter_mut().zip([Role::Trunk, Role::Uplink]) {
            side.join(TRUNK, |leg| (leg.role, leg.rights.emergency) = (role, true));
        }
        self.carry();
    }

    fn carry(&mut self) {
        while let Some((from, at)) = (0..2).find_map(|side| {
            Some((side, self.sides[side].sent.iter().position(|sent| sent.to.ip() == host(TRUNK))?))
        }) {
            let sent = self.sides[from].sent.remove(at);
            self.crossings += usize::from(sent.to.port() == AUDIO);
            if self.loss == 0 || self.rng.u8(..self.loss) > 0 {
                self.sides[1 - from].udp(
                    sent.to,
                    PORT + u16::from(sent.to.port() == FLOOR),
                    &sent.payload,
                );
            }
        }
    }

    fn side(&mut self, client: u8) -> &mut Rig {
        &mut self.sides[usize::from(client > 2)]
    }

    fn press(&mut self, client: u8, priority: u8) {
        self.side(client).press(client, priority);
        self.carry();
    }

    fn release(&mut self, client: u8) {
        self.side(client).release(client);
        self.carry();
    }

    fn wait(&mut self, millis: u32) {
        for _ in 0..millis / 50 {
            self.sides.iter_mut().for_each(|side| side.wait(50));
            self.carry();
        }
    }

    /// Returns who hears one packet.
    fn talk(&mut self, client: u8) -> Vec<u8> {
        self.side(client).udp((host(client), AUDIO).into(), PORT, &rtp_packet(97, 1, 1, &[client]));
        self.carry();
        (1..=4)
            .filter(|&listener| !self.side(listener).take((host(listener), AUDIO)).is_empty())
            .collect()
    }

    fn told(&mut self) -> [String; 4] {
        [1, 2, 3, 4].map(|client| self.side(client).told(client))
    }
}

#[test]
fn both_sides_share_one_queue_and_voice_crosses_once() {
    let mut pair = Pair::linked(|_| {});
    pair.press(3, 0);
    assert_eq!(pair.told(), ["Taken 3", "Taken 3", "Granted", "Taken 3"]);
    assert_eq!((pair.talk(3), pair.crossings), (vec![1, 2, 4], 1));
    [1, 4].into_iter().for_each(|client| pair.press(client, 0));
    assert_eq!(pair.told(), ["Queued 1", "", "", "Queued 2"]);
    pair.release(3);
    assert_eq!(pair.told(), ["Granted", "Taken 1", "Idle, Taken 1", "Idle, Taken 1, Queued 1"]);
    assert_eq!((pair.talk(1), pair.talk(3), pair.crossings), (vec![2, 3, 4], vec![], 2));

    pair.release(4);
    pair.release(3);
    pair.told();
    pair.press(3, 5);
    pair.release(1);
    assert_eq!(pair.told(), ["Revoke 4, Taken 3", "Taken 3", "Queued 1, Granted", "Taken 3"]);
    pair.press(2, 9);
    assert_eq!(pair.told(), ["", "Queued 1", "Revoke 4", ""]);
}

#[test]
fn a_denial_and_the_talk_timers_come_from_the_controlling_side() {
    let mut pair =
        Pair::linked(|call| (call.floor.queue_size, call.floor.timers.t1) = (0, Millis(9000)));
    pair.press(3, 0);
    pair.press(4, 0);
    pair.wait(8950);
    assert_eq!(pair.told(), ["Taken 3", "Taken 3", "Granted", "Taken 3, Deny 1"]);
    pair.wait(100);
    assert_eq!(pair.told(), ["Idle"; 4]);
}

#[test]
fn several_talkers_cross_one_trunk_even_where_the_controlling_side_mixes() {
    for mix in [false, true] {
        let mut pair =
            Pair::linked(|call| (call.floor.mode, call.mix) = (FloorMode::MultiTalker(3), mix));
        [1, 3, 4].into_iter().for_each(|client| pair.press(client, 0));
        let away =
            |heard: Vec<u8>| heard.into_iter().filter(|&client| client > 2).collect::<Vec<_>>();
        assert_eq!([1, 3, 4].map(|client| away(pair.talk(client))), [&[3, 4][..], &[4], &[3]]);
        assert!(mix || pair.talk(4) == [1, 2, 3]);
        pair.told();
        pair.release(1);
        assert_eq!((pair.told()[3].as_str(), pair.talk(1)), ("ReleaseMultiTalker 1", vec![]));
    }
}

#[test]
fn two_floors_merge_with_their_queues() {
    let mut pair = Pair::apart(|_| {});
    (1..=4).for_each(|client| pair.press(client, 0));
    pair.told();
    pair.link();
    assert_eq!(pair.told(), ["", "", "Revoke 4, Taken 1, Queued 2", "Taken 1, Queued 3"]);
    for (done, next) in [(1, 2), (2, 3), (3, 4)] {
        pair.release(done);
        assert_eq!(pair.talk(next).len(), 3);
    }

    let mut pair = Pair::apart(|_| {});
    pair.press(3, 0);
    pair.told();
    pair.link();
    assert_eq!(
        (pair.told(), pair.talk(3)),
        (["Taken 3", "Taken 3", "Granted", "Taken 3"].map(String::from), vec![1, 2, 4])
    );
}

#[test]
fn each_side_carries_on_alone_when_the_trunk_goes() {
    for (talker, first, second) in [(1, "Queued 1", "Granted"), (3, "Granted", "Queued 1")] {
        let mut pair = Pair::linked(|_| {});
        [talker, 2, 4].into_iter().for_each(|client| pair.press(client, 0));
        pair.told();
        pair.sides.iter_mut().for_each(|side| side.leave(TRUNK));
        let told = pair.told();
        assert!(first.ends_with(&told[1]) && second.ends_with(&told[3]), "{told:?}");
        assert_eq!((pair.talk(talker).len(), pair.talk(5 - talker).len()), (1, 1));
    }
}

#[test]
fn a_trunk_speaks_only_for_its_own_domain_and_within_its_rights() {
    let mut rig = Rig::with_call(1, |_| {});
    rig.join(TRUNK, |leg| (leg.role, leg.rights.priority) = (Role::Trunk, 3));
    rig.sent.clear();
    let track = Field::TrackInfo(TrackInfo {
        queueing: true,
        participant_type: "first-responder",
        references: &[[1; 4], [2; 4]],
    });
    for (user, verdict) in [("sip:a@elsewhere".to_string(), "Deny 255"), (user(7), "Granted")] {
        rig.send(TRUNK, Kind::Request, &[Field::Priority(9), Field::UserId(&user), track]);
        let answer = rig.take((host(TRUNK), FLOOR)).remove(0);
        assert_eq!(
            (&*summary(&answer.message()), answer.message().floor_fields().last()),
            (verdict, Some(track))
        );
        assert!(floor_field!(answer.message(), Priority).is_none_or(|priority| priority == 3));
    }
    assert_eq!(
        (rig.told(1), rig.talk(TRUNK)),
        ("Taken 7".into(), vec![]),
        "voice needs the granted SSRC"
    );
}

#[test]
fn a_partner_neither_learns_a_private_name_nor_raises_its_users_rights() {
    const STATED_TRAITS: u8 = 191;
    let mut pair = Pair::linked(|call| call.floor.mode = FloorMode::MultiTalker(2));
    pair.sides[0].join(TRUNK, |leg| (leg.role, leg.rights.multi_talker) = (Role::Trunk, false));
    pair.press(1, 0);
    pair.sides[1].join(3, |leg| leg.rights.private = true);
    pair.told();
    pair.sides[1].press(3, 0);
    let relayed = pair.sides[1].take((host(TRUNK), FLOOR)).remove(0);
    assert_eq!(summary(&relayed.message()), "Request");
    let boastful = emitted(|out| {
        let (mut request, message) =
            (Builder::floor(out, Kind::Request, Ssrc(1)), relayed.message());
        message.raw_fields().for_each(|(id, value)| _ = request.raw(id, value));
        request.raw(STATED_TRAITS, &[0xff; 2]);
    });
    pair.sides[0].udp(relayed.to, PORT + 1, &boastful);
    pair.carry();
    assert_eq!(pair.told()[2], "Queued 1");
}

#[test]
fn under_loss_nobody_hears_two_talkers_and_the_floor_comes_free() {
    for seed in 0..40 {
        let mut pair = Pair::linked(|call| call.floor.timers.c7 = 10);
        (pair.loss, pair.rng) = (5, fastrand::Rng::with_seed(seed));
        for _ in 0..60 {
            let (client, priority) = (pair.rng.u8(1..=4), pair.rng.u8(..3));
            match pair.rng.u8(..4) {
                0 | 1 => pair.press(client, priority),
                2 => pair.release(client),
                _ => pair.wait(300),
            }
            let heard = [1, 2, 3, 4].map(|client| pair.talk(client));
            for side in [1..=2, 3..=4] {
                assert!(
                    heard
                        .iter()
                        .filter(|listeners| listeners
                            .iter()
                            .any(|listener| side.contains(listener)))
                        .count()
                        <= 1,
                    "seed {seed}: {heard:?}"
                );
            }
        }
        (1..=4).for_each(|client| pair.release(client));
        pair.wait(20_000);
        pair.loss = 0;
        pair.press(4, 0);
        assert_eq!(pair.talk(4), [1, 2, 3], "seed {seed}");
    }
}
