//! The other nodes, as the leader sees them.

mod acceptor;
mod call_control;
mod edges;
mod media_nodes;

pub(crate) use acceptor::LinkAcceptor;
pub use acceptor::LinkGate;
pub use call_control::CallControl;
pub use edges::Edges;

use crate::capture::Capturing;
use crate::election::{Member, Term};
use crate::link::Stream;
use crate::protocol::{FromLeader, MediaReading, Purpose};
use acceptor::{LinkEvent, LinkId, Queues};
use call_control::note_node;
use media_nodes::{MediaNodes, Outlook};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::CallId;
use talkplane_mcptt::{NodeId, System, Urgency};
use talkplane_store::Line;
use tokio::sync::mpsc;

const REVIEW_EVERY: Duration = Duration::from_millis(100);
/// How often a new leader looks whether every node has linked.
const POLL_EVERY: Duration = Duration::from_millis(5);

/// What the leader knows of one node.
pub struct NodeStatus {
    /// The node's name.
    pub name: String,
    /// The release that it runs, while it has a lease.
    pub version: Option<String>,
    /// Whether it is a control node.
    pub is_control: bool,
    /// Whether it is a media node.
    pub is_media: bool,
    /// Whether it is the leader.
    pub is_leader: bool,
    /// Whether it has a lease in etcd.
    pub is_leased: bool,
    /// Whether the leader hears from each of its roles.
    pub is_linked: bool,
    /// Whether its calls are being moved away before it stops.
    pub is_draining: bool,
    /// How many TCP and TLS connections its edge has.
    pub sip_connections: usize,
    /// How many calls and segments of calls are on its workers.
    pub calls: usize,
    /// How many legs are on its workers, trunks included.
    pub legs: usize,
}

/// The leader's links to every node, for one term.
pub struct Leader {
    term: Term,
    events: mpsc::Receiver<(LinkId, NodeId, LinkEvent)>,
    edges: Edges,
    media: MediaNodes,
    review_at: Instant,
    /// Whether it has been said that the term goes on without etcd.
    has_noted_isolation: bool,
    /// The entries of the logs that other leaders have handed over.
    inherited_lines: Vec<Line>,
}

impl Leader {
    /// Opens the gate for a term, knowing the media nodes that `system` has restored.
    ///
    /// The receivers give the API's connections and the common services', each with the host that it comes from.
    pub fn new(
        term: Term,
        gate: &LinkGate,
        system: &System,
    ) -> (Self, [mpsc::Receiver<(Stream, IpAddr)>; 2]) {
        let Queues { events, sip, http } = gate.open(term.clone());
        let leader = Self {
            term,
            events,
            edges: Edges::new(sip),
            media: MediaNodes::new(system),
            review_at: Instant::now(),
            has_noted_isolation: false,
            inherited_lines: Vec::new(),
        };
        (leader, http)
    }

    /// Whether the term still lasts.
    pub fn may_act(&self) -> bool {
        self.term.lasts()
    }

    /// Whether the term goes on without etcd, or has ended so.
    pub fn is_isolated(&self) -> bool {
        self.term.has_been_isolated()
    }

    /// Takes the entries of the logs that other leaders have handed over.
    pub fn take_inherited_lines(&mut self) -> Vec<Line> {
        std::mem::take(&mut self.inherited_lines)
    }

    /// The control nodes, as a SIP transport.
    pub fn edges(&self) -> &Edges {
        &self.edges
    }

    /// The control nodes, as a SIP transport to send and receive on.
    pub fn edges_mut(&mut self) -> &mut Edges {
        &mut self.edges
    }

    /// Completes a failover. The nodes first get a moment to link, so that no client is given up for want of its node.
    pub async fn take_over(&mut self, control: &mut impl CallControl) {
        let until = Instant::now() + self.lease() / 2;
        while Instant::now() < until && !self.are_all_linked() {
            tokio::time::sleep(POLL_EVERY).await;
            self.take_events(control);
        }
        // No request is served yet, and the first one must find a node that is open.
        while control.system().is_reconciling()
            && control.act(|system| system.work(Urgency::Urgent))
        {}
        let has_older_nodes = self.term.members().iter().any(Member::is_older);
        control.act(|system| system.set_has_older_nodes(has_older_nodes));
        if self.may_have_rival() {
            return control.advance(Instant::now());
        }
        self.edges.rehome(control);
        control.advance(Instant::now());
        control.act(System::resume);
        let (name, term) = (&self.term.settings().node, self.term.number());
        note_node(control, format!("{name} owns the groups, in term {term}"));
    }

    /// Takes in what the nodes have said, and moves work away from those that are lost or draining.
    pub fn tick(&mut self, control: &mut impl CallControl) {
        self.take_events(control);
        if self.is_isolated() && !std::mem::replace(&mut self.has_noted_isolation, true) {
            let name = &self.term.settings().node;
            tracing::error!(
                "etcd is out of reach, so calls go on and definitions cannot be changed"
            );
            note_node(control, format!("{name} is isolated, and serves whoever reaches it"));
            control.isolate();
        }
        let now = Instant::now();
        if now >= self.review_at {
            self.review_at = now + REVIEW_EVERY;
            let members = self.term.members();
            control.act(|system| system.set_has_older_nodes(members.iter().any(Member::is_older)));
            let leased: Vec<_> = members.iter().map(Member::id).collect();
            let outlook = match (self.is_isolated(), self.may_have_rival()) {
                (false, _) => Outlook::Leased(&leased),
                (true, false) => Outlook::Isolated,
                (true, true) => Outlook::Divided,
            };
            self.media.review(outlook, self.lease(), control);
            if !self.may_have_rival() {
                self.edges.review(control);
            }
        }
    }

    /// Sends the waiting commands to their media nodes.
    pub fn send_commands(&mut self, control: &mut impl CallControl) {
        self.media.send_commands(control);
    }

    /// The last counters of each linked media node, in the order of their names.
    pub fn readings(&self) -> BTreeMap<String, MediaReading> {
        self.media.readings()
    }

    /// Starts to capture a call's packets. `None` if the node with its floor is out of touch.
    pub fn capture(&mut self, system: &System, call: CallId) -> Option<Capturing> {
        self.media.capture(system, call)
    }

    /// The nodes that have a lease and those whose calls have yet to be moved, in the order of their names.
    pub fn nodes(&self, system: &System) -> Vec<NodeStatus> {
        let members: BTreeMap<_, _> =
            self.term.members().into_iter().map(|member| (member.id(), member)).collect();
        let mut nodes = Vec::new();
        for (&id, member) in &members {
            nodes.push(NodeStatus {
                version: Some(member.version.clone()),
                is_control: member.control,
                is_media: member.media,
                is_leader: member.name == self.term.settings().node,
                is_leased: true,
                is_linked: self.is_linked(member),
                ..self.status_without_lease(id, member.name.clone(), system)
            });
        }
        for (id, capacity) in system.view().nodes().filter(|(id, _)| !members.contains_key(id)) {
            nodes.push(self.status_without_lease(
                id,
                capacity.name.clone().unwrap_or_default(),
                system,
            ));
        }
        nodes.sort_by(|one, other| one.name.cmp(&other.name));
        nodes
    }

    /// Tells a node to drain and stop. False if no node of that name is linked.
    pub fn drain(&self, name: &str) -> bool {
        let Some(member) = self.term.members().into_iter().find(|member| member.name == name)
        else {
            return false;
        };
        let outbox = self.media.outbox(member.id()).or(self.edges.outbox(member.id()));
        outbox.is_some_and(|outbox| outbox.tell(&FromLeader::Drain))
    }

    /// The cluster's gauges, each with its name and meaning.
    pub fn gauges(&self) -> [(&'static str, &'static str, usize); 3] {
        [
            (
                "control_nodes",
                "Control nodes that are linked to the owner, itself included",
                self.edges.linked(),
            ),
            ("media_nodes", "Media nodes that take new calls", self.media.open()),
            ("isolated", "1 while the owner serves without etcd", self.is_isolated().into()),
        ]
    }

    fn lease(&self) -> Duration {
        self.term.settings().lease
    }

    fn is_linked(&self, member: &Member) -> bool {
        let lacks_edge = member.control && self.edges.outbox(member.id()).is_none();
        let lacks_media = member.media && !self.media.is_linked(member.id());
        !lacks_edge && !lacks_media
    }

    /// Whether the nodes are linked that a new leader waits for. One that is cut off waits only for its own.
    fn are_all_linked(&self) -> bool {
        let is_awaited =
            |own: &&Member| !self.is_isolated() || own.name == self.term.settings().node;
        self.term.members().iter().filter(is_awaited).all(|member| self.is_linked(member))
    }

    /// Whether another control node may be leading, out of this one's reach.
    fn may_have_rival(&self) -> bool {
        let is_away = |member: &Member| member.control && self.edges.outbox(member.id()).is_none();
        self.is_isolated() && self.term.members().iter().any(is_away)
    }

    /// What is known of a node without its key in etcd. Only a media node outlasts its key.
    fn status_without_lease(&self, id: NodeId, name: String, system: &System) -> NodeStatus {
        let (calls, legs) = system.view().load(id);
        NodeStatus {
            name,
            version: None,
            is_control: false,
            is_media: true,
            is_leader: false,
            is_leased: false,
            is_linked: self.media.is_linked(id),
            is_draining: self.media.is_draining(id),
            sip_connections: self.edges.connections_of(id),
            calls,
            legs,
        }
    }

    fn take_events(&mut self, control: &mut impl CallControl) {
        for _ in 0..self.events.len() {
            let Ok((link, node, event)) = self.events.try_recv() else { return };
            if !self.may_act() {
                return;
            }
            match event {
                LinkEvent::Linked(hello, outbox, _known) => match hello.purpose {
                    Purpose::Sip(listen) => {
                        // This node's own parsers are nearer than its link.
                        let is_other = hello.member.name != self.term.settings().node;
                        let parses = hello.member.parses.filter(|_| is_other);
                        self.edges.link(link, node, listen, parses, outbox)
                    }
                    Purpose::Media(capacity) => {
                        self.media.link(link, node, capacity.into(), outbox, control)
                    }
                    Purpose::Http(_)
                    | Purpose::Services(_)
                    | Purpose::Archive
                    | Purpose::Handover => {}
                },
                LinkEvent::Media(message, body) => {
                    self.media.hear(link, node, message, body, control)
                }
                LinkEvent::HandedOver(name, handover, taken) => {
                    control.merge(&handover);
                    self.inherited_lines.extend(handover.lines);
                    note_node(control, format!("what {name} did in isolation has been merged"));
                    let _ = taken.send(());
                }
                LinkEvent::Unlinked(heard) => {
                    self.edges.unlink(link, heard + self.lease() / 2);
                    self.media.unlink(link, node, heard, control);
                }
            }
        }
    }
}
