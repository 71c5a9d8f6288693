//! Linphone as Dave's phone, behind a NAT.

use crate::lab::*;
use std::io::Write;
use std::process::{ChildStdin, Command};
use talkplane_client::wav;
use talkplane_codec::signal::tone;

const HOST: &str = "198.51.100.13";
const CODECS: [(&str, u32, u32); 4] =
    [("opus", 48_000, 2), ("G722", 8000, 1), ("PCMU", 8000, 1), ("PCMA", 8000, 1)];

struct Linphone {
    process: Process,
    input: ChildStdin,
}

impl Linphone {
    /// Starts it with only one of our codecs. It plays Dave's tone, and records what it hears.
    fn start(lab: &Lab, codec: &str) -> Self {
        let codecs = (0..).zip(CODECS).map(|(at, (name, rate, channels))| {
            let enabled = u8::from(name == codec);
            format!("[audio_codec_{at}]\nmime={name}\nrate={rate}\nchannels={channels}\nenabled={enabled}\n")
        });
        let config = format!(
            "[sip]\nbind_address={HOST}\nsip_port=5080\nsip_tcp_port=0\nsip_tls_port=0\nuse_ipv6=0\nuse_rfc2833=1\ndefault_proxy=0\n\
             [rtp]\nbind_address={HOST}\n[sound]\nechocancellation=0\n\
             [proxy_0]\nreg_proxy=<sip:{SIP}>\nreg_route=<sip:{SIP};lr>\nreg_identity=sip:dave@example.org\nreg_sendregister=1\n\
             [auth_info_0]\nusername=dave\npasswd=dave-secret\nrealm=example.org\n{}",
            String::from_iter(codecs)
        );
        std::fs::write(lab.path("linphonerc"), config).unwrap();
        std::fs::create_dir_all(lab.path(".local/share/linphone")).unwrap();
        wav::write(&lab.path("tone.wav"), &tone(pitch("dave"), 3000)).unwrap();
        let mut command = Command::new("linphonec");
        command.args(["-a", "-c"]).arg(lab.path("linphonerc")).env("HOME", lab.folder.path());
        let (process, input) = Process::interactive(command.current_dir(&lab.folder));
        let mut phone = Self { process, input };
        phone.command("soundcard use files\nplay tone.wav\nrecord heard.wav");
        phone.process.wait_for("record heard.wav");
        lab.wait_for_metric("talkplane_clients ", 1);
        phone
    }

    fn command(&mut self, line: &str) {
        writeln!(self.input, "{line}").unwrap();
    }

    /// Waits until it has started its media this many times.
    fn wait_for_media(&mut self, times: usize) {
        let started = || self.process.output().matches("Media streams established").count();
        eventually("Linphone's media", || (started() >= times).then_some(()));
    }

    fn talks_to(&mut self, listener: &Peer) {
        self.command("*");
        listener.until("Taken dave");
        hum(&mut [], 40);
        self.command("#");
        listener.until("Idle");
        assert_eq!(listener.voices_heard(), ["dave"]);
    }
}

fn talks_and_listens_through_a_hold(dials: bool) {
    for (codec, ..) in CODECS {
        let users = [("dave", "profile = 'phone'\naffiliate = ['sip:fire@example.org']")];
        let lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
        translate(HOST, "40000-40099");
        let mut phone = Linphone::start(&lab, codec);
        let mut bob = Peer::registered("bob");
        if dials {
            phone.command("call sip:fire@example.org");
            bob.answer();
        } else {
            bob.call("fire");
        }
        phone.wait_for_media(1);
        let legs = lab.call("fire").unwrap()["legs"].to_string();
        assert_holds(
            &legs,
            &[&format!("\"codec\":\"{}\"", codec.to_lowercase()), "198.51.100.15:"],
        );
        phone.talks_to(&bob);

        phone.command("pause");
        phone.process.wait_for("is now paused");
        phone.command("resume");
        phone.wait_for_media(2);
        phone.talks_to(&bob);
        bob.press();
        bob.until("Granted");
        hum(&mut [&mut bob], 60);

        phone.command("quit");
        bob.is_released();
        phone.process.finish();
        shell(&format!("cd {}; sox heard.wav -r 16000 -c 1 mono.wav", lab.folder.path().display()));
        assert!(loud_frames(&wav::read(&lab.path("mono.wav")).unwrap(), "bob") >= 10, "in {codec}");
    }
}

#[test]
fn it_dials_in_with_each_codec() {
    talks_and_listens_through_a_hold(true);
}

#[test]
fn it_is_invited_with_each_codec() {
    talks_and_listens_through_a_hold(false);
}
