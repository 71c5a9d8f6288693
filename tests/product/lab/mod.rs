//! A running server in a private network, and the means to look at it from outside.

mod api;
mod audio;
mod authority;
pub mod browser;
mod cluster;
mod console;
mod partner;
mod peer;
mod private;
mod process;
mod requests;
mod secured;
mod sip;
mod srtp;
pub mod voice;
pub mod wolfssl;
mod xmlsec;

pub use api::{Api, Reply};
pub use audio::*;
pub use authority::Authority;
pub use cluster::Cluster;
pub use console::*;
pub use partner::*;
pub use peer::{Packet, Peer, floor_message};
pub use private::*;
pub use process::{Process, assert_holds, fails, run};
pub use requests::*;
pub use secured::*;
pub use sip::{Connection, Text};
pub use srtp::Libsrtp;
pub use xmlsec::Xmlsec;

pub use nix::sys::signal::Signal;

use nix::sched::{CloneFlags, unshare};
use std::cell::RefCell;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_talkplane");
pub const SIP: &str = "198.51.100.2:5060";
/// Where a site with a `[tls]` table listens too.
pub const SIPS: &str = "198.51.100.2:5061";
pub const USERS: [&str; 7] = ["alice", "bob", "carol", "dave", "erin", "parked", "outsider"];
/// No test measures time. This only ends one that would otherwise wait for ever.
/// It is longer than the server's timers of 30 s, which some tests wait for.
pub const PATIENCE: Duration = Duration::from_secs(45);

thread_local! {
    /// The binary that this thread's servers and `ctl` commands are started from.
    pub static PROGRAM: RefCell<PathBuf> = RefCell::new(BINARY.into());
}

/// A command that runs [`PROGRAM`].
pub fn talkplane() -> Command {
    PROGRAM.with_borrow(|program| Command::new(program))
}

/// Runs a test on both drivers, with one worker and with two.
macro_rules! everywhere {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::lab::Setup;
            #[test]
            fn sockets() {
                super::$test(Setup::SOCKETS);
            }
            #[test]
            fn sockets_with_two_workers() {
                super::$test(Setup { workers: 2, ..Setup::SOCKETS });
            }
            #[cfg(feature = "dpdk")]
            #[test]
            fn dpdk() {
                super::$test(Setup::DPDK);
            }
            #[cfg(feature = "dpdk")]
            #[test]
            fn dpdk_with_two_workers() {
                super::$test(Setup { workers: 2, ..Setup::DPDK });
            }
        }
    )*};
}

#[derive(Clone, Copy)]
pub struct Setup {
    /// DPDK's virtual device, or `None` for sockets.
    pub vdev: Option<&'static str>,
    pub workers: usize,
}

impl Setup {
    pub const SOCKETS: Self = Self { vdev: None, workers: 1 };
    /// DPDK where the build has it.
    pub const DPDK: Self = Self {
        vdev: if cfg!(feature = "dpdk") { Some("net_af_packet0,iface=tp0") } else { None },
        workers: 1,
    };

    /// Its lines of the `[media]` table.
    fn keys(self) -> String {
        let cores = &talkplane_dataplane::usable_cores()[..self.workers];
        let driver = self.vdev.map_or("driver = 'socket'".into(), |vdev| {
            format!("driver = 'dpdk'\neal = ['--no-huge', '-m', '128', '--no-pci', '--no-shconf', '--no-telemetry', '--vdev={vdev}']")
        });
        format!("cores = {cores:?}\n{driver}")
    }
}

/// Lines to add to the site file. Everyone but `outsider` is a member of each group.
#[derive(Default)]
pub struct Site<'a> {
    pub sip: &'a str,
    pub media: &'a str,
    pub users: &'a [(&'a str, &'a str)],
    /// The pre-arranged group, to which the first three users are affiliated.
    pub fire: &'a str,
    pub chat: &'a str,
    /// The chat group's timers. Floor Idle is never repeated, which keeps expectations short.
    pub timers: &'a str,
    /// Further tables.
    pub more: &'a str,
}

impl Site<'_> {
    pub fn text(&self, setup: Setup) -> String {
        let Self { sip, media, fire, chat, timers, more, .. } = self;
        let user = |(index, name): (usize, &&str)| {
            let affiliate = if index < 3 { "affiliate = ['sip:fire@example.org']" } else { "" };
            let more =
                self.users.iter().find(|(user, _)| user == name).map_or("", |(_, more)| more);
            format!(
                "[[user]]\nid = 'sip:{name}@example.org'\npassword = '{name}-secret'\n{affiliate}\n{more}\n"
            )
        };
        let tls = if more.contains("[tls]") { format!(", 'tls:{SIPS}'") } else { String::new() };
        let users: String = USERS.iter().enumerate().map(user).collect();
        let members: Vec<_> =
            USERS[..6].iter().map(|name| format!("sip:{name}@example.org")).collect();
        format!(
            "domain = 'example.org'\nstate = 'state.db'
            [sip]\nlisten = ['udp:{SIP}', 'tcp:{SIP}', 'udp:[2001:db8::2]:5060'{tls}]\n{sip}
            [api]\nlisten = '127.0.0.1:8080'\ntoken = 'token'\nread_token = 'reader'
            [media]\naddress = ['198.51.100.1/24', '2001:db8::1/64']\nports = '20000-20039'\nmax_legs = 1000\n{}\n{media}
            {users}
            [[group]]\nid = 'sip:fire@example.org'\nmembers = {members:?}\ntimers = {{ c7 = 1, c20 = 1, t1 = '30s' }}\n{fire}
            [[group]]\nid = 'sip:chat@example.org'\nmodel = 'chat'\nmembers = {members:?}\ntimers = {{ c7 = 1, {} }}\n{chat}
            [[group]]\nid = 'sip:other@example.org'\nmodel = 'chat'\nmembers = {members:?}\nhang_time = '0s'\ntimers = {{ c7 = 1 }}
            [[group]]\nid = 'sip:parking@example.org'\nmodel = 'chat'\nmembers = {members:?}\nhang_time = '0s'\n{more}",
            setup.keys(),
            if timers.is_empty() { "c20 = 1, t1 = '30s', t3 = '30s', t8 = '30s'" } else { timers },
        )
    }
}

/// Moves this thread, and all that it starts, into a new network namespace.
pub fn isolate() {
    unshare(CloneFlags::CLONE_NEWNET)
        .expect("the tests make network namespaces, which needs root; run scripts/test");
    shell(
        "ip link set lo up && ip address add 198.51.100.2/32 dev lo && ip address add 2001:db8::2/128 dev lo nodad",
    );
}

/// A private network, with the link between the server and its clients unless DPDK makes that.
fn lay_link(setup: Setup) {
    isolate();
    if !setup.vdev.is_some_and(|vdev| vdev.starts_with("net_tap")) {
        shell(
            "ip link add tp0 type veth peer name tp1; ip link set tp0 arp off addrgenmode none up; ethtool -K tp1 tx off",
        );
    }
    if setup.vdev.is_none() {
        shell(
            "ip link set tp1 up; ip address add 198.51.100.10/24 dev tp1; ip address add 198.51.100.1/24 dev tp1; ip address add 2001:db8::1/64 dev tp1 nodad",
        );
    }
}

fn add_clients() {
    let addresses = (10..17).map(|last| format!("address replace 198.51.100.{last}/24 dev tp1\naddress add 2001:db8::{last}/64 dev tp1 nodad\n"));
    shell(&format!(
        "ip -batch - <<END\nlink set tp1 addrgenmode none up\n{}route add 224.0.0.0/4 dev tp1\nEND",
        addresses.collect::<String>()
    ));
}

/// Puts a host behind a new NAT at 198.51.100.15, which gives each of its UDP flows a port in a range.
pub fn translate(host: &str, ports: &str) {
    shell(&format!(
        "nft flush ruleset; nft -f - <<END
        table ip nat {{
            chain out {{ type nat hook postrouting priority 100; ip saddr {host} meta l4proto udp snat to 198.51.100.15:{ports}; }}
        }}\nEND
        conntrack -F"
    ));
}

pub fn shell(script: &str) -> String {
    run(Command::new("sh").args(["-ec", script]))
}

pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct Lab {
    pub server: Process,
    pub folder: TempDir,
    pub api_port: u16,
    /// With two workers, a call that occupies the first, so that the test's own goes to the second.
    parked: Option<Peer>,
}

impl Lab {
    /// The clients are on `tp1`, with the addresses from 198.51.100.10 and 2001:db8::10 on.
    pub fn start(setup: Setup, site: Site) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("site.toml"), site.text(setup)).unwrap();
        lay_link(setup);
        let mut lab = Self::serve(folder, 8080);
        add_clients();
        if setup.vdev.is_some() {
            eventually("the link", || (lab.metric("link_up") == 1).then_some(()));
        }
        if setup.workers > 1 {
            lab.parked = Some(Peer::registered("parked"));
            lab.parked.as_mut().unwrap().call("parking");
        }
        lab
    }

    /// Runs the `site.toml` in a folder.
    fn serve(folder: TempDir, api_port: u16) -> Self {
        Self { server: Self::launch(&folder), folder, api_port, parked: None }
    }

    /// The command that serves the site file.
    pub fn command(folder: &TempDir) -> Command {
        let mut command = talkplane();
        command
            .args(["serve", "--config", "site.toml"])
            .current_dir(folder)
            .env("RUNTIME_DIRECTORY", folder.path())
            .env("TALKPLANE_LOG", "debug");
        command
    }

    fn launch(folder: &TempDir) -> Process {
        let mut server = Process::spawn(&mut Self::command(folder));
        server.wait_for("ready sip=");
        server
    }

    /// Kills the server, if it still runs, and starts it again.
    pub fn restart(&mut self) {
        self.server.kill();
        self.server = Self::launch(&self.folder);
    }

    /// Kills the server, and starts it again as if it had stored no call.
    pub fn restart_without_calls(&mut self) {
        self.server.kill();
        let forget = "DELETE FROM records WHERE kind IN ('call', 'session')";
        run(Command::new("sqlite3").arg(self.path("state.db")).arg(forget));
        self.restart();
    }

    /// Starts a server, and has the first `N` users join the chat group.
    pub fn chat<const N: usize>(setup: Setup, site: Site) -> (Self, [Peer; N]) {
        let lab = Self::start(setup, site);
        (lab, std::array::from_fn(|index| Peer::new(USERS[index]).joined()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn http(&self, path: &str, token: &str) -> Text {
        let Reply { head, body, .. } = Reply::to(self.api_port, &format!("GET {path}"), token, b"");
        Text(head.0 + str::from_utf8(&body).unwrap())
    }

    pub fn api(&self) -> Api {
        Api::new(self.api_port)
    }

    /// `talkplane ctl`, with arguments that are parted by spaces.
    pub fn ctl(&self, arguments: &str) -> Command {
        let mut command = talkplane();
        command
            .args(["ctl", "--config", "site.toml"])
            .args(arguments.split(' '))
            .current_dir(&self.folder);
        command
    }

    /// Replaces the first of some text in the site file.
    pub fn edit_site(&self, old: &str, new: &str) {
        let site = std::fs::read_to_string(self.path("site.toml")).unwrap();
        assert!(site.contains(old), "{old}");
        std::fs::write(self.path("site.toml"), site.replacen(old, new, 1)).unwrap();
    }

    /// The sum of the samples whose name or labels hold `part`.
    pub fn metric(&self, part: &str) -> u64 {
        let response = self.http("/metrics", "");
        let samples =
            response.body().lines().filter(|line| !line.starts_with('#') && line.contains(part));
        samples
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .reduce(|a, b| a + b)
            .expect(part)
    }

    pub fn wait_for_metric(&self, part: &str, least: u64) {
        eventually(part, || (self.metric(part) >= least).then_some(()));
    }

    /// A figure from the server's `/proc/PID/status`, such as `VmRSS` in kilobytes.
    pub fn status(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.server.id())).unwrap();
        Text(status)
            .after(&format!("{name}:"), &['k', '\n'])
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// How many files and sockets the server has open, but for the few that its first talk burst opens for good.
    pub fn descriptors(&self) -> usize {
        let all = std::fs::read_dir(format!("/proc/{}/fd", self.server.id())).unwrap();
        let targets = all.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        let (archive, others): (Vec<_>, Vec<_>) =
            targets.partition(|own| own.to_string_lossy().contains("bursts"));
        assert!(archive.len() < 12, "{archive:?}");
        others.len()
    }

    /// Waits until each of these gauges is at zero.
    pub fn has_no(&self, gauges: &[&str]) {
        for gauge in gauges {
            eventually(gauge, || (self.metric(&format!("talkplane_{gauge} ")) == 0).then_some(()));
        }
    }

    /// The API's account of a group's call.
    pub fn call(&self, group: &str) -> Option<serde_json::Value> {
        let list: serde_json::Value =
            serde_json::from_str(self.http("/api/v1/calls", "token").body()).unwrap();
        list["calls"].as_array().unwrap().iter().find(|call| call["group"] == id(group)).cloned()
    }

    /// Starts a capture on an interface. It has begun by the time this returns.
    pub fn capture(&self, interface: &str) -> Process {
        let mut capture = Process::spawn(
            Command::new("dumpcap").args(["-q", "-i", interface, "-w"]).arg(self.path("capture")),
        );
        capture.wait_for("File:");
        capture
    }

    /// Has tshark print some fields of each captured packet that passes a filter.
    pub fn dissect(&self, filter: &str, fields: &[&str]) -> Vec<String> {
        let mut command = Command::new("tshark");
        command.arg("-r").arg(self.path("capture")).args([
            "-Y",
            filter,
            "-T",
            "fields",
            "-E",
            "separator=/s",
        ]);
        command.args([
            "-o",
            "udp.check_checksum:TRUE",
            "-o",
            "ip.check_checksum:TRUE",
            "-d",
            "udp.port==20000-20039,rtp",
        ]);
        // The file may end in the middle of a packet while the capture runs, which is no fault.
        let output =
            command.args(fields.iter().flat_map(|field| ["-e", field])).output().expect("tshark");
        assert_ne!(output.status.code(), Some(1), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).lines().map(|line| line.trim().into()).collect()
    }
}
