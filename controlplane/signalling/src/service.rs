//! The adapter as the server drives it: messages, events and the time go in, and messages and commands come out.

use crate::background::Background;
use crate::classify::{Class, Sender, classify};
use crate::dns::{self, WaitingForNames};
use crate::invite::{self, in_dialog, reoffer};
use crate::parsing::{Parsing, Prepared};
use crate::persistence::{Persistence, Recovery, Rehoming, Successor, reunion};
use crate::quota::ORDINARY_SIZE;
use crate::register::{self, Registration};
use crate::request::{Proof, Receipt, Request};
use crate::services::xml;
use crate::settings::Settings;
use crate::state::{
    Answer, Context, Deferred, Lookup, Purpose, Question, Refusals, Reoffer, Resolution, Ticket,
    Topic, Transmit, Verdict,
};
use crate::{answers, auth, dispatch, notify, partners, subscribe};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Instant, SystemTime};
use std::vec::Drain;
use talkplane_dataplane::table::Command;
use talkplane_directory::{
    AdHoc, ClientKey, Definition, Directory, Edit, Group, Id, Kind, UserKey,
};
use talkplane_mcptt::journal::{self, PastCall};
use talkplane_mcptt::stored::SavedRegroup;
use talkplane_mcptt::{Clocks, Effect, NodeId, RegroupRequest, System, Urgency};
use talkplane_sip::transport::Certificate;
use talkplane_sip::{Event, Flow};
use talkplane_store::Record;

/// How many offers, and how many NOTIFYs, one step sends at once. Any more wait for their turn.
const AT_ONCE: usize = 64;

/// What is known of a message beside its text.
struct Arrival<'a> {
    class: Class,
    certificate: Option<&'a Certificate>,
    proof: Option<Proof>,
}

/// The whole control plane, short of its sockets.
pub struct Service {
    pub(crate) cx: Context,
    persistence: Persistence,
    background: Background,
    /// Whether NOTIFYs were left over from an earlier step.
    has_notifications_waiting: bool,
    waiting_for_names: WaitingForNames,
    commands: VecDeque<(NodeId, Command)>,
    events: Vec<journal::Event>,
    past_calls: Vec<PastCall>,
    malformed_messages: u64,
}

/// What goes in.
impl Service {
    /// Makes a service that has no media node yet. Only a cluster has a `segment_size`.
    pub fn new(
        settings: Settings,
        directory: Directory,
        segment_size: Option<usize>,
        now: Instant,
    ) -> Self {
        let mut system = System::new(directory, segment_size, now);
        system.set_private_call_policy(settings.private_call.clone());
        let mut cx = Context::new(settings, system, now);
        dns::follow_names(&mut cx);
        cx.sessions.allow_offers(AT_ONCE);
        let persistence = Persistence::default();
        let (commands, events, past_calls) = Default::default();
        Self {
            cx,
            persistence,
            background: Background::new(now),
            has_notifications_waiting: false,
            waiting_for_names: WaitingForNames::default(),
            commands,
            events,
            past_calls,
            malformed_messages: 0,
        }
    }

    /// Moves the clock on, and takes every step that is due.
    pub fn advance(&mut self, now: Instant) {
        self.set_time(now);
        while self.step().is_some() {}
    }

    /// Moves the clock on, and leaves what is then due to [`Self::step`].
    pub fn set_time(&mut self, now: Instant) {
        self.cx.now = now;
        self.cx.transactions.set_time(now);
        self.cx.system.set_time(now);
    }

    /// Runs a few timers, or does a slice of the work on a large group. `None` if nothing is due.
    ///
    /// The receipt's sender is the user whose earlier request has left the work, if any.
    pub fn step(&mut self) -> Option<Receipt> {
        let step = self.background.begin_step(&mut self.cx)?;
        let sender = self.cx.view().payer();
        self.settle(None);
        self.background.end_step(&self.cx, step);
        Some(Receipt { sender, ..Receipt::default() })
    }

    /// Handles one message of a class, whose sender has shown `certificate` over TLS.
    pub fn receive(
        &mut self,
        message: Prepared,
        class: Class,
        certificate: Option<&Certificate>,
    ) -> Receipt {
        let arrived = (message, class, certificate.cloned());
        if let Some((message, ..)) = self.waiting_for_names.hold(&mut self.cx, arrived) {
            return self.handle(message, class, certificate);
        }
        // Its claim cannot be judged yet, and is not held against its sender.
        Receipt { is_emergency: class == Class::Emergency, ..Receipt::default() }
    }

    /// Takes the answer to a lookup, and handles the messages that have waited for it.
    pub fn resolved(&mut self, lookup: &Lookup, resolution: Resolution) {
        if self.cx.resolutions.take(lookup, resolution, self.cx.now) {
            dns::follow_names(&mut self.cx);
            self.settle(None);
        }
        for (message, class, certificate) in self.waiting_for_names.release(lookup) {
            self.handle(message, class, certificate.as_ref());
        }
    }

    fn handle(
        &mut self,
        Prepared { parsed, proof, .. }: Prepared,
        class: Class,
        certificate: Option<&Certificate>,
    ) -> Receipt {
        if parsed.is_response() {
            self.background.note_response();
        }
        self.malformed_messages += u64::from(!self.cx.transactions.receive(parsed));
        self.settle(Some(Arrival { class, certificate, proof }))
    }

    /// Fails a request of ours that the transport could not deliver.
    pub fn undeliverable(&mut self, bytes: &[u8]) {
        self.cx.transactions.undeliverable(bytes);
        self.settle(None);
    }

    /// Makes a request of the procedures, and carries its effects out.
    pub fn act<T>(&mut self, request: impl FnOnce(&mut System) -> T) -> T {
        let outcome = request(&mut self.cx.system);
        self.settle(None);
        outcome
    }

    /// Forms a regroup for an operator, and calls `verdict` once any partners that it needs have answered.
    pub fn form_regroup(&mut self, request: RegroupRequest, verdict: Verdict) {
        match self.cx.system.regroup(request) {
            Ok(Some(pending)) => self.cx.deferred.insert(pending, Deferred::Operator(verdict)),
            outcome => verdict(outcome.map(drop)),
        }
        self.settle(None);
    }

    /// Ends a user's registrations. False if it has none.
    pub fn unregister(&mut self, user: UserKey) -> bool {
        let clients = Vec::from_iter(self.cx.registrar.bindings(user).map(|(client, _)| client));
        clients.iter().for_each(|&client| register::unbind(&mut self.cx, client));
        self.settle(None);
        !clients.is_empty()
    }

    /// Applies edits of users, groups, aliases and partners that have been checked.
    ///
    /// False if a large group had first to be emptied, and it must be called again. The backlog that it leaves is the
    /// operator's.
    pub fn reconfigure(&mut self, edits: &[Edit], ad_hoc: &AdHoc) -> bool {
        let is_ready = self.act(|system| {
            system.set_payer(Some(ClientKey::OPERATOR.user));
            edits.iter().all(|edit| system.prepare(edit))
        });
        if !is_ready {
            return false;
        }
        for ((kind, id), _) in edits.iter().filter(|(_, definition)| definition.is_none()) {
            if let (Kind::User, Some(user)) = (kind, self.cx.directory().find_user(id)) {
                self.unregister(user);
                self.cx.registrar.mark_changed(user);
            } else if let (Kind::Partner, Some(partner)) =
                (kind, self.cx.directory().find_partner(id))
            {
                partners::link::lose(&mut self.cx, partner, true);
                self.settle(None);
            }
        }
        for ((_, id), definition) in edits {
            if let Some(Definition::User(new)) = definition
                && let Some(user) = self.cx.directory().find_user(id)
                && self.cx.directory().user(user).id == new.id
                && new.signs_out(self.cx.directory().user(user))
            {
                self.unregister(user);
            }
        }
        self.cx.system.set_payer(Some(ClientKey::OPERATOR.user));
        self.cx.system.reconfigure(edits, ad_hoc.clone());
        dns::follow_names(&mut self.cx);
        self.settle(None);
        true
    }

    /// Replaces the settings. The domain and the listeners must be the same.
    pub fn set_settings(&mut self, settings: Settings) {
        self.cx.system.set_private_call_policy(settings.private_call.clone());
        self.cx.settings = settings;
        dns::follow_names(&mut self.cx);
    }

    /// Adds an event from outside the procedures to the journal.
    pub fn note(&mut self, event: journal::Event) {
        self.events.push(event);
    }

    /// Takes up where an earlier run left off, with at `most` so much of its calls. Returns the records that must
    /// be stored before anything is served.
    ///
    /// A single server has its node by now, and calls [`Self::reopen`] once that runs.
    pub fn restore(&mut self, records: &[Record], most: Recovery, clocks: Clocks) -> Vec<Record> {
        let mut stale = self.persistence.restore(&mut self.cx, records, most, clocks);
        if self.cx.settings.services.is_some() {
            for group in self.cx.system.view().regroups() {
                self.cx.consultations.note_group(&self.cx.system.directory().group(group).id);
            }
        }
        if self.cx.view().is_clustered() {
            self.settle(None);
            stale.extend(self.changed_records(clocks));
        } else {
            self.settle(None);
            // These are for the workers of the last run.
            self.commands.clear();
        }
        stale
    }

    /// Gives a single server's workers the calls that have been taken up, and has those go on.
    pub fn reopen(&mut self) {
        self.persistence.note_reopening(&self.cx);
        self.act(System::reopen);
        self.act(System::resume);
    }

    /// Ends what the next run could not take up, and leaves it the rest.
    pub fn prepare_restart(&mut self) {
        self.persistence.note_restart(&self.cx);
        self.act(System::prepare_restart);
    }

    /// Deals out no more ranges under the CSKs that have been taken up, since the store may not know of all that were.
    pub fn retire_ranges(&mut self) {
        for client in Vec::from_iter(self.cx.registrar.clients()) {
            if self.cx.registrar.binding(client).is_some_and(|binding| binding.csk.is_some()) {
                self.cx.registrar.edit(client, |binding| {
                    binding.csk = binding.csk.take().map(|csk| csk.after_starts(u64::MAX).into());
                });
            }
        }
    }

    /// Forgets the sessions on a media node without a word to their clients, whom another leader may be serving.
    pub fn abandon(&mut self, node: NodeId) {
        reunion::abandon(&mut self.cx, node);
        self.settle(None);
    }

    /// The records of every call and session.
    pub fn running_records(&self, clocks: Clocks) -> Vec<Record> {
        reunion::running_records(&self.cx, clocks)
    }

    /// Takes up what another leader has changed in isolation, and moves the members of its calls into ours.
    pub fn merge(&mut self, changes: &[Record], running: &[Record], clocks: Clocks) {
        reunion::merge_state(&mut self.cx, changes, clocks);
        self.settle(None);
        reunion::merge_calls(&mut self.cx, changes, running, clocks);
        self.settle(None);
    }

    /// Has clients whose control node has gone reached through another, whose address `successor` names.
    pub fn rehome(&mut self, successor: Successor) {
        self.background.rehome(Rehoming::new(successor));
    }

    /// Passes requests and responses to their handlers, and the procedures' effects back, until neither has more.
    ///
    /// A request among them is the one that has just arrived.
    fn settle(&mut self, mut arrival: Option<Arrival>) -> Receipt {
        let mut receipt = Receipt::default();
        // A step sends few NOTIFYs, and takes no others' turn when some wait already.
        let mut notifications = if self.has_notifications_waiting { 2 } else { AT_ONCE };
        loop {
            while let Some(effect) = self.cx.system.next_effect() {
                self.carry_out(effect);
            }
            self.notify_subscribers(&mut notifications);
            let cx = &mut self.cx;
            if let Some((Purpose::Invite(session), response)) = cx.transactions.poll_progress() {
                invite::client::progressed(cx, session, &response);
                continue;
            }
            match cx.transactions.poll_event() {
                Some(Event::Request(mut incoming)) => {
                    if cx.settings.trusts(incoming.flow) {
                        incoming.flow = incoming.flow_without_nat();
                    }
                    if cx.consultations.is_held(&incoming) {
                        continue;
                    }
                    let opened = xml::open_request(cx, &mut incoming);
                    let mut request = Request::new(&incoming);
                    if let Some(Arrival { class, certificate, proof }) = arrival.take() {
                        request.claims_emergency = class == Class::Emergency;
                        (request.certificate, request.proof) = (certificate, proof);
                    }
                    match opened {
                        Ok(()) => dispatch::request(cx, &request),
                        Err(rejection) => dispatch::refuse(cx, &request, rejection),
                    }
                    receipt = request.receipt();
                }
                Some(Event::Response(purpose, sent, mut response)) => {
                    xml::open_response(cx, purpose, &mut response);
                    dispatch::response(cx, purpose, sent, &response)
                }
                Some(Event::Acknowledged(Purpose::Invite(session), ack)) => {
                    in_dialog::acknowledged(cx, session, ack.as_ref());
                }
                Some(Event::Acknowledged(..)) => {}
                None => break,
            }
        }
        self.has_notifications_waiting = self.cx.subscriptions.has_due();
        self.cx.sessions.allow_offers(AT_ONCE);
        self.cx.set_payer(None);
        receipt
    }

    /// Sends the NOTIFYs that are due, as far as `allowed` goes. A large one counts as several.
    fn notify_subscribers(&mut self, allowed: &mut usize) {
        while *allowed > 0 {
            let subscriptions = &mut self.cx.subscriptions;
            let due = subscriptions.next_touched().or_else(|| {
                if self.has_notifications_waiting { None } else { subscriptions.next_stirred() }
            });
            let Some(subscription) = due else { return };
            let size = subscribe::notify(&mut self.cx, subscription).unwrap_or(0);
            *allowed = allowed.saturating_sub(1 + size / ORDINARY_SIZE);
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        let cx = &mut self.cx;
        self.persistence.note(cx, &effect);
        let plain = Reoffer::default();
        match effect {
            Effect::Invite(id) => invite::client::invite(cx, id),
            Effect::Ringing(id) => invite::ringing::ring_back(cx, id),
            Effect::Accept(id, acceptance) => invite::server::accept(cx, id, &acceptance),
            Effect::Renegotiate(id) => reoffer::request(cx, id, plain),
            Effect::Migrated(id) => reoffer::request(cx, id, Reoffer { migrates: true, ..plain }),
            Effect::Reprioritise(id, event) => {
                reoffer::tell(cx, id, Reoffer { priority: Some(event), ..plain })
            }
            Effect::Regrouped(id) => reoffer::tell(cx, id, Reoffer { is_regrouped: true, ..plain }),
            Effect::BearerChanged(id) => _ = crate::mbms::announce_again(cx, id),
            Effect::Transferred(id) => reoffer::transfer(cx, id),
            Effect::Release(id, why) => invite::release::release(cx, id, why),
            Effect::Notify(client, notification) => notify::notify(cx, client, notification),
            Effect::Ask(partner, request) => partners::client::ask(cx, partner, request),
            Effect::Concluded(pending, verdict) => {
                if let Some(deferred) = cx.deferred.remove(pending) {
                    dispatch::resume(cx, deferred, verdict);
                }
            }
            Effect::Media(node, command) => self.commands.push_back((node, command)),
            Effect::PresenceChanged(user) => cx.subscriptions.note_change(Topic::Presence(user)),
            Effect::AttendanceChanged(call, user) => cx.subscriptions.note_attendance(call, user),
            Effect::CallEnded(call, past) => {
                cx.subscriptions.note_change(Topic::Conference(call));
                self.past_calls.push(*past);
            }
            Effect::GroupHeld { group, creator, bytes } => {
                cx.quotas.hold_group(
                    group,
                    cx.system.directory().serving_client(creator).user,
                    bytes,
                );
            }
            Effect::GroupRemoved(group) => cx.quotas.release_group(group),
            Effect::Happened(event) => self.events.push(event),
            Effect::GroupChanged(group) if cx.settings.services.is_some() => {
                cx.consultations.note_group(&group)
            }
            Effect::CallChanged(_)
            | Effect::FloorChanged(_)
            | Effect::SessionChanged(_)
            | Effect::UserChanged(_)
            | Effect::GroupChanged(_)
            | Effect::NodeChanged(_) => {}
        }
    }
}

/// A regroup's definition, and how it came about.
pub type Regrouping = (Arc<Group>, SavedRegroup);

/// What passes to and from the common services.
impl Service {
    /// The next question, whose answer [`Self::answered`] must be given.
    pub fn poll_question(&mut self) -> Option<(Ticket, Question)> {
        self.cx.consultations.next_question()
    }

    /// Takes the answer to a question.
    pub fn answered(&mut self, ticket: Ticket, answer: Answer) {
        answers::take(&mut self.cx, ticket, answer);
        self.settle(None);
    }

    /// Takes note that these users' documents or keys may have changed.
    pub fn documents_changed(&mut self, users: &[Id]) {
        for user in users.iter().filter_map(|id| self.cx.system.directory().find_user(id.as_str()))
        {
            self.cx.subscriptions.note_change(Topic::Documents(user));
        }
    }

    /// The next regroup that has been formed, or without its details cancelled.
    pub fn poll_regroup(&mut self) -> Option<(Id, Option<Regrouping>)> {
        let (directory, snapshots) = (self.cx.system.directory(), self.cx.system.snapshots());
        let details = |id: &Id| {
            let key = directory.find_group(id.as_str())?;
            Some((directory.group(key).clone(), snapshots.regroup(key)?))
        };
        let id = self.cx.consultations.next_regroup(|id| details(id).is_some())?;
        Some((id.clone(), details(&id)))
    }
}

/// What comes out.
impl Service {
    /// The next command for a media node. Commands go first, so that a leg exists when its client hears of it.
    pub fn poll_command(&mut self) -> Option<(NodeId, Command)> {
        self.commands.pop_front()
    }

    /// The next question for DNS, whose answer [`Self::resolved`] must be given.
    pub fn poll_lookup(&mut self) -> Option<Lookup> {
        self.cx.resolutions.poll_lookup()
    }

    /// The next SIP message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.cx.transactions.poll_transmit()
    }

    /// Takes the events and the ended calls so far, each stamped with `time`.
    pub fn drain_journal(
        &mut self,
        time: SystemTime,
    ) -> (Drain<'_, journal::Event>, Drain<'_, PastCall>) {
        self.events.iter_mut().for_each(|event| event.time = journal::timestamp(time));
        self.past_calls.iter_mut().for_each(|call| call.time = journal::timestamp(time));
        (self.events.drain(..), self.past_calls.drain(..))
    }

    /// The records that have changed since the last call.
    pub fn changed_records(&mut self, clocks: Clocks) -> Vec<Record> {
        self.persistence.changed_records(&mut self.cx, clocks)
    }

    /// Takes every record for up to date, as a server that stores nothing does.
    pub fn forget_changes(&mut self) {
        self.persistence.forget_changes(&mut self.cx);
    }
}

/// What can be read.
impl Service {
    /// The procedures.
    pub fn system(&self) -> &System {
        &self.cx.system
    }

    /// Whether a core's or a partner's name is being looked up for the first time.
    pub fn awaits_first_lookups(&self) -> bool {
        self.cx.resolutions.is_starting()
    }

    /// Whether every client has been told that its call is over.
    pub fn is_quiet(&self) -> bool {
        self.cx.sessions.is_empty() && !self.cx.transactions.has_unanswered_byes()
    }

    /// Whether work on a large group waits, be it only for its pace.
    pub fn has_backlog(&self) -> bool {
        [Urgency::Urgent, Urgency::Routine].into_iter().any(|own| self.cx.view().has_backlog(own))
    }

    /// Whose a message is and how pressing, which is told without parsing it.
    pub fn classify(&self, flow: Flow, message: &[u8]) -> Sender {
        classify(&self.cx, flow, message)
    }

    /// The work on a waiting message that another thread can do.
    pub fn parsing(&self, flow: Flow, message: &[u8], sender: Sender) -> Parsing {
        Parsing::new(&self.cx, flow, message, sender)
    }

    /// Whether a flow comes from a trusted SIP core.
    pub fn is_trusted(&self, flow: Flow) -> bool {
        self.cx.settings.trusts(flow)
    }

    /// The domain of the partner at a flow's far end.
    pub fn partner_at(&self, flow: Flow) -> Option<&str> {
        let directory = self.cx.directory();
        auth::partner_at(&self.cx, flow).map(|partner| &*directory.partner(partner).domain.0)
    }

    /// The users that have a registered client, and the partners' trunk users.
    pub fn bound_users(&self) -> impl Iterator<Item = UserKey> {
        let mut last = None;
        self.cx
            .registrar
            .clients()
            .map(|client| client.user)
            .filter(move |&user| last.replace(user) != Some(user))
    }

    /// What operators see of a user's registrations.
    pub fn registration(&self, user: UserKey) -> Registration {
        register::registration(&self.cx, user)
    }

    /// What has been refused since the start.
    pub fn refusals(&self) -> &Refusals {
        &self.cx.refusals
    }

    /// How many messages could not be parsed.
    pub fn malformed_messages(&self) -> u64 {
        self.malformed_messages
    }

    /// What the SIP side holds, with the name and meaning of each gauge.
    pub fn gauges(&self) -> [(&'static str, &'static str, usize); 3] {
        let Context { transactions, registrar, sessions, subscriptions, .. } = &self.cx;
        let own =
            transactions.timers() + registrar.timers() + sessions.timers() + subscriptions.len();
        [
            ("sip_transactions", "SIP transactions, which are kept for 32 s", transactions.len()),
            ("sip_subscriptions", "Subscriptions to presence and to calls", subscriptions.len()),
            ("timers", "The control plane's timers", own + self.cx.view().timers()),
        ]
    }
}
