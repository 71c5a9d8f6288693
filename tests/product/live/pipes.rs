//! `--speak -` and `--record -`.

use super::bytes_of;
use crate::lab::*;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use talkplane_codec::signal::tone;

#[test]
fn sound_goes_from_one_pipe_to_another_before_either_has_ended() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let (mut speaker, theirs) = UnixStream::pair().unwrap();
    speaker.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut bob = Process::on_socket(
        client_command(&lab, "bob").args(["--call", &id("chat"), "--record", "-"]),
        theirs.into(),
    );
    bob.wait_for("in a call");
    let (mut alice, mut microphone) = Process::interactive(client_command(&lab, "alice").args([
        "--call",
        &id("chat"),
        "--speak",
        "-",
    ]));
    let endless = "-nostdin -f lavfi -i anullsrc=r=16000:cl=mono -t 0.02 -f wav -";
    microphone
        .write_all(&Command::new("ffmpeg").args(endless.split(' ')).output().unwrap().stdout)
        .unwrap();
    let mut header = [0; 44];
    speaker.read_exact(&mut header).unwrap();
    assert!(header.starts_with(b"RIFF"));

    // The floor is given up in a pause, and taken again.
    for turn in 1..=2 {
        microphone.write_all(&bytes_of(&tone(pitch("alice"), 1).repeat(50))).unwrap();
        let mut heard = Vec::new();
        while loud_frames(&heard, "alice") < 30 {
            let mut frame = [[0; 2]; 320];
            speaker.read_exact(frame.as_flattened_mut()).unwrap();
            heard.extend(frame.map(i16::from_le_bytes));
        }
        eventually("the pause", || {
            (bob.output().matches("floor taken").count() == turn
                && lab.call("chat")?["talkers"][0].is_null())
            .then_some(())
        });
    }
    drop(microphone);
    assert_eq!(alice.finish(), Some(0));
}

#[test]
fn a_pipe_that_is_empty_or_in_another_format_is_an_error_and_takes_no_floor() {
    let (lab, _bob) = Lab::chat::<1>(Setup::SOCKETS, Site::default());
    for (start, cause) in [("", "without any"), ("fLaC and so on", "neither WAV nor raw")] {
        let (mut alice, mut pipe) = Process::interactive(
            client_command(&lab, "alice").args(["--call", "chat", "--speak", "-"]),
        );
        pipe.write_all(start.as_bytes()).unwrap();
        drop(pipe);
        assert_eq!(alice.finish(), Some(1));
        assert_holds(&alice.output(), &[cause]);
    }
    assert_eq!(lab.metric("talkplane_floor_grants"), 0);
}
