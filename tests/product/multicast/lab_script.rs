//! `scripts/multicast-lab`: switches that snoop, a router, and a receiver whose multicast is cut.

use crate::lab::*;
use serde_json::Value;
use std::process::Command;

fn lab_script(arguments: &str) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/multicast-lab"));
    command.args(["--binary", BINARY, "--seconds", "4"]).args(arguments.split(' '));
    command
}

fn a_cut_receiver_loses_under_a_second(driver: &str) {
    isolate();
    let output = run(&mut lab_script(&format!("--receivers 4 --json --driver {driver}")));
    let report: Value = serde_json::from_str(&output).unwrap();
    let figure = |path: &str| report.pointer(path).and_then(Value::as_f64).expect(path);
    assert!((3.0..4.0).contains(&figure("/multicast/receivers/far2/seconds")), "{report}");
    assert_eq!(report["multicast"]["receivers"]["far2"]["ended_on"], "unicast");
    for whole in ["near1", "near2", "far1"] {
        let heard = figure(&format!("/multicast/receivers/{whole}/seconds"));
        assert!((3.9..4.1).contains(&heard), "{report}");
    }
    // The talker says 200 packets.
    assert_eq!(figure("/unicast/traffic/unicast_copies"), 800.0);
    assert_eq!(figure("/multicast/traffic/multicast_copies"), 200.0);
    assert!(figure("/unicast/links/server/sent") >= 800.0, "{report}");
    assert!(figure("/multicast/links/server/sent") < 400.0, "{report}");
    assert!(figure("/multicast/links/bystander/received") < 20.0, "{report}");
}

#[test]
fn a_cut_receiver_loses_under_a_second_on_sockets() {
    a_cut_receiver_loses_under_a_second("socket");
}

#[cfg(feature = "dpdk")]
#[test]
fn a_cut_receiver_loses_under_a_second_on_dpdk() {
    a_cut_receiver_loses_under_a_second("dpdk");
}

#[test]
fn the_lab_stays_up_for_the_commands_that_it_prints_and_leaves_nothing_behind() {
    isolate();
    let mut lab = Process::spawn(&mut lab_script("--receivers 2 --stay"));
    lab.wait_for("Mend it:");
    let output = Text(lab.output());
    assert_holds(&output.0, &["from server", "far1, cut half-way", "fewer packets"]);
    let line = |label: &str| output.after(label, &['\n']).unwrap().trim();
    let page = shell(&format!("curl --noproxy '*' --fail --silent {}", line("The console:")));
    assert!(page.contains("<title>"));
    let sdp = shell(line("A player's SDP:").trim_end_matches(">lab.sdp"));
    assert!(sdp.contains("a=source-filter: incl IN IP4 232.1."), "{sdp}");

    let quiet = "--microphone none --speaker none";
    let listen = format!("exec {} {quiet}", line("Listen:"));
    let mut listener = Process::spawn(Command::new("sh").args(["-c", &listen]));
    listener.wait_for("listening to the multicast bearer");
    assert_holds(&shell(line("Who has joined:")), &["port far1 grp 232.1.", "src 198.51.100.2"]);
    shell(line("Cut multicast:"));
    listener.wait_for("listening by unicast");
    shell(line("Mend it:"));
    eventually("the bearer", || {
        (listener.output().matches("listening to the multicast").count() == 2).then_some(())
    });

    let switch = line("Who has joined:").split(' ').find(|word| word.ends_with("-switch")).unwrap();
    assert!(shell("ip netns").contains(switch));
    lab.terminate();
    assert_eq!(lab.finish(), Some(0));
    assert!(!shell("ip netns").contains(switch.trim_end_matches("switch")));
}
