//! The site file's keys, and the forms of their values. `docs/site-file.md` describes them.

use ipnet::IpNet;
use serde::Deserialize;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use talkplane_controlplane::Retention;
use talkplane_controlplane::directory::{
    AdHoc, Alias, Domain, Group, MulticastPolicy, Partner, Place, PrivateCallPolicy, Secret, Span,
    User, is_host_name,
};
use talkplane_sip::digest::Algorithm;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub domain: Domain,
    pub state: Option<String>,
    #[serde(default = "Sip::absent")]
    pub sip: Sip,
    pub api: Option<Api>,
    pub services: Option<super::services::Services>,
    pub gateway: Option<super::gateway::Gateway>,
    pub recording: Option<super::recording::Recording>,
    pub tls: Option<Tls>,
    pub media: Option<Media>,
    pub cluster: Option<Cluster>,
    #[serde(default)]
    pub issuer: Vec<Issuer>,
    #[serde(default)]
    pub user: Vec<User>,
    #[serde(default)]
    pub group: Vec<Group>,
    #[serde(default)]
    pub alias: Vec<Alias>,
    #[serde(default)]
    pub partner: Vec<Partner>,
    #[serde(default)]
    pub adhoc: AdHoc,
    #[serde(default)]
    pub private_call: PrivateCallPolicy,
    #[serde(default)]
    pub multicast: MulticastPolicy,
    #[serde(default)]
    pub history: Retention,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sip {
    #[serde(skip)]
    pub is_absent: bool,
    pub listen: Vec<Place>,
    pub public_address: Option<OneOrTwo<PublicAddress>>,
    #[serde(default)]
    pub trusted: Vec<Core>,
    pub digest: Option<Vec<Digest>>,
    #[serde(default)]
    pub require_token: bool,
    #[serde(default)]
    pub require_scope: bool,
    pub media_networks: Option<Vec<Prefix>>,
    pub keep_alive: Option<Span>,
    pub nat_keep_alive: Option<Span>,
    pub session_expires: Option<Span>,
    pub min_session_expires: Option<Span>,
    pub location_interval: Option<Span>,
    #[serde(default)]
    pub resource_priority: PerTier<ResourcePriority>,
}

impl Sip {
    fn absent() -> Self {
        Self { is_absent: true, ..Self::default() }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    pub node: NodeName,
    pub listen: Option<Socket>,
    pub certificate: String,
    pub key: String,
    pub authorities: String,
    pub lease: Option<Span>,
    pub spread: Option<usize>,
    pub etcd: Etcd,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Etcd {
    pub endpoints: Vec<Endpoint>,
    pub prefix: Option<String>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub certificate: Option<String>,
    pub key: Option<String>,
    pub authorities: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Api {
    pub listen: Socket,
    pub token: Secret,
    pub read_token: Option<Secret>,
    #[serde(default)]
    pub tls: bool,
    pub tiles: Option<talkplane_controlplane::Tiles>,
    pub provider: Option<super::operators::Provider>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: String,
    pub key: String,
    pub authorities: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issuer {
    pub name: String,
    pub keys: String,
    pub audience: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Media {
    #[serde(default)]
    pub driver: DriverName,
    pub address: OneOrTwo<Network>,
    pub public_address: Option<OneOrTwo<PublicAddress>>,
    pub ports: Option<Ports>,
    pub cores: Option<Vec<usize>>,
    #[serde(default)]
    pub mixer_cores: Vec<usize>,
    pub gateway: Option<OneOrTwo<Address>>,
    pub eal: Option<Vec<String>>,
    pub vlan: Option<u16>,
    pub neighbour_timeout: Option<Span>,
    #[serde(default)]
    pub dscp: PerTier<u8>,
    pub rtcp_interval: Option<Span>,
    pub tones: Option<bool>,
    pub max_calls: Option<usize>,
    pub max_legs: Option<usize>,
    pub spread: Option<usize>,
    #[serde(default)]
    pub busy_poll: bool,
    #[serde(default)]
    pub checksum_offload: bool,
    pub device: Option<String>,
    #[serde(default)]
    pub nic: Vec<Nic>,
}

/// A further DPDK device, with addresses and workers of its own.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nic {
    pub device: String,
    pub address: OneOrTwo<Network>,
    pub public_address: Option<OneOrTwo<PublicAddress>>,
    pub gateway: Option<OneOrTwo<Address>>,
    pub vlan: Option<u16>,
    pub cores: Vec<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriverName {
    #[default]
    Socket,
    Dpdk,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PerTier<T> {
    pub normal: Option<T>,
    pub imminent_peril: Option<T>,
    pub emergency: Option<T>,
}

impl<T> Default for PerTier<T> {
    fn default() -> Self {
        Self { normal: None, imminent_peril: None, emergency: None }
    }
}

/// Declares a value that is written as a string, with an example for when it is wrong.
macro_rules! text_value {
    ($name:ident($($field:ty),*), $what:literal, $parse:expr) => {
        #[derive(Debug, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name($(pub $field),*);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                let parse: fn(&str) -> Option<Self> = $parse;
                parse(text.trim()).ok_or_else(|| format!("{text:?} is not {}", $what))
            }
        }
    };
}

text_value!(
    Address(IpAddr),
    "an IP address; write one like \"198.51.100.254\", with no port",
    |text| text.parse().ok().map(Self)
);
text_value!(
    Core(String),
    "an IP address or a host's name; write one like \"198.51.100.254\" or \"core.example.org\", with no port",
    |text| (text.parse::<IpAddr>().is_ok() || is_host_name(text))
        .then(|| Self(text.to_ascii_lowercase()))
);
text_value!(
    PublicAddress(IpAddr),
    "an address that clients can send to; write one like \"203.0.113.10\", with no port",
    |text| text.parse().ok().filter(|&address| is_unicast(address)).map(Self)
);
text_value!(
    Socket(SocketAddr),
    "an address with a port; write one like \"127.0.0.1:8080\"",
    |text| text.parse().ok().map(Self)
);
text_value!(
    Network(IpAddr, Option<IpNet>),
    "an address that clients can send to; write one like \"198.51.100.1\", or with a prefix length \"198.51.100.1/24\"",
    |text| {
        let network = text.parse::<IpNet>().ok();
        let address = network.map_or_else(|| text.parse().ok(), |network| Some(network.addr()))?;
        is_unicast(address).then_some(Self(address, network))
    }
);
text_value!(
    NodeName(String),
    "a node's name; write up to 63 letters, digits, dots and dashes",
    |text| {
        let is_plain =
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        (is_plain && (1..64).contains(&text.len())).then(|| Self(text.into()))
    }
);
text_value!(
    Endpoint(String),
    "a member's URL; write one like \"https://198.51.100.21:2379\"",
    |text| {
        let (scheme, place) = text.trim_end_matches('/').split_once("://")?;
        let (host, port) = place.rsplit_once(':')?;
        let is_host = !host.is_empty()
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:[]".contains(&byte));
        (["http", "https"].contains(&scheme) && is_host && port.parse::<u16>().is_ok())
            .then(|| Self(format!("{scheme}://{place}")))
    }
);
text_value!(Prefix(IpNet), "a network; write one like \"10.20.0.0/16\"", |text| text
    .parse()
    .ok()
    .map(Self));
text_value!(Digest(Algorithm), "a digest; write \"sha-256\" or \"md5\"", |text| Algorithm::named(
    text
)
.map(Self));
text_value!(
    Ports(RangeInclusive<u16>),
    "a range of ports; write the first and the last, like \"20000-20999\"",
    |text| {
        let (first, last) = text.split_once('-')?;
        Some(Self(first.trim().parse().ok()?..=last.trim().parse().ok()?))
            .filter(|ports| *ports.0.start() > 0 && !ports.0.is_empty())
    }
);

text_value!(
    ResourcePriority(String),
    "a resource priority; write one from \"mcpttp.0\" to \"mcpttp.15\", or the same with mcpttq",
    |text| {
        let (namespace, level) = text.split_once('.')?;
        let level = level.parse::<u8>().ok().filter(|level| *level <= 15)?;
        ["mcpttp", "mcpttq"].contains(&namespace).then(|| Self(format!("{namespace}.{level}")))
    }
);

/// Whether an address is one host's, in its own IP version's form.
pub fn is_unicast(address: IpAddr) -> bool {
    let is_broadcast = address == IpAddr::from([255; 4]);
    !address.is_unspecified()
        && !address.is_multicast()
        && !is_broadcast
        && address == address.to_canonical()
}

/// One value, or a list with one for each IP version.
#[derive(Debug)]
pub struct OneOrTwo<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrTwo<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
        struct Visitor<T>(std::marker::PhantomData<T>);
        impl<'de, T: Deserialize<'de>> serde::de::Visitor<'de> for Visitor<T> {
            type Value = Vec<T>;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("an address in quotes, or a list with one for each IP version")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(StrDeserializer::new(text))?])
            }

            fn visit_seq<A: serde::de::SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(list))
            }
        }
        deserializer.deserialize_any(Visitor(std::marker::PhantomData)).map(Self)
    }
}
