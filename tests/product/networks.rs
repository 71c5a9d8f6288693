//! DPDK as an IP host, with the kernel as its peer.

use crate::lab::*;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, bind, send, socket,
};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use talkplane_wire::ethernet::{self, Mac, Vlan};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Writer, arp};

const TWO_WORKERS: Setup = Setup { workers: 2, ..Setup::DPDK };

pub fn ipv6(last: u8) -> IpAddr {
    format!("2001:db8::{last}").parse().unwrap()
}

/// Keeps talking until the listener hears it, as it may take a while to be reachable again.
pub fn gets_through(talker: &mut Peer, listener: &Peer, words: &str) {
    eventually(words, || {
        talker.say(words);
        listener.heard().iter().any(|packet| packet.rtp().1 == words.as_bytes()).then_some(())
    });
}

#[test]
fn it_answers_ping_over_both_ip_versions() {
    let _lab = Lab::start(TWO_WORKERS, Site::default());
    shell("ping -c 1 -w 30 -s 1400 198.51.100.1; ping -c 1 -w 30 -s 1400 2001:db8::1");
}

#[test]
fn ipv6_and_ipv4_clients_share_a_call() {
    for setup in [Setup::SOCKETS, TWO_WORKERS] {
        let lab =
            Lab::start(setup, Site { chat: "multicast = '[ff15::1]:5004'", ..Site::default() });
        let group = Packet::socket(("ff15::1".parse::<IpAddr>().unwrap(), 5004));
        group
            .join_multicast_v6(
                &"ff15::1".parse().unwrap(),
                nix::net::if_::if_nametoindex("tp1").unwrap(),
            )
            .unwrap();
        let peers = [
            Peer::at("alice", ipv6(10), false),
            Peer::new("bob"),
            Peer::at("carol", ipv6(12), false),
        ];
        let [mut alice, bob, carol] =
            peers.map(|peer| peer.using(talkplane_codec::Format::AmrWbAligned).joined());
        assert_eq!(alice.server_audio.unwrap().ip(), ipv6(1));
        alice.takes_floor(&[&bob, &carol]);
        alice.say("on both");
        assert_eq!([bob, carol].map(|listener| listener.hears("on both").dscp), [34; 2]);
        assert_eq!(
            (Packet::next(&group).rtp().1, lab.metric("bad_checksum")),
            (&b"on both"[..], 0)
        );
    }
}

#[test]
fn a_client_on_another_network_is_reached_through_the_gateway() {
    let (_lab, [mut alice]) =
        Lab::chat(Setup::DPDK, Site { media: "gateway = '198.51.100.16'", ..Site::default() });
    // The kernel is to answer ARP only for addresses that are on the link.
    shell("ip address add 203.0.113.7/32 dev lo; echo 1 > /proc/sys/net/ipv4/conf/tp1/arp_ignore");
    let bob = Peer::at("bob", [203, 0, 113, 7].into(), false).joined();
    alice.takes_floor(&[&bob]);
    alice.say("far away");
    bob.hears("far away");
}

#[test]
fn neighbours_are_followed_to_a_new_address_and_expire_when_silent() {
    let (lab, [mut alice, bob]) =
        Lab::chat(TWO_WORKERS, Site { media: "neighbour_timeout = '1s'", ..Site::default() });
    let carol = Peer::at("carol", ipv6(12), false).joined();
    alice.takes_floor(&[&bob, &carol]);
    shell("ip link set tp1 address 02:00:00:00:00:42");
    gets_through(&mut alice, &bob, "after the change");
    gets_through(&mut alice, &carol, "after the change");

    shell("ip address delete 198.51.100.11/24 dev tp1");
    eventually("the neighbour to expire", || {
        alice.say("into the void");
        (lab.metric("unresolved") > 0).then_some(())
    });
    shell("ip address add 198.51.100.11/24 dev tp1");
    gets_through(&mut alice, &bob, "back again");
}

#[test]
fn a_call_outlasts_its_link_going_down() {
    let (mut lab, [mut alice, bob]) = Lab::chat(TWO_WORKERS, Site::default());
    alice.takes_floor(&[&bob]);
    shell("ip link set tp0 down");
    lab.server.wait_for("the media link is down");
    Peer::registered("carol").call("chat");
    lab.wait_for_metric("link_down", 1);
    assert_eq!(lab.http("/healthz", "").status(), Some(200));
    shell("ip link set tp0 up");
    lab.server.wait_for("the media link is up");
    gets_through(&mut alice, &bob, "still mine");
}

#[test]
fn on_a_vlan_only_its_frames_are_taken_and_all_are_tagged() {
    let lab = Lab::start(Setup::DPDK, Site { media: "vlan = 100", ..Site::default() });
    let _capture = lab.capture("tp1");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.call("chat"));

    // These machines have no VLAN devices, so the frames are written by hand.
    let raw = socket(AddressFamily::Packet, SockType::Raw, SockFlag::empty(), SockProtocol::EthAll)
        .unwrap();
    let link = |name| {
        nix::ifaddrs::getifaddrs().unwrap().find_map(|found| {
            found.address?.as_link_addr().copied().filter(|_| found.interface_name == name)
        })
    };
    bind(raw.as_raw_fd(), &link("tp1").unwrap()).unwrap();
    let [ours, theirs] = ["tp1", "tp0"].map(|name| Mac(link(name).unwrap().addr().unwrap()));
    let inject = |id, ether_type, emit: &dyn Fn(&mut Writer)| {
        let mut buffer = [0; 256];
        let mut out = Writer::new(&mut buffer);
        ethernet::Header {
            destination: theirs,
            source: ours,
            vlan: Some(Vlan { id, priority: 0 }),
            ether_type,
        }
        .emit(&mut out);
        emit(&mut out);
        send(raw.as_raw_fd(), out.finish().unwrap(), MsgFlags::empty()).unwrap();
    };
    let foreign = lab.metric("foreign_vlan");
    let request = Datagram {
        source: alice.floor.local_addr().unwrap(),
        destination: alice.server_floor.unwrap(),
        payload: &floor_message(0, ""),
    };
    inject(101, ethernet::IPV4, &|out| request.emit(64, 0, out));
    inject(100, 0x88cc, &|out| _ = out.bytes(&[0; 46]));
    lab.wait_for_metric("foreign_vlan", foreign + 1);
    lab.wait_for_metric("unknown_protocol", 1);
    assert_eq!(lab.metric("floor_grants"), 0);

    let (sender, target) = ((ours, [198, 51, 100, 10].into()), (theirs, [198, 51, 100, 1].into()));
    inject(100, ethernet::ARP, &|out| {
        arp::Packet { operation: arp::Operation::Reply, sender, target }.emit(out)
    });
    inject(100, ethernet::IPV4, &|out| request.emit(64, 0, out));
    let fields = ["vlan.id", "vlan.priority", "udp.checksum.status"];
    let granted = eventually("Floor Granted", || {
        lab.dissect("ip.src == 198.51.100.1 && rtcp.app.subtype == 1", &fields).pop()
    });
    assert_eq!(
        (granted, lab.dissect(&format!("eth.src == {theirs} && !vlan"), &fields)),
        ("100 4 1".into(), vec![])
    );
}

#[test]
fn fragments_are_counted_and_dropped() {
    // AF_PACKET would have the kernel reassemble them first.
    let (lab, [alice]) =
        Lab::chat(Setup { vdev: Some("net_af_xdp0,iface=tp0"), workers: 1 }, Site::default());
    alice.audio.send_to(&[0x80; 4000], alice.server_audio.unwrap()).unwrap();
    lab.wait_for_metric("fragment", 3);
}

#[test]
fn other_poll_mode_drivers_use_their_queues_and_offloads() {
    let (tap, offload) = ("net_tap0,iface=tp1", "checksum_offload = true");
    for (vdev, workers, media, choice) in [
        ("net_af_packet0,iface=tp0,qpairs=2", 1, "", "queues=2 receive_checksums=\"software\""),
        ("net_af_packet0,iface=tp0,qpairs=2", 2, "", "steering=\"software (DPDK could not steer"),
        ("net_af_xdp0,iface=tp0", 2, "", "steering=\"software (fewer queues than workers)"),
        (tap, 1, "", "receive_checksums=\"device\" transmit_checksums=\"software\""),
        (tap, 2, offload, "queues=2 receive_checksums=\"device\" transmit_checksums=\"device\""),
    ] {
        let (lab, [mut alice, bob]) =
            Lab::chat(Setup { vdev: Some(vdev), workers }, Site { media, ..Site::default() });
        assert_eq!(lab.server.output().matches(choice).count(), 1, "{vdev}");
        let carol = Peer::at("carol", ipv6(12), false).joined();
        alice.takes_floor(&[&bob, &carol]);
        alice.say("through any driver");
        [bob, carol].into_iter().for_each(|listener| _ = listener.hears("through any driver"));
    }
}
