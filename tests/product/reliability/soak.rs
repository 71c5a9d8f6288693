//! Calls of every kind, over and over, must leave nothing behind. `scripts/soak` runs this for longer.

use crate::lab::*;
use std::time::{Duration, Instant};
use talkplane_codec::Format;

const CHIEF: &str = "allow = ['emergency', 'cancel-emergency', 'broadcast', 'regroup', 'adhoc']";
const GAUGES: [&str; 10] = [
    "calls",
    "legs",
    "media_ports",
    "clients",
    "pre_established_sessions",
    "ad_hoc_groups",
    "groups",
    "emergency_groups",
    "sip_subscriptions",
    "sip_connections",
];
/// Each transaction is kept for 32 s after its end.
const LINGERING: [&str; 2] = ["sip_transactions", "timers"];

fn chat(peers: &mut [Peer], group: &str, talk: impl FnOnce(&mut [Peer])) {
    peers.iter_mut().for_each(|peer| _ = peer.call(group));
    talk(peers);
    peers.iter_mut().for_each(Peer::hang_up);
}

/// Each kind has clients of its own, so that no floor message is left over from the last.
fn with_clients(kind: impl FnOnce(&mut [Peer; 3])) {
    let mut peers =
        [Peer::new("alice"), Peer::at("bob", [198, 51, 100, 11].into(), true), Peer::new("carol")]
            .map(|peer| peer.with(Peer::register));
    kind(&mut peers);
    for peer in &mut peers {
        peer.register_with(&format!("{}-secret", peer.name), 0);
    }
}

fn round() {
    with_clients(|[alice, bob, carol]| {
        carol.watch("carol", "Expires: 600");
        alice.gathers("fire", &mut [bob, carol]);
        bob.talks_to(&[alice, carol]);
        for change in [EMERGENCY, NO_EMERGENCY] {
            alice.signals("fire", change);
            [&mut *bob, &mut *carol].into_iter().for_each(|member| _ = member.answer());
        }
        alice.hang_up();
        bob.hang_up();
        carol.receives("BYE");
    });
    with_clients(|[alice, bob, carol]| {
        alice.info = BROADCAST;
        alice.gathers("fire", &mut [bob, carol]);
        alice.is_heard_by(&[bob, carol]);
        alice.hang_up();
        [bob, carol].into_iter().for_each(|member| _ = member.receives("BYE"));
    });
    with_clients(|[alice, bob, carol]| {
        alice.invite_ad_hoc("", &named("bob carol"));
        _ = (bob.answer(), carol.answer(), alice.connected());
        carol.talks_to(&[alice, bob]);
        bob.hang_up();
        // A sole participant stays in an ad hoc call, so it has to be released (TS 24.379 17.2.3).
        alice.send("BYE", "Reason: SIP;text=\"User requested release\"", "");
        assert_eq!(alice.sip.final_response().status(), Some(200));
        carol.receives("BYE");
    });
    with_clients(|[alice, bob, carol]| {
        assert_eq!(
            alice.message(&[
                info(""),
                regroup("create", "task", "pattern", "user", &["alice", "bob", "carol"])
            ]),
            "200"
        );
        [&mut *alice, &mut *bob, &mut *carol]
            .into_iter()
            .for_each(|member| _ = member.receives("MESSAGE"));
        alice.gathers("task", &mut [bob, carol]);
        alice.talks_to(&[bob, carol]);
        assert_eq!(alice.message(&[info(""), regroup("remove", "task", "", "user", &[])]), "200");
        [alice, bob, carol]
            .into_iter()
            .for_each(|member| _ = (member.receives("BYE"), member.receives("MESSAGE")));
    });
    with_clients(|peers| {
        (peers[2].payload_type, peers[2].codec) = (8, ("PCMA/8000", "x"));
        peers[2].attributes[0] =
            format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{:040}\r\n", fastrand::u64(..));
        assert_eq!(peers[2].format(), Format::Pcma);
        chat(peers, "mixed", |peers| {
            let [alice, bob, carol] = peers else { unreachable!() };
            [&*alice, &*bob]
                .into_iter()
                .for_each(|talker| _ = (talker.press(), talker.until("Granted")));
            hum(&mut [alice, bob], 4);
            Packet::next(&carol.audio);
        });
    });
    with_clients(|peers| {
        peers.iter_mut().for_each(|peer| peer.profile = "RTP/SAVP");
        chat(peers, "sealed", |peers| {
            let [alice, bob, carol] = peers else { unreachable!() };
            alice.talks_to(&[bob, carol]);
        });
    });
    with_clients(|[alice, bob, _]| {
        bob.begin_dialog("sip:mcptt-session@example.org", "sip:mcptt-session@example.org");
        bob.send("INVITE", "Content-Type: application/sdp", &bob.sdp());
        bob.connected();
        // Its callers give up, and its clients sign off without a BYE.
        alice.invite("fire");
        bob.until("Connect");
    });
    let mut pair = ["alice", "pat@police"].map(Peer::registered);
    chat(&mut pair, "joint", |pair| {
        let [alice, pat] = pair else { unreachable!() };
        pat.talks_to(&[alice]);
    });
    for (peer, password) in pair.iter_mut().zip(["alice-secret", "pat-secret"]) {
        peer.register_with(password, 0);
    }
}

#[test]
fn calls_of_every_kind_leave_nothing_behind() {
    let seconds =
        std::env::var("TALKPLANE_SOAK_SECONDS").map_or(4, |seconds| seconds.parse().unwrap());
    let chat = |name, more| {
        group(
            name,
            &["alice", "bob", "carol", "mcptt@police"],
            &format!("model = 'chat'\nhang_time = '0s'\n{more}"),
        )
    };
    let more = [
        "[adhoc]\nhang_time = '0s'\n".into(),
        partner("police", "keep_alive = '1h'"),
        group("pattern", &[], "template = true"),
        chat("mixed", "floor = 'multi-talker'\nmix = true"),
        chat("sealed", "protection = 'end-to-end'"),
        chat("joint", "multicast = '239.1.1.1:5004'"),
    ];
    let mut lab = Lab::start(
        Setup::DPDK,
        Site { users: &[("alice", CHIEF)], more: &more.concat(), ..Site::default() },
    );
    let police = lab.beside("police", &[("pat", "")], &partner("example.org", "keep_alive = '1h'"));
    lab.server.kill();
    lab.server = Process::spawn(Lab::command(&lab.folder).env("TALKPLANE_LOG", "info"));
    lab.server.wait_for("ready sip=");
    [&lab, &police].into_iter().for_each(|system| system.has_no(&["partners_down"]));
    lab.wait_for_metric("link_up", 1);

    let gauge = |name| lab.metric(&format!("talkplane_{name} "));
    let buffers =
        || if Setup::DPDK.vdev.is_some() { gauge("buffers") - gauge("free_buffers") } else { 0 };
    let read = || {
        let gauges = GAUGES.into_iter().chain(LINGERING).map(|name| (name, gauge(name)));
        gauges
            .chain([("buffers_in_use", buffers()), ("descriptors", lab.descriptors() as u64)])
            .collect::<Vec<_>>()
    };
    let (before, start, mut rounds) = (read(), Instant::now(), 0);
    let mut memory = vec![lab.status("VmRSS")];
    for tenth in 1..=10 {
        while rounds < 2 || start.elapsed() < Duration::from_secs(seconds) * tenth / 10 {
            round();
            rounds += 1;
        }
        memory.push(lab.status("VmRSS"));
    }
    let is_back =
        |after: &[(&str, u64)]| before.iter().zip(after).all(|(before, after)| after.1 <= before.1);
    let end = Instant::now() + 3 * PATIENCE;
    let after =
        std::iter::repeat_with(|| (std::thread::sleep(Duration::from_millis(500)), read()).1)
            .find(|after| is_back(after) || Instant::now() > end)
            .unwrap();
    memory.push(lab.status("VmRSS"));

    println!("{rounds} rounds of 8 calls in {seconds} s");
    before
        .iter()
        .zip(&after)
        .for_each(|((name, before), (_, after))| println!("{name:<26}{before:>6}{after:>6}"));
    println!("resident kB at the start, after each tenth, and at rest: {memory:?}");
    assert!(is_back(&after));
    // Nonces are kept for five minutes and the allocator keeps what it has had, so only a long run's second half is flat.
    assert!(seconds < 900 || memory[11] < memory[5] + memory[5] / 20, "memory is still growing");
}
