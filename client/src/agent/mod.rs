//! The client's SIP task, which hands each command and message to the part that it is for.

mod authorisation;
mod bearers;
mod calls;
mod command;
mod dialogs;
mod envelope;
mod invitations;
mod liveness;
mod location;
mod messages;
mod notifier;
mod servers;
mod session;
mod subscriptions;
mod user_agent;
mod voice_keys;

pub(crate) use command::{Command, Request, Target};

use crate::handset::{Account, Keyring, blocking};
use crate::media::Leg;
use crate::{Error, Notice, Options};
use authorisation::Authorisation;
use bearers::Bearers;
use calls::{CallRequest, Calls};
use dialogs::Dialogs;
use invitations::Invitations;
use location::LocationReporter;
use notifier::Notifier;
use std::sync::Arc;
use std::time::{Duration, Instant};
use subscriptions::Subscriptions;
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Incoming, Message, random_token};
use tokio::sync::mpsc;
use tokio::time::sleep_until;
use user_agent::{Received, UserAgent};

const ALLOWED_METHODS: &str = "INVITE, ACK, BYE, CANCEL, INFO, MESSAGE, NOTIFY, OPTIONS";
/// How long after a renewal of a handset's login has failed it is tried again.
const RENEW_AGAIN_AFTER: Duration = Duration::from_secs(30);

pub(crate) struct Agent {
    sip: UserAgent,
    calls: Calls,
    invitations: Invitations,
    dialogs: Dialogs,
    bearers: Bearers,
    subscriptions: Subscriptions,
    location: LocationReporter,
    notifier: Notifier,
    /// Only a handset has these two.
    keyring: Option<Arc<Keyring>>,
    authorisation: Option<Authorisation>,
}

/// Renews a handset's tokens and keys for ever.
async fn keep_renewing(account: Arc<Account>, notifier: Notifier) {
    let mut wait = account.renewal_interval();
    loop {
        tokio::time::sleep(wait).await;
        let own = account.clone();
        wait = match blocking(move || own.renew()).await {
            Ok(()) => account.renewal_interval(),
            Err(error) => {
                notifier.notify(Notice::SignInFailed(error.to_string()));
                RENEW_AGAIN_AFTER
            }
        };
    }
}

/// Takes what a request brings for a handset's keys: a bearer's key, or the template whose key a call uses.
fn note_keys(keyring: &Keyring, message: &Message, info: &Info) -> Result<(), Error> {
    if let (Some(group), Some(template)) = (&info.calling_group, &info.preconfigured_group) {
        keyring.note_template(group, template);
    } else if let Some(body) = message.part(talkplane_mikey::MEDIA_TYPE)? {
        keyring.take_bearer_key(&talkplane_mikey::IMessage::from_body(body))?;
    }
    Ok(())
}

impl Agent {
    pub(crate) fn new(
        options: Options,
        client_id: String,
        answered: mpsc::Sender<Leg>,
        notices: mpsc::Sender<Notice>,
    ) -> Result<Self, Error> {
        let notifier = Notifier::new(notices, options.for_gateway);
        let options = Arc::new(options);
        Ok(Self {
            keyring: options.keyring.clone(),
            authorisation: options
                .keyring
                .clone()
                .map(|own| Authorisation::new(own, notifier.clone())),
            sip: UserAgent::new(&options, client_id)?,
            calls: Calls::new(options.clone(), answered.clone(), notifier.clone()),
            invitations: Invitations::new(options.clone(), answered, notifier.clone()),
            bearers: Bearers::new(options.clone()),
            dialogs: Dialogs::new(options, notifier.clone()),
            subscriptions: Subscriptions::new(notifier.clone()),
            location: LocationReporter::default(),
            notifier,
        })
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        // The set ends its task when this one is ended.
        let mut renewal = tokio::task::JoinSet::new();
        if let Some(keyring) = &self.keyring {
            renewal.spawn(keep_renewing(keyring.account().clone(), self.notifier.clone()));
        }
        loop {
            let sign_in = self.authorisation.as_ref().and_then(Authorisation::deadline);
            let wake = self
                .location
                .deadline()
                .into_iter()
                .chain(sign_in)
                .chain(self.dialogs.deadline())
                .chain(self.bearers.deadline())
                .fold(self.sip.deadline(), Instant::min);
            let (delivery, command) = tokio::select! {
                delivery = self.sip.next_delivery() => (delivery, None),
                command = commands.recv() => (None, command),
                request = self.calls.next_abandoned() => {
                    self.sip.cancel(request);
                    (None, None)
                }
                () = self.bearers.follow_news() => (None, None),
                () = sleep_until(wake.into()) => (None, None),
            };
            let now = Instant::now();
            self.sip.advance(now, delivery);
            if let Some(command) = command {
                self.execute(command);
            }
            self.location.advance(&mut self.sip, now);
            self.dialogs.advance(&mut self.sip, now);
            while let Some(received) = self.sip.poll() {
                self.receive(received);
            }
            self.authorisation.iter_mut().for_each(|own| own.advance(&mut self.sip, now));
            self.bearers.advance(&mut self.sip, now);
            self.sip.flush(now);
        }
    }

    fn execute(&mut self, command: Command) {
        let Self {
            sip, calls, invitations, dialogs, subscriptions, location, authorisation, ..
        } = self;
        match command {
            Command::Register(reply) => sip.register(Some(reply)),
            Command::Unregister(reply) => {
                calls.cancel_all(sip);
                dialogs.end_all(sip);
                *authorisation = None;
                sip.unregister(reply);
            }
            Command::SignIn { manual_answer, reply } => {
                if let Some(authorisation) = authorisation {
                    authorisation.sign_in(sip, manual_answer, reply);
                }
            }
            Command::LogOff(reply) => {
                if let Some(authorisation) = authorisation {
                    authorisation.log_off(sip, reply);
                }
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
                self.bearers.receive_response(&response);
                self.authorisation
                    .iter_mut()
                    .for_each(|own| own.receive_response(&mut self.sip, &response));
            }
        }
    }

    /// Carries out a request from the server, and returns the response to it.
    fn serve(&mut self, request: &Incoming) -> Result<Message, Error> {
        let Self {
            sip,
            invitations,
            dialogs,
            subscriptions,
            location,
            notifier,
            keyring,
            authorisation,
            ..
        } = self;
        let message = &request.message;
        let mut info = Info::of(message)?;
        let session = dialogs.session_of(message);
        let call = session.and_then(|session| session.call());
        if let Some(call) = &call {
            info.calling_group.get_or_insert_with(|| call.group.clone());
        }
        keyring.iter().try_for_each(|keyring| note_keys(keyring, message, &info))?;
        match (message.method(), message.tag("To")) {
            ("NOTIFY", Some(tag)) => {
                if authorisation
                    .as_mut()
                    .map_or(Ok(false), |own| own.receive_notify(&tag, message))?
                {
                    return Ok(message.response(200));
                }
                let status = subscriptions.receive_notify(&tag, message, sip.client_id())?;
                return Ok(message.response(status));
            }
            (_, Some(_)) if session.is_none() => return Ok(message.response(481)),
            ("BYE", Some(tag)) => dialogs.receive_bye(sip, &tag, info, message),
            ("INVITE", Some(tag)) => return dialogs.receive_reinvite(sip, &tag, info, message),
            ("INVITE", None) => return invitations.receive_invite(sip, dialogs, request, info),
            ("MESSAGE" | "INFO", _) => {
                self.bearers.join(sip, dialogs, message, &info)?;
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
