//! What is heard in all of a client's calls, mixed: as it comes, or as one recording.

use crate::media::Recorder;
use crate::{Format, SAMPLE_RATE};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use talkplane_codec::{Decoder, FRAME};
use talkplane_wire::rtp;

const SECOND: usize = SAMPLE_RATE as usize;
const MAX_STREAMS: usize = 32;
/// The most frames that are made up for one gap.
const MAX_CONCEALED: i16 = 5;
/// The most speech that waits in one stream.
const LONGEST_BACKLOG: usize = 10 * SECOND;
/// Over how many samples a stream's least backlog is found.
const WINDOW: usize = SECOND / 2;

fn locked<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// One recording of every call, in which those that talk at once are mixed.
#[derive(Clone)]
pub struct Mixdown(Arc<Mutex<Recorder>>);

impl Default for Mixdown {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Recorder::new(true))))
    }
}

impl Mixdown {
    /// All that has been heard, up to an hour, with long pauses shortened.
    pub fn samples(&self) -> Vec<i16> {
        locked(&self.0).samples().into()
    }

    pub(crate) fn hear(
        &self,
        format: Format,
        header: &rtp::Header,
        payload: &[u8],
        arrived: Instant,
    ) {
        locked(&self.0).hear(format, header, payload, arrived);
    }
}

/// A jitter buffer for each talker, and their mix. Whoever takes its samples is its clock.
#[derive(Clone)]
pub struct Playout {
    streams: Arc<Mutex<Vec<Stream>>>,
    /// How many samples a stream waits before it starts, so that a packet may be that late.
    cushion: usize,
    skips_backlog: bool,
}

struct Stream {
    format: Format,
    decoder: Decoder,
    last: rtp::Header,
    samples: VecDeque<i16>,
    /// How many samples must pass before it plays, and how many have passed since it ran dry.
    waiting: usize,
    starved: usize,
    /// The least that has been left over in the present window, and how far that window has got.
    window: (usize, usize),
}

impl Playout {
    /// A playout for a speaker. After a delay it skips ahead, so that the delay does not last.
    pub fn for_speaker() -> Self {
        Self::new(Duration::from_millis(10), true)
    }

    /// A playout for a pipe, which gets every sample.
    pub fn for_pipe() -> Self {
        Self::new(Duration::from_millis(40), false)
    }

    fn new(cushion: Duration, skips_backlog: bool) -> Self {
        Self {
            streams: Arc::default(),
            cushion: cushion.as_millis() as usize * SECOND / 1000,
            skips_backlog,
        }
    }

    /// Writes the next samples. False if nobody is heard in them.
    pub fn fill(&self, out: &mut [i16]) -> bool {
        out.fill(0);
        let (mut streams, mut is_heard) = (locked(&self.streams), false);
        for stream in streams.iter_mut() {
            is_heard |= stream.add_to(out);
            if self.skips_backlog {
                stream.skip_backlog(out.len(), self.cushion);
            }
        }
        streams.retain(|stream| stream.starved < SECOND / 2);
        is_heard
    }

    /// Whether any speech waits.
    pub fn has_backlog(&self) -> bool {
        locked(&self.streams).iter().any(|stream| !stream.samples.is_empty())
    }

    pub(crate) fn hear(&self, format: Format, header: &rtp::Header, payload: &[u8]) {
        let mut streams = locked(&self.streams);
        let is_own = |stream: &Stream| stream.last.ssrc == header.ssrc;
        if !streams.iter().any(is_own) && streams.len() < MAX_STREAMS {
            streams.push(Stream::before(header, format, self.cushion));
        }
        if let Some(stream) = streams.iter_mut().find(|stream| is_own(stream)) {
            stream.take(format, header, payload, self.cushion);
        }
    }
}

impl Stream {
    /// A stream whose first packet will have this header.
    fn before(first: &rtp::Header, format: Format, waiting: usize) -> Self {
        let last = rtp::Header { sequence: first.sequence.wrapping_sub(1), ..*first };
        Self {
            format,
            decoder: Decoder::new(format),
            last,
            samples: VecDeque::new(),
            waiting,
            starved: 0,
            window: (usize::MAX, 0),
        }
    }

    fn take(&mut self, format: Format, header: &rtp::Header, payload: &[u8], cushion: usize) {
        let step = header.sequence.wrapping_sub(self.last.sequence) as i16;
        // A packet that is only a little behind is late, or has come twice.
        if (-50..=0).contains(&step) || self.samples.len() > LONGEST_BACKLOG {
            return;
        }
        if std::mem::replace(&mut self.format, format) != format {
            self.decoder = Decoder::new(format);
        }
        self.last = *header;
        if std::mem::take(&mut self.starved) > 0 {
            self.waiting = cushion;
        } else if step <= MAX_CONCEALED + 1 {
            (1..step).for_each(|_| self.samples.extend(self.decoder.conceal()));
        }
        let mut speech = Vec::new();
        let _ = self.decoder.decode(payload, &mut speech);
        self.samples.extend(speech);
    }

    /// Mixes its next samples into `out`. False if it has none to play yet.
    fn add_to(&mut self, out: &mut [i16]) -> bool {
        let silent = self.waiting.min(out.len());
        self.waiting -= silent;
        let out = &mut out[silent..];
        let played = out.len().min(self.samples.len());
        self.starved += out.len() - played;
        for (mixed, sample) in out.iter_mut().zip(self.samples.drain(..played)) {
            *mixed = mixed.saturating_add(sample);
        }
        played > 0
    }

    /// Drops what has waited all through a window without being needed: a frame of it, or all if that is much.
    fn skip_backlog(&mut self, played: usize, cushion: usize) {
        let (least, passed) = (self.window.0.min(self.samples.len()), self.window.1 + played);
        self.window = if passed < WINDOW { (least, passed) } else { (usize::MAX, 0) };
        let spare = least.saturating_sub(cushion);
        if passed >= WINDOW && spare >= FRAME {
            self.samples.drain(..if spare > 4 * FRAME { spare } else { FRAME });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use talkplane_codec::Encoder;
    use talkplane_codec::signal::{tone, tone_level};

    fn hear(playout: &Playout, hertz: u32, sequences: impl IntoIterator<Item = u16>) {
        let frame = tone(hertz, 1).try_into().unwrap();
        for sequence in sequences {
            let header = rtp::Header { sequence, ssrc: rtp::Ssrc(hertz), ..Default::default() };
            playout.hear(Format::Pcmu, &header, Encoder::new(Format::Pcmu).encode(&frame));
        }
    }

    /// How many frames are left to play.
    fn drain(playout: &Playout) -> usize {
        (0..1000).filter(|_| playout.fill(&mut [0; FRAME])).count()
    }

    #[test]
    fn talkers_are_mixed_a_lost_packet_is_made_up_and_a_repeated_one_is_dropped() {
        let (playout, mut out) = (Playout::for_pipe(), [0; 4 * FRAME]);
        hear(&playout, 500, [65_534, 65_535, 65_535, 1, 0, 2]);
        hear(&playout, 1500, [7, 8]);
        assert!(playout.fill(&mut out));
        assert_eq!(out[..2 * FRAME], [0; 2 * FRAME]);
        assert!([500, 1500].iter().all(|&hertz| tone_level(&out[2 * FRAME..], hertz) > 0.8));
        assert_eq!((drain(&playout), playout.has_backlog()), (3, false));
    }

    #[test]
    fn a_speaker_catches_up_after_a_delay_and_a_pipe_loses_nothing() {
        for (playout, left) in [(Playout::for_speaker(), 1), (Playout::for_pipe(), 22)] {
            hear(&playout, 500, 0..20);
            for sequence in 20..80 {
                hear(&playout, 500, [sequence]);
                playout.fill(&mut [0; FRAME]);
            }
            assert_eq!(drain(&playout), left);
        }
    }
}
