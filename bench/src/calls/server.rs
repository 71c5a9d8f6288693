//! The server under test: `talkplane serve` in a process of its own, with a site file made for it.

use super::core::{CALLERS, CORE};
use crate::machine;
use anyhow::{Context, Result, bail};
use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use tempfile::NamedTempFile;

const DOMAIN: &str = "example.org";
pub(super) const PASSWORD: &str = "bench";
const MEDIA_PORTS: u16 = 100;
const START_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn id(name: impl std::fmt::Display) -> String {
    format!("sip:{name}@{DOMAIN}")
}

/// The tables of a site file. Users are numbered, and each caller has a chat of its own.
pub(crate) struct Tables(pub(crate) String);

impl Tables {
    fn new(users: usize, groups_of: impl Fn(usize) -> Vec<String>) -> Self {
        let mut tables = Self(String::new());
        (0..users.max(CALLERS)).for_each(|user| tables.user(user, &groups_of(user)));
        (0..CALLERS)
            .for_each(|user| tables.group(format_args!("chat{user}"), [user], "model = 'chat'"));
        tables
    }

    /// A pre-arranged group of each size, and a crew of three named users.
    pub(super) fn for_calls(sizes: [usize; 2]) -> Self {
        let mut tables = Self::new(sizes[1], |user| {
            sizes
                .iter()
                .filter(|&&size| user < size)
                .map(|size| id(format_args!("group{size}")))
                .collect()
        });
        sizes.into_iter().for_each(|size| tables.group(format_args!("group{size}"), 0..size, ""));
        let crew = ["talker", "listener", "latecomer"];
        crew.into_iter().for_each(|name| tables.user(name, &[id("crew")]));
        tables.group("crew", crew, "");
        tables
    }

    /// A chat of the three users after the callers, and one of the fourth.
    pub(super) fn for_overload() -> Self {
        let mut tables = Self::new(CALLERS + 4, |_| Vec::new());
        tables.group(
            "crew",
            CALLERS..CALLERS + 3,
            "model = 'chat'\ntimers = { t1 = '1h', t2 = '18h' }",
        );
        tables.group("help", [CALLERS + 3], "model = 'chat'");
        tables
    }

    /// Users who are dealt into chat groups in turn, and affiliated to them.
    pub(crate) fn for_fleet(users: usize, groups: usize) -> Self {
        let mut tables = Self::new(users, |user| vec![id(format_args!("team{}", user % groups))]);
        for group in 0..groups {
            tables.group(
                format_args!("team{group}"),
                (group..users.max(CALLERS)).step_by(groups),
                "model = 'chat'\nhang_time = '0s'",
            );
        }
        tables.0 += &format!(
            "[adhoc]\nmax_participants = {}\n",
            super::adhoc::most_participants(users.max(CALLERS))
        );
        tables
    }

    fn user(&mut self, name: impl std::fmt::Display, groups: &[String]) {
        // Writing to a string cannot fail.
        let _ = writeln!(
            self.0,
            "[[user]]\nid = '{}'\npassword = '{PASSWORD}'\naffiliate = {groups:?}\nallow = ['adhoc', 'emergency']",
            id(name)
        );
    }

    fn group(
        &mut self,
        name: impl std::fmt::Display,
        members: impl IntoIterator<Item = impl std::fmt::Display>,
        more: &str,
    ) {
        let members: Vec<_> = members.into_iter().map(id).collect();
        let _ = writeln!(self.0, "[[group]]\nid = '{}'\nmembers = {members:?}\n{more}", id(name));
    }
}

pub(super) struct Server {
    pub(super) sip: SocketAddr,
    /// When its process was started.
    pub(super) started: Instant,
    process: machine::Child,
    _site: NamedTempFile,
}

impl Server {
    /// Returns once it listens.
    pub(super) fn start(tables: &Tables) -> Result<Self> {
        let sip = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let is_free = |&first: &u16| {
            (first..first + MEDIA_PORTS)
                .all(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        };
        let first = (20_000..32_000)
            .step_by(MEDIA_PORTS.into())
            .find(is_free)
            .context("there are no free media ports")?;
        let (site, last) = (NamedTempFile::new()?, first + MEDIA_PORTS - 1);
        let head = format!(
            "domain = '{DOMAIN}'\n[sip]\nlisten = ['udp:{sip}', 'tcp:{sip}']\ntrusted = ['{CORE}']\n\
             [media]\naddress = '127.0.0.1'\nports = '{first}-{last}'\n"
        );
        std::fs::write(&site, head + &tables.0)?;

        let (started, mut command) = (Instant::now(), Command::new(std::env::current_exe()?));
        command
            .args(["serve", "--config"])
            .arg(site.path())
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
        Ok(Self { sip, started, process, _site: site })
    }

    pub(super) fn peak_megabytes(&self) -> Result<f64> {
        machine::peak_megabytes(self.process.0.id()).context("cannot read the server's memory")
    }
}
