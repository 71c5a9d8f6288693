//! One copy on the bearer, and the messages that map a group onto it.

use crate::rig::*;
use talkplane_dataplane::table::*;
use talkplane_wire::app::mbms;
use talkplane_wire::ethernet::Mac;

const GROUP: [u8; 4] = [239, 129, 2, 3];

fn multicast_call() -> Rig {
    let mut rig = Rig::with_call(0, |call| {
        call.multicast = Some(Multicast {
            address: (GROUP, 5004).into(),
            hops: 7,
            group: "sip:fire@test".into(),
            tmgi: [1; 6],
        });
        call.floor.timers.t15 = Millis(1200);
    });
    (1..=4).for_each(|client| {
        rig.join(client, |leg| (leg.audio.format, leg.on_bearer) = (Multicast::FORMAT, client > 2))
    });
    rig.sent.clear();
    rig
}

#[test]
fn listeners_on_the_bearer_share_one_copy_until_they_leave_it() {
    let mut rig = multicast_call();
    rig.press(1, 0);
    assert_eq!(rig.talk(1), [2]);
    assert_eq!(rig.all_told(), ["Granted", "Taken 1", "", ""]);
    assert_eq!(summary(&rig.take((GROUP, 5006))[0].message()), "Taken 1");
    let [copy] = &rig.take((GROUP, 5004))[..] else { panic!() };
    assert_eq!((copy.link.destination, copy.ip.hops), (Mac([1, 0, 0x5e, 1, 2, 3]), 7));
    assert_eq!(
        (copy.rtp().0.ssrc, copy.rtp().0.payload_type),
        (Ssrc(1001), Multicast::PAYLOAD_TYPE)
    );

    rig.join(3, |leg| leg.audio.format = Multicast::FORMAT);
    assert_eq!(rig.talk(1), [2, 3]);
    assert_eq!(rig.all_told(), ["", "", "Taken 1", ""]);

    rig.release(1);
    rig.press(4, 0);
    assert_eq!((rig.told(4), rig.talk(4)), ("Granted".into(), vec![1, 2, 3]));
    let numbers: Vec<_> =
        rig.take((GROUP, 5004)).iter().map(|copy| copy.rtp().0.sequence).collect();
    assert_eq!(numbers, [1, 2].map(|step| copy.rtp().0.sequence + step));
}

#[test]
fn a_conversation_is_mapped_first_and_unmapped_after_inactivity() {
    let mut rig = multicast_call();
    rig.press(1, 0);
    let order: Vec<_> = rig.sent.iter().map(|sent| sent.to.port()).collect();
    assert_eq!(order, [FLOOR, 5008, 5006, FLOOR]);
    let Some(mbms::Field::Subchannel(subchannel)) = rig.sent[1].message().mbms_fields().last()
    else {
        panic!()
    };
    assert_eq!(
        (subchannel.address, subchannel.audio_port, subchannel.floor),
        (GROUP.into(), 5004, Some((2, 5006)))
    );

    rig.wait(4000);
    let control = rig.take((GROUP, 5008));
    let timeline: Vec<_> =
        control.iter().map(|sent| (sent.at.0 / 1_000_000, sent.message().subtype)).collect();
    assert_eq!(timeline, [(0, 0), (500, 0), (1000, 0), (1200, 1), (1400, 1), (1600, 1)]);
    assert_eq!(rig.told(3), "Idle", "once unmapped, messages go to each listener");
}

/// Opens the call again, as it is but for how it uses its bearer.
fn reopen(rig: &mut Rig, port: u16, usage: BearerUse) {
    rig.open(|call| {
        let address = (GROUP, port).into();
        call.multicast =
            Some(Multicast { address, hops: 7, group: "sip:fire@test".into(), tmgi: [1; 6] });
        (call.bearer_use, call.reports_traffic) = (Some(usage), true);
    });
}

/// How many voice packets each of the heartbeats so far has counted.
fn heartbeats(rig: &mut Rig) -> Vec<u32> {
    let count = |sent: &Sent| {
        let packet = talkplane_wire::rtcp::packets(&sent.payload).next().unwrap().unwrap();
        packet.reports().unwrap().next().unwrap().highest_sequence
    };
    rig.take((GROUP, 5005)).iter().map(count).collect()
}

#[test]
fn a_suspended_bearer_has_only_its_heartbeat_and_a_changed_one_moves() {
    let mut rig = multicast_call();
    rig.press(1, 0);
    rig.talk(1);
    rig.sent.clear();
    (3..=4).for_each(|client| rig.join(client, |leg| leg.audio.format = Multicast::FORMAT));
    reopen(&mut rig, 5004, BearerUse { is_suspended: true, ..BearerUse::default() });
    assert_eq!(rig.talk(1), [2, 3, 4]);
    rig.wait(900);
    assert_eq!((rig.take((GROUP, 5004)).len(), heartbeats(&mut rig)), (0, vec![1; 4]));
    let mappings =
        Vec::from_iter(rig.take((GROUP, 5008)).iter().map(|sent| sent.message().mbms_kind()));
    assert_eq!(mappings, [Some(mbms::Kind::UnmapGroupToBearer); 3]);

    reopen(
        &mut rig,
        6004,
        BearerUse { coding: Some((Multicast::FORMAT, 100)), ..BearerUse::default() },
    );
    rig.talk(1);
    rig.wait(400);
    let [copy] = &rig.take((GROUP, 6004))[..] else { panic!() };
    assert_eq!((copy.rtp().0.payload_type, heartbeats(&mut rig)), (100, vec![]));
}

#[test]
fn one_member_may_talk_alone_only_where_players_may_listen() {
    let mut rig = Rig::with_call(1, |_| ());
    reopen(&mut rig, 5004, BearerUse::default());
    rig.sent.clear();
    rig.press(1, 0);
    assert_eq!(rig.told(1), "Deny 3");
    reopen(&mut rig, 5004, BearerUse { has_players: true, ..BearerUse::default() });
    rig.press(1, 0);
    rig.join(2, |_| ());
    rig.leave(2);
    assert_eq!(rig.told(1), "Granted");
}

#[test]
fn a_few_unicast_listeners_among_many_on_the_bearer_are_served_and_the_saving_is_reported() {
    let mut rig = multicast_call();
    reopen(&mut rig, 5004, BearerUse::default());
    for client in 5..=200 {
        rig.join(client, |leg| {
            (leg.audio.format, leg.on_bearer) = (Multicast::FORMAT, client % 65 != 0)
        });
    }
    rig.press(3, 0);
    (0..10).for_each(|_| assert_eq!(rig.talk(3), [1, 2, 65, 130, 195]));
    let bytes = rig.take((GROUP, 5004))[0].payload.len() as u64 + 28;
    rig.release(3);
    let mut sum = Traffic::default();
    for event in rig.events() {
        if let Happening::Sent(more) = event {
            sum += more;
        }
    }
    let expected = Traffic {
        unicast_copies: 50,
        multicast_copies: 10,
        multicast_deliveries: 1940,
        saved_copies: 1930,
        saved_bytes: 1930 * bytes,
    };
    assert_eq!(sum, expected);
}
