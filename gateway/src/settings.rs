//! How the gateway is set up.

use std::net::{IpAddr, SocketAddr};

/// The gateway for browsers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GatewaySettings {
    /// Where browsers send their WebRTC, by UDP and by TCP.
    pub listen: SocketAddr,
    /// The address at which a one-to-one NAT takes that.
    pub public_address: Option<IpAddr>,
    /// The address that its clients send SIP and voice from. By default the routes choose it.
    pub client_address: Option<IpAddr>,
    /// The most browsers at once.
    pub max_browsers: usize,
}

impl GatewaySettings {
    /// The port that it takes unless it is given one.
    pub const DEFAULT_PORT: u16 = 8189;

    /// Makes the default settings.
    pub fn new(listen: SocketAddr) -> Self {
        Self { listen, public_address: None, client_address: None, max_browsers: 500 }
    }
}

/// How the gateway's clients reach the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SipAccess {
    /// One of this node's SIP listeners.
    pub server: SocketAddr,
    /// Whether that is TCP, and not UDP.
    pub is_tcp: bool,
    /// The address that the clients send from.
    pub source: IpAddr,
}
