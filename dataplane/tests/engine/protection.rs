//! Protected legs, and the limit on each leg's packets.

use crate::rig::*;
use talkplane_dataplane::Reason;
use talkplane_dataplane::table::*;
use talkplane_srtp::{self as srtp, Keys, Master, Receiver, Sender, Suite};
use talkplane_wire::app::{self, floor::Kind};

pub fn keys(suite: Suite) -> Keys {
    Keys { send: Master::random(suite), receive: Master::random(suite) }
}

pub fn protect(sender: &Sender, mut packet: Vec<u8>) -> Vec<u8> {
    let len = packet.len();
    packet.resize(len + srtp::OVERHEAD, 0);
    sender.protect(&mut packet, len, 1).unwrap().into()
}

/// The rig fails any turn that allocates, which is the point here: the ciphers are not ours.
#[test]
fn a_large_protected_call_is_served_in_slices_without_allocating() {
    let mut rig = Rig::with_call(0, |_| {});
    let all: Vec<_> =
        (0..200).map(|index| (keys(Suite::AeadAes128Gcm), keys(Suite::ALL[index % 2]))).collect();
    for (client, &(floor, voice)) in (1..).zip(&all) {
        rig.join(client, |leg| {
            leg.protection = Protection { floor: Some(floor), voice: VoiceProtection::Hop(voice) }
        });
    }
    rig.sent.clear();
    let request =
        protect(&Sender::new(&all[0].0.receive, srtp::Kind::Rtcp), message(Kind::Request, &[]));
    let voice =
        protect(&Sender::new(&all[0].1.receive, srtp::Kind::Rtp), rtp_packet(97, 0, 0, b"words"));
    for (source, port, packet) in [(FLOOR, PORT + 1, &request), (AUDIO, PORT, &voice)] {
        for (client, packet) in [(1, &packet[..]), (1, packet), (2, packet), (1, &packet[..14])] {
            rig.udp((host(client), source).into(), port, packet);
        }
    }
    assert_eq!([Reason::Replayed, Reason::Unauthentic].map(|reason| rig.dropped(reason)), [2, 4]);
    for (client, (floor, voice)) in (1..).zip(&all).skip(1) {
        let [mut told, mut heard] = [FLOOR, AUDIO].map(|port| rig.take((host(client), port)));
        assert_eq!((told.len(), heard.len()), (1, 1));
        let taken =
            Receiver::new(&floor.send, srtp::Kind::Rtcp).unprotect(&mut told[0].payload).unwrap();
        assert_eq!(summary(&app::messages(taken).next().unwrap()), "Taken 1");
        assert!(
            Receiver::new(&voice.send, srtp::Kind::Rtp)
                .unprotect(&mut heard[0].payload)
                .unwrap()
                .ends_with(b"words")
        );
    }
    assert!(rig.pool_is_full());
}

#[test]
fn a_key_that_moves_to_another_call_goes_on_counting() {
    let (mut rig, keys) = (Rig::with_call(0, |_| {}), keys(Suite::AeadAes128Gcm));
    let receiver = Receiver::new(&keys.send, srtp::Kind::Rtcp);
    for call in 1..=3 {
        rig.call = CallId(call);
        rig.open(|_| {});
        rig.join(1, |leg| leg.protection.floor = Some(keys));
        let told = rig.take((host(1), FLOOR));
        assert!(
            !told.is_empty()
                && told.into_iter().all(|mut sent| receiver.unprotect(&mut sent.payload).is_ok())
        );
        rig.leave(1);
    }
}

#[test]
fn a_pre_established_sessions_key_goes_on_counting_however_long_after_its_call() {
    let (mut rig, own) = (Rig::with_call(0, |_| {}), keys(Suite::AeadAes128Gcm));
    let receiver = Receiver::new(&own.send, srtp::Kind::Rtcp);
    for call in 1..=2 {
        rig.call = CallId(call);
        rig.open(|_| {});
        rig.join(1, |leg| (leg.protection.floor, leg.pre_established) = (Some(own), true));
        let mut told = rig.take((host(1), FLOOR));
        assert!(receiver.unprotect(&mut told[0].payload).is_ok(), "a nonce was used twice");
        rig.command(Change::Close);

        // Enough other keys come and go for those that no leg has to be forgotten.
        rig.call = CallId(9);
        rig.open(|_| {});
        for _ in 0..200 {
            rig.join(2, |leg| leg.protection.floor = Some(keys(Suite::AeadAes128Gcm)));
            rig.leave(2);
        }
    }
}

#[test]
fn a_leg_that_sends_too_fast_is_cut_down_and_the_others_are_not() {
    let mut rig = Rig::new(|settings| settings.limits_rates = true);
    rig.open(|_| {});
    (1..=3).for_each(|client| rig.join(client, |_| {}));
    rig.press(1, 1);
    for _ in 0..2 {
        rig.sent.clear();
        assert_eq!((0..1000).filter(|_| !rig.talk(1).is_empty()).count(), 250);
        (0..1000).for_each(|_| rig.send(2, Kind::QueuePositionRequest, &[]));
        assert_eq!(rig.take((host(2), FLOOR)).len(), 100);
        rig.send(3, Kind::QueuePositionRequest, &[]);
        assert_eq!(rig.take((host(3), FLOOR)).len(), 1);
        rig.wait(1100);
    }
    assert_eq!(rig.dropped(Reason::TooFast), 2 * (750 + 900));
}
