//! Cores, partners and media hosts that are known by name, with dnsmasq as the name server.

use crate::lab::*;
use nix::sched::{CloneFlags, unshare};
use std::net::UdpSocket;
use std::process::Command;

/// Starts a server whose only name server is on the loopback address of its own network.
fn start(site: Site) -> Lab {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let settings = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&settings, "nameserver 127.0.0.1\n").unwrap();
    let path = settings.path().display();
    shell(&format!("mount --make-rprivate /; mount --bind {path} /etc/resolv.conf"));
    Lab::start(Setup::SOCKETS, site)
}

/// Serves these records, each of which lives for a second, and asks no other server.
fn dnsmasq(records: &[&str]) -> Process {
    let options = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces \
                   --listen-address=127.0.0.1 --local=/test/ --local-ttl=1";
    let mut server =
        Process::spawn(Command::new("dnsmasq").args(options.split_whitespace()).args(records));
    server.wait_for("started");
    server
}

/// A core at a host, which asserts that its requests are Erin's.
fn core_at(host: u8) -> Peer {
    Peer::at("erin", [198, 51, 100, host].into(), false)
        .with(|core| core.headers = format!("P-Asserted-Identity: <{}>", id("erin")))
}

fn is_trusted(core: &mut Peer) -> bool {
    core.begin_dialog("sip:example.org", &id(core.name));
    core.send("REGISTER", "", "");
    core.sip.final_response().status() == Some(200)
}

/// Has a core join the chat with a host's name in its SDP.
fn offer_named(core: &mut Peer, name: &str) {
    let sdp =
        core.sdp().replace(&format!("c=IN IP4 {}", core.sdp_host), &format!("c=IN IP4 {name}"));
    core.begin_dialog(&id("chat"), &id("chat"));
    core.send("INVITE", &format!("Content-Type: application/sdp\n{}", core.headers), &sdp);
}

#[test]
fn a_named_core_is_trusted_where_dns_has_it_and_there_while_dns_is_down() {
    let mut lab = start(Site { sip: "trusted = ['core.test']", ..Site::default() });
    let [mut first, mut second] = [15, 16].map(core_at);
    lab.server.wait_for("does not resolve");
    assert!(!is_trusted(&mut first));

    let names = dnsmasq(&["--host-record=core.test,198.51.100.15"]);
    eventually("the first host", || is_trusted(&mut first).then_some(()));
    assert!(!is_trusted(&mut second));
    drop(names);
    lab.server.wait_for("kept=[198.51.100.15");
    assert!(is_trusted(&mut first));

    let _names = dnsmasq(&[
        "--srv-host=_sip._udp.core.test,b.test,5060",
        "--host-record=b.test,198.51.100.16",
    ]);
    eventually("the second host", || is_trusted(&mut second).then_some(()));
    assert!(!is_trusted(&mut first));
}

#[test]
fn a_partner_is_found_by_srv_records_and_its_silent_server_is_passed_over() {
    let quick = "keep_alive = '300ms'";
    let more = partner("police", quick).replace("198.51.100.3:5060", "police.test");
    let fire = start(Site { more: &more, ..Site::default() });
    let _names = dnsmasq(&[
        "--srv-host=_sip._udp.police.test,dead.test,5060,1",
        "--srv-host=_sip._udp.police.test,live.test,5060,2",
        "--host-record=dead.test,198.51.100.16",
        "--host-record=live.test,198.51.100.3",
    ]);
    Connection::bound_to(([198, 51, 100, 16], 5060).into(), SIP.parse().unwrap())
        .request("OPTIONS");
    let square = group("square@police", &["pat@police", "alice"], "model = 'chat'");
    let _police = fire.beside("police", &[("pat", "")], &(partner("example.org", "") + &square));
    fire.has_no(&["partners_down"]);
    let [mut alice, mut pat] = ["alice", "pat@police"].map(Peer::registered);
    [&mut pat, &mut alice].into_iter().for_each(|peer| _ = peer.call("square@police"));
    pat.talks_to(&[&alice]);
}

#[test]
fn a_cores_media_goes_to_the_host_that_its_sdp_names_if_media_may_go_there() {
    let _lab = start(Site { sip: "trusted = ['198.51.100.16']", ..Site::default() });
    let _names = dnsmasq(&[
        "--host-record=gateway.test,198.51.100.14",
        "--host-record=elsewhere.test,203.0.113.9",
    ]);
    let mut alice = Peer::new("alice").joined();
    let mut core = core_at(14).with(|core| core.sip = core_at(16).sip);
    assert!(is_trusted(&mut core));
    for (name, cause) in [("unknown.test", "unknown.test"), ("elsewhere.test", "media_networks")] {
        offer_named(&mut core, name);
        let refusal = core.sip.final_response();
        assert_eq!(refusal.status(), Some(488));
        assert_holds(refusal.header("Warning"), &[cause]);
    }
    offer_named(&mut core, "gateway.test");
    core.connected();
    alice.talks_to(&[&core]);
}

#[test]
fn a_name_server_that_never_answers_holds_up_only_the_call_that_needs_it() {
    let _lab = start(Site { sip: "trusted = ['198.51.100.16']", ..Site::default() });
    let silent = UdpSocket::bind("127.0.0.1:53").unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut core = core_at(16);
    assert!(is_trusted(&mut core));
    offer_named(&mut core, "gateway.test");
    silent.recv(&mut [0; 512]).unwrap();

    // A later request of the same core overtakes the INVITE.
    core.send("OPTIONS", "", "");
    let verdicts = [(); 2].map(|()| core.sip.final_response().status());
    assert_eq!(verdicts, [Some(200), Some(488)]);
}

#[test]
fn one_users_unanswered_names_leave_room_for_anothers_and_a_cancel_waits_with_its_invite() {
    let lab = start(Site { sip: "trusted = ['198.51.100.16']", ..Site::default() });
    let silent = UdpSocket::bind("127.0.0.1:53").unwrap();
    let [mut flood, mut core] = [16, 16].map(core_at);
    (flood.name, flood.headers) = ("dave", format!("P-Asserted-Identity: <{}>", id("dave")));
    assert!(is_trusted(&mut core) && is_trusted(&mut flood));
    for number in 0..17 {
        offer_named(&mut flood, &format!("host{number}.test"));
    }
    assert_holds(&flood.sip.final_response().0, &["503", "host16.test", "wait for DNS"]);

    offer_named(&mut core, "gateway.test");
    core.send("CANCEL", "", "");
    let first = core.sip.final_response();
    assert_holds(&first.0, &["488", "gateway.test in c= has no address"]);
    assert_holds(&lab.api().get("status").to_string(), &["sip:dave@example.org sends SIP faster"]);
    drop(silent);
}
