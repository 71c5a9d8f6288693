//! Calls on a group that is homed in a partner system (TS 23.379 10.6.2.4.3).

use super::*;

#[test]
fn a_group_spans_two_systems_with_one_floor_and_one_copy_of_the_voice_between_them() {
    let (fire, police) = two_systems("", "");
    let [mut alice, mut bob, mut pat, mut paul] =
        ["alice", "bob", POLICE[0], POLICE[1]].map(|name| visitor(name, &["joint"]));
    assert_eq!(pat.groups(), ["joint"]);
    assert!(visitor("petra@police", &["joint", "nothing"]).groups().is_empty());

    let _capture = fire.capture("tp1");
    let invites = alice.gathers("joint", &mut [&mut bob, &mut pat, &mut paul]);
    assert_eq!(invites[1].says("mcptt-calling-user-id mcptt-calling-group-id"), "alice joint");
    until_legs(&fire, "joint", 3);
    alice.is_heard_by(&[&bob, &pat, &paul]);
    paul.press();
    paul.until("Queued 1");
    bob.press();
    bob.until("Queued 2");
    alice.release();
    paul.until("Granted");
    [&alice, &bob, &pat].into_iter().for_each(|peer| _ = peer.until("Taken paul@police"));
    pat.say("without the floor");
    paul.say("from the police");
    [&alice, &bob, &pat].into_iter().for_each(|peer| _ = peer.hears("from the police"));
    paul.release();
    bob.until("Granted");
    // These two use the same SSRC.
    alice.press();
    alice.until("Queued 1");
    bob.release();
    pat.until("Taken alice");

    let crossing = |from, to, what| {
        fire.dissect(
            &format!("ip.src == 198.51.100.{from} && ip.dst == 198.51.100.{to} && {what}"),
            &["frame.number"],
        )
        .len()
    };
    eventually("the capture", || {
        (crossing(3, 1, "udp contains \"from the police\"") == 1).then_some(())
    });
    assert_eq!(crossing(1, 3, "udp contains \"words\""), 1);
    assert!(
        crossing(3, 1, "rtcp.app.subtype == 0 && rtcp.app_data.mcptt.floor_participant_ref") > 0,
        "no request has Track Info"
    );

    [&mut alice, &mut bob].into_iter().for_each(Peer::hang_up);
    pat.until("Idle");
    pat.talks_to(&[&paul]);
    pat.hang_up();
    paul.is_released();
    are_at_rest(&[&fire, &police]);
}

#[test]
fn a_partners_user_starts_a_call_joins_late_and_is_refused_as_at_home() {
    let (fire, police) = two_systems("", "");
    let [mut alice, mut pat] = ["alice", POLICE[0]].map(|name| visitor(name, &["joint"]));
    assert_eq!(Peer::registered("petra@police").refusal("joint").verdict(), "403 116");
    assert_eq!(
        pat.gathers("joint", &mut [&mut alice])[0].says("mcptt-calling-user-id"),
        "pat@police"
    );
    pat.is_heard_by(&[&alice]);
    let mut paul = Peer::affiliated(POLICE[1], &["joint"]);
    paul.answer();
    paul.until("Taken pat@police");
    pat.say("still talking");
    [&alice, &paul].into_iter().for_each(|peer| _ = peer.hears("still talking"));

    [&mut pat, &mut paul].into_iter().for_each(|peer| _ = peer.affiliate(&[]));
    [&mut pat, &mut paul, &mut alice].into_iter().for_each(|peer| _ = peer.is_released());
    are_at_rest(&[&fire, &police]);
    let mut alone = visitor(POLICE[0], &["joint"]);
    alice.affiliate(&[]);
    assert_eq!(alone.refusal("joint").status(), Some(480));
}

#[test]
fn three_systems_share_a_chat_whose_floor_the_police_control() {
    let over_tcp = |domain| partner(domain, "").replace("udp:", "tcp:");
    let fire = Lab::start(
        Setup::DPDK,
        Site { more: &[partner("police", ""), partner("ems", "")].concat(), ..Site::default() },
    );
    let square = group(
        "square@police",
        &["pat@police", "mcptt@example.org", "emma@ems"],
        "model = 'chat'\nfloor = 'cut-in'",
    );
    let police = fire.beside(
        "police",
        &[("pat", "")],
        &[partner("example.org", ""), over_tcp("ems"), square].concat(),
    );
    let ems = fire.beside(
        "ems",
        &[("emma", "")],
        &[partner("example.org", ""), over_tcp("police")].concat(),
    );
    until_linked(&[&fire, &police, &ems]);

    let [mut alice, mut bob, mut emma, mut pat] =
        ["alice", "bob", "emma@ems", "pat@police"].map(Peer::registered);
    [&mut alice, &mut bob, &mut emma, &mut pat]
        .into_iter()
        .for_each(|peer| _ = peer.call("square@police"));
    until_legs(&police, "square@police", 3);
    until_legs(&fire, "square@police", 3);
    alice.is_heard_by(&[&bob, &emma, &pat]);
    emma.is_heard_by(&[&alice, &bob, &pat]);
    pat.talks_to(&[&alice, &bob, &emma]);
    [&mut alice, &mut bob, &mut emma, &mut pat].into_iter().for_each(Peer::hang_up);
    are_at_rest(&[&fire, &police, &ems]);
}

#[test]
fn emergencies_and_alerts_cross_between_systems() {
    let (fire, police) = two_systems("", "");
    let [mut alice, mut pat, mut paul] =
        ["alice", POLICE[0], POLICE[1]].map(|name| visitor(name, &["joint"]));
    assert_eq!(pat.message(&[about("joint", "<alert-ind>true</alert-ind>")]), "200");
    assert_eq!(
        alice.receives("MESSAGE").says("alert-ind mcptt-calling-user-id"),
        "true pat@police"
    );

    alice.gathers("joint", &mut [&mut pat, &mut paul]);
    alice.is_heard_by(&[&pat, &paul]);
    assert_eq!(pat.signals("joint", EMERGENCY).status(), Some(200));
    for member in [&mut alice, &mut paul] {
        assert_eq!(member.answer().says("emergency-ind mcptt-calling-user-id"), "true pat@police");
    }
    pat.talks_to(&[&alice, &paul]);
    eventually("the talk to end", || {
        fire.call("joint")?["legs"]
            .as_array()?
            .iter()
            .all(|leg| leg["talking"] == false)
            .then_some(())
    });
    assert_eq!(alice.signals("joint", NO_EMERGENCY).status(), Some(200));
    assert_eq!(paul.answer().says("emergency-ind"), "false");
    [&fire, &police].into_iter().for_each(|system| system.has_no(&["emergency_groups"]));
}
