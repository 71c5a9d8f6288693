//! A call on a root and two branches, which its members must not be able to tell from a call on one worker.

use crate::mixing::{assert_continuous, pitch, voices_in};
use crate::rig::*;
use talkplane_codec::Encoder;
use talkplane_codec::signal::tone;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Count, Reason};
use talkplane_srtp::{self as srtp, Keys, Master, Receiver, Suite};
use talkplane_wire::app::floor::{Field, Indicator, Kind, QueuePurpose};

/// The base of the trunks' client numbers. Both ends know the trunk to part `n` as client `TRUNK +
/// n`.
const TRUNK: u8 = 200;
const CLIENTS: std::ops::RangeInclusive<u8> = 1..=6;

fn key(seed: u8) -> Master {
    Master::new(Suite::AeadAes128Gcm, &[seed; 28], None).unwrap()
}

/// A cascaded call. The clients are shared out evenly and in order. The first part has the floor.
struct Tree {
    parts: Vec<Rig>,
    /// The part that every later one hangs on. One before it is a partner system.
    root: usize,
    /// The voice that has gone between parts.
    crossings: Vec<Sent>,
    /// How many of the next datagrams between parts are lost.
    losses: usize,
}

impl Tree {
    fn new(parts: u8, call: impl Fn(&mut CallSpec), leg: impl Fn(u8, &mut LegSpec)) -> Self {
        Self::rooted_at(0, parts, call, leg)
    }

    fn rooted_at(
        root: usize,
        parts: u8,
        call: impl Fn(&mut CallSpec),
        leg: impl Fn(u8, &mut LegSpec),
    ) -> Self {
        let rigs = (0..parts).map(|_| Rig::with_call(0, &call)).collect();
        let mut tree = Self { parts: rigs, root, crossings: Vec::new(), losses: 0 };
        for branch in 1..parts {
            let [down, up] = [branch, !branch].map(key);
            let [near, far] = tree.ends(branch);
            for (part, role, send, receive) in
                [(near, Role::Trunk, down, up), (far, Role::Uplink, up, down)]
            {
                tree.parts[part].join(TRUNK + branch, |trunk| {
                    (trunk.role, trunk.user) = (role, String::new());
                    if far > root {
                        trunk.protection.voice = VoiceProtection::Tunnel(Keys { send, receive });
                    }
                    trunk.audio.ssrc.0 <<= 8;
                    let rights = &mut trunk.rights;
                    (rights.emergency, rights.imminent_peril, rights.supervisor) =
                        (true, true, true);
                    (rights.broadcast, rights.overrides_broadcast) = (true, true);
                });
            }
        }
        CLIENTS
            .for_each(|client| tree.at(client, |rig| rig.join(client, |spec| leg(client, spec))));
        tree.parts.iter_mut().for_each(|part| part.sent.clear());
        tree
    }

    fn ends(&self, branch: u8) -> [usize; 2] {
        [self.root.min(usize::from(branch - 1)), branch.into()]
    }

    /// Acts on a client's own part, and lets the parts tell each other.
    fn at<R>(&mut self, client: u8, act: impl FnOnce(&mut Rig) -> R) -> R {
        let part = usize::from(client - 1) * self.parts.len() / CLIENTS.len();
        let outcome = act(&mut self.parts[part]);
        self.carry();
        outcome
    }

    fn carry(&mut self) {
        let branches = 1..self.parts.len() as u8;
        let branch_of = |sent: &Sent| branches.clone().find(|n| sent.to.ip() == host(TRUNK + n));
        while let Some((from, at, branch)) =
            self.parts.iter().enumerate().find_map(|(from, part)| {
                part.sent
                    .iter()
                    .enumerate()
                    .find_map(|(at, sent)| Some((from, at, branch_of(sent)?)))
            })
        {
            let sent = self.parts[from].sent.remove(at);
            let [near, far] = self.ends(branch);
            let to = &mut self.parts[if from == near { far } else { near }];
            match self.losses.checked_sub(1) {
                Some(left) => self.losses = left,
                None => to.udp(sent.to, PORT + u16::from(sent.to.port() == FLOOR), &sent.payload),
            }
            self.crossings.extend((sent.to.port() == AUDIO).then_some(sent));
        }
    }

    fn wait(&mut self, millis: u32) {
        for _ in 0..millis / 20 {
            self.parts.iter_mut().for_each(|part| part.wait(20));
            self.carry();
        }
    }

    fn press(&mut self, client: u8, priority: u8) {
        self.at(client, |rig| rig.press(client, priority));
    }

    fn told(&mut self, client: u8) -> String {
        self.at(client, |rig| rig.told(client))
    }

    fn heard(&mut self, client: u8) -> Vec<Sent> {
        self.at(client, |rig| rig.take((host(client), AUDIO)))
    }

    fn send_voice(&mut self, client: u8, packet: &[u8]) {
        self.at(client, |rig| rig.udp((host(client), AUDIO).into(), PORT, packet));
    }

    /// Returns who hears one packet, each as often as it does.
    fn talk(&mut self, client: u8) -> Vec<u8> {
        self.send_voice(client, &rtp_packet(97, 1, 1, b"secret words"));
        CLIENTS.flat_map(|listener| vec![listener; self.heard(listener).len()]).collect()
    }

    /// Has each talker say its own tone for 30 frames.
    fn speak(&mut self, talkers: &[u8], format_of: impl Fn(u8) -> Format) {
        let mut encoders: Vec<_> =
            talkers.iter().map(|&own| Encoder::new(format_of(own))).collect();
        for index in 0..30 {
            for (&client, encoder) in talkers.iter().zip(&mut encoders) {
                let payload = encoder.encode(tone(pitch(client), 1).first_chunk().unwrap());
                let timestamp = u32::from(index) * format_of(client).frame_ticks();
                self.send_voice(client, &rtp_packet(97, index, timestamp, payload));
            }
            self.wait(20);
        }
        self.wait(300);
    }
}

fn mixed_formats(client: u8) -> Format {
    Format::ALL[usize::from(client) % Format::ALL.len()]
}

#[test]
fn every_part_mixes_all_talkers_but_the_listener_itself() {
    let mut tree = Tree::new(
        3,
        |call| (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(3)),
        |client, leg| leg.audio.format = mixed_formats(client),
    );
    let talkers = [1, 3, 4];
    talkers.into_iter().for_each(|client| tree.press(client, 0));
    tree.speak(&talkers, mixed_formats);
    for client in CLIENTS {
        let (packets, others) = (tree.heard(client), talkers.iter().filter(|&&own| own != client));
        assert!(voices_in(&packets, mixed_formats(client)).iter().eq(others), "client {client}");
        assert_continuous(&packets);
    }
    assert_eq!(tree.crossings.len(), 2 * 30 * talkers.len(), "each packet crosses each trunk once");
}

#[test]
fn voice_is_converted_only_for_listeners_and_never_for_a_trunk() {
    let format_of = |client| if client == 4 { Format::AmrWb } else { Format::Pcmu };
    let mut tree = Tree::new(3, |_| {}, |client, leg| leg.audio.format = format_of(client));
    tree.press(5, 0);
    tree.speak(&[5], format_of);
    let [beside, others @ ..] = [6, 1, 2, 3]
        .map(|client| Vec::from_iter(tree.heard(client).into_iter().map(|sent| sent.payload)));
    assert!(beside.len() == 30 && others.iter().all(|packets| *packets == beside));
    assert_eq!(voices_in(&tree.heard(4), Format::AmrWb), [5]);
    let converted =
        tree.parts.iter().map(|part| part.parts.engines[1].counters().count(Count::ToMixer));
    assert!(converted.eq([0, 30, 0]));
}

#[test]
fn voice_that_is_protected_end_to_end_crosses_untouched_whatever_its_ssrc() {
    let mut tree = Tree::new(3, |_| {}, |_, leg| leg.protection.voice = VoiceProtection::EndToEnd);
    let mut packet = rtp_packet(97, 7, 7, b"\xbe\xde\0\0 sealed");
    packet[0] |= 0x10;
    tree.press(3, 0);
    tree.send_voice(3, &packet);
    for client in [1, 2, 4, 5, 6] {
        assert!(tree.heard(client).iter().map(|sent| &sent.payload).eq([&packet]));
    }
}

/// Nodes of two releases share calls during an upgrade, so these bytes must never change.
#[test]
fn what_crosses_a_trunk_keeps_its_form() {
    for (number, format) in (0..).zip(Format::SUPPORTED.iter().copied()) {
        let mut tree = Tree::new(2, |_| {}, |_, leg| leg.audio.format = format);
        tree.press(1, 0);
        tree.send_voice(1, &rtp_packet(97, 5, 6, b"!"));
        let receiver = Receiver::new(&key(1), srtp::Kind::Tunnel);
        let outer = [0x81, number, 0, 1, 0, 0, 0, 0, 0, 0, 0xca, 0x11, 0, 0, 3, 0xe9];
        let inner = [0x80, 97, 0, 5, 0, 0, 0, 6, 0, 0, 3, 0xe9, b'!'];
        assert_eq!(
            receiver.unprotect(&mut tree.crossings[0].payload),
            Ok(&*[&outer[..], &inner].concat())
        );
    }
    let mut tree = Tree::new(2, |_| {}, |_, _| {});
    tree.parts[1].join(7, |leg| {
        (leg.rights.private, leg.rights.overrides_broadcast, leg.implicit_request) =
            (true, true, true)
    });
    let request = tree.parts[1].take((host(TRUNK + 1), FLOOR)).remove(0);
    let own = request.message().raw_fields().filter(|(id, _)| *id >= 190);
    assert_eq!(Vec::from_iter(own), [(191, &[0x40, 0x50][..]), (190, &[0, 0])]);
    tree.parts[0].wait(250);
    let probe = tree.parts[0].take((host(TRUNK + 1), FLOOR)).remove(0);
    assert_eq!(probe.message().floor_kind(), Some(Kind::Ack));
    assert_eq!(Vec::from_iter(probe.message().raw_fields()), [(189, &[0, 0][..])]);
}

#[test]
fn a_trunks_voice_cannot_be_read_changed_repeated_or_made_up() {
    let mut tree = Tree::new(3, |_| {}, |_, _| {});
    tree.press(1, 0);
    assert_eq!(tree.talk(1), [2, 3, 4, 5, 6]);
    let [own, other] = [0, 1].map(|at| tree.crossings[at].payload.clone());
    assert!([&own, &other].iter().all(|packet| packet.windows(6).all(|text| text != b"secret")));

    let (mut changed, mut plain) = (own.clone(), rtp_packet(97, 2, 2, &[0; 40]));
    changed[3] += 1;
    plain[8..12].copy_from_slice(&1001_u32.to_be_bytes());
    for packet in [own, other, changed, plain] {
        tree.at(3, |rig| rig.udp((host(TRUNK + 1), AUDIO).into(), PORT, &packet));
    }
    let dropped = [Reason::Replayed, Reason::Unauthentic].map(|why| tree.parts[1].dropped(why));
    assert_eq!((dropped, tree.heard(3).len()), ([1, 3], 0));
}

#[test]
fn a_talker_whose_emergency_begins_on_a_branch_is_not_pre_empted_even_if_the_news_is_lost() {
    for (root, losses) in [(0, 0), (0, 1), (0, 3), (1, 0), (1, 1)] {
        let mut tree = Tree::rooted_at(root, 3, |_| {}, |_, _| {});
        tree.press(5, 0);
        tree.losses = losses;
        tree.at(5, |rig| rig.join(5, |leg| leg.rights.tier = Tier::Emergency));
        tree.wait(1000);
        tree.press(3, 9);
        assert_eq!([5, 3].map(|client| tree.told(client)), ["Granted", "Taken 5, Queued 1"]);
        tree.at(5, |rig| rig.join(5, |_| {}));
        assert_eq!(tree.told(5), "Revoke 4");
    }
}

#[test]
fn a_branch_is_reported_only_while_nothing_comes_back_from_it() {
    let mut tree = Tree::new(2, |_| {}, |_, _| {});
    let mut reports_in = |millis, losses| {
        tree.losses = losses;
        tree.wait(millis);
        let events = tree.parts.iter_mut().flat_map(Rig::events);
        Vec::from_iter(events.filter(|event| matches!(event, Happening::Unreachable(_))))
    };
    let report = Happening::Unreachable(LegId((TRUNK + 1).into()));
    assert_eq!(reports_in(10_000, 11), [], "a burst of losses");
    assert_eq!(reports_in(3000, usize::MAX), []);
    assert_eq!(reports_in(500, usize::MAX), [report]);
    assert_eq!(reports_in(3200, usize::MAX), [report], "in case the first was lost");
    assert_eq!(reports_in(10_000, 0), []);
}

#[test]
fn a_branch_that_can_send_but_not_receive_is_reported() {
    let mut tree = Tree::new(2, |_| {}, |_, _| {});
    for _ in 0..16 {
        tree.parts[0].wait(250);
        tree.parts[0].sent.clear();
        tree.press(5, 0);
        tree.at(5, |rig| rig.release(5));
    }
    assert!(tree.parts[0].events().contains(&Happening::Unreachable(LegId((TRUNK + 1).into()))));
}

#[test]
fn a_partner_is_never_probed_whichever_side_has_the_floor() {
    let mut tree = Tree::rooted_at(1, 3, |_| {}, |_, _| {});
    let mut is_probed = |from: usize, trunk| {
        tree.parts[from].wait(1000);
        let sent = tree.parts[from].take((host(TRUNK + trunk), FLOOR));
        sent.iter().any(|sent| sent.message().floor_kind() == Some(Kind::Ack))
    };
    assert_eq!([is_probed(0, 1), is_probed(1, 1), is_probed(1, 2)], [false, false, true]);
}

#[test]
fn a_private_talker_on_a_branch_is_named_to_nobody_but_can_be_revoked_by_name() {
    let rights = |client, leg: &mut LegSpec| {
        (leg.rights.private, leg.rights.supervisor) = (client == 3, client == 5)
    };
    let mut tree = Tree::new(3, |_| {}, rights);
    tree.press(3, 0);
    assert_eq!([1, 4, 5].map(|client| tree.told(client)), ["Taken"; 3]);
    tree.at(5, |rig| rig.send(5, Kind::RevokeRequest, &[Field::RevokeUser(&user(3))]));
    assert_eq!(tree.told(3), "Granted, Revoke 7");
}

#[test]
fn a_cascaded_call_obeys_a_partners_floor_and_keeps_private_names_from_it() {
    let mut tree = Tree::rooted_at(1, 3, |_| {}, |client, leg| leg.rights.private = client == 6);
    tree.press(1, 0);
    assert_eq!(tree.talk(1), [2, 3, 4, 5, 6]);
    tree.press(6, 0);
    tree.at(1, |rig| rig.release(1));
    assert_eq!(tree.talk(6), [1, 2, 3, 4, 5]);
    assert_eq!(
        [2, 6].map(|client| tree.told(client)),
        ["Taken 1, Taken", "Taken 1, Queued 1, Granted"]
    );
}

/// What a client may do, which differs from one to the next.
fn grant_rights(rights: &mut Rights, rng: &mut fastrand::Rng) {
    (rights.multi_talker, rights.queueing) = (rng.u8(..3) > 0, rng.u8(..4) > 0);
    (rights.emergency, rights.supervisor) = (rng.bool(), rng.bool());
    (rights.broadcast, rights.overrides_broadcast) = (rng.bool(), rng.bool());
    (rights.priority, rights.receive_only) = (rng.u8(..4), rng.u8(..10) == 0);
    rights.private = rng.u8(..6) == 0;
}

/// One step of a history, and what it was.
fn stir(tree: &mut Tree, rights: &[Rights], mut rng: fastrand::Rng) -> String {
    let (client, other, priority) = (rng.u8(CLIENTS), rng.u8(CLIENTS), rng.u8(..4));
    let mut send = |kind, fields: &[Field]| {
        tree.at(client, |rig| rig.send(client, kind, fields));
        format!("{client}: {kind:?} {fields:?}")
    };
    match rng.u8(..19) {
        0..6 => send(Kind::Request, &[Field::Priority(priority)]),
        6 => send(Kind::Request, &[Field::Indicator(Indicator::EMERGENCY)]),
        7 => send(Kind::Request, &[Field::Indicator(Indicator::BROADCAST)]),
        8..12 => send(Kind::Release, &[]),
        12 => send(Kind::RevokeRequest, &[Field::RevokeUser(&user(other))]),
        13 => send(Kind::QueuedRequests, &[Field::QueuePurpose(QueuePurpose::Cancel as u16)]),
        14 => {
            tree.at(client, |rig| rig.apply(Change::Revoke(LegId(client.into()))));
            format!("{client} is silenced")
        }
        15 | 16 => {
            let tier = if rng.bool() { Tier::Emergency } else { Tier::Normal };
            let (is_new, mut own) = (rng.bool(), rights[usize::from(client - 1)]);
            own.tier = tier;
            if is_new {
                tree.at(client, |rig| rig.leave(client));
            }
            let describe = |leg: &mut LegSpec| (leg.rights, leg.implicit_request) = (own, is_new);
            tree.at(client, |rig| rig.join(client, describe));
            format!("{client}: {tier:?}, new: {is_new}")
        }
        _ => {
            tree.wait(1100);
            "wait".into()
        }
    }
}

#[test]
fn through_any_history_the_same_members_are_heard_as_on_one_worker() {
    let modes = [FloorMode::Single, FloorMode::CutIn, FloorMode::Dual, FloorMode::MultiTalker(3)];
    let mut bursts = 0;
    for seed in 0..400 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mode, mut rights) = (modes[seed as usize % modes.len()], [Rights::default(); 6]);
        let queue_size = if mode == FloorMode::CutIn { 0 } else { rng.u8(..4) };
        rights.iter_mut().for_each(|rights| grant_rights(rights, &mut rng));
        let mut trees = [1, 3].map(|parts| {
            Tree::new(
                parts,
                |call| (call.floor.mode, call.floor.queue_size) = (mode, queue_size),
                |client, leg| leg.rights = rights[usize::from(client - 1)],
            )
        });
        let mut history = Vec::new();
        for _ in 0..60 {
            let step = rng.fork();
            let [what, _] = trees.each_mut().map(|tree| stir(tree, &rights, step.clone()));
            history.push(what);
            let [whole, cascaded] = trees
                .each_mut()
                .map(|tree| Vec::from_iter(CLIENTS.map(|client| tree.talk(client))));
            assert_eq!(cascaded, whole, "seed {seed}, {mode:?}: {history:#?}");
            trees.iter_mut().flat_map(|tree| &mut tree.parts).for_each(|part| part.sent.clear());
            bursts += whole.iter().filter(|listeners| !listeners.is_empty()).count();
        }
    }
    assert!(bursts > 20_000, "too little happened to show anything: {bursts}");
}
