//! A large call on `net_af_packet`, in a network of its own: every copy must arrive or be counted.

use super::load::VoiceLoad;
use crate::calls::metered::{MeteredServer, Metrics};
use crate::veth;
use anyhow::{Result, anyhow};
use serde::Serialize;
use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

/// The talker's address. The listeners' follow it.
const TALKER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// How long the server is given to send or shed what it has, and to notice what the device has lost.
const SETTLE: Duration = Duration::from_secs(3);
/// The reasons for which a worker drops copies.
const COPY_DROPS: [&str; 7] =
    ["stale_voice", "overload", "no_buffer", "unresolved", "no_route", "port_refused", "link_down"];

/// Where a talker's copies went.
#[derive(Serialize)]
pub(super) struct Account {
    listeners: usize,
    /// The talker's packets, times the listeners.
    copies_due: i64,
    /// The frames that reached the far end of the link, by the kernel's count, less those that were no copies.
    copies_received: i64,
    /// The copies that the server's metrics show as lost.
    copies_counted: i64,
    copies_unexplained: i64,
}

pub(super) fn measure(listeners: usize, length: Duration) -> Result<Account> {
    // The namespace is the thread's own, and goes with it.
    let run = move || account_for(VoiceLoad { mixed_calls: 0, listeners }, length);
    std::thread::spawn(run).join().map_err(|_| anyhow!("a thread of the benchmark failed"))?
}

fn account_for(load: VoiceLoad, length: Duration) -> Result<Account> {
    veth::enter_for_dpdk(&format!("{TALKER}/32"))?;
    let server = MeteredServer::start(&veth::dpdk_keys("net_af_packet"), &load.tables())?;
    let talkers = load.join_from(server.server.sip, TALKER)?;
    let read = || {
        sleep(SETTLE);
        anyhow::Ok(totals(&server.metrics()?, veth::frames_at_far_end()?, load.listeners))
    };
    let (before, talking) = (read()?, talkers.start()?);
    sleep(length);
    let copies_due = i64::from(talking.stop()?) * load.listeners as i64;
    let after = read()?;
    let (copies_received, copies_counted) = (after.0 - before.0, after.1 - before.1);
    Ok(Account {
        listeners: load.listeners,
        copies_due,
        copies_received,
        copies_counted,
        copies_unexplained: copies_due - copies_received - copies_counted,
    })
}

/// How many copies have arrived so far, and how many the metrics show as lost.
fn totals(metrics: &Metrics, frames_arrived: u64, listeners: usize) -> (i64, i64) {
    let taken = metrics.sum("talkplane_transmitted_frames_total")
        + metrics.drops(&["port_refused", "link_down"]);
    let other_frames = taken as i64 - metrics.sum("talkplane_voice_copies_total") as i64;
    let packets_lost =
        metrics.sum("talkplane_device_receive_drops_total") + metrics.drops(&["stale_arrival"]);
    let copies_lost =
        metrics.drops(&COPY_DROPS) + metrics.sum("talkplane_device_transmit_drops_total");
    (frames_arrived as i64 - other_frames, (copies_lost + packets_lost * listeners as u64) as i64)
}
