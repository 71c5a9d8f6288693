//! Listeners who take only some of AMR's modes, and mode requests (RFC 4867).

use crate::mixing::{assert_continuous, mixer_inputs, pitch, speak, voices_in};
use crate::rig::*;
use std::collections::BTreeSet;
use talkplane_codec::signal::tone;
use talkplane_codec::{Band, Encoder};
use talkplane_dataplane::table::*;

fn take_only(leg: &mut LegSpec, format: Format, modes: &[u8]) {
    let (band, _) = format.amr().unwrap();
    let modes = ModeSet::of(band, modes.iter().copied()).unwrap();
    leg.audio.format = format;
    match band {
        Band::Wide => leg.mode_sets.wideband = modes,
        Band::Narrow => leg.mode_sets.narrowband = modes,
    }
}

/// The frame types in some packets, and their mode requests.
fn modes_in(packets: &[Sent], format: Format) -> [Vec<u8>; 2] {
    let (band, packing) = format.amr().unwrap();
    let payloads = || packets.iter().map(|packet| packet.rtp().1);
    let frames = payloads().flat_map(|payload| band.parse(payload, packing).unwrap());
    [frames.map(|frame| frame.kind()).collect(), payloads().map(|own| own[0] >> 4).collect()]
        .map(|all: BTreeSet<u8>| Vec::from_iter(all))
}

/// Client 1 says its tone in one mode of AMR-WB, and asks for another.
fn talk_in(rig: &mut Rig, mode: u8, request: u8) {
    let modes = ModeSet::of(Band::Wide, [mode]).unwrap();
    let mut encoder = Encoder::with_modes(Format::AmrWb, modes);
    let payloads = Vec::from_iter((0..30).map(|_| {
        let mut payload = encoder.encode(tone(pitch(1), 1).first_chunk().unwrap()).to_vec();
        payload[0] = request << 4 | payload[0] & 0x0f;
        payload
    }));
    rig.press(1, 0);
    speak(rig, &[(1, Format::AmrWb)], 30, |at, payload| {
        payload.clone_from(&payloads[usize::from(at)])
    });
    rig.release(1);
}

#[test]
fn a_talker_is_asked_for_a_listeners_mode_and_is_transcoded_until_it_obeys() {
    let mut rig = Rig::with_call(2, |_| {});
    rig.join(3, |leg| take_only(leg, Format::AmrWbAligned, &[0, 1, 2]));
    talk_in(&mut rig, 8, 15);
    let [asked, unlimited, limited] = [1, 2, 3].map(|client| rig.take((host(client), AUDIO)));
    assert_eq!(modes_in(&asked, Format::AmrWb), [[15], [2]]);
    assert_eq!(modes_in(&unlimited, Format::AmrWb), [[8], [2]]);
    assert_eq!(modes_in(&limited, Format::AmrWbAligned), [[2], [2]]);
    assert_eq!(voices_in(&limited, Format::AmrWbAligned), [1]);

    let transcoded = mixer_inputs(&rig);
    talk_in(&mut rig, 1, 15);
    assert_eq!(modes_in(&rig.take((host(3), AUDIO)), Format::AmrWbAligned), [[1], [2]]);
    assert_eq!((mixer_inputs(&rig), rig.take((host(1), AUDIO)).len()), (transcoded, 0));

    rig.leave(3);
    rig.sent.clear();
    talk_in(&mut rig, 8, 15);
    assert_eq!(modes_in(&rig.take((host(2), AUDIO)), Format::AmrWb), [[8], [15]]);
}

#[test]
fn a_talkers_own_mode_request_reaches_no_listener() {
    for has_phone in [false, true] {
        let mut rig = Rig::with_call(2, |_| {});
        if has_phone {
            rig.join(3, |leg| leg.remote.floor = None);
        }
        talk_in(&mut rig, 2, 0);
        assert_eq!(modes_in(&rig.take((host(2), AUDIO)), Format::AmrWb), [[2], [15]]);
    }
}

#[test]
fn listeners_with_no_mode_in_common_each_get_their_own_in_a_mix_too() {
    let listeners: [(Format, &[u8]); 5] = [
        (Format::AmrWb, &[0, 1]),
        (Format::AmrWb, &[2]),
        (Format::AmrWb, &[7]),
        (Format::AmrNb, &[0, 2, 4]),
        (Format::AmrNbAligned, &[7]),
    ];
    let mut rig =
        Rig::with_call(0, |call| (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(2)));
    for (client, (format, modes)) in (1..).zip(listeners) {
        rig.join(client, |leg| take_only(leg, format, modes));
    }
    (1..=2).for_each(|client| rig.press(client, 0));
    speak(&mut rig, &[(1, Format::AmrWb), (2, Format::AmrWb)], 30, |_, _| {});
    for (client, (format, modes)) in (1..).zip(listeners) {
        let packets = rig.take((host(client), AUDIO));
        assert_eq!(modes_in(&packets, format)[0], modes[modes.len() - 1..], "client {client}");
        let others = Vec::from_iter((1..=2).filter(|&talker| talker != client));
        assert_eq!(voices_in(&packets, format), others, "client {client}");
        assert_continuous(&packets);
    }
}

#[test]
fn more_mode_sets_than_a_call_keeps_apart_share_the_modes_that_they_have_in_common() {
    let mut rig = Rig::with_call(1, |_| {});
    (0..8).for_each(|most| {
        rig.join(2 + most, |leg| take_only(leg, Format::AmrWb, &Vec::from_iter(0..=7 - most)))
    });
    talk_in(&mut rig, 8, 15);
    for most in 0..8 {
        let [modes, _] = modes_in(&rig.take((host(2 + most), AUDIO)), Format::AmrWb);
        assert!(matches!(modes[..], [mode] if mode <= 7 - most), "{modes:?}");
    }
}

#[test]
fn a_full_duplex_peer_gets_only_its_modes() {
    let mut rig = Rig::with_call(0, |call| call.full_duplex = true);
    rig.join(1, |leg| leg.remote.floor = None);
    rig.join(2, |leg| {
        leg.remote.floor = None;
        take_only(leg, Format::AmrWb, &[0]);
    });
    speak(&mut rig, &[(1, Format::AmrWb), (2, Format::AmrWb)], 30, |_, _| {});
    assert_eq!(modes_in(&rig.take((host(1), AUDIO)), Format::AmrWb)[1], [0]);
    assert_eq!(modes_in(&rig.take((host(2), AUDIO)), Format::AmrWb)[0], [0]);
}
