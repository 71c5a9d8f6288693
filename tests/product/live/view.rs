//! The terminal view, through a pseudo-terminal and a terminal emulator that we did not write.

use super::Headset;
use crate::lab::*;
use nix::pty::{Winsize, openpty};
use std::fs::File;
use std::io::{Read, Write};
use std::process::Command;
use std::sync::{Arc, Mutex};

/// Space going down and coming up, in a terminal that tells of both.
const SPACE_DOWN: &str = "\x1b[32;1:1u";
const SPACE_UP: &str = "\x1b[32;1:3u";

struct Terminal {
    process: Process,
    keys: File,
    emulator: Arc<Mutex<vt100::Parser>>,
}

impl Terminal {
    fn run(lab: &Lab, client: &Command, headset: &Headset) -> Self {
        let pair = openpty(&Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 }, None)
            .unwrap();
        let mut command = Command::new("setsid");
        command
            .arg("--ctty")
            .arg(client.get_program())
            .args(client.get_args())
            .current_dir(&lab.folder);
        let process = Process::on_socket(headset.card.connect(&mut command), pair.slave);
        let (keys, emulator) =
            (File::from(pair.master), Arc::new(Mutex::new(vt100::Parser::new(24, 100, 0))));
        let (mut output, screen) = (keys.try_clone().unwrap(), emulator.clone());
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(len @ 1..) = output.read(&mut bytes) {
                screen.lock().unwrap().process(&bytes[..len]);
            }
        });
        Self { process, keys, emulator }
    }

    fn types(&mut self, keys: &str) {
        self.keys.write_all(keys.as_bytes()).unwrap();
    }

    fn screen(&self) -> String {
        self.emulator.lock().unwrap().screen().contents()
    }

    /// Waits for a line that holds each of these.
    #[track_caller]
    fn shows(&self, parts: &[&str]) {
        let is_it = |line: &str| parts.iter().all(|part| line.contains(part));
        eventually(&parts.join(" "), || self.screen().lines().any(is_it).then_some(()));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.screen());
        }
    }
}

#[test]
fn a_person_listens_queues_talks_and_raises_an_emergency_by_keys() {
    let users = &[("bob", "allow = ['emergency', 'cancel-emergency']")];
    let chat = "multicast = '239.1.1.1:5004'";
    let (lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site { users, chat, ..Site::default() });
    let mut headset = Headset::of("bob");
    let mut client = client_command(&lab, "bob");
    client.args(["--live", "--multicast", "--call", "chat"]);
    let mut bob = Terminal::run(&lab, &client, &headset);
    bob.shows(&["> chat", "multicast"]);
    bob.shows(&["fire", "no call"]);
    bob.shows(&["Microphone", "██████████"]);

    alice.takes_floor(&[]);
    bob.shows(&["> chat", "alice"]);
    hum(&mut [&mut alice], 50);
    headset.plays("alice");
    bob.types(" ");
    bob.shows(&["> chat", "alice", "queued, no. 1"]);
    alice.release();
    bob.shows(&["Talk now, on chat"]);
    alice.until("Taken bob");
    let mut packets = 0;
    eventually("bob's voice", || {
        packets += alice.heard().len();
        (packets > 50).then_some(())
    });
    bob.types(" ");
    alice.until("Idle");

    // A held key talks until it comes up, or the window loses the focus.
    for end in [SPACE_UP, "\x1b[O"] {
        bob.types(SPACE_DOWN);
        alice.until("Taken bob");
        alice.heard();
        (0..25).for_each(|_| _ = Packet::next(&alice.audio));
        bob.types(end);
        alice.until("Idle");
        bob.shows(&["Press Space to talk on chat"]);
    }

    bob.types("e");
    bob.shows(&["> chat", "EMERGENCY bob"]);
    assert_eq!(lab.call("chat").unwrap()["priority"], "emergency");
    bob.types("c");
    eventually("the end of the emergency", || {
        (lab.call("chat")?["priority"] == "normal").then_some(())
    });

    // Nobody is invited to a chat, so the view joins it again by itself.
    let first = lab.call("chat").unwrap()["id"].take();
    lab.api().ok(&format!("DELETE calls/{first}"), "");
    eventually("the next call", || lab.call("chat").filter(|call| call["id"] != first));
    bob.types("\x1b[B");
    bob.shows(&["Press Space to talk on fire"]);
    bob.types("q");
    assert_eq!(bob.process.finish(), Some(0));
    eventually("the shell's screen", || {
        (!bob.emulator.lock().unwrap().screen().alternate_screen()).then_some(())
    });
}
