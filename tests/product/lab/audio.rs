//! Real voice for scripted clients: each says a tone of its own.

use super::{Packet, Peer, USERS};
use nix::sys::socket::MsgFlags;
use std::time::{Duration, Instant};
use talkplane_codec::signal::{tone, tone_level};
use talkplane_codec::{Decoder, Encoder, FRAME, Format};

pub fn pitch(name: &str) -> u32 {
    400 + 550 * USERS.iter().position(|user| *user == name).unwrap() as u32
}

impl Peer {
    pub fn using(self, format: Format) -> Self {
        let (payload_type, codec) = match format {
            Format::AmrWb => (97, self.codec),
            Format::AmrWbAligned => (105, ("AMR-WB/16000/1", "octet-align=1")),
            Format::Opus => (120, ("opus/48000/2", "useinbandfec=0")),
            Format::Pcma => (8, ("PCMA/8000", "x")),
            Format::G722 => (9, ("G722/8000", "x")),
            Format::AmrNb => (106, ("AMR/8000", "max-red=0")),
            Format::AmrNbAligned => (107, ("AMR/8000/1", "octet-align=1")),
            _ => (0, ("PCMU/8000", "x")),
        };
        self.with(|peer| (peer.payload_type, peer.codec) = (payload_type, codec))
    }

    pub fn format(&self) -> Format {
        Format::SUPPORTED
            .iter()
            .copied()
            .zip([97, 105, 120, 8, 0, 9, 106, 107])
            .find(|(_, number)| *number == self.payload_type)
            .unwrap()
            .0
    }

    /// The voice packets that have come so far.
    pub fn heard(&self) -> Vec<Packet> {
        std::iter::from_fn(|| Packet::read(&self.audio, MsgFlags::MSG_DONTWAIT)).collect()
    }

    /// Whose tones are in what has come so far.
    pub fn voices_heard(&self) -> Vec<&'static str> {
        let (mut decoder, mut samples) = (Decoder::new(self.format()), Vec::new());
        for packet in self.heard() {
            assert_eq!(packet.rtp().0.payload_type, self.payload_type);
            decoder.decode(packet.rtp().1, &mut samples).unwrap();
        }
        voices_in(&samples)
    }
}

pub fn loud_frames(samples: &[i16], name: &str) -> usize {
    samples.chunks_exact(FRAME).filter(|frame| tone_level(frame, pitch(name)) > 0.3).count()
}

/// Whose tones are loud in at least ten frames. The others must be loud in next to none.
pub fn voices_in(samples: &[i16]) -> Vec<&'static str> {
    let loud_frames = |name| loud_frames(samples, name);
    assert!(
        USERS.into_iter().all(|name| !(3..10).contains(&loud_frames(name))),
        "{:?}",
        USERS.map(loud_frames)
    );
    USERS.into_iter().filter(|name| loud_frames(name) >= 10).collect()
}

/// Has each talker say its tone at once.
pub fn hum(talkers: &mut [&mut Peer], frames: u32) {
    let mut encoders: Vec<_> = talkers.iter().map(|talker| Encoder::new(talker.format())).collect();
    in_real_time(frames, || {
        for (talker, encoder) in talkers.iter_mut().zip(&mut encoders) {
            let samples = tone(pitch(talker.name), 1);
            talker.say_after(
                talker.format().frame_ticks(),
                encoder.encode(samples.first_chunk().unwrap()),
            );
        }
    });
}

/// Has a talker say its tone for as long as `meanwhile` takes. Returns how many frames that was.
pub fn hum_during(talker: &mut Peer, meanwhile: impl FnOnce() + Send) -> usize {
    let (mut encoder, samples, start) =
        (Encoder::new(talker.format()), tone(pitch(talker.name), 1), Instant::now());
    std::thread::scope(|scope| {
        let (other, mut frames) = (scope.spawn(meanwhile), 0);
        while !other.is_finished() {
            talker.say_after(
                talker.format().frame_ticks(),
                encoder.encode(samples.first_chunk().unwrap()),
            );
            frames += 1;
            std::thread::sleep(
                (start + Duration::from_millis(20) * frames)
                    .saturating_duration_since(Instant::now()),
            );
        }
        frames as usize
    })
}

/// Says a frame every 20 ms, and then gives a mixer time to finish.
pub(super) fn in_real_time(frames: u32, mut say: impl FnMut()) {
    let start = Instant::now();
    for frame in 0..frames {
        say();
        std::thread::sleep(
            (start + Duration::from_millis(20) * (frame + 1))
                .saturating_duration_since(Instant::now()),
        );
    }
    std::thread::sleep(Duration::from_millis(400));
}
