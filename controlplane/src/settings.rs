//! How a control plane is set up.

use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;
use talkplane_api::ApiSettings;
use talkplane_directory::{Fault, PrivateCallPolicy};
use talkplane_gateway::GatewaySettings;
use talkplane_services::{Environment, ServicesSettings};
use talkplane_signalling::{Issuer, ServicesPolicy};
use talkplane_sip::Protocol;
use talkplane_sip::digest::Algorithm;
use talkplane_sip::mcptt::XmlProtection;
use talkplane_sip::transport::{PublicAddresses, Tls};
use talkplane_store::Retention;

/// The most entries in each log of a server without a store, which keeps them in memory.
const MAX_ENTRIES_IN_MEMORY: u32 = 10_000;

/// How a control plane is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The SIP domain, which is also the digest realm.
    pub domain: String,
    /// Where SIP is served.
    pub listen: Vec<(Protocol, SocketAddr)>,
    /// What Contact and Via say behind a one-to-one NAT: at most one address of each IP version.
    pub public_addresses: Vec<IpAddr>,
    /// SIP cores, whose word on who is calling is taken.
    pub trusted: Vec<IpAddr>,
    /// The names of further cores. Each address that DNS gives for one, or for its SIP servers, is trusted.
    pub trusted_names: Vec<String>,
    /// The certificate of SIP over TLS and of HTTPS, and the partners' authorities.
    pub tls: Option<Tls>,
    /// The digests that are accepted, in the order in which they are offered.
    pub digest: Vec<Algorithm>,
    /// The identity servers whose access tokens are believed.
    pub issuers: Vec<Issuer>,
    /// Whether only an access token signs a client in, unless it is a phone.
    pub require_token: bool,
    /// Whether a token that has no scope of 3GPP's is refused.
    pub require_scope: bool,
    /// The common services, which handsets need beside SIP.
    pub services: Option<ServicesSettings>,
    /// The gateway for browsers, which sign in at the API's listener.
    pub gateway: Option<GatewaySettings>,
    /// Where an SDP may have media sent, besides its own source.
    pub media_networks: Option<Vec<IpNet>>,
    /// How long no media may come from a client before it is asked whether it is there.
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
    /// How many of one call's legs a single server's worker takes before the call goes on to another.
    pub spread: usize,
    /// The HTTP listener.
    pub api: Option<ApiSettings>,
    /// The database. Without one, nothing outlives the process.
    pub state: Option<PathBuf>,
    /// The cluster that it is a node of, whose store takes the database's place.
    pub cluster: Option<talkplane_cluster::Settings>,
    /// How much of the call history and the audit trail is kept.
    pub history: Retention,
}

impl Settings {
    /// Makes the default settings.
    pub fn new(domain: String, listen: Vec<(Protocol, SocketAddr)>) -> Self {
        let (session_expires, min_session_expires) =
            (Duration::from_secs(1800), Duration::from_secs(90));
        Self {
            domain,
            listen,
            public_addresses: Vec::new(),
            trusted: Vec::new(),
            trusted_names: Vec::new(),
            tls: None,
            // SIPp and many phones read only the first challenge.
            digest: vec![Algorithm::Md5, Algorithm::Sha256],
            issuers: Vec::new(),
            require_token: false,
            require_scope: false,
            services: None,
            gateway: None,
            media_networks: None,
            keep_alive: Some(Duration::from_secs(60)),
            // Linux forgets a UDP binding after 30 s.
            nat_keep_alive: Some(Duration::from_secs(25)),
            session_expires,
            min_session_expires,
            resource_priority: ["mcpttp.0", "mcpttp.14", "mcpttp.15"].map(Into::into),
            location_interval: None,
            private_call: PrivateCallPolicy::default(),
            spread: 20_000,
            api: None,
            state: None,
            cluster: None,
            history: Retention::default(),
        }
    }

    /// Whether anything outlives the process.
    pub(crate) fn is_durable(&self) -> bool {
        self.state.is_some() || self.cluster.is_some()
    }

    /// How a NAT translates the listeners' addresses.
    pub(crate) fn translation(&self) -> PublicAddresses {
        PublicAddresses::new(&self.public_addresses, self.listen.iter().map(|(_, own)| *own))
    }

    /// The listeners as peers see them, and after those any private addresses of theirs.
    pub(crate) fn listeners_as_seen(&self) -> Vec<(Protocol, SocketAddr)> {
        let translation = self.translation();
        let seen = Vec::from_iter(
            self.listen.iter().map(|&(protocol, own)| (protocol, translation.outward(own))),
        );
        let private = self.listen.iter().filter(|own| !seen.contains(own));
        seen.iter().chain(private).copied().collect()
    }

    /// The part of the settings that the SIP signalling goes by.
    pub(crate) fn signalling(&self) -> talkplane_signalling::Settings {
        talkplane_signalling::Settings {
            domain: self.domain.clone(),
            listen: self.listeners_as_seen(),
            trusted: self.trusted.clone(),
            trusted_names: self.trusted_names.clone(),
            resolved_cores: Vec::new(),
            tls: self.tls.clone(),
            digest: self.digest.clone(),
            issuers: self.issuers.clone(),
            require_token: self.require_token,
            require_scope: self.require_scope,
            services: self.services.as_ref().map(|own| ServicesPolicy {
                xml: XmlProtection { is_encrypted: own.protects_xml, is_signed: own.protects_xml },
            }),
            media_networks: self.media_networks.clone(),
            keep_alive: self.keep_alive,
            nat_keep_alive: self.nat_keep_alive,
            session_expires: self.session_expires,
            min_session_expires: self.min_session_expires,
            resource_priority: self.resource_priority.clone(),
            location_interval: self.location_interval,
            private_call: self.private_call.clone(),
        }
    }

    /// What the common services go by, if the site has them.
    pub(crate) fn environment(&self) -> Option<Environment> {
        Some(Environment {
            settings: self.services.clone()?,
            domain: self.domain.clone(),
            tls: self.tls.clone(),
            issuers: self.issuers.clone(),
            sip: self.listeners_as_seen(),
            resource_priority: self.resource_priority.clone(),
            private_call: self.private_call.clone(),
        })
    }

    /// How much of the logs is kept in fact.
    pub(crate) fn retention(&self) -> Retention {
        if self.is_durable() { self.history } else { self.history.at_most(MAX_ENTRIES_IN_MEMORY) }
    }

    /// The `new` settings, with those of these that cannot change while the server runs.
    pub(crate) fn reloaded(&self, new: Self) -> Result<Self, Fault> {
        if new.domain != self.domain {
            let message = "it cannot change while the server runs; change it back, or restart";
            return Err(Fault { path: vec!["domain".into()], message: message.into() });
        }
        let Self {
            listen,
            public_addresses,
            spread,
            state,
            cluster,
            tls,
            mut services,
            gateway,
            ..
        } = self.clone();
        if let Some((running, new)) = services.as_mut().zip(new.services.clone()) {
            (running.url, running.clients, running.protects_xml) =
                (new.url, new.clients, new.protects_xml);
        }
        // The listeners stay, so they must keep a certificate.
        Ok(Self {
            listen,
            public_addresses,
            spread,
            state,
            cluster,
            services,
            gateway,
            tls: new.tls.clone().or(tls),
            ..new
        })
    }
}
