//! Multicast, for MCPTT clients and for an ordinary player.

mod addresses;
mod clients;
mod lab_script;
mod players;

use crate::lab::*;
use nix::sys::socket::MsgFlags;
use std::net::{Ipv4Addr, UdpSocket};
use talkplane_codec::Format;
use talkplane_wire::app::mbms;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const CHAT: &str = "multicast = '239.1.1.1:5004'\nmulticast_ttl = 3";

everywhere!(clients_move_onto_the_bearer_and_off_it);

fn subchannel(port: u16) -> UdpSocket {
    let socket = Packet::socket((GROUP, port));
    socket.join_multicast_v4(&GROUP, &[198, 51, 100, 10].into()).unwrap();
    socket
}

fn report(peer: &mut Peer, status: &str, tmgi: &str) {
    // A MESSAGE is outside the call's dialog, which these tests do not use again.
    peer.begin_dialog("sip:mcptt@example.org", "sip:mcptt@example.org");
    let body = format!(
        "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status><mbms-listening-status>{status}\
         </mbms-listening-status><general-purpose>true</general-purpose><TMGI>{tmgi}</TMGI></mbms-listening-status>\
         <version>1</version></mcptt-mbms-usage-info>"
    );
    peer.send("MESSAGE", "Content-Type: application/vnd.3gpp.mcptt-mbms-usage-info+xml", &body);
    assert_eq!(peer.sip.final_response().status(), Some(200));
}

fn clients_move_onto_the_bearer_and_off_it(setup: Setup) {
    let mut lab = Lab::start(setup, Site { chat: CHAT, timers: "t1 = '30s'", ..Site::default() });
    let [voice, floor, control] = [5004, 5006, 5008].map(subchannel);
    let [mut alice, mut bob, mut carol, dave] =
        std::array::from_fn(|index| Peer::new(USERS[index]).using(Format::AmrWbAligned).joined());
    let announcement = bob.receives("MESSAGE");
    for line in [
        "c=IN IP4 239.1.1.1/3",
        "m=audio 5004 ",
        "m=application 5006 ",
        "m=application 5008 ",
        "<GPMS>3</GPMS>",
    ] {
        assert!(announcement.body().contains(line), "{announcement:?}");
    }
    let tmgi = announcement.after("<TMGI>", &['<']).unwrap();
    [&mut bob, &mut carol].into_iter().for_each(|peer| report(peer, "listening", tmgi));

    alice.takes_floor(&[&dave]);
    let map = Packet::next(&control);
    assert_eq!(map.message().mbms_kind(), Some(mbms::Kind::MapGroupToBearer));
    assert!(map.message().mbms_fields().take(2).eq([
        mbms::Field::Group("sip:chat@example.org"),
        mbms::Field::Tmgi(&hex::decode(tmgi).unwrap())
    ]));
    assert_eq!(Packet::next(&floor).summary(), "Taken alice");
    alice.say("to all at once");
    dave.hears("to all at once");

    report(&mut bob, "not-listening", tmgi);
    bob.is_told(&["Taken alice"]);
    alice.say("and to bob");
    [&bob, &dave].into_iter().for_each(|peer| _ = peer.hears("and to bob"));
    for words in ["to all at once", "and to bob"] {
        let copy = Packet::next(&voice);
        assert_eq!((copy.rtp().1, copy.hops), (words.as_bytes(), 3));
    }
    alice.release();
    assert_eq!(Packet::next(&floor).summary(), "Idle");
    dave.is_told(&["Idle"]);
    assert!(
        carol.heard().is_empty() && Packet::read(&carol.floor, MsgFlags::MSG_DONTWAIT).is_none()
    );

    lab.server.terminate();
    while Packet::next(&control).message().mbms_kind() != Some(mbms::Kind::UnmapGroupToBearer) {}
    assert_eq!(lab.server.finish(), Some(0));
}
