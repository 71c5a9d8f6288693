//! Hosts in network namespaces of their own, on one bridge. They go when the drill does.

use crate::machine::Child;
use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, Stdio};

/// The drill's own addresses, which its clients use.
pub(super) const CLIENTS: std::ops::Range<u8> = 101..105;
/// The address of the simulated SIP core, which is the last of [`CLIENTS`].
pub(super) const CORE: u8 = CLIENTS.end - 1;
/// The first address of the clients behind the SIP core. Each host takes in what it sends them.
pub(super) const CROWD: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const CROWDS_NETWORK: &str = "198.18.0.0/15";
/// The prefix of every host that is not a client.
pub(super) const SERVERS: &str = "198.51.100.0/26";
/// The prefix of the control nodes.
pub(super) const CONTROLS: &str = "198.51.100.8/29";
/// How far above its host's address the one lies that DPDK answers for.
const DPDK_OFFSET: u8 = 20;

pub(super) fn address(last: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, last)
}

pub(super) fn shell(script: &str) -> Result<String> {
    let output = Command::new("sh")
        .args(["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin\n{script}")])
        .output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "`{script}` failed: {complaint}scripts/cluster-drill installs what the drill needs"
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// Moves this thread to a new namespace with the bridge.
pub(super) fn isolate() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)
        .context("the drill makes network namespaces, which needs root")?;
    let addresses = CLIENTS.map(|last| format!("ip address add {}/24 dev br0\n", address(last)));
    let bridge = "ip link set lo up; ip link add br0 address 02:00:00:00:00:01 type bridge; ip link set br0 up";
    shell(&format!("{bridge}\n{}", addresses.collect::<String>())).map(drop)
}

pub(super) struct Host {
    pub(super) name: String,
    pub(super) address: Ipv4Addr,
    /// The host's one program, as a command line.
    pub(super) program: Vec<String>,
    process: Option<Child>,
    namespace: File,
}

impl Host {
    pub(super) fn new(name: &str, last: u8) -> Result<Self> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(Into::into)
                .and_then(|()| File::open("/proc/thread-self/ns/net"))
        };
        let namespace =
            std::thread::spawn(make).join().ok().context("cannot make a namespace")??;
        let host = Self {
            name: name.into(),
            address: address(last),
            program: Vec::new(),
            process: None,
            namespace,
        };
        shell(&format!(
            "ip link add {name} type veth peer name eth0 netns {}; ip link set {name} master br0 up",
            host.path()
        ))?;
        host.run(&format!(
            "ip link set lo up; ip address add {}/24 dev eth0; ip link set eth0 up
            ip route add local {CROWDS_NETWORK} dev lo",
            host.address
        ))?;
        Ok(host)
    }

    /// The `[media]` table of a server here. DPDK shares the link with the kernel, under an address of its own.
    pub(super) fn media_table(&self, driver: &str, max_legs: usize) -> Result<String> {
        let table =
            format!("[media]\ndriver = '{driver}'\nports = '20000-20019'\nmax_legs = {max_legs}\n");
        if driver == "socket" {
            return Ok(format!("{table}address = '{}'\n", self.address));
        }
        // DPDK reads frames before the kernel would have filled in their checksums.
        shell(&format!("ethtool -K br0 tx off; ethtool -K {} tx off", self.name))?;
        Ok(format!(
            "{table}address = '{}/24'\ngateway = '{}'\n\
             eal = ['--no-huge', '-m', '256', '--no-pci', '--no-shconf', '--no-telemetry', '--vdev=net_af_packet0,iface=eth0']\n",
            address(self.address.octets()[3] + DPDK_OFFSET),
            address(CORE)
        ))
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    pub(super) fn run(&self, script: &str) -> Result<()> {
        shell(&format!("nsenter --net={} sh -ec '{script}'", self.path())).map(drop)
    }

    /// Starts the host's program, and adds its output to a file in `folder`. The kernel ends it if
    /// the drill is killed.
    pub(super) fn start(&mut self, folder: &Path) -> Result<()> {
        let log = File::options()
            .append(true)
            .create(true)
            .open(folder.join(format!("{}.log", self.name)))?;
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "KILL", "nsenter", &format!("--net={}", self.path())])
            .args(&self.program);
        command.current_dir(folder).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        self.process = Some(Child(command.spawn().context("cannot run setpriv")?));
        Ok(())
    }

    pub(super) fn kill(&mut self) {
        self.process = None;
    }

    pub(super) fn signal(&self, name: &str) -> Result<()> {
        shell(&format!("kill -{name} {}", self.process.as_ref().context("it does not run")?.0.id()))
            .map(drop)
    }

    /// Drops whatever passes between the host and some addresses.
    pub(super) fn cut_off(&self, from: &str) -> Result<()> {
        let rules = [("input", "saddr", "iif"), ("output", "daddr", "oif")].map(|(hook, end, link)| {
            format!("add chain ip cut {hook}s {{ type filter hook {hook} priority 0; }}; add rule ip cut {hook}s {link} eth0 ip {end} {from} drop")
        });
        self.run(&format!("nft \"add table ip cut; {}\"", rules.join("; ")))
    }

    pub(super) fn heal(&self) -> Result<()> {
        self.run("nft flush ruleset")
    }
}
