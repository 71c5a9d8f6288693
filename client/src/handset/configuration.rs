//! The documents that a handset fetches by XCAP (TS 24.484, TS 24.481).

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use std::net::{SocketAddr, ToSocketAddrs};
use talkplane_sip::mcptt::XmlProtection;
use talkplane_sip::mcptt::xml::{self, Element};
use talkplane_sip::{Malformed, Protocol};
use talkplane_web::Web;

const INITIAL: &str = "urn:3gpp:mcptt:mcpttUEinitConfig:1.0";
/// The namespace of the element that says where SIP is.
const OWN: &str = "urn:talkplane:ue-init-config:1.0";
const PROFILE: &str = "urn:3gpp:mcptt:user-profile:1.0";
const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";
const WITHOUT_MEMBERS: (&str, &str) = (
    "application/vnd.3gpp.GMOP+xml",
    "<document xmlns=\"urn:3gpp:ns:mcpttGMOP:1.0\"><request><get-excluding-memberlist/></request></document>",
);
/// The most nodes in a document, which is enough for a profile with thousands of groups.
const MAX_NODES: u32 = 200_000;

/// The initial configuration, which needs no login.
pub(super) struct Configuration {
    pub(super) authorisation_url: String,
    pub(super) token_url: String,
    pub(super) kms_url: String,
    configuration_root: String,
    groups_root: String,
    /// The identities under which the MCPTT server and the group management server have their keys.
    pub(super) server: String,
    pub(super) group_server: String,
    pub(super) xml: XmlProtection,
    pub(super) sip: (Protocol, SocketAddr),
}

fn read<T>(
    text: &str,
    name: &str,
    namespace: &str,
    read: impl FnOnce(Element) -> Result<T, Malformed>,
) -> Result<T, String> {
    let outcome = xml::parse(text.as_bytes(), name, MAX_NODES)
        .and_then(|document| read(Element::top(&document, namespace)));
    outcome.map_err(|cause| format!("the {name} cannot be used: {cause}"))
}

fn step(id: &str) -> String {
    utf8_percent_encode(id, NON_ALPHANUMERIC).to_string()
}

/// The SIP listener to use, the safest first. One that listens everywhere is at the host of `url`.
fn choose_listener(
    listed: &[String],
    url: &str,
    has_authorities: bool,
) -> Result<(Protocol, SocketAddr), Malformed> {
    let usable =
        [Protocol::Tls, Protocol::Tcp, Protocol::Udp].into_iter().skip((!has_authorities).into());
    let mut listeners = usable.flat_map(|protocol| {
        listed.iter().filter_map(move |own| {
            Some((protocol, own.strip_prefix(&format!("{protocol}:"))?.parse::<SocketAddr>().ok()?))
        })
    });
    let authority = url.split('/').nth(2).unwrap_or_default();
    let hosts = Vec::from_iter(
        authority
            .to_socket_addrs()
            .or_else(|_| (authority, 0).to_socket_addrs())
            .into_iter()
            .flatten(),
    );
    let reachable = listeners.find_map(|(protocol, address)| {
        let host = hosts.iter().find(|host| host.is_ipv4() == address.is_ipv4())?;
        Some((
            protocol,
            if address.ip().is_unspecified() {
                SocketAddr::new(host.ip(), address.port())
            } else {
                address
            },
        ))
    });
    reachable.ok_or("it names no SIP address that can be reached: one needs the URL's IP version, and for TLS the site's certificate authority".into())
}

impl Configuration {
    pub(super) fn fetch(web: &Web, url: &str, has_authorities: bool) -> Result<Self, String> {
        let handset = uuid::Uuid::new_v4().urn();
        let path = format!(
            "{url}/xcap-root/org.3gpp.mcptt.ue-init-config/users/{handset}/mcptt-ue-init-config.xml"
        );
        let text = web.get(&path, None)?.success("the initial configuration")?;
        read(&text, "initial configuration", INITIAL, |top| {
            let value = |name: &str| {
                top.value(name).ok_or_else(|| Malformed::from(format!("it has no {name}")))
            };
            let base = |name| value(name).map(|url| url.trim_end_matches('/').to_string());
            Ok(Self {
                authorisation_url: value("idms-auth-endpoint")?,
                token_url: value("idms-token-endpoint")?,
                kms_url: base("kms")?,
                configuration_root: base("CMS-XCAP-root-URI")?,
                groups_root: base("GMS-XCAP-root-URI")?,
                server: value("Server-URI")?,
                group_server: value("GMS-URI")?,
                xml: XmlProtection {
                    is_encrypted: top.flag("confidentiality-protection-enabled")? == Some(true),
                    is_signed: top.flag("integrity-protection-enabled")? == Some(true),
                },
                sip: choose_listener(
                    &top.extended(OWN).values("sip-address"),
                    url,
                    has_authorities,
                )?,
            })
        })
    }

    /// Whether the KMS is another server than the one with the documents.
    pub(super) fn has_separate_kms(&self) -> bool {
        self.kms_url.split('/').nth(2) != self.configuration_root.split('/').nth(2)
    }

    /// The groups in a user's profile whose documents say that their voice is protected.
    pub(super) fn protected_groups(
        &self,
        web: &Web,
        user: &str,
        token: &str,
    ) -> Result<Vec<String>, String> {
        let path = format!(
            "{}/org.3gpp.mcptt.user-profile/users/{}/mcptt-user-profile-0.xml",
            self.configuration_root,
            step(user)
        );
        let profile = web.get(&path, Some(token))?.success("the user's profile")?;
        let groups = read(&profile, "user's profile", PROFILE, |top| {
            Ok(top.find("MCPTTGroupInfo").map(|list| list.values("uri-entry")))
        })?;
        let mut protected = Vec::new();
        for group in groups.unwrap_or_default() {
            let path = format!(
                "{}/org.openmobilealliance.groups/global/byGroupID/{}",
                self.groups_root,
                step(&group)
            );
            let reply = web.post(&path, Some(token), WITHOUT_MEMBERS)?;
            // The user may have been taken out of the group since its profile was written.
            if [403, 404].contains(&reply.status) {
                continue;
            }
            let document = reply.success(&format!("the document of {group}"))?;
            if read(&document, "group's document", GROUP_INFO, |top| top.flag("protect-media"))?
                != Some(false)
            {
                protected.push(group);
            }
        }
        Ok(protected)
    }
}
