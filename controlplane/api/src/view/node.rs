//! A cluster's nodes.

use serde::Serialize;
use utoipa::ToSchema;

/// A node of the cluster.
#[derive(Serialize, ToSchema)]
pub struct Node {
    /// The node's name.
    pub name: String,
    /// The release that it runs, while it has a lease.
    pub version: Option<String>,
    /// Whether it is a control node.
    pub control: bool,
    /// Whether it is a media node.
    pub media: bool,
    /// Whether it is the leader, which owns the groups.
    pub owner: bool,
    /// Whether it has a lease in etcd.
    pub leased: bool,
    /// Whether the leader hears from it.
    pub linked: bool,
    /// Whether its calls are being moved away before it stops.
    pub draining: bool,
    /// How many TCP and TLS connections it has for SIP.
    pub sip_connections: usize,
    /// How many calls are on its workers, branches and trunks included.
    pub calls: usize,
    /// How many legs are on its workers.
    pub legs: usize,
}
