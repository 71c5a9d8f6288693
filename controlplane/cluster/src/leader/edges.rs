//! SIP through the control nodes' listeners. A flow's local address says whose it is.

use super::acceptor::LinkId;
use super::call_control::CallControl;
use crate::link::Outbox;
use crate::parser::Numbered;
use crate::protocol::{FromLeader, ToLeader};
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_mcptt::NodeId;
use talkplane_sip::transport::{Certificate, Delivery};
use talkplane_sip::{Flow, Protocol};
use tokio::sync::mpsc;

/// How many bytes of SIP may wait for one link. A large group's invitations all leave at once.
const BACKLOG: usize = 256 << 20;
/// How many peers' certificates are remembered. Only partners show one.
const MAX_CERTIFICATES: usize = 4096;
const MAX_UNDELIVERABLE: usize = 1024;
/// How many bytes may wait for a link that is given an order to parse. With more, the report would be late.
const ORDER_BACKLOG: usize = 256 << 10;
const MAX_REPORTS: usize = 1024;

/// One control node's link.
struct Edge {
    node: NodeId,
    listen: Vec<(Protocol, SocketAddr)>,
    /// The format in which it takes orders to parse, if it does.
    parses: Option<u32>,
    outbox: Outbox,
    connections: usize,
}

/// The linked control nodes, which together are the leader's SIP transport.
pub struct Edges {
    all: BTreeMap<LinkId, Edge>,
    /// The node that was last reached at each address, since several may listen on a floating one.
    routes: HashMap<(Protocol, SocketAddr), LinkId>,
    messages: mpsc::Receiver<(LinkId, ToLeader, Vec<u8>)>,
    undeliverable: VecDeque<Vec<u8>>,
    reports: VecDeque<Numbered>,
    certificates: HashMap<(SocketAddr, SocketAddr), Certificate>,
    /// When the clients of a node that has gone are handed to the others.
    rehome_at: Option<Instant>,
}

impl Edges {
    pub(super) fn new(messages: mpsc::Receiver<(LinkId, ToLeader, Vec<u8>)>) -> Self {
        Self {
            all: BTreeMap::new(),
            routes: HashMap::new(),
            messages,
            undeliverable: VecDeque::new(),
            reports: VecDeque::new(),
            certificates: HashMap::new(),
            rehome_at: None,
        }
    }

    /// How many control nodes are linked.
    pub(super) fn linked(&self) -> usize {
        self.all.len()
    }

    pub(super) fn outbox(&self, node: NodeId) -> Option<&Outbox> {
        self.of(node).map(|edge| &edge.outbox)
    }

    pub(super) fn connections_of(&self, node: NodeId) -> usize {
        self.of(node).map_or(0, |edge| edge.connections)
    }

    fn of(&self, node: NodeId) -> Option<&Edge> {
        self.all.values().find(|edge| edge.node == node)
    }

    pub(super) fn link(
        &mut self,
        link: LinkId,
        node: NodeId,
        listen: Vec<(Protocol, SocketAddr)>,
        parses: Option<u32>,
        outbox: Outbox,
    ) {
        self.all.retain(|_, edge| edge.node != node);
        self.all.insert(link, Edge { node, listen, parses, outbox, connections: 0 });
    }

    pub(super) fn unlink(&mut self, link: LinkId, rehome_at: Instant) {
        if self.all.remove(&link).is_some() {
            self.rehome_at = Some(rehome_at);
        }
    }

    /// Hands the clients of a node that has gone to the others, once that is due.
    pub(super) fn review(&mut self, control: &mut impl CallControl) {
        if self.rehome_at.take_if(|at| Instant::now() >= *at).is_some() {
            self.rehome(control);
        }
    }

    /// Moves each flow whose local address no node has any more to an address of the same kind.
    pub(super) fn rehome(&self, control: &mut impl CallControl) {
        let listening = Vec::from_iter(self.all.values().flat_map(|edge| edge.listen.clone()));
        let reached = self.routes.iter().filter(|(_, link)| self.all.contains_key(link));
        let served =
            HashSet::<_>::from_iter(reached.map(|(place, _)| *place).chain(listening.clone()));
        control.rehome(move |flow| {
            let is_orphaned = !served.contains(&(flow.protocol, flow.local));
            is_orphaned.then(|| substitute(&listening, flow)).flatten()
        });
    }

    /// The node that has a flow's address, or else one that has an address of its kind.
    fn route(&self, flow: Flow) -> Option<(&Edge, SocketAddr)> {
        let place = (flow.protocol, flow.local);
        let last = self.routes.get(&place).and_then(|link| self.all.get(link));
        if let Some(edge) =
            last.or_else(|| self.all.values().find(|edge| edge.listen.contains(&place)))
        {
            return Some((edge, flow.local));
        }
        self.all.values().find_map(|edge| Some((edge, substitute(&edge.listen, flow)?)))
    }

    /// Sends a message. `name` is what the peer of a new TLS connection must prove.
    pub fn send_to(&mut self, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        let is_sent = self.route(flow).is_some_and(|(edge, local)| {
            edge.outbox.send(
                &FromLeader::Sip(Flow { local, ..flow }, name.map(Into::into)),
                &message,
                BACKLOG,
            )
        });
        // A datagram is left to be retransmitted.
        if !is_sent
            && flow.protocol != Protocol::Udp
            && self.undeliverable.len() < MAX_UNDELIVERABLE
        {
            self.undeliverable.push_back(message);
        }
    }

    /// Tells a connection's node that its peer has authenticated, as the user of this number if it is one.
    pub fn vouch(&self, flow: Flow, user: Option<usize>) {
        if let Some((edge, _)) = self.route(flow) {
            edge.outbox.send(&FromLeader::Vouch(flow, user), &[], BACKLOG);
        }
    }

    /// Whether the node that has received a flow's messages takes orders to parse them in this format.
    pub fn parses(&self, flow: Flow, format: u32) -> bool {
        self.route(flow).is_some_and(|(edge, _)| edge.parses == Some(format))
    }

    /// Sends an order to a node that [`Self::parses`]. False if its link is busy. A report may or may not follow.
    pub fn order_parsing(&self, flow: Flow, number: u64, order: &[u8]) -> bool {
        let send = |(edge, _): (&Edge, _)| {
            edge.outbox.send(&FromLeader::Parse(number), order, ORDER_BACKLOG)
        };
        self.route(flow).is_some_and(send)
    }

    /// The next report that has come among the deliveries, with its order's number.
    pub fn poll_report(&mut self) -> Option<(u64, Vec<u8>)> {
        self.reports.pop_front()
    }

    /// The certificate that a connection's peer has shown.
    pub fn certificate(&self, flow: Flow) -> Option<Certificate> {
        self.certificates.get(&(flow.local, flow.remote)).cloned()
    }

    /// How many TCP and TLS connections the nodes have in all.
    pub fn connections(&self) -> usize {
        self.all.values().map(|edge| edge.connections).sum()
    }

    /// Takes the next delivery, if one waits.
    pub fn try_receive(&mut self) -> Option<Delivery> {
        if let Some(message) = self.undeliverable.pop_front() {
            return Some(Delivery::Undeliverable(message));
        }
        loop {
            let (link, message, body) = self.messages.try_recv().ok()?;
            if let Some(delivery) = self.take(link, message, body) {
                return Some(delivery);
            }
        }
    }

    /// Waits for the next delivery. Nothing is lost if the wait is abandoned.
    pub async fn receive(&mut self) -> Delivery {
        while let Some((link, message, body)) = self.messages.recv().await {
            if let Some(delivery) = self.take(link, message, body) {
                return delivery;
            }
        }
        std::future::pending().await
    }

    fn take(&mut self, link: LinkId, message: ToLeader, body: Vec<u8>) -> Option<Delivery> {
        match message {
            ToLeader::Sip(flow, certificate) => {
                self.routes.insert((flow.protocol, flow.local), link);
                if self.certificates.len() >= MAX_CERTIFICATES {
                    self.certificates.clear();
                }
                match certificate.and_then(|shown| hex::decode(shown).ok()) {
                    Some(shown) => self
                        .certificates
                        .insert((flow.local, flow.remote), Certificate::vouched_for(shown)),
                    None => self.certificates.remove(&(flow.local, flow.remote)),
                };
                Some(Delivery::Received(flow, body))
            }
            ToLeader::Undeliverable => Some(Delivery::Undeliverable(body)),
            ToLeader::Parsed(number) if self.reports.len() < MAX_REPORTS => {
                self.reports.push_back((number, body));
                None
            }
            ToLeader::Connections(count) => {
                self.all.entry(link).and_modify(|edge| edge.connections = count);
                None
            }
            _ => None,
        }
    }
}

/// The first of some listeners' addresses that is of the same kind as a flow's own.
fn substitute(listen: &[(Protocol, SocketAddr)], flow: Flow) -> Option<SocketAddr> {
    let kind = |address: SocketAddr| (address.is_ipv4(), address.ip().is_loopback());
    let suits = |&&(protocol, own): &&_| protocol == flow.protocol && kind(own) == kind(flow.local);
    listen.iter().find(suits).map(|&(_, own)| own)
}
