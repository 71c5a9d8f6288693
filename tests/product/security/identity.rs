//! Nobody acts as anyone else, and nobody aims our media at anyone else.

use crate::lab::*;
use nix::sys::socket::MsgFlags;

const CORE: &str = "trusted = ['198.51.100.16']";

#[test]
fn digest_works_with_each_algorithm_that_the_site_allows() {
    for (sip, statuses) in
        [("", [200, 200]), ("digest = ['sha-256']", [401, 200]), ("digest = ['md5']", [200, 401])]
    {
        let _lab = Lab::start(Setup::SOCKETS, Site { sip, ..Site::default() });
        let register = |sha256| {
            Peer::new("alice")
                .with(|peer| peer.uses_sha256 = sha256)
                .register_with("alice-secret", 60)
        };
        assert_eq!(
            [false, true].map(|sha256| register(sha256).status().unwrap()),
            statuses,
            "{sip}"
        );
    }
}

#[test]
fn a_host_that_guesses_passwords_is_stopped_and_the_user_is_not() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut guesser = Peer::at("alice", [198, 51, 100, 16].into(), false);
    // A new minute may begin once in between.
    assert!(
        (0..22).any(|guess| guesser.register_with(&guess.to_string(), 60).status() == Some(503))
    );
    let refusal = guesser.register_with("alice-secret", 60);
    assert_eq!((refusal.status(), refusal.header("Retry-After")), (Some(503), "60"));
    Peer::new("alice").joined();
}

#[test]
fn a_user_who_knows_anothers_dialog_cannot_act_in_it() {
    let (_lab, [mut alice, bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut thief = Peer::registered("outsider");
    (thief.dialog, thief.cseq) = (alice.dialog.clone(), 1000);
    for method in ["BYE", "INVITE", "UPDATE", "INFO", "REFER"] {
        thief.send(method, "Content-Type: application/sdp", &thief.sdp());
        let credentials = thief.sip.final_response();
        let credentials = thief.credentials(&credentials, method, "outsider-secret");
        thief.send(method, &format!("{credentials}\nContent-Type: application/sdp"), &thief.sdp());
        assert_eq!(thief.sip.final_response().verdict(), "403 101", "{method}");
    }
    alice.talks_to(&[&bob]);
}

#[test]
fn what_a_client_says_of_its_identity_counts_for_nothing() {
    let users = [("alice", "allow = ['emergency']")];
    let _lab = Lab::start(Setup::SOCKETS, Site { sip: CORE, users: &users, ..Site::default() });
    let [_alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    bob.headers = format!("P-Asserted-Identity: <{}>", id("alice"));
    bob.info = EMERGENCY;
    assert_eq!(bob.refusal("chat").verdict(), "403 100");
    bob.info = "<mcptt-calling-user-id>sip:alice@example.org</mcptt-calling-user-id>";
    assert_eq!(bob.gathers("fire", &mut [&mut carol])[0].says("mcptt-calling-user-id"), "bob");
    // This is a User ID field that names Alice.
    bob.signal(0, &format!("0615{}00", hex::encode(id("alice"))));
    carol.until("Taken bob");
    bob.headers = format!("P-Preferred-Identity: <{}>", id("alice"));
    assert_eq!(bob.refusal("chat").status(), Some(401));
}

#[test]
fn a_core_cannot_mix_up_its_users_dialogs_or_reach_a_direct_clients() {
    let (_lab, [alice]) = Lab::chat(Setup::SOCKETS, Site { sip: CORE, ..Site::default() });
    let mut core = Peer::new("outsider");
    core.begin_dialog("sip:example.org", &id("bob"));
    core.send("REGISTER", "", "");
    core.sip.final_response();
    let asserts = |name| format!("P-Asserted-Identity: <{}>", id(name));
    core.headers = asserts("bob");
    core.call("chat");
    core.send("BYE", &asserts("carol"), "");
    assert_eq!(core.sip.final_response().verdict(), "403 100");
    core.hang_up();
    core.dialog = alice.dialog.clone();
    core.cseq = 1000;
    core.send("BYE", "", "");
    assert_eq!(core.sip.final_response().status(), Some(401));
}

#[test]
fn the_flow_of_a_proxy_that_is_not_trusted_proves_nobody() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut proxy = Peer::new("alice").joined();
    let behind = "Via: SIP/2.0/UDP 10.0.0.9;branch=z9hG4bKx";
    proxy.send("BYE", behind, "");
    assert_eq!(proxy.sip.final_response().status(), Some(401));
    proxy.headers = behind.into();
    assert_eq!(proxy.refusal("other").status(), Some(401));
}

#[test]
fn sdp_cannot_aim_media_at_a_third_party_unless_the_site_allows_its_network() {
    for (sip, is_allowed) in [("", false), ("media_networks = ['198.51.100.16/32']", true)] {
        let (_lab, [mut alice, bob]) = Lab::chat(Setup::DPDK, Site { sip, ..Site::default() });
        let (mut carol, third) = (Peer::registered("carol"), Peer::new("outsider"));
        (carol.sdp_host, carol.audio, carol.floor) = (third.sdp_host, third.audio, third.floor);
        carol.call("chat");
        (0..2).for_each(|_| _ = alice.talks_to(&[&bob]));
        for socket in [&carol.audio, &carol.floor] {
            let flags = if is_allowed { MsgFlags::empty() } else { MsgFlags::MSG_DONTWAIT };
            assert_eq!(Packet::read(socket, flags).is_some(), is_allowed);
        }
    }
}

#[test]
fn sdp_cannot_aim_media_at_the_server_or_a_group_and_a_core_not_off_the_link() {
    for (sip, hosts) in [
        (
            "media_networks = ['0.0.0.0/0']",
            &[
                ("198.51.100.1", 20_002),
                ("198.51.100.2", 5060),
                ("239.1.1.1", 4000),
                ("255.255.255.255", 4000),
            ][..],
        ),
        ("trusted = ['198.51.100.10']", &[("203.0.113.5", 4000), ("127.0.0.1", 4000)]),
    ] {
        let _lab = Lab::start(Setup::DPDK, Site { sip, ..Site::default() });
        let mut alice = Peer::new("alice");
        if sip.starts_with("trusted") {
            alice.begin_dialog("sip:example.org", &id("alice"));
            alice.send("REGISTER", "", "");
            alice.sip.final_response();
        } else {
            alice.register();
        }
        for (host, port) in hosts {
            alice.sdp_host = host.parse().unwrap();
            let sdp = alice.sdp().replace(
                &format!("audio {}", alice.audio.local_addr().unwrap().port()),
                &format!("audio {port}"),
            );
            alice.begin_dialog(&id("chat"), &id("chat"));
            alice.send(
                "INVITE",
                &format!("Content-Type: application/sdp\nP-Asserted-Identity: <{}>", id("alice")),
                &sdp,
            );
            assert_eq!(alice.sip.final_response().status(), Some(488), "{host}");
        }
    }
}
