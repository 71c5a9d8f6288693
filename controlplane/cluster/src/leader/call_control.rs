//! What the leader needs of the call control that it connects to the nodes.

use std::net::SocketAddr;
use std::time::Instant;
use talkplane_dataplane::table::{self, CallId, Command};
use talkplane_mcptt::journal::{Event, EventKind};
use talkplane_mcptt::{NodeId, System};
use talkplane_sip::Flow;
use talkplane_store::Handover;

/// The procedures, with the signalling that carries out their effects.
pub trait CallControl {
    /// The procedures' state.
    fn system(&self) -> &System;

    /// Runs a procedure, and carries its effects out.
    fn act<T>(&mut self, procedure: impl FnOnce(&mut System) -> T) -> T;

    /// Moves the clock on, and runs the timers that are due.
    fn advance(&mut self, now: Instant);

    /// Takes the next command for a media node.
    fn poll_command(&mut self) -> Option<(NodeId, Command)>;

    /// Handles a worker's event.
    fn media_event(&mut self, event: table::Event);

    /// Ends a call for which a data plane has refused a command.
    fn media_failed(&mut self, call: CallId);

    /// Moves each flow to the local address that `successor` gives for it, if it gives one. That is done in steps.
    fn rehome(&mut self, successor: impl Fn(Flow) -> Option<SocketAddr> + Send + 'static);

    /// Takes note that nothing is stored from now on.
    fn isolate(&mut self);

    /// Forgets the sessions on a node without a word to their clients, whom another leader may be serving.
    fn abandon(&mut self, node: NodeId);

    /// Takes up what another leader has done in isolation, but for its entries of the logs.
    fn merge(&mut self, handover: &Handover);

    /// Has an event published and audited.
    fn note(&mut self, event: Event);
}

/// Tells the log and the audit trail what has become of a node.
pub(super) fn note_node(control: &mut impl CallControl, news: String) {
    tracing::info!("{news}");
    control.note(Event::new(EventKind::Node).with_detail(news));
}
