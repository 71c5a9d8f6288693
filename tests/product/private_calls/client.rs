//! `talkplane client` on both sides of a private call.

use super::*;
use std::io::Write;
use talkplane_client::wav;
use talkplane_codec::signal::tone;

fn start_with_tones() -> Lab {
    let lab = start_with(Setup::DPDK, &[], "");
    for name in ["alice", "bob"] {
        wav::write(&lab.path(&format!("{name}.wav")), &tone(pitch(name), 60)).unwrap();
    }
    lab
}

fn recorded(lab: &Lab, file: &str) -> Vec<&'static str> {
    voices_in(&wav::read(&lab.path(file)).unwrap())
}

#[test]
fn two_clients_talk_at_once_in_a_full_duplex_call() {
    let lab = start_with_tones();
    let client = |name: &str, options: &str| {
        let options = format!("{options} --speak {name}.wav --record to-{name}.wav --seconds 3");
        Process::spawn(client_command(&lab, name).args(expand(&options).split(' ')))
    };
    let mut bob = client("bob", "--answer");
    bob.wait_for("registered as");
    let mut alice = client("alice", "--private @bob --full-duplex --codec opus");
    assert_eq!([alice.finish(), bob.finish()], [Some(0); 2]);
    assert_eq!(
        [recorded(&lab, "to-alice.wav"), recorded(&lab, "to-bob.wav")],
        [["bob"], ["alice"]]
    );
}

#[test]
fn the_client_says_that_its_alert_does_not_stand() {
    let users = [("alice", "allow = ['private-call', 'emergency']\ndeny = ['private-alert']")];
    let lab = start_with(Setup::DPDK, &users, "");
    let [mut alice, _bob] = ["alice", "bob"].map(|name| Console::new(&lab, name));
    alice.does("private @bob --emergency --alert").shows("alert cancelled");
}

#[test]
fn the_client_rings_declines_upgrades_and_asks_to_be_called_back() {
    let lab = start_with_tones();
    let [mut alice, mut bob, mut carol] =
        ["alice", "bob", "carol"].map(|name| Console::new(&lab, name));
    let mut dials = |line: &str| writeln!(alice.keys, "{}", expand(line)).unwrap();
    dials("private @bob --answer-mode manual");
    bob.shows("ringing").does("decline");
    dials("private @bob @carol");
    carol.shows("ringing");
    bob.shows("ringing").does("accept");
    alice.shows("(110 ").shows("private call with @bob").shows("ok");
    alice.does("upgrade emergency").does("speak alice.wav");
    bob.shows("emergency raised").shows("floor idle").does("save heard.wav");
    assert_eq!(recorded(&lab, "heard.wav"), ["alice"]);
    alice.does("downgrade emergency").does("hang-up");
    bob.shows("emergency cancelled").shows("has ended");

    alice.does("call-back @bob --urgency high");
    bob.shows("@alice").does("aliases @medic").does("pre-establish");
    alice.does("private @medic --to-alias").does("hang-up");
    bob.shows("has ended");
    alice.does("pre-establish").does("private @bob").does("speak alice.wav");
    bob.shows("floor taken by @alice").shows("floor idle").does("save again.wav");
    assert_eq!(recorded(&lab, "again.wav"), ["alice"]);
    assert_eq!(alice.process.output().matches("error").count(), 1);
}
