//! A media node's side of its link. Its workers need nothing from it, so they go on while there is no owner.

use super::greeting::Greeter;
use super::link::{self, Outbox};
use super::protocol::{Down, Purpose, Up};
use crate::ServerError;
use crate::procedures::Capacity;
use crate::server::{Capturing, MediaReading};
use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{CallId, Command, Event, Happening, LegId};
use talkplane_dataplane::{CommandError, Controller, Monitor};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval};

const TICK: Duration = Duration::from_millis(10);
const REPORT_EVERY: Duration = Duration::from_millis(200);
/// A capture that is further behind waits in its ring, whose losses are counted.
const CAPTURE_BACKLOG: usize = 4 << 20;

pub(super) struct Agent {
    controller: Controller,
    monitor: Monitor,
    greeter: Arc<Greeter>,
    draining: watch::Sender<bool>,
    /// For an owner that has missed their events.
    talkers: BTreeSet<(CallId, LegId)>,
    capture: Option<Capturing>,
    /// A step's commands have come only in part, and keys must not be swept between them.
    is_in_step: bool,
}

impl Agent {
    pub(super) fn new(
        controller: Controller,
        monitor: Monitor,
        greeter: Arc<Greeter>,
        draining: watch::Sender<bool>,
    ) -> Self {
        Self {
            controller,
            monitor,
            greeter,
            draining,
            talkers: BTreeSet::new(),
            capture: None,
            is_in_step: false,
        }
    }

    /// Returns once the node has drained.
    pub(super) async fn run(mut self, capacity: Capacity) -> Result<(), ServerError> {
        let (greeter, mut tick) = (self.greeter.clone(), interval(TICK));
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            (self.capture, self.is_in_step) = (None, false);
            let mut owner = pin!(greeter.owner(Purpose::Media(capacity.clone())));
            let (stream, term) = loop {
                tokio::select! {
                    linked = &mut owner => break linked,
                    _ = tick.tick() => drop(self.events()),
                }
                if *self.draining.borrow() && self.is_empty() {
                    return Ok(());
                }
            };
            let (inbox, outbox) = link::open(stream, greeter.settings.lease);
            outbox.tell(&self.holdings());
            tracing::info!(term, "the workers take their commands from the owner");
            let (mut inbox, mut deposed, mut report_at) =
                (inbox.spawn(), pin!(greeter.deposed(term)), Instant::now());
            loop {
                let message = tokio::select! {
                    biased;
                    () = &mut deposed => break,
                    _ = tick.tick() => if self.report(&outbox, &mut report_at) { continue } else { break },
                    message = inbox.recv() => message,
                };
                match message.map(|(message, _)| message) {
                    Some(Down::Commands { commands, goes_on }) => {
                        self.is_in_step = goes_on;
                        commands.iter().try_for_each(|command| self.obey(command, &outbox))?;
                    }
                    Some(Down::Capture(call)) => self.capture(call, &outbox),
                    Some(Down::Drain) => _ = self.draining.send_replace(true),
                    Some(Down::Released) => return Ok(()),
                    Some(Down::Refused(reason)) => {
                        greeter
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

    fn is_empty(&self) -> bool {
        self.controller.holdings().next().is_none()
    }

    fn holdings(&mut self) -> Up {
        self.events();
        Up::Holdings {
            generation: self.controller.generation(),
            calls: self.controller.holdings().collect(),
            talkers: self.talkers.iter().map(|(_, leg)| *leg).collect(),
            is_draining: *self.draining.borrow(),
        }
    }

    fn obey(&mut self, command: &Command, outbox: &Outbox) -> Result<(), ServerError> {
        match self.controller.apply(command) {
            Err(error @ CommandError::Stalled) => return Err(ServerError(error.to_string())),
            Err(error) => _ = outbox.tell(&Up::Refused(command.call, error.to_string())),
            Ok(()) => {}
        }
        Ok(())
    }

    fn events(&mut self) -> Vec<Event> {
        let events: Vec<_> =
            if self.is_in_step { Vec::new() } else { self.controller.events().collect() };
        for event in &events {
            match event.what {
                Happening::TalkStarted(leg) => _ = self.talkers.insert((event.call, leg)),
                Happening::TalkEnded(leg) => _ = self.talkers.remove(&(event.call, leg)),
                _ => {}
            }
        }
        events
    }

    /// False if the link has failed.
    fn report(&mut self, outbox: &Outbox, report_at: &mut Instant) -> bool {
        while let Some((time, frame)) = self.capture.as_mut().and_then(Capturing::next_frame) {
            if !outbox.send(&Up::Captured(time), &frame, CAPTURE_BACKLOG) {
                break;
            }
        }
        if self.capture.take_if(|capture| capture.is_finished()).is_some() {
            outbox.tell(&Up::CaptureEnded);
        }
        if Instant::now() >= *report_at {
            *report_at = Instant::now() + REPORT_EVERY;
            self.talkers.retain(|(call, _)| self.controller.is_open(*call));
            outbox.tell(&Up::Report {
                reading: MediaReading::of(&self.monitor),
                is_draining: *self.draining.borrow(),
            });
        }
        let events = self.events();
        events.is_empty() || outbox.tell(&Up::Events(events))
    }

    fn capture(&mut self, call: Option<CallId>, outbox: &Outbox) {
        self.capture =
            call.and_then(|call| Capturing::start(&mut self.controller, &self.monitor, call).ok());
        if call.is_some() && self.capture.is_none() {
            outbox.tell(&Up::CaptureEnded);
        }
    }
}
