//! The link and IP layers, and every way in which a frame can be refused.

use crate::rig::*;
use std::net::{IpAddr, Ipv6Addr};
use talkplane_dataplane::Reason;
use talkplane_dataplane::port::memory;
use talkplane_dataplane::table::*;
use talkplane_wire::app::floor::Kind;
use talkplane_wire::ethernet::{self, Mac, Vlan};
use talkplane_wire::{arp, icmp, ip};

pub fn icmp_frame(source: IpAddr, destination: IpAddr, message: icmp::Message) -> Vec<u8> {
    emitted(|out| {
        let ether_type = ethernet::type_for(source);
        ethernet::Header { destination: memory::MAC, source: mac(7), vlan: None, ether_type }
            .emit(out);
        message.emit(source, destination, out);
    })
}

fn parse_icmp(frame: &[u8]) -> Option<icmp::Message<'_>> {
    let (_, packet) = ethernet::Header::parse(frame).ok()?;
    let (header, payload) =
        ip::Header::parse_v4(packet, true).or(ip::Header::parse_v6(packet)).ok()?;
    icmp::Message::parse(&header, payload).unwrap()
}

#[test]
fn arp_and_echo_are_answered_once_though_there_are_two_workers() {
    let mut rig = Rig::with_call(0, |_| {});
    rig.other.clear();
    rig.frame(&arp_frame(arp::Operation::Request, mac(7), [10, 0, 1, 7], None));
    rig.frame(&icmp_frame(host(7), SERVER.into(), icmp::Message::EchoRequest(b"id#1 data")));
    let [reply, echo] = &rig.other[..] else { panic!("{:?}", rig.other) };
    let reply = arp::Packet::parse(&reply[14..]).unwrap();
    assert_eq!(
        (reply.operation, reply.sender, reply.target.0),
        (arp::Operation::Reply, (memory::MAC, SERVER.into()), mac(7))
    );
    assert_eq!(parse_icmp(echo), Some(icmp::Message::EchoReply(b"id#1 data")));
}

#[test]
fn a_neighbour_is_followed_to_a_new_address_and_expires_when_silent() {
    let mut rig = Rig::new(|settings| settings.neighbour_timeout = Millis(2000));
    rig.open(|call| call.floor.timers.t1 = Millis(60_000));
    (1..=2).for_each(|client| rig.join(client, |_| {}));
    rig.answers_arp = false;
    rig.frame(&arp_frame(arp::Operation::Request, mac(99), [10, 0, 1, 2], None));
    rig.press(1, 0);
    assert_eq!(rig.sent.last().unwrap().link.destination, mac(99));
    rig.wait(4990);
    assert_eq!(rig.talk(1), [2], "the old address serves while it is being asked for");
    rig.wait(10);
    assert_eq!((rig.talk(1), rig.dropped(Reason::Unresolved)), (vec![], 1));
    rig.answers_arp = true;
    rig.wait(1000);
    assert_eq!(rig.talk(1), [2]);
}

#[test]
fn hosts_off_the_link_are_reached_through_the_gateway_or_counted() {
    let far = |leg: &mut LegSpec| {
        leg.remote.floor.as_mut().unwrap().address = "192.0.2.9:4002".parse().unwrap()
    };
    let mut rig = Rig::new(|settings| settings.gateways = vec![host(254)]);
    rig.open(|_| {});
    rig.join(1, far);
    assert_eq!(rig.sent[0].link.destination, mac(254));
    let mut rig = Rig::with_call(0, |_| {});
    rig.join(1, far);
    assert_eq!((rig.sent.len(), rig.dropped(Reason::NoRoute)), (0, 1));
}

#[test]
fn an_ipv6_listener_is_solicited_and_hears_an_ipv4_talker() {
    let mut rig = Rig::with_call(1, |_| {});
    let (client, server): (Ipv6Addr, Ipv6Addr) =
        ("2001:db8::2".parse().unwrap(), "2001:db8::1".parse().unwrap());
    rig.other.clear();
    rig.join(2, |leg| {
        let floor = Some(FloorStream { address: (client, FLOOR).into(), ssrc: None });
        leg.remote = Remote { audio: (client, AUDIO).into(), floor, signalling: client.into() };
    });
    assert_eq!(rig.other[0][..6], [0x33, 0x33, 0xff, 0, 0, 2]);
    assert_eq!(
        parse_icmp(&rig.other[0]),
        Some(icmp::Message::Solicitation { target: client, mac: Some(memory::MAC) })
    );
    rig.frame(&icmp_frame(
        client.into(),
        server.into(),
        icmp::Message::Advertisement { target: client, mac: Some(mac(2)), solicited: true },
    ));
    assert_eq!(summary(&rig.take((client, FLOOR))[0].message()), "Idle", "it was held meanwhile");
    rig.press(1, 0);
    assert_eq!(rig.talk(1), [2]);
}

#[test]
fn on_a_vlan_frames_are_tagged_with_the_calls_priority_and_others_refused() {
    let mut rig = Rig::new(|settings| settings.vlan = Some(100));
    rig.open(|call| call.tier = Tier::Emergency);
    (1..=2).for_each(|client| rig.join(client, |_| {}));
    rig.sent.clear();
    let tagged = |id: u16, frame: Vec<u8>| {
        [&frame[..12], &[0x81, 0], &id.to_be_bytes(), &frame[12..]].concat()
    };
    let request = udp_frame((host(1), FLOOR).into(), PORT + 1, &message(Kind::Request, &[]));
    rig.frame(&request);
    rig.frame(&tagged(101, request.clone()));
    assert_eq!((rig.sent.len(), rig.dropped(Reason::ForeignVlan)), (0, 2));
    rig.frame(&tagged(100, request));
    rig.frame(&tagged(
        100,
        udp_frame((host(1), AUDIO).into(), PORT, &rtp_packet(97, 1, 0, b"voice")),
    ));
    let marks: Vec<_> = rig.sent.iter().map(|sent| (sent.link.vlan, sent.ip.dscp)).collect();
    assert_eq!(marks, [(Some(Vlan { id: 100, priority: 5 }), 46); 3]);
}

/// One frame for each reason that a received frame can be refused for. Client 1 has the floor.
pub fn rejects() -> Vec<(Reason, Vec<u8>)> {
    let voice = |client, port, packet: &[u8]| udp_frame((host(client), port).into(), PORT, packet);
    let control = |packet: &[u8]| udp_frame((host(1), FLOOR).into(), PORT + 1, packet);
    let good = voice(1, AUDIO, &rtp_packet(97, 1, 0, b"voice"));
    let edited = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    // Setting "more fragments" in place of "don't fragment" needs the same change in the checksum.
    let mut fragment = edited(20, &[0x20]);
    fragment[24] += 0x20;
    vec![
        (Reason::MalformedFrame, good[..30].into()),
        (Reason::BadChecksum, edited(good.len() - 1, b"!")),
        (Reason::Fragment, fragment),
        (Reason::ForeignVlan, edited(12, &[0x81, 0, 0, 5])),
        (Reason::UnknownProtocol, edited(12, &[0x88, 0xcc])),
        (Reason::NotForUs, edited(0, &mac(9).0)),
        (Reason::UnknownPort, udp_frame((host(1), AUDIO).into(), 53, b"")),
        (Reason::UnknownSender, voice(222, AUDIO, &good[42..])),
        (Reason::WrongSource, voice(1, 9, &good[42..])),
        (Reason::MalformedRtp, voice(1, AUDIO, b"junk")),
        (Reason::MalformedRtcp, control(&message(Kind::Request, &[])[..10])),
        (Reason::UnexpectedMessage, control(&message(Kind::Granted, &[]))),
        (Reason::UnknownPayloadType, voice(1, AUDIO, &rtp_packet(0, 1, 0, b"voice"))),
        (Reason::NoFloor, voice(2, AUDIO, &good[42..])),
        (Reason::Oversize, voice(1, AUDIO, &rtp_packet(97, 1, 0, &[0; 1461]))),
    ]
}

#[test]
fn each_bad_frame_is_counted_under_its_reason_and_its_buffer_comes_back() {
    let mut rig = Rig::with_call(3, |_| {});
    rig.press(1, 0);
    rig.talk(1);
    for (reason, frame) in rejects() {
        rig.frame(&frame);
        assert_eq!(rig.dropped(reason), 1, "{reason:?}");
    }
    assert_eq!(rig.talk(1), [2, 3]);
    assert!(rig.pool_is_full());
}

#[test]
fn a_slow_port_delays_copies_and_a_stopped_one_drops_them() {
    let mut rig = Rig::with_call(200, |_| {});
    rig.link.accept_at_most(3);
    rig.press(1, 0);
    assert_eq!((rig.sent.len(), rig.talk(1).len()), (200, 199));

    rig.link.accept_at_most(0);
    rig.link.send(&udp_frame((host(1), AUDIO).into(), PORT, &rtp_packet(97, 9, 0, b"voice")));
    rig.turn();
    rig.now = rig.now + Millis(20);
    rig.run();
    assert_eq!(rig.dropped(Reason::PortRefused), 199);
    assert!(rig.pool_is_full());
}

#[test]
fn damaged_frames_never_stop_a_call() {
    let mut rng = fastrand::Rng::with_seed(9);
    let mut rig = Rig::with_call(3, |_| {});
    let mut seeds: Vec<_> = rejects().into_iter().map(|(_, frame)| frame).collect();
    seeds.push(udp_frame(
        (host(2), FLOOR).into(),
        PORT + 1,
        &message(Kind::Request, &[]).repeat(120),
    ));
    seeds.push(arp_frame(arp::Operation::Request, Mac::BROADCAST, [10, 0, 1, 3], None));
    seeds.push(icmp_frame(host(7), SERVER.into(), icmp::Message::EchoRequest(&[0; 1490])));
    for _ in 0..30_000 {
        let mut frame = rng.choice(&seeds).unwrap().clone();
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(..frame.len());
            frame[at] = rng.u8(..);
        }
        // Without a UDP checksum, damage reaches the layers above.
        frame.iter_mut().skip(40).take(2).for_each(|byte| *byte = 0);
        rig.frame(&frame);
        rig.sent.clear();
    }
    rig.wait(60_000);
    (4..=5).for_each(|client| rig.join(client, |_| {}));
    rig.press(4, 0);
    assert!(rig.talk(4).contains(&5) && rig.pool_is_full());
}
