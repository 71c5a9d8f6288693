//! Cut-in, dual floor, multi-talker and broadcast.

use crate::rig::*;
use talkplane_dataplane::table::*;
use talkplane_wire::app::floor::Indicator;
use talkplane_wire::floor_field;

fn last_indicator(rig: &Rig) -> Indicator {
    floor_field!(rig.sent.last().unwrap().message(), Indicator).unwrap()
}

#[test]
fn a_cut_in_silences_the_talker_at_once_unless_it_is_an_emergency() {
    let mut rig = Rig::with_call(3, |call| call.floor.mode = FloorMode::CutIn);
    rig.press(1, 9);
    rig.press(2, 0);
    assert_eq!(
        rig.all_told(),
        ["Granted, Revoke 4, Taken 2", "Taken 1, Granted", "Taken 1, Taken 2"]
    );
    assert_eq!((rig.talk(1), rig.talk(2)), (vec![], vec![1, 3]));
    rig.join(3, |leg| leg.rights.tier = Tier::Emergency);
    rig.press(3, 0);
    rig.press(1, 9);
    assert_eq!(rig.told(1), "Taken 3, Deny 1");
}

fn overridden() -> Rig {
    let mut rig = Rig::with_call(3, |call| {
        (call.floor.mode, call.floor.timers.t12) = (FloorMode::Dual, Millis(2000))
    });
    rig.press(1, 0);
    rig.sent.clear();
    rig.press(2, 5);
    assert!(last_indicator(&rig).has(Indicator::DUAL_FLOOR));
    assert_eq!(floor_field!(rig.sent[0].message(), Duration), Some(2));
    assert_eq!(rig.all_told(), ["Taken 2", "Granted", "Taken 2"]);
    assert_eq!((rig.talk(1), rig.talk(2)), (vec![2, 3], vec![1, 3]));
    rig
}

#[test]
fn an_override_ends_with_its_release_and_the_first_talker_goes_on() {
    let mut rig = overridden();
    rig.join(4, |_| {});
    rig.release(2);
    assert!(last_indicator(&rig).has(Indicator::DUAL_FLOOR));
    assert_eq!(rig.all_told(), ["Idle", "Taken 1, Idle", "Idle", "Taken 1, Taken 2, Idle"]);
    assert_eq!((rig.talk(1), rig.talk(2)), (vec![2, 3, 4], vec![]));
}

#[test]
fn an_override_that_lasts_too_long_is_revoked_without_grace() {
    let mut rig = overridden();
    rig.wait(2000);
    assert_eq!((rig.told(2), rig.talk(2)), ("Revoke 2, Taken 1, Idle".into(), vec![]));
}

#[test]
fn the_overrider_becomes_the_ordinary_talker() {
    let mut rig = overridden();
    rig.release(1);
    assert!(!last_indicator(&rig).has(Indicator::DUAL_FLOOR));
    assert_eq!(rig.all_told(), ["Taken 2", "Granted", "Taken 2"]);
}

#[test]
fn several_talk_up_to_the_limit_and_the_least_important_gives_way() {
    let mut rig = Rig::with_call(4, |call| call.floor.mode = FloorMode::MultiTalker(2));
    rig.press(1, 3);
    rig.press(2, 1);
    let taken = rig.sent.last().unwrap().message();
    assert!(last_indicator(&rig).has(Indicator::MULTI_TALKER));
    assert!(floor_field!(taken, GrantedUsers).unwrap().iter().eq([user(1), user(2)]));
    assert_eq!(floor_field!(taken, Ssrcs).unwrap(), [1001_u32, 1002].map(u32::to_be_bytes));
    assert_eq!((rig.talk(1), rig.talk(2)), (vec![2, 3, 4], vec![1, 3, 4]));
    rig.sent.clear();

    rig.press(3, 1);
    rig.press(4, 2);
    assert_eq!(rig.all_told(), ["", "Revoke 4", "Queued 1, Queued 2", "Queued 1"]);
    rig.release(2);
    assert_eq!(rig.told(1), "ReleaseMultiTalker 2, Taken 4");
    [3, 4, 1].into_iter().for_each(|client| rig.release(client));
    assert_eq!(rig.told(2), "Taken 4, ReleaseMultiTalker 4, Idle");
}

#[test]
fn someone_who_may_not_share_waits_for_silence_and_is_not_overtaken() {
    let mut rig = Rig::with_call(3, |call| call.floor.mode = FloorMode::MultiTalker(3));
    rig.join(2, |leg| leg.rights.multi_talker = false);
    (1..=3).for_each(|client| rig.press(client, 0));
    assert_eq!(rig.all_told(), ["Granted", "Taken 1, Queued 1", "Taken 1, Queued 2"]);
    rig.release(1);
    assert_eq!(rig.told(2), "Granted, Taken 3");
}

#[test]
fn a_broadcast_tells_listeners_not_to_ask() {
    let mut rig = Rig::with_call(2, |call| call.floor.broadcast = true);
    rig.press(1, 0);
    assert_eq!(floor_field!(rig.sent[1].message(), PermissionToRequest), Some(false));
    assert_eq!(last_indicator(&rig), Indicator::BROADCAST | Indicator::QUEUEING);
}
