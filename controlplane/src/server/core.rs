//! What the control plane's one thread owns, and how each step's results leave it.

use super::handle::Query;
use super::io::Io;
use super::overload::OverloadControl;
use crate::error::Halt;
use crate::journal::{Event, Feed, timestamp};
use crate::procedures::Clocks;
use crate::sip::Service;
use crate::store::{Line, WriteBatcher};
use std::collections::{HashSet, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_sip::transport::Delivery;
use talkplane_sip::{Flow, Protocol, overload};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

/// How often the workers' events are fetched, since they wake nobody. Timers run on the same beat.
const TICK: Duration = Duration::from_millis(10);
/// How long clients have to answer the BYEs of a stopping server: three sends over UDP.
const BYE_TIMEOUT: Duration = Duration::from_secs(2);
/// How many messages are handled between two looks at everything else, each of which is a system call.
const BATCH: usize = 16;
/// How long an answer waits for what it acknowledges to be stored. A call waits far less.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a cluster's answer waits for the store: as long as SIP does.
///
/// A leader may lose all that is not stored, and steps down if storing takes long.
const LEADER_STORE_TIMEOUT: Duration = Duration::from_secs(32);
/// How long the answer to a caller waits for the store.
const CALL_STORE_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_HELD: usize = 20_000;
/// How many messages are read for each batch that is handled, at most.
const READ_AHEAD: usize = 2048;

/// Who sent the message that is being handled, and whether it starts or changes a call.
pub(super) type Sender = (Flow, bool);

struct Held {
    batch: u64,
    until: Instant,
    flow: Flow,
    message: Arc<[u8]>,
}

pub(crate) struct Core {
    pub(crate) service: Service,
    pub(crate) io: Io,
    pub(crate) feed: Feed,
    pub(crate) batcher: WriteBatcher,
    pub(crate) is_durable: bool,
    pub(crate) stops_when_drained: bool,
    /// Messages that were refused or dropped for overload.
    pub(crate) shed: u64,
    overload: OverloadControl,
    /// Other answers, and those to callers. Each is in the order of its deadlines.
    held: [VecDeque<Held>; 2],
    /// Those answers again, so that a repeated request does not get its answer early.
    unsent: HashSet<Arc<[u8]>>,
}

impl Core {
    pub(super) fn new(service: Service, io: Io, batcher: WriteBatcher, is_durable: bool) -> Self {
        Self {
            service,
            io,
            feed: Feed::default(),
            batcher,
            is_durable,
            stops_when_drained: false,
            shed: 0,
            overload: OverloadControl::default(),
            held: Default::default(),
            unsent: HashSet::new(),
        }
    }

    /// What there is of each kind, with the name and meaning of its gauge.
    pub(crate) fn gauges(&self) -> Vec<(&'static str, &'static str, usize)> {
        let nodes = self.io.leader().into_iter().flat_map(|leader| leader.gauges());
        self.service.system.census().into_iter().chain(nodes).collect()
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.overload.len() > 0
    }

    pub(super) fn take_in(&mut self, delivery: Delivery) {
        match delivery {
            Delivery::Received(flow, bytes) => {
                if let Err(bytes) =
                    self.overload.offer(flow, bytes, self.service.source_of(flow), Instant::now())
                {
                    self.shed += 1;
                    overload::refusal(&bytes)
                        .into_iter()
                        .for_each(|refusal| self.io.send_to(flow, None, refusal));
                }
            }
            Delivery::Undeliverable(bytes) => self.service.undeliverable(&bytes),
        }
    }

    pub(super) fn read_ahead(&mut self) {
        for _ in 0..READ_AHEAD {
            let Some(delivery) = self.io.try_receive() else { break };
            self.take_in(delivery);
        }
    }

    /// Handles the one message whose turn it is.
    pub(super) fn serve_next(&mut self) -> Option<Sender> {
        let ((flow, bytes), service) = (self.overload.next()?, &mut self.service);
        service.advance(Instant::now());
        service.certificate =
            (flow.protocol == Protocol::Tls).then(|| self.io.certificate(flow)).flatten();
        service.receive(flow, &bytes);
        let proven = service.proven.take();
        if flow.protocol != Protocol::Udp && (proven.is_some() || service.is_trusted(flow)) {
            self.io.vouch(flow, proven.map(|user| user.number()));
        }
        Some((flow, bytes.starts_with(b"INVITE") || bytes.starts_with(b"REFER")))
    }

    pub(super) fn tick(&mut self) {
        self.service.advance(Instant::now());
        self.io.tick(&mut self.service);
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
        let batch = self.batcher.add(records, audited.chain(past_calls.drain(..).map(Line::from)));
        events.drain(..).for_each(|event| self.feed.publish(event));
        self.batcher.write(clocks.0);
        batch
    }

    pub(crate) fn note(&mut self, event: Event) {
        self.service.events.push(event);
    }

    pub(super) fn flush(&mut self, sender: Option<Sender>) -> Result<(), Halt> {
        self.io.may_act()?;
        self.io.command(&mut self.service)?;
        let (batch, now) = (self.save().filter(|_| self.is_durable), Instant::now());
        for queue in &mut self.held {
            while let Some(Held { flow, message, .. }) =
                queue.pop_front_if(|held| self.batcher.has_ended(held.batch) || now >= held.until)
            {
                self.unsent.remove(&message);
                send(&mut self.io, &self.service, flow, message.to_vec());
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
                    let timeout = if self.io.leader().is_some() {
                        LEADER_STORE_TIMEOUT
                    } else {
                        STORE_TIMEOUT
                    };
                    let (until, message) = (
                        now + if is_call { CALL_STORE_TIMEOUT } else { timeout },
                        Arc::from(message),
                    );
                    self.unsent.insert(Arc::clone(&message));
                    self.held[usize::from(is_call)].push_back(Held { batch, until, flow, message });
                }
                None if !self.unsent.is_empty() && self.unsent.contains(&message[..]) => {}
                None => send(&mut self.io, &self.service, flow, message),
            }
        }
        Ok(())
    }
}

/// Only a partner has a name that a new TLS connection could check.
fn send(io: &mut Io, service: &Service, flow: Flow, message: Vec<u8>) {
    io.send_to(
        flow,
        (flow.protocol == Protocol::Tls).then(|| service.partner_at(flow)).flatten(),
        message,
    );
}

pub(super) async fn serve(
    core: &mut Core,
    queries: &mut mpsc::Receiver<Query>,
    stop: impl Future<Output = ()>,
) -> Result<(), Halt> {
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut stop, mut last_call) = (pin!(stop), None);
    while last_call.is_none_or(|last_call| Instant::now() < last_call && !core.service.is_quiet()) {
        let (mut stops, has_backlog) = (false, core.has_backlog());
        tokio::select! {
            delivery = core.io.receive(), if !has_backlog => core.take_in(delivery),
            () = tokio::task::yield_now(), if has_backlog => {}
            _ = tick.tick() => core.tick(),
            Some(query) = queries.recv() => core.io.may_act().map(|()| query(core))?,
            () = core.batcher.written() => {}
            () = &mut stop, if last_call.is_none() => stops = true,
        }
        core.read_ahead();
        for _ in 0..BATCH {
            let Some(sender) = core.serve_next() else { break };
            core.flush(Some(sender))?;
        }
        if last_call.is_none() && (stops || core.is_drained()) {
            // A cluster's calls go on under its next leader.
            if core.io.leader().is_some() {
                return core.flush(None);
            }
            core.service.close();
            last_call = Some(Instant::now() + BYE_TIMEOUT);
        }
        core.flush(None)?;
    }
    Ok(())
}
