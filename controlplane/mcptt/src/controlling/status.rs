//! Running calls, as operators see them.

use super::journal::target_id;
use super::state::{Call, Context};
use crate::journal::{Priority, PrivateKind};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use talkplane_dataplane::table::{CallId, LegId, Traffic, VoiceProtection};
use talkplane_directory::{ClientKey, Id, Model, Protection};

/// A running call.
#[derive(Debug)]
pub struct CallStatus {
    pub id: u64,
    /// Whom it is for: its group, or a private call's callee.
    pub group: Id,
    pub model: Model,
    /// What kind of private call it is, if it is one.
    pub private: Option<PrivateKind>,
    pub priority: Priority,
    pub broadcast: bool,
    /// In a cluster, the media node that has its floor.
    pub node: Option<String>,
    pub worker: usize,
    /// The further workers of a call that is cascaded.
    pub branches: Option<Vec<BranchStatus>>,
    pub seconds: u64,
    pub caller: Id,
    pub participants: usize,
    /// Who has the floor. A partner's user appears as its system.
    pub talkers: Vec<Id>,
    /// The talk bursts that go on, each with its talker and its number.
    pub bursts: Vec<(Id, u64)>,
    /// The first 16 who wait for the floor.
    pub queue: Vec<Id>,
    pub queue_length: u8,
    pub traffic: Traffic,
    pub bearer: Option<BearerStatus>,
    pub legs: Vec<LegStatus>,
}

/// A running call's multicast bearer.
#[derive(Debug)]
pub struct BearerStatus {
    pub address: SocketAddr,
    pub tmgi: [u8; 6],
    pub codec: &'static str,
    pub threshold: usize,
    /// How many clients say that it reaches them.
    pub reached: usize,
    /// How many hear the call by it, which is none while too few are reached.
    pub listeners: usize,
}

pub(super) fn bearer_status(call: &Call) -> Option<BearerStatus> {
    call.bearer.get().map(|bearer| BearerStatus {
        address: bearer.spec.address,
        tmgi: bearer.spec.tmgi,
        codec: bearer.codec.format.name(),
        threshold: bearer.threshold,
        reached: call.bearer.listeners().len(),
        listeners: call.bearer.served(),
    })
}

/// A branch of a running call.
#[derive(Debug)]
pub struct BranchStatus {
    pub node: Option<String>,
    pub worker: usize,
    pub legs: usize,
}

/// A participant of a running call.
#[derive(Debug)]
pub struct LegStatus {
    pub user: Id,
    pub alias: Option<Id>,
    /// On a trunk, the members that the partner has named.
    pub members: Option<Vec<Id>>,
    pub address: SocketAddr,
    pub codec: &'static str,
    /// How its voice is protected.
    pub protection: Protection,
    pub floor_protected: bool,
    pub talking: bool,
    pub multicast: bool,
    /// How long it is since any packet last came from the client, if one has.
    pub silent_seconds: Option<u64>,
    /// The drop reason, if the client's packets are all being dropped.
    pub dropping: Option<&'static str>,
    /// The client's voice, as the server measures it.
    pub uplink: Direction,
    /// The server's voice, from the client's last RTCP report.
    pub downlink: Direction,
}

/// The quality of one direction of a leg.
#[derive(Debug)]
pub struct Direction {
    pub received: Option<u32>,
    pub lost: u32,
    pub jitter_us: u32,
}

/// A call's status, with at most `most_legs` of its legs.
pub(super) fn call_status(cx: &Context, id: CallId, most_legs: usize) -> Option<CallStatus> {
    let call = cx.calls.get(id)?;
    let name = |leg: &LegId| Some(user_id(cx, cx.calls.leg(*leg)?.client));
    let burst = |leg: &LegId| Some((name(leg)?, cx.calls.leg(*leg)?.burst));
    let node_name = |worker| cx.placement.node_name(worker).map(String::from);
    let branches = cx.placement.branches(id).iter().map(|branch| {
        let worker = branch.segment().worker;
        BranchStatus { node: node_name(worker), worker: worker.index, legs: branch.legs() }
    });
    let root = cx.placement.root(id).worker;
    Some(CallStatus {
        id: id.0,
        group: target_id(cx, call).clone(),
        model: if call.policy.is_chat { Model::Chat } else { Model::Prearranged },
        private: call.private_kind(),
        priority: call.priority.into(),
        broadcast: call.is_broadcast,
        node: node_name(root),
        worker: root.index,
        branches: Some(Vec::from_iter(branches)).filter(|branches| !branches.is_empty()),
        seconds: (cx.out.now() - call.started).as_secs(),
        caller: cx.directory.user(call.caller.user).id.clone(),
        participants: call.participants(),
        talkers: call.floor.talkers.iter().filter_map(name).collect(),
        bursts: call.floor.talkers.iter().filter_map(burst).collect(),
        queue: queue(cx, id, call).filter_map(name).collect(),
        queue_length: call.queue_length(id),
        traffic: call.statistics.traffic,
        bearer: bearer_status(call),
        legs: call.legs().filter_map(|(_, leg)| leg_status(cx, leg)).take(most_legs).collect(),
    })
}

fn user_id(cx: &Context, client: ClientKey) -> Id {
    cx.directory.user(client.user).id.clone()
}

/// The first legs that wait for the floor. Each trunk in the root's queue stands for the next in its branch's.
pub(super) fn queue<'a>(
    cx: &Context,
    id: CallId,
    call: &'a Call,
) -> impl Iterator<Item = &'a LegId> + use<'a> {
    let waiting = |segment| call.floor.queues.get(&segment).into_iter().flat_map(|own| &own.first);
    let branches = cx.placement.branches(id).iter();
    let mut behind: BTreeMap<_, _> =
        branches.map(|branch| (branch.trunk(), waiting(branch.segment().id))).collect();
    waiting(id).filter_map(move |leg| behind.get_mut(leg).map_or(Some(leg), Iterator::next))
}

/// A leg's status, unless it is only invited.
pub(super) fn leg_status(cx: &Context, id: LegId) -> Option<LegStatus> {
    let (leg, call) = cx.calls.leg_and_call(id)?;
    let media = leg.media?;
    let quality = leg.heard.map(|(_, quality)| quality).unwrap_or_default();
    let members = call.group().filter(|_| !cx.directory.has_own_legs(leg.client)).map(|group| {
        cx.members_behind(leg.client, group).map(|member| user_id(cx, member)).collect()
    });
    Some(LegStatus {
        user: user_id(cx, leg.client),
        alias: leg.alias.clone(),
        members,
        address: media.remote.audio,
        codec: media.format.name(),
        protection: match media.protection.voice {
            VoiceProtection::Hop(_) => Protection::Hop,
            VoiceProtection::EndToEnd => Protection::EndToEnd,
            _ => Protection::None,
        },
        floor_protected: media.protection.floor.is_some(),
        talking: call.floor.talkers.contains(&id),
        multicast: call.bearer.serves(id),
        dropping: leg.dropping.map(|reason| reason.name()),
        silent_seconds: leg.heard.map(|(at, _)| (cx.out.now() - at).as_secs()),
        uplink: Direction {
            received: Some(quality.uplink_received),
            lost: quality.uplink_lost,
            jitter_us: quality.uplink_jitter_us,
        },
        downlink: Direction {
            received: None,
            lost: quality.downlink_lost,
            jitter_us: quality.downlink_jitter_us,
        },
    })
}
