//! The CSK that a client shares, in messages that wolfSSL has made, and the floor control under it.

use super::*;

/// Takes and releases the chat's floor, with libsrtp2 under the key that follows from a CSK. Someone must be listening.
pub(super) fn takes_floor_under(peer: &mut Peer, csk: &Key) {
    let direction = || Libsrtp::new(GCM, &csk.floor_master(), Some(&format!("{:08x}", csk.id)));
    let (mut sending, mut receiving) = (direction(), direction());
    let mut next = |peer: &Peer| {
        let packet = Packet::next(&peer.floor);
        Packet { bytes: receiving.unprotect(&packet.bytes), ..packet }.summary()
    };
    peer.call("chat");
    assert_eq!(next(peer), "Idle");
    for (subtype, answer) in [(0, "Granted"), (4, "Idle")] {
        peer.floor
            .send_to(&sending.protect(&floor_message(subtype, "")), peer.server_floor.unwrap())
            .unwrap();
        assert_eq!(next(peer), answer);
    }
    peer.hang_up();
}

#[test]
fn the_server_opens_wolfssls_message_and_libsrtp2_has_the_floor_under_its_key() {
    let Served { lab, web } = Served::plain();
    let (web, mut alice) = (web.log_in("alice"), connect("alice"));
    let identity = Identity::fetch(&web, "alice");
    let _listener = Peer::new("erin").joined();
    for csk in [Key::csk(), Key::csk()] {
        alice.share(&web, &identity.seal(&csk)).is(200);
        takes_floor_under(&mut alice, &csk);
    }
    alice.call("chat");
    alice.press();
    lab.wait_for_metric("reason=\"unauthentic\"", 1);
}

#[test]
fn a_csk_may_come_in_a_register_and_outlasts_a_kill() {
    let Served { mut lab, web } =
        Served::start(Site { sip: "require_token = true", ..Site::default() }, "");
    let (web, mut alice, csk) = (web.log_in("alice"), Peer::new("alice"), Key::csk());
    let parts = [
        binary(token_info(&web)),
        ("application/mikey", Identity::fetch(&web, "alice").seal(&csk)),
    ];
    alice.begin_dialog("sip:example.org", &id("alice"));
    for _refresh in 0..2 {
        let challenge = alice.send_parts("REGISTER", "Expires: 600", &parts);
        let credentials = alice.credentials(&challenge, "REGISTER", "alice-secret");
        alice.send_parts("REGISTER", &format!("Expires: 600\n{credentials}"), &parts).is(200);
    }
    for is_killed in [false, true] {
        if is_killed {
            lab.restart();
        }
        let mut listener = connect("erin");
        listener.authorise(&web.log_in("erin")).is(200);
        listener.call("chat");
        takes_floor_under(&mut alice, &csk);
        listener.hang_up();
    }
}

#[test]
fn a_forged_stale_or_malformed_message_is_refused_and_authorises_nothing() {
    let Served { lab, web } =
        Served::start(Site { sip: "require_token = true", ..Site::default() }, "");
    let (bob, web) = (Identity::fetch(&web.log_in("bob"), "bob"), web.log_in("alice"));
    let (identity, mut alice, csk) = (Identity::fetch(&web, "alice"), connect("alice"), Key::csk());
    let data = identity.encapsulate(&csk, SERVER);
    let good = identity.message(&csk, &data, 0);
    let changed = |bytes: &[u8], at: usize| {
        let mut bytes = bytes.to_vec();
        bytes[at] ^= 1;
        bytes
    };
    let around = |data: &[u8]| identity.message(&csk, data, 0);
    // The point (0, 0) is on SAKKE's curve, and has the order 2.
    let small_order = [&[4][..], &[0; 256], &data[257..]].concat();
    let cases = [
        ("another's signature", bob.message(&csk, &data, 0), "is not signed by its sender"),
        ("a changed ID", changed(&good, 7), "is not signed by its sender"),
        ("a PVT off the curve", changed(&good, good.len() - 1), "is not signed by its sender"),
        ("an old one", identity.message(&csk, &data, 1000), "has a time"),
        ("a future one", identity.message(&csk, &data, -1000), "has a time"),
        ("an R off the curve", around(&changed(&data, 256)), "is not for this receiver"),
        ("an R of small order", around(&small_order), "is not for this receiver"),
        ("a changed H", around(&changed(&data, 272)), "is not for this receiver"),
        ("short data", around(&data[..100]), "is not for this receiver"),
        (
            "another's key",
            around(&identity.encapsulate(&csk, &id("bob"))),
            "is not for this receiver",
        ),
        (
            "a PCK",
            identity.message(&Key { id: 1 << 28, ..csk.clone() }, &data, 0),
            "carries no CSK",
        ),
        ("half a message", good[..200].into(), "is malformed"),
    ];
    for (what, message, cause) in &cases {
        let refusal = alice.share(&web, message);
        assert!(
            refusal.verdict() == "403 136" && refusal.header("Warning").contains(cause),
            "{what}: {refusal:?}"
        );
    }
    assert_eq!(lab.metric("talkplane_refused_client_keys"), cases.len() as u64);
    assert_eq!(alice.refusal("chat").verdict(), "404 141");
    alice.share(&web, &good).is(200);
}

#[test]
fn a_replayed_message_is_refused_from_any_client_and_after_a_log_off() {
    let Served { lab: _lab, web } = Served::plain();
    let (web, mut alice, csk) = (web.log_in("alice"), connect("alice"), Key::csk());
    let identity = Identity::fetch(&web, "alice");
    let message = identity.seal(&csk);
    alice.share(&web, &message).is(200);
    assert_eq!(alice.share(&web, &message).verdict(), "403 136");
    assert_eq!(connect("alice").share(&web, &message).verdict(), "403 136");
    assert_eq!(
        alice.share(&web, &identity.seal(&csk)).verdict(),
        "403 136",
        "the key in a new message"
    );
    let _listener = Peer::new("erin").joined();
    takes_floor_under(&mut alice, &csk);

    alice.ask("PUBLISH", SERVER, "Event: poc-settings\nExpires: 0", &[]).is(200);
    assert_eq!(alice.share(&web, &message).verdict(), "403 136");
}
