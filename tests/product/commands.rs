//! The command line: start-up errors, `check`, `client` and `demo`.

use crate::lab::*;
use std::net::UdpSocket;
use std::process::Command;
use talkplane_client::wav;
use talkplane_codec::signal::tone;

/// What a command prints when it fails on a site file.
fn failure(command: &str, site: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    fails(
        Command::new(BINARY)
            .args([command, "--config", "site.toml"])
            .current_dir(&folder)
            .env("RUNTIME_DIRECTORY", folder.path()),
    )
}

#[test]
fn start_up_stops_with_the_cause() {
    isolate();
    let site = Site::default().text(Setup::SOCKETS);
    let assert_says =
        |site: &str, message: &str| assert!(failure("serve", site).contains(message), "{message}");
    assert_says(&site, "set media.address to an address of this host");
    shell("ip address add 198.51.100.1/32 dev lo; ip address add 2001:db8::1/128 dev lo");
    for (address, message) in [
        (SIP, "SIP over udp on 198.51.100.2:5060: Address already in use"),
        ("198.51.100.1:20007", "media port 198.51.100.1:20007: Address already in use"),
    ] {
        let _taken = UdpSocket::bind(address).unwrap();
        assert_says(&site, message);
    }
    assert_says(&site.replacen("cores = [", "cores = [999, ", 1), "core 999 does not exist");
    if cfg!(feature = "dpdk") {
        assert_says(&Site::default().text(Setup::DPDK), "DPDK found no network device");
    } else {
        assert_says(&site.replace("'socket'", "'dpdk'"), "this build has no DPDK");
    }
}

#[test]
fn check_accepts_the_example_and_both_commands_point_at_a_mistake() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/example-site.toml");
    assert!(
        run(Command::new(BINARY).args(["check", "--config", example]))
            .contains("is valid: 2 users, 1 groups")
    );
    for command in ["check", "serve"] {
        let output = failure(command, "domain = 'example.org'\n[sip]\nlisen = []");
        assert_eq!(
            output,
            "error: site.toml, line 3: sip.lisen: unknown key `lisen`; did you mean `listen`?\n"
        );
    }
}

#[test]
fn clients_speak_a_file_and_record_it() {
    for setup in [Setup::SOCKETS, Setup::DPDK] {
        let lab =
            Lab::start(setup, Site { fire: "multicast = '239.1.1.1:5004'", ..Site::default() });
        let client = |name: &str, arguments: &str| {
            Process::spawn(
                bare_client_command(&lab, name)
                    .args(arguments.split(' '))
                    .env("TALKPLANE_PASSWORD", format!("{name}-secret")),
            )
        };
        wav::write(&lab.path("tone.wav"), &tone(pitch("alice"), 75)).unwrap();
        shell(&format!(
            "cd {}; sox tone.wav -r 44100 -c 2 -b 24 speech.wav",
            lab.folder.path().display()
        ));
        let mut listeners = [
            client("bob", "--answer --record bob.wav --tcp --codec opus"),
            client("carol", "--answer --record carol.wav --multicast"),
        ];
        listeners.iter_mut().for_each(|listener| listener.wait_for("registered as"));

        assert_eq!(
            client("alice", "--call sip:fire@example.org --speak speech.wav").finish(),
            Some(0)
        );
        listeners[0].terminate();
        for (listener, file) in listeners.iter_mut().zip(["bob.wav", "carol.wav"]) {
            assert_eq!(listener.finish(), Some(0));
            assert!(listener.output().contains("floor taken by sip:alice@example.org"));
            assert_eq!(voices_in(&wav::read(&lab.path(file)).unwrap()), ["alice"]);
        }
        assert!(listeners[1].output().contains("listening to the multicast bearer"));

        for (name, arguments, message) in [
            ("outsider", "--call sip:fire@example.org", "403 Forbidden (116 "),
            (
                "alice",
                "--call sip:chat@example.org --speak speech.wav",
                "nobody else is in the call",
            ),
            ("alice", "--call sip:chat@example.org --speak site.toml", "not a PCM WAV file"),
            ("alice", "--answer --record missing/folder.wav", "cannot write missing/folder.wav"),
        ] {
            let mut process = client(name, arguments);
            assert!(process.finish() == Some(1) && process.output().contains(message), "{message}");
        }
    }
}

#[test]
fn the_demo_checks_its_recordings_and_leaves_the_network_alone() {
    isolate();
    let (folder, before) = (tempfile::tempdir().unwrap(), shell("ip address; ip route"));
    let output = run(Command::new(BINARY).args(["demo", "--out"]).arg(folder.path()));
    let driver =
        if cfg!(feature = "dpdk") { "Running on DPDK" } else { "Running on kernel sockets" };
    for words in [
        driver,
        "floor granted",
        "request queued",
        "someone has cut in",
        "both voices, by multicast",
        "drives into the area, and is invited",
        "joins in the middle of the sentence",
        "kB, with 0 % of the speech in the clear",
    ] {
        assert!(output.contains(words), "{output}");
    }
    assert!(wav::read(&folder.path().join("queue-chief.wav")).unwrap().len() > 16_000);
    assert_eq!(shell("ip address; ip route"), before);
}

#[test]
fn the_demo_falls_back_to_sockets_and_can_stay_up() {
    isolate();
    let folder = tempfile::tempdir().unwrap();
    // Without its tools, it cannot make a network of its own.
    shell(&format!("ln -s $(command -v espeak-ng) {}", folder.path().display()));
    let mut demo = Process::spawn(
        Command::new(BINARY)
            .args(["demo", "--stay", "--out"])
            .arg(folder.path())
            .env("PATH", folder.path()),
    );
    demo.wait_for("A cut-in group");
    demo.wait_for("The console is at http://127.0.0.1:8080/#token=demo&user=dispatch");
    let follow = "ctl --token demo events --recent 100 --group sip:triage@example.org";
    Process::spawn(Command::new(BINARY).args(follow.split(' '))).wait_for("joined");
    assert!(demo.output().starts_with("Running on kernel sockets"));
    run(Command::new(BINARY).args("client --user sip:chief@example.org --password demo --call sip:rescue@example.org --seconds 0".split(' ')));
    demo.terminate();
    assert_eq!(demo.finish(), Some(0));
}
