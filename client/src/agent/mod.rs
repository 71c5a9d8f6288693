//! The client's SIP task, which hands each command and message to the part that it is for.

mod calls;
mod command;
mod dialogs;
mod invitations;
mod location;
mod messages;
mod notifier;
mod servers;
mod session;
mod subscriptions;
mod user_agent;

pub(crate) use command::{Command, Request, Target};

use crate::media::Leg;
use crate::{Error, Notice, Options};
use calls::{CallRequest, Calls};
use dialogs::Dialogs;
use invitations::Invitations;
use location::LocationReporter;
use notifier::Notifier;
use std::sync::Arc;
use std::time::Instant;
use subscriptions::Subscriptions;
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Incoming, Message, random_token};
use tokio::sync::mpsc;
use tokio::time::sleep_until;
use user_agent::{Received, UserAgent};

const ALLOWED_METHODS: &str = "INVITE, ACK, BYE, CANCEL, INFO, MESSAGE, NOTIFY, OPTIONS";

pub(crate) struct Agent {
    sip: UserAgent,
    calls: Calls,
    invitations: Invitations,
    dialogs: Dialogs,
    subscriptions: Subscriptions,
    location: LocationReporter,
    notifier: Notifier,
}

impl Agent {
    pub(crate) fn new(
        options: Options,
        client_id: String,
        answered: mpsc::Sender<Leg>,
        notices: mpsc::Sender<Notice>,
    ) -> Result<Self, Error> {
        let (options, notifier) = (Arc::new(options), Notifier::new(notices));
        Ok(Self {
            sip: UserAgent::new(&options, client_id)?,
            calls: Calls::new(options.clone(), answered.clone(), notifier.clone()),
            invitations: Invitations::new(options.clone(), answered, notifier.clone()),
            dialogs: Dialogs::new(options, notifier.clone()),
            subscriptions: Subscriptions::new(notifier.clone()),
            location: LocationReporter::default(),
            notifier,
        })
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        loop {
            let wake = self.location.deadline().into_iter().fold(self.sip.deadline(), Instant::min);
            let (delivery, command) = tokio::select! {
                delivery = self.sip.next_delivery() => (Some(delivery), None),
                command = commands.recv() => (None, command),
                request = self.calls.next_abandoned() => {
                    self.sip.cancel(request);
                    (None, None)
                }
                () = sleep_until(wake.into()) => (None, None),
            };
            let now = Instant::now();
            self.sip.advance(now, delivery);
            if let Some(command) = command {
                self.execute(command);
            }
            self.location.advance(&mut self.sip, now);
            while let Some(received) = self.sip.poll() {
                self.receive(received);
            }
            self.sip.flush(now);
        }
    }

    fn execute(&mut self, command: Command) {
        let Self { sip, calls, invitations, dialogs, subscriptions, location, .. } = self;
        match command {
            Command::Register(reply) => sip.register(Some(reply)),
            Command::Unregister(reply) => {
                calls.cancel_all(sip);
                dialogs.end_all(sip);
                sip.unregister(reply);
            }
            Command::Request(request, reply) => {
                let Request { method, headers, info, body } = *request;
                let mut request = sip.request(method, None, &random_token());
                for (name, value) in headers {
                    request = request.with(name, value);
                }
                let report = location.part_beside(&info, false);
                let parts = [sip.info_part(info)].into_iter().chain(report).chain(body);
                sip.send_for(request.with_parts(parts), Some(reply));
            }
            Command::Locate(position, reply) => location.locate(sip, position, reply),
            Command::Presence { user, watch, reply } => {
                subscriptions.presence(sip, user, watch, reply)
            }
            Command::WatchParticipants { group, identity, reply } => {
                subscriptions.participants(sip, group, &identity, reply)
            }
            Command::PreEstablish(reply) => calls.pre_establish(sip, reply),
            Command::Call { target, options, reply } => {
                match CallRequest::new(sip, location, *target, options) {
                    Ok(call) => calls.call(sip, dialogs, call, reply),
                    Err(error) => _ = reply.send(Err(error)),
                }
            }
            Command::PickUp { accept, reply } => {
                _ = reply.send(invitations.pick_up(sip, dialogs, accept))
            }
            Command::Reinvite { tag, info, list, reply } => {
                let more = location.part_beside(&info, false).into_iter().chain(list);
                dialogs.reinvite(sip, tag, *info, more, reply);
            }
            Command::HangUp { tag, identity, reason, reply } => {
                dialogs.hang_up(sip, &tag, &identity, reason, reply)
            }
        }
    }

    fn receive(&mut self, received: Received) {
        match received {
            Received::Request(request) => {
                let response = self.serve(&request);
                self.sip.respond(&request, response);
            }
            Received::Progress(request, status) => self.calls.receive_progress(request, status),
            Received::Response(response) => {
                self.calls.receive_response(&mut self.sip, &mut self.dialogs, &response);
                self.dialogs.receive_response(&mut self.sip, &response);
                self.subscriptions.receive_response(&response);
            }
        }
    }

    /// Carries out a request from the server, and returns the response to it.
    fn serve(&mut self, request: &Incoming) -> Result<Message, Error> {
        let Self { sip, invitations, dialogs, subscriptions, location, notifier, .. } = self;
        let message = &request.message;
        let mut info = Info::of(message)?;
        let session = dialogs.session_of(message);
        let call = session.and_then(|session| session.call());
        if let Some(call) = &call {
            info.calling_group.get_or_insert_with(|| call.group.clone());
        }
        match (message.method(), message.tag("To")) {
            ("NOTIFY", Some(tag)) => {
                let status = subscriptions.receive_notify(&tag, message, sip.client_id())?;
                return Ok(message.response(status));
            }
            (_, Some(_)) if session.is_none() => return Ok(message.response(481)),
            ("BYE", Some(tag)) => dialogs.receive_bye(&tag, info, message),
            ("INVITE", Some(tag)) => return dialogs.receive_reinvite(sip, &tag, info, message),
            ("INVITE", None) => return invitations.receive_invite(sip, dialogs, request, info),
            ("MESSAGE" | "INFO", _) => {
                dialogs.join_announced_bearer(sip, message)?;
                messages::receive(sip, notifier, info, message, call.as_ref())?;
                if let Some(body) = message.read()? {
                    location.receive(sip, body);
                }
            }
            ("CANCEL", _) => invitations.receive_cancel(sip, request),
            ("OPTIONS", _) => {}
            _ => return Ok(message.response(405).with("Allow", ALLOWED_METHODS)),
        }
        Ok(message.response(200))
    }
}
