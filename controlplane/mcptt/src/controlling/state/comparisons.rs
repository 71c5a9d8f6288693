//! The media nodes that have been out of touch, and whose holdings are being compared with what they should be.

use crate::media::NodeId;
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, LegId};

/// What a node's workers have: each call with its legs, and their ports and hosts.
pub type Holdings = BTreeMap<CallId, BTreeMap<LegId, (u16, [IpAddr; 2])>>;

/// Each comparison that is under way.
pub(crate) type Comparisons = BTreeMap<NodeId, Comparison>;

/// How far one node has been compared. It takes no new calls meanwhile.
#[derive(Default)]
pub(crate) struct Comparison {
    /// What the node has, after the commands that the comparison has sent.
    pub(crate) held: Holdings,
    pub(crate) checks: VecDeque<Check>,
    /// What is to be done afterwards for emergency and imminent peril calls.
    pub(crate) urgent_repairs: VecDeque<Repair>,
    /// What is to be done afterwards for all else.
    pub(crate) routine_repairs: VecDeque<Repair>,
    /// Whether the node is to take new calls afterwards.
    pub(crate) opens: bool,
}

/// One thing to compare.
#[derive(Clone, Copy)]
pub(crate) enum Check {
    /// A segment that the node has, and each of its legs there.
    Held(CallId),
    /// A segment that the node should have, and each of the legs that it should have in it.
    Placed(CallId),
    /// Whether the node has a segment exactly if it should.
    Segment(CallId),
    /// Whether a leg that the node has in a segment belongs there.
    Stray(CallId, LegId),
    /// Whether the node has a leg in a segment exactly if it should.
    Leg(CallId, LegId),
    /// Whether the node has a pre-established session, if that is idle there.
    IdleSession(LegId),
}

/// What a node still needs once it has been compared.
pub(crate) enum Repair {
    /// The node lacks this session's leg, so its client is offered new keys.
    Lost(LegId),
    /// The node lacks this end of one of a call's trunks, so the trunk gets new keys.
    Trunk(CallId, LegId),
    /// The node may have missed a change of this leg.
    Leg(LegId),
    /// The node may have missed a change of this pre-established session.
    IdleSession(LegId),
}
