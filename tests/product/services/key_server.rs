//! The KMS and the group keys in a process of their own.

use super::client_keys::takes_floor_under;
use super::*;

const KEY_SERVER: &str = "https://127.0.0.1:9443";
const TOKEN: &str = "only the media server has this";

/// A server that relies on a key server, and that one's file.
fn start() -> Served {
    let authority = Authority::new();
    let root = authority.path("root.pem");
    let lines = format!(
        "url = '{URL}'\nauthorities = '{root}'\nkey_server = {{ url = '{KEY_SERVER}', token = '{TOKEN}' }}"
    );
    let served = Served::under(authority, Site { fire: END_TO_END, ..Site::default() }, &lines);
    let file = format!(
        "domain = 'example.org'\nlisten = '127.0.0.1:9443'\nprovider = '{URL}'\nauthorities = '{root}'\ntoken = '{TOKEN}'\n{}",
        served.web.authority.table("keys.example.org")
    );
    std::fs::write(served.lab.path("keys.toml"), file).unwrap();
    served
}

fn launch(lab: &Lab) -> Process {
    let mut process = Process::spawn(
        talkplane().args(["key-server", "--config", "keys.toml"]).current_dir(&lab.folder),
    );
    process.wait_for("ready");
    process
}

#[test]
fn a_handset_has_its_keys_from_the_key_server_and_signs_in_while_that_is_away() {
    let Served { lab, web } = start();
    let mut key_server = launch(&lab);
    assert_eq!(web.get(INITIAL).says("kms"), KEY_SERVER);
    let (web, mut alice) = (web.log_in("alice"), connect("alice"));
    assert_holds(web.kms("keyprov").is(404).body(), &[KEY_SERVER]);
    let identity = Identity::fetch(&web.at(KEY_SERVER), "alice");
    alice.share(&web, &identity.seal(&Key::csk())).is(200);
    let key = key_in(&connect("alice").follow(&web, &[&keys_path("fire")]), &identity);

    key_server.kill();
    let csk = Key::csk();
    alice.share(&web, &identity.seal(&csk)).is(200);
    let _listener = Peer::new("erin").joined();
    takes_floor_under(&mut alice, &csk);
    assert!(messages_in(&alice.follow(&web, &[&keys_path("fire")])).is_empty());
    let mut key_server = launch(&lab);
    assert_eq!(key_in(&alice.receives("NOTIFY"), &identity), key);
    key_server.terminate();
    assert_eq!(key_server.finish(), Some(0));
}

#[test]
fn neither_a_user_nor_the_media_server_gets_the_others_keys() {
    let Served { lab, web } = start();
    let _key_server = launch(&lab);
    let (alice, media_server) =
        (web.log_in("alice").at(KEY_SERVER), web.at(KEY_SERVER).showing(TOKEN));
    let order = |web: &Web, member: &str| {
        let order = json!({"group": id("fire"), "generation": 1, "member": member});
        web.send(
            "POST /media-server/v1/group-key",
            "Content-Type: application/json",
            &order.to_string(),
        )
    };
    alice.kms(&format!("keyprov/{}", id("bob"))).is(403);
    alice.send("POST /media-server/v1/keys", "", "").is(403);
    order(&alice, &id("alice")).is(403);
    media_server.kms("keyprov").is(401);
    order(&media_server, &id("alice")).is(200);
    order(&media_server, SERVER).is(403);
}
