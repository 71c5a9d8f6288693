//! How a control plane is set up.

use crate::directory::Secret;
use crate::{Issuer, Retention};
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;
use talkplane_sip::Protocol;
use talkplane_sip::digest::Algorithm;
use talkplane_sip::transport::Tls;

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
    /// The certificate of SIP over TLS and of HTTPS, and the partners' authorities.
    pub tls: Option<Tls>,
    /// The digests that are accepted, in the order in which they are offered.
    pub digest: Vec<Algorithm>,
    /// Those whose access tokens are believed.
    pub issuers: Vec<Issuer>,
    /// Only an access token signs a client in, unless it is a phone.
    pub require_token: bool,
    /// Where an SDP may have media sent, besides its own source.
    pub media_networks: Option<Vec<IpNet>>,
    /// A client from whom no media has come for this long is asked whether it is there.
    pub keep_alive: Option<Duration>,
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
    /// The database. Without one, nothing outlives the process.
    pub state: Option<PathBuf>,
    /// The cluster that it is a node of, whose store takes the database's place.
    pub cluster: Option<crate::cluster::Settings>,
    /// How much of the call history and the audit trail is kept.
    pub history: Retention,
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
            tls: None,
            // SIPp and many phones read only the first challenge.
            digest: vec![Algorithm::Md5, Algorithm::Sha256],
            issuers: Vec::new(),
            require_token: false,
            media_networks: None,
            keep_alive: Some(Duration::from_secs(60)),
            session_expires,
            min_session_expires,
            resource_priority: ["mcpttp.0", "mcpttp.14", "mcpttp.15"].map(Into::into),
            location_interval: None,
            api: None,
            state: None,
            cluster: None,
            history: Retention::default(),
        }
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.state.is_some() || self.cluster.is_some()
    }
}

/// The HTTP listener.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ApiSettings {
    /// Where it listens.
    pub listen: SocketAddr,
    /// The bearer token that may do anything.
    pub token: Secret,
    /// One that may only look.
    pub read_token: Option<Secret>,
    /// It is HTTPS.
    pub tls: bool,
}

impl ApiSettings {
    /// With one token.
    pub fn new(listen: SocketAddr, token: Secret) -> Self {
        Self { listen, token, read_token: None, tls: false }
    }
}
