//! What this node knows of its cluster's members.

use serde::{Deserialize, Serialize};
use std::time::Instant;
use talkplane_dataplane::table::Format;
use talkplane_mcptt::NodeId;

/// The value of a node's key. A stored format: a key may be added, and none changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) name: String,
    pub(crate) run: u64,
    pub(crate) version: String,
    /// Whether it may become the leader.
    pub(crate) control: bool,
    pub(crate) listen: Option<std::net::SocketAddr>,
    pub(crate) media: bool,
    /// How many voice formats it knows. A node of the first release does not say.
    #[serde(default)]
    pub(crate) formats: usize,
}

impl Member {
    pub(crate) fn new(name: &str) -> Self {
        let (run, version) = (rand::random(), env!("CARGO_PKG_VERSION").into());
        Self {
            name: name.into(),
            run,
            version,
            control: false,
            listen: None,
            media: false,
            formats: Format::SUPPORTED.len(),
        }
    }

    /// Whether it is of a release that lacks some of this one's voice formats.
    pub(crate) fn is_older(&self) -> bool {
        self.formats < Format::SUPPORTED.len()
    }

    /// The procedures' name for this run of the node.
    pub(crate) fn id(&self) -> NodeId {
        NodeId(self.run)
    }
}

/// This node's own key.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    /// The revision at which it was created.
    pub(super) revision: i64,
    /// Until when its lease is sure to last.
    pub(super) until: Instant,
}

/// The cluster as etcd last described it.
#[derive(Clone, Default)]
pub(crate) struct View {
    /// The members, each with its key's revision, oldest first.
    members: Vec<(i64, Member)>,
    claim: Option<Claim>,
    /// Why etcd could not be asked the last time, and since when it cannot be.
    etcd_error: Option<(String, Instant)>,
    /// How often a leader has been seen to give this node up, once it had moved all its calls away.
    replacements: u64,
    refusal: Option<String>,
}

impl View {
    pub(super) fn new(
        mut members: Vec<(i64, Member)>,
        claim: Option<Claim>,
        replacements: u64,
    ) -> Self {
        members.sort_by_key(|(revision, _)| *revision);
        Self { members, claim, etcd_error: None, replacements, refusal: None }
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().map(|(_, member)| member)
    }

    /// The control nodes with their keys' revisions: the leader, and then those who would follow it.
    pub(crate) fn controls(&self) -> impl Iterator<Item = &(i64, Member)> {
        self.members.iter().filter(|(_, member)| member.control)
    }

    /// The leader's term, or 0 if there is no control node.
    pub(crate) fn term(&self) -> i64 {
        self.controls().next().map_or(0, |(term, _)| *term)
    }

    /// Whether this node is the leader, and its lease is sure to last still.
    pub(super) fn is_leader(&self) -> bool {
        self.claim
            .is_some_and(|claim| claim.revision == self.term() && Instant::now() < claim.until)
    }

    /// The leader, if this node has joined behind another.
    pub(super) fn other_leader(&self) -> Option<&Member> {
        let (term, leader) = self.controls().next()?;
        (self.claim?.revision != *term).then_some(leader)
    }

    /// Why etcd could not be asked the last time.
    pub(super) fn etcd_error(&self) -> Option<&str> {
        self.etcd_error.as_ref().map(|(error, _)| &**error)
    }

    /// Whether etcd cannot be asked, and this node's lease may have ended.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.etcd_error.is_some() && self.claim.is_none_or(|claim| Instant::now() >= claim.until)
    }

    /// Whether etcd failed while the lease still lasted. A node that was only paused finds out afterwards.
    pub(super) fn was_cut_off_in_time(&self) -> bool {
        self.etcd_error
            .as_ref()
            .zip(self.claim)
            .is_some_and(|((_, since), claim)| *since < claim.until)
    }

    pub(crate) fn replacements(&self) -> u64 {
        self.replacements
    }

    /// Why this node has given up joining.
    pub(super) fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub(super) fn note_etcd_error(&mut self, error: String) {
        let since = self.etcd_error.take().map_or_else(Instant::now, |(_, since)| since);
        self.etcd_error = Some((error, since));
    }

    pub(super) fn extend_claim(&mut self, until: Instant) {
        if let Some(claim) = &mut self.claim {
            claim.until = until;
        }
    }

    pub(super) fn lose_claim(&mut self) {
        self.claim = None;
    }

    pub(super) fn leave(&mut self, refusal: Option<String>) {
        self.claim = None;
        self.refusal = refusal;
    }
}
