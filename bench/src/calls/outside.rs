//! `talkplane bench outside`: `talkplane serve` with default settings, as its clients see it.

use super::core::Core;
use super::member::{Member, chat_tables};
use super::metered::MeteredServer;
use super::site::CORE;
use crate::feed::{self, CALLS, LISTENERS, PAYLOAD};
use crate::report::{Output, Plot};
use crate::{block_on, percentile, seconds, veth};
use anyhow::Result;
use serde_json::json;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};
use talkplane_codec::Format;
use talkplane_sip::Protocol;

/// The listeners' addresses count up from here, beyond the veth.
const FIRST_LISTENER: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 0);
/// The pause before each Floor Request, in µs. It is long enough for the worker's deepest sleep.
const PAUSE: Range<u64> = 5000..7000;
/// The listeners are only addresses, so they could not answer a probe in a long run.
const NO_PROBES: &str = "keep_alive = '0s'";
/// How long the last messages of one phase are given to pass, before the next begins.
const SETTLE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Arguments {
    /// The kernel's sockets, or the DPDK driver that runs on the veth
    #[arg(long, default_value = "socket", value_parser = ["socket", "net_af_xdp", "net_af_packet"])]
    driver: String,
    /// How long to measure each of grants and voice
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (keys, first_talker) = if arguments.driver == "socket" {
        veth::enter_for_sockets()?;
        let keys =
            "media_networks = ['127.0.0.0/8', '198.18.0.0/15']\n[media]\naddress = '192.0.2.1'";
        (keys.into(), Ipv4Addr::new(127, 1, 0, 1))
    } else {
        veth::enter_for_dpdk("198.18.0.0/16")?;
        (veth::dpdk_keys(&arguments.driver), Ipv4Addr::new(198, 18, 0, 1))
    };
    let tables: String = calls().map(|(name, users)| chat_tables(&name, users, "")).collect();
    let server = MeteredServer::start(&format!("{NO_PROBES}\n{keys}"), &tables)?.server;
    let mut talkers = block_on(join(server.sip, first_talker))?;

    let mut grants = time_grants(&talkers, arguments.seconds)?;
    talkers.iter().try_for_each(Member::take_floor)?;
    sleep(SETTLE);
    let voice =
        feed::measure(server.id(), arguments.seconds, |call, _| talkers[call].say(&PAYLOAD))?;

    let [median, p99, p999] = [0.5, 0.99, 0.999].map(|share| percentile(&mut grants, share));
    let most = grants.iter().copied().fold(0.0, f64::max);
    let results = json!({
        "copies_per_cpu_second": voice.copies_per_cpu_second,
        "delivered_percent": voice.delivered_percent,
        "grants": grants.len(),
        "grant_p50_us": median,
        "grant_p99_us": p99,
        "grant_p999_us": p999,
        "grant_max_us": most,
        "calls": CALLS,
        "listeners": LISTENERS,
        "driver": arguments.driver,
    });
    let bars = [("median", median), ("99 %", p99), ("99.9 %", p999), ("most", most)];
    let plot = Plot::new("Floor Granted on an idle server, in µs", bars);
    arguments.output.report("talkplane bench outside", &results, &[plot])
}

/// Each call's group and users, of whom the first talks.
fn calls() -> impl Iterator<Item = (String, Range<usize>)> {
    let firsts = (0..).step_by(1 + LISTENERS).take(CALLS);
    firsts.map(|first| (format!("chat{first}"), first..first + 1 + LISTENERS))
}

/// Sets every call up, and returns its talker.
async fn join(sip: SocketAddr, first_talker: Ipv4Addr) -> Result<Vec<Member>> {
    let mut near = Core::at(CORE, first_talker, Protocol::Udp, sip)?;
    let mut far = Core::at(CORE, FIRST_LISTENER, Protocol::Udp, sip)?;
    let mut talkers = Vec::new();
    for (name, Range { start: talker, end }) in calls() {
        near.register(talker..talker + 1).await?;
        talkers.push(Member::join(&mut near, talker, &name, Format::AmrWb, false).await?);
        far.register(talker + 1..end).await?;
        far.join_all(talker + 1..end, &name).await?;
    }
    // This sends the last ACKs, without which two legs would end after 32 s.
    near.idle(SETTLE).await?;
    far.idle(SETTLE).await?;
    Ok(talkers)
}

/// Has the talkers take the floor and give it back in turn. Returns each grant's round trip in µs.
fn time_grants(talkers: &[Member], length: Duration) -> Result<Vec<f64>> {
    let (start, mut times) = (Instant::now(), Vec::new());
    for talker in talkers.iter().cycle().take_while(|_| start.elapsed() < length) {
        sleep(Duration::from_micros(fastrand::u64(PAUSE)));
        let asked = Instant::now();
        talker.take_floor()?;
        times.push(1e6 * asked.elapsed().as_secs_f64());
        talker.release_floor()?;
    }
    Ok(times)
}
