//! How other nodes' links reach the leader's thread.

use crate::archives::ArchiveLinks;
use crate::election::Term;
use crate::link::{self, Outbox, Stream};
use crate::protocol::{Hello, Purpose, ToLeader};
use std::net::IpAddr;
use std::time::{Duration, Instant};
use talkplane_mcptt::NodeId;
use talkplane_store::Handover;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot, watch};

const MAX_QUEUED_MESSAGES: usize = 4096;
const MAX_QUEUED_TUNNELS: usize = 64;
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(30);

/// The number of one link. A node that links again has another.
pub(super) type LinkId = u64;

/// What happens on a link, apart from SIP.
pub(super) enum LinkEvent {
    /// The link has opened. The sender is to be dropped once the link is known.
    Linked(Box<Hello>, Outbox, oneshot::Sender<()>),
    /// A media node's message, with its body.
    Media(ToLeader, Vec<u8>),
    /// The node has led in isolation. The sender is to confirm that this has been taken up.
    HandedOver(String, Box<Handover>, oneshot::Sender<()>),
    /// The link has ended, and was last heard at this time.
    Unlinked(Instant),
}

/// The queues in which the links' traffic waits for the leader.
pub(super) struct Queues {
    pub(super) events: mpsc::Receiver<(LinkId, NodeId, LinkEvent)>,
    pub(super) sip: mpsc::Receiver<(LinkId, ToLeader, Vec<u8>)>,
    /// The connections to the API, and those to the common services.
    pub(super) http: [mpsc::Receiver<(Stream, IpAddr)>; 2],
}

/// The way in for other nodes' links, which is open while this node is the leader.
#[derive(Clone, Default)]
pub struct LinkGate {
    acceptor: watch::Sender<Option<LinkAcceptor>>,
    archives: ArchiveLinks,
}

impl LinkGate {
    /// Lets links in for one term.
    pub(super) fn open(&self, term: Term) -> Queues {
        let (to_events, events) = mpsc::channel(MAX_QUEUED_MESSAGES);
        let (to_sip, sip) = mpsc::channel(MAX_QUEUED_MESSAGES);
        let [(to_api, api), (to_services, services)] = [MAX_QUEUED_TUNNELS; 2].map(mpsc::channel);
        self.acceptor.send_replace(Some(LinkAcceptor {
            term,
            events: to_events,
            sip: to_sip,
            http: [to_api, to_services],
            archives: self.archives(),
        }));
        Queues { events, sip, http: [api, services] }
    }

    /// The way to the recordings of the nodes that have come through it.
    pub fn archives(&self) -> ArchiveLinks {
        self.archives.clone()
    }

    /// Lets no more links in.
    pub fn close(&self) {
        self.acceptor.send_replace(None);
    }

    /// The acceptor of the present term, while that lasts.
    pub(crate) fn acceptor(&self) -> Option<LinkAcceptor> {
        self.acceptor.borrow().clone().filter(|acceptor| acceptor.term.lasts())
    }
}

/// The reader of links for the leader of one term.
#[derive(Clone)]
pub(crate) struct LinkAcceptor {
    term: Term,
    events: mpsc::Sender<(LinkId, NodeId, LinkEvent)>,
    sip: mpsc::Sender<(LinkId, ToLeader, Vec<u8>)>,
    http: [mpsc::Sender<(Stream, IpAddr)>; 2],
    archives: ArchiveLinks,
}

impl LinkAcceptor {
    pub(crate) fn term(&self) -> i64 {
        self.term.number()
    }

    async fn take_handover(self, hello: Hello, mut stream: Stream) -> Option<()> {
        let frame = link::read(&mut stream, link::LONGEST_FRAME);
        let [_, json] = tokio::time::timeout(HANDOVER_TIMEOUT, frame).await.ok()?.ok()?;
        let handover =
            tokio::task::spawn_blocking(move || Handover::from_json(&json)).await.ok()?;
        let handover = handover
            .inspect_err(|error| tracing::error!(%error, "a handover cannot be read"))
            .ok()?;
        let (taken, is_taken) = oneshot::channel();
        let event = LinkEvent::HandedOver(hello.member.name, handover.into(), taken);
        self.events.send((0, NodeId(hello.member.run), event)).await.ok()?;
        is_taken.await.ok()?;
        stream.write_all(&link::encode(&(), &[])).await.ok()?;
        stream.flush().await.ok()
    }

    /// Serves a link until it ends.
    pub(crate) async fn serve(self, hello: Hello, stream: Stream) {
        if let Purpose::Http(host) | Purpose::Services(host) = hello.purpose {
            let is_for_services = matches!(hello.purpose, Purpose::Services(_));
            let _ = self.http[usize::from(is_for_services)].send((stream, host)).await;
            return;
        }
        if let Purpose::Archive = hello.purpose {
            return self
                .archives
                .serve(hello.member.name, stream, self.term.settings().lease)
                .await;
        }
        if let Purpose::Handover = hello.purpose {
            self.take_handover(hello, stream).await;
            return;
        }
        let link = rand::random();
        let node = NodeId(hello.member.run);
        let is_sip = matches!(hello.purpose, Purpose::Sip(_));
        let (mut inbox, outbox) = link::open(stream, self.term.settings().lease);
        let (known, is_known) = oneshot::channel();
        let _ =
            self.events.send((link, node, LinkEvent::Linked(Box::new(hello), outbox, known))).await;
        // SIP takes another way in, and its first answers must find this link.
        let _ = is_known.await;
        let outcome = if is_sip {
            inbox.forward(&self.sip, |message, body| (link, message, body)).await
        } else {
            inbox
                .forward(&self.events, |message, body| {
                    (link, node, LinkEvent::Media(message, body))
                })
                .await
        };
        tracing::debug!(?outcome, "a node's link ended");
        let _ = self.events.send((link, node, LinkEvent::Unlinked(inbox.heard()))).await;
    }
}
