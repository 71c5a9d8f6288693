//! Regroups and temporary groups (TS 23.379 10.6.2.9 to 10.6.2.12).

use crate::lab::*;

const NOTICE: &str = "regroup-action preconfigured-group group user";

fn start() -> (Lab, Peer) {
    let users = [
        ("alice", "allow = ['emergency', 'broadcast', 'regroup']"),
        ("outsider", "allow = ['regroup']"),
        ("bob", "allow = ['cancel-emergency', 'broadcast']"),
    ];
    let more = [
        group("ems", &["dave", "erin"], ""),
        group("pattern", &[], "template = true\nfloor = 'deny'"),
        group("herald", &[], "template = true\nbroadcast = true"),
    ];
    (super::start(&users, "", &more.concat()), Peer::registered("outsider"))
}

fn join_groups(by: &mut Peer, name: &str, groups: &[&str]) -> String {
    by.message(&[info(""), regroup("create", name, "pattern", "group", groups)])
}

fn remove(by: &mut Peer, name: &str) -> String {
    by.message(&[info(""), regroup("remove", name, "", "group", &[])])
}

#[track_caller]
fn are_told(members: &mut [&mut Peer], notice: &str) {
    for member in members {
        assert_eq!(member.receives("MESSAGE").says(NOTICE), notice, "to {}", member.name);
    }
}

#[test]
fn a_merge_keeps_the_talker_and_the_queue_of_every_call() {
    for is_larger_call_busy in [true, false] {
        let more = group("ems", &["dave", "erin", "parked"], "")
            + &group("pattern", &[], "template = true");
        let lab = super::start(&[("outsider", "allow = ['regroup']")], "", &more);
        let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
        let [mut second, mut third] = ["carol"; 2].map(Peer::registered);
        let mut listener = Peer::affiliated("erin", &["ems"]);
        let [mut dave, mut erin, mut parked] =
            ["dave", "erin", "parked"].map(|name| Peer::affiliated(name, &["ems"]));
        alice.gathers("fire", &mut [&mut bob, &mut carol, &mut second, &mut third]);
        dave.gathers("ems", &mut [&mut erin, &mut parked, &mut listener]);
        [&mut bob, &mut carol, &mut second, &mut third, &mut erin, &mut parked, &mut listener]
            .into_iter()
            .for_each(|own| _ = own.until("Idle"));
        dave.is_heard_by(&[&erin, &parked]);
        let mut waiting = vec![(&parked, "Queued 1"), (&erin, "Queued 2")];
        if is_larger_call_busy {
            alice.is_heard_by(&[&bob]);
            waiting.push((&bob, "Queued 1"));
        }
        for (member, place) in waiting {
            member.press();
            member.until(place);
        }
        eventually("the queue's report", || {
            (lab.call("ems")?["queue"].as_array()?.len() == 2).then_some(())
        });

        let merge = info("<anyExt><req-type>group-merge-request</req-type></anyExt>");
        let request = [merge, regroup("create", "joint", "pattern", "group", &["fire", "ems"])];
        assert_eq!(Peer::registered("outsider").message(&request), "200");
        // They keep their dialogs, and answer in another order than they asked in.
        for member in [&mut erin, &mut parked, &mut dave, &mut alice, &mut bob] {
            let dialog = member.dialog.1.clone();
            let invite = member.answer();
            assert_eq!(invite.says("mcptt-calling-group-id"), "joint");
            assert_holds(&dialog, &[invite.header("Call-ID")]);
        }
        listener.is_released();
        assert_eq!(listener.answer().says("mcptt-calling-group-id"), "joint");
        if is_larger_call_busy {
            dave.until_each(&["Revoke 7", "Taken alice", "Queued 2"]);
            erin.until("Queued 4");
            alice.release();
            bob.until("Granted");
            bob.release();
        }
        for talker in [&mut dave, &mut parked, &mut erin] {
            talker.until("Granted");
            carol.until(&format!("Taken {}", talker.name));
            carol.heard();
            talker.say(talker.name);
            carol.hears(talker.name);
            talker.release();
        }
    }
}

#[test]
fn a_merge_keeps_a_long_queue_and_the_requests_on_pre_established_sessions() {
    use super::pre_established::{acknowledge, establish, refer};
    let crew = ["dave", "erin", "parked", "carol"];
    let more = group("long", &crew, "model = 'chat'\nqueue_size = 20")
        + &group("short", &USERS, "model = 'chat'\nqueue_size = 1")
        + &group("pattern", &[], "template = true\nmodel = 'chat'");
    let lab = super::start(&[("outsider", "allow = ['regroup']")], "", &more);
    let join = |name, group| Peer::registered(name).with(|own| _ = own.call(group));
    let mut larger =
        Vec::from_iter((0..21).map(|at| join(["alice", "bob", "outsider"][at % 3], "short")));
    let mut waiting = Vec::from_iter((0..18).map(|at| join(crew[at % 4], "long")));
    let mut last = Peer::registered("dave");
    let session = establish(&mut last);
    assert_eq!(refer(&mut last, &session, "long", ""), "200");
    let identity = acknowledge(&last, 0).1[0].1.clone();
    waiting.push(last);
    larger[0].press();
    larger[0].until("Granted");
    for (place, member) in waiting.iter().enumerate() {
        member.press();
        member.until(&if place == 0 { "Granted".into() } else { format!("Queued {place}") });
    }
    eventually("the queue's report", || {
        (lab.call("long")?["queue"].as_array()?.len() == 18).then_some(())
    });

    let merge = info("<anyExt><req-type>group-merge-request</req-type></anyExt>");
    let request = [merge, regroup("create", "joint", "pattern", "group", &["short", "long"])];
    assert_eq!(larger[2].message(&request), "200");
    waiting.iter_mut().for_each(|member| _ = member.answer());
    larger[0].release();
    for member in &mut waiting {
        member.until("Granted");
        member.release();
    }
    let last = waiting.last_mut().unwrap();
    let leave = format!("{session}\nRefer-To: <{};method=BYE>", &identity[1..]);
    assert_eq!(last.ask("REFER", SERVER, &leave, &[]).status(), Some(200));
    let (subtype, fields) = acknowledge(last, 0);
    assert_eq!((subtype, &fields[0].1), (17, &identity));
}

#[test]
fn the_listeners_of_a_chat_that_is_merged_are_invited_to_the_new_one() {
    let more = group("pattern", &[], "template = true\nmodel = 'chat'");
    let _lab = super::start(&[("outsider", "allow = ['regroup']")], "", &more);
    let [mut alice, _bob] = ["alice", "bob"].map(|name| Peer::new(name).joined());
    let mut dave = Peer::registered("dave").with(|dave| _ = dave.call("other"));
    let merge = info("<anyExt><req-type>group-merge-request</req-type></anyExt>");
    let request = [merge, regroup("create", "joint", "pattern", "group", &["chat", "other"])];
    assert_eq!(Peer::registered("outsider").message(&request), "200");
    dave.is_released();
    assert_eq!(dave.answer().says("mcptt-calling-group-id"), "joint");
    dave.until("Idle");
    alice.talks_to(&[&dave]);
}

#[test]
fn groups_are_regrouped_called_as_one_and_set_apart_again() {
    let (_lab, mut dispatcher) = start();
    let [mut alice, mut bob, mut erin] = ["alice", "bob", "erin"].map(Peer::registered);
    let mut dave = Peer::affiliated("dave", &["ems"]);
    alice.gathers("fire", &mut [&mut bob]);
    assert_eq!(join_groups(&mut dispatcher, "joint", &["fire", "ems"]), "200");
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    are_told(&mut [&mut alice, &mut bob, &mut dave], "create pattern ems,fire -");
    erin.is_left_alone();
    assert_eq!(dave.groups(), ["ems", "joint"]);
    assert_eq!(
        [&mut erin, &mut dispatcher].map(|peer| peer.refusal("joint").verdict()),
        ["403 120", "403 116"]
    );

    dave.gathers("joint", &mut [&mut alice, &mut bob]);
    dave.is_heard_by(&[&alice, &bob]);
    bob.press();
    bob.until("Deny 1");

    // A client takes part for as long as it is affiliated to a constituent.
    erin.affiliate(&["ems"]);
    are_told(&mut [&mut erin], "create pattern ems,fire -");
    erin.answer();
    erin.affiliate(&["fire"]);
    erin.is_left_alone();
    erin.until("Taken dave");
    dave.say("to erin");
    erin.hears("to erin");
    erin.affiliate(&[]);
    erin.receives("BYE");

    assert_eq!(remove(&mut dispatcher, "joint"), "200");
    [&mut alice, &mut bob, &mut dave].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    are_told(&mut [&mut alice, &mut bob, &mut dave], "remove - - -");
    assert_eq!(dave.groups(), ["ems"]);
    alice.gathers("fire", &mut [&mut bob]);
}

#[test]
fn a_client_that_missed_a_regroups_notice_is_refused_and_told_again() {
    let (_lab, mut dispatcher) = start();
    let mut alice = Peer::registered("alice");
    join_groups(&mut dispatcher, "joint", &["fire", "ems"]);
    alice.receives("MESSAGE");
    assert_eq!(alice.refusal("fire").verdict(), "403 148");
    are_told(&mut [&mut alice], "create pattern ems,fire -");
    remove(&mut dispatcher, "joint");
    alice.receives("MESSAGE");
    assert_eq!(alice.refusal("joint").verdict(), "403 163");
    are_told(&mut [&mut alice], "remove - - -");
}

#[test]
fn a_regroup_that_is_refused_leaves_no_trace() {
    let (_lab, mut dispatcher) = start();
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    assert_eq!(join_groups(&mut dispatcher, "joint", &["ems", "chat"]), "200");
    for (name, groups, verdict) in [
        ("second", &["fire", "ems"][..], "480 148"),
        ("second", &["fire", "joint"], "480 148"),
        ("second", &["fire", "unknown"], "480 113"),
        ("second", &["fire", "pattern"], "480 167"),
        ("second", &[], "400 the"),
        ("joint", &["fire"], "403 165"),
        ("other", &["fire"], "403 165"),
        ("alice", &["fire"], "403 165"),
    ] {
        assert_eq!(join_groups(&mut dispatcher, name, groups), verdict, "{name} {groups:?}");
    }
    for (template, verdict) in [("unknown", "404 113"), ("", "400 the")] {
        assert_eq!(
            dispatcher.message(&[regroup("create", "second", template, "group", &["fire"])]),
            verdict
        );
    }
    assert_eq!(
        [join_groups(&mut bob, "second", &["fire"]), remove(&mut bob, "joint")],
        ["403 160", "403 161"]
    );
    assert_eq!(
        [remove(&mut dispatcher, "second"), remove(&mut dispatcher, "fire")],
        ["403 163"; 2]
    );
    assert_eq!(alice.refusal("second").verdict(), "404 113");
    bob.is_left_alone();
    alice.gathers("fire", &mut [&mut bob]);
    alice.talks_to(&[&bob]);
}

#[test]
fn an_emergency_keeps_a_group_from_being_regrouped_or_set_apart() {
    let (_lab, mut dispatcher) = start();
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob]);
    assert_eq!(join_groups(&mut dispatcher, "joint", &["ems", "fire"]), "480 166");
    alice.talks_to(&[&bob]);
    alice.hang_up();
    assert_eq!(bob.message(&[about("fire", NO_EMERGENCY)]), "200");

    assert_eq!(join_groups(&mut dispatcher, "joint", &["ems", "fire"]), "200");
    alice.gathers("joint", &mut [&mut bob]);
    assert_eq!(remove(&mut dispatcher, "joint"), "403 169");
    alice.talks_to(&[&bob]);
}

#[test]
fn users_are_regrouped_and_count_as_affiliated() {
    let (_lab, mut dispatcher) = start();
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    let regroup = |by: &mut Peer, name, users: &[&str]| {
        by.message(&[regroup("create", name, "pattern", "user", users)])
    };
    assert_eq!(
        [regroup(&mut bob, "team", &["bob"]), regroup(&mut dispatcher, "team", &["nobody"])],
        ["403 160", "480 146"]
    );
    assert_eq!(regroup(&mut dispatcher, "team", &["alice", "dave", "erin", "nobody"]), "200");
    are_told(&mut [&mut alice, &mut dave], "create pattern - alice,dave,erin");
    assert_eq!(regroup(&mut dispatcher, "pair", &["bob", "dave"]), "200");
    are_told(&mut [&mut bob, &mut dave], "create pattern - bob,dave");
    dave.affiliate(&["ems"]);
    assert_eq!(
        (dave.groups(), bob.refusal("team").verdict()),
        (vec!["ems".into(), "team".into(), "pair".into()], "403 116".into())
    );

    dave.gathers("team", &mut [&mut alice]);
    let mut erin = Peer::registered("erin");
    are_told(&mut [&mut erin], "create pattern - alice,dave,erin");
    erin.answer();
    dave.talks_to(&[&alice, &erin]);
    assert_eq!(remove(&mut dispatcher, "team"), "200");
    are_told(&mut [&mut alice, &mut dave, &mut erin], "remove - - -");
    [&mut alice, &mut dave, &mut erin].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    assert_eq!(dave.groups(), ["ems", "pair"]);
}

#[test]
fn a_temporary_group_is_created_used_and_deleted() {
    let (_lab, _) = start();
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    let create = |by: &mut Peer, elements: &str| {
        by.message(&[
            info(&format!(
                "{elements}<anyExt><req-type>temporary-group-request</req-type></anyExt>"
            )),
            regroup("create", "task", "", "user", &["bob", "dave"]),
        ])
    };
    assert_eq!([create(&mut bob, ""), create(&mut alice, "")], ["403 160", "200"]);
    are_told(&mut [&mut alice, &mut bob, &mut dave], "create - - alice,bob,dave");
    dave.gathers("task", &mut [&mut alice, &mut bob]);
    bob.talks_to(&[&alice, &dave]);
    assert_eq!(remove(&mut alice, "task"), "200");
    [&mut alice, &mut bob, &mut dave].into_iter().for_each(|peer| _ = peer.receives("BYE"));

    assert_eq!(create(&mut alice, BROADCAST), "200");
    assert_eq!(bob.refusal("task").verdict(), "403 119");
    alice.gathers("task", &mut [&mut bob, &mut dave]);
    bob.press();
    bob.until("Deny 5");
    alice.talks_to(&[&bob, &dave]);
    dave.receives("BYE");
}

#[test]
fn a_broadcast_regroup_carries_one_broadcast_and_no_answer() {
    let (_lab, _) = start();
    let (mut alice, mut bob, mut dave) =
        (Peer::registered("alice"), Peer::registered("bob"), Peer::affiliated("dave", &["ems"]));
    assert_eq!(
        alice.message(&[regroup("create", "all", "herald", "group", &["fire", "ems"])]),
        "200"
    );
    assert_eq!(dave.receives("MESSAGE").says("broadcast-ind preconfigured-group"), "true herald");
    assert_eq!(alice.gathers("all", &mut [&mut bob, &mut dave])[1].says("broadcast-ind"), "true");
    alice.talks_to(&[&bob, &dave]);
    dave.receives("BYE");
    assert_eq!(dave.refusal("all").verdict(), "403 100");
    assert_eq!(remove(&mut alice, "all"), "200");
    are_told(&mut [&mut dave], "remove - - -");
}

#[test]
fn a_merge_moves_a_talkers_pre_established_session_to_an_idle_call_on_another_worker() {
    use super::pre_established::{acknowledge, establish, refer};
    let more = group("idle", &USERS, "model = 'chat'")
        + &group("busy", &USERS, "model = 'chat'")
        + &group("pattern", &[], "template = true\nmodel = 'chat'");
    let site = Site { users: &[("alice", "allow = ['regroup']")], more: &more, ..Site::default() };
    let lab = Lab::start(Setup { workers: 2, ..Setup::SOCKETS }, site);
    let join = |name, group| Peer::registered(name).with(|own| _ = own.call(group));
    let mut idle = ["alice", "bob", "carol"].map(|name| join(name, "idle"));
    let (_listener, mut dave) = (join("erin", "busy"), Peer::registered("dave"));
    let session = establish(&mut dave);
    assert_eq!(refer(&mut dave, &session, "busy", ""), "200");
    // The session is on the idle call's worker, so it moves for this call too.
    dave.answer();
    acknowledge(&dave, 0);
    dave.press();
    dave.until("Granted");
    eventually("the talker's report", || lab.call("busy")?["talkers"].get(0).cloned());

    let merge = info("<anyExt><req-type>group-merge-request</req-type></anyExt>");
    assert_eq!(
        idle[0]
            .message(&[merge, regroup("create", "joint", "pattern", "group", &["idle", "busy"])]),
        "200"
    );
    // One offer has the new port, and the next names the regroup.
    dave.answer();
    assert_eq!(dave.answer().says("mcptt-calling-group-id"), "joint");
    dave.is_told(&["Granted"]);
    idle[1].until("Taken dave");
}
