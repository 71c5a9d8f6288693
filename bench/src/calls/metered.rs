//! A server under test whose metrics can be read.

use crate::calls::server::Server;
use crate::calls::site::Tables;
use crate::http::{Http, TOKEN};
use anyhow::{Result, ensure};
use std::net::{Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};

const API_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);

pub(super) struct MeteredServer {
    pub(super) server: Server,
    pub(super) http: Http,
}

/// One scrape.
pub(super) struct Metrics(String);

impl MeteredServer {
    /// Starts a server as [`Server::start_with`] does, with an API and a state file, and returns once its media link is up.
    pub(super) fn start(keys: &str, tables: &str) -> Result<Self> {
        let api = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let tables = Tables(format!("[api]\nlisten = '{api}'\ntoken = '{TOKEN}'\n{tables}"));
        let own = Self {
            server: Server::start_with("state = 'state.db'", keys, &tables)?,
            http: Http(api),
        };
        let start = Instant::now();
        while !own.metrics().is_ok_and(|metrics| metrics.sum("talkplane_link_up") == 1) {
            ensure!(start.elapsed() < API_TIMEOUT, "the server's media link did not come up");
            std::thread::sleep(POLL);
        }
        Ok(own)
    }

    pub(super) fn metrics(&self) -> Result<Metrics> {
        self.http.ask("GET", "/metrics", "").map(Metrics)
    }
}

impl Metrics {
    /// The sum of the samples whose name or labels hold `part`.
    pub(super) fn sum(&self, part: &str) -> u64 {
        let samples = self.0.lines().filter(|line| !line.starts_with('#') && line.contains(part));
        samples.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum()
    }

    /// How much was dropped for these reasons.
    pub(super) fn drops(&self, reasons: &[&str]) -> u64 {
        reasons.iter().map(|reason| self.sum(&format!("reason=\"{reason}\""))).sum()
    }
}
