//! The control thread's I/O with clients and workers: its own, or through a cluster's nodes.

use crate::error::Halt;
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_cluster::{CallControl, Capturing, Edges, Leader, MediaReading};
use talkplane_dataplane::table::{self, CallId, Command};
use talkplane_dataplane::{CommandError, Controller, Monitor};
use talkplane_mcptt::journal::Event;
use talkplane_mcptt::{Clocks, NodeId, System};
use talkplane_signalling::Service;
use talkplane_sip::Flow;
use talkplane_sip::transport::{Certificate, Delivery, Tls, Transport};
use talkplane_store::{Handover, Line};

/// A single server's sockets and data plane.
pub(crate) struct Standalone {
    transport: Transport,
    controller: Controller,
    monitor: Monitor,
}

/// The way to SIP's peers and to the workers.
pub(crate) enum Io {
    Standalone(Box<Standalone>),
    Cluster(Box<Leader>),
}

impl Io {
    pub(super) fn standalone(
        transport: Transport,
        controller: Controller,
        monitor: Monitor,
    ) -> Self {
        Self::Standalone(Box::new(Standalone { transport, controller, monitor }))
    }

    /// The cluster's leader, unless this is a single server.
    pub(super) fn leader(&self) -> Option<&Leader> {
        if let Self::Cluster(leader) = self { Some(leader) } else { None }
    }

    /// Whether this is a cluster's leader that has lost etcd.
    pub(super) fn is_isolated(&self) -> bool {
        self.leader().is_some_and(Leader::is_isolated)
    }

    /// Takes the entries of the logs that other leaders have handed over.
    pub(super) fn take_inherited_lines(&mut self) -> Vec<Line> {
        if let Self::Cluster(leader) = self { leader.take_inherited_lines() } else { Vec::new() }
    }

    /// The control nodes of a cluster.
    pub(super) fn edges(&mut self) -> Option<&mut Edges> {
        if let Self::Cluster(leader) = self { Some(leader.edges_mut()) } else { None }
    }

    /// Fails once a leader's term is over. It is asked before anything leaves, since the process may have been paused at any point.
    pub(super) fn may_act(&self) -> Result<(), Halt> {
        match self {
            Self::Cluster(leader) if !leader.may_act() => Err(Halt::Deposed),
            _ => Ok(()),
        }
    }

    /// Waits for the next SIP message. Nothing is lost if the wait is abandoned.
    pub(super) async fn receive(&mut self) -> Delivery {
        match self {
            Self::Standalone(own) => own.transport.receive().await,
            Self::Cluster(leader) => leader.edges_mut().receive().await,
        }
    }

    pub(super) fn try_receive(&mut self) -> Option<Delivery> {
        match self {
            Self::Standalone(own) => own.transport.try_receive(),
            Self::Cluster(leader) => leader.edges_mut().try_receive(),
        }
    }

    /// Sends a SIP message. `name` is what the peer of a new TLS connection must prove.
    pub(super) fn send_to(&mut self, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        match self {
            Self::Standalone(own) => own.transport.send_to(flow, name, message),
            Self::Cluster(leader) => leader.edges_mut().send_to(flow, name, message),
        }
    }

    /// The certificate that a connection's peer has shown.
    pub(super) fn certificate(&self, flow: Flow) -> Option<Certificate> {
        match self {
            Self::Standalone(own) => own.transport.certificate(flow),
            Self::Cluster(leader) => leader.edges().certificate(flow),
        }
    }

    /// Notes that a connection's peer has authenticated, as the user of this number if it is one.
    pub(super) fn vouch(&mut self, flow: Flow, user: Option<usize>) {
        match self {
            Self::Standalone(own) => own.transport.vouch(flow, user),
            Self::Cluster(leader) => leader.edges_mut().vouch(flow, user),
        }
    }

    /// How many TCP and TLS connections are open.
    pub(super) fn connections(&self) -> usize {
        match self {
            Self::Standalone(own) => own.transport.connections(),
            Self::Cluster(leader) => leader.edges().connections(),
        }
    }

    /// Replaces the certificate of SIP over TLS. In a cluster, each node has its own.
    pub(super) fn secure(&mut self, tls: Option<Tls>) {
        if let Self::Standalone(own) = self {
            own.transport.secure(tls);
        }
    }

    /// Takes in what the workers have to say, and passes on the commands that had to wait for them.
    pub(super) fn tick(&mut self, service: &mut Service) {
        match self {
            Self::Standalone(own) => {
                for event in own.controller.events() {
                    service.act(|system| system.media_event(event));
                }
                service.act(|system| system.set_loads(NodeId::OWN, own.monitor.loads()));
            }
            Self::Cluster(leader) => leader.tick(&mut LeaderControl(service)),
        }
    }

    /// Passes the waiting commands on to the workers.
    pub(super) fn command(&mut self, service: &mut Service) -> Result<(), Halt> {
        let controller = match self {
            Self::Standalone(own) => &mut own.controller,
            Self::Cluster(leader) => {
                leader.send_commands(&mut LeaderControl(service));
                return Ok(());
            }
        };
        while let Some((_, command)) = service.poll_command() {
            match controller.apply(&command) {
                Ok(()) => {}
                Err(error @ CommandError::Stalled) => return Err(Halt::Failed(error.to_string())),
                Err(error) => {
                    tracing::error!(
                        call = command.call.0,
                        "the data plane refused a command: {error}"
                    );
                    service.act(|system| system.media_failed(command.call));
                }
            }
        }
        Ok(())
    }

    /// Each data plane's counters, with its node's name in a cluster.
    pub(super) fn readings(&self) -> Vec<(Option<String>, MediaReading)> {
        match self {
            Self::Standalone(own) => vec![(None, MediaReading::of(&own.monitor))],
            Self::Cluster(leader) => {
                leader.readings().into_iter().map(|(node, reading)| (Some(node), reading)).collect()
            }
        }
    }

    /// Starts to capture a call's packets, or says why that cannot be done.
    pub(super) fn capture(&mut self, system: &System, call: CallId) -> Result<Capturing, String> {
        match self {
            Self::Standalone(own) => Capturing::start(&mut own.controller, &own.monitor, call)
                .map_err(|error| error.to_string()),
            Self::Cluster(leader) => {
                leader.capture(system, call).ok_or("its media node is out of touch".into())
            }
        }
    }
}

/// The SIP service, as much of it as a cluster's leader uses.
pub(crate) struct LeaderControl<'a>(pub(crate) &'a mut Service);

impl CallControl for LeaderControl<'_> {
    fn system(&self) -> &System {
        self.0.system()
    }

    fn act<T>(&mut self, procedure: impl FnOnce(&mut System) -> T) -> T {
        self.0.act(procedure)
    }

    fn advance(&mut self, now: Instant) {
        self.0.advance(now);
    }

    fn poll_command(&mut self) -> Option<(NodeId, Command)> {
        self.0.poll_command()
    }

    fn media_event(&mut self, event: table::Event) {
        self.0.act(|system| system.media_event(event));
    }

    fn media_failed(&mut self, call: CallId) {
        self.0.act(|system| system.media_failed(call));
    }

    fn rehome(&mut self, successor: impl Fn(Flow) -> Option<SocketAddr> + Send + 'static) {
        self.0.rehome(Box::new(successor));
    }

    fn isolate(&mut self) {
        self.0.retire_ranges();
    }

    fn abandon(&mut self, node: NodeId) {
        self.0.abandon(node);
    }

    fn merge(&mut self, handover: &Handover) {
        self.0.merge(&handover.changes, &handover.running, Clocks::now());
    }

    fn note(&mut self, event: Event) {
        self.0.note(event);
    }
}
