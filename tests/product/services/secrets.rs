//! The master secrets: where they are kept, and where they never show.

use super::client_keys::takes_floor_under;
use super::*;
use std::os::unix::fs::PermissionsExt;

/// Checks that no secret of these, as they are stored, is in a server's log or in what its API answers.
fn check_hidden(lab: &Lab, stored: &str, more: &[&str]) {
    let stored: serde_json::Value = serde_json::from_str(stored).unwrap();
    // The end of a key in PKCS #8 is private, where its start is not.
    let tails = ["seed", "token_key"]
        .map(|name| stored[name].as_str().unwrap())
        .map(|own| &own[own.len() - 32..]);
    let api = lab.api();
    let routes = api
        .routes()
        .map(|(route, _)| route)
        .filter(|own| own.starts_with("GET") && !own.contains('{') && !own.ends_with("events"));
    let answers =
        Vec::from_iter(routes.map(|route| Reply::to(lab.api_port, &route, "token", b"").text()));
    assert!(answers.len() > 10);
    for text in answers.into_iter().chain([lab.server.output()]) {
        for secret in tails.iter().chain(more) {
            assert!(!text.to_lowercase().contains(&secret.to_lowercase()), "{secret} is in {text}");
        }
    }
}

#[test]
fn a_kill_changes_no_key_and_ends_no_login_and_nothing_shows_a_secret() {
    let Served { mut lab, web } = Served::start(Site { fire: END_TO_END, ..Site::default() }, "");
    let tokens = web.tokens("alice", &[]);
    let (alice, csk) = (web.holding(&tokens), Key::csk());
    let identity = Identity::fetch(&alice, "alice");
    let group_key = || key_in(&connect("alice").follow(&alice, &[&keys_path("fire")]), &identity);
    let certificate = || alice.kms("init").is(200).says("PubEncKey PubAuthKey");
    let before = (certificate(), group_key());

    lab.restart();
    assert_eq!((certificate(), group_key()), before);
    web.refresh(&tokens, &[]).is(200);
    connect("alice").share(&alice, &identity.seal(&csk)).is(200);
    let file = lab.path("services.secrets");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (gmk, signing) =
        (hex::encode(before.1.secret), alice.kms("keyprov").values("UserSigningKeySSK"));
    let others = [
        &alice.token,
        &web.log_in("alice").token,
        &gmk,
        &hex::encode(csk.secret),
        &signing[0],
        "alice-secret",
    ];
    check_hidden(&lab, &std::fs::read_to_string(file).unwrap(), &others);
}

#[test]
fn damaged_secrets_stop_the_start_and_are_neither_replaced_nor_quoted() {
    let Served { mut lab, web: _web } = Served::plain();
    lab.server.kill();
    let (file, stored) = (
        lab.path("services.secrets"),
        std::fs::read_to_string(lab.path("services.secrets")).unwrap(),
    );
    std::fs::write(&file, &stored[..200]).unwrap();
    let output = fails(&mut Lab::command(&lab.folder));
    assert_holds(&output, &["services.secrets", "restore them from a backup"]);
    assert!(!output.contains(&stored[10..40]));
    assert_eq!(std::fs::read_to_string(file).unwrap(), stored[..200]);
}

#[test]
fn a_clusters_nodes_share_the_secrets_and_a_successor_goes_on_with_them() {
    let authority = Authority::new();
    let more = tables(&authority, "");
    let cluster =
        Cluster::start(Setup::SOCKETS, Site { fire: END_TO_END, more: &more, ..Site::default() });
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let first = Web::new(URL, authority);
    let second = first.at("https://127.0.0.1:8444");
    let tokens = json_in(&second.redeem(&first.code("alice", &[]), &[]).is(200));
    let (web, mut alice, csk) =
        (second.holding(&tokens), Cluster::peer("alice", "c2", true), Key::csk());
    let identity = Identity::fetch(&first.holding(&tokens), "alice");
    alice.share(&web, &identity.seal(&csk)).is(200);
    let key = key_in(&alice.follow(&web, &[&keys_path("fire"), &profile_path("alice")]), &identity);
    let certificate = web.kms("init").says("PubEncKey PubAuthKey");

    c1.server.kill();
    let init = || web.try_send("POST /keymanagement/identity/v1/init", "", "").ok();
    let after =
        eventually("the successor's KMS", || init().filter(|own| own.status() == Some(200)));
    assert_eq!(after.says("PubEncKey PubAuthKey"), certificate);
    second.refresh(&tokens, &[]).is(200);
    assert_eq!(
        key_in(&Cluster::peer("alice", "c2", true).follow(&web, &[&keys_path("fire")]), &identity),
        key
    );
    c2.api().ok("PATCH users/sip:alice@example.org", json!({"name": "Alice"}));
    let tag = web.get(&profile_path("alice")).header("etag").to_string();
    eventually("the subscriber to be told", || {
        alice.receives("NOTIFY").body().contains(&format!("new-etag={tag}")).then_some(())
    });
    eventually("the media node", || {
        c2.api().column("nodes", "linked").iter().filter(|own| *own == "true").nth(1).map(drop)
    });
    let _listener = Cluster::peer("erin", "c2", false).with(|erin| _ = erin.call("chat"));
    takes_floor_under(&mut alice, &csk);

    let stored = cluster
        .etcdctl("get --prefix --print-value-only /talkplane/example.org/data/record/secret");
    check_hidden(&c2, &stored, &[]);
    assert!(!c1.path("services.secrets").exists() && !c2.path("services.secrets").exists());
}
