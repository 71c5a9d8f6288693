//! The events that a handset subscribes to as it starts: xcap-diff, reg and poc-settings.

use super::*;

/// How a NOTIFY tells of a document that has this entity tag now.
fn current(web: &Web, path: &str) -> String {
    format!("new-etag={}", web.get(path).is(200).header("etag"))
}

#[test]
fn a_change_by_the_api_reaches_a_subscriber_whose_token_comes_before_its_service_authorisation() {
    let Served { lab, web } =
        Served::start(Site { sip: "require_token = true", ..Site::default() }, "");
    let (own, mut alice, profile) = (web.log_in("alice"), connect("alice"), profile_path("alice"));
    assert_eq!(alice.subscribe(&web, &[&profile]).verdict(), "404 141");
    assert_eq!(alice.subscribe(&web.log_in("bob"), &[&profile]).verdict(), "403 101");
    let (first, before) = (alice.follow(&own, &[&profile, SERVICE]), current(&own, &profile));
    assert_eq!(first.header("Content-Type"), "application/xcap-diff+xml");
    assert_holds(
        first.body(),
        &[
            &format!("xcap-root=\"{URL}/xcap-root/\""),
            &format!("sel=\"{profile}\" {before}"),
            &current(&own, SERVICE),
        ],
    );
    assert_eq!(alice.refusal("chat").verdict(), "404 141");

    lab.api().ok("PATCH users/sip:alice@example.org", json!({"allow": ["emergency"]}));
    let second = alice.receives("NOTIFY");
    assert_holds(second.body(), &[&before.replace("new-", "previous-"), &current(&own, &profile)]);
    assert_eq!(second.body().matches("<document").count(), 1);
}

#[test]
fn a_folder_stands_for_the_users_documents_as_they_come_and_go() {
    let Served { lab, web } = Served::plain();
    let (own, mut outsider, zone) =
        (web.log_in("outsider"), connect("outsider"), group_path("zone"));
    let first =
        outsider.follow(&own, &["org.openmobilealliance.groups/", "org.3gpp.mcptt.ue-config/"]);
    let [_, only] = Vec::from_iter(first.body().split("sel=\""))[..] else { panic!("{first:?}") };
    assert_holds(only, &[&current(&own, only.split('"').next().unwrap())]);

    lab.api().ok("POST groups", json!({"id": id("zone"), "members": [id("outsider")]}));
    let tag = current(&own, &zone);
    assert_holds(outsider.receives("NOTIFY").body(), &[&format!("sel=\"{zone}\" {tag}/>")]);
    lab.api().ok("DELETE groups/sip:zone@example.org", "");
    assert_holds(
        outsider.receives("NOTIFY").body(),
        &[&format!("sel=\"{zone}\" {}/>", tag.replace("new-", "previous-"))],
    );
}

#[test]
fn a_subscription_changes_its_list_outlasts_a_kill_follows_a_reload_and_ends() {
    let Served { mut lab, web } = Served::plain();
    let (own, mut alice) = (web.log_in("alice"), Peer::registered("alice"));
    let accepted = alice.subscribe(&own, &[&profile_path("alice")]).is(200);
    alice.receives("NOTIFY");
    alice.dialog.1 = ["From", "To", "Call-ID"]
        .map(|name| format!("{name}: {}", accepted.header(name)))
        .join("\n");
    alice.dialog.0 = SERVER.into();
    alice.send_parts("SUBSCRIBE", "Event: xcap-diff", &[binary(list([SERVICE.into()]))]).is(200);
    assert_holds(alice.receives("NOTIFY").body(), &[&current(&own, SERVICE)]);

    lab.restart();
    lab.edit_site("[services]", "[services]\nprotect_xml = true");
    lab.api().ok("POST reload", "");
    assert_eq!(own.get(SERVICE).says("integrity-protection"), "true");
    let tag = current(&own, SERVICE);
    eventually("the new tag", || alice.receives("NOTIFY").body().contains(&tag).then_some(()));

    alice.cseq += 10;
    alice.send("SUBSCRIBE", "Event: xcap-diff\nExpires: 0", "");
    alice.sip.final_response().is(200);
    eventually("the end", || {
        alice
            .receives("NOTIFY")
            .header("Subscription-State")
            .starts_with("terminated")
            .then_some(())
    });
    alice.send("SUBSCRIBE", "Event: xcap-diff", "");
    alice.sip.final_response().is(481);
}

#[test]
fn many_keys_come_in_several_notifications() {
    let more = String::from_iter(
        (0..20).map(|number| group(&format!("team{number}"), &["alice"], END_TO_END)),
    );
    let Served { lab: _lab, web } = Served::start(Site { more: &more, ..Site::default() }, "");
    let mut alice = connect("alice");
    let mut keys = alice.follow(&web, &["org.3gpp.MCPTT-GKTP/"]).tags("<GKTP id=");
    assert!(keys.len() < 20);
    while keys.len() < 20 {
        keys.extend(alice.receives("NOTIFY").tags("<GKTP id="));
    }
    assert_eq!(std::collections::BTreeSet::from_iter(keys).len(), 20);
}

#[test]
fn a_user_follows_its_own_registrations_and_nobody_elses() {
    let _served = Served::start(Site { sip: "require_token = true", ..Site::default() }, "");
    let mut alice = connect("alice");
    alice.ask("SUBSCRIBE", &id("bob"), "Event: reg", &[]).is(403);
    alice.ask("SUBSCRIBE", &id("alice"), "Event: reg", &[]).is(200);
    let mut is_told = |version: u8, contacts: usize| {
        let notify = alice.receives("NOTIFY");
        assert_holds(
            &notify.0,
            &[
                "application/reginfo+xml",
                &format!("version=\"{version}\" state=\"full\""),
                "aor=\"sip:alice@example.org\"",
            ],
        );
        assert_eq!(notify.values("uri").len(), contacts, "{notify:?}");
    };
    is_told(0, 1);
    let mut second = connect("alice");
    is_told(1, 2);
    second.register_with("alice-secret", 0).is(200);
    is_told(2, 1);
}

#[test]
fn a_user_follows_its_own_settings_and_nobody_elses() {
    let _served = Served::plain();
    let mut alice = connect("alice");
    alice.ask("SUBSCRIBE", SERVER, "Event: poc-settings", &[about("bob", "")]).is(403);
    alice.ask("SUBSCRIBE", SERVER, "Event: poc-settings", &[about("alice", "")]).is(200);
    assert_eq!(alice.receives("NOTIFY").says("answer-mode"), "automatic");
    alice.publish(&[binary(settings("manual"))]).is(200);
    assert_eq!(alice.receives("NOTIFY").says("answer-mode"), "manual");
}
