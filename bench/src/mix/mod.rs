//! `talkplane bench mix`: what mixing costs, in processor time and in delay.

mod capacity;
mod cpu_time;
mod delay;
mod transcoding;

use crate::report::{Output, Plot, progress};
use crate::site::{self, FORMAT};
use anyhow::Result;
use serde::Serialize;
use std::f32::consts::PI;
use std::time::Duration;
use talkplane_codec::{Encoder, Format, SAMPLE_RATE};
use talkplane_dataplane::port::Frame;
use talkplane_dataplane::port::memory::{self, Link};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{ethernet, rtp};

#[derive(clap::Args)]
pub struct Arguments {
    /// How long to measure each of capacity and delay
    #[arg(long, default_value = "4", value_parser = crate::seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Results {
    mixes_per_core: f64,
    codec_only_per_core: f64,
    /// The codec's work in vo-amrwbenc and opencore-amrwb, where they are installed.
    #[serde(skip_serializing_if = "Option::is_none")]
    reference_per_core: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    times_reference: Option<f64>,
    amr_wb_to_opus_per_core: f64,
    opus_to_amr_wb_per_core: f64,
    amr_wb_to_g711_per_core: f64,
    g711_to_amr_wb_per_core: f64,
    added_delay_median_ms: f64,
    added_delay_max_ms: f64,
    delay_trials: usize,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (length, bar) = (arguments.seconds, progress(3, "mixing"));
    let capacity = capacity::measure(length)?;
    bar.inc(1);
    let transcode = |from, to| transcoding::measure(from, to, length / 16);
    let (to_opus, from_opus) = (transcode(FORMAT, Format::Opus)?, transcode(Format::Opus, FORMAT)?);
    let (to_g711, from_g711) = (transcode(FORMAT, Format::Pcma)?, transcode(Format::Pcma, FORMAT)?);
    bar.inc(1);
    let mut delays = delay::measure(length)?;
    drop(bar);
    delays.sort_by(f64::total_cmp);
    let (added_delay_median_ms, added_delay_max_ms) =
        (delays[delays.len() / 2], delays[delays.len() - 1]);
    let results = Results {
        mixes_per_core: capacity.mixer,
        codec_only_per_core: capacity.codec,
        reference_per_core: capacity.reference,
        times_reference: capacity.reference.map(|reference| capacity.mixer / reference),
        amr_wb_to_opus_per_core: to_opus,
        opus_to_amr_wb_per_core: from_opus,
        amr_wb_to_g711_per_core: to_g711,
        g711_to_amr_wb_per_core: from_g711,
        added_delay_median_ms,
        added_delay_max_ms,
        delay_trials: delays.len(),
    };
    let plots = [
        Plot::new(
            "Three-talker AMR-WB calls a core",
            [("mixer", capacity.mixer), ("codec alone", capacity.codec)]
                .into_iter()
                .chain(capacity.reference.map(|calls| ("vo-amrwbenc and opencore-amrwb", calls))),
        ),
        Plot::new(
            "Talkers that a core transcodes",
            [
                ("AMR-WB to Opus", to_opus),
                ("Opus to AMR-WB", from_opus),
                ("AMR-WB to G.711", to_g711),
                ("G.711 to AMR-WB", from_g711),
            ],
        ),
        Plot::new(
            "Delay that mixing adds, in ms",
            [("least", delays[0]), ("median", added_delay_median_ms), ("most", added_delay_max_ms)],
        ),
    ];
    arguments.output.report("talkplane bench mix", &results, &plots)
}

/// Two seconds of something like speech: syllables with a gliding pitch, and breath. Codecs would
/// have an easier time with a tone, whose every frame takes the same branches.
fn voice(pitch: f32) -> Vec<i16> {
    let (mut rng, mut phase) = (fastrand::Rng::with_seed(pitch as u64), 0.0_f32);
    let sample = |at| {
        let seconds = at as f32 / SAMPLE_RATE as f32;
        phase =
            (phase + pitch * (1.0 + 0.2 * (3.0 * PI * seconds).sin()) / SAMPLE_RATE as f32).fract();
        let swell = (pitch + 4.0 * PI * seconds).sin().abs();
        (12_000.0 * swell * (phase - 0.5) + 1000.0 * (rng.f32() - 0.5)) as i16
    };
    (0..2 * SAMPLE_RATE).map(sample).collect()
}

fn encode(samples: &[i16]) -> Vec<Vec<u8>> {
    let mut encoder = Encoder::new(FORMAT);
    samples.as_chunks().0.iter().map(|frame| encoder.encode(frame).to_vec()).collect()
}

/// Plays the gateway, and passes each voice payload to `hear` with the leg that it is for.
fn drain(link: &Link, site: &site::Site, mut hear: impl FnMut(usize, rtp::Header, &[u8])) {
    while let Some(frame) = link.receive() {
        if ethernet::Header::parse(frame.bytes())
            .is_ok_and(|(header, _)| header.ether_type == ethernet::ARP)
        {
            link.send(&site::gateway_frame(memory::MAC));
        } else if let Ok((_, datagram)) = Datagram::parse_frame(frame.bytes(), true)
            && let (Some(leg), Ok((header, payload))) =
                (site.leg_at(datagram.destination), rtp::Header::parse(datagram.payload))
        {
            hear(leg, header, payload);
        }
    }
}
