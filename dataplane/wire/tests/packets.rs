//! Known bytes, round trips, and seeded damage to every parser's input.

#![cfg(test)]

use fastrand::Rng;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use talkplane_wire::amr::{self, Packing};
use talkplane_wire::ethernet::{self, Mac, Vlan};
use talkplane_wire::rtp::{self, Ssrc};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Error, Writer, app, arp, icmp, ip, rtcp};

const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const PACKINGS: [Packing; 2] = [Packing::BandwidthEfficient, Packing::OctetAligned];

fn emitted(emit: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; 2048];
    let mut out = Writer::new(&mut buffer);
    emit(&mut out);
    out.finish().unwrap().to_vec()
}

fn bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

fn udp_frame(rng: &mut Rng, payload: &[u8]) -> (SocketAddr, Vec<u8>) {
    let v4 = rng.bool();
    let mut address = || {
        let ip: IpAddr =
            if v4 { rng.u32(..).to_be_bytes().into() } else { rng.u128(..).to_be_bytes().into() };
        SocketAddr::new(ip, rng.u16(..))
    };
    let datagram = Datagram { source: address(), destination: address(), payload };
    (datagram.source, emitted(|out| datagram.emit_frame(MAC, MAC, out)))
}

fn amr_frames(rng: &mut Rng) -> Vec<amr::Frame> {
    let frame = |rng: &mut Rng| {
        let mut stored = bytes(rng, 61);
        stored[0] =
            rng.choice([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 14, 15]).unwrap() << 3 | rng.u8(..2) << 2;
        amr::Frame::from_storage(&stored).unwrap()
    };
    (0..rng.usize(1..=amr::MAX_FRAMES)).map(|_| frame(rng)).collect()
}

#[test]
fn an_ipv4_header_has_the_well_known_checksum() {
    let (source, destination) = ([192, 168, 0, 1].into(), [192, 168, 0, 199].into());
    let header = ip::Header { source, destination, protocol: ip::UDP, hops: 64, dscp: 0 };
    let bytes = emitted(|out| header.emit(0x73 - 20, out));
    assert_eq!(hex::encode(bytes), "45000073000040004011b861c0a80001c0a800c7");
}

#[test]
fn datagrams_round_trip_and_any_flipped_payload_bit_is_noticed() {
    let mut rng = Rng::with_seed(2);
    for len in 1..600 {
        let payload = bytes(&mut rng, len);
        let (source, mut frame) = udp_frame(&mut rng, &payload);
        let at = frame.len() - 1 - rng.usize(..len);
        frame.extend([0xaa; 5]); // Link padding.
        let (_, parsed) = Datagram::parse_frame(&frame, true).unwrap();
        assert_eq!((parsed.source, parsed.payload), (source, &payload[..]));
        frame[at] ^= 1 << rng.u8(..8);
        assert_eq!(Datagram::parse_frame(&frame, true), Err(Error::Checksum));
    }
}

#[test]
fn only_ipv4_may_omit_the_udp_checksum() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..20 {
        let (source, mut frame) = udp_frame(&mut rng, b"");
        let len = frame.len();
        frame[len - 2..].fill(0);
        assert_eq!(Datagram::parse_frame(&frame, true).is_ok(), source.is_ipv4());
    }
}

#[test]
fn fragments_are_recognised() {
    let v4 = hex::decode("4500001c0001200040110000c0a80001c0a800c70000000000000000").unwrap();
    assert_eq!(ip::Header::parse_v4(&v4, false), Err(Error::Fragment));
    let address = Ipv6Addr::LOCALHOST.into();
    let header =
        ip::Header { source: address, destination: address, protocol: 44, hops: 1, dscp: 0 };
    assert_eq!(ip::Header::parse_v6(&emitted(|out| header.emit(0, out))), Err(Error::Fragment));
}

#[test]
fn a_vlan_tag_round_trips() {
    let vlan = Some(Vlan { id: 100, priority: 5 });
    let header = ethernet::Header {
        destination: Mac::BROADCAST,
        source: MAC,
        vlan,
        ether_type: ethernet::ARP,
    };
    let frame = emitted(|out| header.emit(out));
    assert_eq!(hex::encode(&frame), "ffffffffffff0200000000018100a0640806");
    assert_eq!(ethernet::Header::parse(&frame), Ok((header, &[][..])));
}

#[test]
fn rtp_sources_extension_and_padding_are_not_payload() {
    let packet = hex::decode("b1e1000700000140aabbccdd01020304bede000110ff0000f00d0002").unwrap();
    let header = rtp::Header {
        marker: true,
        payload_type: 97,
        sequence: 7,
        timestamp: 320,
        ssrc: Ssrc(0xaabb_ccdd),
    };
    assert_eq!(rtp::Header::parse(&packet), Ok((header, &[0xf0, 0x0d][..])));
    assert_eq!(hex::encode(emitted(|out| header.emit(out))), "80e1000700000140aabbccdd");
}

#[test]
fn a_receiver_report_round_trips() {
    let report = rtcp::Report {
        ssrc: Ssrc(9),
        fraction_lost: 64,
        cumulative_lost: -3,
        highest_sequence: 70_000,
        jitter: 160,
    };
    let datagram = emitted(|out| rtcp::emit_receiver_report(Ssrc(1), Some(report), out));
    let packets: Vec<_> = rtcp::packets(&datagram).map(Result::unwrap).collect();
    assert_eq!(packets.len(), 2);
    assert!(packets.iter().flat_map(|packet| packet.reports().unwrap()).eq([report]));
}

#[test]
fn amr_payloads_have_the_lengths_of_rfc_4867() {
    let efficient = [18, 24, 33, 37, 41, 47, 51, 59, 61, 7];
    let aligned = [19, 25, 34, 38, 42, 48, 52, 60, 62, 7];
    for kind in 0..10 {
        let mut stored = [0xff; 61];
        stored[0] = (kind as u8) << 3 | 4;
        let frame = amr::Frame::from_storage(&stored).unwrap();
        let [tight, loose] =
            PACKINGS.map(|packing| emitted(|out| amr::emit(&[frame], packing, out)));
        assert_eq!((tight.len(), loose.len()), (efficient[kind], aligned[kind]));
        assert_eq!(tight[..2], [0xf0 | (kind as u8) >> 1, (kind as u8) << 7 | 0x7f]);
        assert_eq!(loose[..3], [0xf0, stored[0], 0xff]);
    }
}

#[test]
fn amr_frames_survive_both_packings() {
    let mut rng = Rng::with_seed(4);
    for packing in PACKINGS.repeat(300) {
        let frames = amr_frames(&mut rng);
        let payload = emitted(|out| amr::emit(&frames, packing, out));
        assert_eq!(amr::parse(&payload, packing).unwrap()[..], frames);
        assert_eq!(amr::Frame::from_storage(&frames[0].to_storage()), Ok(frames[0]));
    }
}

/// Runs every parser over `input`, and returns how many accepted it.
fn parse_as_everything(input: &[u8]) -> usize {
    let mut accepted = 0;
    for (header, payload) in
        [ip::Header::parse_v4(input, false), ip::Header::parse_v6(input)].into_iter().flatten()
    {
        assert!(payload.len() + ip::V4_HEADER <= input.len());
        accepted += usize::from(icmp::Message::parse(&header, payload).is_ok());
    }
    for message in app::messages(input) {
        for (id, value) in message.raw_fields() {
            accepted += usize::from(app::session::Field::parse(id, value).is_ok());
        }
        accepted += message.floor_fields().count() + message.mbms_fields().count();
    }
    accepted += rtcp::packets(input)
        .flatten()
        .filter_map(|packet| packet.reports().ok().map(Iterator::count))
        .count();
    accepted += PACKINGS.iter().filter(|&&packing| amr::parse(input, packing).is_ok()).count();
    let others = [
        Datagram::parse_frame(input, false).is_ok(),
        arp::Packet::parse(input).is_ok(),
        rtp::Header::parse(input).is_ok(),
        rtp::telephone_key(input).is_some(),
        amr::Frame::from_storage(input).is_ok(),
    ];
    accepted + others.into_iter().filter(|&ok| ok).count()
}

#[test]
fn damaged_packets_never_panic_a_parser() {
    let mut rng = Rng::with_seed(5);
    let file: serde_json::Value = serde_json::from_str(include_str!("floor-vectors.json")).unwrap();
    let vectors = file["vectors"].as_array().unwrap().iter();
    let mut seeds: Vec<_> =
        vectors.map(|vector| hex::decode(vector["hex"].as_str().unwrap()).unwrap()).collect();
    let (station, target) = ((MAC, [10, 0, 0, 1].into()), Ipv6Addr::LOCALHOST);
    let request =
        arp::Packet { operation: arp::Operation::Request, sender: station, target: station };
    let solicitation = icmp::Message::Solicitation { target, mac: Some(MAC) };
    for packing in PACKINGS.repeat(3) {
        seeds.push(emitted(|out| amr::emit(&amr_frames(&mut rng), packing, out)));
        seeds.push(udp_frame(&mut rng, b"voice").1);
        seeds.push(emitted(|out| request.emit(out)));
        seeds.push(emitted(|out| solicitation.emit(target.into(), target.into(), out)));
        seeds.push(emitted(|out| icmp::emit_listener_report(target, target, out)));
        seeds.push(emitted(|out| {
            rtcp::emit_receiver_report(Ssrc(1), Some(Default::default()), out)
        }));
    }
    assert!(seeds.iter().all(|seed| parse_as_everything(seed) > 0));
    for _ in 0..200_000 {
        let mut input = rng.choice(&seeds).unwrap().clone();
        for _ in 0..rng.usize(..4) {
            let at = rng.usize(..input.len());
            input[at] = if rng.bool() { rng.u8(..) } else { rng.u8(..26) };
        }
        if rng.u8(..4) == 0 {
            input.truncate(rng.usize(..input.len()));
        }
        parse_as_everything(&input);
    }
}
