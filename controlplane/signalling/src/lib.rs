//! SIP (TS 24.379) as an adapter onto the procedures. It is handed bytes and the time.

mod adhoc;
mod auth;
mod bearer;
mod deferred;
mod destination;
mod events;
mod handover;
mod incoming;
mod keying;
mod liveness;
mod memory;
mod messages;
mod negotiation;
mod notices;
mod operating;
mod outgoing;
mod partners;
mod publish;
mod registrar;
mod rejection;
mod session;
mod settings;
mod subscriptions;
#[cfg(test)]
mod tests;
mod tokens;
mod within;

pub use auth::Source;
pub use memory::{RegisteredClient, Registration};
pub use operating::{Verdict, explain};
pub use settings::Settings;
pub use tokens::Issuer;

use auth::Authenticator;
use registrar::Registrar;
use rejection::Rejection;
use session::Sessions;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Instant, SystemTime};
use std::vec::Drain;
use subscriptions::{SubscriptionId, Subscriptions, Topic};
use talkplane_dataplane::table::{self, CallId, Command, LegId};
use talkplane_directory::{Directory, GroupKey, Id, PartnerKey, UserKey};
use talkplane_mcptt::journal::{self, PastCall};
use talkplane_mcptt::{ClientKey, Effect, NodeId, ReleaseCause, RequestId, System};
use talkplane_sip::mcptt::FUNCTION;
use talkplane_sip::transport::Certificate;
use talkplane_sip::{Endpoint, Event, Flow, Incoming, Message, Uri, header};

/// Each is held for 32 s, so this carries some thousands of new legs a second.
const MAX_TRANSACTIONS: usize = 400_000;
const ALLOW: &str =
    "INVITE, ACK, BYE, CANCEL, UPDATE, OPTIONS, REGISTER, MESSAGE, INFO, PUBLISH, SUBSCRIBE, REFER";
const EXTENSIONS: [&str; 7] =
    ["timer", "path", "pref", "resource-priority", "tdialog", "norefersub", "answermode"];

/// What a transaction is for.
#[derive(Clone, Copy, Debug)]
enum Purpose {
    /// An INVITE or re-INVITE of a leg, in either direction.
    Session(LegId),
    Bye,
    Alive(LegId),
    Notify(SubscriptionId),
    Probe(PartnerKey),
    Errand(u64),
    /// Nothing follows from its outcome.
    Unheeded,
}

/// The whole control plane, short of its sockets.
pub struct Service {
    system: System,
    malformed_messages: u64,
    /// These two wait for the server to take them.
    events: Vec<journal::Event>,
    past_calls: Vec<PastCall>,
    /// What the sender of the message that is being handled has shown over TLS.
    certificate: Option<Certificate>,
    /// The user whose password it has proved.
    proven: Option<UserKey>,
    changed_groups: BTreeSet<Id>,
    verdicts: HashMap<RequestId, operating::Verdict>,
    settings: Settings,
    /// Only a cluster stores its calls.
    ledger: Option<handover::Ledger>,
    endpoint: Endpoint<Purpose>,
    authenticator: Authenticator,
    registrar: Registrar,
    sessions: Sessions,
    subscriptions: Subscriptions,
    links: partners::Links,
    deferred: HashMap<RequestId, deferred::Deferred>,
    /// The sender of the deferred request that is being judged, whose credentials are spent already.
    resumed: Option<ClientKey>,
    commands: VecDeque<(NodeId, Command)>,
    unanswered_byes: usize,
    now: Instant,
}

impl Service {
    /// It has no media node yet.
    pub fn new(
        settings: Settings,
        directory: Directory,
        spread: Option<usize>,
        now: Instant,
    ) -> Self {
        let mut service = Self {
            events: Vec::new(),
            past_calls: Vec::new(),
            changed_groups: BTreeSet::new(),
            verdicts: HashMap::new(),
            system: System::new(settings.domain.clone(), directory, spread, now),
            malformed_messages: 0,
            settings,
            ledger: spread.map(|_| Default::default()),
            certificate: None,
            proven: None,
            endpoint: Endpoint::new(MAX_TRANSACTIONS, now),
            authenticator: Authenticator::new(now),
            registrar: Registrar::default(),
            links: partners::Links::new(),
            deferred: HashMap::new(),
            resumed: None,
            sessions: Sessions::default(),
            subscriptions: Subscriptions::default(),
            commands: VecDeque::new(),
            unanswered_byes: 0,
            now,
        };
        service.link_partners();
        service
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        self.endpoint.advance(now);
        self.system.advance(now);
        self.probe_partners();
        while let Some(client) = self.registrar.expiries.next_due(now) {
            self.unbind(client);
        }
        while let Some(id) = self.subscriptions.expiries.next_due(now) {
            self.subscriptions.touch(id, |subscription| subscription.ending = Some("timeout"));
        }
        self.settle();
        while let Some(leg) = self.sessions.deadlines.next_due(now) {
            self.session_timer(leg);
            self.settle();
        }
        while let Some(leg) = self.sessions.probes.next_due(now) {
            self.probe(leg);
        }
    }

    /// The procedures, to read.
    pub fn system(&self) -> &System {
        &self.system
    }

    /// The procedures, to change. Unlike with [`Service::act`], any effects wait for the next step.
    pub fn system_mut(&mut self) -> &mut System {
        &mut self.system
    }

    /// Adds an event from outside the procedures to the journal.
    pub fn note(&mut self, event: journal::Event) {
        self.events.push(event);
    }

    /// Takes the events and the ended calls so far, each stamped with `time`.
    pub fn drain_journal(
        &mut self,
        time: SystemTime,
    ) -> (Drain<'_, journal::Event>, Drain<'_, PastCall>) {
        for event in &mut self.events {
            event.time = journal::timestamp(time);
        }
        for call in &mut self.past_calls {
            call.time = journal::timestamp(time);
        }
        (self.events.drain(..), self.past_calls.drain(..))
    }

    /// How many messages could not be parsed.
    pub fn malformed_messages(&self) -> u64 {
        self.malformed_messages
    }

    /// Handles one message, whose sender has shown `certificate` over TLS. Returns the user whose password it proved.
    pub fn receive(
        &mut self,
        flow: Flow,
        bytes: &[u8],
        certificate: Option<&Certificate>,
    ) -> Option<UserKey> {
        self.certificate = certificate.cloned();
        self.malformed_messages += u64::from(!self.endpoint.receive(flow, bytes));
        self.settle();
        self.proven.take()
    }

    /// Fails a request of ours that the transport could not deliver.
    pub fn undeliverable(&mut self, bytes: &[u8]) {
        self.endpoint.undeliverable(bytes);
        self.settle();
    }

    /// Handles an event from the data plane.
    pub fn media_event(&mut self, event: table::Event) {
        self.system.media_event(event);
        self.settle();
    }

    /// The data plane refused a command, so its call cannot work as promised.
    pub fn media_failed(&mut self, call: CallId) {
        self.system.end_call(self.system.root_of(call), ReleaseCause::Failed);
        self.settle();
    }

    /// Ends every call.
    pub fn close(&mut self) {
        self.system.close();
        self.settle();
    }

    /// Whether every client has been told that its call is over.
    pub fn is_quiet(&self) -> bool {
        self.sessions.is_empty() && self.unanswered_byes == 0
    }

    /// Commands go out before messages, so that a leg exists by the time its client hears of it.
    pub fn poll_command(&mut self) -> Option<(NodeId, Command)> {
        self.commands.pop_front()
    }

    /// The next SIP message to send.
    pub fn poll_transmit(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.endpoint.poll_transmit()
    }

    /// Passes events to the procedures, and their effects back, until neither has more.
    fn settle(&mut self) {
        loop {
            while let Some(effect) = self.system.next_effect() {
                self.carry_out(effect);
            }
            while let Some(id) = self.subscriptions.next_touched() {
                self.notify(id);
            }
            match self.endpoint.poll_event() {
                Some(Event::Request(request)) => self.dispatch(&request),
                Some(Event::Response(purpose, sent, response))
                    if self.meet_challenge(purpose, sent, &response) => {}
                Some(Event::Response(Purpose::Probe(partner), _, response)) => {
                    self.probe_answered(partner, &response)
                }
                Some(Event::Response(Purpose::Errand(serial), _, response)) => {
                    self.errand_answered(serial, &response)
                }
                Some(Event::Response(Purpose::Session(leg), sent, response)) => {
                    self.invite_answered(leg, sent, &response)
                }
                Some(Event::Response(Purpose::Notify(id), _, response)) => {
                    self.notified(id, &response)
                }
                Some(Event::Response(Purpose::Bye, ..)) => self.unanswered_byes -= 1,
                Some(Event::Response(Purpose::Alive(leg), _, response)) => {
                    self.probed(leg, &response)
                }
                Some(Event::Acknowledged(Purpose::Session(leg), ack)) => {
                    self.acknowledged(leg, ack.as_ref())
                }
                Some(_) => {}
                None => return,
            }
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        self.note_change(&effect);
        match effect {
            Effect::Media(node, command) => self.commands.push_back((node, command)),
            Effect::NodeChanged(_) => {}
            Effect::Migrated(leg) => self.follow_media(leg),
            Effect::Invite(leg) => self.invite(leg),
            Effect::Accept(leg, acceptance) => self.accept(leg, &acceptance),
            Effect::Renegotiate(leg) => self.reinvite(leg),
            Effect::Reprioritise(leg, signal) => self.reprioritise(leg, signal),
            Effect::Release(leg, refusal) => self.release(leg, refusal),
            Effect::Regrouped(leg) => self.redescribe(leg),
            Effect::Ask(partner, errand) => self.ask(partner, errand),
            Effect::Concluded(ticket, verdict) => self.resume(ticket, verdict),
            Effect::Notify(client, notice) => self.tell(client, notice),
            Effect::PresenceChanged(user) => {
                self.registrar.changed.insert(user);
                self.subscriptions
                    .touch_all(Topic::Presence(user), |subscription| subscription.stale = true)
            }
            Effect::UserChanged(user) => _ = self.registrar.changed.insert(user),
            Effect::StateChanged(group) => _ = self.changed_groups.insert(group),
            Effect::Happened(event) => self.events.push(event),
            Effect::AttendanceChanged(call, user) => {
                self.subscriptions.touch_all(Topic::Conference(call), |subscription| {
                    _ = subscription.changed.insert(user)
                })
            }
            Effect::CallEnded(call, past) => {
                self.past_calls.push(*past);
                self.subscriptions
                    .touch_all(Topic::Conference(call), |subscription| subscription.stale = true)
            }
        }
    }

    fn dispatch(&mut self, request: &Incoming) {
        let message = &request.message;
        let unsupported: Vec<_> = message
            .list("Require")
            .filter(|tag| !EXTENSIONS.contains(&&*tag.to_ascii_lowercase()))
            .collect();
        let partner = self.claimed_partner(request).transpose();
        let outcome = match (message.method(), message.tag("To")) {
            ("CANCEL", _) => self.cancel(request),
            _ if !unsupported.is_empty() => {
                Err(Rejection::new(420, "a required extension is not supported")
                    .with("Unsupported", unsupported.join(", ")))
            }
            _ if let Some(partner) = partner => {
                partner.and_then(|partner| self.serve_partner(partner, request))
            }
            ("REGISTER", _) => self.register(request),
            ("OPTIONS", _) => {
                let response = message
                    .response(200)
                    .with("Allow", ALLOW)
                    .with("Accept", "application/sdp, multipart/mixed");
                self.endpoint.refuse(request, response.with("Supported", EXTENSIONS.join(", ")));
                Ok(())
            }
            ("INVITE", None) => self.call(request),
            ("MESSAGE", _) => self.message(request),
            ("PUBLISH", _) => self.publish(request),
            ("SUBSCRIBE", _) => self.subscribe(request),
            ("REFER", _) => self.refer(request),
            ("INVITE" | "UPDATE" | "BYE" | "INFO", tag) => {
                self.within_session(request, &tag.unwrap_or_default())
            }
            _ => Err(Rejection::new(405, "the method is not supported").with("Allow", ALLOW)),
        };
        if let Err(rejection) = outcome {
            tracing::debug!(method = message.method(), from = %request.flow.remote, ?rejection, "a request was refused");
            // Nothing has changed, so a retransmission can simply be judged again. But credentials
            // work only once, and a missed notice is sent once, so those answers are remembered.
            let response = rejection.response(message, &self.settings.domain);
            if self.authenticator.take_success()
                || self.system.has_effects()
                || self.resumed.is_some()
            {
                self.endpoint.respond(request, response);
            } else {
                self.endpoint.refuse(request, response);
            }
        }
        self.authenticator.take_success();
    }

    /// The participating function's public service identity.
    fn identity(&self) -> String {
        format!("<sip:{FUNCTION}@{}>", self.settings.domain)
    }

    /// Whether a flow comes from a trusted SIP core.
    pub fn is_trusted(&self, flow: Flow) -> bool {
        self.settings.trusted.contains(&flow.remote.ip())
    }

    /// Phones put the server's address where the domain belongs.
    fn user_named(&self, uri: &Uri) -> Option<UserKey> {
        let is_ours = uri.ip().is_some() || uri.host == self.settings.domain;
        self.system
            .directory
            .find_user(&uri.identity())
            .or_else(|| self.system.directory.find_user_by_name(&uri.user).filter(|_| is_ours))
    }

    /// Partners and their users never come in the way that clients do.
    fn own_user_named(&self, uri: &Uri) -> Option<UserKey> {
        self.user_named(uri).filter(|&user| !self.system.directory.user(user).is_partner)
    }

    fn group_named(&self, uri: &Uri) -> Option<GroupKey> {
        let (mut plain, directory) = (uri.clone(), &self.system.directory);
        plain.scheme = plain.scheme.replace("sips", "sip");
        if uri.ip().is_some() {
            plain.host.clone_from(&self.settings.domain);
        }
        directory.find_group(&uri.identity()).or_else(|| directory.find_group(&plain.identity()))
    }
}

/// The URI in a header such as From.
fn uri_in(message: &Message, name: &str) -> Result<Uri, Rejection> {
    Uri::parse(header::address(message.header(name).unwrap_or_default()))
        .map_err(|cause| Rejection::new(400, format!("in the {name} header, {cause}")))
}

/// `place` says where the text stood, for when it is no URI.
fn uri_named(place: &str, text: &str) -> Result<Uri, Rejection> {
    Uri::parse(text).map_err(|cause| Rejection::new(400, format!("in {place}, {cause}")))
}

fn id_in(place: &str, text: &str) -> Result<Id, Rejection> {
    uri_named(place, text)?;
    Id::try_from(text.to_string()).or(Err(Rejection::new(
        400,
        format!("in {place}, the URI has no user part or is too long"),
    )))
}

fn no_such_dialog() -> Rejection {
    Rejection::new(481, "there is no such session or subscription")
}
