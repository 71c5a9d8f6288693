//! A check that no session's keys start counting twice, which would repeat their nonces.

use crate::NodeId;
use std::collections::{BTreeMap, HashSet};
use talkplane_dataplane::table::{CallId, Change, LegId, Protection};
use talkplane_srtp::{Keys, Master, Suite};

/// The keys of a new offer or answer.
pub(super) fn fresh_protection() -> Protection {
    let [send, receive] = [(); 2].map(|()| Master::random(Suite::AeadAes128Gcm));
    Protection { floor: Some(Keys { send, receive }), ..Protection::default() }
}

/// The nodes' key rings, if they forgot all that they may after each step.
#[derive(Default)]
pub(super) struct KeyWatch {
    /// Each leg's key, and whether a pre-established session carries it.
    legs: BTreeMap<((NodeId, CallId), LegId), (Master, bool)>,
    parked: HashSet<(NodeId, Master)>,
    known: HashSet<(NodeId, Master)>,
    used: HashSet<Master>,
}

impl KeyWatch {
    pub(super) fn sweep(&mut self) {
        let held = self.legs.iter().map(|(((node, _), _), (key, _))| (*node, *key));
        self.known = held.chain(self.parked.iter().copied()).collect();
    }

    pub(super) fn follow(&mut self, call: (NodeId, CallId), change: &Change) {
        match change {
            Change::Join(spec) => {
                let Some(Keys { send: key, .. }) = spec.protection.floor else { return };
                let (is_known, is_new) = (!self.known.insert((call.0, key)), self.used.insert(key));
                assert!(is_known || is_new, "the keys of {:?} start counting again", spec.id);
                self.parked.remove(&(call.0, key));
                self.legs.insert((call, spec.id), (key, spec.pre_established));
            }
            Change::Leave(leg) => _ = self.legs.remove(&(call, *leg)),
            Change::Close => {
                let closed = self.legs.extract_if(.., |(own, _), _| *own == call);
                let lasting = closed.filter(|(_, (_, is_pre_established))| *is_pre_established);
                self.parked.extend(lasting.map(|(_, (key, _))| (call.0, key)));
            }
            _ => {}
        }
    }
}
