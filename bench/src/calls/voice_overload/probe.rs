//! Small calls whose voice is timed from mouth to ear, frame by frame.

use crate::calls::core::Core;
use crate::calls::member::{FRAME, Member, chat_tables};
use crate::{block_on, percentile};
use anyhow::Result;
use serde::Serialize;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};
use talkplane_codec::{Decoder, Encoder, Format};
use talkplane_sip::Protocol;
use talkplane_wire::rtp;

/// The number of the first user, which is below those of the voice load.
const FIRST_USER: usize = 299_000;
/// How soon voice should arrive.
const TARGET: Duration = Duration::from_millis(100);
/// The delay from which voice is worse than none.
const STALE: Duration = Duration::from_millis(300);
/// How long listeners go on after the last frame.
const TAIL: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(1);
/// How many frames' numbers the levels of transcoded voice tell apart. A frame that is over
/// 880 ms late is thus taken for a later one.
const LEVELS: usize = 44;

/// The kinds of timed call. Each has a talker and two listeners.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Routine,
    Emergency,
    /// An emergency call from A-law to µ-law, which is timed, and to AMR-WB.
    TranscodedEmergency,
}

impl Kind {
    const ALL: [Self; 3] = [Self::Routine, Self::Emergency, Self::TranscodedEmergency];

    fn group(self) -> String {
        format!("voice-probe{}", self as usize)
    }

    fn users(self) -> Range<usize> {
        let first = FIRST_USER + 3 * self as usize;
        first..first + 3
    }

    /// The formats of the talker, the timed listener and the other.
    fn formats(self) -> [Format; 3] {
        match self {
            Self::TranscodedEmergency => [Format::Pcma, Format::Pcmu, Format::AmrWb],
            _ => [Format::AmrWb; 3],
        }
    }
}

/// What one timed call's listener heard.
#[derive(Serialize)]
pub(in crate::calls) struct Heard {
    call: Kind,
    frames_sent: usize,
    frames_heard: usize,
    /// The share of the frames sent that arrived within 100 ms.
    pub(in crate::calls) in_time_percent: f64,
    /// How many arrived over 300 ms late.
    frames_stale: usize,
    delay_p50_ms: f64,
    delay_p99_ms: f64,
    delay_max_ms: f64,
}

impl Heard {
    pub(in crate::calls) fn is_emergency(&self) -> bool {
        self.call != Kind::Routine
    }
}

/// The steady level that stands for a frame's number in transcoded voice, where no byte survives.
/// Neighbours differ in sign, and those of one sign by a fifth.
fn level(frame: usize) -> f64 {
    let size = 500.0 * 1.2_f64.powi((frame % LEVELS / 2) as i32);
    if frame.is_multiple_of(2) { size } else { -size }
}

struct Probe {
    kind: Kind,
    members: Vec<Member>,
    encoder: Encoder,
    decoder: Decoder,
    /// When each frame was sent, and how long it took to arrive.
    frames: Vec<(Instant, Option<Duration>)>,
}

impl Probe {
    fn send(&mut self) -> Result<()> {
        let frame = self.frames.len();
        let number = (frame as u32).to_be_bytes();
        let payload = match self.kind {
            Kind::TranscodedEmergency => self.encoder.encode(&[level(frame) as i16; _]),
            _ => &number,
        };
        self.frames.push((Instant::now(), None));
        self.members[0].say(payload)
    }

    fn receive(&mut self) {
        let mut buffer = [0; 1500];
        while let Ok(len) = self.members[1].voice.recv(&mut buffer) {
            let frame =
                rtp::Header::parse(&buffer[..len]).ok().and_then(|(_, own)| self.identify(own));
            if let Some((sent, delay)) = frame.and_then(|frame| self.frames.get_mut(frame)) {
                delay.get_or_insert(sent.elapsed());
            }
        }
    }

    /// The number of the frame that a payload holds. One that the mixer made up fades, and has none.
    fn identify(&mut self, payload: &[u8]) -> Option<usize> {
        if self.kind != Kind::TranscodedEmergency {
            return Some(u32::from_be_bytes(*payload.first_chunk()?) as usize);
        }
        let mut samples = Vec::new();
        self.decoder.decode(payload, &mut samples).ok()?;
        let settled = samples.get(samples.len() / 2..)?;
        let holds =
            |frame| settled.iter().all(|&own| (f64::from(own) / level(frame) - 1.0).abs() < 0.08);
        (0..self.frames.len()).rev().take(LEVELS).find(|&frame| holds(frame))
    }

    /// Takes the account of the frames so far, of which those sent while the server was `away` count only if they came.
    fn take_heard(&mut self, away: Option<&Range<Instant>>) -> Heard {
        let mut frames = std::mem::take(&mut self.frames);
        frames.retain(|(sent, delay)| {
            delay.is_some() || away.is_none_or(|away| !away.contains(sent))
        });
        let delays = || frames.iter().filter_map(|(_, delay)| *delay);
        let in_time = delays().filter(|&delay| delay <= TARGET).count();
        let mut millis: Vec<_> = delays().map(|delay| 1000.0 * delay.as_secs_f64()).collect();
        Heard {
            call: self.kind,
            frames_sent: frames.len(),
            frames_heard: millis.len(),
            in_time_percent: 100.0 * in_time as f64 / frames.len().max(1) as f64,
            frames_stale: delays().filter(|&delay| delay > STALE).count(),
            delay_p50_ms: percentile(&mut millis, 0.5),
            delay_p99_ms: percentile(&mut millis, 0.99),
            delay_max_ms: millis.last().copied().unwrap_or(0.0),
        }
    }
}

/// A routine call of three, an emergency call and a transcoded one.
pub(in crate::calls) struct Probes(Vec<Probe>);

impl Probes {
    /// The `[[user]]` and `[[group]]` tables that the server's site file needs.
    pub(in crate::calls) fn tables() -> String {
        Kind::ALL.map(|kind| chat_tables(&kind.group(), kind.users(), "")).concat()
    }

    /// Sets the calls up through the trusted core, and gives their talkers the floor.
    pub(in crate::calls) fn join(sip: SocketAddr) -> Result<Self> {
        block_on(async {
            let (mut core, mut probes) = (Core::new(Protocol::Udp, sip)?, Vec::new());
            for kind in Kind::ALL {
                core.register(kind.users()).await?;
                let mut members = Vec::new();
                for (user, format) in kind.users().zip(kind.formats()) {
                    let is_emergency = kind != Kind::Routine && members.is_empty();
                    members.push(
                        Member::join(&mut core, user, &kind.group(), format, is_emergency).await?,
                    );
                }
                members[0].take_floor()?;
                let (encoder, decoder) = (Encoder::new(Format::Pcma), Decoder::new(Format::Pcmu));
                probes.push(Probe { kind, members, encoder, decoder, frames: Vec::new() });
            }
            Ok(Self(probes))
        })
    }

    /// Has each call talk for `length`.
    pub(in crate::calls) fn talk(&mut self, length: Duration) -> Result<()> {
        let (start, count) = (Instant::now(), length.div_duration_f64(FRAME).ceil() as u32);
        for frame in 1..=count {
            self.0.iter_mut().try_for_each(Probe::send)?;
            self.listen_until(start + FRAME * frame);
        }
        Ok(())
    }

    /// Waits for the last frames, and says what each call's listener has heard.
    pub(in crate::calls) fn finish(mut self, away: Option<&Range<Instant>>) -> Vec<Heard> {
        self.listen_until(Instant::now() + TAIL);
        self.0.iter_mut().map(|probe| probe.take_heard(away)).collect()
    }

    fn listen_until(&mut self, end: Instant) {
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            std::thread::sleep(left.min(POLL));
            self.0.iter_mut().for_each(Probe::receive);
        }
    }
}
