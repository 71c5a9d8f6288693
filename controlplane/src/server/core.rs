//! What the control plane's one thread owns, and how each step's results leave it.

use super::io::Io;
use super::overload::OverloadControl;
use super::{commands, queries};
use crate::error::Halt;
use crate::settings::Settings;
use std::collections::{HashSet, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_api::{Change, Command, Drain, Feed, Problem, Readings, Request, Sample};
use talkplane_mcptt::journal::Event;
use talkplane_mcptt::{Clocks, System};
use talkplane_signalling::{Service, StoreWait, Transmit};
use talkplane_sip::transport::Delivery;
use talkplane_sip::{Flow, Protocol, overload};
use talkplane_store::{Line, WriteBatcher};
use tokio::sync::{mpsc, watch};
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

/// A message that waits for a batch of the store's.
struct Held {
    batch: u64,
    until: Instant,
    flow: Flow,
    message: Arc<[u8]>,
}

/// The state of the control thread.
pub(super) struct Core {
    service: Service,
    io: Io,
    feed: Feed,
    batcher: WriteBatcher,
    /// The settings as the last reload has left them.
    settings: watch::Receiver<Settings>,
    is_durable: bool,
    stops_when_drained: bool,
    /// Messages that were refused or dropped for overload.
    shed: u64,
    overload: OverloadControl,
    /// The messages that wait, for each kind of [`StoreWait`]. Each queue is in the order of its deadlines.
    held: [VecDeque<Held>; 2],
    /// The waiting messages as a set, so that a repeated request does not get its answer early.
    unsent: HashSet<Arc<[u8]>>,
}

impl Core {
    pub(super) fn new(
        service: Service,
        io: Io,
        batcher: WriteBatcher,
        settings: watch::Receiver<Settings>,
    ) -> Self {
        let is_durable = settings.borrow().is_durable();
        Self {
            service,
            io,
            feed: Feed::default(),
            batcher,
            settings,
            is_durable,
            stops_when_drained: false,
            shed: 0,
            overload: OverloadControl::default(),
            held: Default::default(),
            unsent: HashSet::new(),
        }
    }

    /// Serves until `stop` completes or the server has drained, and then stores what is left.
    pub(super) async fn run(
        mut self,
        mut requests: mpsc::Receiver<Request>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        let outcome = self.serve(&mut requests, stop).await;
        self.batcher.finish().await;
        // Answers may have been waiting for that.
        outcome.map(|()| _ = self.flush(None))
    }

    async fn serve(
        &mut self,
        requests: &mut mpsc::Receiver<Request>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut stop, mut bye_deadline) = (pin!(stop), None);
        while !self.has_closed(bye_deadline) {
            let (mut stops, has_backlog) = (false, self.has_backlog());
            tokio::select! {
                delivery = self.io.receive(), if !has_backlog => self.take_in(delivery),
                () = tokio::task::yield_now(), if has_backlog => {}
                _ = tick.tick() => self.tick(),
                Some(request) = requests.recv() => {
                    self.io.may_act()?;
                    self.handle(request);
                }
                () = self.batcher.written() => {}
                () = &mut stop, if bye_deadline.is_none() => stops = true,
            }
            self.read_ahead();
            for _ in 0..BATCH {
                let Some(sender) = self.serve_next() else { break };
                self.flush(Some(sender))?;
            }
            if bye_deadline.is_none() && (stops || self.is_drained()) {
                // A cluster's calls go on under its next leader.
                if self.io.leader().is_some() {
                    return self.flush(None);
                }
                self.service.act(System::close);
                bye_deadline = Some(Instant::now() + BYE_TIMEOUT);
            }
            self.flush(None)?;
        }
        Ok(())
    }

    /// Whether a stopping server's BYEs have all been answered, or have had their time.
    fn has_closed(&self, bye_deadline: Option<Instant>) -> bool {
        bye_deadline.is_some_and(|deadline| Instant::now() >= deadline || self.service.is_quiet())
    }

    fn has_backlog(&self) -> bool {
        self.overload.len() > 0
    }

    fn take_in(&mut self, delivery: Delivery) {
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

    fn read_ahead(&mut self) {
        for _ in 0..READ_AHEAD {
            let Some(delivery) = self.io.try_receive() else { break };
            self.take_in(delivery);
        }
    }

    /// Handles the one message whose turn it is, and returns where it came from.
    fn serve_next(&mut self) -> Option<Flow> {
        let ((flow, bytes), service) = (self.overload.next()?, &mut self.service);
        service.advance(Instant::now());
        let certificate =
            (flow.protocol == Protocol::Tls).then(|| self.io.certificate(flow)).flatten();
        let proven = service.receive(flow, &bytes, certificate.as_ref());
        if flow.protocol != Protocol::Udp && (proven.is_some() || service.is_trusted(flow)) {
            self.io.vouch(flow, proven.map(|user| user.number()));
        }
        Some(flow)
    }

    fn tick(&mut self) {
        self.service.advance(Instant::now());
        self.io.tick(&mut self.service);
    }

    fn is_drained(&self) -> bool {
        self.stops_when_drained && self.service.system().view().size().0 == 0
    }

    /// Publishes the events so far, and has the changes stored. Returns the batch that will hold them, if any.
    fn save(&mut self) -> Option<u64> {
        let clocks = Clocks::now();
        let records =
            if self.is_durable { self.service.changed_records(clocks) } else { Vec::new() };
        self.service.forget_changes();
        let (events, past_calls) = self.service.drain_journal(clocks.1);
        let audited =
            events.as_slice().iter().filter(|event| event.kind.is_audited()).map(Line::from);
        let batch = self.batcher.add(records, audited.chain(past_calls.map(Line::from)));
        events.for_each(|event| self.feed.publish(event));
        self.batcher.write(clocks.0);
        batch
    }

    /// Handles a request of the API's.
    fn handle(&mut self, request: Request) {
        match request {
            Request::Ping(reply) => reply.send(()),
            Request::Query(query) => queries::answer(query, &self.service, &self.io),
            Request::Readings(reply) => reply.send(self.readings()),
            Request::Subscribe(repeated, reply) => reply.send(self.feed.subscribe(repeated)),
            Request::Command { command, from, reply } => reply.send(self.command(command, from)),
            Request::FormRegroup(regroup, reply) => {
                commands::form_regroup(&mut self.service, regroup, reply)
            }
            Request::Reconfigure(change, reply) => {
                self.reconfigure(change);
                reply.send(());
            }
            Request::ApplySettings(reply) => {
                self.apply_settings();
                reply.send(());
            }
        }
    }

    /// Carries a command out and audits it. Returns the store's batch to wait for, if any.
    fn command(&mut self, command: Command, from: String) -> Result<Option<u64>, Problem> {
        if let Command::Drain(how) = command {
            self.stops_when_drained = how == Drain::ThenStop;
        }
        let event = commands::carry_out(command, &mut self.service, &mut self.io)?;
        tracing::info!(
            from,
            group = event.group.as_ref().map(ToString::to_string),
            user = event.user.as_ref().map(ToString::to_string),
            "{}",
            event.detail.as_deref().unwrap_or_default()
        );
        self.service.note(Event { from: Some(from), ..event });
        Ok(self.save())
    }

    fn reconfigure(&mut self, Change { edits, ad_hoc, events, is_audited }: Change) {
        for event in events {
            if is_audited { self.feed.publish(event) } else { self.service.note(event) }
        }
        self.service.reconfigure(&edits, ad_hoc);
    }

    fn apply_settings(&mut self) {
        let settings = self.settings.borrow().clone();
        self.batcher.set_retention(settings.retention());
        self.io.secure(settings.tls.clone());
        self.service.set_settings(settings.signalling());
    }

    fn readings(&self) -> Readings {
        let sample =
            |(name, meaning, value): (_, _, usize)| -> Sample { (name, meaning, value as u64) };
        let nodes = self.io.leader().into_iter().flat_map(|leader| leader.gauges());
        let connections =
            ("sip_connections", "Open TCP and TLS connections", self.io.connections());
        Readings {
            planes: queries::planes(&self.io),
            counters: vec![
                (
                    "sip_shed_messages",
                    "SIP messages that were refused or dropped for overload",
                    self.shed,
                ),
                (
                    "sip_malformed_messages",
                    "SIP messages that could not be understood",
                    self.service.malformed_messages(),
                ),
                (
                    "dropped_subscribers",
                    "Event subscribers that were dropped for being slow",
                    self.feed.dropped_subscribers(),
                ),
                (
                    "store_lost_entries",
                    "Entries of the history and audit trail that a failing store had no room for",
                    self.batcher.lost_lines(),
                ),
            ],
            gauges: self
                .service
                .system()
                .view()
                .gauges()
                .into_iter()
                .chain(nodes)
                .map(sample)
                .collect(),
            sip_gauges: self
                .service
                .gauges()
                .into_iter()
                .chain([connections])
                .map(sample)
                .collect(),
            is_durable: self.is_durable,
            store_failure: self.batcher.failure().cloned(),
        }
    }

    /// Sends what the last step has left. It handled a message from `sender`, if from anyone.
    fn flush(&mut self, sender: Option<Flow>) -> Result<(), Halt> {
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
        // Only whoever caused a change waits for it. What follows its confirmation, such as a NOTIFY, waits too.
        let mut following = None;
        while let Some(Transmit { flow, bytes, wait }) = self.service.poll_transmit() {
            let wait = wait.or(following).filter(|_| sender == Some(flow));
            match wait.filter(|&wait| self.held[wait as usize].len() < MAX_HELD).zip(batch) {
                Some((wait, batch)) => {
                    following = following.or((wait == StoreWait::Change).then_some(wait));
                    let (until, message) = (now + self.store_timeout(wait), Arc::from(bytes));
                    self.unsent.insert(Arc::clone(&message));
                    self.held[wait as usize].push_back(Held { batch, until, flow, message });
                }
                None if !self.unsent.is_empty() && self.unsent.contains(&bytes[..]) => {}
                None => send(&mut self.io, &self.service, flow, bytes),
            }
        }
        Ok(())
    }

    /// How long a message may wait for the store.
    fn store_timeout(&self, wait: StoreWait) -> Duration {
        match wait {
            StoreWait::Call => CALL_STORE_TIMEOUT,
            StoreWait::Change if self.io.leader().is_some() => LEADER_STORE_TIMEOUT,
            StoreWait::Change => STORE_TIMEOUT,
        }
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
