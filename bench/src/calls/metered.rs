//! A server under test whose metrics can be read.

use crate::calls::cluster::{Cluster, free_address};
use crate::calls::server::Server;
use crate::calls::site::Tables;
use crate::http::{Http, TOKEN};
use anyhow::{Result, ensure};
use std::time::{Duration, Instant};

const API_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);

pub(super) struct MeteredServer {
    pub(super) server: Server,
    pub(super) http: Http,
    /// In a cluster: the control node that takes all SIP for the leader, and etcd.
    others: Option<(Server, Cluster)>,
}

/// One scrape.
pub(super) struct Metrics(String);

impl MeteredServer {
    /// Starts a server as [`Server::start_with`] does, with an API and a state file, and returns once its media link is up.
    pub(super) fn start(keys: &str, tables: &str) -> Result<Self> {
        Self::start_with("state = 'state.db'", keys, tables)
    }

    /// Starts a cluster's leader, which has the media too, and a second control node whose SIP address stands for both.
    pub(super) fn start_cluster(keys: &str, tables: &str) -> Result<Self> {
        let cluster = Cluster::start()?;
        let mut own = Self::start_with(&cluster.table("leader")?, keys, tables)?;
        let edge = Server::start_with(&cluster.table("edge")?, "", &Tables(tables.into()))?;
        own.wait_for("talkplane_control_nodes", 2, "the second node did not link")?;
        own.server.sip = edge.sip;
        own.others = Some((edge, cluster));
        Ok(own)
    }

    fn start_with(top: &str, keys: &str, tables: &str) -> Result<Self> {
        let api = free_address()?;
        let tables = Tables(format!("[api]\nlisten = '{api}'\ntoken = '{TOKEN}'\n{tables}"));
        let own =
            Self { server: Server::start_with(top, keys, &tables)?, http: Http(api), others: None };
        own.wait_for("talkplane_link_up", 1, "the server's media link did not come up")?;
        Ok(own)
    }

    fn wait_for(&self, metric: &str, value: u64, failure: &'static str) -> Result<()> {
        let start = Instant::now();
        while !self.metrics().is_ok_and(|metrics| metrics.sum(metric) == value) {
            ensure!(start.elapsed() < API_TIMEOUT, failure);
            std::thread::sleep(POLL);
        }
        Ok(())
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
