//! Exports, holds, the audit trail and the hash chain.

use super::*;
use std::io::Write;
use talkplane_codec::FRAME;
use talkplane_codec::signal::{likeness, tone};

fn verify(lab: &Lab, more: &[&str]) -> std::process::Command {
    let mut command = talkplane();
    command.arg("verify-recordings").arg(lab.path("recordings")).args(more);
    command
}

#[test]
fn a_phrase_is_found_by_user_and_time_after_a_kill_and_one_changed_byte_fails_verification() {
    let users = [("alice", r#"name = '../../=cmd|"<b>'"#)];
    let site = Site { users: &users, more: RECORDING, ..Site::default() };
    let (mut lab, [carol]) = (Lab::start(Setup::DPDK, site), [Peer::new("carol").joined()]);
    let phrase = voice::speech(
        &lab.path("phrase.wav"),
        "Mayday, mayday. Engine one, second floor, low on air.",
    );
    let other =
        voice::speech(&lab.path("other.wav"), "Ladder two is back at the station and ready.");
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Console::new(&lab, name));
    for (talker, file) in [(&mut alice, "other.wav"), (&mut bob, "phrase.wav")] {
        talker.does("call @chat").does(&format!("speak {file}"));
    }
    let api = lab.api();
    ended(&api, "", 2);
    let since = humantime::format_rfc3339_millis(std::time::SystemTime::now());
    // The server dies in the middle of this burst, a second after the phrase.
    wav::write(&lab.path("long.wav"), &[phrase.clone(), tone(400, 1000)].concat()).unwrap();
    carol.heard();
    writeln!(alice.keys, "speak long.wav").unwrap();
    (0..phrase.len() / FRAME + 50).for_each(|_| _ = Packet::next(&carol.audio));
    lab.restart();

    let (manifest, folder) = exported(&lab, &format!("--user alice --since {since}"));
    let burst = &manifest["bursts"][0];
    let samples = wav::read(&folder.join(burst["file"].as_str().unwrap())).unwrap();
    assert!(likeness(&phrase, &samples) > 0.9 && likeness(&other, &samples) < 0.7);
    assert_eq!([&burst["state"], &burst["names"][id("alice")]], ["cut-off", r#"../../=cmd|"<b>"#]);
    let paths = in_folder(lab.folder.path(), "tar -tf export-*.tar");
    let is_plain =
        |path: &str| path.chars().all(|c| c.is_ascii_alphanumeric() || "-./".contains(c));
    assert!(
        paths
            .lines()
            .all(|path| path.starts_with("talkplane-") && is_plain(path) && !path.contains(".."))
    );

    let head = manifest["archives"][0]["head"].as_str().unwrap();
    assert_holds(&run(&mut verify(&lab, &["--head", head])), &["are as they were written"]);
    let file = lab.path("recordings/00000001.journal");
    let mut bytes = std::fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(file, bytes).unwrap();
    let output = verify(&lab, &[]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_holds(
        str::from_utf8(&output.stdout).unwrap(),
        &["00000001.journal is changed in the block at byte"],
    );
}

#[test]
fn listening_exporting_and_holding_are_audited() {
    let (lab, [mut alice, _bob]) =
        Lab::chat(Setup::SOCKETS, Site { more: RECORDING, ..Site::default() });
    hums(&mut alice);
    let api = lab.api();
    audio(&api, &ended(&api, "", 1)[0]);
    assert_eq!(api.get("bursts/1")["user"], id("alice"));
    run(&mut lab.ctl("bursts audio 1 one.wav"));
    assert_eq!(api.send("GET bursts/export?group=chat", "").status, 200);
    api.ok("PUT holds/Mill%20Road", json!({"group": "chat"}));
    run(lab.ctl("holds place --group chat").arg("Mill Road"));
    assert_eq!(api.refusal("PUT holds/Mill%20Road", json!({"user": "alice"})), "409");
    assert_eq!(
        [api.refusal("PUT holds/all", "{}"), api.refusal("GET bursts/export?user=bob", "")],
        ["422", "404"]
    );
    assert_eq!(api.refusal("PUT holds/typo", json!({"group": "caht"})), "422 group");
    assert_eq!(api.column("holds", "group"), ["chat"]);
    assert_holds(&run(&mut lab.ctl("holds list")), &["Mill Road", "api.token"]);
    api.ok("DELETE holds/Mill%20Road", "");
    api.has_driven(&["recordings"]);

    let starts = [
        "released the hold",
        "placed the hold",
        "placed the hold",
        "exported the bursts on chat, 1 in all",
        "listened to burst 1",
        "listened to burst 1",
    ];
    let details = api.column("audit?operator=api.token", "detail");
    assert!(
        details.len() == starts.len()
            && details.iter().zip(starts).all(|(own, start)| own.starts_with(start)),
        "{details:?}"
    );
}

#[test]
fn a_full_folder_loses_its_oldest_bursts_but_for_those_that_are_held() {
    let more = format!("{RECORDING}max_gigabytes = 0.001");
    let (lab, [mut alice, mut bob, mut carol]) =
        Lab::chat(Setup::SOCKETS, Site { more: &more, ..Site::default() });
    let api = lab.api();
    hums(&mut alice);
    api.ok("PUT holds/inquiry", json!({"user": "alice"}));
    let mut fill = |rounds| {
        bob.press();
        bob.until("Granted");
        for _ in 0..rounds {
            (0..100).for_each(|_| bob.say(&"x".repeat(1000)));
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
        bob.release();
        bob.until("Idle");
    };
    fill(3);
    hums(&mut carol);
    ended(&api, "user=carol", 1);
    eventually("the oldest to go", || {
        fill(2);
        api.column("bursts?user=carol", "id").is_empty().then_some(())
    });
    assert_eq!(heard(&api, "user=alice", 1), ["alice: alice"]);
    run(&mut verify(&lab, &[]));
}
