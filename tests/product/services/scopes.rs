//! What each service wants of a token.

use super::*;

/// The statuses of SIP, the KMS, the configuration and the groups, for Alice's token.
fn statuses(alice: &mut Peer, web: &Web) -> [u16; 4] {
    [
        alice.authorise(web),
        web.kms("keyprov"),
        web.get(&profile_path("alice")),
        web.get(&group_path("fire")),
    ]
    .map(|response| response.status().unwrap())
}

#[test]
fn each_service_takes_only_its_own_scope_under_either_name() {
    let Served { lab: _lab, web } = Served::plain();
    let mut alice = connect("alice");
    let older = ["ptt", "key_management", "config_management", "group_management"]
        .map(|name| format!("3gpp:mcptt:{name}_server"));
    for (index, scope) in
        SCOPES.into_iter().enumerate().chain(older.iter().map(String::as_str).enumerate())
    {
        let own = web.holding(&web.tokens("alice", &[("scope", scope)]));
        let expected = std::array::from_fn(|service| if service == index { 200 } else { 403 });
        assert_eq!(statuses(&mut alice, &own), expected, "{scope}");
        for (service, path) in [(2, SERVICE), (3, &group_path("fire"))] {
            assert_eq!(alice.subscribe(&own, &[path]).status(), Some(expected[service]), "{scope}");
        }
    }
}

#[test]
fn no_service_takes_an_id_token_a_changed_token_or_an_asserted_identity() {
    let Served { lab: _lab, web } = Served::plain();
    let (mut alice, tokens) = (connect("alice"), web.tokens("alice", &[]));
    assert_eq!(statuses(&mut alice, &web.holding(&tokens)), [200; 4]);
    assert_eq!(statuses(&mut alice, &web.showing(tokens["id_token"].as_str().unwrap())), [403; 4]);

    let (own, bobs) = (web.holding(&tokens).token, web.log_in("bob").token);
    let changed =
        format!("{}.{}", own.rsplit_once('.').unwrap().0, bobs.rsplit_once('.').unwrap().1);
    for token in [&*changed, "opaque"] {
        assert_eq!(statuses(&mut alice, &web.showing(token)), [403, 401, 401, 401]);
    }
    assert_eq!(alice.authorise(&web.showing(&bobs)).verdict(), "403 101");
    web.kms("keyprov").is(403);
    web.xcap(
        "GET",
        &profile_path("alice"),
        "X-3GPP-Asserted-Identity: \"sip:alice@example.org\"",
        "",
    )
    .is(403);
}
