//! The media nodes: their commands and events, and when their calls have to move.

use super::{LinkId, note};
use crate::cluster::link::Outbox;
use crate::cluster::protocol::{Down, Up};
use crate::procedures::{Capacity, MigrationMode, NodeId, System};
use crate::server::{Capturing, MediaReading};
use crate::sip::Service;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{CallId, Command};
use tokio::sync::mpsc;

/// How long a draining node's call may wait for a pause, and a lost node's for room.
const PATIENCE: Duration = Duration::from_secs(30);
/// How many sessions are moved at each review, so that other work goes on meanwhile.
const MOVES_AT_ONCE: usize = 500;
const COMMANDS_IN_A_FRAME: usize = 256;
const CAPTURED_FRAMES: usize = 16_384;

struct Link {
    id: LinkId,
    outbox: Outbox,
    /// Of the last command. Until the node has said what it holds, it is sent none.
    generation: Option<u64>,
    commands: Vec<Command>,
    capture: Option<mpsc::Sender<(Duration, Vec<u8>)>>,
}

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

    /// One whose own network is down is as good as gone.
    fn is_cut_off(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| !reading.link_up)
    }

    fn is_open(&self) -> bool {
        self.is_linked() && self.draining_since.is_none() && !self.is_cut_off()
    }

    /// False if its link is too far behind.
    fn flush(&mut self, goes_on: bool) -> bool {
        let Some(link) = self.link.as_mut().filter(|link| !link.commands.is_empty()) else {
            return true;
        };
        link.outbox.tell(&Down::Commands { commands: std::mem::take(&mut link.commands), goes_on })
    }
}

pub(crate) struct MediaNodes(BTreeMap<NodeId, Node>);

impl MediaNodes {
    pub(super) fn new(system: &System) -> Self {
        Self(system.nodes().map(|(id, capacity)| (id, Node::new(capacity))).collect())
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

    pub(super) fn open(&self) -> usize {
        self.0.values().filter(|node| node.is_open()).count()
    }

    pub(crate) fn readings(&self) -> Vec<(Option<String>, MediaReading)> {
        let linked = self.0.values().filter(|node| node.is_linked());
        let by_name: BTreeMap<_, _> = linked
            .filter_map(|node| Some((Some(node.name.clone()), node.reading.clone()?)))
            .collect();
        by_name.into_iter().collect()
    }

    pub(super) fn link(
        &mut self,
        link: LinkId,
        id: NodeId,
        capacity: Capacity,
        outbox: Outbox,
        service: &mut Service,
    ) {
        let versions = |node: &Capacity| {
            [false, true].map(|v6| node.addresses.iter().any(|own| own.addr().is_ipv6() == v6))
        };
        if service.system.nodes().any(|(_, other)| versions(other) != versions(&capacity)) {
            outbox.tell(&Down::Refused(
                "its media.address must have the same IP versions as the other nodes'".into(),
            ));
            return;
        }
        let node = self.0.entry(id).or_insert_with(|| Node::new(&capacity));
        node.link =
            Some(Link { id: link, outbox, generation: None, commands: Vec::new(), capture: None });
        service.act(|system| system.add_node(id, capacity));
        service.system.open_node(id, false);
    }

    pub(super) fn unlink(
        &mut self,
        link: LinkId,
        id: NodeId,
        heard: Instant,
        service: &mut Service,
    ) {
        if let Some(node) =
            self.0.get_mut(&id).filter(|node| node.link.as_ref().is_some_and(|own| own.id == link))
        {
            (node.link, node.heard) = (None, heard);
            service.system.open_node(id, false);
        }
    }

    pub(super) fn hear(
        &mut self,
        link: LinkId,
        id: NodeId,
        message: Up,
        body: Vec<u8>,
        service: &mut Service,
    ) {
        if matches!(message, Up::Holdings { .. }) {
            // What was meant for it until now is part of what it has missed.
            self.dispatch(service);
        }
        let Some(node) = self.0.get_mut(&id) else { return };
        let Some(own) = node.link.as_mut().filter(|own| own.id == link) else { return };
        let has = |service: &Service, call| {
            service.system.part(call).is_some_and(|part| part.worker.node == id)
        };
        node.heard = Instant::now();
        let is_draining = match message {
            Up::Holdings { generation, calls, talkers, is_draining } => {
                (own.generation, node.lost_since) = (Some(generation), None);
                service.act(|system| system.reconcile(id, &calls, &talkers));
                note(service, format!("the media node {} is linked", node.name));
                is_draining
            }
            Up::Report { reading, is_draining } => {
                node.reading = Some(reading);
                is_draining
            }
            Up::Events(events) => {
                return events.into_iter().for_each(|event| {
                    _ = has(service, event.call).then(|| service.media_event(event))
                });
            }
            Up::Refused(call, cause) if has(service, call) => {
                tracing::error!(
                    call = call.0,
                    node = node.name,
                    "the data plane refused a command: {cause}"
                );
                return service.media_failed(call);
            }
            Up::Captured(time) => {
                let _ = own.capture.as_ref().map(|capture| capture.try_send((time, body)));
                return;
            }
            Up::CaptureEnded => return own.capture = None,
            _ => return,
        };
        if is_draining && node.draining_since.is_none() {
            node.draining_since = Some(node.heard);
            note(service, format!("the media node {} is draining", node.name));
        }
        service.system.open_node(id, node.is_open());
    }

    /// Numbers the waiting commands for their nodes, and sends them. A node that misses some is reconciled when it links.
    pub(crate) fn dispatch(&mut self, service: &mut Service) {
        let mut behind = Vec::new();
        while let Some((id, command)) = service.poll_command() {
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
        behind.into_iter().for_each(|id| service.system.open_node(id, false));
    }

    /// A node without a link is lost once etcd agrees, or else after two leases.
    pub(super) fn review(&mut self, leased: &[NodeId], lease: Duration, service: &mut Service) {
        self.0.retain(|&id, node| {
            let silence = node.heard.elapsed();
            let is_lost = !node.is_linked()
                && (silence > 2 * lease || silence > lease / 2 && !leased.contains(&id));
            if is_lost && node.lost_since.is_none() {
                node.lost_since = Some(Instant::now());
                let has_drained =
                    node.draining_since.is_some() && service.system.burden(id) == (0, 0);
                note(
                    service,
                    format!(
                        "the media node {} {}",
                        node.name,
                        if has_drained { "has left" } else { "is lost" }
                    ),
                );
            }
            if let Some(link) = &mut node.link
                && link.capture.take_if(|capture| capture.is_closed()).is_some()
            {
                link.outbox.tell(&Down::Capture(None));
            }
            let haste = match (node.lost_since, node.draining_since) {
                (Some(since), _) if since.elapsed() > PATIENCE => MigrationMode::LastAttempt,
                (Some(_), _) => MigrationMode::NodeLost,
                _ if node.is_linked() && node.is_cut_off() => MigrationMode::Immediate,
                (_, Some(since)) if since.elapsed() > PATIENCE => MigrationMode::Immediate,
                (_, Some(_)) => MigrationMode::BetweenBursts,
                _ => return true,
            };
            if service.system.burden(id) != (0, 0) {
                service.act(|system| system.evacuate(id, haste, MOVES_AT_ONCE));
            } else if node.lost_since.is_some() {
                return !service.act(|system| system.remove_node(id));
            } else if let (Some(link), Some(_)) = (&node.link, node.draining_since) {
                link.outbox.tell(&Down::Released);
            }
            true
        });
    }

    /// `None` if the node with its floor is out of touch.
    pub(crate) fn capture(&mut self, system: &System, call: CallId) -> Option<Capturing> {
        let link = self.0.get_mut(&system.part(call)?.worker.node)?.link.as_mut()?;
        let (capture, frames) = mpsc::channel(CAPTURED_FRAMES);
        link.capture = Some(capture);
        link.outbox.tell(&Down::Capture(Some(call))).then_some(Capturing::Remote(frames))
    }
}
