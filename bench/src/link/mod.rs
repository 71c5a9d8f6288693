//! `talkplane bench target` and `bench generate`: a server and its load at the two ends of a link.

mod control;
mod generator;
mod results;
mod search;
mod summary;
mod target;
mod trial;
mod workload;

use crate::report::Output;
use crate::seconds;
use anyhow::{Context, Result, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, FromArgMatches, value_parser};
use std::time::Duration;
use talkplane_dataplane::port::{Port, dpdk};
use workload::Workload;

pub(crate) use results::generate;
pub(crate) use target::serve;

type Mbuf = <dpdk::DpdkPort as Port>::Frame;

// What both ends take. The target serves what the generator is given, and otherwise what it was given itself.
#[derive(Args)]
struct Flags {
    /// How many calls talk at once
    #[arg(long, default_value_t = 3125, value_parser = value_parser!(u32).range(1..))]
    calls: u32,
    /// How many listen in each call
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u32).range(1..=100_000))]
    listeners: u32,
    /// How many workers the target runs, if not one on each of its --cores or NICs. At the generator, a list such as 1,2,4 sweeps over it
    #[arg(long, default_value = "1", value_delimiter = ',', value_parser = value_parser!(u8).range(1..))]
    workers: Vec<u8>,
    /// This end's cores, such as 2,4-5. DPDK's -l names them too [default: the last for a target, the first for a generator]
    #[arg(long, value_name = "LIST")]
    cores: Option<String>,
    /// Use IPv6
    #[arg(long)]
    ipv6: bool,
    /// Tag every frame with this VLAN. A NIC that filters VLANs needs it at its own end
    #[arg(long, value_name = "ID", value_parser = value_parser!(u16).range(1..=4094))]
    vlan: Option<u16>,
    /// Give each talker and listener its own AEAD_AES_128_GCM key
    #[arg(long)]
    srtp: bool,
    /// Send each call's voice once, to a multicast group. It does not go with --srtp
    #[arg(long, conflicts_with = "srtp")]
    multicast: bool,
    /// Put the same number of listeners in calls of 4 to 1,000, with neighbours on the link and RTCP both ways
    #[arg(long)]
    mixed: bool,
    /// DPDK's arguments. Each device that they leave it is used
    #[arg(last = true, value_name = "EAL")]
    eal: Vec<String>,
}

/// The flags of both ends, and which of them were typed.
struct Shape {
    flags: Flags,
    has_calls: bool,
    has_listeners: bool,
    has_workers: bool,
}

impl FromArgMatches for Shape {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let [has_calls, has_listeners, has_workers] = ["calls", "listeners", "workers"]
            .map(|flag| matches.value_source(flag) == Some(ValueSource::CommandLine));
        Ok(Self { flags: Flags::from_arg_matches(matches)?, has_calls, has_listeners, has_workers })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl Args for Shape {
    fn augment_args(command: clap::Command) -> clap::Command {
        Flags::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Flags::augment_args_for_update(command)
    }
}

impl Shape {
    /// The workload of these flags, with `other`'s choices where none was typed.
    fn workload(&self, other: Option<Workload>) -> Workload {
        let Flags { calls, listeners, ipv6, vlan, srtp, multicast, mixed, .. } = self.flags;
        let own =
            Workload { calls, listeners, workers: 1, nics: 1, ipv6, vlan, srtp, multicast, mixed };
        let Some(other) = other else { return own };
        Workload {
            calls: if self.has_calls { calls } else { other.calls },
            listeners: if self.has_listeners { listeners } else { other.listeners },
            ipv6: ipv6 || other.ipv6,
            vlan: vlan.or(other.vlan),
            srtp: srtp || other.srtp && !multicast,
            multicast: multicast || other.multicast && !srtp,
            mixed: mixed || other.mixed,
            ..other
        }
    }

    /// DPDK's arguments, and the cores that they or `--cores` name.
    fn eal_and_cores(&self) -> Result<(dpdk::Arguments, Option<Vec<usize>>)> {
        let mut eal = dpdk::Arguments::parse(&self.flags.eal);
        let listed = eal.take_core_list();
        ensure!(listed.is_none() || self.flags.cores.is_none(), "give either --cores or DPDK's -l");
        if eal.chooses_cores() {
            eprintln!("warning: DPDK's --lcores and -c move no work; --cores and -l do");
        }
        let cores = listed.or(self.flags.cores.clone()).map(|list| {
            parse_cores(&list).with_context(|| {
                format!("`{list}` is no list of cores, such as 2,4-5, with each once")
            })
        });
        Ok((eal, cores.transpose()?))
    }
}

fn parse_cores(list: &str) -> Option<Vec<usize>> {
    let mut cores = Vec::new();
    for range in list.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (first.parse::<u16>().ok()?, last.parse::<u16>().ok()?);
        for core in (first <= last && last < 1024).then_some(first.into()..=last.into())? {
            (!cores.contains(&core)).then(|| cores.push(core))?;
        }
    }
    Some(cores)
}

/// The most queue pairs to set up. memif gets one, since its ends lose frames unless they have the same number.
fn max_queues(devices: &[String]) -> u16 {
    if devices.iter().any(|name| is_memif(name)) { 1 } else { u16::MAX }
}

fn is_memif(device: &str) -> bool {
    device.starts_with("net_memif")
}

#[derive(Args)]
pub struct TargetArguments {
    /// How long to serve
    #[arg(long, default_value = "600", value_parser = seconds)]
    seconds: Duration,
    /// Have the NIC compute the copies' checksums, as media.checksum_offload does
    #[arg(long)]
    checksum_offload: bool,
    #[command(flatten)]
    shape: Shape,
}

#[derive(Args)]
pub struct GenerateArguments {
    /// The first rate to try, in copies a second
    #[arg(long, default_value_t = 32_000_000, value_parser = value_parser!(u64).range(1..))]
    max_rate: u64,
    /// How many rates a search tries at most
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u8).range(1..=30))]
    trials: u8,
    /// The length of each trial
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// The length of the trial that confirms a search's rate [default: as long as the others]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    confirm_seconds: Option<Duration>,
    /// How many searches to make. The result is their median
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    repeats: u8,
    /// The percentage of copies that a trial may lose
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percentage)]
    loss_tolerance: f64,
    /// The length of each frame, without its check sequence. A list sweeps over it
    #[arg(long, default_value = "116", value_delimiter = ',', value_parser = value_parser!(u16).range(60..=1518))]
    frame_bytes: Vec<u16>,
    /// The same with the check sequence, as RFC 2544 counts: 64,128,256,512,1024,1280,1518
    #[arg(long, conflicts_with = "frame_bytes", value_name = "LIST", value_delimiter = ',', value_parser = value_parser!(u16).range(64..=1522))]
    frame_sizes: Vec<u16>,
    /// The rate of all links together, in Gbit/s [default: what the NICs say]
    #[arg(long, value_name = "GBIT", value_parser = gigabits)]
    line_rate: Option<f64>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    shape: Shape,
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=50.0).contains(share))
        .ok_or("write a number from 0 to 50")
}

fn gigabits(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.001..=1e5).contains(rate))
        .ok_or("write a number from 0.001 to 100000")
}
