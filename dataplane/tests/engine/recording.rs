//! What the workers hand to a recorder.

use crate::rig::*;
use talkplane_dataplane::recording::{Entry, Feed, Recorded};
use talkplane_dataplane::table::*;
use talkplane_wire::app::floor::{Field, Kind, Location};

fn about(group: &str) -> Option<Box<Subject>> {
    Some(Subject { group: group.into(), ..Subject::default() }.into())
}

fn recorded(recorded: Recorded, adjust: impl FnOnce(&mut CallSpec)) -> (Rig, Feed) {
    let mut rig = Rig::new(|settings| settings.recorded = Some(recorded));
    rig.open(|spec| {
        spec.subject = about("fire");
        adjust(spec);
    });
    (1..=2).for_each(|client| rig.join(client, |_| {}));
    let feed = rig.parts.controller.take_feed().unwrap();
    (rig, feed)
}

/// The entries since the last look, in a few words each. Voice shows its first byte, which is its client's number.
fn entries(feed: &mut Feed) -> Vec<String> {
    let mut all = Vec::new();
    feed.drain(|_, _, _, entry| {
        all.push(match entry {
            Entry::Began { seat, subject, talker, .. } => {
                format!("{seat} is {} on {} {:?}", talker.user, subject.group, talker.tier)
            }
            Entry::Voice { seat, packet, .. } => format!("{seat} says {}", packet[12]),
            Entry::Ended { seat, lost_packets } => format!("{seat:?} ends, {lost_packets} lost"),
            other => format!("{other:?}"),
        })
    });
    all
}

#[test]
fn a_burst_has_its_talker_time_and_place_and_exactly_the_voice_that_was_forwarded() {
    let (mut rig, mut feed) = recorded(Recorded::Voice, |_| {});
    rig.join(3, |leg| {
        (leg.alias, leg.rights.hides_location) = (Some("sip:chief@test".into()), true)
    });
    entries(&mut feed);
    rig.wait(70);
    rig.send(3, Kind::Request, &[Field::Location(Location::from_coordinates([1, 2, 3, 4, 5, 6]))]);
    let mut began = Vec::new();
    feed.drain(|_, _, at_ms, entry| {
        if let Entry::Began { talker, .. } = entry {
            began.push((
                at_ms,
                talker.user.to_string(),
                talker.alias.map(String::from),
                talker.position,
            ));
        }
    });
    assert_eq!(began, [(70, user(3), Some("sip:chief@test".into()), Some([1, 2, 3, 4, 5, 6]))]);

    // The first packet takes the long way, and the others the cached flow.
    assert_eq!([3, 3, 1, 3].map(|client| rig.talk(client).len()), [2, 2, 0, 2]);
    rig.release(3);
    rig.talk(3);
    assert_eq!(entries(&mut feed), ["2 says 3", "2 says 3", "2 says 3", "Some(2) ends, 0 lost"]);
}

#[test]
fn a_burst_follows_an_emergency_a_change_of_subject_and_the_end_of_its_call() {
    let (mut rig, mut feed) = recorded(Recorded::Voice, |_| {});
    rig.press(1, 0);
    entries(&mut feed);
    rig.open(|spec| (spec.subject, spec.tier) = (about("fire"), Tier::Emergency));
    assert_eq!(entries(&mut feed), ["Raised(Emergency)"]);
    rig.talk(1);
    rig.open(|spec| {
        spec.tier = Tier::Emergency;
        spec.subject = Some(Subject { withholds_voice: true, ..*about("patch").unwrap() }.into());
    });
    assert_eq!([rig.talk(1), rig.talk(1)], [[2]; 2]);
    rig.apply(Change::Close);
    let expected = [
        "0 says 1",
        "None ends, 0 lost",
        "0 is sip:1@test on patch Emergency",
        "None ends, 0 lost",
    ];
    assert_eq!(entries(&mut feed), expected);
}

#[test]
fn each_side_of_a_full_duplex_call_is_one_burst() {
    let (mut rig, mut feed) = recorded(Recorded::Voice, |spec| spec.full_duplex = true);
    let _ = [1, 2].map(|client| rig.talk(client));
    rig.leave(2);
    let expected = [
        "0 is sip:1@test on fire Normal",
        "1 is sip:2@test on fire Normal",
        "0 says 1",
        "1 says 2",
        "Some(1) ends, 0 lost",
    ];
    assert_eq!(entries(&mut feed), expected);
}

#[test]
fn without_voice_only_who_spoke_is_handed_over_and_a_branch_hands_over_nothing() {
    for (kind, subject, expected) in [
        (
            Recorded::Bursts,
            about("fire"),
            &["0 is sip:1@test on fire Normal", "Some(0) ends, 0 lost"][..],
        ),
        (Recorded::Voice, None, &[]),
    ] {
        let (mut rig, mut feed) = recorded(kind, |spec| spec.subject = subject);
        rig.press(1, 0);
        assert_eq!([rig.talk(1), rig.talk(1)], [[2]; 2]);
        rig.release(1);
        assert_eq!(entries(&mut feed), expected);
    }
}

#[test]
fn a_recorder_that_reads_nothing_costs_no_copy_and_what_it_misses_is_counted() {
    const PACKETS: u16 = 16_000;
    let (mut rig, mut feed) = recorded(Recorded::Voice, |_| {});
    rig.press(1, 0);
    for sequence in 0..PACKETS {
        rig.udp((host(1), AUDIO).into(), PORT, &rtp_packet(97, sequence, 0, &[1; 1000]));
        assert_eq!(rig.take((host(2), AUDIO)).len(), 1);
    }
    rig.release(1);
    let (all, lost) = (entries(&mut feed), rig.parts.monitor.recording().read().lost_packets);
    let kept = all.iter().filter(|entry| *entry == "0 says 1").count() as u64;
    assert!(lost > 0 && kept + lost == u64::from(PACKETS), "{kept} and {lost}");
    assert_eq!(all.last(), Some(&format!("Some(0) ends, {lost} lost")));
}

#[test]
fn bursts_that_find_no_room_are_counted_and_the_recorder_hears_of_the_break() {
    let (mut rig, mut feed) = recorded(Recorded::Bursts, |_| {});
    rig.join(1, |leg| leg.alias = Some("a".repeat(250)));
    while rig.parts.monitor.recording().read().lost_bursts == 0 {
        rig.press(1, 0);
        rig.release(1);
        rig.sent.clear();
        rig.events();
    }
    entries(&mut feed);
    rig.wait(10);
    rig.press(2, 0);
    assert_eq!(entries(&mut feed), ["Interrupted", "1 is sip:2@test on fire Normal"]);
}
