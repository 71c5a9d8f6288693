//! How a node is set up.

use std::net::SocketAddr;
use std::time::Duration;
use talkplane_sip::transport::Tls;
use talkplane_store::EtcdSettings;

/// How a node is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The node's name, which no other node has.
    pub node: String,
    /// Where a control node takes the others' links.
    pub listen: Option<SocketAddr>,
    /// The node's certificate, and the authority of every node's.
    pub tls: Tls,
    /// How long a node may be silent before its work is taken over, in whole seconds.
    pub lease: Duration,
    /// How many of one call's legs a worker takes before the call is spread.
    pub spread: usize,
    /// The way to etcd.
    pub etcd: EtcdSettings,
}

impl Settings {
    /// Makes the default settings.
    pub fn new(node: String, tls: Tls, etcd: EtcdSettings) -> Self {
        Self { node, listen: None, tls, lease: Duration::from_secs(3), spread: 20_000, etcd }
    }

    /// The name that each node's certificate is for.
    pub fn certificate_name(domain: &str) -> String {
        format!("cluster.{domain}")
    }
}
