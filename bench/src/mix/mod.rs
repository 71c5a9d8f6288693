//! `talkplane bench mix`: what mixing costs, in processor time and in delay.

mod capacity;
mod delay;

use crate::report::{Output, Plot, progress};
use crate::site::{self, FORMAT};
use anyhow::Result;
use serde::Serialize;
use std::time::Duration;
use talkplane_codec::Encoder;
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
    added_delay_median_ms: f64,
    added_delay_max_ms: f64,
    delay_trials: usize,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (length, bar) = (arguments.seconds, progress(2, "mixing"));
    let (mixes_per_core, codec_only_per_core) = capacity::measure(length)?;
    bar.inc(1);
    let mut delays = delay::measure(length)?;
    drop(bar);
    delays.sort_by(f64::total_cmp);
    let (added_delay_median_ms, added_delay_max_ms) =
        (delays[delays.len() / 2], delays[delays.len() - 1]);
    let results = Results {
        mixes_per_core,
        codec_only_per_core,
        added_delay_median_ms,
        added_delay_max_ms,
        delay_trials: delays.len(),
    };
    let plots = [
        Plot::new(
            "Three-talker AMR-WB calls a core",
            [("mixer", mixes_per_core), ("codec alone", codec_only_per_core)],
        ),
        Plot::new(
            "Delay that mixing adds, in ms",
            [("least", delays[0]), ("median", added_delay_median_ms), ("most", added_delay_max_ms)],
        ),
    ];
    arguments.output.report("talkplane bench mix", &results, &plots)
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
