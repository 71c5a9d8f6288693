//! Clients and servers behind NAT, and servers with several addresses.

use crate::lab::*;
use std::net::UdpSocket;

fn keep_alive(peer: &Peer) {
    let send = |socket: &UdpSocket, to: Option<_>| {
        socket.send_to::<std::net::SocketAddr>(&[], to.unwrap()).unwrap()
    };
    send(&peer.audio, peer.server_audio);
    send(&peer.floor, peer.server_floor);
}

#[test]
fn a_client_that_keeps_its_flow_alive_is_told_so_and_gets_its_address_by_stun() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut alice = Peer::new("alice");
    alice.contact_tags =
        ";+sip.instance=\"<urn:uuid:1>\";reg-id=1\nSupported: outbound\nRequire: outbound";
    let success = alice.register_with("alice-secret", 600);
    assert_eq!((success.status(), success.header("Require")), (Some(200), "outbound"));
    assert_holds(success.header("Contact"), &[";reg-id=1"]);

    alice.sip.send_raw(&hex::decode(format!("000100002112a442{}", "07".repeat(12))).unwrap());
    let response = alice.sip.read_raw();
    assert_eq!(response[..2], [1, 1]);
    assert_eq!(u16::from_be_bytes([response[26], response[27]]) ^ 0x2112, alice.sip.address.port());
}

#[test]
fn a_client_whose_nat_has_restarted_gets_its_call_back_when_it_registers() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    translate("198.51.100.11", "40000-40099");
    let mut bob = Peer::registered("bob");
    bob.call("chat");
    bob.talks_to(&[&alice]);
    alice.talks_to(&[&bob]);

    translate("198.51.100.11", "50000-50099");
    let call = bob.dialog.clone();
    bob.register();
    bob.dialog = call;
    bob.answer();
    bob.is_left_alone();
    keep_alive(&bob);
    alice.talks_to(&[&bob]);
    bob.talks_to(&[&alice]);
}

#[test]
fn a_listener_whose_nat_has_new_ports_is_found_by_the_ssrc_of_its_reports() {
    let (lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut bob = Peer::new("bob").joined();
    let report = |peer: &Peer, ssrc: u8| {
        peer.floor.send_to(&[0x80, 201, 0, 1, 0, 0, 0, ssrc], peer.server_floor.unwrap()).unwrap();
    };
    keep_alive(&bob);
    report(&bob, 7);
    alice.talks_to(&[&bob]);

    // These are a stranger's ports on the same host, until they show the SSRC.
    let mut moved = Peer::new("bob");
    (moved.server_audio, moved.server_floor) = (bob.server_audio, bob.server_floor);
    let stranger = Peer::new("bob")
        .with(|own| (own.server_audio, own.server_floor) = (bob.server_audio, bob.server_floor));
    hum(&mut [], 50);
    for (peer, ssrc, listener) in [(&stranger, 8, &bob), (&moved, 7, &moved)] {
        let reports = lab.metric("talkplane_reports");
        report(peer, ssrc);
        lab.wait_for_metric("talkplane_reports", reports + 1);
        keep_alive(peer);
        lab.wait_for_metric("talkplane_reports", reports + 3);
        alice.talks_to(&[listener]);
    }
    bob.hang_up();
}

#[test]
fn a_server_on_every_address_behind_nat_replies_from_the_one_that_it_was_asked_at() {
    let mut lab = Lab::start(
        Setup::SOCKETS,
        Site { sip: "public_address = '203.0.113.9'", ..Site::default() },
    );
    lab.edit_site(&format!("udp:{SIP}"), "udp:0.0.0.0:5060");
    lab.restart();
    Peer::registered("alice");
}

#[test]
fn a_server_on_every_address_replies_from_the_one_that_it_was_asked_at() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    lab.edit_site(&format!("udp:{SIP}"), "udp:0.0.0.0:5060");
    lab.edit_site("udp:[2001:db8::2]", "udp:[::]");
    lab.restart();
    // Each client's socket is connected, and so takes nothing from another address.
    let mut alice = Peer::registered("alice");
    let mut bob = Peer::at("bob", "2001:db8::11".parse().unwrap(), false).with(Peer::register);
    let invite = alice.gathers("fire", &mut [&mut bob]).remove(0);
    assert_holds(invite.header("Contact"), &["@[2001:db8::2]:5060"]);
    alice.talks_to(&[&bob]);
}

#[test]
fn a_server_behind_one_to_one_nat_gives_its_public_addresses() {
    for listen in ["198.51.100.2:5060", "0.0.0.0:5060"] {
        let site = Site {
            sip: "public_address = '203.0.113.2'",
            media: "public_address = '203.0.113.1'",
            ..Site::default()
        };
        let mut lab = Lab::start(Setup::SOCKETS, site);
        lab.edit_site(
            &format!("'udp:{SIP}', 'tcp:{SIP}'"),
            &format!("'udp:{listen}', 'tcp:{listen}'"),
        );
        lab.restart();
        shell(
            "ip route add 203.0.113.0/24 dev tp1; nft -f - <<END
            table ip nat {
                chain in { type nat hook output priority -100; dnat to ip daddr map { 203.0.113.1 : 198.51.100.1, 203.0.113.2 : 198.51.100.2 }; }
            }\nEND",
        );
        // A wildcard's replies leave from the address that the routes choose, which is the one that a cloud translates.
        shell(
            "for host in 10 11; do ip route replace local 198.51.100.$host dev tp1 table local src 198.51.100.2; done",
        );
        let [mut alice, mut bob] = [("alice", true), ("bob", false)].map(|(name, tcp)| {
            let mut peer = Peer::new(name);
            peer.sip = Connection::open(peer.sdp_host, tcp, "203.0.113.2:5060".parse().unwrap());
            peer.with(Peer::register)
        });
        alice.invite("fire");
        for message in [bob.answer(), alice.connected()] {
            assert_holds(&message.0, &["@203.0.113.2:5060", "c=IN IP4 203.0.113.1"]);
            assert!(
                !message.0.contains("198.51.100.2") && !message.0.contains("198.51.100.1\r"),
                "{message:?}"
            );
        }
        alice.talks_to(&[&bob]);
        bob.talks_to(&[&alice]);
        bob.hang_up();
        alice.is_released();
    }
}

#[test]
fn check_refuses_the_addresses_that_serve_could_not_bind() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let check = || {
        let output = talkplane()
            .args(["check", "--config", "site.toml"])
            .current_dir(&lab.folder)
            .output()
            .unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    assert!(!check().1.contains("does not have"));
    lab.edit_site("[sip]", "[sip]\npublic_address = '203.0.113.9'");
    assert_holds(&check().1, &["sip.public_address: media.public_address is not set"]);
    for (old, new, complaint) in [
        (
            "udp:198.51.100.2:5060",
            "udp:198.51.100.1:20001",
            "198.51.100.1:20001 is among media.ports",
        ),
        ("'198.51.100.1/24'", "'198.51.100.255'", "does not have 198.51.100.255"),
    ] {
        lab.edit_site(old, new);
        assert!(matches!(check(), (false, said) if said.contains(complaint)), "{complaint}");
        lab.edit_site(new, old);
    }
    lab.edit_site("udp:198.51.100.2", "udp:203.0.113.2");
    lab.edit_site("198.51.100.1/24", "203.0.113.1/24");
    assert!(!check().0);
    run(talkplane()
        .args(["check", "--elsewhere", "--config", "site.toml"])
        .current_dir(&lab.folder));
    assert_holds(
        &check().1,
        &[
            "not have 203.0.113.2, which is in sip.listen",
            "not have 203.0.113.1, which is in media.address",
        ],
    );

    lab.edit_site("'udp:", "'udp:0.0.0.0:5060', 'udp:224.0.1.75:5070', 'udp:");
    let (is_valid, said) = check();
    assert!(!is_valid);
    assert_holds(
        &said,
        &[
            "203.0.113.2:5060 is taken by the listener at 0.0.0.0:5060",
            "224.0.1.75 is no host's address",
        ],
    );
}
