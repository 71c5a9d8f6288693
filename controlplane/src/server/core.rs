//! What the control plane's one thread owns, and how each step's results leave it.

use super::containment::contained;
use super::io::Io;
use super::outgoing::{Cause, Outgoing};
use super::overload::{Episodes, Refused, SipQueue, Trouble, Turn};
use super::parsers::{Parsers, Unparsed};
use super::resolver::Resolver;
use super::sap::Announcer;
use super::scope::Sight;
use super::tasks::Tasks;
use super::{commands, queries, statistics};
use crate::error::Halt;
use crate::settings::Settings;
use std::ops::Range;
use std::pin::pin;
use std::time::{Duration, Instant};
use talkplane_api::{
    Actor, Change, Command, Drain, Feed, Problem, Readings, Reply, Request, Sample,
};
use talkplane_gateway::Gateway;
use talkplane_mcptt::{Clocks, System};
use talkplane_services::Link;
use talkplane_signalling::{Account, Prepared, Receipt, Service, Shortage};
use talkplane_sip::transport::Delivery;
use talkplane_sip::{Flow, Protocol, overload};
use talkplane_store::{Handover, Line, WriteBatcher};
use tokio::sync::{mpsc, watch};
use tokio::time::MissedTickBehavior;

/// How often the workers' events are fetched, since they wake nobody. Timers run on the same beat.
const TICK: Duration = Duration::from_millis(10);
/// How long clients have to answer the BYEs of a stopping server: three sends over UDP.
const BYE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long one turn handles messages, and how long it does other work. An emergency waits for one turn at most.
const SLICE: Duration = Duration::from_millis(1);
/// How long one turn reads messages. Reading comes first, since the kernel would drop an emergency with the rest.
const READING: Duration = Duration::from_millis(4);
/// How many refusals are sent over UDP in one tick. A flood's sender repeats the others, or does not listen.
const REFUSALS_PER_TICK: usize = 64;

/// How long a server that starts waits for the names of its cores and partners, who would be refused until then.
const FIRST_LOOKUPS_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a restart waits: at least, for its own answer to leave, and at most, for calls that are being set up.
const RESTART_DELAY: Range<Duration> = Duration::from_millis(100)..Duration::from_secs(1);
/// How many turns in a row may panic outside a request before the process ends, to begin anew from what is stored.
const MAX_FAILED_TURNS: u32 = 100;

/// How many calls' bearers have series of their own in the metrics.
const MAX_BEARER_SERIES: usize = 1000;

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
    restart_asked_at: Option<Instant>,
    /// Steps that have panicked.
    panics: u64,
    /// Messages that were refused or dropped for overload.
    shed: u64,
    refusals_left: usize,
    queue: SipQueue,
    parsers: Parsers,
    resolver: Resolver,
    /// The way to the common services, if they run.
    services: Option<Link>,
    gateway: Option<Gateway>,
    episodes: Episodes,
    announcer: Announcer,
    tasks: Tasks,
    outgoing: Outgoing,
}

impl Core {
    pub(super) fn new(
        service: Service,
        io: Io,
        parsers: Parsers,
        batcher: WriteBatcher,
        settings: watch::Receiver<Settings>,
        services: Option<Link>,
        gateway: Option<Gateway>,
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
            restart_asked_at: None,
            panics: 0,
            shed: 0,
            refusals_left: REFUSALS_PER_TICK,
            queue: SipQueue::new(Instant::now()),
            parsers,
            resolver: Resolver::new(),
            services,
            gateway,
            episodes: Episodes::default(),
            announcer: Announcer::default(),
            tasks: Tasks::default(),
            outgoing: Outgoing::default(),
        }
    }

    /// Serves until `stop` completes or the server has drained, and then stores what is left.
    pub(super) async fn run(
        mut self,
        mut requests: mpsc::Receiver<Request>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        if self.io.leader().is_none() {
            // Voice does not wait for names.
            self.service.set_time(Instant::now());
            self.contain("reopening the stored calls", |core| core.service.reopen());
            self.io.command(&mut self.service)?;
        }
        let _ = tokio::time::timeout(FIRST_LOOKUPS_TIMEOUT, self.await_first_lookups()).await;
        let outcome = self.serve(&mut requests, stop).await;
        if self.io.is_isolated() {
            self.save();
        }
        self.batcher.finish().await;
        // Answers may have been waiting for that.
        while matches!(outcome, Ok(()) | Err(Halt::Restart)) && self.release().unwrap_or(false) {}
        match outcome {
            Err(Halt::Deposed) if self.io.is_isolated() => {
                let (changes, lines) = self.batcher.take_unwritten();
                let running = self.service.running_records(Clocks::now());
                Err(Halt::Reunited(Handover { changes, lines, running }.into()))
            }
            Ok(()) if self.io.is_isolated() => {
                tracing::error!(
                    "this node stops while it is isolated, so what it has not stored is lost"
                );
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn await_first_lookups(&mut self) {
        self.begin_lookups();
        while self.service.awaits_first_lookups()
            && let Some((lookup, resolution)) = self.resolver.answered().await
        {
            self.service.resolved(&lookup, resolution);
        }
    }

    fn begin_lookups(&mut self) {
        while let Some(lookup) = self.service.poll_lookup() {
            self.resolver.ask(lookup);
        }
    }

    async fn serve(
        &mut self,
        requests: &mut mpsc::Receiver<Request>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut stop, mut bye_deadline) = (pin!(stop), None);
        let (mut has_work, mut worked_for) = (false, Duration::ZERO);
        let mut failed_turns = 0;
        while !self.has_closed(bye_deadline) {
            let (mut stops, is_busy) = (false, has_work || !self.queue.is_empty());
            tokio::select! {
                delivery = self.io.receive(), if !is_busy => {
                    self.contain("reading a message", |core| core.take_in(delivery, Instant::now()));
                }
                () = tokio::task::yield_now(), if is_busy => {}
                _ = tick.tick() => {
                    self.contain("handling the workers' events", Self::tick);
                }
                Some(request) = requests.recv() => {
                    self.io.may_act()?;
                    self.service.set_time(Instant::now());
                    self.contain("a request to the API", |core| core.handle(request));
                }
                Some((lookup, resolution)) = self.resolver.answered() => {
                    self.service.set_time(Instant::now());
                    self.contain("handling a name", |core| core.service.resolved(&lookup, resolution));
                }
                Some(news) = async { self.services.as_mut()?.receive().await } => {
                    self.service.set_time(Instant::now());
                    self.contain("a request to the common services", |core| {
                        core.services.as_mut().map(|link| link.deliver(news, &mut core.service))
                    });
                }
                () = self.batcher.written() => {}
                () = &mut stop, if bye_deadline.is_none() => stops = true,
            }
            self.contain("reading a message", Self::read_ahead);
            let turn = self.contain("a step of the control plane", |core| core.turn(worked_for));
            failed_turns = if turn.is_some() { 0 } else { failed_turns + 1 };
            if failed_turns > MAX_FAILED_TURNS {
                return Err(Halt::Failed("the control plane fails at every step".into()));
            }
            (has_work, worked_for) = turn.transpose()?.unwrap_or_default();
            if bye_deadline.is_none() && !stops && self.is_restart_due() {
                return self.leave_to_next_run();
            }
            if bye_deadline.is_none() && (stops || self.is_drained()) {
                // A cluster's calls go on under its next leader.
                if self.io.leader().is_some() {
                    if self.is_drained() {
                        self.service.act(|system| system.set_draining(false));
                    }
                    return self.flush(None);
                }
                self.service.act(System::close);
                self.flush(None)?;
                bye_deadline = Some(Instant::now() + BYE_TIMEOUT);
            } else if bye_deadline.is_some() && self.service.has_backlog() {
                bye_deadline = Some(Instant::now() + BYE_TIMEOUT);
            }
        }
        Ok(())
    }

    /// Takes a step that may panic.
    fn contain<T>(&mut self, name: &str, step: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let outcome = contained(name, || step(self));
        self.panics += u64::from(outcome.is_none());
        outcome
    }

    /// Serves messages and then does other work, of which the last turn did so much. Returns what [`Self::work`] does.
    fn turn(&mut self, worked_for: Duration) -> Result<(bool, Duration), Halt> {
        self.flush(None)?;
        // What has been stored is confirmed before any later message to the same client.
        self.release()?;
        // Each request that the other work sends brings an answer, which costs more than it did.
        self.serve_messages(SLICE.max(2 * worked_for))?;
        self.work()
    }

    fn is_restart_due(&self) -> bool {
        self.restart_asked_at.is_some_and(|asked_at| {
            let waited = asked_at.elapsed();
            let is_busy =
                self.service.has_backlog() || self.service.system().view().has_calls_in_setup();
            waited >= if is_busy { RESTART_DELAY.end } else { RESTART_DELAY.start }
        })
    }

    /// Leaves the calls to the next run.
    fn leave_to_next_run(&mut self) -> Result<(), Halt> {
        self.tick();
        self.service.prepare_restart();
        self.work()?;
        self.flush(None)?;
        Err(Halt::Restart)
    }

    /// Whether a stopping server's BYEs have all been answered, or have had their time.
    fn has_closed(&self, bye_deadline: Option<Instant>) -> bool {
        bye_deadline.is_some_and(|deadline| Instant::now() >= deadline || self.service.is_quiet())
    }

    fn take_in(&mut self, delivery: Delivery, now: Instant) {
        let (flow, message) = match delivery {
            Delivery::Received(flow, message) => (flow, message),
            Delivery::Undeliverable(bytes) => return self.service.undeliverable(&bytes),
        };
        let sender = self.service.classify(flow, &message);
        let (message, must_wait) = (Unparsed::new(message), !self.queue.is_empty());
        let Err(cause) = self.queue.offer(flow, message.clone(), sender, now) else {
            if must_wait {
                let parsing = || self.service.parsing(flow, message.bytes(), sender);
                self.parsers.offer(flow, &message, self.io.edges(), parsing);
            }
            return;
        };
        self.shed += 1;
        self.note(
            if cause == Refused::Sender { Trouble::Waiting(sender.account) } else { Trouble::Sip },
            now,
        );
        if flow.protocol == Protocol::Udp {
            let Some(left) = self.refusals_left.checked_sub(1) else { return };
            self.refusals_left = left;
        }
        self.refuse(flow, &message);
    }

    /// Tells the sender of a request to try again later.
    fn refuse(&mut self, flow: Flow, message: &Unparsed) {
        if let Some(refusal) = overload::refusal(message.bytes()) {
            self.io.send_to(flow, None, refusal);
        }
    }

    fn read_ahead(&mut self) {
        let start = Instant::now();
        while let Some(delivery) = self.io.try_receive() {
            let now = Instant::now();
            self.take_in(delivery, now);
            if now >= start + READING {
                break;
            }
        }
        if let Some(edges) = self.io.edges() {
            self.parsers.collect(edges);
        }
    }

    /// Handles the messages whose turn it is, for about this long.
    fn serve_messages(&mut self, length: Duration) -> Result<(), Halt> {
        let mut now = Instant::now();
        let until = now + length;
        while now < until
            && let Some(turn) = self.queue.next(now)
        {
            let served = self.contain("a SIP message", |core| {
                let (message, spent_ahead) = core.parsers.prepare(turn.flow, &turn.message);
                core.serve_message(&turn, message, now).map(|receipt| (receipt, spent_ahead))
            });
            let (receipt, spent_ahead) = served.unwrap_or_else(|| {
                self.refuse(turn.flow, &turn.message);
                Ok(Default::default())
            })?;
            let start = std::mem::replace(&mut now, Instant::now());
            let spent = spent_ahead + (now - start);
            if let Some(account) = self.queue.charge(&turn, receipt, spent, now) {
                self.note(Trouble::Time(account), now);
            }
            match (receipt.shortage, Account::of_host(turn.flow)) {
                (Some(Shortage::Ports), host) => self.note(Trouble::Ports(host), now),
                (Some(Shortage::Lookups), host) => {
                    self.note(Trouble::Waiting(receipt.sender.map_or(host, Account::User)), now)
                }
                (None, _) => {}
            }
            if receipt.is_shed {
                self.shed += 1;
                let offender = receipt.sender.filter(|_| receipt.is_over_quota);
                self.note(
                    offender.map_or(Trouble::Sip, |user| Trouble::Memory(Account::User(user))),
                    now,
                );
            }
        }
        Ok(())
    }

    fn serve_message(
        &mut self,
        turn: &Turn,
        message: Prepared,
        now: Instant,
    ) -> Result<Receipt, Halt> {
        #[cfg(debug_assertions)]
        super::containment::provoke(turn.message.bytes());
        let (flow, service) = (turn.flow, &mut self.service);
        service.set_time(now);
        let certificate =
            (flow.protocol == Protocol::Tls).then(|| self.io.certificate(flow)).flatten();
        let receipt = service.receive(message, turn.sender.class, certificate.as_ref());
        if flow.protocol != Protocol::Udp {
            self.vouch(flow, receipt);
        }
        self.flush(Some(Cause { flow, is_emergency: receipt.is_emergency })).map(|()| receipt)
    }

    /// Keeps a connection from being evicted, if its peer has proved who it is.
    fn vouch(&mut self, flow: Flow, receipt: Receipt) {
        let proven = receipt.sender.filter(|_| receipt.has_proved_password);
        if proven.is_some() || self.service.is_trusted(flow) {
            self.io.vouch(flow, proven.map(|user| user.number()));
        }
    }

    /// Takes steps of timers, large groups and the API's tasks for a slice. Returns whether more are due, and how
    /// long these took.
    fn work(&mut self) -> Result<(bool, Duration), Halt> {
        let start = Instant::now();
        let mut now = start;
        while now < start + SLICE {
            self.service.set_time(now);
            let step = self.service.step();
            if step.is_some() {
                self.flush(None)?;
            }
            if let Some(user) = step.and_then(|receipt| receipt.sender) {
                self.queue.charge_work(Account::User(user), now.elapsed(), now);
            }
            let has_task = self.tasks.step(&mut self.service);
            if has_task {
                self.flush(None)?;
            }
            if !self.release()? && step.is_none() && !has_task {
                return Ok((false, now - start));
            }
            now = Instant::now();
        }
        Ok((true, now - start))
    }

    fn note(&mut self, trouble: Trouble, now: Instant) {
        self.episodes.note(trouble, self.service.system(), now);
    }

    fn tick(&mut self) {
        let now = Instant::now();
        self.service.set_time(now);
        self.io.tick(&mut self.service);
        self.refusals_left = REFUSALS_PER_TICK;
        for overload in self.service.system().view().media_overloads() {
            self.note(Trouble::Media(overload), now);
        }
        self.episodes.review(now);
        self.announcer.tick(self.service.system(), now);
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
        let lines = audited.chain(past_calls.map(Line::from)).chain(self.io.take_inherited_lines());
        let batch = self.batcher.add(records, lines).filter(|_| !self.io.is_isolated());
        events.for_each(|event| self.feed.publish(event));
        self.batcher.write(clocks.0);
        batch
    }

    /// Handles a request of the API's.
    fn handle(&mut self, request: Request) {
        match request {
            Request::Ping(reply) => reply.send(()),
            Request::Query(query, scope) => {
                queries::answer(query, scope, &self.service, &self.io, &mut self.tasks)
            }
            Request::Readings(reply) => reply.send(self.readings()),
            Request::Subscribe(repeated, reply) => reply.send(self.feed.subscribe(repeated)),
            Request::RecentEvents(cursor, reply) => reply.send(self.feed.since(cursor.as_deref())),
            Request::Command { command, actor, reply } => reply.send(self.command(command, &actor)),
            Request::Publish(event, reply) => {
                self.feed.publish(event);
                reply.send(());
            }
            Request::FormRegroup(regroup, reply) => {
                commands::form_regroup(&mut self.service, regroup, reply)
            }
            Request::Reconfigure(change, reply) => self.reconfigure(change, reply),
            Request::ApplySettings(reply) => {
                self.apply_settings();
                reply.send(());
            }
        }
    }

    /// Carries a command out and audits it. Returns the store's batch to wait for, if any.
    fn command(&mut self, command: Command, actor: &Actor) -> Result<Option<u64>, Problem> {
        Sight(self.service.system(), &actor.scope).check(&command)?;
        if let Command::Drain(how) = command {
            self.stops_when_drained = how == Drain::ThenStop;
        }
        if let Command::Restart = command {
            self.restart_asked_at.get_or_insert_with(Instant::now);
        }
        let event = commands::carry_out(command, &mut self.service, &mut self.io)?;
        tracing::info!(
            from = actor.from,
            operator = actor.operator,
            group = event.group.as_ref().map(ToString::to_string),
            user = event.user.as_ref().map(ToString::to_string),
            "{}",
            event.detail.as_deref().unwrap_or_default()
        );
        self.service.note(actor.sign(event));
        Ok(self.save())
    }

    fn reconfigure(
        &mut self,
        Change { steps, ad_hoc, events, is_audited }: Change,
        reply: Reply<()>,
    ) {
        for event in events {
            if is_audited { self.feed.publish(event) } else { self.service.note(event) }
        }
        self.tasks.change(steps, ad_hoc, reply);
    }

    fn apply_settings(&mut self) {
        let settings = self.settings.borrow().clone();
        self.batcher.set_retention(settings.retention());
        self.io.secure(settings.tls.clone());
        self.service.set_settings(settings.signalling());
        self.services
            .iter()
            .zip(settings.environment())
            .for_each(|(link, own)| link.set_environment(own));
    }

    fn readings(&self) -> Readings {
        let sample =
            |(name, meaning, value): (_, _, usize)| -> Sample { (name, meaning, value as u64) };
        let nodes = self.io.leader().into_iter().flat_map(|leader| leader.gauges());
        let connections =
            ("sip_connections", "Open TCP and TLS connections", self.io.connections());
        Readings {
            planes: queries::planes(&self.io),
            families: statistics::families(&self.service),
            setup_times: statistics::setup_times(&self.service),
            counters: [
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
                    "sip_delegated_messages",
                    "SIP messages that were parsed by another node, which had received them",
                    self.parsers.delegated(),
                ),
                (
                    "control_panics",
                    "Requests and other steps of the control plane that were abandoned for a bug",
                    self.panics,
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
            ]
            .into_iter()
            .chain([statistics::of_disabled_users(&self.service)])
            .chain(self.services.iter().flat_map(Link::counters))
            .chain(self.gateway.iter().flat_map(Gateway::counters))
            .collect(),
            gauges: self
                .service
                .system()
                .view()
                .gauges()
                .into_iter()
                .chain(nodes)
                .map(sample)
                .chain(self.gateway.iter().map(Gateway::gauge))
                .collect(),
            sip_gauges: self
                .service
                .gauges()
                .into_iter()
                .chain([connections])
                .map(sample)
                .collect(),
            bearers: self.service.system().view().bearers().take(MAX_BEARER_SERIES).collect(),
            overloads: self.episodes.current(Instant::now()),
            is_durable: self.is_durable,
            store_failure: self.batcher.failure().cloned(),
        }
    }

    /// Sends what the last step has left, which handled a message if it has a `cause`.
    fn flush(&mut self, cause: Option<Cause>) -> Result<(), Halt> {
        self.io.may_act()?;
        self.io.command(&mut self.service)?;
        self.begin_lookups();
        self.services.iter().for_each(|link| link.send(&mut self.service));
        let batch = self.save().filter(|_| self.is_durable);
        self.outgoing.send(&mut self.io, &mut self.service, cause, batch);
        Ok(())
    }

    /// Sends some of the answers that have waited for the store. True if more are ready.
    fn release(&mut self) -> Result<bool, Halt> {
        self.io.may_act()?;
        Ok(self.outgoing.release(&mut self.io, &self.service, &self.batcher))
    }
}
