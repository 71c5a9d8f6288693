//! The path to a peer.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::SocketAddr;

/// A SIP transport protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Protocol {
    /// UDP, over which the transaction layer retransmits.
    Udp,
    /// TCP.
    Tcp,
    /// TLS over TCP.
    Tls,
}

impl Protocol {
    /// The port that is meant where a URI or a Via names none (RFC 3261 19.1.2).
    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(["udp", "tcp", "tls"][*self as usize])
    }
}

/// A pair of sockets (RFC 5626). Messages to a peer go back the way that it came, through its NAT.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Flow {
    /// The protocol.
    pub protocol: Protocol,
    /// Our end.
    pub local: SocketAddr,
    /// The peer's end.
    pub remote: SocketAddr,
    /// Where the peer takes datagrams and new connections. It plays no part in comparisons.
    pub listening_port: u16,
}

impl Flow {
    /// A flow to a peer that listens where it sends from.
    pub fn new(protocol: Protocol, local: SocketAddr, remote: SocketAddr) -> Self {
        Self { protocol, local, remote, listening_port: remote.port() }
    }

    /// A URI that reaches our end.
    pub fn contact_uri(&self, user: &str) -> String {
        let transport = ["", ";transport=tcp", ";transport=tls"][self.protocol as usize];
        format!("sip:{user}@{}{transport}", self.local)
    }
}

impl PartialEq for Flow {
    fn eq(&self, other: &Self) -> bool {
        (self.protocol, self.local, self.remote) == (other.protocol, other.local, other.remote)
    }
}

impl Eq for Flow {}
