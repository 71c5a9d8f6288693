//! A call goes on, and an emergency call gets in, while others flood the server.

use crate::lab::*;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

/// Runs `flood` over and over while `scene` plays, and fails if the scene outlasts it.
fn under(mut flood: impl FnMut(u32) + Send, scene: impl FnOnce()) {
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        let flooding = scope.spawn(|| {
            (0..20_000_000)
                .take_while(|_| !is_over.load(Relaxed) && start.elapsed() < PATIENCE)
                .for_each(&mut flood)
        });
        scene();
        assert!(!flooding.is_finished(), "the flood ended before the scene did");
        is_over.store(true, Relaxed);
    });
}

fn converse(talker: &mut Peer, listener: &Peer) {
    talker.is_heard_by(&[listener]);
    for count in 0..100 {
        talker.say(&format!("word {count}"));
        listener.hears(&format!("word {count}"));
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

#[test]
fn more_sip_than_it_can_handle_is_refused_while_voice_and_an_emergency_call_pass() {
    let site = Site {
        sip: "trusted = ['198.51.100.16']",
        users: &[("carol", "allow = ['emergency']")],
        ..Site::default()
    };
    let (lab, [mut alice, bob]) = Lab::chat(Setup::DPDK, site);
    let mut carol = Peer::at("carol", [198, 51, 100, 12].into(), true).with(Peer::register);
    // These are slow to judge and quick to send, so that one thread outruns the server on any machine.
    let (content_type, body) = multipart(&[info(&"<a b='c'/>".repeat(600))]);
    let mut core = Peer::new("outsider");
    let request = |serial: u32| {
        format!(
            "INVITE {SERVER} SIP/2.0\r\nVia: SIP/2.0/UDP x;branch=z9hG4bK{serial};rport\r\nFrom: <sip:a@b>;tag=1\r\nTo: <{SERVER}>\r\n\
             Call-ID: {serial}\r\nCSeq: 1 INVITE\r\n{content_type}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
    };
    let (answers, before) = (core.audio.try_clone().unwrap(), lab.status("VmRSS"));
    let flood = |serial| _ = answers.send_to(request(serial).as_bytes(), SIP);
    under(flood, || {
        let refusal = eventually("a refusal for load", || {
            let answers = std::iter::from_fn(|| {
                Packet::read(&answers, nix::sys::socket::MsgFlags::MSG_DONTWAIT)
            });
            answers
                .map(|packet| Text(String::from_utf8(packet.bytes).unwrap()))
                .find(|answer| answer.status() == Some(503))
        });
        assert_eq!(refusal.header("Retry-After"), "5");
        let shed_at_first = lab.metric("sip_shed_messages");
        converse(&mut alice, &bob);
        carol.info = EMERGENCY;
        carol.call("other");
        assert!(lab.metric("sip_shed_messages") > shed_at_first, "the overload did not last");
    });
    assert!(lab.status("VmHWM") < before + 200_000);
    eventually("the backlog to go", || {
        (core.ask("OPTIONS", SERVER, "", &[]).status() == Some(200)).then_some(())
    });
}

/// Each batch is followed by a packet of the call's, so the flood is as fast as the server and never overruns the kernel.
fn voice_passes_a_flood_at_the_media_ports(setup: Setup) {
    let site = Site { users: &[("dave", "allow = ['emergency']")], ..Site::default() };
    let (lab, [mut alice, bob, carol]) = Lab::chat(setup, site);
    let (stranger, mut rng) =
        (UdpSocket::bind("198.51.100.16:0").unwrap(), fastrand::Rng::with_seed(8));
    let (mut dave, request) =
        (Peer::registered("dave").with(|dave| dave.info = EMERGENCY), floor_message(0, ""));
    alice.is_heard_by(&[&bob]);
    for count in 0..200 {
        for _ in 0..12 {
            let junk: Vec<_> = (0..rng.usize(..200)).map(|_| rng.u8(..)).collect();
            let ports = [carol.server_audio, carol.server_floor].map(Option::unwrap);
            for (socket, port, packet) in [
                (&stranger, 0, &junk),
                (&stranger, 1, &request),
                (&carol.audio, 0, &junk),
                (&carol.floor, 1, &request),
            ] {
                socket.send_to(packet, ports[port]).unwrap();
            }
        }
        alice.say(&format!("word {count}"));
        bob.hears(&format!("word {count}"));
        if count == 100 {
            dave.call("chat");
            dave.until("Taken alice");
        }
    }
    lab.wait_for_metric("reason=\"unknown_sender\"", 4800);
    lab.wait_for_metric("reason=\"too_fast\"", 1);
}

everywhere!(voice_passes_a_flood_at_the_media_ports);
