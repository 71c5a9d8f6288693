//! The verdicts of software that we did not write: SIPp, tshark and baresip.

use crate::lab::*;
use std::net::UdpSocket;
use std::process::Command;
use talkplane_codec::Format;
use talkplane_codec::signal::tone;

/// Runs SIPp as a user, on port 5070 of a host.
pub fn sipp_over(transport: &str, name: &str, host: &str, scenarios: &[&str]) -> Process {
    let options = format!(
        "{SIP} -m 1 -nostdin -timeout 30s -timeout_error -t {transport} -i {host} -p 5070 -s {name} -au {name} -ap {name}-secret -mi {host} -mp 6000"
    );
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/product/sipp");
    Process::spawn(
        Command::new("sipp").args(options.split(' ')).args(scenarios).current_dir(folder),
    )
}

#[test]
fn sipp_regroups_affiliates_and_makes_an_emergency_call() {
    let (users, more) = (
        [("dave", "allow = ['regroup', 'emergency', 'cancel-emergency']")],
        group("pattern", &[], "template = true"),
    );
    let _lab = Lab::start(Setup::DPDK, Site { users: &users, more: &more, ..Site::default() });
    let sipp = |scenario| sipp_over("u1", "dave", "198.51.100.13", &["-sf", scenario]);
    let mut alice = Peer::registered("alice");
    assert_eq!(
        ["register.xml", "regroup.xml", "affiliation.xml"].map(|scenario| sipp(scenario).finish()),
        [Some(0); 3]
    );
    assert_eq!(
        [(); 2].map(|()| alice.receives("MESSAGE").says("regroup-action")),
        ["create", "remove"]
    );
    let mut caller = sipp("emergency.xml");
    assert_eq!(
        [(); 2].map(|()| alice.answer().says("emergency-ind alert-ind")),
        ["true true", "false false"]
    );
    assert_eq!(caller.finish(), Some(0));
}

#[test]
fn sipp_registers_and_completes_a_group_call() {
    for (setup, transport) in [(Setup::DPDK, "u1"), (Setup::SOCKETS, "t1")] {
        let lab = Lab::start(setup, Site::default());
        let sipp = |name: &str, host: &str, scenarios: &[&str]| {
            sipp_over(transport, name, host, scenarios)
        };
        let mut carol = Peer::registered("carol");
        assert_eq!(sipp("bob", "198.51.100.11", &["-sf", "register.xml"]).finish(), Some(0));
        let mut member = sipp("bob", "198.51.100.11", &["-sf", "answer.xml"]);
        eventually("SIPp to listen", || {
            shell("ss -Hlntu").contains("198.51.100.11:5070").then_some(())
        });
        let mut caller = sipp("alice", "198.51.100.10", &["-sf", "call.xml"]);

        // Carol joins once the two SIPps have set the call up between them, and hears the caller.
        lab.wait_for_metric("floor_grants", 1);
        carol.answer();
        carol.is_told(&["Taken alice"]);
        Packet::next(&carol.audio);
        carol.hang_up();
        assert_eq!((caller.finish(), member.finish()), (Some(0), Some(0)));
    }
}

#[test]
fn sipp_completes_a_private_call_on_both_sides() {
    let lab = Lab::start(Setup::DPDK, Site { users: &[("alice", MAY_CALL)], ..Site::default() });
    let alice = |scenario| sipp_over("u1", "alice", "198.51.100.10", &["-sf", scenario]);
    let bob = |scenario| sipp_over("u1", "bob", "198.51.100.11", &["-sf", scenario]);
    assert_eq!([alice("register.xml").finish(), bob("register.xml").finish()], [Some(0); 2]);
    let mut callee = bob("private-answer.xml");
    eventually("SIPp to listen", || shell("ss -Hlnu").contains("198.51.100.11:5070").then_some(()));
    assert_eq!([alice("private-call.xml").finish(), callee.finish()], [Some(0); 2]);
    let past = eventually("the history", || lab.api().get("history")["history"].get(0).cloned());
    assert!(past["private"]["callee"] == id("bob") && past["talk_bursts"] == 1, "{past}");
}

#[test]
fn tshark_decodes_everything_that_the_server_sends() {
    let users = [
        ("alice", "alias = 'sip:chief@example.org'\nallow = ['emergency']"),
        ("bob", "priority = 5"),
    ];
    let lab = Lab::start(Setup::DPDK, Site { users: &users, ..Site::default() });
    let _capture = lab.capture("any");
    // It reads AMR-WB as octet-aligned, whatever the SDP says.
    let [mut alice, mut bob] =
        ["alice", "bob"].map(|name| Peer::registered(name).using(Format::AmrWbAligned));
    let mut carol = Peer::at("carol", "2001:db8::12".parse().unwrap(), false)
        .using(Format::AmrWbAligned)
        .with(|carol| carol.floor_options = "mc_priority=1")
        .with(Peer::register);
    alice.invite("fire");
    [&mut bob, &mut carol].into_iter().for_each(|member| _ = member.answer());
    alice.connected();
    [&alice, &bob, &carol].into_iter().for_each(|peer| _ = peer.is_told(&["Idle"]));
    alice.signal(0, "130706457c2501ac34000000");
    carol.is_told(&["Taken alice"]);
    hum(&mut [&mut alice], 2);
    carol.press();
    carol.is_told(&["Deny 1"]);
    bob.press_at(5);
    alice.is_told(&["Granted", "Revoke 4"]);
    alice.signal(20, "");
    bob.is_told(&["Taken alice", "Queued 1", "Granted"]);
    alice.activate(&[], "");
    alice.groups();
    alice.moves_to(100);
    alice.signals("fire", EMERGENCY);
    [&mut bob, &mut carol].into_iter().for_each(|member| _ = member.answer());
    assert_eq!(
        bob.ask("SUBSCRIBE", SERVER, "Event: conference\nExpires: 0", &[about("fire", "")])
            .status(),
        Some(200)
    );
    bob.receives("NOTIFY");
    [&mut alice, &mut bob].into_iter().for_each(Peer::hang_up);
    carol.receives("BYE");
    eventually("the capture", || lab.dissect("sip.Method == BYE && ipv6", &["frame.number"]).pop());

    let media = "(ip.src == 198.51.100.1 || ipv6.src == 2001:db8::1) && udp";
    let fields = [
        "rtcp.app.subtype",
        "rtcp.app_data.mcptt.duration",
        "rtcp.mcptt.granted_partys_id",
        "rtcp.app_data.mcptt.rej_cause.floor_deny",
        "rtcp.app_data.mcptt.rej_cause.floor_revoke",
        "rtcp.app_data.mcptt.queue_pos_inf",
        "rtcp.app_data.mcptt.msg_type",
    ];
    let decoded = lab.dissect(&format!("{media} && rtcp.app.name == \"MCPT\""), &fields);
    let decoded: std::collections::BTreeSet<_> =
        decoded.iter().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(
        Vec::from_iter(decoded),
        [
            "1 30",
            "10 4",
            "2 sip:alice@example.org",
            "2 sip:bob@example.org",
            "3 1",
            "5",
            "6 4",
            "9 1"
        ]
    );
    assert!(!lab.dissect(&format!("{media} && amr.wb.toc.ft == 8"), &["frame.number"]).is_empty());
    let faulty = format!(
        "({media} && (udp.checksum.status != 1 || _ws.expert.severity >= warning)) || _ws.malformed"
    );
    assert_eq!(lab.dissect(&faulty, &["frame.number", "_ws.expert.message"]), [""; 0]);
}

/// Starts baresip as Dave. It sends from the link's first address, whichever it listens on, so that is where it is put.
pub fn baresip(lab: &Lab, codec: &str, options: &str) -> Process {
    baresip_with(lab, codec, options, "")
}

/// Starts baresip with more `options` for its account, and more lines of `settings`.
fn baresip_with(lab: &Lab, codec: &str, options: &str, settings: &str) -> Process {
    let (folder, mut parts) = (lab.folder.path().display(), codec.split('/').skip(1));
    let (rate, channels) = (parts.next().unwrap_or("8000"), parts.next().unwrap_or("1"));
    let modules = ["g711", "g722", "opus", "amr", "aufile", "aubridge", "sndfile", "cons", "srtp"]
        .map(|module| format!("module {module}.so\n"))
        .concat();
    let config = format!(
        "sip_listen 198.51.100.10:5080\nnet_interface 198.51.100.10\nmodule_path /usr/lib/baresip/modules\n{modules}module_tmp account.so\n\
         module_app menu.so\ncons_listen 127.0.0.1:5555\nsnd_path {folder}\naudio_source aufile,{folder}/voice.wav\n\
         audio_player aubridge,nowhere\naudio_alert aubridge,nowhere\n{settings}"
    );
    std::fs::write(lab.path("config"), config).unwrap();
    let account = format!(
        "<sip:dave@example.org>;auth_pass=dave-secret;outbound=\"sip:{SIP}\";audio_codecs={codec};answermode=auto{options}\n"
    );
    std::fs::write(lab.path("accounts"), account).unwrap();
    talkplane_client::wav::write(&lab.path("tone.wav"), &tone(pitch("dave"), 3000)).unwrap();
    shell(&format!("sox {folder}/tone.wav -r {rate} -c {channels} {folder}/voice.wav"));
    let mut phone = Process::spawn(
        Command::new("stdbuf").args(["-oL", "baresip", "-f"]).arg(lab.folder.path()),
    );
    phone.wait_for("200 OK");
    phone
}

pub fn key_in(keys: &str) {
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(keys.as_bytes(), "127.0.0.1:5555").unwrap();
}

/// Whose tones are in baresip's recording, once it has ended.
pub fn voices_recorded_by_phone(lab: &Lab) -> Vec<&'static str> {
    shell(&format!("cd {}; sox *-dec.wav -r 16000 -c 1 heard.wav", lab.folder.path().display()));
    voices_in(&talkplane_client::wav::read(&lab.path("heard.wav")).unwrap())
}

#[test]
fn baresip_dials_a_group_hears_each_talker_and_takes_the_floor_with_dtmf() {
    for (setup, codec, options) in [
        (Setup::DPDK, "PCMU", ""),
        (Setup::SOCKETS, "AMR-WB/16000/1", ""),
        (Setup::DPDK, "PCMU", ";mediaenc=srtp-mand"),
    ] {
        let lab = Lab::start(setup, Site::default());
        let [mut alice, mut bob] =
            [Peer::new("alice"), Peer::new("bob").using(Format::Opus)].map(Peer::joined);
        let mut phone = baresip(&lab, codec, options);
        key_in("/dial sip:chat@example.org\n");
        phone.wait_for("Call established");

        for talker in [&mut alice, &mut bob] {
            talker.press();
            while Packet::next(&talker.floor).summary() != "Granted" {}
            hum(&mut [talker], 60);
            talker.release();
            talker.is_told(&["Idle"]);
        }
        alice.is_told(&["Taken bob", "Idle"]);
        assert_eq!(alice.voices_heard(), ["bob"], "the phone sends all the time, but has no floor");
        key_in("*");
        alice.is_told(&["Taken dave"]);
        hum(&mut [], 50);
        key_in("#");
        alice.is_told(&["Idle"]);
        assert_eq!(alice.voices_heard(), ["dave"]);

        phone.terminate();
        phone.finish();
        assert!(!phone.output().contains("SSRC changed"));
        assert_eq!(phone.output().contains("SRTP is Enabled"), !options.is_empty());
        assert_eq!(voices_recorded_by_phone(&lab), ["alice", "bob"]);
    }
}

#[test]
fn baresip_stays_in_a_quiet_call_for_as_long_as_it_gets_reports() {
    for (media, options, stays) in [
        ("rtcp_interval = '1s'", "", true),
        ("rtcp_interval = '1s'", ";mediaenc=srtp-mand", true),
        ("rtcp_interval = '0s'", "", false),
    ] {
        let (lab, [mut alice]) = Lab::chat(Setup::DPDK, Site { media, ..Site::default() });
        let mut phone = baresip_with(&lab, "PCMU", options, "rtp_timeout 4\n");
        key_in("/dial sip:chat@example.org\n");
        phone.wait_for("Call established");
        alice.takes_floor(&[]);
        hum(&mut [&mut alice], 5);
        if stays {
            // Alice and the phone each get eight.
            lab.wait_for_metric("sent_reports", lab.metric("sent_reports") + 16);
            assert_eq!(lab.metric("talkplane_legs "), 2, "{}", phone.output());
        } else {
            eventually("the phone to hang up", || {
                (lab.metric("talkplane_legs ") == 1).then_some(())
            });
        }
    }
}

#[test]
fn baresip_is_invited_like_any_member() {
    let users = [("dave", "profile = 'phone'\naffiliate = ['sip:fire@example.org']")];
    for codec in ["PCMU", "AMR-WB/16000/1"] {
        let lab = Lab::start(Setup::DPDK, Site { users: &users, ..Site::default() });
        let _phone = baresip(&lab, codec, "");
        let mut alice = Peer::registered("alice");
        alice.call("fire");
        alice.is_told(&["Idle"]);
        key_in("*");
        alice.is_told(&["Taken dave"]);
        hum(&mut [], 50);
        assert_eq!(alice.voices_heard(), ["dave"]);
    }
}

#[test]
fn baresip_dials_a_user_and_is_called_privately() {
    for phone_dials in [true, false] {
        let users = [("alice", MAY_CALL), ("dave", "profile = 'phone'\nallow = ['private-call']")];
        let lab = Lab::start(Setup::DPDK, Site { users: &users, ..Site::default() });
        let mut phone = baresip(&lab, "PCMU", "");
        let mut alice = Peer::registered("alice").with(|alice| alice.has_floor_control = false);
        if phone_dials {
            key_in("/dial sip:alice@example.org\n");
            assert_eq!(alice.answer().says("session-type mcptt-calling-user-id"), "private dave");
        } else {
            alice.invite_users("dave", PRIVATE);
            alice.connected();
        }
        phone.wait_for("Call established");
        hum(&mut [&mut alice], 60);
        assert_eq!(alice.voices_heard(), ["dave"]);
        phone.terminate();
        alice.is_released();
        phone.finish();
        assert_eq!(voices_recorded_by_phone(&lab), ["alice"]);
    }
}

#[test]
fn baresip_takes_the_floor_of_a_private_call_with_dtmf() {
    let users = [("alice", MAY_CALL), ("dave", "profile = 'phone'")];
    let lab = Lab::start(Setup::DPDK, Site { users: &users, ..Site::default() });
    let _phone = baresip(&lab, "PCMU", "");
    let mut alice = Peer::registered("alice");
    alice.invite_users("dave", PRIVATE);
    alice.connected();
    alice.is_told(&["Idle"]);
    key_in("*");
    alice.is_told(&["Taken dave"]);
    hum(&mut [], 50);
    assert_eq!(alice.voices_heard(), ["dave"]);
}
