//! `talkplane client` as a person uses it: with a sound card, in a terminal, through pipes and in several calls.

mod pipes;
mod view;

use crate::lab::*;
use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_bench::rig::SoundCard;
use talkplane_client::wav;
use talkplane_codec::signal::tone;

/// A sound card into whose microphone a user hums without end.
struct Headset {
    card: SoundCard,
    played: Vec<i16>,
    _humming: Arc<()>,
}

impl Headset {
    fn of(name: &str) -> Self {
        let (card, humming) = (SoundCard::start().unwrap(), Arc::new(()));
        let (mut microphone, wanted) = (card.microphone().unwrap(), Arc::downgrade(&humming));
        let frame = bytes_of(&tone(pitch(name), 1));
        std::thread::spawn(move || {
            let start = Instant::now();
            for count in (1..).take_while(|_| wanted.strong_count() > 0) {
                // It refuses sound while nobody listens.
                let _ = microphone.write(&frame);
                std::thread::sleep(
                    (start + Duration::from_millis(20) * count)
                        .saturating_duration_since(Instant::now()),
                );
            }
        });
        Self { card, played: Vec::new(), _humming: humming }
    }

    /// Waits until half a second more of a user's tone has come out of the speaker.
    fn plays(&mut self, name: &str) {
        let before = loud_frames(&self.played, name);
        eventually(name, || {
            self.played.extend(self.card.take_played());
            (loud_frames(&self.played, name) >= before + 25).then_some(())
        });
    }
}

fn bytes_of(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
}

#[test]
fn one_live_client_is_heard_through_another_on_the_bearer() {
    let lab =
        Lab::start(Setup::DPDK, Site { chat: "multicast = '232.1.1.1:5004'", ..Site::default() });
    let [mut alices, mut bobs] = ["alice", "bob"].map(Headset::of);
    let [mut alice, mut bob] = [("alice", &alices), ("bob", &bobs)].map(|(name, headset)| {
        let mut console = Console::of(
            headset.card.connect(client_command(&lab, name).args(["--live", "--multicast"])),
        );
        console.does("call @chat").shows("listening to the multicast bearer");
        console
    });
    alice.does("press");
    bobs.plays("alice");
    alice.does("release");
    bob.does("press");
    alices.plays("bob");
    assert!(lab.metric("talkplane_multicast_deliveries") >= 40);
    assert_eq!([loud_frames(&alices.played, "alice"), loud_frames(&bobs.played, "bob")], [0, 0]);
}

#[test]
fn a_missing_device_is_an_error_that_lists_those_there_are() {
    let (lab, card) = (Lab::start(Setup::SOCKETS, Site::default()), SoundCard::start().unwrap());
    for (kind, there) in [("microphone", "FIFO source"), ("speaker", "FIFO sink")] {
        let mut command = client_command(&lab, "alice");
        let error =
            fails(card.connect(command.args(["--live", &format!("--{kind}"), "gramophone"])));
        assert_holds(&error, &[&format!("there is no {kind} \"gramophone\""), there]);
    }
}

#[test]
fn a_speaker_that_stops_is_reported_and_opened_again() {
    let (lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let (first, link) = (SoundCard::start().unwrap(), lab.path("sound"));
    std::os::unix::fs::symlink(first.socket(), &link).unwrap();
    let mut command = client_command(&lab, "bob");
    command.args(["--live", "--microphone", "none", "--speaker", "1"]).env("PULSE_SERVER", &link);
    let mut bob = Console::of(&mut command);
    bob.does("call @chat");
    drop(first);
    bob.shows("the speaker has stopped");
    let mut second = Headset::of("bob");
    std::fs::remove_file(&link)
        .and_then(|()| std::os::unix::fs::symlink(second.card.socket(), &link))
        .unwrap();
    bob.shows("the speaker works again");
    alice.takes_floor(&[]);
    hum_during(&mut alice, || second.plays("alice"));
}

#[test]
fn the_program_links_no_sound_library() {
    let libraries = run(Command::new("ldd").arg(BINARY));
    assert!(
        libraries.contains("libc.so")
            && !libraries.contains("asound")
            && !libraries.contains("pulse"),
        "{libraries}"
    );
}

#[test]
fn a_client_records_two_calls_and_outlasts_the_first() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut bob = Process::spawn(client_command(&lab, "bob").args([
        "--answer",
        "--call",
        &id("chat"),
        "--record",
        "heard.wav",
        "--json",
    ]));
    bob.wait_for("call_began");
    let (mut alice, mut carol) = (Peer::new("alice").joined(), Peer::registered("carol"));
    carol.call("fire");
    eventually("the second call", || {
        (bob.output().matches("call_began").count() == 2).then_some(())
    });
    alice.takes_floor(&[]);
    hum(&mut [&mut alice], 25);
    lab.api().ok(&format!("DELETE calls/{}", lab.call("chat").unwrap()["id"]), "");
    bob.wait_for(r#""event":"call_ended","group":"sip:chat@example.org""#);
    carol.press();
    carol.until("Granted");
    hum(&mut [&mut carol], 25);
    assert_holds(
        &bob.output(),
        &[
            r#""event":"floor_taken","group":"sip:chat@example.org","user":"sip:alice@example.org""#,
            r#""event":"floor_taken","group":"sip:fire@example.org","user":"sip:carol@example.org""#,
        ],
    );
    lab.api().ok(&format!("DELETE calls/{}", lab.call("fire").unwrap()["id"]), "");
    assert_eq!(bob.finish(), Some(0));
    assert_eq!(voices_in(&wav::read(&lab.path("heard.wav")).unwrap()), ["alice", "carol"]);
}

#[test]
fn a_command_names_its_call() {
    let (lab, [alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut bob = Console::new(&lab, "bob");
    bob.does("call @chat").does("call @other").does("press --group chat").shows("floor granted");
    alice.until("Taken bob");
    bob.does("hang-up --group @other").does("release --group @chat");
    alice.until("Idle");
    bob.does("press --group fire").shows("error: ");
}
