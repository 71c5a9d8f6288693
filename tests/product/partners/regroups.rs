//! Temporary groups, merging and regroups across systems (TS 23.379 10.6.2.4, 10.6.2.5.4, 10.6.2.9.3).

use super::*;

fn form(by: &mut Peer, name: &str, template: &str, elements: &str) -> String {
    by.message(&[
        info(elements),
        regroup("create", name, template, "group", &["fire", "patrol@police"]),
    ])
}

fn crews() -> [Peer; 4] {
    ["alice", "bob", POLICE[0], POLICE[1]].map(Peer::registered)
}

#[track_caller]
fn are_told(crews: &mut [Peer], action: &str) {
    for member in crews {
        assert_eq!(member.receives("MESSAGE").says("regroup-action"), action, "to {}", member.name);
    }
}

#[test]
fn a_temporary_group_spans_systems_and_only_a_trusted_one_learns_the_members() {
    for (trust, named) in [("trusted = false", &[][..]), ("trusted = true", &POLICE)] {
        let (fire, police) =
            two_systems(trust, &group("brief", &[], "template = true\nhang_time = '8s'"));
        let mut crews = crews();
        assert_eq!(form(&mut crews[0], "incident", "brief", ""), "200");
        are_told(&mut crews, "create");
        let [alice, bob, pat, paul] = &mut crews;
        assert_eq!(pat.refusal("patrol@police").verdict(), "403 148");
        pat.receives("MESSAGE");

        alice.gathers("incident", &mut [bob, pat, paul]);
        let trunk = until_legs(&fire, "incident", 3)
            .into_iter()
            .find(|leg| leg["user"] == "sip:mcptt@police")
            .unwrap();
        assert_eq!(
            trunk["members"],
            serde_json::json!(named.iter().map(|name| id(name)).collect::<Vec<_>>())
        );
        paul.talks_to(&[alice, bob, pat]);
        [&mut *alice, bob, pat].into_iter().for_each(Peer::hang_up);
        paul.is_released();
        are_at_rest(&[&fire, &police]);

        paul.gathers("incident", &mut [alice, bob, pat]);
        alice.talks_to(&[bob, pat, paul]);
        let remove = [info(""), regroup("remove", "incident", "", "group", &[])];
        assert_eq!([pat.message(&remove), alice.message(&remove)], ["403 161", "200"]);
        crews.iter_mut().for_each(|member| _ = member.is_released());
        are_told(&mut crews, "remove");
        let [_, _, pat, paul] = &mut crews;
        pat.gathers("patrol@police", &mut [paul]);
    }
}

#[test]
fn a_broadcast_on_a_temporary_group_reaches_the_partners_members() {
    let (fire, police) = two_systems("", "");
    let mut crews = crews();
    assert_eq!(form(&mut crews[0], "notice", "herald", ""), "200");
    are_told(&mut crews, "create");
    let [alice, bob, pat, paul] = &mut crews;
    assert_eq!(alice.gathers("notice", &mut [bob, pat, paul])[1].says("broadcast-ind"), "true");
    until_legs(&fire, "notice", 3);
    pat.press();
    pat.until("Deny 5");
    alice.is_heard_by(&[bob, pat, paul]);
    alice.release();
    crews.iter_mut().for_each(|member| _ = member.is_released());
    are_at_rest(&[&fire, &police]);
}

#[test]
fn running_calls_are_merged_and_the_partners_queue_is_carried_over() {
    let (fire, _police) = two_systems("", "");
    let [mut alice, mut bob, mut pat, mut paul] = crews();
    alice.gathers("fire", &mut [&mut bob]);
    pat.gathers("patrol@police", &mut [&mut paul]);
    alice.is_heard_by(&[&bob]);
    pat.is_heard_by(&[&paul]);
    paul.press();
    paul.until("Queued 1");

    assert_eq!(
        form(
            &mut alice,
            "incident",
            "pattern",
            "<anyExt><req-type>group-merge-request</req-type></anyExt>"
        ),
        "200"
    );
    for member in [&mut alice, &mut bob, &mut pat, &mut paul] {
        assert_eq!(member.answer().says("mcptt-calling-group-id"), "incident");
    }
    until_legs(&fire, "incident", 3);
    // Of the two talkers, the partner's is revoked and queued, ahead of those who waited behind it.
    pat.until_each(&["Revoke 4", "Taken alice", "Queued 1"]);
    paul.until_each(&["Taken alice", "Queued 2"]);
    alice.say("one call");
    [&bob, &pat, &paul].into_iter().for_each(|peer| _ = peer.hears("one call"));
    alice.release();
    pat.until("Granted");
    pat.release();
    paul.until("Granted");
    bob.until("Taken paul@police");
    paul.say("my turn");
    bob.hears("my turn");
}

#[test]
fn a_call_that_spans_both_systems_keeps_its_queue_in_a_merge() {
    let (fire, _police) = two_systems("", "");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    let [mut pat, mut paul] = POLICE.map(|name| visitor(name, &["joint"]));
    bob.affiliate(&["joint"]);
    alice.affiliate(&["joint"]);
    alice.gathers("joint", &mut [&mut bob, &mut pat, &mut paul]);
    alice.is_heard_by(&[&bob, &pat]);
    for (place, member) in (1..).zip([&bob, &pat, &paul]) {
        member.press();
        member.until(&format!("Queued {place}"));
    }
    let merge = info("<anyExt><req-type>group-merge-request</req-type></anyExt>");
    let request = [merge, regroup("create", "incident", "pattern", "group", &["joint", "fire"])];
    assert_eq!(alice.message(&request), "200");
    for member in [&mut alice, &mut bob, &mut pat, &mut paul] {
        assert_eq!(member.answer().says("mcptt-calling-group-id"), "incident");
    }
    eventually("the partner's requests", || {
        (fire.call("incident")?["queue"].as_array()?.len() == 3).then_some(())
    });
    alice.release();
    bob.until("Granted");
    bob.release();
    bob.until("Taken pat@police");
    pat.release();
    bob.until("Taken paul@police");
}

#[test]
fn a_partners_rejection_undoes_a_regroup_and_ends_no_call() {
    let (_fire, _police) = two_systems("", "");
    let [mut alice, mut bob, mut pat, mut paul] = crews();
    alice.gathers("fire", &mut [&mut bob]);
    assert_eq!(
        pat.message(&[
            info(""),
            regroup("create", "theirs@police", "pattern@police", "group", &["patrol@police"])
        ]),
        "200"
    );
    paul.receives("MESSAGE");
    assert_eq!(form(&mut alice, "incident", "pattern", ""), "480 148");
    assert_eq!(
        alice.message(&[
            info(""),
            regroup("create", "incident", "pattern", "group", &["fire", "nothing@police"])
        ]),
        "480 113"
    );
    [&mut bob, &mut paul].into_iter().for_each(Peer::is_left_alone);
    alice.talks_to(&[&bob]);

    // A regroup of users needs no group of theirs.
    assert_eq!(
        alice.message(&[
            info(""),
            regroup("create", "pair", "pattern", "user", &["alice", "paul@police"])
        ]),
        "200"
    );
    paul.receives("MESSAGE");
    alice.gathers("pair", &mut [&mut paul]);
    paul.talks_to(&[&alice]);
}

#[test]
fn a_partners_requests_outlast_the_merging_away_of_their_call() {
    let (fire, _police) = two_systems("", &group("larger", &USERS, "model = 'chat'"));
    let mut larger =
        ["carol", "dave"].map(|name| Peer::registered(name).with(|own| _ = own.call("larger")));
    let mut alice = Peer::registered("alice");
    let [mut pat, mut paul] = POLICE.map(|name| visitor(name, &["joint"]));
    alice.affiliate(&["joint"]);
    alice.gathers("joint", &mut [&mut pat, &mut paul]);
    for (member, answer) in [(&larger[0], "Granted"), (&pat, "Granted"), (&paul, "Queued 1")] {
        member.press();
        member.until(answer);
    }
    let merge = info("<anyExt><req-type>group-merge-request</req-type></anyExt>");
    assert_eq!(
        alice.message(&[
            merge,
            regroup("create", "incident", "pattern", "group", &["joint", "larger"])
        ]),
        "200"
    );
    for member in larger.iter_mut().chain([&mut pat, &mut paul]) {
        assert_eq!(member.answer().says("mcptt-calling-group-id"), "incident");
    }
    eventually("the partner's requests", || {
        (!fire.call("incident")?["queue"].as_array()?.is_empty()).then_some(())
    });
    pat.release();
    larger[0].release();
    larger[1].until("Taken paul@police");
}
