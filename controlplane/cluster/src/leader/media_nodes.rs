//! The media nodes: their commands and events, and when their calls have to move.

use super::acceptor::LinkId;
use super::call_control::{CallControl, note_node};
use crate::capture::Capturing;
use crate::link::Outbox;
use crate::protocol::{FromLeader, MediaReading, ToLeader};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use talkplane_dataplane::Loads;
use talkplane_dataplane::table::{CallId, Command};
use talkplane_mcptt::{Capacity, MigrationMode, NodeId, System};
use tokio::sync::mpsc;

/// How long a draining node's call may wait for a pause, and a lost node's for capacity elsewhere.
const MIGRATION_TIMEOUT: Duration = Duration::from_secs(30);
/// How many sessions are moved at each review, so that other work goes on meanwhile.
const MOVES_AT_ONCE: usize = 500;
const COMMANDS_IN_A_FRAME: usize = 256;
const CAPTURED_FRAMES: usize = 16_384;

/// What the leader knows of the nodes that it does not hear from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outlook<'a> {
    /// These have a lease.
    Leased(&'a [NodeId]),
    /// Nothing, for want of etcd, but that no other control node leads them.
    Isolated,
    /// Nothing: they may be serving their calls under another leader.
    Divided,
}

/// A media node's present link.
struct Link {
    id: LinkId,
    outbox: Outbox,
    /// The number of the last command. Until the node has said what it holds, it is sent none.
    generation: Option<u64>,
    commands: Vec<Command>,
    capture: Option<mpsc::Sender<(Duration, Vec<u8>)>>,
}

/// One run of a media node.
struct Node {
    name: String,
    link: Option<Link>,
    heard: Instant,
    lost_since: Option<Instant>,
    draining_since: Option<Instant>,
    reading: Option<MediaReading>,
}

impl Node {
    fn new(capacity: &Capacity) -> Self {
        let (name, heard) = (capacity.name.clone().unwrap_or_default(), Instant::now());
        Self { name, link: None, heard, lost_since: None, draining_since: None, reading: None }
    }

    fn is_linked(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.generation.is_some())
    }

    /// Whether its own media link is down, which makes it as good as gone.
    fn is_cut_off(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| !reading.link_up)
    }

    /// Whether it takes new calls.
    fn is_open(&self) -> bool {
        self.is_linked() && self.draining_since.is_none() && !self.is_cut_off()
    }

    /// Whether it has been without a link for half a lease and etcd agrees, or else for two leases. Without
    /// etcd it has one.
    fn is_lost(&self, id: NodeId, outlook: Outlook, lease: Duration) -> bool {
        let longest_silence = match outlook {
            Outlook::Leased(leased) if leased.contains(&id) => 2 * lease,
            Outlook::Leased(_) => lease / 2,
            Outlook::Isolated | Outlook::Divided => lease,
        };
        !self.is_linked() && self.heard.elapsed() > longest_silence
    }

    /// How urgently its calls must move, if they must.
    fn migration_mode(&self) -> Option<MigrationMode> {
        let is_overdue = |since: Instant| since.elapsed() > MIGRATION_TIMEOUT;
        if let Some(since) = self.lost_since {
            return Some(if is_overdue(since) {
                MigrationMode::LastAttempt
            } else {
                MigrationMode::NodeLost
            });
        }
        if self.is_linked() && self.is_cut_off() {
            return Some(MigrationMode::Immediate);
        }
        let since = self.draining_since?;
        Some(if is_overdue(since) {
            MigrationMode::Immediate
        } else {
            MigrationMode::BetweenBursts
        })
    }

    /// Sends the commands that wait. False if its link is too far behind.
    fn flush(&mut self, goes_on: bool) -> bool {
        let Some(link) = self.link.as_mut().filter(|link| !link.commands.is_empty()) else {
            return true;
        };
        link.outbox
            .tell(&FromLeader::Commands { commands: std::mem::take(&mut link.commands), goes_on })
    }
}

/// Whether a call, or a segment of one, is on a node.
fn is_on(system: &System, call: CallId, node: NodeId) -> bool {
    system.view().segment(call).is_some_and(|segment| segment.worker.node == node)
}

/// Whether nothing is on a node.
fn is_idle(system: &System, node: NodeId) -> bool {
    system.view().load(node) == (0, 0)
}

/// Puts nothing more on a node that is out of touch, and forgets the load that it last reported.
fn close(node: NodeId, control: &mut impl CallControl) {
    control.act(|system| {
        system.open_node(node, false);
        system.set_loads(node, Loads::default());
    });
}

/// Every media node that is linked, or still has calls.
pub(super) struct MediaNodes(BTreeMap<NodeId, Node>);

impl MediaNodes {
    pub(super) fn new(system: &System) -> Self {
        Self(system.view().nodes().map(|(id, capacity)| (id, Node::new(capacity))).collect())
    }

    pub(super) fn is_linked(&self, id: NodeId) -> bool {
        self.0.get(&id).is_some_and(Node::is_linked)
    }

    pub(super) fn is_draining(&self, id: NodeId) -> bool {
        self.0.get(&id).is_some_and(|node| node.draining_since.is_some())
    }

    pub(super) fn outbox(&self, id: NodeId) -> Option<&Outbox> {
        Some(&self.0.get(&id)?.link.as_ref()?.outbox)
    }

    /// How many nodes take new calls.
    pub(super) fn open(&self) -> usize {
        self.0.values().filter(|node| node.is_open()).count()
    }

    pub(super) fn readings(&self) -> BTreeMap<String, MediaReading> {
        let linked = self.0.values().filter(|node| node.is_linked());
        linked.filter_map(|node| Some((node.name.clone(), node.reading.clone()?))).collect()
    }

    /// Takes a node's new link, unless its IP versions are not the other nodes'.
    pub(super) fn link(
        &mut self,
        link: LinkId,
        id: NodeId,
        capacity: Capacity,
        outbox: Outbox,
        control: &mut impl CallControl,
    ) {
        let versions = |node: &Capacity| {
            [false, true].map(|v6| node.addresses.iter().any(|own| own.addr().is_ipv6() == v6))
        };
        if control.system().view().nodes().any(|(_, other)| versions(other) != versions(&capacity))
        {
            outbox.tell(&FromLeader::Refused(
                "its media.address must have the same IP versions as the other nodes'".into(),
            ));
            return;
        }
        let node = self.0.entry(id).or_insert_with(|| Node::new(&capacity));
        node.link =
            Some(Link { id: link, outbox, generation: None, commands: Vec::new(), capture: None });
        control.act(|system| {
            system.add_node(id, capacity);
            system.open_node(id, false);
        });
    }

    pub(super) fn unlink(
        &mut self,
        link: LinkId,
        id: NodeId,
        heard: Instant,
        control: &mut impl CallControl,
    ) {
        if let Some(node) =
            self.0.get_mut(&id).filter(|node| node.link.as_ref().is_some_and(|own| own.id == link))
        {
            (node.link, node.heard) = (None, heard);
            close(id, control);
        }
    }

    /// Handles a message on a node's present link.
    pub(super) fn hear(
        &mut self,
        link: LinkId,
        id: NodeId,
        message: ToLeader,
        body: Vec<u8>,
        control: &mut impl CallControl,
    ) {
        if matches!(message, ToLeader::Holdings { .. }) {
            // What was meant for it until now is part of what it has missed.
            self.send_commands(control);
        }
        let Some(node) = self.0.get_mut(&id) else { return };
        let Some(own) = node.link.as_mut().filter(|own| own.id == link) else { return };
        node.heard = Instant::now();
        let is_draining = match message {
            ToLeader::Holdings { generation, calls, talkers, is_draining } => {
                (own.generation, node.lost_since) = (Some(generation), None);
                control.act(|system| system.reconcile(id, calls, &talkers));
                note_node(control, format!("the media node {} is linked", node.name));
                is_draining
            }
            ToLeader::Report { reading, is_draining } => {
                control.act(|system| system.set_loads(id, reading.loads.clone()));
                node.reading = Some(*reading);
                is_draining
            }
            ToLeader::Events(events) => {
                for event in events {
                    if is_on(control.system(), event.call, id) {
                        control.media_event(event);
                    }
                }
                return;
            }
            ToLeader::Refused(call, cause) if is_on(control.system(), call, id) => {
                tracing::error!(
                    call = call.0,
                    node = node.name,
                    "the data plane refused a command: {cause}"
                );
                return control.media_failed(call);
            }
            ToLeader::Captured(time) => {
                let _ = own.capture.as_ref().map(|capture| capture.try_send((time, body)));
                return;
            }
            ToLeader::CaptureEnded => return own.capture = None,
            _ => return,
        };
        if is_draining && node.draining_since.is_none() {
            node.draining_since = Some(node.heard);
            note_node(control, format!("the media node {} is draining", node.name));
        }
        control.act(|system| system.open_node(id, node.is_open()));
    }

    /// Numbers the waiting commands for their nodes, and sends them. A node that misses some is reconciled when it links.
    pub(super) fn send_commands(&mut self, control: &mut impl CallControl) {
        let mut behind = Vec::new();
        while let Some((id, command)) = control.poll_command() {
            let Some(node) = self.0.get_mut(&id) else { continue };
            if node.link.as_ref().is_some_and(|link| link.commands.len() == COMMANDS_IN_A_FRAME)
                && !node.flush(true)
            {
                node.link = None;
                behind.push(id);
            }
            if let Some(Link { generation: Some(generation), commands, .. }) = &mut node.link {
                *generation += 1;
                commands.push(Command { generation: *generation, ..command });
            }
        }
        for (id, node) in &mut self.0 {
            if !node.flush(false) {
                node.link = None;
                behind.push(*id);
            }
        }
        behind.into_iter().for_each(|id| close(id, control));
    }

    /// Finds the nodes that are lost, moves calls off those and draining ones, and forgets those that are done.
    pub(super) fn review(
        &mut self,
        outlook: Outlook,
        lease: Duration,
        control: &mut impl CallControl,
    ) {
        let has_room = self.open() > 0;
        self.0.retain(|&id, node| {
            if node.lost_since.is_none() && node.is_lost(id, outlook, lease) {
                node.lost_since = Some(Instant::now());
                let has_drained = node.draining_since.is_some() && is_idle(control.system(), id);
                let fate = if has_drained { "has left" } else { "is lost" };
                note_node(control, format!("the media node {} {fate}", node.name));
            }
            if let Some(link) = &mut node.link
                && link.capture.take_if(|capture| capture.is_closed()).is_some()
            {
                link.outbox.tell(&FromLeader::Capture(None));
            }
            // Moving or ending its calls would take them from clients for whom they go on. Those who are on our side
            // call again, unless there is nowhere to put a call.
            if outlook == Outlook::Divided && node.lost_since.is_some() {
                if !has_room {
                    return true;
                }
                control.abandon(id);
            }
            let Some(mode) = node.migration_mode() else { return true };
            if !is_idle(control.system(), id) {
                control.act(|system| system.evacuate(id, mode, MOVES_AT_ONCE));
            } else if node.lost_since.is_some() {
                return !control.act(|system| system.remove_node(id));
            } else if let (Some(link), Some(_)) = (&node.link, node.draining_since) {
                link.outbox.tell(&FromLeader::Released);
            }
            true
        });
    }

    /// Starts to capture a call's packets. `None` if the node with its floor is out of touch.
    pub(super) fn capture(&mut self, system: &System, call: CallId) -> Option<Capturing> {
        let link = self.0.get_mut(&system.view().segment(call)?.worker.node)?.link.as_mut()?;
        let (capture, frames) = mpsc::channel(CAPTURED_FRAMES);
        link.capture = Some(capture);
        link.outbox.tell(&FromLeader::Capture(Some(call))).then_some(Capturing::Remote(frames))
    }
}
