//! How the signalling is set up.

use crate::tokens::Issuer;
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use talkplane_dataplane::table::Tier;
use talkplane_directory::PrivateCallPolicy;
use talkplane_sip::digest::Algorithm;
use talkplane_sip::mcptt::{FUNCTION, XmlProtection};
use talkplane_sip::transport::Tls;
use talkplane_sip::{Flow, Protocol};

/// What the signalling must know of the common services.
#[derive(Clone, Copy, Debug)]
pub struct ServicesPolicy {
    /// The least protection of XML to and from a client that has a CSK.
    pub xml: XmlProtection,
}

/// How the signalling is set up.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The SIP domain, which is also the digest realm.
    pub domain: String,
    /// Where SIP is served.
    pub listen: Vec<(Protocol, SocketAddr)>,
    /// The SIP cores, whose word on who is calling is taken.
    pub trusted: Vec<IpAddr>,
    /// The names of further cores.
    pub trusted_names: Vec<String>,
    /// The addresses of those names. The service fills them in.
    pub resolved_cores: Vec<IpAddr>,
    /// Our certificate, whose names may stand in a Contact.
    pub tls: Option<Tls>,
    /// The digests that are accepted, in the order in which they are offered.
    pub digest: Vec<Algorithm>,
    /// The identity servers whose access tokens are believed.
    pub issuers: Vec<Issuer>,
    /// Whether only an access token signs a client in, unless it is a phone.
    pub require_token: bool,
    /// Whether a token that has no scope of 3GPP's is refused.
    pub require_scope: bool,
    /// What follows from the common services, if they run.
    pub services: Option<ServicesPolicy>,
    /// Where an SDP may have media sent, besides its own source.
    pub media_networks: Option<Vec<IpNet>>,
    /// How long a client may send no media before it is asked whether it is there.
    pub keep_alive: Option<Duration>,
    /// How often a client that has registered over UDP from behind NAT is sent an OPTIONS.
    pub nat_keep_alive: Option<Duration>,
    /// The session interval that we ask for (RFC 4028).
    pub session_expires: Duration,
    /// The shortest session interval that we accept.
    pub min_session_expires: Duration,
    /// The Resource-Priority values of normal, imminent peril and emergency calls (RFC 8101).
    pub resource_priority: [String; 3],
    /// How often clients are asked to report where they are.
    pub location_interval: Option<Duration>,
    /// The policy of private calls.
    pub private_call: PrivateCallPolicy,
}

impl Settings {
    /// Whether a flow comes from a trusted SIP core.
    pub(crate) fn trusts(&self, flow: Flow) -> bool {
        self.cores().any(|core| core == flow.remote.ip())
    }

    /// The address of each trusted core.
    pub(crate) fn cores(&self) -> impl Iterator<Item = IpAddr> {
        self.trusted.iter().chain(&self.resolved_cores).copied()
    }

    /// Whether one of our listeners takes a protocol at an address of this host.
    pub(crate) fn listens_at(&self, protocol: Protocol, address: SocketAddr) -> bool {
        self.listen.iter().any(|&(kind, own)| kind == protocol && serves(own, address))
    }

    /// The Resource-Priority of calls of a priority.
    pub(crate) fn resource_priority(&self, priority: Tier) -> &str {
        &self.resource_priority[priority as usize]
    }

    /// The participating function's public service identity, as a header has it.
    pub(crate) fn identity(&self) -> String {
        format!("<sip:{FUNCTION}@{}>", self.domain)
    }
}

/// Whether a listener takes what is sent to an address of this host.
pub(crate) fn serves(listener: SocketAddr, address: SocketAddr) -> bool {
    let is_wildcard = listener.ip().is_unspecified() && listener.is_ipv4() == address.is_ipv4();
    listener == address || is_wildcard && listener.port() == address.port()
}
