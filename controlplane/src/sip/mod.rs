//! SIP (TS 24.379) as an adapter onto the call procedures. It is handed bytes and the time.

mod auth;
mod bearer;
mod incoming;
mod negotiation;
mod outgoing;
mod registrar;
mod rejection;
mod session;
#[cfg(test)]
mod tests;

use crate::Settings;
use crate::calls::{Calls, Capacity, Effect};
use crate::directory::{Directory, GroupKey, UserKey};
use auth::Authenticator;
use registrar::Registrar;
use rejection::Rejection;
use session::Sessions;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::{self, Command, LegId};
use talkplane_sip::{Endpoint, Event, Flow, Incoming, Message, Uri, header};

/// Each is held for 32 s, so this carries some thousands of new legs a second.
const MAX_TRANSACTIONS: usize = 400_000;
const ALLOW: &str = "INVITE, ACK, BYE, CANCEL, UPDATE, OPTIONS, REGISTER, MESSAGE";
const EXTENSIONS: [&str; 4] = ["timer", "path", "pref", "resource-priority"];

/// What a transaction is for.
#[derive(Clone, Copy, Debug)]
enum Purpose {
    /// An INVITE or re-INVITE of a leg, in either direction.
    Session(LegId),
    Bye,
    Announcement,
}

/// The whole control plane, short of its sockets.
pub(crate) struct Service {
    pub(crate) calls: Calls,
    pub(crate) malformed_messages: u64,
    settings: Settings,
    directory: Arc<Directory>,
    media_addresses: Vec<IpAddr>,
    endpoint: Endpoint<Purpose>,
    authenticator: Authenticator,
    registrar: Registrar,
    sessions: Sessions,
    commands: VecDeque<Command>,
    unanswered_byes: usize,
    now: Instant,
}

impl Service {
    pub(crate) fn new(
        settings: Settings,
        directory: Directory,
        media_addresses: Vec<IpAddr>,
        capacity: Capacity,
        now: Instant,
    ) -> Self {
        let directory = Arc::new(directory);
        Self {
            calls: Calls::new(directory.clone(), capacity),
            malformed_messages: 0,
            settings,
            directory,
            media_addresses,
            endpoint: Endpoint::new(MAX_TRANSACTIONS, now),
            authenticator: Authenticator::new(now),
            registrar: Registrar::default(),
            sessions: Sessions::default(),
            commands: VecDeque::new(),
            unanswered_byes: 0,
            now,
        }
    }

    /// Moves the clock on, and runs the timers that are due.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.now = now;
        self.endpoint.advance(now);
        self.settle();
        while let Some(leg) = self.sessions.next_due(now) {
            self.session_timer(leg);
            self.settle();
        }
    }

    pub(crate) fn receive(&mut self, flow: Flow, bytes: &[u8]) {
        self.malformed_messages += u64::from(!self.endpoint.receive(flow, bytes));
        self.settle();
    }

    pub(crate) fn undeliverable(&mut self, bytes: &[u8]) {
        self.endpoint.undeliverable(bytes);
        self.settle();
    }

    pub(crate) fn media_event(&mut self, event: table::Event) {
        self.calls.media_event(event, self.now);
        self.settle();
    }

    /// The data plane refused a command, so its call cannot work as promised.
    pub(crate) fn media_failed(&mut self, command: &Command) {
        self.calls.end_call(command.call, "the data plane refused it");
        self.settle();
    }

    /// Ends every call.
    pub(crate) fn close(&mut self) {
        self.calls.close();
        self.settle();
    }

    /// Whether every client has been told that its call is over.
    pub(crate) fn is_quiet(&self) -> bool {
        self.sessions.is_empty() && self.unanswered_byes == 0
    }

    /// Commands go out before messages, so that a leg exists by the time its client hears of it.
    pub(crate) fn poll_command(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.endpoint.poll_transmit()
    }

    /// Passes events to the procedures, and their effects back, until neither has more.
    fn settle(&mut self) {
        loop {
            while let Some(effect) = self.calls.next_effect() {
                match effect {
                    Effect::Media(command) => self.commands.push_back(command),
                    Effect::Invite(leg) => self.invite(leg),
                    Effect::Accept { leg, joined } => self.accept(leg, joined),
                    Effect::Renegotiate(leg) => self.reinvite(leg),
                    Effect::Release(leg, refusal) => self.release(leg, refusal),
                }
            }
            match self.endpoint.poll_event() {
                Some(Event::Request(request)) => self.dispatch(&request),
                Some(Event::Response(Purpose::Session(leg), sent, response)) => {
                    self.invite_answered(leg, sent, &response)
                }
                Some(Event::Response(Purpose::Bye, ..)) => self.unanswered_byes -= 1,
                Some(Event::Acknowledged(Purpose::Session(leg), acknowledged)) => {
                    self.acknowledged(leg, acknowledged)
                }
                Some(_) => {}
                None => return,
            }
        }
    }

    fn dispatch(&mut self, request: &Incoming) {
        let message = &request.message;
        let unsupported: Vec<_> = message
            .list("Require")
            .filter(|tag| !EXTENSIONS.contains(&&*tag.to_ascii_lowercase()))
            .collect();
        let outcome = match (message.method(), message.tag("To")) {
            ("CANCEL", _) => self.cancel(request),
            _ if !unsupported.is_empty() => {
                Err(Rejection::new(420, "a required extension is not supported")
                    .with("Unsupported", unsupported.join(", ")))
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
            ("MESSAGE", _) => self.bearer_status(request),
            ("INVITE" | "UPDATE" | "BYE", tag) => {
                self.within_session(request, &tag.unwrap_or_default())
            }
            _ => Err(Rejection::new(405, "the method is not supported").with("Allow", ALLOW)),
        };
        if let Err(rejection) = outcome {
            tracing::debug!(method = message.method(), from = %request.flow.remote, ?rejection, "a request was refused");
            // Nothing has changed, so a retransmission can simply be judged again. But credentials
            // work only once, so an answer to them has to be remembered.
            let response = rejection.response(message, &self.settings.domain);
            if self.authenticator.take_success() {
                self.endpoint.respond(request, response);
            } else {
                self.endpoint.refuse(request, response);
            }
        }
        self.authenticator.take_success();
    }

    /// The participating function's public service identity.
    fn identity(&self) -> String {
        format!("<sip:mcptt@{}>", self.settings.domain)
    }

    fn is_trusted(&self, flow: Flow) -> bool {
        self.settings.trusted.contains(&flow.remote.ip())
    }

    /// Phones put the server's address where the domain belongs.
    fn user_named(&self, uri: &Uri) -> Option<UserKey> {
        let is_ours = uri.ip().is_some() || uri.host == self.settings.domain;
        self.directory
            .find_user(&uri.identity())
            .or_else(|| self.directory.find_user_by_name(&uri.user).filter(|_| is_ours))
    }

    fn group_named(&self, uri: &Uri) -> Option<GroupKey> {
        let mut in_domain = uri.clone();
        in_domain.host.clone_from(&self.settings.domain);
        self.directory.find_group(&uri.identity()).or_else(|| {
            self.directory.find_group(&in_domain.identity()).filter(|_| uri.ip().is_some())
        })
    }
}

/// The URI in a header such as From.
fn uri_in(message: &Message, name: &str) -> Result<Uri, Rejection> {
    Uri::parse(header::address(message.header(name).unwrap_or_default()))
        .map_err(|cause| Rejection::new(400, format!("in the {name} header, {cause}")))
}
