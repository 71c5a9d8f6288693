//! The other nodes, as the owner of the groups sees them.

mod edges;
mod media;

use super::Tenure;
use super::link::{self, Outbox, Stream};
use super::membership::Member;
use super::protocol::{Down, Hello, Purpose, Up};
use crate::journal::{Event, EventKind};
use crate::procedures::{NodeId, System};
use crate::sip::Service;
use serde::Serialize;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use talkplane_store::Leadership;
use tokio::sync::{mpsc, oneshot};
use utoipa::ToSchema;

const QUEUE: usize = 4096;
const REVIEW_EVERY: Duration = Duration::from_millis(100);

/// Names one link. A node that links again has another.
type LinkId = u64;

enum News {
    /// The sender is dropped once the link is known.
    Linked(Hello, Outbox, oneshot::Sender<()>),
    Media(Up, Vec<u8>),
    /// With when it was last heard.
    Unlinked(Instant),
}

/// The way in for other nodes' links, during one tenure.
#[derive(Clone)]
pub(super) struct Door {
    pub(super) tenure: Tenure,
    news: mpsc::Sender<(LinkId, NodeId, News)>,
    sip: mpsc::Sender<(LinkId, Up, Vec<u8>)>,
    http: mpsc::Sender<(Stream, IpAddr)>,
}

impl Door {
    /// Serves a link until it ends.
    pub(super) async fn enter(self, hello: Hello, stream: Stream, lease: Duration) {
        if let Purpose::Http(host) = hello.purpose {
            let _ = self.http.send((stream, host)).await;
            return;
        }
        let (link, node, is_sip) =
            (rand::random(), hello.member.run, matches!(hello.purpose, Purpose::Sip(_)));
        let (mut inbox, outbox) = link::open(stream, lease);
        let (note, noted) = oneshot::channel();
        let _ = self.news.send((link, node, News::Linked(hello, outbox, note))).await;
        // SIP takes another way in, and its first answers must find this link.
        let _ = noted.await;
        let outcome = if is_sip {
            inbox.forward(&self.sip, |message, body| (link, message, body)).await
        } else {
            inbox
                .forward(&self.news, |message, body| (link, node, News::Media(message, body)))
                .await
        };
        tracing::debug!(?outcome, "a node's link ended");
        let _ = self.news.send((link, node, News::Unlinked(inbox.heard))).await;
    }
}

/// A node of the cluster.
#[derive(Serialize, ToSchema)]
#[schema(as = Node)]
pub(crate) struct NodeStatus {
    pub(crate) name: String,
    version: Option<String>,
    control: bool,
    media: bool,
    /// It owns the groups.
    owner: bool,
    /// It has a lease in etcd.
    leased: bool,
    /// The owner hears from it.
    linked: bool,
    draining: bool,
    sip_connections: usize,
    /// On its workers, branches and trunks included.
    calls: usize,
    legs: usize,
}

pub(crate) struct Fleet {
    tenure: Tenure,
    news: mpsc::Receiver<(LinkId, NodeId, News)>,
    pub(crate) edges: edges::Edges,
    pub(crate) media: media::MediaNodes,
    review_at: Instant,
}

fn note(service: &mut Service, news: String) {
    tracing::info!("{news}");
    service.events.push(Event::new(EventKind::Node).with_detail(&news));
}

impl Fleet {
    /// It knows the media nodes that `system` has restored. The receiver is for the API's connections.
    pub(super) fn new(
        tenure: Tenure,
        system: &System,
    ) -> (Self, Door, mpsc::Receiver<(Stream, IpAddr)>) {
        let ((to_news, news), (sip, messages), (http, tunnels)) =
            (mpsc::channel(QUEUE), mpsc::channel(QUEUE), mpsc::channel(64));
        let door = Door { tenure: tenure.clone(), news: to_news, sip, http };
        let (edges, media) = (edges::Edges::new(messages), media::MediaNodes::new(system));
        (Self { tenure, news, edges, media, review_at: Instant::now() }, door, tunnels)
    }

    pub(crate) fn may_act(&self) -> bool {
        self.tenure.holds()
    }

    fn members(&self) -> Vec<Member> {
        self.tenure.view.borrow().members.iter().map(|(_, member)| member.clone()).collect()
    }

    fn is_linked(&self, member: &Member) -> bool {
        (!member.control || self.edges.of(member.run).is_some())
            && (!member.media || self.media.is_linked(member.run))
    }

    /// Gives the nodes a moment to link, so that no client is given up for want of its node. Then it carries on.
    pub(super) async fn gather(&mut self, service: &mut Service) {
        let until = Instant::now() + self.tenure.settings.lease / 2;
        while Instant::now() < until && !self.members().iter().all(|member| self.is_linked(member))
        {
            tokio::time::sleep(Duration::from_millis(5)).await;
            self.take_news(service);
        }
        service.advance(Instant::now());
        self.edges.rehome(service);
        service.act(System::carry_on);
        note(
            service,
            format!("{} owns the groups, in term {}", self.tenure.settings.node, self.tenure.term),
        );
    }

    fn take_news(&mut self, service: &mut Service) {
        for _ in 0..self.news.len() {
            let Some((link, node, news)) = self.news.try_recv().ok().filter(|_| self.may_act())
            else {
                break;
            };
            match news {
                News::Linked(Hello { purpose: Purpose::Sip(listen), .. }, outbox, _note) => {
                    self.edges.link(link, node, listen, outbox)
                }
                News::Linked(Hello { purpose: Purpose::Media(capacity), .. }, outbox, _note) => {
                    self.media.link(link, node, capacity, outbox, service)
                }
                News::Linked(..) => {}
                News::Media(message, body) => self.media.hear(link, node, message, body, service),
                News::Unlinked(heard) => {
                    self.edges.unlink(link, heard + self.tenure.settings.lease / 2);
                    self.media.unlink(link, node, heard, service);
                }
            }
        }
    }

    pub(crate) fn tick(&mut self, service: &mut Service) {
        self.take_news(service);
        let now = Instant::now();
        if now >= self.review_at {
            self.review_at = now + REVIEW_EVERY;
            let leased: Vec<_> = self.members().iter().map(|member| member.run).collect();
            self.media.review(&leased, self.tenure.settings.lease, service);
            self.edges.review(service);
        }
    }

    /// Those that have a lease, and those whose calls have yet to be moved.
    pub(crate) fn nodes(&self, system: &System) -> Vec<NodeStatus> {
        let members: BTreeMap<_, _> =
            self.members().into_iter().map(|member| (member.run, member)).collect();
        let others = system.nodes().filter(|(id, _)| !members.contains_key(id));
        let others = others.map(|(id, node)| (id, node.name.clone().unwrap_or_default()));
        let status = |(id, name): (NodeId, String)| {
            let (member, (calls, legs)) = (members.get(&id), system.burden(id));
            NodeStatus {
                owner: member.is_some() && name == self.tenure.settings.node,
                name,
                version: member.map(|member| member.version.clone()),
                control: member.is_some_and(|member| member.control),
                media: member.is_none_or(|member| member.media),
                leased: member.is_some(),
                linked: member.map_or(self.media.is_linked(id), |member| self.is_linked(member)),
                draining: self.media.is_draining(id),
                sip_connections: self.edges.of(id).map_or(0, |edge| edge.connections),
                calls,
                legs,
            }
        };
        let named = members.iter().map(|(id, member)| (*id, member.name.clone()));
        let mut nodes: Vec<_> = named.chain(others).map(status).collect();
        nodes.sort_by(|one, other| one.name.cmp(&other.name));
        nodes
    }

    /// False if no such node is linked.
    pub(crate) fn drain(&self, name: &str) -> bool {
        let run =
            self.members().into_iter().find(|member| member.name == name).map(|member| member.run);
        let outbox = run
            .and_then(|run| self.media.outbox(run).or(self.edges.of(run).map(|edge| &edge.outbox)));
        outbox.is_some_and(|outbox| outbox.tell(&Down::Drain))
    }

    pub(crate) fn census(&self) -> [(&'static str, &'static str, usize); 2] {
        [
            (
                "control_nodes",
                "Control nodes that are linked to the owner, itself included",
                self.edges.len(),
            ),
            ("media_nodes", "Media nodes that take new calls", self.media.open()),
        ]
    }
}
