//! Who hears what, from where, and how the tables change under a running call.

use crate::rig::*;
use std::net::SocketAddr;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{CommandError, Reason};
use talkplane_wire::app::floor::Kind;
use talkplane_wire::rtcp;

#[test]
fn each_listener_gets_the_payload_with_its_own_type_and_outsiders_nothing() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.join(3, |leg| leg.audio.payload_type = 110);
    rig.call = CallId(1);
    rig.open(|_| {});
    rig.join(4, |_| {});
    rig.press(1, 0);
    rig.sent.clear();
    for len in [1, 61, 62, 200, 1440] {
        let payload: Vec<u8> = (0..len).map(|at| (at * 7) as u8).collect();
        rig.udp((host(1), AUDIO).into(), PORT, &rtp_packet(97, 7, 2240, &payload));
        let copies: Vec<_> = rig.sent.drain(..).collect();
        let seen: Vec<_> =
            copies.iter().map(|copy| (copy.link.destination, copy.rtp().0.payload_type)).collect();
        assert_eq!(seen, [(mac(2), 97), (mac(3), 110)]);
        let (header, heard) = copies[1].rtp();
        assert_eq!(
            (header.sequence, header.timestamp, header.ssrc, heard),
            (7, 2240, Ssrc(1001), &payload[..])
        );
    }
}

#[test]
fn behind_nat_each_port_is_latched_once_and_only_from_the_signalling_host() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.join(3, |leg| leg.remote.signalling = host(30));
    rig.press(1, 0);
    let public = |port| SocketAddr::new(host(30), port);
    rig.udp((host(31), 5000).into(), PORT, &rtp_packet(97, 0, 0, &[]));
    rig.udp(public(5001), PORT, b"not RTP");
    assert_eq!(rig.talk(1), [2, 3]);

    rig.udp(public(5002), PORT, &rtp_packet(97, 0, 0, &[]));
    rig.udp(public(5003), PORT + 1, &emitted(|out| rtcp::emit_receiver_report(Ssrc(3), None, out)));
    rig.udp(public(5004), PORT + 1, &[]);
    rig.udp(public(5005), PORT + 1, &message(Kind::Ack, &[]));
    rig.udp(public(5006), PORT + 1, &message(Kind::Request, &[]));
    rig.udp(public(5007), PORT, &rtp_packet(97, 0, 0, &[]));
    assert_eq!(rig.talk(1), [2]);
    let reached: Vec<_> = rig
        .sent
        .iter()
        .filter(|sent| sent.to.ip() == host(30))
        .map(|sent| sent.to.port())
        .collect();
    assert_eq!(reached, [5004, 5005, 5002], "Floor Taken again after each move, then voice");
    assert_eq!(
        [Reason::UnknownSender, Reason::WrongSource].map(|reason| rig.dropped(reason)),
        [1, 2]
    );

    rig.join(3, |leg| (leg.remote.signalling, leg.offers) = (host(30), 1));
    rig.udp(public(5007), PORT, &rtp_packet(97, 0, 0, &[]));
    rig.talk(1);
    assert_eq!(rig.take(public(5007)).len(), 1, "a new offer opens the latch");
}

/// A call in which client 3 is behind the NAT at host 30, and has shown both its ports there.
fn behind_nat(voice: u16, floor: u16) -> Rig {
    let mut rig = Rig::with_call(2, |call| call.floor.timers.t1 = Millis(60_000));
    rig.join(3, |leg| leg.remote.signalling = host(30));
    rig.udp((host(30), voice).into(), PORT, &rtp_packet(97, 0, 0, &[]));
    rig.udp((host(30), floor).into(), PORT + 1, &message(Kind::Ack, &[]));
    rig
}

/// The ports of the NAT to which one packet of client 1's voice goes.
fn ports_reached(rig: &mut Rig) -> Vec<u16> {
    rig.press(1, 0);
    rig.sent.clear();
    rig.talk(1);
    rig.sent.iter().filter(|sent| sent.to.ip() == host(30)).map(|sent| sent.to.port()).collect()
}

/// A packet under an SSRC that is not the rig's usual one.
fn under_ssrc(ssrc: u32, mut packet: Vec<u8>, offset: usize) -> Vec<u8> {
    packet[offset..][..4].copy_from_slice(&ssrc.to_be_bytes());
    packet
}

#[test]
fn late_packets_from_the_port_that_an_offer_gave_up_do_not_latch_it_again() {
    for (stragglers, new_port) in [(3, 5010), (49, 5010), (51, 5000)] {
        let mut rig = behind_nat(5000, 5002);
        rig.join(3, |leg| {
            (leg.remote.signalling, leg.offers) = (host(30), 1);
            leg.remote.audio.set_port(AUDIO + 10);
        });
        (0..stragglers)
            .for_each(|_| rig.udp((host(30), 5000).into(), PORT, &rtp_packet(97, 0, 0, &[])));
        rig.udp((host(30), new_port).into(), PORT, &under_ssrc(7, rtp_packet(97, 0, 0, &[]), 8));
        assert_eq!(ports_reached(&mut rig), [new_port], "after {stragglers}");
    }
}

#[test]
fn a_client_whose_nat_changes_its_ports_is_followed_and_a_stranger_behind_that_nat_is_not() {
    let mut rig = behind_nat(5000, 5002);
    rig.wait(5000);
    for ssrc in [0, 7] {
        rig.udp((host(30), 6000).into(), PORT, &under_ssrc(ssrc, rtp_packet(97, 0, 0, &[]), 8));
        rig.udp(
            (host(30), 6002).into(),
            PORT + 1,
            &under_ssrc(ssrc, message(Kind::Request, &[]), 4),
        );
    }
    rig.udp((host(30), 6000).into(), PORT, &[]);
    assert_eq!(rig.dropped(Reason::WrongSource), 4);

    rig.udp((host(30), 7002).into(), PORT + 1, &message(Kind::Request, &[]));
    assert_eq!(summary(&rig.take((host(30), 7002)).last().unwrap().message()), "Granted");
    rig.udp((host(30), 7002).into(), PORT + 1, &message(Kind::Release, &[]));
    rig.udp((host(30), 7000).into(), PORT, &[]);
    assert_eq!(ports_reached(&mut rig), [7000], "a keep-alive is enough for the other port");
}

#[test]
fn a_talker_keeps_its_port_while_it_sends_and_is_followed_a_second_after_that() {
    let mut rig = behind_nat(5000, 5002);
    rig.udp((host(30), 5002).into(), PORT + 1, &message(Kind::Request, &[]));
    let mut sequence = 0;
    let mut heard_from = |ports: &[u16], frames| {
        for _ in 0..frames {
            sequence += 1;
            for &port in ports {
                rig.udp(
                    (host(30), port).into(),
                    PORT,
                    &rtp_packet(97, sequence, 0, &port.to_be_bytes()),
                );
            }
            rig.wait(20);
        }
        let heard = rig.take((host(1), AUDIO));
        Vec::from_iter(
            heard.iter().map(|sent| u16::from_be_bytes(sent.rtp().1.try_into().unwrap())),
        )
    };
    assert_eq!(heard_from(&[5000], 100), [5000; 100]);
    assert_eq!(heard_from(&[6000, 5000], 100), [5000; 100]);
    assert!((50..=63).contains(&heard_from(&[7000], 100).len()));
}

#[test]
fn a_straggler_from_the_same_host_cannot_lock_a_client_out() {
    for straggler in [&[][..], &message(Kind::Release, &[])] {
        let mut rig = Rig::with_call(2, |_| {});
        rig.udp((host(2), 7000).into(), PORT + 1, straggler);
        rig.udp((host(2), FLOOR).into(), PORT + 1, &[]);
        rig.udp((host(2), 7000).into(), PORT + 1, straggler);
        rig.press(1, 0);
        assert_eq!(rig.told(2), "Idle, Taken 1");
    }
}

#[test]
fn a_backlog_of_voice_is_worked_off_and_not_dropped() {
    let mut rig = Rig::with_call(25, |_| {});
    rig.press(1, 0);
    let voice = udp_frame((host(1), AUDIO).into(), PORT, &rtp_packet(97, 1, 0, b"voice"));
    for _ in 0..100 {
        assert!((0..64).all(|_| rig.link.send(&voice)));
        rig.turn();
        rig.sent.clear();
    }
    assert_eq!(rig.dropped(Reason::Overload), 0);
}

#[test]
fn a_talker_that_moves_keeps_the_floor_and_its_old_address_loses_it() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.press(1, 0);
    rig.join(1, |moved| moved.remote = leg(9).remote);
    assert_eq!((rig.told(9), rig.talk(9), rig.talk(1)), ("Granted".into(), vec![2], vec![]));
}

#[test]
fn a_huge_call_does_not_hold_up_another_calls_grant() {
    let mut rig = Rig::with_call(2, |_| {});
    for id in 0..3000_u16 {
        rig.join(200, |leg| {
            let host = [10, 0, 8 + (id >> 8) as u8, id as u8].into();
            (leg.id, leg.remote) = (
                LegId(1000 + u64::from(id)),
                Remote { audio: (host, AUDIO).into(), floor: None, signalling: host },
            );
        });
    }
    rig.press(1, 0);
    rig.call = CallId(1);
    rig.open(|_| {});
    (3..=4).for_each(|client| rig.join(client, |_| {}));
    rig.sent.clear();

    rig.link.send(&udp_frame((host(1), AUDIO).into(), PORT, &rtp_packet(97, 1, 0, b"voice")));
    rig.turn();
    rig.press(3, 0);
    let granted = rig.sent.iter().position(|sent| sent.to == (host(3), FLOOR).into()).unwrap();
    assert!((1..=1024).contains(&granted), "{granted}");
    assert_eq!(rig.sent.iter().filter(|sent| sent.to.port() == AUDIO).count(), 3001);
}

#[test]
fn stale_and_repeated_commands_change_nothing_and_bad_ones_are_refused() {
    let mut rig = Rig::with_call(3, |_| {});
    rig.press(1, 0);
    rig.sent.clear();
    rig.open(|_| {});
    rig.join(2, |_| {});
    rig.leave(77);
    let mut apply = |generation, call, change| {
        rig.parts.controller.apply(&Command { generation, call: CallId(call), change })
    };
    assert_eq!(apply(2, 0, Change::Close), Ok(()));
    assert_eq!(apply(90, 5, Change::Join(leg(4))), Err(CommandError::UnknownCall));
    let mut foreign = leg(4);
    foreign.local_port = 20_000;
    assert!(matches!(apply(90, 0, Change::Join(foreign)), Err(CommandError::Invalid(_))));
    let opened = (1..20).take_while(|&call| {
        apply(90 + call, call, Change::Open(CallSpec::new(1, CALL_SSRC))).is_ok()
    });
    assert_eq!(opened.count(), 7);
    assert_eq!((rig.talk(1), rig.sent.len()), (vec![2, 3], 0));

    rig.apply(Change::Close);
    assert_eq!((rig.talk(1), rig.dropped(Reason::UnknownSender)), (vec![], 1));
}

#[test]
fn loss_and_jitter_are_reported_for_both_directions() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.press(1, 0);
    for index in (0..100_u16).filter(|index| index % 20 != 7) {
        rig.now = talkplane_dataplane::Time(
            u64::from(index) * 20_000_000 + u64::from(index % 2) * 10_000_000,
        );
        rig.udp(
            (host(1), AUDIO).into(),
            PORT,
            &rtp_packet(97, index.wrapping_sub(50), 320 * u32::from(index), b"x"),
        );
    }
    rig.release(1);
    let report = rtcp::Report { cumulative_lost: 12, jitter: 160, ..Default::default() };
    rig.udp(
        (host(2), AUDIO + 1).into(),
        PORT + 1,
        &emitted(|out| rtcp::emit_receiver_report(Ssrc(2), Some(report), out)),
    );
    let [.., Happening::Heard(LegId(1), up), Happening::Heard(LegId(2), down)] = rig.events()[..]
    else {
        panic!()
    };
    assert_eq!(
        (up.uplink_received, up.uplink_lost, down.downlink_lost, down.downlink_jitter_us),
        (95, 5, 12, 10_000)
    );
    assert!((9000..=10_000).contains(&up.uplink_jitter_us), "{up:?}");
}

#[test]
fn a_capture_holds_one_calls_frames_follows_its_members_and_is_bounded() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.press(1, 0);
    let mut capture = rig.parts.controller.capture(rig.call).unwrap();
    let mut count = |rig: &mut Rig, talker| {
        rig.run();
        while capture.next_frame().is_some() {}
        rig.talk(talker);
        std::iter::from_fn(|| capture.next_frame()).count()
    };
    assert_eq!(count(&mut rig, 1), 2);
    rig.join(3, |_| {});
    assert_eq!(count(&mut rig, 1), 3);
    rig.leave(3);
    rig.call = CallId(1);
    rig.open(|_| {});
    [3, 4].into_iter().for_each(|client| rig.join(client, |_| {}));
    rig.press(3, 0);
    assert_eq!(count(&mut rig, 3), 0);

    // Nobody reads it now.
    for sequence in 0..2000 {
        rig.udp((host(1), AUDIO).into(), PORT, &rtp_packet(97, sequence, 0, &[0; 1200]));
    }
    assert!(rig.dropped(Reason::CaptureFull) > 0);
    assert_eq!(rig.take((host(2), AUDIO)).len(), 2000);
    drop(capture);
    assert_eq!(rig.talk(1), [2]);
}

#[test]
fn each_leg_gets_a_report_in_each_interval_where_it_will_arrive() {
    let mut rig = Rig::new(|settings| settings.report_interval = Some(Millis(5000)));
    rig.open(|_| {});
    (1..=40).for_each(|client| rig.join(client, |_| {}));
    rig.udp((host(2), 6000).into(), PORT, &rtp_packet(97, 0, 0, &[]));
    rig.udp((host(3), 6000).into(), PORT, &rtp_packet(97, 0, 0, &[]));
    rig.udp(
        (host(3), 7000).into(),
        PORT + 1,
        &emitted(|out| rtcp::emit_receiver_report(Ssrc(3), None, out)),
    );
    rig.wait(5100);
    rig.sent.clear();

    rig.wait(20_100);
    let report = emitted(|out| rtcp::emit_receiver_report(CALL_SSRC, None, out));
    for client in 1..=40 {
        let sent = rig.take((host(client), if client == 3 { 7000 } else { AUDIO + 1 }));
        assert_eq!(sent.len(), if client == 2 { 0 } else { 4 }, "to {client}");
        assert!(sent.iter().all(|sent| sent.payload == report));
    }
    assert!(rig.sent.is_empty());
}

/// Sends keep-alives from each of these ports of the NAT, and from the floor's two above, for some rounds of 2 s.
fn keep_alive_from(rig: &mut Rig, ports: &[u16], rounds: usize) {
    for _ in 0..rounds {
        rig.wait(2000);
        for &port in ports {
            rig.udp((host(30), port).into(), PORT, &[]);
            rig.udp((host(30), port + 2).into(), PORT + 1, &[]);
        }
    }
}

#[test]
fn a_listener_that_sends_only_keep_alives_is_followed_by_their_rhythm() {
    let mut rig = behind_nat(5000, 5002);
    keep_alive_from(&mut rig, &[5000], 3);
    keep_alive_from(&mut rig, &[6000], 1);
    assert_eq!(ports_reached(&mut rig), [5000]);
    keep_alive_from(&mut rig, &[6000], 1);
    assert_eq!(ports_reached(&mut rig), [6000]);

    // It may listen, but speaks only under the client's SSRC.
    let floor = (host(30), 6002).into();
    rig.udp(floor, PORT + 1, &under_ssrc(7, message(Kind::Request, &[]), 4));
    assert_eq!(rig.dropped(Reason::WrongSource), 1);
    keep_alive_from(&mut rig, &[5000], 1);
    assert_eq!(ports_reached(&mut rig), [5000], "the first port was alive after all");
}

#[test]
fn a_strangers_keep_alives_take_no_leg() {
    let histories: [&[(&[u16], usize)]; 4] = [
        // The client has shown no rhythm.
        &[(&[6000], 9)],
        &[(&[5000], 3), (&[6000, 5000], 9)],
        // The stranger has lain in wait, or has a rival.
        &[(&[5000], 3), (&[6000, 5000], 2), (&[6000], 9)],
        &[(&[5000], 3), (&[6000, 7000], 2), (&[6000], 9)],
    ];
    for history in histories {
        let mut rig = behind_nat(5000, 5002);
        history.iter().for_each(|&(ports, rounds)| keep_alive_from(&mut rig, ports, rounds));
        assert_eq!(ports_reached(&mut rig), [5000], "{history:?}");
    }
}

#[test]
fn a_listener_that_has_only_ever_sent_keep_alives_keeps_its_leg() {
    let mut rig = Rig::with_call(2, |call| call.floor.timers.t1 = Millis(60_000));
    rig.join(3, |leg| leg.remote.signalling = host(30));
    keep_alive_from(&mut rig, &[5000], 2);
    keep_alive_from(&mut rig, &[5000, 6000], 9);
    assert_eq!(ports_reached(&mut rig), [5000]);
}

#[test]
fn a_strangers_floor_request_does_not_take_the_port_of_a_listener_that_reports() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.join(3, |leg| leg.remote.signalling = host(30));
    keep_alive_from(&mut rig, &[5000], 2);
    let report = emitted(|out| rtcp::emit_receiver_report(Ssrc(3), None, out));
    rig.udp((host(30), 5002).into(), PORT + 1, &report);
    for (ssrc, is_answered) in [(7, false), (3, true)] {
        let from = (host(30), 6002).into();
        rig.udp(from, PORT + 1, &under_ssrc(ssrc, message(Kind::Request, &[]), 4));
        assert_eq!(!rig.take(from).is_empty(), is_answered, "under SSRC {ssrc}");
    }
}
