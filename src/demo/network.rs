//! Where the demo runs: on DPDK in a network namespace of its own, or else on loopback.

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getgid, getuid};
use std::fmt;
use std::process::Command;

/// The script that sets up the private network. DPDK takes one end of a veth pair, and the clients'
/// ordinary sockets use the other.
const SET_UP: &str = "PATH=$PATH:/usr/sbin:/sbin
    ip link set lo up
    ip link add tp0 type veth peer name tp1
    ip link set tp0 arp off addrgenmode none
    ip address add 198.51.100.2/24 dev tp1
    ethtool -K tp1 tx off
    ip link set tp0 up
    ip link set tp1 up";

pub enum Network {
    Dpdk,
    /// Kernel sockets on loopback, with the reason that DPDK is not used.
    Sockets(String),
}

impl Network {
    /// Moves this process into a new namespace, if a trial run in another shows that it will work.
    pub fn enter(wants_sockets: bool) -> Result<Self> {
        if wants_sockets {
            return Ok(Self::Sockets("--sockets was given".into()));
        } else if !cfg!(feature = "dpdk") {
            return Ok(Self::Sockets("this build has no DPDK".into()));
        }
        let (user, group) = (getuid(), getgid());
        let flags = if user.is_root() { "-n" } else { "-rn" };
        if let Err(error) = run(Command::new("unshare").args([flags, "sh", "-ec", SET_UP])) {
            return Ok(Self::Sockets(format!("no private network can be made here ({error:#})")));
        }
        if !user.is_root() {
            unshare(CloneFlags::CLONE_NEWUSER).context("cannot make a user namespace")?;
            for (file, content) in [
                ("setgroups", "deny".into()),
                ("uid_map", format!("0 {user} 1")),
                ("gid_map", format!("0 {group} 1")),
            ] {
                std::fs::write(format!("/proc/self/{file}"), content)
                    .with_context(|| format!("cannot set the namespace's {file}"))?;
            }
        }
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        run(Command::new("sh").args(["-ec", SET_UP]))?;
        Ok(Self::Dpdk)
    }

    /// The address that SIP is served on.
    pub fn host(&self) -> [u8; 4] {
        if matches!(self, Self::Dpdk) { [198, 51, 100, 2] } else { [127, 0, 0, 1] }
    }

    /// The keys of the site file's `[media]` table.
    pub fn media(&self) -> &'static str {
        match self {
            Self::Dpdk => {
                r#"driver = "dpdk"
address = "198.51.100.1/24"
eal = ["--no-huge", "-m", "256", "--no-pci", "--no-shconf", "--no-telemetry", "--vdev=net_af_packet0,iface=tp0"]"#
            }
            Self::Sockets(_) => "driver = \"socket\"\naddress = \"127.0.0.1\"",
        }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dpdk => {
                write!(out, "Running on DPDK, over a veth pair in a private network namespace.")
            }
            Self::Sockets(reason) => {
                write!(out, "Running on kernel sockets, over loopback: {reason}.")
            }
        }
    }
}

fn run(command: &mut Command) -> Result<()> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {}", command.get_program().display()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
