//! Behind Kamailio as the SIP core, with the configuration that is shipped.

use crate::lab::*;
use std::process::Command;

const CORE: &str = "198.51.100.5:5060";

/// A running Kamailio. It has children, which only an orderly end takes along.
struct Kamailio(Process);

impl Drop for Kamailio {
    fn drop(&mut self) {
        self.0.terminate();
        self.0.finish();
    }
}

fn behind_the_core(name: &'static str, tcp: bool) -> Peer {
    Peer::new(name)
        .with(|peer| peer.sip = Connection::open(peer.sdp_host, tcp, CORE.parse().unwrap()))
}

fn a_call_passes_through_kamailio(setup: Setup, tcp: bool) {
    let users = [("alice", "allow = ['emergency']")];
    let lab = Lab::start(
        setup,
        Site { sip: "trusted = ['198.51.100.5']", users: &users, ..Site::default() },
    );
    shell("ip address add 198.51.100.5/32 dev lo");
    let mut command = Command::new("kamailio");
    command
        .args([
            "-DD",
            "-E",
            "-f",
            concat!(env!("CARGO_MANIFEST_DIR"), "/docs/example-kamailio.cfg"),
            "-Y",
        ])
        .arg(lab.folder.path());
    let _core = Kamailio(Process::spawn(command.args(tcp.then_some("-AWITH_TCP"))));
    eventually("Kamailio to listen", || {
        (shell("ss -Hlntu").matches(CORE).count() == 2).then_some(())
    });
    let _capture = lab.capture("lo");

    let [mut alice, mut bob, mut carol] = [("alice", tcp), ("bob", false), ("carol", true)]
        .map(|(name, tcp)| behind_the_core(name, tcp).with(Peer::register));
    lab.wait_for_metric("talkplane_clients ", 3);
    bob.headers = format!("P-Asserted-Identity: <{}>", id("alice"));
    bob.info = EMERGENCY;
    assert_eq!(bob.refusal("fire").verdict(), "403 100", "the core says who he is");
    (bob.headers, bob.info) = Default::default();
    assert_eq!(carol.groups(), ["fire"]);

    let invites = alice.gathers("fire", &mut [&mut bob, &mut carol]);
    assert_holds(
        &invites[0].0,
        &[
            "Record-Route: <sip:198.51.100.5",
            "Via: SIP/2.0/UDP 198.51.100.5",
            "Via: SIP/2.0/TCP 198.51.100.2",
        ],
    );
    assert_eq!(invites[1].says("mcptt-calling-user-id"), "alice");
    alice.talks_to(&[&bob, &carol]);
    assert_eq!(alice.signals("fire", EMERGENCY).status(), Some(200));
    assert_eq!(
        [&mut bob, &mut carol].map(|member| member.answer().says("emergency-ind")),
        ["true"; 2]
    );
    carol.talks_to(&[&alice, &bob]);
    alice.hang_up();
    bob.hang_up();
    carol.receives("BYE");
    bob.register_with("bob-secret", 0);
    eventually("the core's word of it", || (lab.metric("talkplane_clients ") == 2).then_some(()));

    // Our invitations are too large for a datagram, and Kamailio's route then keeps their dialogs on TCP.
    let ours = |method| format!("ip.src == 198.51.100.2 && sip.Method == {method} && tcp");
    eventually("the capture", || lab.dissect(&ours("BYE"), &["frame.number"]).pop());
    let routes = lab.dissect(&(ours("INVITE") + " && !sip.to.tag"), &["sip.Route"]);
    assert!(
        !routes.is_empty() && routes.iter().all(|route| route.starts_with("<sip:198.51.100.5;lr>")),
        "{routes:?}"
    );
    assert_eq!(lab.dissect("_ws.malformed", &["frame.number", "_ws.expert.message"]), [""; 0]);
}

#[test]
fn over_udp() {
    a_call_passes_through_kamailio(Setup::DPDK, false);
}

#[test]
fn over_tcp() {
    a_call_passes_through_kamailio(Setup::SOCKETS, true);
}
