//! A disk that is full, stuck or not there.

use super::*;
use nix::sched::{CloneFlags, unshare};

#[test]
fn a_full_disk_touches_no_call_and_what_it_cost_is_counted_marked_and_alerted() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    let on_disk = |lab: &Lab, script| in_folder(lab.folder.path(), script);
    on_disk(
        &lab,
        "mount --make-rprivate /; mkdir recordings; mount -t tmpfs -o size=2m small recordings",
    );
    lab.edit_site("[api]", &format!("{RECORDING}[api]"));
    lab.restart();
    let (api, [mut alice, bob]) =
        (lab.api(), ["alice", "bob"].map(|name| Peer::new(name).joined()));
    hums(&mut alice);
    ended(&api, "", 1);
    bob.heard();

    on_disk(&lab, "head -c 3M /dev/zero > recordings/filler || true");
    alice.press();
    alice.until("Granted");
    eventually("the loss", || {
        hum(&mut [&mut alice], 50);
        assert_eq!(bob.heard().len(), 50);
        (lab.metric("unrecorded_packets") > 0).then_some(())
    });
    lab.wait_for_metric("recording_failing", 1);
    assert_holds(api.get("status")["recording_error"].as_str().unwrap(), &["cannot write to"]);

    on_disk(&lab, "rm recordings/filler");
    hum(&mut [&mut alice], 25);
    alice.release();
    let burst = ended(&api, "", 2).remove(1);
    assert_eq!(burst["unrecorded_packets"], lab.metric("unrecorded_packets"));
    assert_eq!(heard(&api, "", 2), ["alice: alice"; 2]);
    run(talkplane().arg("verify-recordings").arg(lab.path("recordings")));
    on_disk(&lab, "umount -l recordings");
}

#[test]
fn a_disk_that_does_not_answer_touches_no_call() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    // Opening a pipe waits for its reader, as a write waits for a disk that hangs.
    in_folder(lab.folder.path(), "mkdir recordings; mkfifo recordings/next.draft");
    lab.edit_site("[api]", &format!("{RECORDING}[api]"));
    lab.restart();
    let [mut alice, bob] = ["alice", "bob"].map(|name| Peer::new(name).joined());
    alice.press();
    alice.until("Granted");
    eventually("the loss", || {
        hum(&mut [&mut alice], 100);
        assert_eq!(bob.heard().len(), 100);
        (lab.metric("unrecorded_packets") > 0).then_some(())
    });
    assert_holds(lab.api().get("status")["recording_error"].as_str().unwrap(), &["too slow"]);
    lab.server.terminate();
    assert_eq!(lab.server.finish(), Some(0));
}

#[test]
fn a_folder_that_cannot_be_made_is_named_by_check_and_stops_no_start() {
    let more = "[recording]\nfolder = 'site.toml/recordings'";
    let (lab, [mut alice, bob]) = Lab::chat(Setup::SOCKETS, Site { more, ..Site::default() });
    alice.talks_to(&[&bob]);
    lab.wait_for_metric("recording_failing", 1);
    let check =
        talkplane().args(["check", "--config"]).arg(lab.path("site.toml")).output().unwrap();
    assert_holds(
        str::from_utf8(&check.stderr).unwrap(),
        &["nothing would be recorded", "site.toml cannot be written to"],
    );
}
