//! The short tones that tell a phone what has become of its request for the floor.
//!
//! A worker runs no codec, so the control side encodes them when the first phone with a coding joins. A phone
//! hears a tone in place of the call's voice, within its one continuous stream.

use super::leg::Control;
use super::voice::{PLAIN_HEADER, Voice};
use super::{Call, Media, Shared};
use crate::fanout::{Audience, Coding, CodingId};
use crate::floor::Seat;
use crate::port::Port;
use crate::table::{Format, Millis};
use crate::time::Time;
use arrayvec::ArrayVec;
use std::sync::OnceLock;
use talkplane_codec::{Encoder, FRAME, signal};
use talkplane_wire::amr::Band;
use talkplane_wire::rtp;

const TICK: Millis = Millis(20);
/// How many of a call's phones hear a tone at once. One more cuts the oldest tone short.
const MOST_AT_ONCE: usize = 8;
/// How many samples a note takes to swell and to fade, so that it does not click.
const RAMP: usize = 64;
/// How many frames of silence follow a tone while nobody else talks. Some phones play a packet only when others
/// have come behind it.
const PADDING: usize = 6;
const MODES: usize = Band::Wide.modes() as usize;

/// What a tone says.
#[derive(Clone, Copy)]
pub(super) enum Tone {
    Granted,
    Queued,
    /// The floor was refused, taken away or given up.
    Lost,
}

impl Tone {
    const ALL: [Self; 3] = [Self::Granted, Self::Queued, Self::Lost];

    /// Each note's hertz and frames. The silence at either end eases the phone's decoder in and out.
    fn notes(self) -> &'static [(u32, usize)] {
        match self {
            Self::Granted => &[(0, 1), (1200, 5), (0, 1)],
            Self::Queued => &[(0, 1), (900, 3), (0, 2), (900, 3), (0, 1)],
            Self::Lost => &[(0, 1), (350, 7), (0, 1)],
        }
    }

    fn encode(self, coding: Coding) -> Frames {
        let note = |&(hertz, frames): &(u32, usize)| {
            let samples = signal::tone(hertz, frames).into_iter().enumerate();
            samples.map(move |(at, sample)| {
                let swell = RAMP.min(at).min(frames * FRAME - at);
                (i32::from(sample) * swell as i32 / (2 * RAMP as i32)) as i16
            })
        };
        let samples = Vec::from_iter(self.notes().iter().chain(&[(0, PADDING)]).flat_map(note));
        let mut encoder = Encoder::with_modes(coding.format, coding.modes);
        samples.as_chunks().0.iter().map(|frame| encoder.encode(frame).into()).collect()
    }
}

type Frames = Vec<Box<[u8]>>;

/// Each tone's payloads, by format and then by mode.
static ENCODED: [[OnceLock<[Frames; 3]>; MODES]; Format::SUPPORTED.len()] =
    [const { [const { OnceLock::new() }; MODES] }; _];

fn encoded(coding: Coding) -> &'static OnceLock<[Frames; 3]> {
    let mode = coding.band().map_or(0, |band| coding.modes.highest(band));
    &ENCODED[coding.format as usize][usize::from(mode)]
}

/// Encodes the tones for a coding, unless that has been done. It runs on the control side.
pub(crate) fn prepare_tones(coding: Coding) {
    encoded(coding).get_or_init(|| Tone::ALL.map(|tone| tone.encode(coding)));
}

/// The tones that a call's phones are hearing, the oldest first.
pub(super) struct Tones {
    playing: ArrayVec<Playing, MOST_AT_ONCE>,
    /// When their next frames are due.
    pub(super) due: Time,
}

struct Playing {
    seat: Seat,
    tone: Tone,
    next_frame: u8,
    timestamp: u32,
}

impl Tones {
    pub(super) const NONE: Self = Self { playing: ArrayVec::new_const(), due: Time::NEVER };

    /// Ends a seat's tone. Returns the timestamp that its next frame would have had.
    pub(super) fn stop(&mut self, seat: Seat) -> Option<u32> {
        let at = self.playing.iter().position(|own| own.seat == seat)?;
        Some(self.playing.remove(at).timestamp)
    }
}

impl Media {
    /// Starts a tone for a leg, in place of any that it hears, if it is a phone and the site has tones.
    pub(super) fn start_tone<P: Port>(&mut self, seat: Seat, tone: Tone, shared: &Shared<P>) {
        let Some(leg) = self.roster.leg(seat).filter(|_| shared.plays_tones) else { return };
        if !matches!(leg.control, Control::Keypad { end_to_end: false, .. }) {
            return;
        }
        let now = shared.net.now;
        let in_stream = self.splicers[leg.coding.index()].next_timestamp(leg.format, now);
        let timestamp = self.tones.stop(seat).unwrap_or(in_stream);
        if self.tones.playing.is_full() {
            let oldest = self.tones.playing.remove(0);
            self.roster.change(oldest.seat, |leg| leg.hears_tone = false);
        }
        if self.tones.playing.is_empty() {
            self.tones.due = now;
        }
        self.tones.playing.push(Playing { seat, tone, next_frame: 0, timestamp });
        self.roster.change(seat, |leg| leg.hears_tone = true);
    }
}

impl Call {
    /// Sends each tone's next frame, if that is due, and gives the call's voice back to those whose tones are over.
    pub(super) fn play_tones<P: Port>(&mut self, shared: &mut Shared<P>) {
        let Tones { playing, due } = &mut self.media.tones;
        if shared.net.now < *due {
            return;
        }
        let (mut playing, next) = (std::mem::take(playing), (*due + TICK).max(shared.net.now));
        playing.retain(|own| {
            let goes_on = self.play_frame(own, shared).is_some();
            self.media.roster.change(own.seat, |leg| leg.hears_tone = goes_on);
            goes_on
        });
        let due = if playing.is_empty() { Time::NEVER } else { next };
        self.media.tones = Tones { playing, due };
    }

    /// `None` once the tone has been over for a frame, which keeps the voice after it from overlapping it.
    fn play_frame<P: Port>(&self, own: &mut Playing, shared: &mut Shared<P>) -> Option<()> {
        let roster = &self.media.roster;
        let coding = roster.codings().get(roster.leg(own.seat)?.coding)?;
        let frames = &encoded(coding).get()?[own.tone as usize];
        let (mut at, timestamp) = (usize::from(own.next_frame), own.timestamp);
        if at + PADDING >= frames.len() && self.floor.talkers().any(|talker| talker != own.seat) {
            at = at.max(frames.len());
        }
        own.next_frame = at as u8 + 1;
        let Some(payload) = frames.get(at) else { return (at == frames.len()).then_some(()) };
        own.timestamp = timestamp.wrapping_add(coding.format.frame_ticks());
        let header =
            rtp::Header { marker: at == 0, timestamp, ssrc: self.media.ssrc, ..Default::default() };
        let (format, audience) = (coding.format, &Audience::Only(own.seat));
        let voice = Voice {
            format,
            coding: CodingId::TONE,
            first: PLAIN_HEADER,
            header,
            payload,
            audience,
        };
        self.queue_for_seat(voice, own.seat, shared);
        Some(())
    }
}
