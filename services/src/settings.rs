//! How the common services are set up.

use std::net::SocketAddr;
use std::path::PathBuf;
use talkplane_directory::{PrivateCallPolicy, Secret};
use talkplane_signalling::Issuer;
use talkplane_sip::Protocol;
use talkplane_sip::mcptt::FUNCTION;
use talkplane_sip::transport::Tls;

/// The listener of the common services, and whom they rely on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServicesSettings {
    /// Where they listen.
    pub listen: SocketAddr,
    /// Whether that is HTTPS.
    pub tls: bool,
    /// Their address as handsets reach it, without a slash at its end. Otherwise each handset is told the one that it has used.
    pub url: Option<String>,
    /// The file of the master secrets, which is made at the first start. A cluster has them in etcd, and begins with this file's.
    pub secrets: PathBuf,
    /// The site's own identity provider, in place of the built-in one.
    pub provider: Option<ProviderAddress>,
    /// The programs that may log users in, beside `mcptt_client`.
    pub clients: Vec<LoginClient>,
    /// Whether a client that has shared a key must sign its XML, and is sent and asked for encrypted XML.
    pub protects_xml: bool,
    /// The process that has the KMS and the group keys, unless this one has.
    pub key_server: Option<KeyServerAddress>,
    /// The authorities in PEM by which those two are checked, in place of the system's.
    pub authorities: Option<Vec<u8>>,
}

impl ServicesSettings {
    /// Makes settings for HTTPS, with the built-in provider and KMS.
    pub fn new(listen: SocketAddr, secrets: PathBuf) -> Self {
        let (url, provider, clients, key_server, authorities) = Default::default();
        Self {
            listen,
            tls: true,
            url,
            secrets,
            provider,
            clients,
            protects_xml: false,
            key_server,
            authorities,
        }
    }
}

/// An OpenID Connect provider.
#[derive(Clone, Debug)]
pub struct ProviderAddress {
    /// Its issuer, below which its discovery document is.
    pub url: String,
    /// What its access tokens must name in `aud`.
    pub audience: Option<String>,
}

/// A program that logs users in at the built-in provider.
#[derive(Clone, Debug)]
pub struct LoginClient {
    /// Its `client_id`.
    pub id: String,
    /// Where its codes may be sent.
    pub redirect_uris: Vec<String>,
    /// What it must show for its tokens, if anything.
    pub secret: Option<Secret>,
}

/// A separate key server.
#[derive(Clone, Debug)]
pub struct KeyServerAddress {
    /// Where handsets and this server reach it, without a slash at its end.
    pub url: String,
    /// What this server shows it.
    pub token: Secret,
}

/// The services' settings, with what their documents say of the rest of the site.
#[derive(Clone, Debug)]
pub struct Environment {
    /// The services' own settings.
    pub settings: ServicesSettings,
    /// The SIP domain.
    pub domain: String,
    /// The certificate of HTTPS.
    pub tls: Option<Tls>,
    /// The identity servers whose keys the site file has.
    pub issuers: Vec<Issuer>,
    /// Where clients reach SIP.
    pub sip: Vec<(Protocol, SocketAddr)>,
    /// The Resource-Priority values of normal, imminent peril and emergency calls.
    pub resource_priority: [String; 3],
    /// The policy of private calls.
    pub private_call: PrivateCallPolicy,
}

impl Environment {
    /// The services' address for whoever has reached them at `host`, or else for anyone.
    pub(crate) fn url(&self, host: Option<&str>) -> String {
        let ServicesSettings { url, listen, tls, .. } = &self.settings;
        let own = || {
            let is_named =
                !*tls || self.tls.as_ref().is_some_and(|own| own.names(&listen.ip().to_string()));
            if is_named && !listen.ip().is_unspecified() {
                listen.to_string()
            } else {
                format!("{}:{}", self.domain, listen.port())
            }
        };
        let scheme = if *tls { "https" } else { "http" };
        url.clone().unwrap_or_else(|| format!("{scheme}://{}", host.map_or_else(own, Into::into)))
    }

    /// Where a handset finds the KMS.
    pub(crate) fn kms_url(&self, host: Option<&str>) -> String {
        self.settings.key_server.as_ref().map_or_else(|| self.url(host), |own| own.url.clone())
    }
}

/// The identities of a domain's servers.
pub(crate) struct Identities {
    /// The MCPTT server's, to which a CSK is sent.
    pub(crate) server: String,
    /// The group management server's, which signs group keys.
    pub(crate) groups: String,
    /// The KMS's name, which is part of every key.
    pub(crate) kms: String,
}

impl Identities {
    pub(crate) fn of(domain: &str) -> Self {
        Self {
            server: format!("sip:{FUNCTION}@{domain}"),
            groups: format!("sip:{FUNCTION}-gms@{domain}"),
            kms: format!("kms.{domain}"),
        }
    }
}
