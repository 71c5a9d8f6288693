//! The general and per-participant state machines, with one talker.

use crate::rig::*;
use talkplane_dataplane::Reason;
use talkplane_dataplane::table::*;
use talkplane_wire::app::floor::{Field, Indicator, Kind, Location, QueuePurpose, UriList};
use talkplane_wire::app::{Builder, floor};
use talkplane_wire::floor_field;

fn talking(clients: u8, adjust: impl FnOnce(&mut CallSpec)) -> Rig {
    let mut rig = Rig::with_call(clients, adjust);
    rig.press(1, 0);
    rig.talk(1);
    rig.sent.clear();
    rig
}

#[test]
fn a_grant_leaves_before_the_takens_and_names_the_voice() {
    let mut rig = Rig::with_call(3, |_| {});
    rig.press(3, 200);
    let [granted, taken, _] = &rig.sent[..] else { panic!("{:?}", rig.sent) };
    let (granted, taken) = (granted.message(), taken.message());
    assert_eq!((summary(&granted), summary(&taken)), ("Granted".into(), "Taken 3".into()));
    assert_eq!((granted.ssrc, taken.ssrc), (Ssrc(3), Ssrc(1)), "each gets its own mc_floor_ssrc");
    assert_eq!(
        (floor_field!(granted, Duration), floor_field!(granted, Priority)),
        (Some(30), Some(9))
    );
    assert_eq!(
        [granted, taken].map(|message| floor_field!(message, AudioSsrc)),
        [Some(Ssrc(1003)); 2]
    );
}

#[test]
fn a_client_without_mc_floor_ssrc_gets_ours_and_keeps_its_own_for_voice() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.join(1, |leg| leg.remote.floor.as_mut().unwrap().ssrc = None);
    rig.sent.clear();
    rig.press(1, 0);
    let granted = rig.sent[0].message();
    assert_eq!((granted.ssrc, floor_field!(granted, AudioSsrc)), (CALL_SSRC, Some(Ssrc(0x5e1f))));
}

#[test]
fn requests_are_denied_with_their_cause() {
    let mut rig = Rig::with_call(1, |call| call.floor.queue_size = 1);
    rig.press(1, 0);
    assert_eq!(rig.told(1), "Deny 3");
    rig.join(2, |leg| leg.rights.receive_only = true);
    rig.press(2, 0);
    rig.join(3, |leg| leg.rights.queueing = false);
    (4..=5).for_each(|client| rig.join(client, |_| {}));
    [1, 3, 4, 5].into_iter().for_each(|client| rig.press(client, 0));
    assert_eq!(
        rig.all_told(),
        [
            "Granted",
            "Idle, Deny 5, Taken 1",
            "Idle, Taken 1, Deny 1",
            "Idle, Taken 1, Queued 1",
            "Idle, Taken 1, Deny 7"
        ]
    );
}

#[test]
fn the_queue_is_served_by_priority_then_arrival_with_no_idle_between() {
    let mut rig = talking(4, |call| call.floor.preempt_priority = None);
    [(2, 1), (3, 1), (4, 5), (2, 1)]
        .into_iter()
        .for_each(|(client, priority)| rig.press(client, priority));
    assert_eq!(
        rig.all_told(),
        ["", "Queued 1, Queued 2, Queued 2", "Queued 2, Queued 3", "Queued 1"]
    );
    rig.release(1);
    assert_eq!(rig.all_told(), ["Taken 4", "Queued 1, Taken 4", "Queued 2, Taken 4", "Granted"]);
    rig.release(2);
    rig.send(2, Kind::QueuePositionRequest, &[]);
    rig.send(3, Kind::QueuePositionRequest, &[]);
    assert_eq!(rig.all_told(), ["", "Taken 4, Queued 254", "Queued 1, Queued 1", ""]);
    rig.leave(4);
    rig.release(3);
    assert_eq!(rig.all_told(), ["Taken 3, Idle", "Taken 3, Idle", "Granted, Idle", ""]);
}

#[test]
fn only_a_grant_from_the_queue_is_repeated_and_voice_stops_that() {
    let mut rig = Rig::with_call(3, |_| {});
    (1..=3).for_each(|client| rig.press(client, 0));
    rig.wait(4000 + 3990);
    assert_eq!(rig.told(1), "Granted, Taken 2");
    assert_eq!(rig.told(2), "Taken 1, Queued 1, Granted, Granted, Granted");
    rig.wait(10);
    rig.talk(3);
    rig.wait(3000);
    assert_eq!(rig.told(3).matches("Granted").count(), 1);
}

#[test]
fn silence_frees_the_floor_and_idle_is_repeated_until_the_hang_time() {
    let mut rig = talking(2, |call| call.floor.timers.c7 = 3);
    rig.wait(3990);
    assert_eq!(rig.told(2), "");
    rig.wait(30_000);
    let idles = rig.take((host(2), FLOOR));
    let numbers: Vec<_> =
        idles.iter().map(|idle| floor_field!(idle.message(), Sequence).unwrap()).collect();
    assert_eq!(numbers, [numbers[0], numbers[0] + 1, numbers[0] + 2]);
    assert!(!rig.events().contains(&Happening::FloorInactive));
    rig.wait(10);
    assert_eq!(rig.events(), [Happening::FloorInactive]);
}

#[test]
fn the_talk_limit_runs_from_the_first_packet_and_has_a_grace() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.press(1, 0);
    rig.wait(2000);
    for _ in 0..29 {
        assert_eq!(rig.talk(1), [2]);
        rig.wait(1000);
    }
    rig.sent.clear();
    rig.press(1, 0);
    assert_eq!(floor_field!(rig.take((host(1), FLOOR))[0].message(), Duration), Some(1));
    rig.wait(3990);
    assert_eq!((rig.told(1), rig.talk(1)), ("Revoke 2, Revoke 2, Revoke 2".into(), vec![2]));
    rig.wait(10);
    assert_eq!((rig.told(1), rig.talk(1)), ("Idle".into(), vec![]));
}

#[test]
fn a_release_is_acknowledged_first_and_always_answered() {
    let mut rig = talking(2, |_| {});
    let release =
        emitted(|out| _ = Builder::new(out, floor::NAME, Kind::Release as u8, true, Ssrc(1)));
    rig.udp((host(1), FLOOR).into(), PORT + 1, &[&release[..], &release].concat());
    assert!(rig.sent[0].message().floor_fields().eq([Field::Source(2), Field::MessageType(4)]));
    assert_eq!(rig.all_told(), ["Ack, Ack, Idle", "Idle"]);
}

#[test]
fn voice_without_the_floor_is_revoked_until_a_release() {
    let mut rig = talking(3, |_| {});
    assert!(rig.talk(2).is_empty());
    rig.wait(1000);
    rig.release(2);
    rig.wait(2000);
    assert_eq!(rig.told(2), "Revoke 3, Revoke 3, Taken 1");

    rig.release(1);
    rig.wait(190);
    assert_eq!((rig.talk(1), rig.talk(3)), (vec![], vec![]));
    assert_eq!(
        rig.all_told(),
        ["Idle"; 3],
        "trailing voice, and voice on an idle floor, are only dropped"
    );
    rig.wait(10);
    for _ in 0..10 {
        assert!(!rig.events().contains(&Happening::IgnoresRevoke(LegId(1))));
        rig.talk(1);
        rig.wait(1000);
    }
    assert_eq!(rig.told(1), ["Revoke 3"; 10].join(", "));
    assert!(rig.events().contains(&Happening::IgnoresRevoke(LegId(1))));
}

#[test]
fn a_preemptor_waits_for_the_release_or_the_grace_even_without_queueing() {
    let mut rig = talking(3, |call| call.floor.queue_size = 0);
    rig.press(2, 5);
    rig.press(3, 5);
    assert_eq!(rig.all_told(), ["Revoke 4", "", "Deny 1"]);
    assert_eq!(rig.talk(1), [2, 3]);
    rig.release(1);
    assert_eq!(rig.all_told(), ["Taken 2", "Granted", "Taken 2"]);
    rig.press(1, 6);
    rig.press(3, 7);
    rig.wait(3000);
    assert_eq!(
        rig.all_told(),
        ["Deny 1, Taken 3", "Revoke 4, Revoke 4, Revoke 4, Taken 3", "Granted"]
    );
}

#[test]
fn emergency_outranks_peril_outranks_any_number_but_only_for_those_allowed() {
    let mut rig = Rig::with_call(4, |call| call.floor.timers.t3 = Millis(0));
    rig.join(2, |leg| leg.rights.imminent_peril = true);
    rig.join(3, |leg| leg.rights.emergency = true);
    rig.press(1, 9);
    rig.send(4, Kind::Request, &[Field::Indicator(Indicator::EMERGENCY)]);
    rig.send(2, Kind::Request, &[Field::Indicator(Indicator::IMMINENT_PERIL)]);
    rig.send(3, Kind::Request, &[Field::Indicator(Indicator::EMERGENCY)]);
    let last = rig.sent.last().unwrap();
    assert_eq!(
        floor_field!(last.message(), Indicator),
        Some(Indicator::EMERGENCY | Indicator::QUEUEING)
    );
    assert_eq!(last.ip.dscp, 46);
    assert_eq!(rig.told(2), "Taken 1, Granted, Revoke 4, Taken 3");
    assert_eq!(rig.told(4), "Taken 1, Queued 1, Taken 2, Taken 3");
}

#[test]
fn joiners_are_told_the_state_and_implicit_requests_are_served() {
    let mut rig = Rig::with_call(0, |call| call.initialising = true);
    rig.join(1, |leg| (leg.implicit_request, leg.rights.queueing) = (true, false));
    rig.join(2, |_| {});
    assert_eq!(rig.all_told(), ["", ""]);
    rig.open(|_| {});
    rig.join(3, |leg| leg.implicit_request = true);
    rig.join(4, |leg| (leg.implicit_request, leg.rights.queueing) = (true, false));
    rig.join(5, |_| {});
    assert_eq!(rig.all_told(), ["Granted", "Taken 1", "Taken 1, Queued 1", "Taken 1", "Taken 1"]);
    (2..=5).for_each(|client| rig.leave(client));
    assert_eq!(rig.told(1), "Revoke 1");
}

#[test]
fn a_supervisor_cancels_requests_and_revokes_and_nobody_else_does() {
    let mut rig = talking(5, |_| {});
    rig.join(4, |leg| leg.rights.legacy = true);
    rig.join(5, |leg| leg.rights.supervisor = true);
    let cancel = |rig: &mut Rig, by: u8, users: &[u8]| {
        let users: Vec<_> = users.iter().map(|&client| user(client)).collect();
        let request = emitted(|out| {
            let mut builder = Builder::floor(out, Kind::QueuedRequests, Ssrc(0));
            builder.with(Field::QueuePurpose(QueuePurpose::Cancel as u16));
            if !users.is_empty() {
                builder.with_uris(UriList::QueuedUsers, users.iter().map(String::as_str));
            }
        });
        rig.udp((host(by), FLOOR).into(), PORT + 1, &request);
    };
    (2..=4).for_each(|client| rig.press(client, 0));
    rig.sent.clear();
    cancel(&mut rig, 1, &[]);
    [&[1][..], &[1, 3], &[], &[]].into_iter().for_each(|users| cancel(&mut rig, 5, users));
    let results = "QueuedRequests 3, QueuedRequests 5, QueuedRequests 0, QueuedRequests 2";
    assert_eq!(
        rig.all_told(),
        ["QueuedRequests 1", "QueuedRequests", "QueuedRequests", "Queued 2, Deny 255", results]
    );

    rig.send(2, Kind::RevokeRequest, &[Field::RevokeUser(&user(1))]);
    assert_eq!((rig.told(1), rig.dropped(Reason::UnexpectedMessage)), ("".into(), 1));
    rig.send(5, Kind::RevokeRequest, &[Field::RevokeUser(&user(1))]);
    assert_eq!(rig.told(1), "Revoke 7");
}

#[test]
fn taken_carries_alias_and_location_except_for_privacy_and_old_clients() {
    let mut rig = Rig::with_call(3, |_| {});
    rig.join(3, |leg| leg.rights.legacy = true);
    let location = Field::Location(Location::parse(&[6, 1, 2, 3, 4, 5, 6]).unwrap());
    let ids_seen = |rig: &mut Rig, private| {
        rig.join(1, |leg| {
            (leg.alias, leg.rights.private) = (Some("sip:chief@test".into()), private)
        });
        rig.send(1, Kind::Request, &[location, Field::Alias("sip:forged@test")]);
        let taken = [2, 3].map(|client| rig.take((host(client), FLOOR)).pop().unwrap());
        assert_eq!(floor_field!(taken[0].message(), Alias), (!private).then_some("sip:chief@test"));
        rig.release(1);
        taken.map(|taken| taken.message().raw_fields().map(|(id, _)| id).collect::<Vec<_>>())
    };
    assert_eq!(ids_seen(&mut rig, false), [&[4, 5, 8, 13, 14, 17, 19][..], &[4, 5, 8, 13, 14]]);
    assert_eq!(ids_seen(&mut rig, true), [[5, 8, 13, 14]; 2]);
}

#[test]
fn a_listener_pauses_and_resumes_its_copy() {
    let mut rig = talking(3, |_| {});
    rig.send(2, Kind::FlowControl, &[Field::MediaFlow(false)]);
    assert_eq!(rig.talk(1), [3]);
    rig.send(2, Kind::FlowControl, &[Field::MediaFlow(true)]);
    assert_eq!(rig.talk(1), [2, 3]);
}
