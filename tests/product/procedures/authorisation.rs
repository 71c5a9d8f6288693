//! Service authorisation, settings and answer modes.

use super::start;
use crate::lab::*;

/// Unsigned tokens whose `mcptt_id` claims are `sip:bob@example.org` and `sip:erin@example.org`.
const BOB: &str = "e30.eyJtY3B0dF9pZCI6InNpcDpib2JAZXhhbXBsZS5vcmcifQ.x";
const ERIN: &str = "e30.eyJtY3B0dF9pZCI6InNpcDplcmluQGV4YW1wbGUub3JnIn0.x";

fn token(token: &str, client: &str) -> Part {
    info(&format!(
        "<mcptt-access-token><mcpttString>{token}</mcpttString></mcptt-access-token><mcptt-client-id>{client}</mcptt-client-id>"
    ))
}

fn settings(mode: &str) -> Part {
    let xml = format!(
        "<p:poc-settings xmlns:p=\"urn:oma:params:xml:ns:poc:poc-settings\"><p:entity><p:am-settings><p:answer-mode>{mode}</p:answer-mode></p:am-settings></p:entity></p:poc-settings>"
    );
    ("application/poc-settings+xml", xml)
}

fn publish(peer: &mut Peer, headers: &str, parts: &[Part]) -> Text {
    peer.ask("PUBLISH", SERVER, &format!("Event: poc-settings\n{headers}"), parts)
}

#[test]
fn a_client_authorises_by_publish_and_logs_off() {
    let _lab = start(&[], "", "");
    assert_eq!(publish(&mut Peer::new("bob"), FOREVER, &[token(BOB, "b")]).verdict(), "404 141");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    for (parts, verdict) in [
        ([token(ERIN, "b"), settings("automatic")], "403 101"),
        ([about("erin", ""), settings("automatic")], "403 101"),
        ([token(BOB, "b"), settings("sometimes")], "400 answer-mode"),
    ] {
        assert_eq!(publish(&mut bob, FOREVER, &parts).verdict(), verdict);
    }
    assert_eq!(bob.ask("PUBLISH", SERVER, "Event: dialog", &[]).status(), Some(489));

    let first = publish(&mut bob, FOREVER, &[token(BOB, "b"), settings("automatic")]);
    let condition = format!("{FOREVER}\nSIP-If-Match: {}", first.header("SIP-ETag"));
    assert_eq!(
        [(); 2].map(|()| publish(&mut bob, &condition, &[]).status()),
        [Some(200), Some(412)]
    );
    alice.gathers("fire", &mut [&mut bob]);
    alice.talks_to(&[&bob]);

    assert_eq!(publish(&mut bob, "Expires: 0", &[]).status(), Some(200));
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    bob.register();
    assert_eq!(
        (bob.refusal("chat").verdict(), alice.refusal("fire").status()),
        ("404 141".into(), Some(480))
    );
    publish(&mut bob, FOREVER, &[token(BOB, "b"), settings("automatic")]);
    assert_eq!(bob.groups(), ["fire"]);
    let second =
        publish(&mut Peer::registered("bob"), FOREVER, &[token(BOB, "c"), settings("manual")]);
    assert_eq!(second.says("multiple-devices-ind"), "true");
}

#[test]
fn a_core_authorises_a_client_by_nested_register_or_by_publish() {
    let users = [("bob", "sip_id = 'sip:ue2@ims.example'")];
    let _lab = Lab::start(
        Setup::DPDK,
        Site { sip: "trusted = ['198.51.100.16']", users: &users, ..Site::default() },
    );
    let (mut alice, mut core) = (Peer::registered("alice"), Peer::new("outsider"));
    core.headers = "P-Asserted-Identity: <sip:ue2@ims.example>".into();
    let register = |core: &mut Peer, tags: &str, parts: &[Part]| {
        let (content_type, body) = multipart(parts);
        let head = format!(
            "REGISTER sip:ims.example SIP/2.0\r\nContact: <sip:ue2@10.0.0.2>;+sip.instance=\"<urn:b>\"{tags}\r\n{content_type}"
        );
        core.ask(
            "REGISTER",
            "sip:ue2@ims.example",
            "Expires: 600",
            &[("message/sip", format!("{}\r\n\r\n{body}", head.trim()))],
        )
        .verdict()
    };
    assert_eq!(register(&mut core, ";+g.3gpp.mcptt", &[]), "200 ");
    assert_eq!(core.refusal("chat").verdict(), "404 141", "without a token nothing is bound");
    assert_eq!(register(&mut core, ";+g.3gpp.mcptt", &[token(ERIN, "b")]), "403 101");
    assert_eq!(register(&mut core, ";+g.3gpp.mcptt", &[token(BOB, "b")]), "200 ");
    let invite = alice.gathers("fire", &mut [&mut core]).remove(0);
    assert_eq!(
        (invite.first_line(), &*invite.says("mcptt-request-uri")),
        ("INVITE sip:ue2@ims.example SIP/2.0", "bob")
    );
    alice.talks_to(&[&core]);

    register(&mut core, "", &[]);
    core.receives("BYE");
    assert_eq!(
        core.refusal("chat").verdict(),
        "404 141",
        "without the feature tags it has logged off"
    );
    core.headers = "P-Asserted-Identity: <sip:erin@example.org>".into();
    assert_eq!(
        publish(&mut core, FOREVER, &[token(ERIN, "e"), settings("automatic")]).status(),
        Some(200)
    );
    core.call("chat");
}

#[test]
fn members_answer_as_their_settings_or_the_caller_say() {
    let _lab = start(&[("alice", "allow = ['force-answer']")], "", "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    publish(&mut bob, FOREVER, &[about("bob", ""), settings("manual")]);
    for (headers, expected) in [
        ("", ["Manual", "Auto"]),
        ("Answer-Mode: Manual", ["Manual", "Manual"]),
        ("Priv-Answer-Mode: Auto", ["Auto", "Auto"]),
    ] {
        alice.headers = headers.into();
        let invites = alice.gathers("fire", &mut [&mut bob, &mut carol]);
        assert_eq!([0, 1].map(|at| invites[at].header("Answer-Mode")), expected);
        assert_eq!(invites[0].header("Priv-Answer-Mode").is_empty(), !headers.starts_with("Priv"));
        alice.talks_to(&[&bob, &carol]);
        [&mut alice, &mut carol].into_iter().for_each(Peer::hang_up);
        bob.receives("BYE");
    }
    carol.headers = "Priv-Answer-Mode: Auto".into();
    assert_eq!(carol.refusal("fire").verdict(), "403 143");
}

#[test]
fn a_users_permissions_and_limits_are_kept() {
    let users = [
        ("alice", "max_calls = 1"),
        ("bob", "deny = ['prearranged']"),
        ("carol", "deny = ['chat']"),
        ("dave", "max_affiliations = 1"),
    ];
    let _lab = start(
        &users,
        "initiators = ['sip:alice@example.org']",
        &group("closed", &["alice"], "disabled = true"),
    );
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(Peer::registered);
    assert_eq!(
        [
            bob.refusal("fire"),
            carol.refusal("chat"),
            carol.refusal("fire"),
            alice.refusal("closed")
        ]
        .map(|text| text.verdict()),
        ["403 109", "403 108", "403 119", "403 115"]
    );
    assert_eq!(carol.groups(), ["fire"], "a refused join affiliates nobody");
    assert_eq!(dave.affiliate(&["fire", "chat"]), "486 102");
    dave.call("chat");
    assert_eq!(
        (dave.refusal("other").verdict(), dave.groups()),
        ("486 102".into(), vec!["chat".into()])
    );
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    assert_eq!(alice.refusal("chat").verdict(), "486 103");
}
