//! What a phone hears when it gains, loses or waits for the floor.

use crate::mixing::{assert_continuous, pitch, speak};
use crate::rig::*;
use talkplane_codec::signal::tone_level;
use talkplane_codec::{Band, Decoder, FRAME};
use talkplane_dataplane::table::*;

const NOTES: [(u32, &str); 3] = [(1200, "granted"), (900, "queued"), (350, "lost")];

fn join_phone(rig: &mut Rig, client: u8, format: Format, key: Option<char>) {
    rig.join(client, |leg| {
        (leg.audio.format, leg.remote.floor, leg.key) = (format, None, key);
        leg.mode_sets.wideband = ModeSet::of(Band::Wide, [1, 2]).unwrap();
    });
}

/// What follows what in a stream: the tones, and the voice of client 5. Each must last for two frames.
fn sounds_in(packets: &[Sent], format: Format) -> Vec<&'static str> {
    let (mut decoder, mut samples) = (Decoder::new(format), Vec::new());
    packets.iter().for_each(|packet| decoder.decode(packet.rtp().1, &mut samples).unwrap());
    let sound = |frame: &[i16]| {
        let mut sounds = NOTES.into_iter().chain([(pitch(5), "voice")]);
        sounds.find(|(hertz, _)| tone_level(frame, *hertz) > 0.2).map(|(_, name)| name)
    };
    let frames = Vec::from_iter(samples.chunks(FRAME).map(sound));
    let lasting = frames.windows(2).filter(|pair| pair[0] == pair[1]);
    let mut sounds = Vec::from_iter(lasting.filter_map(|pair| pair[0]));
    sounds.dedup();
    sounds
}

fn call_with_tones(queue_size: u8) -> Rig {
    let mut rig = Rig::new(|settings| settings.plays_tones = true);
    rig.open(|call| call.floor.queue_size = queue_size);
    rig.join(5, |_| {});
    rig
}

#[test]
fn a_phone_hears_each_tone_within_its_one_stream_in_every_format() {
    for &format in Format::SUPPORTED {
        let mut rig = call_with_tones(4);
        join_phone(&mut rig, 1, format, None);
        rig.press(5, 0);
        speak(&mut rig, &[(5, Format::AmrWb)], 15, |_, _| {});
        join_phone(&mut rig, 1, format, Some('*'));
        speak(&mut rig, &[(5, Format::AmrWb)], 30, |_, _| {});
        rig.release(5);
        rig.wait(400);
        join_phone(&mut rig, 1, format, Some('#'));
        rig.wait(400);
        let packets = rig.take((host(1), AUDIO));
        let expected = ["voice", "queued", "voice", "granted", "lost"];
        assert_eq!(sounds_in(&packets, format), expected, "{format:?}");
        assert_continuous(&packets);
    }
}

#[test]
fn many_phones_that_are_refused_at_once_all_hear_the_call_again() {
    let mut rig = call_with_tones(0);
    rig.join(4, |_| {});
    rig.press(5, 0);
    (10..30).for_each(|client| join_phone(&mut rig, client, Format::Pcma, Some('*')));
    rig.leave(29);
    speak(&mut rig, &[(5, Format::AmrWb)], 30, |_, _| {});
    assert_eq!(sounds_in(&rig.take((host(28), AUDIO)), Format::Pcma), ["lost", "voice"]);
    for client in 10..28 {
        assert_eq!(sounds_in(&rig.take((host(client), AUDIO)), Format::Pcma).pop(), Some("voice"));
    }
}
