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
