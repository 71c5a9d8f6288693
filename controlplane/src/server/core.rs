//! What the control plane's one thread owns, and how each step's results leave it.

use super::triage::Triage;
use crate::journal::{Event, Feed, timestamp};
use crate::procedures::Clocks;
use crate::sip::Service;
use crate::store::{Line, Saver};
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use talkplane_dataplane::{CommandError, Controller};
use talkplane_sip::transport::{Delivery, Transport};
use talkplane_sip::{Flow, Protocol, overload};

/// How long an answer waits for what it acknowledges to be stored. A call waits far less.
const PATIENCE: Duration = Duration::from_secs(2);
const CALLERS_PATIENCE: Duration = Duration::from_millis(100);
const MAX_HELD: usize = 20_000;
/// How many messages are read for each batch that is handled, at most.
const READ_AHEAD: usize = 2048;

/// Who sent the message that is being handled, and whether it starts or changes a call.
pub(super) type Sender = (Flow, bool);

struct Held {
    batch: u64,
    until: Instant,
    flow: Flow,
    message: Vec<u8>,
}

pub(crate) struct Core {
    pub(crate) service: Service,
    pub(crate) controller: Controller,
    pub(crate) feed: Feed,
    pub(crate) saver: Saver,
    pub(crate) is_durable: bool,
    pub(crate) stops_when_drained: bool,
    /// Messages that were refused or dropped for overload.
    pub(crate) shed: u64,
    pub(crate) transport: Transport,
    triage: Triage,
    /// Other answers, and those to callers. Each is in the order of its deadlines.
    held: [VecDeque<Held>; 2],
}

impl Core {
    pub(super) fn new(
        service: Service,
        transport: Transport,
        controller: Controller,
        saver: Saver,
        is_durable: bool,
    ) -> Self {
        Self {
            service,
            controller,
            feed: Feed::default(),
            saver,
            is_durable,
            stops_when_drained: false,
            shed: 0,
            transport,
            triage: Triage::default(),
            held: Default::default(),
        }
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.triage.len() > 0
    }

    pub(super) fn take_in(&mut self, delivery: Delivery) {
        match delivery {
            Delivery::Received(flow, bytes) => {
                if let Err(bytes) =
                    self.triage.offer(flow, bytes, self.service.source_of(flow), Instant::now())
                {
                    self.shed += 1;
                    overload::refusal(&bytes)
                        .into_iter()
                        .for_each(|refusal| self.transport.send(flow, refusal));
                }
            }
            Delivery::Undeliverable(bytes) => self.service.undeliverable(&bytes),
        }
    }

    pub(super) fn read_ahead(&mut self) {
        for _ in 0..READ_AHEAD {
            let Some(delivery) = self.transport.try_receive() else { break };
            self.take_in(delivery);
        }
    }

    /// Handles the one message whose turn it is.
    pub(super) fn serve_next(&mut self) -> Option<Sender> {
        let ((flow, bytes), service) = (self.triage.next()?, &mut self.service);
        service.advance(Instant::now());
        service.certificate =
            (flow.protocol == Protocol::Tls).then(|| self.transport.certificate(flow)).flatten();
        service.receive(flow, &bytes);
        let proven = service.proven.take();
        if flow.protocol != Protocol::Udp && (proven.is_some() || service.is_trusted(flow)) {
            self.transport.vouch(flow, proven.map(|user| user.number()));
        }
        Some((flow, bytes.starts_with(b"INVITE") || bytes.starts_with(b"REFER")))
    }

    pub(super) fn tick(&mut self) {
        self.service.advance(Instant::now());
        self.controller.events().for_each(|event| self.service.media_event(event));
    }

    pub(super) fn is_drained(&self) -> bool {
        self.stops_when_drained && self.service.system.size().0 == 0
    }

    /// Publishes the events so far, and has the changes stored. Returns the batch that will hold them, if any.
    pub(crate) fn save(&mut self) -> Option<u64> {
        let clocks = Clocks::now();
        let records =
            if self.is_durable { self.service.changed_records(clocks) } else { Vec::new() };
        self.service.forget_changes();
        let Service { events, past_calls, .. } = &mut self.service;
        let times = events
            .iter_mut()
            .map(|event| &mut event.time)
            .chain(past_calls.iter_mut().map(|call| &mut call.time));
        times.for_each(|time| *time = timestamp(clocks.1));
        let audited = events.iter().filter(|event| event.kind.is_audited()).map(Line::from);
        let batch = self.saver.add(records, audited.chain(past_calls.drain(..).map(Line::from)));
        events.drain(..).for_each(|event| self.feed.publish(event));
        self.saver.write(clocks.0);
        batch
    }

    pub(crate) fn note(&mut self, event: Event) {
        self.service.events.push(event);
    }

    pub(super) fn flush(&mut self, sender: Option<Sender>) -> Result<(), CommandError> {
        while let Some(command) = self.service.poll_command() {
            match self.controller.apply(&command) {
                Ok(()) => {}
                Err(CommandError::Stalled) => return Err(CommandError::Stalled),
                Err(error) => {
                    tracing::error!(
                        call = command.call.0,
                        "the data plane refused a command: {error}"
                    );
                    self.service.media_failed(&command);
                }
            }
        }
        let (batch, now) = (self.save().filter(|_| self.is_durable), Instant::now());
        for queue in &mut self.held {
            while let Some(Held { flow, message, .. }) =
                queue.pop_front_if(|held| self.saver.has_ended(held.batch) || now >= held.until)
            {
                send(&mut self.transport, &self.service, flow, message);
            }
        }
        // Only whoever caused a change waits for it, and only for its answer.
        let mut is_answered = false;
        while let Some((flow, message)) = self.service.poll_transmit() {
            let waits = sender.zip(batch).filter(|((from, is_call), _)| {
                *from == flow && self.held[usize::from(*is_call)].len() < MAX_HELD
            });
            let is_answer = waits.is_some() && message.starts_with(b"SIP/2.0 2");
            is_answered |= is_answer;
            match waits.filter(|((_, is_call), _)| is_answer || is_answered && !is_call) {
                Some(((_, is_call), batch)) => {
                    let until = now + if is_call { CALLERS_PATIENCE } else { PATIENCE };
                    self.held[usize::from(is_call)].push_back(Held { batch, until, flow, message });
                }
                None => send(&mut self.transport, &self.service, flow, message),
            }
        }
        Ok(())
    }
}

/// Only a partner has a name that a new TLS connection could check.
fn send(transport: &mut Transport, service: &Service, flow: Flow, message: Vec<u8>) {
    transport.send_to(
        flow,
        (flow.protocol == Protocol::Tls).then(|| service.partner_at(flow)).flatten(),
        message,
    );
}
