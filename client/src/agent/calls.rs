//! The calls and pre-established sessions that the client asks for, until the server has answered.

use super::command::Target;
use super::dialogs::{Dialogs, refer};
use super::location::LocationReporter;
use super::notifier::Notifier;
use super::session::{Session, description_in, is_private};
use super::user_agent::{RequestId, Response, UserAgent};
use super::voice_keys::VoiceKeys;
use crate::handset::Keyring;
use crate::id::id;
use crate::media::{About, Action, Expected, Leg};
use crate::task::Reply;
use crate::{CallOptions, Error, Notice, Options};
use std::collections::HashMap;
use std::sync::Arc;
use std::task::Poll;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{FUNCTION, Info, PRE_ESTABLISHED};
use talkplane_sip::{Message, header, random_token};
use tokio::sync::mpsc;

/// A call as it is asked for.
pub(super) struct CallRequest {
    target: Target,
    options: CallOptions,
    location: Option<Part>,
    /// Whether a handset's call is to be protected though its group is not known to be.
    needs_protection: bool,
}

impl CallRequest {
    /// Puts the options into the target's info. The server knows a group's kind, so no session type is added.
    pub(super) fn new(
        sip: &UserAgent,
        location: &LocationReporter,
        mut target: Target,
        mut options: CallOptions,
    ) -> Result<Self, Error> {
        let private = is_private(&target.info);
        if options.full_duplex && !private {
            return Err(Error::Invalid("only a private call can be full duplex".into()));
        } else if private && (options.broadcast || options.imminent_peril) {
            return Err(Error::Invalid(
                "a private call cannot be a broadcast or an imminent peril call".into(),
            ));
        }
        options.implicit_request &= !options.full_duplex;
        // Until the user cancels its emergency, every call is an emergency call (TS 23.379 10.6.2.6.1.1, NOTE 3).
        options.emergency |= sip.is_in_emergency();
        options.imminent_peril &= !options.emergency;
        let info = &mut target.info;
        info.alias = options.alias.as_deref().map(id).transpose()?;
        info.emergency = options.emergency.then_some(true);
        info.imminent_peril = options.imminent_peril.then_some(true);
        info.alert = (options.emergency || options.alert).then_some(options.alert);
        info.broadcast = options.broadcast.then_some(true);
        info.requested_priority = options.importance.map(|importance| importance.to_string());
        let location = location.part_beside(info, options.implicit_request);
        info.end_to_end_security = options.end_to_end.then_some(true);
        Ok(Self { target, needs_protection: options.end_to_end, options, location })
    }

    fn is_private(&self) -> bool {
        is_private(&self.target.info)
    }

    /// The keyring that protects the call from end to end, if it is to be.
    fn keyring(&self, client: &Options) -> Option<Arc<Keyring>> {
        client.keyring.clone().filter(|keyring| match &self.target.info.request_uri {
            _ if self.is_private() => !self.options.clear_voice,
            group => {
                self.needs_protection
                    || group.as_ref().is_some_and(|group| keyring.is_protected(group))
            }
        })
    }

    /// Has the call offer protection, if that may be what a response has missed. False otherwise.
    fn follow_refusal(&mut self, response: &Message, client: &Options) -> bool {
        let can_offer_more =
            client.keyring.is_some() && !self.is_private() && self.keyring(client).is_none();
        self.needs_protection = can_offer_more && response.status() == Some(488);
        let is_ad_hoc = self.target.info.request_uri.is_none();
        self.target.info.end_to_end_security = (self.needs_protection && is_ad_hoc).then_some(true);
        self.needs_protection
    }

    /// Whether a REFER can ask for the call. It has one entry, and its session cannot be redirected.
    fn can_be_referred(&self) -> bool {
        !self.is_private() || self.target.callee.is_some()
    }

    /// Turns a call to an alias into one to the holder that a 300 names (TS 24.379 11.1.1.4.2). False for any other response.
    fn follow_redirection(&mut self, response: &Message) -> bool {
        let target = &mut self.target;
        if response.status() != Some(300) || target.info.call_to_alias != Some(true) {
            return false;
        }
        let holder = Info::of(response).ok().and_then(|info| id(&info.request_uri?).ok());
        let Some(holder) = holder else { return false };
        let Target { list, callee, .. } = Target::user(holder);
        (target.list, target.callee) = (list, callee);
        target.info.call_to_alias = None;
        target.info.called_alias.clone_from(&target.alias);
        true
    }

    /// Adds the answer mode and the bodies to an INVITE, with an offer from `session`.
    fn fill(
        &self,
        invite: Message,
        sip: &UserAgent,
        session: &mut Session,
        client: &Options,
    ) -> Message {
        let Self { target, options, location, .. } = self;
        let mode = options.manual_answer.map(|manual| if manual { "Manual" } else { "Auto" });
        let parts = [session.offer(client, options), sip.info_part(target.info.clone())];
        invite
            .with_each("Answer-Mode", mode)
            .with_each("Priv-Answer-Mode", options.force_answer.then_some("Auto"))
            .with_parts(parts.into_iter().chain(location.clone()).chain(target.list.clone()))
    }

    /// What is known of the call from the 2xx that accepts it.
    fn about(&self, success: &Message, info: &Info) -> About {
        let group = self.target.info.request_uri.as_ref().or(info.calling_group.as_ref());
        About {
            group: group.filter(|_| !self.is_private()).cloned().unwrap_or_default(),
            identity: header::address(success.header("Contact").unwrap_or_default()).into(),
            broadcast: info.broadcast == Some(true),
            chat: success.header(Info::SESSION_TYPE_HEADER) == Some(Info::CHAT),
            private: self.is_private(),
            other_party: info.called_party.clone().or(self.target.callee.clone()),
            called_alias: self.target.alias.clone(),
            ..About::default()
        }
    }
}

/// What a request of ours is to bring about.
enum Attempt {
    /// A call with a session of its own.
    Invite {
        session: Box<Session>,
        call: Box<CallRequest>,
        reply: Reply<Leg>,
        is_cancelled: bool,
    },
    /// A call on the pre-established session with this tag, whose media task replies to the user.
    Refer {
        tag: String,
    },
    PreEstablish {
        session: Box<Session>,
        reply: Reply<()>,
    },
}

pub(super) struct Calls {
    attempts: HashMap<RequestId, Attempt>,
    /// Where the calls go that a pre-established session answers.
    answered: mpsc::Sender<Leg>,
    options: Arc<Options>,
    notifier: Notifier,
}

impl Calls {
    pub(super) fn new(
        options: Arc<Options>,
        answered: mpsc::Sender<Leg>,
        notifier: Notifier,
    ) -> Self {
        Self { attempts: HashMap::new(), answered, options, notifier }
    }

    /// Asks for a call, on a pre-established session if one is free (TS 24.379 10.1.1.2, 11.1.1.2, 17.2.2).
    pub(super) fn call(
        &mut self,
        sip: &mut UserAgent,
        dialogs: &mut Dialogs,
        call: CallRequest,
        reply: Reply<Leg>,
    ) {
        // A pre-established session's voice is not protected from end to end.
        let is_referred = call.can_be_referred()
            && !call.options.end_to_end
            && call.keyring(&self.options).is_none();
        let Some((dialog, session)) = dialogs.idle_session().filter(|_| is_referred) else {
            return self.invite(sip, call, reply);
        };
        let Target { callee, alias, .. } = &call.target;
        session.expect(Expected {
            options: call.options.clone(),
            callee: callee.clone(),
            called_alias: alias.clone(),
            reply,
        });
        let function = format!("sip:{FUNCTION}@{}", sip.domain());
        let uri = call
            .target
            .session
            .as_ref()
            .or(call.target.info.request_uri.as_ref())
            .or(callee.as_ref());
        let invite = Message::request("INVITE", uri.unwrap_or(&function));
        let request = refer(sip, dialog, &call.fill(invite, sip, session, &self.options));
        self.attempts.insert(sip.send(request), Attempt::Refer { tag: session.tag().into() });
    }

    fn invite(&mut self, sip: &mut UserAgent, call: CallRequest, reply: Reply<Leg>) {
        if call.options.end_to_end && self.options.keyring.is_none() {
            return drop(
                reply.send(Err(Error::Invalid("protection from end to end takes a login".into()))),
            );
        }
        let keys = call
            .keyring(&self.options)
            .map(|own| VoiceKeys::offered(own, call.target.callee.as_deref()));
        let session = Session::new(random_token(), sip.local_address(), call.is_private());
        let mut session = match session.and_then(|own| Ok(own.protected_by(keys.transpose()?))) {
            Ok(session) => Box::new(session),
            Err(error) => return drop(reply.send(Err(error))),
        };
        let invite = sip.request("INVITE", call.target.session.as_deref(), session.tag());
        let invite = invite.with("Contact", sip.contact());
        let request = sip.send(call.fill(invite, sip, &mut session, &self.options));
        self.attempts.insert(
            request,
            Attempt::Invite { session, call: call.into(), reply, is_cancelled: false },
        );
    }

    /// Asks for a pre-established session (TS 24.379 8.2.1).
    pub(super) fn pre_establish(&mut self, sip: &mut UserAgent, reply: Reply<()>) {
        let mut session = match Session::new(random_token(), sip.local_address(), false) {
            Ok(session) => Box::new(session),
            Err(error) => return drop(reply.send(Err(error))),
        };
        let identity = format!("sip:{PRE_ESTABLISHED}@{}", sip.domain());
        let request = sip
            .request("INVITE", Some(&identity), session.tag())
            .with("Contact", sip.contact())
            .with_parts([session.offer(&self.options, &CallOptions::default())]);
        self.attempts.insert(sip.send(request), Attempt::PreEstablish { session, reply });
    }

    /// Waits until the user has given up on a private call that is not answered yet, which is then to be cancelled.
    pub(super) async fn next_abandoned(&mut self) -> RequestId {
        std::future::poll_fn(|context| {
            for (request, attempt) in &mut self.attempts {
                let Attempt::Invite { call, reply, is_cancelled, .. } = attempt else { continue };
                if call.is_private() && !*is_cancelled && reply.poll_closed(context).is_ready() {
                    *is_cancelled = true;
                    return Poll::Ready(*request);
                }
            }
            Poll::Pending
        })
        .await
    }

    /// Cancels every private call that is not answered yet.
    pub(super) fn cancel_all(&self, sip: &mut UserAgent) {
        for (request, attempt) in &self.attempts {
            if matches!(attempt, Attempt::Invite { call, .. } if call.is_private()) {
                sip.cancel(*request);
            }
        }
    }

    /// Tells the user that its private call rings. A first-to-answer call says so with 183.
    pub(super) fn receive_progress(&self, request: RequestId, status: u16) {
        let Some(Attempt::Invite { call, .. }) = self.attempts.get(&request) else { return };
        let is_first_to_answer =
            call.target.info.session_type.as_deref() == Some(Info::FIRST_TO_ANSWER);
        let rings = status == if is_first_to_answer { 183 } else { 180 };
        if call.is_private() && rings {
            self.notifier.notify(Notice::CalleeRinging(call.target.callee.clone()));
        }
    }

    /// Concludes the attempt that a response is to, if it is to one.
    pub(super) fn receive_response(
        &mut self,
        sip: &mut UserAgent,
        dialogs: &mut Dialogs,
        response: &Response,
    ) {
        match self.attempts.remove(&response.id) {
            Some(Attempt::Invite { session, mut call, reply, is_cancelled }) => {
                let answer = &response.message;
                if !is_cancelled
                    && (call.follow_redirection(answer)
                        || call.follow_refusal(answer, &self.options))
                {
                    return self.call(sip, dialogs, *call, reply);
                }
                establish(sip, dialogs, *session, response, reply, |session, success| {
                    let info = Info::of(success).unwrap_or_default();
                    let about = call.about(success, &info);
                    if let (Some(keyring), Some(template)) =
                        (&self.options.keyring, &info.preconfigured_group)
                    {
                        keyring.note_template(&about.group, template);
                    }
                    let leg = session.start_call(
                        &description_in(success)?,
                        &self.options,
                        about,
                        &call.options,
                    )?;
                    self.notifier.notify_indicators(info, success, Some(leg.about()));
                    Ok(leg)
                });
            }
            Some(Attempt::PreEstablish { session, reply }) => {
                establish(sip, dialogs, *session, response, reply, |session, success| {
                    let answered = self.options.answer.then(|| self.answered.clone());
                    session.start_pre_established(
                        &description_in(success)?,
                        &self.options,
                        answered,
                    )
                });
            }
            Some(Attempt::Refer { tag }) => {
                if let (Err(error), Some(session)) = (response.outcome(), dialogs.session(&tag)) {
                    session.tell(Action::GiveUp(error));
                }
            }
            None => {}
        }
    }
}

/// Handles the final response to an INVITE that opens a session, whose media `start` sets going.
///
/// A session that the server accepts is ended at once if it cannot be used, or if nobody waits for it any more.
fn establish<T>(
    sip: &mut UserAgent,
    dialogs: &mut Dialogs,
    mut session: Session,
    response: &Response,
    reply: Reply<T>,
    start: impl FnOnce(&mut Session, &Message) -> Result<T, Error>,
) {
    if let Err(error) = response.outcome() {
        return drop(reply.send(Err(error)));
    }
    let mut dialog = sip.confirm(response);
    let outcome = start(&mut session, &response.message);
    let is_usable = outcome.is_ok();
    let is_wanted = reply.send(outcome).is_ok();
    if is_usable && is_wanted {
        dialogs.insert(dialog, session);
    } else {
        sip.send(dialog.request("BYE"));
    }
}
