//! Voice while a mixer or a worker has too much to do, the server is paused, or the device loses frames.

use crate::lab::*;
use serde_json::Value;
use std::process::Command;
use std::time::Duration;

/// Runs the benchmark's voice loads for 2 s each, in a private network and on these cores.
fn measure(cores: &[usize], arguments: &str) -> Value {
    isolate();
    let folder = tempfile::tempdir().unwrap();
    let cores = Vec::from_iter(cores.iter().map(usize::to_string)).join(",");
    let mut command = Command::new("taskset");
    command
        .args(["-c", &cores, BINARY, "bench", "overload", "--json", "--seconds", "2"])
        .args(arguments.split(' '))
        .env("RUNTIME_DIRECTORY", folder.path());
    serde_json::from_str(&run(&mut command)).unwrap()
}

fn row<'a>(results: &'a Value, table: &str, load: &str, call: Option<&str>) -> &'a Value {
    let mut rows = results[table].as_array().unwrap().iter();
    rows.find(|row| row["load"] == load && row["call"].as_str() == call).unwrap()
}

/// A call heard nearly all of its frames, and none was stale. A machine that pauses may cost a few.
#[track_caller]
fn assert_heard(results: &Value, load: &str, call: &str) {
    let count = |key| row(results, "voice", load, Some(call))[key].as_u64().unwrap();
    assert!(count("frames_sent") >= 90, "{results}");
    assert!(
        count("frames_heard") - count("frames_stale") >= count("frames_sent") * 8 / 10,
        "{results}"
    );
}

#[test]
fn a_transcoded_emergency_is_heard_while_routine_calls_overload_the_mixer() {
    let arguments = "--loads mixer --mixed-calls 100";
    let results = measure(&talkplane_dataplane::usable_cores(), arguments);
    assert_heard(&results, "mixer", "transcoded_emergency");
    let shown = row(&results, "voice_metrics", "mixer", None);
    assert!(shown["mixer_shed"].as_u64() > Some(0) && shown["mixers_overloaded"] == 1, "{shown}");
}

/// With one core, the mixers share it with the worker, which leaves them no idle time.
#[test]
fn small_calls_are_heard_while_a_huge_one_overloads_their_worker_and_takes_no_more_listeners() {
    let arguments = "--loads worker --listeners 8000";
    let results = measure(&talkplane_dataplane::usable_cores()[..1], arguments);
    for call in ["routine", "emergency", "transcoded_emergency"] {
        assert_heard(&results, "worker", call);
    }
    let shown = row(&results, "voice_metrics", "worker", None);
    assert!(shown["copies_shed"].as_u64() > Some(0) && shown["workers_overloaded"] == 1, "{shown}");
    assert_eq!(shown["latecomer_status"], 503);
}

#[cfg(feature = "dpdk")]
#[test]
fn the_benchmark_pauses_the_server_and_accounts_for_every_copy_on_a_device() {
    let arguments = "--loads pause,device --pause 1 --device-listeners 500";
    let results = measure(&talkplane_dataplane::usable_cores(), arguments);
    assert_heard(&results, "pause", "emergency");
    let shown = row(&results, "voice_metrics", "pause", None);
    assert!(shown["stale_arrivals"].as_u64() > Some(100), "{shown}");
    let account = &results["device"][0];
    assert!(account["copies_received"].as_u64() > Some(0), "{account}");
    assert_eq!(account["copies_unexplained"], 0, "{account}");
}

fn a_paused_server_sheds_stale_voice_and_passes_what_follows(setup: Setup) {
    let (lab, [mut alice, bob]) = Lab::chat(setup, Site::default());
    alice.is_heard_by(&[&bob]);
    lab.server.signal(Signal::SIGSTOP);
    let states = format!("cut -d' ' -f3 /proc/{}/task/*/stat | sort -u", lab.server.id());
    eventually("every thread to stop", || (shell(&states).trim() == "T").then_some(()));
    // That is more than a leg's rate allows, and than the ring of `net_af_packet` holds.
    (0..1000).for_each(|_| alice.say("stale"));
    std::thread::sleep(Duration::from_millis(500));
    lab.server.signal(Signal::SIGCONT);

    let lost_by_device = || setup.vdev.map_or(0, |_| lab.metric("device_receive_drops"));
    let shed = || lab.metric("reason=\"stale_arrival\"") + lab.metric("reason=\"socket_full\"");
    eventually("all to be counted", || (shed() + lost_by_device() >= 1000).then_some(()));
    alice.say("live");
    assert_eq!(Packet::next(&bob.audio).rtp().1, b"live");
    assert_eq!(lab.metric("reason=\"too_fast\""), 0);
}

everywhere!(a_paused_server_sheds_stale_voice_and_passes_what_follows);

#[test]
fn copies_that_the_kernel_drops_behind_sockets_are_counted() {
    let (lab, [mut alice, bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice.is_heard_by(&[&bob]);
    // The clients are on this host too. So the copies for Bob get a slow queue on loopback, whose drops count there.
    let port = bob.audio.local_addr().unwrap().port();
    shell(&format!(
        "tc qdisc add dev lo root handle 1: htb
        tc class add dev lo parent 1: classid 1:1 htb rate 8kbit quantum 1500
        tc qdisc add dev lo parent 1:1 pfifo limit 1
        tc filter add dev lo parent 1: u32 match ip dport {port} 0xffff flowid 1:1"
    ));
    (0..200).for_each(|_| alice.say("lost"));
    lab.wait_for_metric("device_transmit_drops", 100);
    eventually("the count to match the kernel's", || {
        let dropped = shell("tc -s qdisc show dev lo root | grep -m1 -oP 'dropped \\K[0-9]+'");
        (dropped.trim() == lab.metric("device_transmit_drops").to_string()).then_some(())
    });
}

#[cfg(feature = "dpdk")]
#[test]
fn copies_that_the_kernel_drops_behind_net_af_packet_are_counted() {
    let setup = Setup { vdev: Some("net_af_packet0,iface=tp0,qdisc_bypass=0"), workers: 1 };
    let (lab, [mut alice, bob]) = Lab::chat(setup, Site::default());
    alice.is_heard_by(&[&bob]);
    // This queue takes every frame, and drops the one before.
    shell(
        "tc qdisc add dev tp0 root handle 1: tbf rate 8kbit burst 1600 limit 1600
        tc qdisc add dev tp0 parent 1:1 pfifo_head_drop limit 1",
    );
    (0..200).for_each(|_| alice.say("lost"));
    lab.wait_for_metric("device_transmit_drops", 100);
    eventually("the count to match the kernel's", || {
        let arrived: u64 = shell("awk '/tp1:/ { print $3 }' /proc/net/dev").trim().parse().unwrap();
        let lost = lab.metric("device_transmit_drops");
        (arrived + lost == lab.metric("talkplane_transmitted_frames")).then_some(())
    });
}

#[cfg(feature = "dpdk")]
#[test]
fn copies_that_the_kernel_leaves_in_the_ring_of_net_af_packet_are_sent_after_all() {
    let setup = Setup { vdev: Some("net_af_packet0,iface=tp0,qdisc_bypass=0"), workers: 1 };
    let (_lab, [mut alice, bob]) = Lab::chat(setup, Site::default());
    alice.is_heard_by(&[&bob]);
    // This queue refuses most of a rush, and the driver offers that again only with its next frame.
    shell("tc qdisc add dev tp0 root tbf rate 100kbit burst 1600 limit 600");
    (0..200).for_each(|count| alice.say(&format!("word {count}")));
    (0..200).for_each(|count| _ = bob.hears(&format!("word {count}")));
}
