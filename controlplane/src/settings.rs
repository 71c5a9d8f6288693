//! How a control plane is set up.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use talkplane_sip::Protocol;

/// How a control plane is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The SIP domain, which is also the digest realm.
    pub domain: String,
    /// Where SIP is served.
    pub listen: Vec<(Protocol, SocketAddr)>,
    /// SIP cores, whose word on who is calling is taken.
    pub trusted: Vec<IpAddr>,
    /// The session interval that we ask for (RFC 4028).
    pub session_expires: Duration,
    /// The shortest one that we accept.
    pub min_session_expires: Duration,
    /// The Resource-Priority values of normal, imminent peril and emergency calls (RFC 8101).
    pub resource_priority: [String; 3],
    /// How often clients are asked to report where they are.
    pub location_interval: Option<Duration>,
    /// The HTTP listener.
    pub api: Option<ApiSettings>,
}

impl Settings {
    /// The defaults.
    pub fn new(domain: String, listen: Vec<(Protocol, SocketAddr)>) -> Self {
        let (session_expires, min_session_expires) =
            (Duration::from_secs(1800), Duration::from_secs(90));
        Self {
            domain,
            listen,
            trusted: Vec::new(),
            session_expires,
            min_session_expires,
            resource_priority: ["mcpttp.0", "mcpttp.14", "mcpttp.15"].map(Into::into),
            location_interval: None,
            api: None,
        }
    }
}

/// The HTTP listener.
#[derive(Clone, Debug)]
pub struct ApiSettings {
    /// Where it listens.
    pub listen: SocketAddr,
    /// The bearer token for `/api/`.
    pub token: crate::directory::Secret,
}
