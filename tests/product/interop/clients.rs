//! What other vendors' MCPTT clients need.

use crate::lab::*;

#[test]
fn the_indicator_of_a_remotely_initiated_call_is_wrapped_as_the_schema_has_it() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.info = "<anyExt><remotely-initiated-call-request-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean>\
                  </remotely-initiated-call-request-ind></anyExt>";
    let invite = alice.gathers("fire", &mut [&mut bob]).remove(0);
    assert_holds(
        invite.body(),
        &["-request-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean>"],
    );
}

#[test]
fn a_client_that_is_thrown_out_is_told_why() {
    let timers = "c20 = 1, t1 = '30s', t3 = '0s', t8 = '50ms'";
    let (lab, [mut alice, mut bob]) = Lab::chat(Setup::SOCKETS, Site { timers, ..Site::default() });
    alice.takes_floor(&[&bob]);
    eventually("the talker to be thrown out", || {
        bob.say("without the floor");
        (lab.metric("talkplane_legs ") == 1).then_some(())
    });
    assert_eq!(bob.is_released(), "the client went on talking after its floor was revoked");

    alice.send("INVITE", "", "");
    alice.connected();
    assert_eq!(alice.is_released(), "the SDP answer cannot be used");
}

#[test]
fn a_request_with_a_list_may_require_the_extension_for_that() {
    let users = [("alice", "allow = ['adhoc', 'private-call']")];
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.headers = "Require: recipient-list-invite".into();
    alice.invite_ad_hoc("", &named("bob"));
    bob.answer();
    alice.connected();

    alice.headers = "Require: recipient-list-message".into();
    let call_back =
        info("<anyExt><request-type>private-call-call-back-request</request-type></anyExt>");
    assert_eq!(alice.message(&[call_back, list([id("bob")])]), "200");
    bob.receives("MESSAGE");

    alice.headers = "Require: multiple-refer".into();
    assert_holds(alice.ask("REFER", SERVER, "", &[]).header("Warning"), &["Target-Dialog"]);
}

const MCOP: &str = "\nUser-Agent: MCOP CLIENT MCPTT1.0 /v 0.0";

#[test]
fn an_md5_digest_that_is_labelled_sha_256_counts_only_where_md5_does() {
    for (sip, status) in [("", 200), ("digest = ['sha-256']", 401)] {
        let _lab = Lab::start(Setup::SOCKETS, Site { sip, ..Site::default() });
        for agent in ["", MCOP] {
            let mut alice = Peer::new("alice").with(|alice| alice.contact_tags = agent);
            alice.begin_dialog("sip:example.org", &id("alice"));
            alice.send("REGISTER", "", "");
            let challenge = alice.sip.final_response();
            assert_eq!(challenge.0.contains("SHA-256"), agent.is_empty() || !sip.is_empty());
            let credentials = alice.credentials(&challenge, "REGISTER", "alice-secret");
            alice.send("REGISTER", &credentials.replace("=MD5", "=SHA-256"), "");
            assert_eq!(alice.sip.final_response().status(), Some(status));
        }
    }
}

#[test]
fn mcop_gets_floor_messages_that_it_can_read_with_no_setting_and_after_a_restart() {
    let users = [("bob", "priority = 5\nalias = 'sip:chief@example.org'")];
    let mut lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
    let mut alice = Peer::new("alice").with(|alice| alice.contact_tags = MCOP).with(Peer::register);
    (alice.contact_tags, alice.floor_options) = ("", "mc_priority=1");
    lab.restart();
    let mut bob = Peer::registered("bob");
    bob.gathers("fire", &mut [&mut alice]);
    let fields = |packet: Packet| Vec::from_iter(packet.message().raw_fields().map(|(id, _)| id));

    alice.press();
    alice.until("Granted");
    bob.press_at(5);
    assert_eq!(fields(alice.until("Revoke 4")), [2]);
    alice.release();
    assert!(fields(alice.until("Taken bob")).iter().all(|&id| id <= 14));
    alice.press();
    assert_eq!(fields(alice.until("Deny 1")), [2]);
}

#[test]
fn a_client_that_registers_anew_under_its_client_id_replaces_itself() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut earlier, mut later] = [(); 2].map(|()| {
        let mut bob = Peer::registered("bob");
        let settings = (
            "application/poc-settings+xml",
            "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"/>".into(),
        );
        let parts = [info("<mcptt-client-id>urn:uuid:1</mcptt-client-id>"), settings];
        assert_eq!(
            bob.ask("PUBLISH", SERVER, &format!("Event: poc-settings\n{FOREVER}"), &parts).status(),
            Some(200)
        );
        bob
    });
    assert_eq!(later.watch("bob", "Expires: 0").tags("tuple id="), ["urn:uuid:1"]);
    Peer::registered("alice").gathers("fire", &mut [&mut later]);
    earlier.is_left_alone();
    assert_eq!(lab.metric("talkplane_legs "), 2);
}

#[test]
fn an_ad_hoc_calls_group_is_returned_before_anyone_has_answered() {
    let _lab = Lab::start(
        Setup::SOCKETS,
        Site { users: &[("alice", "allow = ['adhoc']")], ..Site::default() },
    );
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.invite_ad_hoc("", &named("bob"));
    let progress = alice.sip.receive(|message| message.status() == Some(183));
    let groups = [progress, bob.answer(), alice.connected()]
        .map(|message| message.says("mcptt-calling-group-id"));
    assert!(groups[0] != "-" && groups.iter().all(|group| *group == groups[0]), "{groups:?}");
}

#[test]
fn openmcx_is_offered_one_codec_and_an_rtcp_port_in_the_servers_own_name() {
    let users = [("bob", "profile = 'openmcx'")];
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    let carol = Peer::new("carol").with(|carol| carol.contact_tags = "\nUser-Agent: openMCX 1.0");
    let mut carol = carol.with(Peer::register);
    for invite in alice.gathers("fire", &mut [&mut bob, &mut carol]) {
        let port = invite.after("m=audio ", &[' ']).unwrap();
        assert_holds(invite.body(), &[" RTP/AVP 97\r\n", &format!("a=rtcp:{port}\r\n")]);
        for name in ["From", "P-Asserted-Identity"] {
            assert!(invite.header(name).starts_with("<sip:mcptt@example.org>"), "{invite:?}");
        }
    }
    assert_holds(bob.call("chat").body(), &["a=rtcp:"]);
}

#[test]
fn a_user_may_sign_in_under_the_name_of_its_sip_identity_also_after_a_restart() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    let user = serde_json::json!({"sip_id": id("frank"), "password": "frank-secret"});
    lab.api().ok(&format!("PUT users/{}", id("frank.mcptt")), user);
    for _ in 0..2 {
        Peer::registered("frank");
        lab.restart();
    }
    assert_eq!(Peer::new("frank").register_with("wrong", 600).verdict(), "403 101");
}
