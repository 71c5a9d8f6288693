//! The multicast bearers that groups have: their addresses, their names and their descriptions.

use crate::group::Group;
use crate::keys::GroupKey;
use crate::multicast::{MulticastAddress, MulticastPolicy};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use talkplane_dataplane::table::Multicast;
use talkplane_sip::sdp::{Audio, Codec, Description};

/// The hop limit of a bearer that names none: enough to cross a site's routers, and not to leave it.
const DEFAULT_MULTICAST_HOPS: u8 = 16;
/// How many MBMS service IDs there are.
const SERVICE_IDS: u64 = 1 << 24;

/// A group's multicast bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    /// What the data plane is told of it.
    pub spec: Multicast,
    /// What its voice is coded in.
    pub codec: Codec,
    /// How many clients must listen before it carries voice. With 0 it always does, so that players can listen.
    pub threshold: usize,
    /// Whether it is announced by SAP.
    pub is_announced: bool,
    /// What players call it.
    name: String,
}

impl Bearer {
    /// Whether it has the same packets at the same address as another.
    pub fn is_same_stream(&self, other: &Self) -> bool {
        (&self.spec, &self.codec) == (&other.spec, &other.codec)
    }

    /// The same bearer under the TMGI that the first release gave a group with this key.
    pub fn as_first_released(&self, group: GroupKey) -> Self {
        let tmgi = MulticastPolicy::default().tmgi(group.0 as u32 + 1);
        Self { spec: Multicast { tmgi, ..self.spec.clone() }, ..self.clone() }
    }

    /// The description of its voice, which is sent from one of `sources`.
    pub fn audio(&self, sources: &[IpAddr]) -> Audio {
        let mut audio = audio_at(self.spec.address, self.codec.clone());
        if is_source_specific(self.spec.address.ip()) {
            audio.sources = sources.into();
        }
        audio
    }

    /// The SDP file with which an ordinary player listens to it.
    pub fn player_sdp(&self, sources: &[IpAddr]) -> String {
        let unspecified =
            if self.spec.address.is_ipv4() { [0u8; 4].into() } else { [0u8; 16].into() };
        let [a, b, c, ..] = self.spec.tmgi;
        let (origin, id) =
            (sources.first().copied().unwrap_or(unspecified), u32::from_be_bytes([0, a, b, c]));
        let text = Description::new(self.audio(sources), None).to_text(
            origin,
            id.into(),
            1,
            Some(self.spec.hops),
        );
        text.replacen("\r\ns=-\r\n", &format!("\r\ns={}\r\n", self.name), 1)
    }
}

/// The SDP file with which an ordinary player listens to a bearer of AMR-WB that is sent from `source`.
pub fn player_sdp(bearer: &Multicast, source: IpAddr) -> String {
    let mut audio = audio_at(bearer.address, Codec::new(Multicast::FORMAT));
    audio.sources.extend(is_source_specific(bearer.address.ip()).then_some(source));
    Description::new(audio, None).to_text(source, 1, 1, Some(bearer.hops))
}

fn audio_at(address: SocketAddr, codec: Codec) -> Audio {
    let mut audio = Audio::new(address, vec![codec]);
    // On a multicast address, the direction is that of whoever reads the description (RFC 3264 5.2).
    audio.sends = false;
    audio
}

/// Whether a receiver must name an address's sources to join it (RFC 4607 section 1).
fn is_source_specific(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.octets()[0] == 232,
        IpAddr::V6(address) => {
            address.segments()[0] & 0xfff0 == 0xff30 && address.segments()[1] == 0
        }
    }
}

/// A hash of a group's ID that is the same in every release: 64-bit FNV-1a, folded.
pub(crate) fn lasting_hash(id: &str) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = id.bytes().fold(0xcbf2_9ce4_8422_2325, step);
    hash ^ hash >> 32
}

/// Every group's bearer. It follows from the groups alone, so each run and each node has the same.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bearers {
    pub(crate) policy: MulticastPolicy,
    by_group: BTreeMap<GroupKey, Arc<Bearer>>,
    by_tmgi: HashMap<[u8; 6], GroupKey>,
    /// Whether a group with multicast has changed since they were dealt.
    pub(crate) are_stale: bool,
    /// How often they have been dealt.
    pub(crate) version: u64,
}

impl Bearers {
    pub(crate) fn new(policy: MulticastPolicy) -> Self {
        Self { policy, ..Self::default() }
    }

    pub(crate) fn get(&self, key: GroupKey) -> Option<&Arc<Bearer>> {
        self.by_group.get(&key)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (GroupKey, &Arc<Bearer>)> {
        self.by_group.iter().map(|(key, bearer)| (*key, bearer))
    }

    /// The group whose bearer has this TMGI, or had it in the first release, which made it from the group's key.
    pub(crate) fn find(&self, tmgi: &[u8]) -> Option<GroupKey> {
        let [a, b, c, ..] = <[u8; 6]>::try_from(tmgi).ok()?;
        let service = u32::from_be_bytes([0, a, b, c]);
        // A call may have outlasted a change of the network's code.
        let (tmgi, earlier) =
            (self.policy.tmgi(service), (service as usize).checked_sub(1).map(GroupKey));
        self.by_tmgi.get(&tmgi).copied().or(earlier.filter(|key| self.by_group.contains_key(key)))
    }

    /// The multicast addresses that are in use, on any port.
    pub(crate) fn hosts(&self) -> HashSet<IpAddr> {
        self.by_group.values().map(|bearer| bearer.spec.address.ip()).collect()
    }

    /// Gives each of the groups with multicast its bearer, unless the pool has no address for it.
    ///
    /// Each takes the first free place from the hash of its ID on, so one is moved only by another in its very place.
    pub(crate) fn deal(&mut self, mut groups: Vec<(GroupKey, &Group)>) {
        (self.are_stale, self.version) = (false, self.version + 1);
        groups.sort_by_key(|(key, _)| *key);
        let fixed = |group: &Group| group.multicast.and_then(MulticastAddress::fixed);
        let mut pool =
            self.policy.pool(groups.iter().filter_map(|(_, own)| Some(fixed(own)?.ip())).collect());
        let mut dealt = Vec::from_iter(groups.into_iter().filter_map(|(key, group)| {
            Some((key, group, fixed(group).or_else(|| pool.take(&group.id))?))
        }));
        dealt.sort_by_key(|(_, group, _)| &group.id);
        self.by_group.clear();
        self.by_tmgi.clear();
        for (key, group, address) in dealt {
            let first = lasting_hash(group.id.as_str()) % SERVICE_IDS;
            let mut names =
                (first..first + SERVICE_IDS).map(|service| self.policy.tmgi(service as u32));
            let Some(tmgi) = names.find(|tmgi| !self.by_tmgi.contains_key(tmgi)) else { continue };
            self.by_tmgi.insert(tmgi, key);
            self.by_group.insert(key, self.bearer(group, address, tmgi).into());
        }
    }

    fn bearer(&self, group: &Group, address: SocketAddr, tmgi: [u8; 6]) -> Bearer {
        let hops = group.multicast_ttl.map_or(DEFAULT_MULTICAST_HOPS, Into::into);
        let name = group
            .name
            .clone()
            .filter(|name| !name.trim().is_empty())
            .unwrap_or_else(|| group.id.name());
        Bearer {
            spec: Multicast { address, hops, group: group.id.to_string(), tmgi },
            codec: Codec::new(
                group.multicast_codec.map_or(Multicast::FORMAT, |codec| codec.for_players()),
            ),
            threshold: group.multicast_threshold.unwrap_or(self.policy.threshold).into(),
            is_announced: group.multicast_sap == Some(true),
            name: name.replace(char::is_control, " "),
        }
    }
}
