//! `talkplane bench calls`: a real server on loopback, under SIP load from simulated clients.

mod adhoc;
mod beeps;
pub(crate) mod browsers;
mod cluster;
mod core;
mod fleet;
pub(crate) mod handsets;
mod kpi;
pub(crate) mod live;
mod loads;
mod member;
mod metered;
pub(crate) mod outside;
pub(crate) mod overload;
mod server;
mod site;
mod voice_overload;

use crate::block_on;
use crate::report::{Output, Plot, progress};
use crate::{machine, seconds};
use anyhow::{Result, ensure};
pub(crate) use core::Core;
use core::Crews;
use serde_json::json;
use server::{ON_LOOPBACK, Server};
use site::MOST_CALLERS;
pub(crate) use site::Tables;
use std::net::SocketAddr;
use std::time::Duration;
use talkplane_sip::Protocol;

/// How many times each group is called. The median is reported.
const GROUP_ROUNDS: usize = 5;

#[derive(clap::Args)]
pub struct Arguments {
    /// The size of the big group. One a tenth of its size is measured too
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u16).range(20..=4000))]
    members: u16,
    /// How many users the large site has
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=200_000))]
    users: u32,
    /// How many groups the large site has, each with a running call
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u16).range(1..=19_000))]
    groups: u16,
    /// How long to measure each set-up rate, and the TS 22.179 times
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

/// The rate at which any SIP server on loopback takes the same calls.
pub(crate) fn legs_per_second_of(server: SocketAddr, length: Duration) -> Result<f64> {
    block_on(async { Core::new(Protocol::Udp, server)?.churn(MOST_CALLERS, length).await })
}

/// The rate at which our own server takes those calls.
pub(crate) fn legs_per_second(length: Duration) -> Result<f64> {
    let server = Server::start(&Tables::for_calls([2, 2 * MOST_CALLERS]))?;
    block_on(async { Core::new(Protocol::Udp, server.sip)?.register(0..MOST_CALLERS).await })?;
    legs_per_second_of(server.sip, length)
}

/// The most memory that our server takes with this many registered users, and a call for every ten.
pub(crate) fn peak_megabytes(users: usize, length: Duration) -> Result<f64> {
    machine::allow_many_files()?;
    Ok(block_on(fleet::measure(users, users / 10, length))?.0.peak_megabytes)
}

/// The rate of legs in calls of ten, with a digest for each request and a state file.
async fn crew_legs_per_second(length: Duration) -> Result<f64> {
    let keys = format!("media_networks = ['127.0.0.0/8']\n{ON_LOOPBACK}");
    let server = Server::start_with("state = 'state.db'", &keys, &Tables::for_crews())?;
    Crews::register(Core::untrusted(server.sip)?).await?.churn(length).await
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (users, teams) = (arguments.users as usize, usize::from(arguments.groups));
    ensure!(teams <= users, "each group needs a member; give at most {users} for --groups");
    machine::allow_many_files()?;
    let sizes = [arguments.members / 10, arguments.members].map(usize::from);
    let server = Server::start(&Tables::for_calls(sizes))?;
    let bar = progress(4, "calling");
    let (legs_per_second, groups, times) = block_on(async {
        let mut core = Core::new(Protocol::Udp, server.sip)?;
        core.register(0..MOST_CALLERS).await?;
        let legs_per_second = core.churn(MOST_CALLERS, arguments.seconds).await?;
        bar.inc(1);

        // A whole group's invitations come to this one socket, which UDP's buffers would not hold.
        let (mut core, mut groups) = (Core::new(Protocol::Tcp, server.sip)?, Vec::new());
        core.register(0..sizes[1]).await?;
        for size in sizes {
            let mut rounds = Vec::new();
            for _ in 0..GROUP_ROUNDS {
                rounds.push(core.gather(size).await?);
            }
            groups.push(crate::percentile(&mut rounds, 0.5));
        }
        bar.inc(1);
        Ok((legs_per_second, groups, kpi::measure(server.sip, arguments.seconds).await?))
    })?;
    drop(server);
    let crew_legs_per_second = block_on(crew_legs_per_second(arguments.seconds))?;
    bar.inc(1);
    let (fleet, ad_hoc) = block_on(fleet::measure(users, teams, arguments.seconds))?;
    drop(bar);

    let results = json!({
        "legs_per_second": legs_per_second,
        "crew_legs_per_second": crew_legs_per_second,
        "members": sizes[1],
        "group_complete_ms": groups[1],
        "tenth_group_complete_ms": groups[0],
        "times": times,
        "large_site": [&fleet],
        "ad_hoc": [&ad_hoc],
        "driver": "socket",
    });
    let plots = [
        Plot::new(
            "Legs set up a second",
            [
                ("a small site".into(), legs_per_second),
                ("calls of ten, with digests and a state file".into(), crew_legs_per_second),
                (format!("{users} users, {teams} calls"), fleet.legs_per_second),
            ],
        ),
        Plot::new(
            "Until the last member has joined, in ms",
            sizes.map(|size| format!("{size} members")).into_iter().zip(groups),
        ),
        Plot::new(
            "TS 22.179 times at the 95th percentile, in ms",
            times.iter().map(|time| (time.kpi.replace('_', " "), time.p95_ms)),
        ),
        Plot::new(
            "A location report's round trip, in µs",
            [
                ("no ad hoc groups".into(), ad_hoc.report_us),
                (format!("{} elsewhere", ad_hoc.groups_elsewhere), ad_hoc.report_beside_them_us),
                (format!("within {} more", ad_hoc.groups_around), ad_hoc.report_within_them_us),
            ],
        ),
    ];
    arguments.output.report("talkplane bench calls", &results, &plots)
}
