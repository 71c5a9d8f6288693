//! The configuration documents, by XCAP.

use super::*;

#[test]
fn the_initial_configuration_needs_no_token_and_says_where_everything_is() {
    let Served { lab: _lab, web } = Served::plain();
    let initial = web.get(INITIAL).is(200);
    assert_eq!(initial.header("content-type"), "application/vnd.3gpp.mcptt-ue-init-config+xml");
    assert_eq!(
        initial.says("idms-auth-endpoint idms-token-endpoint kms CMS-XCAP-root-URI Server-URI"),
        format!("{URL}/authorize {URL}/token {URL} {URL}/xcap-root/ mcptt")
    );
    web.get("org.3gpp.mcptt.user-profile/users/default/mcptt-user-profile.xml").is(200);
    web.get("xcap-caps/global/index").is(200);
    web.get("org.example.unknown/global/index").is(404);
    web.get(SERVICE).is(403);
    assert!(
        web.at("http://127.0.0.1:8443").try_send("GET /jwks", "", "").is_err(),
        "it is HTTPS alone"
    );
}

#[test]
fn without_tls_and_behind_a_proxy_the_documents_have_the_sites_address() {
    let Served { lab: _lab, web } =
        Served::start(Site::default(), "tls = false\nurl = 'https://mc.example.org/'");
    let web = web.at("http://127.0.0.1:8443");
    assert_eq!(web.get(INITIAL).says("kms"), "https://mc.example.org");
    assert_eq!(
        json_in(&web.send("GET /.well-known/openid-configuration", "", ""))["issuer"],
        "https://mc.example.org"
    );
    web.log_in("alice").get(SERVICE).is(200);
}

#[test]
fn a_user_reads_only_its_own_documents_and_changes_none() {
    let Served { lab: _lab, web } = Served::start(
        Site { users: &[("alice", "allow = ['emergency', 'manage-groups']")], ..Site::default() },
        "",
    );
    let (alice, ue) = (web.log_in("alice"), |user| {
        format!("org.3gpp.mcptt.ue-config/users/{}/urn:uuid:1", id(user))
    });
    let profile = alice.get(&profile_path("alice")).is(200);
    assert_eq!(profile.says("allow-emergency-group-call allow-regroup"), "true false");
    assert_eq!(profile.values("uri-entry"), ["alice", "fire", "chat", "other", "parking", "fire"]);
    assert_eq!(
        alice.get(&profile_path("alice").replace('@', "%40").replace(':', "%3A")).body(),
        profile.body()
    );
    alice.get(&ue("alice")).is(200);
    for path in [
        profile_path("bob"),
        profile_path("bob").replace('@', "%40"),
        profile_path("nobody"),
        ue("bob"),
    ] {
        alice.get(&path).is(403);
        connect("alice").subscribe(&alice, &[&path]).is(403);
    }
    for path in [INITIAL, SERVICE, &profile_path("alice"), &ue("alice")] {
        alice.xcap("PUT", path, "", profile.body()).is(403);
        alice.xcap("DELETE", path, "", "").is(403);
    }
}

#[test]
fn an_entity_tag_changes_with_its_document_and_with_nothing_else() {
    let Served { mut lab, web } = Served::plain();
    let (alice, path) = (web.log_in("alice"), profile_path("alice"));
    let tag = alice.get(&path).is(200).header("etag").to_string();
    let statuses = || {
        ["If-None-Match", "If-Match"]
            .map(|name| alice.xcap("GET", &path, &format!("{name}: {tag}"), "").status().unwrap())
    };
    lab.api().ok("PATCH users/sip:bob@example.org", json!({"priority": 3}));
    lab.restart();
    assert_eq!(statuses(), [304, 200]);
    lab.api().ok("PATCH users/sip:alice@example.org", json!({"priority": 3}));
    assert_eq!(statuses(), [200, 412]);
    assert_eq!(
        alice
            .get(&format!("{path}/~~/mcptt-user-profile/Common/MCPTT-group-call/Priority"))
            .is(200)
            .body(),
        "<Priority>3</Priority>"
    );
}

#[test]
fn names_stay_text_in_every_document() {
    let Served { lab, web } = Served::plain();
    let (name, escaped) = ("<b x=\"1\">&amp;]]>", "&lt;b x=&quot;1&quot;&gt;&amp;amp;]]&gt;");
    lab.api().ok("POST users", json!({"id": id("r&d"), "name": name, "password": "r&d-secret"}));
    lab.api().ok(
        "POST groups",
        json!({"id": id("a&b"), "name": name, "members": [id("r&d")], "protection": "end-to-end"}),
    );
    let own = web.log_in("r&d");
    for (path, count) in [(profile_path("r&d"), 3), (group_path("a&b"), 2)] {
        assert_eq!(own.get(&path).is(200).body().matches(escaped).count(), count, "{path}");
    }
    let ue = own.get("org.3gpp.mcptt.ue-config/users/1/1");
    for document in [
        own.get(&profile_path("r&d")),
        own.get(&group_path("a&b")),
        ue,
        own.kms("keyprov/sip:r&d@example.org"),
    ] {
        let text = document
            .is(200)
            .body()
            .replace("&amp;", "")
            .replace("&lt;", "")
            .replace("&gt;", "")
            .replace("&quot;", "");
        assert!(!text.contains('&'), "{text}");
    }
}
