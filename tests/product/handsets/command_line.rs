//! `talkplane client --url`, on a site with the default TLS.

use super::*;
use std::process::Command;
use talkplane_client::wav;

#[test]
fn a_url_a_name_and_a_password_make_a_protected_call() {
    let authority = Authority::new();
    let more = authority.table("example.org")
        + "[services]\nlisten = '127.0.0.1:8443'\n[[user]]\nid = 'sip:guest@elsewhere.example'\npassword = 'guest-secret'";
    let lab = Lab::start(Setup::DPDK, Site { more: &more, ..site() });
    let client = |arguments: &str| {
        let mut command = Command::new(BINARY);
        command
            .args(format!("client --url https://127.0.0.1:8443 {arguments}").split(' '))
            .current_dir(&lab.folder);
        command
    };
    let handset = |name: &str, more: &str| {
        client(&format!(
            "--authorities {} --user {name} --password {name}-secret {more}",
            authority.path("root.pem")
        ))
    };
    wav::write(&lab.path("said.wav"), &tone(pitch("alice"), 50)).unwrap();
    let mut bob = Process::spawn(&mut handset("bob", "--answer --record heard.wav"));
    bob.wait_for("sip:bob@example.org");
    let said = run(&mut handset("alice", "--call sip:fire@example.org --speak said.wav"));
    assert_holds(&said, &["protected from end to end", "floor granted"]);
    assert_eq!(bob.finish(), Some(0));
    assert_holds(
        &run(&mut handset("guest", "--do presence")),
        &["registered as sip:guest@elsewhere.example"],
    );
    assert_eq!(voices_in(&wav::read(&lab.path("heard.wav")).unwrap()), ["alice"]);

    assert_holds(
        &fails(&mut handset("nobody", "--answer")),
        &["cannot sign in at", "the name or the password is wrong"],
    );
    assert_holds(
        &fails(&mut client("--user bob --password bob-secret --answer")),
        &["certificate"],
    );
}
