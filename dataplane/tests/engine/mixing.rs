//! Mixing, transcoding, repacking and phones, judged by decoding what each listener gets.

use crate::rig::*;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use talkplane_codec::signal::{tone, tone_level};
use talkplane_codec::{Decoder, Encoder, FRAME};
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Count, Reason};

const DTMF: u8 = 101;

pub fn pitch(client: u8) -> u32 {
    [400, 900, 1500, 2100, 2700][usize::from(client - 1) % 5]
}

fn call_of(formats: &[Format], adjust: impl FnOnce(&mut CallSpec)) -> Rig {
    let mut rig = Rig::with_call(0, adjust);
    (1..)
        .zip(formats)
        .for_each(|(client, &format)| rig.join(client, |leg| leg.audio.format = format));
    rig
}

/// Has each talker say its own tone for `frames`, and then gives the mixer time to finish.
pub fn speak(
    rig: &mut Rig,
    talkers: &[(u8, Format)],
    frames: u16,
    damage: impl Fn(u16, &mut Vec<u8>),
) {
    let mut encoders: Vec<_> = talkers.iter().map(|&(_, format)| Encoder::new(format)).collect();
    let first = (rig.now.0 / 20_000_000) as u16;
    for index in first..first + frames {
        for (&(client, format), encoder) in talkers.iter().zip(&mut encoders) {
            let mut payload =
                encoder.encode(tone(pitch(client), 1).first_chunk().unwrap()).to_vec();
            damage(index - first, &mut payload);
            let packet = rtp_packet(
                97,
                index.wrapping_sub(10),
                u32::from(index) * format.frame_ticks(),
                &payload,
            );
            rig.udp((host(client), AUDIO).into(), PORT, &packet);
        }
        rig.wait(20);
    }
    rig.wait(300);
}

/// The talkers whose tones are in some packets, which must be loud or else absent.
pub fn voices_in(packets: &[Sent], format: Format) -> Vec<u8> {
    let (mut decoder, mut samples) = (Decoder::new(format), Vec::new());
    packets.iter().for_each(|packet| decoder.decode(packet.rtp().1, &mut samples).unwrap());
    let level = |client| tone_level(&samples[5 * FRAME..25 * FRAME], pitch(client));
    assert!(
        (1..=5).all(|client| !(0.05..0.5).contains(&level(client))),
        "{:?}",
        [1, 2, 3, 4, 5].map(level)
    );
    (1..=5).filter(|&client| level(client) > 0.5).collect()
}

pub fn assert_continuous(packets: &[Sent]) {
    for pair in packets.windows(2) {
        let (before, after) = (pair[0].rtp().0, pair[1].rtp().0);
        assert_eq!((after.ssrc, after.sequence), (CALL_SSRC, before.sequence.wrapping_add(1)));
        assert!(after.timestamp.wrapping_sub(before.timestamp) as i32 > 0);
    }
}

pub fn mixer_inputs(rig: &Rig) -> u64 {
    rig.parts.engines[1].counters().count(Count::ToMixer)
}

#[test]
fn every_format_hears_every_other() {
    let mut rig = call_of(Format::SUPPORTED, |_| {});
    for (talker, &format) in (1..).zip(Format::SUPPORTED) {
        rig.press(talker, 0);
        speak(&mut rig, &[(talker, format)], 30, |_, _| {});
        rig.release(talker);
        assert!(rig.take((host(talker), AUDIO)).is_empty());
        for (listener, &format) in
            (1..).zip(Format::SUPPORTED).filter(|(listener, _)| *listener != talker)
        {
            let packets = rig.take((host(listener), AUDIO));
            assert_eq!(voices_in(&packets, format), [(talker - 1) % 5 + 1], "{format:?}");
            assert_eq!(packets[0].rtp().0.ssrc, Ssrc(1000 + u32::from(talker)));
        }
    }
}

#[test]
fn one_talker_and_one_codec_cost_the_mixer_nothing_even_across_packings() {
    let mut rig = call_of(&[Format::AmrWb, Format::AmrWbAligned], |call| {
        (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(2))
    });
    rig.press(1, 0);
    speak(&mut rig, &[(1, Format::AmrWb)], 30, |index, payload| {
        payload.truncate(if index == 28 { 9 } else { 99 })
    });
    assert_eq!(voices_in(&rig.take((host(2), AUDIO)), Format::AmrWbAligned), [1]);
    assert_eq!((mixer_inputs(&rig), rig.dropped(Reason::CorruptVoice)), (0, 1));
}

#[test]
fn a_mix_holds_every_talker_but_the_listener_itself() {
    let mut rig = call_of(&Format::ALL, |call| {
        (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(3))
    });
    rig.join(6, |_| {});
    let talkers = [(1, Format::AmrWb), (3, Format::Opus), (4, Format::Pcma)];
    talkers.iter().for_each(|&(client, _)| rig.press(client, 0));
    speak(&mut rig, &talkers, 30, |_, _| {});
    let expected: [&[u8]; 6] = [&[3, 4], &[1, 3, 4], &[1, 4], &[1, 3], &[1, 3, 4], &[1, 3, 4]];
    for ((client, &format), expected) in (1..).zip(Format::ALL.iter().cycle()).zip(expected) {
        let packets = rig.take((host(client), AUDIO));
        assert_eq!(voices_in(&packets, format), expected, "client {client}");
        assert_continuous(&packets);
    }
}

#[test]
fn a_talker_who_hears_one_other_gets_its_frames_as_they_came_and_a_lost_frame_for_a_bad_one() {
    let formats = [Format::AmrWb, Format::AmrWbAligned, Format::AmrWb];
    let mut rig =
        call_of(&formats, |call| (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(2)));
    (1..=2).for_each(|client| rig.press(client, 0));
    speak(&mut rig, &[(1, formats[0]), (2, formats[1])], 30, |index, payload| {
        payload.truncate(if index == 27 { 9 } else { 99 })
    });
    for (listener, talker, format) in [(1, 2, formats[0]), (2, 1, formats[1])] {
        let (mut encoder, wave) = (Encoder::new(format), tone(pitch(talker), 1));
        let mut said: Vec<_> =
            (0..30).map(|_| encoder.encode(wave.first_chunk().unwrap()).to_vec()).collect();
        said[27] = if listener == 1 { vec![0xf7, 0x40] } else { vec![0xf0, 0x74] };
        let packets = rig.take((host(listener), AUDIO));
        assert!(packets[..30].iter().map(|packet| packet.rtp().1).eq(said), "client {listener}");
        assert_continuous(&packets);
    }
    assert_eq!(voices_in(&rig.take((host(3), AUDIO)), formats[2]), [1, 2]);
}

#[test]
fn a_talker_hears_on_when_a_third_voice_comes_and_goes() {
    let mut rig = call_of(&[Format::AmrWb; 3], |call| {
        (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(3))
    });
    let talkers = [1, 2, 3].map(|client| (client, Format::AmrWb));
    (1..=3).for_each(|client| rig.press(client, 0));
    let mut stream = Vec::new();
    for (speaking, expected) in [(2, &[2][..]), (3, &[2, 3]), (2, &[2])] {
        speak(&mut rig, &talkers[..speaking], 30, |_, _| {});
        let packets = rig.take((host(1), AUDIO));
        assert_eq!(voices_in(&packets, Format::AmrWb), expected);
        stream.extend(packets);
    }
    assert_continuous(&stream);
}

#[test]
fn a_talker_who_pauses_is_left_out_of_the_mix_until_it_speaks_again() {
    let mut rig = call_of(&[Format::AmrWbAligned; 3], |call| {
        (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(3))
    });
    let talkers = [1, 2, 3].map(|client| (client, Format::AmrWbAligned));
    (1..=3).for_each(|client| rig.press(client, 0));
    let (mut encoder, wave) = (Encoder::new(talkers[1].1), tone(pitch(2), 1));
    let second = (0..70).map(|_| encoder.encode(wave.first_chunk().unwrap()).to_vec());
    let turn = Cell::new(0);
    speak(&mut rig, &talkers, 70, |index, payload| {
        let is_third = turn.replace((turn.get() + 1) % 3) == 2;
        if is_third && index < 30 {
            *payload = vec![0xf0, 0x4c, 0, 0, 0, 0, 0x18];
        }
    });
    // Only the second voice is left, so the first talker gets its frames as they came.
    let packets = rig.take((host(1), AUDIO));
    let heard = packets[7..29].iter().map(|packet| packet.rtp().1);
    assert!(heard.eq(second.skip(7).take(22)));
    assert_eq!(voices_in(&packets[35..], talkers[0].1), [2, 3]);
    assert_continuous(&packets);
}

#[test]
fn a_mixed_stream_stays_one_stream_as_talkers_come_and_go() {
    let mut rig = call_of(&[Format::AmrWb; 3], |call| {
        (call.mix, call.floor.mode) = (true, FloorMode::MultiTalker(2))
    });
    let [one, two] = [1, 2].map(|client| (client, Format::AmrWb));
    rig.press(1, 0);
    speak(&mut rig, &[one], 10, |_, _| {});
    rig.press(2, 0);
    speak(&mut rig, &[one, two], 10, |_, _| {});
    rig.release(1);
    let mixed = mixer_inputs(&rig);
    speak(&mut rig, &[two], 10, |_, _| {});
    assert_eq!((mixed, mixer_inputs(&rig)), (20, 20));
    (1..=3).for_each(|client| assert_continuous(&rig.take((host(client), AUDIO))));
}

#[test]
fn corrupt_frames_are_concealed() {
    let mut rig = call_of(&[Format::AmrWb, Format::Pcmu], |_| {});
    rig.press(1, 0);
    speak(&mut rig, &[(1, Format::AmrWb)], 30, |index, payload| {
        payload.truncate(if index == 15 { 9 } else { 99 })
    });
    let packets = rig.take((host(2), AUDIO));
    assert_eq!(voices_in(&packets, Format::Pcmu), [1]);
    assert!(packets.windows(2).all(|pair| pair[1].at == pair[0].at + Millis(20)));
    assert_eq!(
        rig.parts.monitor.mixing().concealed.load(Relaxed),
        1 + 8,
        "the frame, and the fade at the end"
    );
}

#[test]
fn a_stalled_mixer_sheds_its_own_work_and_delays_nobody_else() {
    let mut rig = call_of(&[Format::AmrWb, Format::AmrWb, Format::Opus], |_| {});
    rig.press(1, 0);
    rig.talk(1);
    rig.mixer_runs = false;
    assert!((0..1100).all(|_| rig.talk(1) == [2]));
    rig.wait(1000);
    assert_eq!(rig.dropped(Reason::MixerFull), 1100 - 1024);
    rig.mixer_runs = true;
    rig.wait(1000);
    assert!(rig.parts.monitor.mixing().shed.load(Relaxed) > 1000);
    rig.sent.clear();
    speak(&mut rig, &[(1, Format::AmrWb)], 30, |_, _| {});
    assert_eq!(voices_in(&rig.take((host(3), AUDIO)), Format::Opus), [1]);
}

#[test]
fn a_phone_hears_one_stream_and_takes_the_floor_with_its_keys() {
    let mut rig =
        call_of(&[Format::AmrWb, Format::Pcma], |call| call.floor.mode = FloorMode::MultiTalker(2));
    rig.join(3, |leg| {
        (leg.audio.format, leg.audio.dtmf_payload_type, leg.remote.floor) =
            (Format::Pcma, Some(DTMF), None)
    });
    let key = |rig: &mut Rig, event, timestamp| {
        rig.udp(
            (host(3), AUDIO).into(),
            PORT,
            &rtp_packet(DTMF, 0, timestamp, &[event, 10, 0, 160]),
        )
    };
    let talkers = [(1, Format::AmrWb), (2, Format::Pcma), (3, Format::Pcma)];
    let mut stream = Vec::new();
    for (speaking, expected) in
        [(&talkers[..1], &[1][..]), (&talkers[1..2], &[2]), (&talkers[..2], &[1, 2])]
    {
        speaking.iter().for_each(|&(client, _)| rig.press(client, 0));
        speak(&mut rig, &[speaking, &talkers[2..]].concat(), 30, |_, _| {});
        speaking.iter().for_each(|&(client, _)| rig.release(client));
        let packets = rig.take((host(3), AUDIO));
        assert_eq!(voices_in(&packets, Format::Pcma), expected);
        stream.extend(packets);
    }
    assert_continuous(&stream);

    rig.sent.clear();
    (0..3).for_each(|_| key(&mut rig, 10, 800));
    speak(&mut rig, &talkers[2..], 30, |_, _| {});
    key(&mut rig, 11, 8000);
    key(&mut rig, 10, 800);
    assert_eq!(voices_in(&rig.take((host(1), AUDIO)), Format::AmrWb), [3]);
    assert_eq!(rig.told(1), "Taken 3, Idle");
    assert!(rig.sent.iter().all(|sent| sent.to.ip() != host(3)));
}

/// What talker 2 is sent while talker 1 hums, and talker 3 adds a faint sound now and then. `is_lost` picks frames of
/// talker 1 that never arrive. Returns the peak of each frame.
fn peaks_for_second_talker(
    format: Format,
    has_third: bool,
    is_lost: impl Fn(u16) -> bool,
) -> Vec<u16> {
    let mut rig = call_of(&[format; 3], |call| {
        (call.floor.mode, call.mix) = (FloorMode::MultiTalker(3), true)
    });
    (1..=3).for_each(|client| rig.press(client, 0));
    let mut encoders = [(); 3].map(|()| Encoder::new(format));
    let mut rng = fastrand::Rng::with_seed(1);
    for index in 0..200 {
        // Noise, unlike a tone, makes much of the codec's predicted gain.
        let sounds = [4000, 1, 100].map(|peak| std::array::from_fn(|_| rng.i16(-peak..=peak)));
        let sends = [!is_lost(index), true, has_third && index % 60 >= 50];
        for (client, ((encoder, sound), sends)) in
            (1..).zip(encoders.iter_mut().zip(&sounds).zip(sends))
        {
            let packet = rtp_packet(
                97,
                index,
                u32::from(index) * format.frame_ticks(),
                encoder.encode(sound),
            );
            if sends {
                rig.udp((host(client), AUDIO).into(), PORT, &packet);
            }
        }
        rig.wait(20);
    }
    peaks_in(&rig.take((host(2), AUDIO)), format)
}

/// The peak of each frame of a continuous stream.
fn peaks_in(packets: &[Sent], format: Format) -> Vec<u16> {
    let (mut decoder, mut samples) = (Decoder::new(format), Vec::new());
    assert_continuous(packets);
    packets.iter().for_each(|packet| decoder.decode(packet.rtp().1, &mut samples).unwrap());
    samples
        .chunks(FRAME)
        .map(|frame| frame.iter().map(|sample| sample.unsigned_abs()).max().unwrap())
        .collect()
}

#[test]
fn a_talker_hears_no_burst_when_a_third_voice_comes_and_goes() {
    for &format in Format::SUPPORTED {
        let [usual, disturbed] =
            [false, true].map(|has_third| peaks_for_second_talker(format, has_third, |_| false));
        let [usual, disturbed] = [usual, disturbed].map(|peaks| peaks.into_iter().max().unwrap());
        assert!(disturbed < usual + usual / 2, "{format:?}: {disturbed}, where {usual} is usual");
    }
}

#[test]
fn a_talker_gets_a_frame_for_each_that_the_other_talker_loses() {
    for &format in Format::SUPPORTED {
        let [whole, lossy] = [0, 1].map(|lost| {
            peaks_for_second_talker(format, false, |index| index % 10 < lost && index > 0)
        });
        assert_eq!(lossy.len(), whole.len(), "{format:?}");
    }
}

#[test]
fn a_listener_hears_no_burst_when_a_second_talker_joins_the_first() {
    for &format in Format::SUPPORTED {
        let mut rig = call_of(&[format; 3], |call| {
            (call.floor.mode, call.mix) = (FloorMode::MultiTalker(2), true)
        });
        rig.press(1, 0);
        let (mut encoder, mut rng) = (Encoder::new(format), fastrand::Rng::with_seed(1));
        for index in 0..400 {
            match index % 70 {
                50 => rig.press(2, 0),
                60 => rig.release(2),
                _ => {}
            }
            let sound = std::array::from_fn(|_| rng.i16(-4000..=4000));
            let packet = rtp_packet(
                97,
                index,
                u32::from(index) * format.frame_ticks(),
                encoder.encode(&sound),
            );
            rig.udp((host(1), AUDIO).into(), PORT, &packet);
            rig.wait(20);
        }
        let peaks = peaks_in(&rig.take((host(3), AUDIO)), format);
        let [usual, disturbed] = [&peaks[..50], &peaks].map(|peaks| *peaks.iter().max().unwrap());
        assert!(
            disturbed < usual + usual * 2 / 3,
            "{format:?}: {disturbed}, where {usual} is usual"
        );
    }
}
