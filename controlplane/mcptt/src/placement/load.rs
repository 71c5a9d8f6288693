//! What follows from the load that workers and mixers have measured.
//!
//! A worker shares its time fairly among calls. So where one call makes much of the load, that call
//! pays and stops growing, and others are still taken. Only routine calls are ever refused or degraded.

use super::cascade::Segment;
use super::nodes::Worker;
use super::state::Placement;
use crate::media::NodeId;
use std::fmt;
use talkplane_dataplane::table::CallId;
use talkplane_dataplane::{Load, Loads};

/// The share of a worker's load, in percent, from which one call is to blame for it.
const DOMINANT_FROM: u8 = 25;
/// How many legs a segment may have on any worker. Members of small calls can thus always come back.
const SMALL_SEGMENT: usize = 64;

/// One of a data plane's threads, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum MediaThread {
    Worker(usize),
    Mixer(usize),
}

impl fmt::Display for MediaThread {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Worker(index) => write!(out, "worker {index}"),
            Self::Mixer(index) => write!(out, "mixer {index}"),
        }
    }
}

/// A worker or mixer that is shedding voice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaOverload {
    /// The name of its media node, in a cluster.
    pub node: Option<String>,
    pub thread: MediaThread,
    /// The call that costs it most, unless that has ended.
    pub call: Option<CallId>,
}

fn is_dominated(load: Load) -> bool {
    load.costliest_percent >= DOMINANT_FROM
}

impl Placement {
    /// Takes in what a node has measured.
    pub(crate) fn set_loads(&mut self, node: NodeId, loads: Loads) {
        self.nodes.set_measured(node, loads);
    }

    /// Every worker and mixer that is overloaded.
    pub(crate) fn overloads(&self) -> Vec<MediaOverload> {
        let mut overloads = Vec::new();
        for (id, capacity) in self.nodes() {
            let Loads { workers, mixers, .. } = self.nodes.measured(id);
            let workers = (0..).map(MediaThread::Worker).zip(workers);
            for (thread, load) in workers.chain((0..).map(MediaThread::Mixer).zip(mixers)) {
                if load.is_overloaded {
                    let call = load.costliest.map(|segment| self.call_of(segment));
                    let call = call.filter(|call| self.cascades.contains_key(call));
                    overloads.push(MediaOverload { node: capacity.name.clone(), thread, call });
                }
            }
        }
        overloads
    }

    /// Whether a worker has no time to spare.
    pub(super) fn is_full(&self, worker: Worker) -> bool {
        self.measured(worker).is_full
    }

    /// Whether a mixer that a worker's call might get has no time to spare.
    pub(super) fn has_full_mixer(&self, worker: Worker) -> bool {
        self.nodes.measured(worker.node).mixers.iter().any(|load| load.is_full)
    }

    /// Whether a worker can carry one more routine call.
    pub(super) fn can_carry_call(&self, worker: Worker) -> bool {
        !self.is_full(worker) || is_dominated(self.measured(worker))
    }

    /// Whether its worker can carry one more listener in a routine call's segment that has `legs`.
    pub(super) fn can_carry_leg(&self, segment: Segment, legs: usize) -> bool {
        let load = self.measured(segment.worker);
        let is_blameless = is_dominated(load) && load.costliest != Some(segment.id);
        !load.is_full || legs < SMALL_SEGMENT || is_blameless
    }

    fn measured(&self, worker: Worker) -> Load {
        self.nodes.measured(worker.node).workers.get(worker.index).copied().unwrap_or_default()
    }
}
