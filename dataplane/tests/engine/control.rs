//! Commands and events when one side of their rings is behind the other.

use crate::rig::*;
use std::net::SocketAddr;
use talkplane_dataplane::table::*;
use talkplane_dataplane::{CommandError, Reason};
use talkplane_wire::app::floor::Kind;

/// A listener without floor control, which is sent nothing until someone talks.
fn phone(index: u32) -> LegSpec {
    let mut leg = leg(0);
    let host = std::net::Ipv4Addr::from_bits(0x0b00_0000 + index).into();
    leg.id = LegId(1000 + u64::from(index));
    leg.remote = Remote { audio: (host, AUDIO).into(), floor: None, signalling: host };
    leg
}

fn roomy_rig(max_calls: usize, max_legs: usize) -> Rig {
    Rig::new(|settings| {
        (settings.max_calls, settings.max_legs) = (max_calls, max_legs);
        settings.gateways = vec![host(0)];
    })
}

/// Gives the commands for call 0, with phones, and runs no worker.
fn order_crowd(rig: &mut Rig, phones: u32) {
    rig.call = CallId(0);
    rig.command(Change::Open(CallSpec::new(1, CALL_SSRC)));
    (0..phones).for_each(|index| rig.command(Change::Join(phone(index))));
}

/// Gives the commands for a call of two clients, of whom the first asks for the floor.
fn order_pair(rig: &mut Rig, tier: Tier, [talker, listener]: [u8; 2]) {
    rig.call = CallId(talker.into());
    let (mut spec, mut first) = (CallSpec::new(1, CALL_SSRC), leg(talker));
    (spec.tier, first.implicit_request) = (tier, true);
    let changes = [Change::Open(spec), Change::Join(leg(listener)), Change::Join(first)];
    changes.into_iter().for_each(|change| rig.command(change));
}

/// Runs the workers and reads their events, until they have had every command.
fn settle(rig: &mut Rig) -> Vec<Happening> {
    let mut events = Vec::new();
    for _ in 0..100 {
        rig.run();
        events.extend(rig.events());
    }
    events
}

#[test]
fn commands_never_wait_for_a_worker_and_small_calls_overtake_a_huge_one() {
    let mut rig = roomy_rig(8, 30_000);
    order_crowd(&mut rig, 20_000);
    order_pair(&mut rig, Tier::Normal, [3, 4]);
    order_pair(&mut rig, Tier::Emergency, [1, 2]);
    (0..25).for_each(|_| _ = rig.turn());
    assert_eq!(rig.told(2), "Idle, Taken 1", "without the control side's help");
    rig.events();
    rig.run();
    assert_eq!(rig.told(4), "Idle, Taken 3");

    rig.call = CallId(0);
    rig.command(Change::Join(leg(5)));
    settle(&mut rig);
    rig.press(5, 0);
    assert_eq!(rig.talk(5).len(), 20_000);
}

#[test]
fn an_emergency_takes_the_place_and_the_port_of_a_huge_call_that_is_closing() {
    for max_calls in [1, 8] {
        let mut rig = roomy_rig(max_calls, 10_002);
        order_crowd(&mut rig, 10_000);
        [1, 2].into_iter().for_each(|client| rig.command(Change::Join(leg(client))));
        settle(&mut rig);
        rig.command(Change::Close);
        order_pair(&mut rig, Tier::Emergency, [1, 2]);
        rig.run();
        // With one slot it has to follow the call that had that.
        if max_calls > 1 {
            assert_eq!(rig.talk(1), [2]);
        }
        settle(&mut rig);
        assert_eq!(rig.talk(1), [2]);
    }
}

#[test]
fn legs_that_overtake_others_departure_all_fit() {
    let mut rig = roomy_rig(8, 6000);
    // With two hosts each, a worker's limit of legs fills most of its index.
    let behind_nat = |index| {
        let mut leg = phone(index);
        leg.remote.signalling = phone(index + 100_000).remote.signalling;
        leg
    };
    for (call, tier) in [(0, Tier::Normal), (1, Tier::Emergency)] {
        let mut spec = CallSpec::new(1, CALL_SSRC);
        (spec.tier, rig.call) = (tier, CallId(call.into()));
        rig.command(Change::Open(spec));
        (0..6000).for_each(|index| rig.command(Change::Join(behind_nat(call * 6000 + index))));
        settle(&mut rig);
        if call == 0 {
            rig.command(Change::Close);
        }
    }
    (6000..12_000).for_each(|index| rig.udp(phone(index).remote.audio, PORT, &[]));
    assert_eq!(rig.dropped(Reason::UnknownSender), 0);
}

#[test]
fn the_backlog_is_bounded_and_keeps_room_for_an_emergency() {
    let mut rig = roomy_rig(8, 100);
    order_crowd(&mut rig, 1);
    let controller = &mut rig.parts.controller;
    let refusal = (0..10_000).find_map(|_| {
        let (generation, change) = (controller.generation() + 1, Change::Join(phone(0)));
        controller.apply(&Command { generation, call: CallId(0), change }).err()
    });
    assert_eq!(refusal, Some(CommandError::Full("command")));
    rig.command(Change::Close);
    order_pair(&mut rig, Tier::Emergency, [1, 2]);
    rig.run();
    assert_eq!(rig.talk(1), [2]);
}

#[test]
fn statistics_leave_room_for_events_that_carry_state() {
    let mut rig = roomy_rig(8, 30_000);
    order_crowd(&mut rig, 17_000);
    order_pair(&mut rig, Tier::Emergency, [1, 2]);
    settle(&mut rig);
    (0..17_000).for_each(|index| rig.udp(phone(index).remote.audio, PORT, &[]));
    rig.release(1);
    assert!(rig.events().contains(&Happening::TalkEnded(LegId(1))));
    assert!(rig.dropped(Reason::EventsFull) > 8000);
}

#[test]
fn what_finds_the_ring_full_is_reported_once_it_has_been_read() {
    let mut rig = Rig::with_call(2, |_| {});
    let [request, release] = [Kind::Request, Kind::Release].map(|kind| message(kind, &[]));
    for datagram in [&request, &release].repeat(8200) {
        rig.udp((host(1), FLOOR).into(), PORT + 1, datagram);
        rig.sent.clear();
    }
    rig.call = CallId(1);
    rig.open(|spec| spec.floor.timers.t4 = Millis(100));
    (3..=6).for_each(|client| rig.join(client, |_| {}));
    rig.wait(150);
    let moved = SocketAddr::new(host(6), 5000);
    rig.udp(moved, PORT, &[]);
    rig.press(4, 0);
    rig.release(4);
    rig.press(3, 0);
    rig.press(5, 0);
    assert_eq!(rig.events().len(), 16_384);

    let [one, three, four, five, six] = [1, 3, 4, 5, 6].map(LegId);
    let expected = [
        Happening::TalkStarted(one),
        Happening::TalkEnded(one),
        Happening::TalkStarted(four),
        Happening::TalkEnded(four),
        Happening::VoiceFound(six, moved),
        Happening::TalkStarted(three),
        Happening::Queue(1),
        Happening::Waiting(five),
    ];
    assert_eq!(settle(&mut rig), expected, "and not that the floor was inactive before that");
}
