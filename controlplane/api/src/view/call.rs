//! Running calls.

use super::priority::Priority;
use super::private::PrivateCall;
use super::traffic::Traffic;
use serde::Serialize;
use std::net::SocketAddr;
use talkplane_directory::{Id, Model, Protection};
use talkplane_mcptt::{self as mcptt, BearerStatus, BranchStatus, CallStatus, LegStatus};
use utoipa::ToSchema;

/// A running call.
#[derive(Debug, Serialize, ToSchema)]
pub struct Call {
    id: u64,
    /// Whom it is for: its group, or a private call's callee.
    group: Id,
    model: CallModel,
    /// Only a private call has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    private: Option<PrivateCall>,
    priority: Priority,
    broadcast: bool,
    /// In a cluster, the media node that has its floor.
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    worker: usize,
    /// The further workers of a call that is spread.
    #[serde(skip_serializing_if = "Option::is_none")]
    branches: Option<Vec<Branch>>,
    seconds: u64,
    caller: Id,
    participants: usize,
    /// Who has the floor. A partner's user appears as its system.
    talkers: Vec<Id>,
    /// The talk bursts that go on, one for each talker.
    bursts: Vec<TalkBurst>,
    /// The first 16 users who wait for the floor.
    queue: Vec<Id>,
    queue_length: u8,
    traffic: Traffic,
    /// Only a call with a multicast address has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    bearer: Option<Bearer>,
    legs: Vec<Leg>,
}

/// A call's multicast bearer.
#[derive(Debug, Serialize, ToSchema)]
struct Bearer {
    #[schema(value_type = String)]
    address: SocketAddr,
    tmgi: String,
    codec: &'static str,
    /// How many clients it must reach before it carries voice.
    threshold: usize,
    /// How many clients say that it reaches them.
    reached: usize,
    /// How many hear the call by it, and get no copy of their own.
    listeners: usize,
}

impl From<BearerStatus> for Bearer {
    fn from(
        BearerStatus { address, tmgi, codec, threshold, reached, listeners }: BearerStatus,
    ) -> Self {
        let tmgi = tmgi.map(|byte| format!("{byte:02X}")).concat();
        Self { address, tmgi, codec, threshold, reached, listeners }
    }
}

/// One talker's turn on the floor.
#[derive(Debug, Serialize, ToSchema)]
struct TalkBurst {
    /// A number that no other talk burst has had.
    id: u64,
    user: Id,
}

/// The kind of a call. Later releases may add kinds.
#[derive(Debug, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum CallModel {
    Prearranged,
    Chat,
    Private,
}

/// A segment of a call that is spread over several workers.
#[derive(Debug, Serialize, ToSchema)]
struct Branch {
    node: Option<String>,
    worker: usize,
    legs: usize,
}

/// One participant's media in a call.
#[derive(Debug, Serialize, ToSchema)]
struct Leg {
    user: Id,
    alias: Option<Id>,
    /// On a trunk, the members that the partner has named.
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<Vec<Id>>,
    #[schema(value_type = String)]
    address: SocketAddr,
    codec: &'static str,
    /// How its voice is protected.
    protection: Protection,
    floor_protected: bool,
    talking: bool,
    multicast: bool,
    /// How long it is since any packet last came from the client; null if none has.
    silent_seconds: Option<u64>,
    /// The drop reason, if the client's packets are all being dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    dropping: Option<&'static str>,
    /// The client's voice, as the server measures it.
    uplink: Direction,
    /// The server's voice, from the client's last RTCP report.
    downlink: Direction,
}

/// The quality of one direction of a leg.
#[derive(Debug, Serialize, ToSchema)]
struct Direction {
    #[serde(skip_serializing_if = "Option::is_none")]
    received: Option<u32>,
    lost: u32,
    jitter_us: u32,
}

impl From<CallStatus> for Call {
    fn from(call: CallStatus) -> Self {
        Self {
            id: call.id,
            private: call.private.map(|kind| PrivateCall::new(&call.group, kind)),
            group: call.group,
            model: match call.model {
                _ if call.private.is_some() => CallModel::Private,
                Model::Prearranged => CallModel::Prearranged,
                Model::Chat => CallModel::Chat,
            },
            priority: call.priority.into(),
            broadcast: call.broadcast,
            node: call.node,
            worker: call.worker,
            branches: call.branches.map(|all| all.into_iter().map(Into::into).collect()),
            seconds: call.seconds,
            caller: call.caller,
            participants: call.participants,
            talkers: call.talkers,
            bursts: call.bursts.into_iter().map(|(user, id)| TalkBurst { id, user }).collect(),
            queue: call.queue,
            queue_length: call.queue_length,
            traffic: call.traffic.into(),
            bearer: call.bearer.map(Into::into),
            legs: call.legs.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<BranchStatus> for Branch {
    fn from(branch: BranchStatus) -> Self {
        Self { node: branch.node, worker: branch.worker, legs: branch.legs }
    }
}

impl From<LegStatus> for Leg {
    fn from(leg: LegStatus) -> Self {
        Self {
            user: leg.user,
            alias: leg.alias,
            members: leg.members,
            address: leg.address,
            codec: leg.codec,
            protection: leg.protection,
            floor_protected: leg.floor_protected,
            talking: leg.talking,
            multicast: leg.multicast,
            silent_seconds: leg.silent_seconds,
            dropping: leg.dropping,
            uplink: leg.uplink.into(),
            downlink: leg.downlink.into(),
        }
    }
}

impl From<mcptt::Direction> for Direction {
    fn from(direction: mcptt::Direction) -> Self {
        Self { received: direction.received, lost: direction.lost, jitter_us: direction.jitter_us }
    }
}
