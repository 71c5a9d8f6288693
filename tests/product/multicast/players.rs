//! Players and paging phones, which the server knows nothing of.

use super::{CHAT, subchannel};
use crate::lab::*;
use serde_json::json;
use std::net::Ipv4Addr;
use std::process::Command;
use talkplane_client::wav;
use talkplane_codec::Format;

/// Starts ffmpeg on an input, and waits until it has joined a group. It ends after 100 packets.
fn ffmpeg(lab: &Lab, input: &str, group: &str) -> Process {
    let arguments = format!(
        "-nostdin -protocol_whitelist file,udp,rtp,sap,sdp -analyzeduration 0 {input} -frames:a 100 heard.wav"
    );
    let ffmpeg =
        Process::spawn(Command::new("ffmpeg").args(arguments.split(' ')).current_dir(&lab.folder));
    eventually("ffmpeg to join the group", || shell("ip maddress").contains(group).then_some(()));
    ffmpeg
}

fn sdp_of(lab: &Lab, group: &str) -> String {
    run(talkplane()
        .args(["sdp", "--config", "site.toml", "--group", &id(group)])
        .current_dir(&lab.folder))
}

fn voices_played(lab: &Lab, mut player: Process) -> Vec<&'static str> {
    assert_eq!(player.finish(), Some(0));
    voices_in(&wav::read(&lab.path("heard.wav")).unwrap())
}

#[test]
fn ffmpeg_plays_the_group_from_the_printed_sdp_across_talkers_and_codecs() {
    for setup in [Setup::SOCKETS, Setup::DPDK] {
        let lab = Lab::start(setup, Site { chat: CHAT, ..Site::default() });
        std::fs::write(lab.path("chat.sdp"), sdp_of(&lab, "chat")).unwrap();
        let player = ffmpeg(&lab, "-listen_timeout 30 -i chat.sdp", "239.1.1.1");

        let [mut alice, mut bob] =
            [Peer::new("alice"), Peer::new("bob").using(Format::Pcmu)].map(Peer::joined);
        alice.takes_floor(&[&bob]);
        hum(&mut [&mut alice], 50);
        alice.release();
        [&alice, &bob].into_iter().for_each(|peer| _ = peer.is_told(&["Idle"]));
        bob.takes_floor(&[&alice]);
        hum(&mut [&mut bob], 100);
        assert_eq!(voices_played(&lab, player), ["alice", "bob"]);
    }
}

#[test]
fn one_member_talks_alone_to_a_source_specific_stream_of_g711_in_a_group_from_the_api() {
    for (setup, pool, start) in [
        (Setup::SOCKETS, "232.7.0.0/16", "232.7."),
        (Setup::DPDK, "232.7.0.0/16", "232.7."),
        (Setup::DPDK, "ff35::8000:0/112", "ff35::8000:"),
    ] {
        let lab = Lab::start(
            setup,
            Site { more: &format!("[multicast]\npool = '{pool}'"), ..Site::default() },
        );
        shell("ip -6 route add multicast ff35::/16 dev tp1 table local");
        let group = json!({"id": id("paging"), "model": "chat", "members": [id("alice")], "multicast": "pool", "multicast_codec": "pcmu"});
        let api = lab.api();
        api.ok("PUT groups/sip:paging@example.org", group);
        let sdp = sdp_of(&lab, "paging");
        assert_eq!(api.send("GET groups/sip:paging@example.org/sdp", "").text(), sdp);
        api.has_driven(&["multicast"]);
        let source = if start.contains(':') { " 2001:db8::1\r" } else { " 198.51.100.1\r" };
        assert_holds(
            &sdp,
            &["s=paging", "RTP/AVP 0\r", "a=source-filter: incl IN IP", start, source],
        );
        std::fs::write(lab.path("paging.sdp"), sdp).unwrap();
        let player = ffmpeg(&lab, "-listen_timeout 30 -i paging.sdp", start);

        let mut alice = Peer::registered("alice");
        alice.call("paging");
        alice.press();
        alice.until("Granted");
        hum(&mut [&mut alice], 150);
        assert_eq!(voices_played(&lab, player), ["alice"], "{pool}");
    }
}

#[test]
fn a_player_finds_a_group_by_sap_and_is_told_when_it_is_gone() {
    let chat = format!("{CHAT}\nmulticast_sap = true\nmulticast_codec = 'pcma'\nname = 'Ward Ö'");
    let lab = Lab::start(Setup::SOCKETS, Site { chat: &chat, ..Site::default() });
    let player = ffmpeg(&lab, "-i sap://", "239.1.1.1");
    let mut alice = Peer::new("alice").joined();
    alice.takes_floor(&[]);
    hum(&mut [&mut alice], 150);
    assert_eq!(voices_played(&lab, player), ["alice"]);

    let address = Ipv4Addr::new(224, 2, 127, 254);
    let announcements = Packet::socket((address, 9875));
    announcements.join_multicast_v4(&address, &[198, 51, 100, 10].into()).unwrap();
    lab.edit_site("multicast_sap = true", "");
    run(&mut lab.ctl("reload"));
    let is_deletion = |packet: &Packet| packet.bytes[0] & 4 != 0;
    let deletion =
        std::iter::repeat_with(|| Packet::next(&announcements)).take(3).find(is_deletion);
    assert_holds(
        &String::from_utf8_lossy(&deletion.unwrap().bytes),
        &["application/sdp\0v=0", "s=Ward Ö"],
    );
}

#[test]
fn a_running_call_and_its_sdp_follow_a_change_of_address() {
    let (lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site { chat: CHAT, ..Site::default() });
    lab.edit_site("239.1.1.1:5004", "239.1.1.1:6000");
    assert!(sdp_of(&lab, "chat").contains("m=audio 5004 "));
    run(&mut lab.ctl("reload"));
    assert!(sdp_of(&lab, "chat").contains("m=audio 6000 "));
    let voice = subchannel(6000);
    alice.takes_floor(&[]);
    hum(&mut [&mut alice], 5);
    assert_eq!(Packet::next(&voice).rtp().0.payload_type, 96);
    assert_eq!(lab.api().refusal("GET groups/sip:other@example.org/sdp", ""), "409");
}
