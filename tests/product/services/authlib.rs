//! The identity provider, as Authlib's OpenID Connect client finds it.

use super::*;
use std::process::Command;

#[test]
fn authlib_discovers_the_provider_logs_in_validates_the_id_token_and_refreshes() {
    let Served { lab, web } =
        Served::start(Site { sip: "require_token = true", ..Site::default() }, "");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/product/services/log_in.py");
    // Debian's packages are for Debian's interpreter.
    let output = run(Command::new("/usr/bin/python3").args([
        script,
        URL,
        &web.authority.path("root.pem"),
        "alice",
        "alice-secret",
    ]));
    let result: serde_json::Value = serde_json::from_str(&output).unwrap();
    assert_eq!(
        [&result["claims"]["mcptt_id"], &result["claims"]["acr"]],
        [&id("alice"), "3gpp:acr:password"]
    );

    let [first, narrowed] = ["first", "second"].map(|name| web.holding(&result[name]));
    first.kms("init").is(200);
    narrowed.kms("init").is(403);
    let mut alice = connect("alice");
    alice.authorise(&narrowed).is(200);
    alice.call("chat");
    assert_eq!(lab.metric("talkplane_logins"), 1);
}
