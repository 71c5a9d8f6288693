//! The multicast bearers that groups have.

use crate::group::Group;
use crate::keys::GroupKey;
use std::net::IpAddr;
use talkplane_dataplane::table::Multicast;
use talkplane_sip::sdp::{Audio, Codec, Description};

/// The hop limit of a bearer that names none: enough to cross a site's routers, and not to leave it.
const DEFAULT_MULTICAST_HOPS: u8 = 16;
/// The test network 001-01, as a TMGI codes it.
const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];

/// A group's bearer, if it has one. Its TMGI is made from its key.
pub(crate) fn bearer_of(key: GroupKey, group: &Group) -> Option<Multicast> {
    let [_, a, b, c] = (key.0 as u32 + 1).to_be_bytes();
    Some(Multicast {
        address: group.multicast?.0,
        hops: group.multicast_ttl.map_or(DEFAULT_MULTICAST_HOPS, Into::into),
        group: group.id.to_string(),
        tmgi: [a, b, c, PLMN[0], PLMN[1], PLMN[2]],
    })
}

/// The key that a TMGI was made from.
pub(crate) fn key_in_tmgi(tmgi: &[u8]) -> Option<GroupKey> {
    let &[a, b, c] = tmgi.first_chunk()?;
    (u32::from_be_bytes([0, a, b, c]) as usize).checked_sub(1).map(GroupKey)
}

/// The SDP file with which an ordinary player listens to a bearer that is sent from `source`.
pub fn player_sdp(bearer: &Multicast, source: IpAddr) -> String {
    Description::new(bearer_audio(bearer), None).to_text(source, 1, 1, Some(bearer.hops))
}

/// The media description of a bearer's voice.
pub fn bearer_audio(bearer: &Multicast) -> Audio {
    let mut codec = Codec::new(Multicast::FORMAT);
    codec.payload_type = Multicast::PAYLOAD_TYPE;
    let mut audio = Audio::new(bearer.address, vec![codec]);
    // On a multicast address, the direction is that of whoever reads the description (RFC 3264 5.2).
    audio.sends = false;
    audio
}
