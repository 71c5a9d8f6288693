//! A talker in mid-sentence, whose packets take the flow cache: nobody can tell that they do.

use crate::rig::*;
use talkplane_dataplane::Reason;
use talkplane_dataplane::table::*;

fn talking(adjust: impl FnOnce(&mut CallSpec)) -> Rig {
    let mut rig = Rig::with_call(3, adjust);
    rig.press(1, 0);
    (0..3).for_each(|_| assert_eq!(rig.talk(1), [2, 3]));
    rig.sent.clear();
    rig
}

#[test]
fn each_change_to_the_call_holds_from_the_very_next_packet() {
    let mut rig = talking(|_| {});
    let twice = |rig: &mut Rig| [rig.talk(1), rig.talk(1)];
    rig.join(4, |_| {});
    assert_eq!(twice(&mut rig), [[2, 3, 4]; 2]);
    rig.leave(2);
    assert_eq!(twice(&mut rig), [[3, 4]; 2]);
    rig.open(|call| call.tier = Tier::Emergency);
    for sequence in 100..102 {
        rig.udp((host(1), AUDIO).into(), PORT, &rtp_packet(97, sequence, 0, b"help"));
        assert_eq!(rig.take((host(3), AUDIO))[0].ip.dscp, 46);
    }
    rig.release(1);
    rig.sent.clear();
    assert!(rig.talk(1).is_empty());
}

#[test]
fn voice_that_follows_a_release_in_the_same_burst_is_not_heard() {
    let mut rig = talking(|_| {});
    let voice = |words| udp_frame((host(1), AUDIO).into(), PORT, &rtp_packet(97, 9, 0, words));
    let release = message(talkplane_wire::app::floor::Kind::Release, &[]);
    for frame in
        [voice(b"before"), udp_frame((host(1), FLOOR).into(), PORT + 1, &release), voice(b"after")]
    {
        rig.link.send(&frame);
    }
    rig.run();
    let heard = rig.take((host(2), AUDIO));
    assert_eq!(Vec::from_iter(heard.iter().map(|sent| sent.rtp().1)), [b"before"]);
}

#[test]
fn only_the_talkers_own_port_and_payload_type_are_heard() {
    let mut rig = talking(|_| {});
    for (port, payload_type) in [(AUDIO + 10, 97), (AUDIO, 98)] {
        assert_eq!(rig.talk(1), [2, 3]);
        rig.udp((host(1), port).into(), PORT, &rtp_packet(payload_type, 9, 0, b"words"));
    }
    let dropped =
        [Reason::WrongSource, Reason::UnknownPayloadType].map(|reason| rig.dropped(reason));
    assert_eq!((rig.sent.len(), dropped), (0, [1, 1]));
}

#[test]
fn silence_counts_from_the_last_packet_and_every_packet_is_in_the_statistics() {
    let mut rig = talking(|call| call.floor.timers.t1 = Millis(500));
    for _ in 0..120 {
        rig.wait(20);
        assert_eq!(rig.talk(1), [2, 3]);
    }
    rig.wait(490);
    assert_eq!(rig.told(2), "");
    rig.wait(10);
    assert_eq!(rig.told(2), "Idle");
    let received = rig.events().into_iter().filter_map(|event| match event {
        Happening::Heard(LegId(1), quality) => Some((quality.uplink_received, quality.uplink_lost)),
        _ => None,
    });
    assert_eq!(Vec::from_iter(received), [(0, 0), (52, 0), (102, 0), (123, 0)]);
}
