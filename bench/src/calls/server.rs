//! The server under test: `talkplane serve` in a process of its own, with a site file made for it.

use super::cluster::free_address;
use super::site::{CORE, DOMAIN, Tables};
use crate::machine;
use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// The last keys of `[sip]`, and `[media]` without its ports, for kernel sockets on loopback.
pub(super) const ON_LOOPBACK: &str = "[media]\naddress = '127.0.0.1'";
const MEDIA_PORTS: u16 = 100;
const START_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Server {
    pub(super) sip: SocketAddr,
    /// When the server's process was started.
    pub(super) started: Instant,
    process: machine::Child,
    _folder: TempDir,
}

impl Server {
    /// Starts the server, and returns once it listens.
    pub(super) fn start(tables: &Tables) -> Result<Self> {
        Self::start_with("", ON_LOOPBACK, tables)
    }

    /// Does as [`Server::start`] does, with the further top-level keys `top`, and `keys` in place of [`ON_LOOPBACK`].
    ///
    /// Without `keys` it has no media, as a control node may.
    pub(super) fn start_with(top: &str, keys: &str, tables: &Tables) -> Result<Self> {
        Self::launch(top, keys, MEDIA_PORTS, tables)
    }

    /// Does as [`Server::start`] does, with this many media ports. Each leg from one address takes two.
    pub(super) fn start_with_ports(count: u16, tables: &Tables) -> Result<Self> {
        Self::launch("", ON_LOOPBACK, count, tables)
    }

    fn launch(top: &str, keys: &str, count: u16, tables: &Tables) -> Result<Self> {
        let sip = free_address()?;
        let is_free = |&first: &u16| {
            (first..first + count).all(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        };
        let first = (20_000..32_000)
            .step_by(count.into())
            .find(is_free)
            .context("there are no free media ports")?;
        let (folder, last) = (tempfile::tempdir()?, first + count - 1);
        let site = folder.path().join("site.toml");
        let ports =
            if keys.is_empty() { String::new() } else { format!("ports = '{first}-{last}'") };
        let head = format!(
            "domain = '{DOMAIN}'\n{top}\n[sip]\nlisten = ['udp:{sip}', 'tcp:{sip}']\ntrusted = ['{CORE}']\n\
             {keys}\n{ports}\n"
        );
        std::fs::write(&site, head + &tables.0)?;

        let (started, mut command) = (Instant::now(), Command::new(std::env::current_exe()?));
        command
            .args(["serve", "--config"])
            .arg(site)
            .env("TALKPLANE_LOG", "error")
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        let mut process = machine::Child(command.spawn()?);
        while TcpStream::connect(sip).is_err() {
            if process.0.try_wait()?.is_some() || started.elapsed() > START_TIMEOUT {
                bail!("the server did not start");
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(Self { sip, started, process, _folder: folder })
    }

    pub(super) fn id(&self) -> u32 {
        self.process.0.id()
    }

    pub(super) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.process.0.id().try_into()?), signal)?)
    }

    pub(super) fn peak_megabytes(&self) -> Result<f64> {
        machine::peak_megabytes(self.process.0.id()).context("cannot read the server's memory")
    }
}
