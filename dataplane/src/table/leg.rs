//! What the data plane knows of a leg.

use super::{Alternatives, Format, LegId, ModeSets, Ssrc, Tier};
use crate::counters::Reason;
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, SocketAddr};
use talkplane_srtp::Keys;

/// One client's part in a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LegSpec {
    /// The leg's ID.
    pub id: LegId,
    /// The user's MCPTT ID.
    pub user: String,
    /// Whether the leg is one client, or another system.
    pub role: Role,
    /// Whether an uplink stands for the call's one member, and so carries no Track Info.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_one_user: bool,
    /// The functional alias that the user talks under.
    pub alias: Option<String>,
    /// The user's latitude and longitude (TS 23.032), for Floor Taken when its request states none.
    pub position: Option<[u8; 6]>,
    /// Our even port for the leg's voice. Floor control and RTCP use the next one.
    pub local_port: u16,
    /// Where the client is.
    pub remote: Remote,
    /// A count of the client's offers. When it rises, the leg's ports can be latched again.
    pub offers: u32,
    /// The leg's voice stream.
    pub audio: Audio,
    /// What else the leg may send. One that sends another of these codecs is then sent that one too.
    #[serde(default, skip_serializing_if = "Alternatives::is_empty")]
    pub alternatives: Alternatives,
    /// The AMR modes that the leg takes. Voice in any other is transcoded, unless it is protected end to end.
    #[serde(default, skip_serializing_if = "ModeSets::are_whole")]
    pub mode_sets: ModeSets,
    /// What the leg may do with the floor.
    pub rights: Rights,
    /// Whether the leg asks for the floor on joining.
    pub implicit_request: bool,
    /// A key that a phone has just pressed and told of by SIP, such as `*`. It acts like a telephone event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<char>,
    /// Whether the leg listens to the call's multicast bearer, and needs no copy of its own.
    pub on_bearer: bool,
    /// Whether the leg's SDP asks for no voice, as a phone on hold does.
    pub held: bool,
    /// The leg's keys. One that is new to the data plane must never have been used before.
    pub protection: Protection,
    /// Whether a pre-established session carries the leg. Its keys are then in use until it joins again, however
    /// long after its call has closed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pre_established: bool,
    /// What keeps our floor messages apart from other sessions' under the same key, if there can be any. The floor
    /// stream's SSRC must be its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor_numbering: Option<talkplane_srtp::Numbering>,
}

/// How a leg's packets are protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    /// The SRTCP keys of the leg's floor control.
    pub floor: Option<Keys>,
    /// How the leg's voice is protected.
    pub voice: VoiceProtection,
}

/// How a leg's voice is protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum VoiceProtection {
    /// Plain RTP.
    #[default]
    Clear,
    /// SRTP that ends here. The leg gets one continuous stream.
    Hop(Keys),
    /// SRTP whose key only the clients have. It passes untouched, among such legs alone.
    /// The leg needs a floor stream, unless its call is full duplex.
    EndToEnd,
    /// The protection of a trunk between our own workers. It carries each talker's packets
    /// encrypted, just as they came. Its two ends also trust each other with their members' names
    /// and rights.
    Tunnel(Keys),
}

impl LegSpec {
    /// An ordinary member.
    pub fn new(id: LegId, user: String, local_port: u16, remote: Remote, audio: Audio) -> Self {
        let rights = Rights::default();
        Self {
            id,
            user,
            role: Role::Member,
            for_one_user: false,
            alias: None,
            position: None,
            local_port,
            remote,
            offers: 0,
            audio,
            alternatives: Alternatives::default(),
            mode_sets: ModeSets::default(),
            rights,
            implicit_request: false,
            key: None,
            on_bearer: false,
            held: false,
            protection: Protection::default(),
            pre_established: false,
            floor_numbering: None,
        }
    }
}

/// What is at the far end of a leg. It stays the same for the leg's whole life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    /// One client.
    Member,
    /// Another system, which relays for its users with Track Info (TS 24.380 6.5). They have the
    /// leg's rights at most, and IDs in the domain of the leg's own, if that has one.
    Trunk,
    /// Another system, which controls this call's floor for as long as the leg lasts.
    Uplink,
}

/// A client's addresses, all of one IP version. Packets from any other host are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remote {
    /// The client's voice port, from SDP.
    pub audio: SocketAddr,
    /// The client's floor control port. A plain phone has none, and uses DTMF.
    pub floor: Option<FloorStream>,
    /// Where the client's SIP came from, which is where its media comes from if it is behind NAT.
    pub signalling: IpAddr,
}

impl Remote {
    /// The hosts that may send for this leg, which are usually one and the same.
    ///
    /// A client whose floor control is on a host of its own is not taken to be behind NAT.
    pub fn hosts(&self) -> [IpAddr; 2] {
        let floor = self.floor.map(|floor| floor.address.ip());
        [self.audio.ip(), floor.filter(|&host| host != self.audio.ip()).unwrap_or(self.signalling)]
    }
}

/// A client's end of floor control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FloorStream {
    /// The address of the client's floor control, from SDP.
    pub address: SocketAddr,
    /// The `mc_floor_ssrc` that the client wants in our messages.
    pub ssrc: Option<Ssrc>,
}

/// A leg's voice stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audio {
    /// The codec and packing.
    pub format: Format,
    /// The payload type that the client wants to receive.
    pub payload_type: u8,
    /// The payload type that we asked the client to send, which an answerer may number differently.
    pub local_payload_type: u8,
    /// The payload type of the client's telephone events.
    pub dtmf_payload_type: Option<u8>,
    /// The SSRC under which the client is heard, unless it brings its own as older clients do.
    pub ssrc: Ssrc,
}

impl Audio {
    /// A stream with one payload type in both directions, and no telephone events.
    pub fn new(format: Format, payload_type: u8, ssrc: Ssrc) -> Self {
        Self {
            format,
            payload_type,
            local_payload_type: payload_type,
            dtmf_payload_type: None,
            ssrc,
        }
    }
}

/// What a leg may do with the floor, and how it is treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rights {
    /// The highest floor priority that the leg may ask for.
    pub priority: u8,
    /// The tier of all the leg's requests.
    pub tier: Tier,
    /// Whether the leg may raise a request to imminent peril, with the Floor Indicator.
    pub imminent_peril: bool,
    /// Whether the leg may raise a request to an emergency.
    pub emergency: bool,
    /// Whether the leg negotiated queueing.
    pub queueing: bool,
    /// Whether the leg may only listen.
    pub receive_only: bool,
    /// Whether the leg may talk beside others in a multi-talker call.
    pub multi_talker: bool,
    /// Whether the leg may revoke talkers and cancel queued requests.
    pub supervisor: bool,
    /// Whether the leg's ID, alias and location are kept from listeners.
    pub private: bool,
    /// Whether the leg's location is kept from listeners.
    pub hides_location: bool,
    /// Whether the leg may make a talk burst a broadcast, with the Floor Indicator.
    pub broadcast: bool,
    /// Whether the leg may ask for the floor during another's broadcast talk burst.
    pub overrides_broadcast: bool,
    /// Whether the leg understands only the messages and fields of Release 13.
    pub legacy: bool,
}

impl Default for Rights {
    fn default() -> Self {
        Self {
            priority: 0,
            tier: Tier::Normal,
            imminent_peril: false,
            emergency: false,
            queueing: true,
            receive_only: false,
            multi_talker: true,
            supervisor: false,
            private: false,
            hides_location: false,
            broadcast: false,
            overrides_broadcast: false,
            legacy: false,
        }
    }
}

/// How well voice travels on a leg.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quality {
    /// Voice packets that arrived from the client.
    pub uplink_received: u32,
    /// Voice packets from the client that did not arrive, judged by sequence numbers.
    pub uplink_lost: u32,
    /// The interarrival jitter of the client's packets, in microseconds.
    pub uplink_jitter_us: u32,
    /// Packets that the client lost, by its last RTCP report.
    pub downlink_lost: u32,
    /// The jitter at the client in microseconds, by its last RTCP report.
    pub downlink_jitter_us: u32,
    /// Why the client's packets are being dropped, if a run of them has been and none has passed since.
    #[serde(default, with = "crate::counters::by_name", skip_serializing_if = "Option::is_none")]
    pub dropping: Option<Reason>,
}
