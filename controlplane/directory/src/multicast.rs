//! The `[multicast]` table, and the addresses that a group may be multicast to.

use crate::bearers::lasting_hash;
use crate::values::Id;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use talkplane_dataplane::table::Multicast;
use utoipa::ToSchema;

/// The word for an address that the site's pool deals.
const POOL: &str = "pool";

/// What holds for all of a site's multicast.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct MulticastPolicy {
    pool: Option<PoolNetwork>,
    port: VoicePort,
    plmn: Plmn,
    pub(crate) threshold: Threshold,
}

impl Default for MulticastPolicy {
    fn default() -> Self {
        // The network is the test network, 001-01.
        Self {
            pool: None,
            port: VoicePort(5004),
            plmn: Plmn([0x00, 0xf1, 0x10]),
            threshold: Threshold(0),
        }
    }
}

impl MulticastPolicy {
    pub(crate) fn network(&self) -> Option<IpNet> {
        self.pool.map(|pool| pool.0)
    }

    /// The pool, without the addresses that are `taken`.
    pub(crate) fn pool(&self, taken: HashSet<IpAddr>) -> Pool {
        Pool { network: self.network(), port: self.port.0, taken }
    }

    /// The TMGI with the low 24 bits of `service` as its MBMS service ID (TS 24.008 10.5.6.13).
    pub(crate) fn tmgi(&self, service: u32) -> [u8; 6] {
        let ([_, a, b, c], Plmn([d, e, f])) = (service.to_be_bytes(), self.plmn);
        [a, b, c, d, e, f]
    }
}

/// The addresses of a site's pool that have yet to be dealt.
pub(crate) struct Pool {
    /// The network, until it is found to be used up.
    network: Option<IpNet>,
    port: u16,
    taken: HashSet<IpAddr>,
}

impl Pool {
    /// Deals a group the first free address from the hash of its ID on.
    pub(crate) fn take(&mut self, group: &Id) -> Option<SocketAddr> {
        let network = self.network?;
        // Only the last 32 bits of an IPv6 group reach its Ethernet address.
        let size = 1u64 << (network.max_prefix_len() - network.prefix_len()).min(32);
        let nth = |index: u64| match network.network() {
            IpAddr::V4(first) => {
                IpAddr::from(Ipv4Addr::from_bits(first.to_bits() + (index % size) as u32))
            }
            IpAddr::V6(first) => {
                Ipv6Addr::from_bits(first.to_bits() + u128::from(index % size)).into()
            }
        };
        let first = lasting_hash(group.as_str()) % size;
        let found = (first..first + size)
            .map(nth)
            .find(|&own| reserved_for(own).is_none() && self.taken.insert(own));
        self.network = found.and(Some(network));
        found.map(|host| SocketAddr::new(host, self.port))
    }
}

/// What a multicast address is kept for, if voice must not be sent to it (RFC 5771, RFC 4291 2.7, RFC 2974).
pub(crate) fn reserved_for(address: IpAddr) -> Option<&'static str> {
    const CONTROL: &str = "the network's own control traffic";
    const SAP: &str = "SAP's announcements";
    match address {
        IpAddr::V4(address) => match address.octets() {
            [224, 0, 0 | 1, _] => Some(CONTROL),
            [224, 2, 127, 254] | [239, 195 | 255, 255, 255] => Some(SAP),
            [239, 255, 255, 250] => Some("the discovery of devices"),
            _ => None,
        },
        IpAddr::V6(address) => match address.segments() {
            [first, ..] if matches!(first & 0xf, 0 | 1 | 0xf) => {
                Some("a scope that reaches no other host")
            }
            [0xff02, 0, 0, 0, 0, 0, 0, ..0x200] | [0xff02, 0, 0, 0, 0, 0, 1, _] => Some(CONTROL),
            [0xff02, 0, 0, 0, 0, 1, 0xff00..=0xffff, _]
            | [0xff00..=0xff0f, 0, 0, 0, 0, 0, 0, ..=2] => Some(CONTROL),
            [0xff00..=0xff0f, 0, 0, 0, 0, 0, 2, 0x7ffe] => Some(SAP),
            _ => None,
        },
    }
}

/// A multicast address with the even port of its voice, or `pool`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String)]
pub(crate) struct MulticastAddress(Option<SocketAddr>);

impl MulticastAddress {
    pub(crate) const POOL: Self = Self(None);

    pub(crate) fn at(address: SocketAddr) -> Self {
        Self(Some(address))
    }

    /// The address, unless the pool deals it.
    pub(crate) fn fixed(self) -> Option<SocketAddr> {
        self.0
    }
}

impl Serialize for MulticastAddress {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.map_or(POOL.into(), |address| address.to_string()).serialize(serializer)
    }
}

impl TryFrom<String> for MulticastAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case(POOL) {
            return Ok(Self::POOL);
        }
        let is_fit = |address: &SocketAddr| {
            address.ip().is_multicast() && VoicePort::try_from(address.port()).is_ok()
        };
        text.parse().ok().filter(is_fit).map(Self::at).ok_or_else(|| {
            format!("{text:?} is not a multicast address with an even port up to 65530; write one like \"239.1.1.1:5004\" or \"[ff15::1]:5004\", or \"pool\"")
        })
    }
}

/// How many clients must listen before a bearer is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(try_from = "u16")]
#[schema(value_type = u16)]
pub(crate) struct Threshold(u16);

impl TryFrom<u16> for Threshold {
    type Error = &'static str;

    /// That many legs are switched in one step, so there is a limit.
    fn try_from(listeners: u16) -> Result<Self, Self::Error> {
        (listeners <= 1000).then_some(Self(listeners)).ok_or("write a number up to 1000")
    }
}

impl From<Threshold> for usize {
    fn from(threshold: Threshold) -> Self {
        threshold.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "u16")]
struct VoicePort(u16);

impl TryFrom<u16> for VoicePort {
    type Error = &'static str;

    fn try_from(port: u16) -> Result<Self, Self::Error> {
        let fits =
            port > 0 && port.is_multiple_of(2) && port.checked_add(Multicast::PORTS).is_some();
        fits.then_some(Self(port)).ok_or("write an even port from 2 to 65530")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
struct PoolNetwork(IpNet);

impl TryFrom<String> for PoolNetwork {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.trim().parse().ok().filter(|own: &IpNet| own.network().is_multicast());
        let network = network.ok_or_else(|| {
            format!("{text:?} is not a network of multicast addresses; write one like \"232.1.0.0/16\" or \"ff35::8000:0/112\"")
        })?;
        match reserved_for(network.network()).zip(reserved_for(network.broadcast())) {
            Some((purpose, _)) => {
                Err(format!("{network} is reserved for {purpose}; choose another"))
            }
            None => Ok(Self(network.trunc())),
        }
    }
}

/// A mobile network's country code and network code, as a TMGI holds them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
struct Plmn([u8; 3]);

impl TryFrom<String> for Plmn {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let digits = |part: &str| {
            part.chars()
                .map(|own| own.to_digit(10).map(|own| own as u8))
                .collect::<Option<Vec<_>>>()
        };
        let parts = text
            .trim()
            .split_once('-')
            .and_then(|(country, network)| digits(country).zip(digits(network)));
        match parts.as_ref().map(|(country, network)| (&country[..], &network[..])) {
            Some((&[a, b, c], &[d, e, ref third @ ..])) if third.len() < 2 => {
                Ok(Self([b << 4 | a, third.first().unwrap_or(&0xf) << 4 | c, e << 4 | d]))
            }
            _ => Err(format!(
                "{text:?} is not a country code and a network code; write them like \"001-01\""
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_code_of_two_or_three_digits_is_packed_as_in_a_tmgi() {
        let packed = |text: &str| Plmn::try_from(text.to_string()).map(|plmn| plmn.0).ok();
        assert_eq!(packed("001-01"), Some(MulticastPolicy::default().plmn.0));
        assert_eq!(packed("313-100"), Some([0x13, 0x03, 0x01]));
        assert_eq!(["00101", "01-01", "001-1", "001-0001", "00a-01"].map(packed), [None; 5]);
    }

    #[test]
    fn a_pool_deals_each_address_once_and_none_that_is_taken_or_reserved() {
        let pool = PoolNetwork::try_from("239.255.255.248/29".to_string()).ok();
        let taken = HashSet::from([IpAddr::from([239, 255, 255, 248])]);
        let mut pool = MulticastPolicy { pool, ..Default::default() }.pool(taken);
        let groups = (0..8).map(|number| Id::try_from(format!("sip:{number}@x")).unwrap());
        let mut dealt = Vec::from_iter(groups.filter_map(|group| pool.take(&group)));
        dealt.sort();
        assert_eq!(
            dealt,
            [249, 251, 252, 253, 254].map(|last| SocketAddr::from(([239, 255, 255, last], 5004)))
        );
    }
}
