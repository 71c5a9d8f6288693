//! Broadcast calls (TS 23.379 10.6.2.5).

use super::start;
use crate::lab::*;
use talkplane_wire::app::floor::Indicator;
use talkplane_wire::floor_field;

const BROADCASTER: &str = "allow = ['broadcast']";
const HIERARCHY: &str = "[[group]]\nid = 'sip:all@example.org'\nbroadcast = true\nsubgroups = ['sip:region@example.org', 'sip:ems@example.org']\ntimers = { c7 = 1, c20 = 1 }
    [[group]]\nid = 'sip:region@example.org'\nbroadcast = true\nsubgroups = ['sip:fire@example.org']\n";

fn is_broadcast(taken: &Packet) -> bool {
    floor_field!(taken.message(), Indicator).unwrap().has(Indicator::BROADCAST)
        && floor_field!(taken.message(), PermissionToRequest) == Some(false)
}

#[test]
fn only_a_broadcasts_originator_talks_and_either_side_releases_it() {
    let _lab = start(&[("alice", BROADCASTER)], "", "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    // It takes the place of the group's ordinary call.
    bob.gathers("fire", &mut [&mut alice, &mut carol]);
    alice.info = BROADCAST;
    for by_bye in [false, true] {
        assert_eq!(
            alice.gathers("fire", &mut [&mut bob, &mut carol])[0].says("broadcast-ind"),
            "true"
        );
        if !by_bye {
            [&mut alice, &mut bob, &mut carol]
                .into_iter()
                .for_each(|peer| _ = peer.receives("BYE"));
        }
        bob.press();
        bob.until("Deny 5");
        assert_eq!(
            bob.ask("SUBSCRIBE", SERVER, "Event: conference", &[about("fire", "")]).verdict(),
            "480 105"
        );
        assert!(is_broadcast(&alice.is_heard_by(&[&bob, &carol])));
        if by_bye {
            alice.hang_up();
        } else {
            alice.release();
            alice.receives("BYE");
        }
        [&mut bob, &mut carol].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    }
}

#[test]
fn an_overridden_broadcast_lasts_until_its_originator_has_finished() {
    let users = [("alice", BROADCASTER), ("bob", "priority = 5\nallow = ['override-broadcast']")];
    let _lab = start(&users, "", &group("staff", &["alice", "bob", "carol"], "broadcast = true"));
    let [mut alice, mut bob, mut carol] =
        ["alice", "bob", "carol"].map(|name| Peer::affiliated(name, &["staff"]));
    assert_eq!(carol.refusal("staff").verdict(), "403 100");
    alice.gathers("staff", &mut [&mut bob, &mut carol]);
    assert!(is_broadcast(&alice.is_heard_by(&[&carol])));
    assert_eq!(floor_field!(bob.until("Taken alice").message(), PermissionToRequest), Some(true));
    bob.press_at(5);
    alice.until("Revoke 4");
    bob.until("Granted");
    bob.say("override");
    carol.hears("override");
    bob.release();
    alice.until("Idle");

    alice.talks_to(&[&carol]);
    carol.receives("BYE");
}

#[test]
fn a_broadcast_in_a_chat_is_made_by_floor_control() {
    let (_lab, [mut alice, mut bob]) =
        Lab::chat(Setup::DPDK, Site { users: &[("alice", BROADCASTER)], ..Site::default() });
    let as_broadcast = "0d024000";
    bob.signal(0, as_broadcast);
    assert!(!is_broadcast(&alice.until("Taken bob")));
    bob.release();
    alice.until("Idle");
    alice.signal(0, as_broadcast);
    assert!(is_broadcast(&bob.until("Taken alice")));
    bob.press();
    bob.is_told(&["Deny 5"]);
    alice.say("all units");
    bob.hears("all units");
    alice.release();
    bob.is_told(&["Idle"]);
    assert!(!is_broadcast(&bob.talks_to(&[&alice])));
}

#[test]
fn a_group_broadcast_reaches_every_subordinate_group_and_ends_their_calls() {
    let _lab = start(
        &[("dave", BROADCASTER)],
        "",
        &format!("{HIERARCHY}{}", group("ems", &["dave", "erin"], "")),
    );
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    let [mut dave, mut erin] = ["dave", "erin"].map(|name| Peer::affiliated(name, &["ems"]));
    assert_eq!(Peer::registered("outsider").refusal("all").verdict(), "403 116");
    alice.gathers("fire", &mut [&mut bob]);
    let invites = dave.gathers("all", &mut [&mut alice, &mut bob, &mut erin]);
    assert_eq!(invites[0].says("mcptt-calling-group-id broadcast-ind"), "all true");
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.receives("BYE"));

    let mut carol = Peer::registered("carol");
    carol.answer();
    assert_eq!(carol.refusal("fire").verdict(), "486 100");
    dave.talks_to(&[&alice, &bob, &carol, &erin]);
    [&mut alice, &mut bob, &mut carol, &mut dave, &mut erin]
        .into_iter()
        .for_each(|peer| _ = peer.receives("BYE"));
    alice.gathers("fire", &mut [&mut bob]);
}

#[test]
fn a_group_broadcast_does_not_interrupt_an_emergency() {
    let users = [("alice", "allow = ['emergency']"), ("dave", BROADCASTER)];
    let _lab = start(&users, "", &format!("{HIERARCHY}{}", group("ems", &["dave", "erin"], "")));
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    let [mut dave, mut erin] = ["dave", "erin"].map(|name| Peer::affiliated(name, &["ems"]));
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob]);
    dave.gathers("all", &mut [&mut erin]);
    dave.is_heard_by(&[&erin]);
    [&mut alice, &mut bob].into_iter().for_each(Peer::is_left_alone);
    alice.talks_to(&[&bob]);
}

#[test]
fn a_user_broadcast_silences_its_members_other_calls_while_it_lasts() {
    let _lab = start(
        &[("carol", BROADCASTER)],
        "",
        &group("staff", &["bob", "carol"], "broadcast = true"),
    );
    let [mut alice, dave] = ["alice", "dave"].map(|name| Peer::new(name).joined());
    let mut bob = Peer::affiliated("bob", &["staff"]).with(|bob| _ = bob.call("chat"));
    alice.is_heard_by(&[&bob, &dave]);
    let (chat_audio, mut carol) = (
        std::mem::replace(&mut bob.audio, Packet::socket(([198, 51, 100, 11], 0))),
        Peer::registered("carol"),
    );
    carol.gathers("staff", &mut [&mut bob]);
    carol.is_heard_by(&[&bob]);
    alice.say("during");
    dave.hears("during");
    carol.hang_up();
    bob.receives("BYE");
    bob.audio = chat_audio;
    alice.say("after");
    bob.hears("after");
}
