//! Private networks in which a server's copies leave by a veth, from `tp0` to `tp1`.

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use std::process::Command;

const PAIR: &str = "PATH=$PATH:/usr/sbin:/sbin
    ip link set lo up
    ip link add tp0 type veth peer name tp1
    ip link set tp0 addrgenmode none up
    ip link set tp1 addrgenmode none up";

/// Enters a network for a server on the kernel's sockets, at 192.0.2.1.
///
/// Copies for 198.18.0.0/15 go to a hardware address that `tp1` does not have, so it drops them.
pub(crate) fn enter_for_sockets() -> Result<()> {
    enter(
        "ip address add 192.0.2.1/24 dev tp0
        ip neighbour add 192.0.2.254 lladdr 02:00:00:00:00:fe dev tp0
        ip route add 198.18.0.0/15 via 192.0.2.254",
    )
}

/// Enters a network for a server with [`dpdk_keys`], whose gateway is the kernel on `tp1`.
///
/// The kernel has the addresses in the prefix `talkers`. It forwards nothing, so other copies end there.
pub(crate) fn enter_for_dpdk(talkers: &str) -> Result<()> {
    enter(&format!(
        "ip link set tp0 arp off
        ethtool -K tp1 tx off >/dev/null
        ip address add 198.51.100.254/24 dev tp1
        ip route add local {talkers} dev lo"
    ))
}

/// The last keys of `[sip]`, and `[media]` without its ports, for a DPDK driver on `tp0`.
pub(crate) fn dpdk_keys(driver: &str) -> String {
    format!(
        "media_networks = ['198.18.0.0/15']
        [media]
        address = '198.51.100.1/24'
        gateway = '198.51.100.254'
        driver = 'dpdk'
        eal = ['--no-huge', '-m', '128', '--no-pci', '--no-shconf', '--no-telemetry', '--vdev={driver}0,iface=tp0']"
    )
}

/// How many frames have reached `tp1`, by the kernel's count.
pub(crate) fn frames_at_far_end() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
    let counts = table.lines().find_map(|line| line.trim().strip_prefix("tp1:"));
    counts
        .and_then(|counts| counts.split_whitespace().nth(1)?.parse().ok())
        .context("the link has gone")
}

/// Moves the calling thread into a new network namespace, and lays the link there.
fn enter(script: &str) -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)
        .context("this benchmark makes a network namespace, which needs root")?;
    let output = Command::new("sh").args(["-ec", &format!("{PAIR}\n{script}")]).output()?;
    ensure!(
        output.status.success(),
        "cannot lay the link: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
