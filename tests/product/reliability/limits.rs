//! What is refused past each limit, and peers that hold connections open.

use crate::lab::*;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

#[test]
fn a_message_past_a_limit_is_told_which() {
    let _lab = Lab::start(
        Setup::SOCKETS,
        Site { users: &[("alice", "allow = ['adhoc']")], ..Site::default() },
    );
    let nested = |depth| vec![info(&("<a>".repeat(depth) + &"</a>".repeat(depth)))];
    let names = |count| vec![list((0..count).map(|number| format!("sip:{number}@x")))];
    for (headers, parts, cause) in [
        ("X: y\n".repeat(300), Vec::new(), "headers"),
        (String::new(), nested(40), "nests"),
        (String::new(), nested(5000), "nests"),
        (String::new(), vec![info(&"<a/>".repeat(9000))], "nodes"),
        (String::new(), vec![("text/plain", String::new()); 40], "parts"),
        (String::new(), names(5000), "65535"),
    ] {
        let mut alice = Peer::at("alice", [198, 51, 100, 10].into(), true).with(Peer::register);
        let refusal = alice.ask("MESSAGE", SERVER, &headers, &parts);
        assert!(
            refusal.status() >= Some(400) && refusal.header("Warning").contains(cause),
            "{cause}: {}",
            refusal.header("Warning")
        );
    }
}

#[test]
fn a_full_server_says_when_to_come_back_and_still_takes_an_emergency_call() {
    for limit in ["max_legs = 2", "max_legs = 1000\nmax_calls = 1"] {
        let mut lab = Lab::start(
            Setup::SOCKETS,
            Site { users: &[("carol", "allow = ['emergency']")], ..Site::default() },
        );
        lab.edit_site("max_legs = 1000", limit);
        lab.restart();
        let _members = ["alice", "bob"].map(|name| Peer::new(name).joined());
        let mut carol = Peer::registered("carol");
        let refusal = carol.refusal("other");
        assert_eq!((refusal.status(), refusal.header("Retry-After")), (Some(503), "10"));
        carol.info = EMERGENCY;
        carol.call("other");
    }
}

#[test]
fn thousands_of_slow_and_silent_connections_keep_nobody_out() {
    let most = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let host = |last| [198, 51, 100, last].into();
    let (mut alice, before) = (Peer::at("alice", host(10), true).joined(), lab.descriptors());
    let mut newcomer = Peer::at("bob", host(11), true);
    let hold = |address: &str, count: usize, start: &[u8]| {
        let open = |index: usize| {
            let mut stream = TcpStream::connect(address).unwrap();
            let _ = stream.write_all(&start[..index % 2 * start.len()]);
            stream
        };
        (0..count).map(open).collect::<Vec<_>>()
    };
    let _sip = hold(SIP, 5000, b"INVITE sip:x SIP/2.0\r\nVia: ");
    lab.wait_for_metric("talkplane_sip_connections ", 4096);
    let _http = hold("127.0.0.1:8080", 700, b"GET / HTTP/1.1\r\n");

    newcomer = newcomer.joined();
    let late = Peer::at("carol", host(12), true).joined();
    alice.talks_to(&[&newcomer, &late]);
    alice.hang_up();
    assert!(lab.metric("talkplane_sip_connections ") <= 4096 + 3);
    eventually("the descriptors", || (lab.descriptors() <= before + 4096 + 512 + 3).then_some(()));
}

/// How many bytes the server has written to a peer's connection that the peer has not taken.
fn unsent_bytes(peer: &TcpStream) -> usize {
    let (server, peer) = (peer.peer_addr().unwrap(), peer.local_addr().unwrap());
    let row = shell(&format!("ss --no-header --tcp state established src {server} dst {peer}"));
    row.split_whitespace().nth(1).expect("the connection is closed").parse().unwrap()
}

#[test]
fn a_peer_that_never_reads_takes_little_memory() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let (mut bob, before) = (Peer::registered("bob"), lab.status("VmRSS"));
    let mut deaf = TcpStream::connect(SIP).unwrap();
    deaf.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
    deaf.set_read_timeout(Some(PATIENCE)).unwrap();
    // Each answer repeats this, so they would come to 200 MB.
    let call_id = "x".repeat(50_000);
    let request = |serial: u32| {
        format!(
            "OPTIONS {SERVER} SIP/2.0\r\nVia: SIP/2.0/TCP x;branch=z9hG4bK{serial}\r\nFrom: <sip:a@b>;tag=1\r\nTo: <{SERVER}>\r\n\
             Call-ID: {call_id}\r\nCSeq: {serial} OPTIONS\r\nContent-Length: 0\r\n\r\n"
        )
    };
    // It sends until the server has taken every request, or takes no more.
    for serial in 1..=4000 {
        if let Err(error) = deaf.write_all(request(serial).as_bytes()) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock, "{error}");
            break;
        }
    }
    eventually("the answers to back up", || (unsent_bytes(&deaf) > call_id.len()).then_some(()));

    bob.is_left_alone();
    let growth_kb = lab.status("VmHWM") - before;
    assert!(growth_kb < 100_000, "the server grew by {growth_kb} kB");
    let mut first_answer = String::new();
    deaf.take(call_id.len() as u64).read_to_string(&mut first_answer).unwrap();
    assert!(first_answer.starts_with("SIP/2.0 200 "), "{first_answer:.200}");
}
