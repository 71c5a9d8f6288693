//! How a node is set up.

use crate::directory::Secret;
use std::net::SocketAddr;
use std::time::Duration;
use talkplane_sip::transport::Tls;

/// How a node is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Its name, which no other node has.
    pub node: String,
    /// Where a control node takes the others' links.
    pub listen: Option<SocketAddr>,
    /// Its certificate, and the authority of every node's.
    pub tls: Tls,
    /// How long a node may be silent before its work is taken over, in whole seconds.
    pub lease: Duration,
    /// How many of one call's legs a worker takes before the call is spread.
    pub spread: usize,
    /// The way to etcd.
    pub etcd: EtcdSettings,
}

impl Settings {
    /// The defaults.
    pub fn new(node: String, tls: Tls, etcd: EtcdSettings) -> Self {
        Self { node, listen: None, tls, lease: Duration::from_secs(3), spread: 20_000, etcd }
    }

    /// The name that each node's certificate is for.
    pub fn certificate_name(domain: &str) -> String {
        format!("cluster.{domain}")
    }
}

/// The way to etcd.
#[derive(Clone)]
#[non_exhaustive]
pub struct EtcdSettings {
    /// Its members' URLs.
    pub endpoints: Vec<String>,
    /// What each of this site's keys begins with.
    pub prefix: String,
    /// A user's name and password.
    pub user: Option<(String, Secret)>,
    /// For `https`: our certificate, its key, and the authorities of etcd's, in PEM.
    pub tls: Option<[Vec<u8>; 3]>,
}

impl EtcdSettings {
    /// Without TLS or a user.
    pub fn new(endpoints: Vec<String>, prefix: String) -> Self {
        Self { endpoints, prefix, user: None, tls: None }
    }
}

impl std::fmt::Debug for EtcdSettings {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "EtcdSettings({:?}, {})", self.endpoints, self.prefix)
    }
}
