//! A media node's side of its link. Its workers need nothing from it, so they go on while there is no leader.

use crate::capture::Capturing;
use crate::error::ClusterError;
use crate::handshake::Handshaker;
use crate::link::{self, Outbox};
use crate::protocol::{FromLeader, MediaReading, NodeCapacity, Purpose, ToLeader};
use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{CallId, Change, Command, Event, Happening, LegId};
use talkplane_dataplane::{CommandError, Controller, Monitor};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval};

const TICK: Duration = Duration::from_millis(10);
const REPORT_EVERY: Duration = Duration::from_millis(200);
/// How many bytes may wait for the link before a capture is left in its ring, whose losses are counted.
const CAPTURE_BACKLOG: usize = 4 << 20;

/// The relay between a media node's workers and the leader.
pub(crate) struct MediaAgent {
    controller: Controller,
    monitor: Monitor,
    handshaker: Arc<Handshaker>,
    draining: watch::Sender<bool>,
    /// The legs that have the floor, for a leader that has missed their events.
    talkers: BTreeSet<(CallId, LegId)>,
    capture: Option<Capturing>,
    /// Whether a step's commands have come only in part. Keys must not be swept between them.
    is_in_step: bool,
    /// Whether the present leader has asked what calls send. One of the first release could not read the answer.
    reports_traffic: bool,
}

impl MediaAgent {
    pub(crate) fn new(
        controller: Controller,
        monitor: Monitor,
        handshaker: Arc<Handshaker>,
        draining: watch::Sender<bool>,
    ) -> Self {
        Self {
            controller,
            monitor,
            handshaker,
            draining,
            talkers: BTreeSet::new(),
            capture: None,
            is_in_step: false,
            reports_traffic: false,
        }
    }

    /// Serves each leader in turn, and returns once the node has drained.
    pub(crate) async fn run(mut self, capacity: NodeCapacity) -> Result<(), ClusterError> {
        let (handshaker, mut tick) = (self.handshaker.clone(), interval(TICK));
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            (self.capture, self.is_in_step, self.reports_traffic) = (None, false, false);
            let mut leader = pin!(handshaker.link_to_leader(Purpose::Media(capacity.clone())));
            let replacements = || handshaker.view().borrow().replacements();
            let before = replacements();
            let (stream, term) = loop {
                tokio::select! {
                    linked = &mut leader => break linked,
                    _ = tick.tick() => drop(self.events()),
                }
                if replacements() > before {
                    self.fall_silent()?;
                }
                if *self.draining.borrow() && self.is_empty() {
                    return Ok(());
                }
            };
            let (inbox, outbox) = link::open(stream, handshaker.lease());
            outbox.tell_at_length(self.holdings()).await;
            tracing::info!(term, "the workers take their commands from the owner");
            let mut inbox = inbox.spawn();
            let mut deposed = pin!(handshaker.deposed(term));
            let mut report_at = Instant::now();
            loop {
                let message = tokio::select! {
                    biased;
                    () = &mut deposed => break,
                    _ = tick.tick() => if self.report(&outbox, &mut report_at) { continue } else { break },
                    message = inbox.recv() => message,
                };
                match message.map(|(message, _)| message) {
                    Some(FromLeader::Commands { commands, goes_on }) => {
                        self.is_in_step = goes_on;
                        commands.iter().try_for_each(|command| self.obey(command, &outbox))?;
                    }
                    Some(FromLeader::Capture(call)) => self.capture(call, &outbox),
                    Some(FromLeader::Drain) => _ = self.draining.send_replace(true),
                    Some(FromLeader::Released) => return Ok(()),
                    Some(FromLeader::Refused(reason)) => {
                        handshaker
                            .refused(
                                format!("the owner refuses this node: {reason}"),
                                self.is_empty(),
                            )
                            .await
                    }
                    _ => break,
                }
            }
            tracing::warn!(term, "the owner is away, and calls go on");
        }
    }

    /// Closes every call, since etcd says that they have been moved. A multicast listener would hear both nodes.
    fn fall_silent(&mut self) -> Result<(), ClusterError> {
        for (call, _) in Vec::from_iter(self.controller.holdings()) {
            let generation = self.controller.generation() + 1;
            let close = Command { generation, call, change: Change::Close };
            self.controller.apply(&close).map_err(ClusterError::new)?;
            tracing::warn!(
                call = call.0,
                "the owner has replaced this node, so its call is closed"
            );
        }
        Ok(())
    }

    fn is_empty(&self) -> bool {
        self.controller.holdings().next().is_none()
    }

    fn holdings(&mut self) -> ToLeader {
        self.events();
        ToLeader::Holdings {
            generation: self.controller.generation(),
            calls: self.controller.holdings().collect(),
            talkers: self.talkers.iter().map(|(_, leg)| *leg).collect(),
            is_draining: *self.draining.borrow(),
        }
    }

    fn obey(&mut self, command: &Command, outbox: &Outbox) -> Result<(), ClusterError> {
        self.reports_traffic |=
            matches!(&command.change, Change::Open(call) if call.reports_traffic);
        match self.controller.apply(command) {
            Err(error @ CommandError::Stalled) => return Err(ClusterError::new(error)),
            Err(error) => _ = outbox.tell(&ToLeader::Refused(command.call, error.to_string())),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Takes the workers' events, and notes who is talking.
    fn events(&mut self) -> Vec<Event> {
        let mut events: Vec<_> =
            if self.is_in_step { Vec::new() } else { self.controller.events().collect() };
        // A call that moves is offered anew, so no leader needs these, and one of the first release cannot read them.
        events.retain(|event| !matches!(event.what, Happening::Sequence(_)));
        events.retain(|event| self.reports_traffic || !matches!(event.what, Happening::Sent(_)));
        for event in &events {
            match event.what {
                Happening::TalkStarted(leg) => _ = self.talkers.insert((event.call, leg)),
                Happening::TalkEnded(leg) => _ = self.talkers.remove(&(event.call, leg)),
                _ => {}
            }
        }
        events
    }

    /// Sends captured frames, events and, when they are due, the counters. False if the link has failed.
    fn report(&mut self, outbox: &Outbox, report_at: &mut Instant) -> bool {
        while let Some((time, frame)) = self.capture.as_mut().and_then(Capturing::next_frame) {
            if !outbox.send(&ToLeader::Captured(time), &frame, CAPTURE_BACKLOG) {
                break;
            }
        }
        if self.capture.take_if(|capture| capture.is_finished()).is_some() {
            outbox.tell(&ToLeader::CaptureEnded);
        }
        if Instant::now() >= *report_at {
            *report_at = Instant::now() + REPORT_EVERY;
            self.talkers.retain(|(call, _)| self.controller.is_open(*call));
            outbox.tell(&ToLeader::Report {
                reading: MediaReading::of(&self.monitor).into(),
                is_draining: *self.draining.borrow(),
            });
        }
        let events = self.events();
        events.is_empty() || outbox.tell(&ToLeader::Events(events))
    }

    fn capture(&mut self, call: Option<CallId>, outbox: &Outbox) {
        self.capture =
            call.and_then(|call| Capturing::start(&mut self.controller, &self.monitor, call).ok());
        if call.is_some() && self.capture.is_none() {
            outbox.tell(&ToLeader::CaptureEnded);
        }
    }
}
