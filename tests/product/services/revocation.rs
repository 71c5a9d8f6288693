//! Tokens and keys that end before their time.

use super::*;

#[test]
fn tokens_end_with_a_new_password_a_disabling_and_a_users_re_creation() {
    let Served { mut lab, web } = Served::plain();
    let (api, zoe) = (lab.api(), "users/sip:zoe@example.org");
    let create = || _ = api.ok("POST users", json!({"id": id("zoe"), "password": "zoe-secret"}));
    let change = |keys: serde_json::Value| _ = api.ok(&format!("PATCH {zoe}"), keys);
    let mut old = Vec::new();
    let mut ends_tokens = |act: &dyn Fn()| {
        let tokens = web.tokens("zoe", &[]);
        change(json!({"priority": old.len() + 1}));
        web.holding(&tokens).get(SERVICE).is(200);
        act();
        web.holding(&tokens).kms("keyprov").is(401);
        web.refresh(&tokens, &[]).is(400);
        assert_eq!(connect("zoe").authorise(&web.holding(&tokens)).verdict(), "403 101");
        old.push(tokens);
    };
    create();
    ends_tokens(&|| {
        ["another", "zoe-secret"].into_iter().for_each(|own| change(json!({"password": own})))
    });
    ends_tokens(&|| {
        change(json!({"disabled": true}));
        assert_holds(web.authorise("zoe", &[]).is(403).body(), &["This user is disabled"]);
        change(json!({"disabled": false}));
    });
    ends_tokens(&|| {
        api.ok(&format!("DELETE {zoe}"), "");
        create();
    });

    let [alice, bob, zoe] = ["alice", "bob", "zoe"].map(|name| web.log_in(name));
    lab.edit_site("'alice-secret'", "'another'");
    lab.restart();
    for revoked in old.iter().map(|tokens| web.holding(tokens)).chain([alice]) {
        revoked.get(SERVICE).is(401);
    }
    [bob, zoe].iter().for_each(|own| _ = own.get(SERVICE).is(200));
}

#[test]
fn a_groups_key_is_replaced_when_a_member_is_disabled() {
    let more = group("zone", &["alice", "dave"], END_TO_END);
    let Served { lab, web } = Served::start(Site { more: &more, ..Site::default() }, "");
    let newest =
        || connect("alice").follow(&web, &[&keys_path("zone")]).tags("<GKTP id=").remove(0);
    let first = newest();
    lab.api().ok("PATCH users/sip:dave@example.org", json!({"disabled": true}));
    assert_ne!(newest(), first);
}
