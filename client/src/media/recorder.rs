//! Decodes what is heard, and lays it out on one timeline by its timestamps.

use crate::{Arrival, Format, SAMPLE_RATE};
use std::time::{Duration, Instant};
use talkplane_codec::Decoder;
use talkplane_wire::rtcp::Report;
use talkplane_wire::rtp;

const LONGEST: usize = 3600 * SAMPLE_RATE as usize;
/// The longest pause in a recording. A longer one is shortened, and ends a stream's talk spurt.
const LONGEST_PAUSE: Duration = Duration::from_millis(600);
const MAX_STREAMS: usize = 16;

/// One talk spurt of one stream.
struct Spurt {
    format: Format,
    decoder: Decoder,
    /// The first packet's timestamp, and that packet's place in the recording.
    origin: (u32, usize),
    last: rtp::Header,
    arrived: Instant,
}

pub(crate) struct Recorder {
    keeps: bool,
    samples: Vec<i16>,
    arrivals: Vec<Arrival>,
    spurts: Vec<Spurt>,
    /// When the last packet came, and where it went.
    clock: Option<(Instant, usize)>,
    report: Option<Report>,
}

fn samples_in(time: Duration) -> usize {
    time.as_millis() as usize * (SAMPLE_RATE as usize / 1000)
}

impl Recorder {
    pub(crate) fn new(keeps: bool) -> Self {
        Self {
            keeps,
            samples: Vec::new(),
            arrivals: Vec::new(),
            spurts: Vec::new(),
            clock: None,
            report: None,
        }
    }

    pub(crate) fn samples(&self) -> &[i16] {
        &self.samples
    }

    pub(crate) fn arrivals(&self) -> &[Arrival] {
        &self.arrivals
    }

    /// How well the last stream has been arriving.
    pub(super) fn report(&self) -> Option<Report> {
        self.report
    }

    pub(crate) fn hear(
        &mut self,
        format: Format,
        header: &rtp::Header,
        payload: &[u8],
        now: Instant,
    ) {
        if self.keeps && self.arrivals.len() < LONGEST / talkplane_codec::FRAME {
            self.arrivals.push(Arrival {
                time: now,
                ssrc: header.ssrc.0,
                sequence: header.sequence,
            });
        }
        let per_ms = format.clock_rate() / 1000;
        let here = self
            .clock
            .map_or(0, |(then, place)| place + samples_in((now - then).min(LONGEST_PAUSE)));
        let continues = |spurt: &Spurt| {
            let jump = (header.timestamp.wrapping_sub(spurt.last.timestamp) as i32).unsigned_abs()
                / per_ms;
            spurt.format == format && u128::from(jump) < LONGEST_PAUSE.as_millis()
        };
        self.spurts.retain(|spurt| {
            if spurt.last.ssrc == header.ssrc {
                continues(spurt)
            } else {
                now - spurt.arrived < LONGEST_PAUSE
            }
        });
        let report = self.report.get_or_insert_default();
        let spurt = match self.spurts.iter().position(|spurt| spurt.last.ssrc == header.ssrc) {
            Some(at) => {
                let spurt = &mut self.spurts[at];
                let step @ 1.. = header.sequence.wrapping_sub(spurt.last.sequence) as i16 else {
                    return;
                };
                let spacing =
                    ((now - spurt.arrived).as_micros() * u128::from(per_ms) / 1000) as u32;
                report.jitter = (15 * report.jitter
                    + spacing
                        .abs_diff(header.timestamp.wrapping_sub(spurt.last.timestamp))
                        .min(1 << 20))
                    / 16;
                report.cumulative_lost += i32::from(step) - 1;
                spurt
            }
            None if self.spurts.len() < MAX_STREAMS => {
                self.spurts.push(Spurt {
                    format,
                    decoder: Decoder::new(format),
                    origin: (header.timestamp, here),
                    last: *header,
                    arrived: now,
                });
                let last = self.spurts.len() - 1;
                &mut self.spurts[last]
            }
            None => return,
        };
        (spurt.last, spurt.arrived, report.ssrc, report.highest_sequence) =
            (*header, now, header.ssrc, header.sequence.into());

        let place = spurt.origin.1
            + header.timestamp.wrapping_sub(spurt.origin.0) as usize * 16 / per_ms as usize;
        let mut speech = Vec::new();
        if self.keeps && place < LONGEST && spurt.decoder.decode(payload, &mut speech).is_ok() {
            self.clock = Some((now, place));
            self.samples.resize(self.samples.len().max(place + speech.len()), 0);
            self.samples[place..]
                .iter_mut()
                .zip(speech)
                .for_each(|(mixed, sample)| *mixed = mixed.saturating_add(sample));
        }
    }
}
