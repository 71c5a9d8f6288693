//! Copies of every length and form. The rig checks each frame's lengths and checksums.

use crate::network::icmp_frame;
use crate::protection::{keys, protect};
use crate::rig::*;
use std::net::{IpAddr, Ipv6Addr};
use talkplane_dataplane::Reason;
use talkplane_dataplane::table::*;
use talkplane_srtp::{self as srtp, Keys, Master, Receiver, Sender, Suite};
use talkplane_wire::app::{self, floor::Kind};
use talkplane_wire::{icmp, rtp};

const LISTENERS: std::ops::RangeInclusive<u8> = 2..=80;

/// A call whose listeners have both IP versions, and both suites with and without an MKI.
struct Crowd {
    rig: Rig,
    vlan: Option<u16>,
    /// Each listener's receivers for floor messages and for voice, if it has keys.
    receivers: Vec<Option<[Receiver; 2]>>,
}

fn address(client: u8) -> IpAddr {
    let ipv6 = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 1, client.into());
    if client % 7 < 3 { ipv6.into() } else { host(client) }
}

fn keys_of(client: u8) -> Keys {
    let (Keys { send, receive }, mki) = (keys(Suite::ALL[usize::from(client % 2)]), [client; 4]);
    let send = Master::new(send.suite(), send.reveal(), (client % 3 == 1).then_some(mki)).unwrap();
    Keys { send, receive }
}

impl Crowd {
    fn new(vlan: Option<u16>, has_keys: bool) -> Self {
        let mut crowd =
            Self { rig: Rig::new(|site| site.vlan = vlan), vlan, receivers: Vec::new() };
        crowd.rig.open(|_| {});
        for client in 1..=*LISTENERS.end() {
            let own = (has_keys && client > 1).then(|| [keys_of(client), keys_of(client)]);
            crowd.rig.join(client, |leg| {
                let host = address(client);
                (leg.remote.audio, leg.remote.signalling) = ((host, AUDIO).into(), host);
                leg.remote.floor.as_mut().unwrap().address.set_ip(host);
                leg.audio.payload_type = 97 + (client - 1) % 5;
                if let Some([floor, voice]) = own {
                    leg.protection =
                        Protection { floor: Some(floor), voice: VoiceProtection::Hop(voice) };
                }
            });
            if let IpAddr::V6(target) = address(client) {
                let answer = icmp::Message::Advertisement {
                    target,
                    mac: Some(mac(client)),
                    solicited: true,
                };
                crowd.send(icmp_frame(target.into(), "2001:db8::1".parse().unwrap(), answer));
            }
            crowd.receivers.push(own.map(|[floor, voice]| {
                [
                    Receiver::new(&floor.send, srtp::Kind::Rtcp),
                    Receiver::new(&voice.send, srtp::Kind::Rtp),
                ]
            }));
        }
        crowd.rig.sent.clear();
        crowd.send(udp_frame((address(1), FLOOR).into(), PORT + 1, &message(Kind::Request, &[])));
        crowd
    }

    fn send(&mut self, mut frame: Vec<u8>) {
        let tag = self.vlan.into_iter().flat_map(|id| [0x8100, id]).flat_map(u16::to_be_bytes);
        frame.splice(12..12, tag);
        self.rig.frame(&frame);
    }

    fn talk(&mut self, sequence: u16, payload: &[u8]) {
        let packet = rtp_packet(97, sequence, 320 * u32::from(sequence), payload);
        self.send(udp_frame((address(1), AUDIO).into(), PORT, &packet));
    }

    /// The one packet that has come to a listener's port, decrypted.
    fn received(&mut self, client: u8, port: u16) -> Vec<u8> {
        let [mut sent] = self.rig.take((address(client), port)).try_into().unwrap();
        assert_eq!(
            (sent.link.destination, sent.link.vlan.map(|tag| tag.id)),
            (mac(client), self.vlan)
        );
        match &self.receivers[usize::from(client - 1)] {
            Some(own) => {
                own[usize::from(port == AUDIO)].unprotect(&mut sent.payload).unwrap().into()
            }
            None => sent.payload,
        }
    }
}

#[test]
fn every_listener_gets_floor_taken_and_voice_of_any_length_in_its_own_form() {
    let mut rng = fastrand::Rng::with_seed(15);
    for (vlan, has_keys) in [(None, false), (Some(7), false), (None, true), (Some(7), true)] {
        let mut crowd = Crowd::new(vlan, has_keys);
        for client in LISTENERS {
            let packet = crowd.received(client, FLOOR);
            let taken = app::messages(&packet).next().unwrap();
            assert_eq!((summary(&taken), taken.ssrc), ("Taken 1".into(), Ssrc(client.into())));
        }
        for len in (1..20).chain(60..76).chain(100..108).chain([1420]) {
            let mut payload: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            // It may happen to be AMR-WB, whose mode request would not be passed on.
            payload[0] |= 0xf0;
            crowd.talk(len, &payload);
            for client in LISTENERS {
                let packet = crowd.received(client, AUDIO);
                let (header, heard) = rtp::Header::parse(&packet).unwrap();
                assert_eq!((header.payload_type, heard), (97 + (client - 1) % 5, &payload[..]));
            }
        }
        assert!(crowd.rig.pool_is_full());
    }
}

#[test]
fn a_congested_port_slows_encrypted_copies_and_loses_none() {
    let mut crowd = Crowd::new(None, true);
    crowd.rig.link.accept_at_most(3);
    for sequence in 1..=5 {
        crowd.talk(sequence, b"words");
        for client in LISTENERS {
            let packet = crowd.received(client, AUDIO);
            assert_eq!(rtp::Header::parse(&packet).unwrap().0.sequence, sequence);
        }
    }
}

#[test]
fn a_copy_that_its_tag_takes_over_the_mtu_is_counted_and_the_others_arrive() {
    let mut crowd = Crowd::new(None, true);
    crowd.talk(1, &[7; 1440]);
    let (over_ipv6, others): (Vec<_>, Vec<_>) =
        LISTENERS.partition(|&client| address(client).is_ipv6());
    assert_eq!(crowd.rig.dropped(Reason::Oversize), over_ipv6.len() as u64);
    assert!(others.into_iter().all(|client| crowd.received(client, AUDIO).ends_with(&[7; 1440])));
    assert!(crowd.rig.pool_is_full());
}

#[test]
fn a_talker_with_keys_is_never_heard_without_them() {
    let (mut rig, keys) = (Rig::with_call(1, |_| {}), keys(Suite::AeadAes128Gcm));
    rig.join(2, |leg| (leg.protection.voice, leg.held) = (VoiceProtection::Hop(keys), true));
    rig.press(2, 0);
    let sender = Sender::new(&keys.receive, srtp::Kind::Rtp);
    for _ in 0..3 {
        rig.udp((host(2), AUDIO).into(), PORT, &protect(&sender, rtp_packet(97, 0, 0, b"words")));
        assert_eq!(rig.take((host(1), AUDIO))[0].rtp().1, b"words");
        assert!(rig.talk(2).is_empty());
    }
}
