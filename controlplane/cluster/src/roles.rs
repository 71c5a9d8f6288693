//! What a node does whoever the leader is: it stays a member, relays SIP and HTTP, and takes media commands.

use crate::agent::MediaAgent;
use crate::archives;
use crate::edge::Edge;
use crate::election::{Member, Membership, Term};
use crate::error::ClusterError;
use crate::handshake::Handshaker;
use crate::isolation;
use crate::leader::LinkGate;
use crate::parser::{Parser, ParserThread};
use crate::protocol::NodeCapacity;
use crate::settings::Settings;
use crate::tunnel::{HttpListener, tunnel_http};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;
use talkplane_dataplane::{self as dataplane, Controller, Monitor};
use talkplane_sip::Protocol;
use talkplane_sip::transport::{Tls, Transport};
use talkplane_store::{Handover, Replica, Snapshot};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// How long a control node that leaves gives the leader's last answers to pass its edge.
const LINGER: Duration = Duration::from_millis(50);

/// A control node's open sockets.
pub struct Listeners {
    /// The SIP transport.
    pub sip: Transport,
    /// Where that listens.
    pub sip_addresses: Vec<(Protocol, SocketAddr)>,
    /// The certificate of SIP over TLS, which a reload may replace.
    pub sip_tls: watch::Receiver<Option<Tls>>,
    /// How the node parses what it has received, when the leader asks.
    pub parser: Parser,
    /// The listener for other nodes' links.
    pub links: TcpListener,
    /// The listeners of the API and of the common services, as far as the site has those.
    pub http: Vec<HttpListener>,
}

/// The running roles of a node that has begun to join its cluster.
pub struct Roles {
    name: String,
    is_control: bool,
    membership: Membership,
    handshaker: Arc<Handshaker>,
    gate: LinkGate,
    draining: watch::Sender<bool>,
    tasks: JoinSet<()>,
    /// A control node's copy of what etcd holds.
    replica: Option<Replica>,
}

impl Roles {
    /// Joins the cluster that serves `domain`, as a control node if it is given `listeners`.
    ///
    /// `draining` is set by the node's operator or by the leader. It must be called within a Tokio runtime.
    pub fn start(
        settings: &Settings,
        domain: String,
        listeners: Option<Listeners>,
        has_media: bool,
        draining: watch::Sender<bool>,
    ) -> Result<Self, ClusterError> {
        let is_control = listeners.is_some();
        let listen = settings.listen.filter(|_| is_control);
        let member =
            Member { control: is_control, listen, media: has_media, ..Member::new(&settings.node) };
        let membership = Membership::join(settings, member.clone())?;
        let parses = listeners.as_ref().map(|listeners| listeners.parser.format);
        let handshaker =
            Arc::new(Handshaker::new(settings.clone(), domain, member, parses, membership.view()));
        let gate = LinkGate::default();
        let replica = is_control.then(|| Replica::start(settings.etcd.clone())).transpose();
        let mut tasks = JoinSet::new();
        if let Some(listeners) = listeners {
            let parser = ParserThread::start(listeners.parser).map_err(ClusterError::new)?;
            let edge = Edge::new(
                listeners.sip,
                parser,
                handshaker.clone(),
                listeners.sip_tls,
                draining.clone(),
            );
            tasks.spawn(edge.run(listeners.sip_addresses));
            tasks.spawn(handshaker.clone().listen(on_runtime(listeners.links)?, gate.clone()));
            tasks.spawn(gate.archives().follow_members(handshaker.clone()));
            for HttpListener { socket, is_for_services, is_plain } in listeners.http {
                tasks.spawn(tunnel_http(
                    on_runtime(socket)?,
                    handshaker.clone(),
                    is_for_services,
                    is_plain,
                ));
            }
        }
        Ok(Self {
            name: settings.node.clone(),
            is_control,
            membership,
            handshaker,
            gate,
            draining,
            tasks,
            replica: replica.map_err(ClusterError::new)?,
        })
    }

    /// Lets each leader read this node's recordings.
    pub fn share_archive(&mut self, reader: talkplane_recording::Reader) {
        self.tasks.spawn(archives::answer_leaders(self.handshaker.clone(), reader));
    }

    /// Lends the data plane, if there is one, to each leader until the node has drained. It fails if the node is refused.
    pub async fn serve(
        &self,
        media: Option<(&dataplane::Settings, Controller, Monitor)>,
    ) -> Result<(), ClusterError> {
        let drained = async {
            let Some((settings, controller, monitor)) = media else {
                let _ = self.draining.subscribe().wait_for(|drains| *drains).await;
                return Ok(());
            };
            let agent = MediaAgent::new(
                controller,
                monitor,
                self.handshaker.clone(),
                self.draining.clone(),
            );
            agent.run(NodeCapacity::new(self.name.clone(), settings)).await
        };
        tokio::select! {
            drained = drained => drained,
            refusal = self.membership.refusal() => Err(ClusterError::new(refusal)),
            refusal = self.handshaker.refusal() => Err(ClusterError::new(refusal)),
        }
    }

    /// Waits until this node is to lead. If that is because it is cut off, it has the records to start from.
    pub async fn next_term(&self) -> (Term, Option<Snapshot>) {
        self.handshaker.set_standing_in(false);
        let cut_off = async {
            let replica = self.replica.as_ref()?;
            loop {
                isolation::until_cut_off(&self.handshaker).await;
                if let Some(snapshot) = replica.snapshot() {
                    return Some(snapshot);
                }
            }
        };
        tokio::select! {
            biased;
            term = self.membership.elected() => (term, None),
            Some(snapshot) = cut_off => {
                self.handshaker.set_standing_in(true);
                (Term::standing_in(&self.membership, self.handshaker.highest_term()), Some(snapshot))
            }
        }
    }

    /// Completes once another node is found to lead.
    pub async fn led_by_another(&self) {
        isolation::until_led(&self.handshaker).await;
    }

    /// Ends a term that has become isolated, and completes, once a leader is in reach that goes before it.
    pub async fn yield_to_rival(&self, term: &Term) {
        isolation::yield_to_rival(&self.handshaker, term).await;
    }

    /// The task that gives whoever leads next what this node has done while it was isolated.
    pub fn hand_over(&self, handover: &Handover) -> impl Future<Output = ()> + use<> {
        isolation::hand_over(self.handshaker.clone(), handover.to_json())
    }

    /// The gate through which other nodes' links reach this node's leader.
    pub fn gate(&self) -> &LinkGate {
        &self.gate
    }

    /// Closes the listeners, and gives the lease up.
    pub async fn leave(self) {
        let Self { is_control, membership, mut tasks, .. } = self;
        if is_control {
            tokio::time::sleep(LINGER).await;
        }
        tasks.shutdown().await;
        let _ = tokio::task::spawn_blocking(|| membership.leave()).await;
    }
}

fn on_runtime(listener: TcpListener) -> Result<tokio::net::TcpListener, ClusterError> {
    listener
        .set_nonblocking(true)
        .and_then(|()| tokio::net::TcpListener::from_std(listener))
        .map_err(ClusterError::new)
}
