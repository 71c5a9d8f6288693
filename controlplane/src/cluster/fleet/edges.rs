//! SIP through the control nodes' listeners. A flow's local address says whose it is.

use super::LinkId;
use crate::cluster::link::Outbox;
use crate::cluster::protocol::{Down, Up};
use crate::procedures::NodeId;
use crate::sip::Service;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_sip::transport::{Certificate, Delivery};
use talkplane_sip::{Flow, Protocol};
use tokio::sync::mpsc;

/// A large group's invitations all leave at once.
const BACKLOG: usize = 256 << 20;
/// Only partners show one.
const MAX_CERTIFICATES: usize = 4096;
const MAX_UNDELIVERABLE: usize = 1024;

pub(super) struct Edge {
    node: NodeId,
    listen: Vec<(Protocol, SocketAddr)>,
    pub(super) outbox: Outbox,
    pub(super) connections: usize,
}

pub(crate) struct Edges {
    all: BTreeMap<LinkId, Edge>,
    /// Several may listen on a floating address. The one that was last reached there has it.
    routes: HashMap<(Protocol, SocketAddr), LinkId>,
    messages: mpsc::Receiver<(LinkId, Up, Vec<u8>)>,
    undeliverable: VecDeque<Vec<u8>>,
    certificates: HashMap<(SocketAddr, SocketAddr), Certificate>,
    /// When the clients of a node that has gone are handed to the others.
    rehome_at: Option<Instant>,
}

impl Edges {
    pub(super) fn new(messages: mpsc::Receiver<(LinkId, Up, Vec<u8>)>) -> Self {
        let (all, routes, undeliverable, certificates, rehome_at) = Default::default();
        Self { all, routes, messages, undeliverable, certificates, rehome_at }
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn of(&self, node: NodeId) -> Option<&Edge> {
        self.all.values().find(|edge| edge.node == node)
    }

    pub(super) fn link(
        &mut self,
        link: LinkId,
        node: NodeId,
        listen: Vec<(Protocol, SocketAddr)>,
        outbox: Outbox,
    ) {
        self.all.retain(|_, edge| edge.node != node);
        self.all.insert(link, Edge { node, listen, outbox, connections: 0 });
    }

    pub(super) fn unlink(&mut self, link: LinkId, rehome_at: Instant) {
        if self.all.remove(&link).is_some() {
            self.rehome_at = Some(rehome_at);
        }
    }

    pub(super) fn review(&mut self, service: &mut Service) {
        if self.rehome_at.take_if(|at| Instant::now() >= *at).is_some() {
            self.rehome(service);
        }
    }

    pub(super) fn rehome(&self, service: &mut Service) {
        service.rehome(|flow| {
            self.route(flow).map(|(_, local)| local).filter(|local| *local != flow.local)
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
        let suits = |(protocol, own): &&(Protocol, SocketAddr)| {
            let kind = |address: &SocketAddr| (address.is_ipv4(), address.ip().is_loopback());
            *protocol == flow.protocol && kind(own) == kind(&flow.local)
        };
        self.all.values().find_map(|edge| Some((edge, edge.listen.iter().find(suits)?.1)))
    }

    pub(crate) fn send_to(&mut self, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        let is_sent = self.route(flow).is_some_and(|(edge, local)| {
            edge.outbox.send(
                &Down::Sip(Flow { local, ..flow }, name.map(Into::into)),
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

    pub(crate) fn vouch(&self, flow: Flow, owner: Option<usize>) {
        self.route(flow).map(|(edge, _)| edge.outbox.send(&Down::Vouch(flow, owner), &[], BACKLOG));
    }

    pub(crate) fn certificate(&self, flow: Flow) -> Option<Certificate> {
        self.certificates.get(&(flow.local, flow.remote)).cloned()
    }

    pub(crate) fn connections(&self) -> usize {
        self.all.values().map(|edge| edge.connections).sum()
    }

    pub(crate) fn try_receive(&mut self) -> Option<Delivery> {
        self.undeliverable.pop_front().map(Delivery::Undeliverable).or_else(|| {
            loop {
                let (link, message, body) = self.messages.try_recv().ok()?;
                if let Some(delivery) = self.take(link, message, body) {
                    return Some(delivery);
                }
            }
        })
    }

    /// Nothing is lost if the wait is abandoned.
    pub(crate) async fn receive(&mut self) -> Delivery {
        while let Some((link, message, body)) = self.messages.recv().await {
            if let Some(delivery) = self.take(link, message, body) {
                return delivery;
            }
        }
        std::future::pending().await
    }

    fn take(&mut self, link: LinkId, message: Up, body: Vec<u8>) -> Option<Delivery> {
        match message {
            Up::Sip(flow, certificate) => {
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
            Up::Undeliverable => Some(Delivery::Undeliverable(body)),
            Up::Connections(count) => {
                self.all.entry(link).and_modify(|edge| edge.connections = count);
                None
            }
            _ => None,
        }
    }
}
