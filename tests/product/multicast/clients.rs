//! Our own client on bearers, and what the server shows of that.

use super::CHAT;
use crate::lab::browser::Browser;
use crate::lab::*;
use talkplane_client::wav;

const ON_BEARER: &str = "listening to the multicast bearer";

fn listener(lab: &Lab, name: &str, groups: &[&str]) -> Process {
    let mut command = client_command(lab, name);
    command.args(["--multicast", "--record", &format!("{name}.wav")]);
    command.args(groups.iter().map(|group| format!("--call={}", id(group))));
    let listener = Process::spawn(&mut command);
    eventually("the calls", || {
        (listener.output().matches("in a call").count() == groups.len()).then_some(())
    });
    listener
}

/// Ends a listener, and returns what it has heard.
fn recording_of(lab: &Lab, name: &str, mut listener: Process) -> Vec<i16> {
    listener.terminate();
    assert_eq!(listener.finish(), Some(0));
    wav::read(&lab.path(&format!("{name}.wav"))).unwrap()
}

fn has_listeners(lab: &Lab, count: u64) {
    eventually("the listeners", || {
        (lab.metric("talkplane_multicast_listeners ") == count).then_some(())
    });
}

everywhere!(a_threshold_switches_the_group_in_mid_sentence_with_no_gap_or_doubled_voice);

fn a_threshold_switches_the_group_in_mid_sentence_with_no_gap_or_doubled_voice(setup: Setup) {
    let chat = format!("{CHAT}\nmulticast_threshold = 2");
    let lab = Lab::start(setup, Site { chat: &chat, ..Site::default() });
    let (mut alice, mut bob) = (Peer::new("alice").joined(), listener(&lab, "bob", &["chat"]));
    bob.wait_for(ON_BEARER);
    alice.takes_floor(&[]);
    let frames = hum_during(&mut alice, || {
        lab.wait_for_metric("talkplane_unicast_copies", 10);
        assert_eq!(lab.metric("talkplane_multicast_copies"), 0);
        let carol = listener(&lab, "carol", &["chat"]);
        has_listeners(&lab, 2);
        lab.wait_for_metric("talkplane_saved_copies", 20);
        recording_of(&lab, "carol", carol);
        has_listeners(&lab, 0);
        lab.wait_for_metric(
            "talkplane_unicast_copies",
            lab.metric("talkplane_unicast_copies") + 20,
        );
    });
    alice.release();
    eventually("the end", || bob.output().trim_end().ends_with("idle").then_some(()));
    let heard = recording_of(&lab, "bob", bob);
    assert_eq!(heard.len(), frames * talkplane_codec::FRAME);
    assert!(loud_frames(&heard, "alice") + 3 >= frames);
}

#[test]
fn a_client_that_multicast_never_reaches_stays_on_unicast() {
    let lab = Lab::start(Setup::DPDK, Site { chat: CHAT, ..Site::default() });
    shell(
        "nft 'add table ip cut; add chain ip cut in { type filter hook input priority 0; }; add rule ip cut in ip daddr 239.1.1.1 drop'",
    );
    let (mut alice, bob) = (Peer::new("alice").joined(), listener(&lab, "bob", &["chat"]));
    alice.takes_floor(&[]);
    hum(&mut [&mut alice], 100);
    assert!(!bob.output().contains(ON_BEARER));
    assert_eq!(lab.call("chat").unwrap()["bearer"]["reached"], 0);
    assert!(loud_frames(&recording_of(&lab, "bob", bob), "alice") >= 97);
}

#[test]
fn a_client_hears_the_source_specific_bearers_of_two_groups_in_both_ip_versions() {
    let more = group("six", &["bob", "carol"], "model = 'chat'\nmulticast = '[ff35::8000:1]:5004'");
    let lab = Lab::start(
        Setup::DPDK,
        Site { chat: "multicast = '232.1.1.1:5004'", more: &more, ..Site::default() },
    );
    shell("ip -6 route add multicast ff35::/16 dev tp1 table local");
    let bob = listener(&lab, "bob", &["chat", "six"]);
    has_listeners(&lab, 2);
    assert_holds(
        &shell("cat /proc/net/mcfilter /proc/net/mcfilter6"),
        &["0xe8010101 0xc6336401", "20010db8000000000000000000000001"],
    );
    let (mut alice, mut carol) = (Peer::new("alice").joined(), Peer::registered("carol"));
    carol.call("six");
    for talker in [&mut alice, &mut carol] {
        talker.press();
        talker.until("Granted");
        hum(&mut [talker], 30);
    }
    assert_eq!(
        ["unicast", "multicast"].map(|way| lab.metric(&format!("talkplane_{way}_copies"))),
        [0, 60]
    );
    assert_eq!(voices_in(&recording_of(&lab, "bob", bob)), ["alice", "carol"]);
}

#[test]
fn metrics_ctl_the_console_and_the_history_show_what_was_saved() {
    let lab = Lab::start(Setup::SOCKETS, Site { chat: CHAT, ..Site::default() });
    let [mut alice, _dave] = ["alice", "dave"]
        .map(|name| Peer::new(name).using(talkplane_codec::Format::AmrWbAligned).joined());
    let browser = Browser::open("http://127.0.0.1:8080/#token=token");
    let _listeners = ["bob", "carol", "erin"].map(|name| listener(&lab, name, &["chat"]));
    has_listeners(&lab, 3);
    alice.takes_floor(&[]);
    (0..10).for_each(|_| alice.say("twenty bytes of talk"));
    // Each saved copy has 20 bytes behind IP, UDP and RTP headers.
    let expected = serde_json::json!({"unicast_copies": 10, "multicast_copies": 10, "multicast_deliveries": 30, "saved_copies": 20, "saved_bytes": 1200});
    eventually("the call's count", || (lab.call("chat")?["traffic"] == expected).then_some(()));
    assert_eq!(lab.api().get("status")["traffic"], expected);
    for (key, count) in expected.as_object().unwrap() {
        let of_call = format!("talkplane_call_{key}_total{{bearer=\"239.1.1.1:5004\"}}");
        assert_eq!(
            [format!("talkplane_{key}_total"), of_call].map(|name| lab.metric(&name)),
            [count.as_u64().unwrap(); 2]
        );
    }
    assert_holds(&run(&mut lab.ctl("calls list")), &["SAVED COPIES", "1200"]);
    let (call, saving) = (lab.call("chat").unwrap()["id"].to_string(), "20 copies, 1.2 kB (50 %)");
    let goes_to = |page: &str| browser.evaluate(&format!("location.hash = '{page}'"));
    for page in [&format!("calls/{call}"), "workers"] {
        goes_to(page);
        browser.shows(
            "main",
            if page == "workers" { "Voice since the start" } else { "Multicast to 239.1.1.1:5004" },
        );
        browser.shows("main", saving);
    }
    goes_to("groups");
    browser.evaluate("URL.createObjectURL = (file) => (file.text().then((text) => window.saved = text), '#groups'), 0");
    browser.shows("button[aria-label='SDP file of chat']", "SDP");
    browser.evaluate("document.querySelector(\"button[aria-label='SDP file of chat']\").click()");
    eventually("the file", || {
        browser.evaluate("window.saved").as_str()?.contains("c=IN IP4 239.1.1.1/3").then_some(())
    });

    lab.api().ok(&format!("DELETE calls/{call}"), "");
    let past = eventually("the history", || {
        lab.api().get("history")["history"].as_array()?.last().cloned()
    });
    assert_eq!((&past["traffic"], &past["most_multicast_listeners"]), (&expected, &3.into()));
    assert_holds(&run(&mut lab.ctl("history")), &["SAVED BYTES", "1200"]);
    goes_to("history");
    browser.shows("main", &format!("Up to 3 listened. Saved {saving}"));
}
