//! The calls and pre-established sessions that the client asks for, until the server has answered.

use super::command::Target;
use super::dialogs::{Dialogs, refer};
use super::location::LocationReporter;
use super::notifier::Notifier;
use super::session::{Session, description_in};
use super::user_agent::{RequestId, Response, UserAgent};
use crate::id::id;
use crate::media::{About, Action, Expected, Leg};
use crate::task::Reply;
use crate::{CallOptions, Error, Options};
use std::collections::HashMap;
use std::sync::Arc;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{FUNCTION, Info, PRE_ESTABLISHED};
use talkplane_sip::{Message, header, random_token};
use tokio::sync::mpsc;

/// A call as it is asked for.
pub(super) struct CallRequest {
    target: Target,
    options: CallOptions,
    location: Option<Part>,
}

impl CallRequest {
    /// Puts the options into the target's info. The server knows a group's kind, so no session type is added.
    pub(super) fn new(
        sip: &UserAgent,
        location: &LocationReporter,
        mut target: Target,
        mut options: CallOptions,
    ) -> Result<Self, Error> {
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
        Ok(Self { target, options, location })
    }

    /// Adds the answer mode and the bodies to an INVITE, with an offer from `session`.
    fn fill(
        &self,
        invite: Message,
        sip: &UserAgent,
        session: &mut Session,
        client: &Options,
    ) -> Message {
        let Self { target, options, location } = self;
        let mode = options.manual_answer.map(|manual| if manual { "Manual" } else { "Auto" });
        let parts =
            [session.offer(client, options.implicit_request), sip.info_part(target.info.clone())];
        invite
            .with_each("Answer-Mode", mode)
            .with_each("Priv-Answer-Mode", options.force_answer.then_some("Auto"))
            .with_parts(parts.into_iter().chain(location.clone()).chain(target.list.clone()))
    }

    /// What is known of the call from the 2xx that accepts it.
    fn about(&self, success: &Message, info: &Info) -> About {
        let group = self.target.info.request_uri.as_ref().or(info.calling_group.as_ref());
        About {
            group: group.cloned().unwrap_or_default(),
            identity: header::address(success.header("Contact").unwrap_or_default()).into(),
            broadcast: info.broadcast == Some(true),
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

    /// Asks for a call, on a pre-established session if one is free (TS 24.379 10.1.1.2, 17.2.2).
    pub(super) fn call(
        &mut self,
        sip: &mut UserAgent,
        dialogs: &mut Dialogs,
        call: CallRequest,
        reply: Reply<Leg>,
    ) {
        let Some((dialog, session)) = dialogs.idle_session() else {
            return self.invite(sip, call, reply);
        };
        session.expect(Expected { options: call.options.clone(), reply });
        let function = format!("sip:{FUNCTION}@{}", sip.domain());
        let uri = call.target.session.as_ref().or(call.target.info.request_uri.as_ref());
        let invite = Message::request("INVITE", uri.unwrap_or(&function));
        let request = refer(sip, dialog, &call.fill(invite, sip, session, &self.options));
        self.attempts.insert(sip.send(request), Attempt::Refer { tag: session.tag().into() });
    }

    fn invite(&mut self, sip: &mut UserAgent, call: CallRequest, reply: Reply<Leg>) {
        let mut session = match Session::new(random_token(), sip.local_address()) {
            Ok(session) => Box::new(session),
            Err(error) => return drop(reply.send(Err(error))),
        };
        let invite = sip.request("INVITE", call.target.session.as_deref(), session.tag());
        let invite = invite.with("Contact", sip.contact());
        let request = sip.send(call.fill(invite, sip, &mut session, &self.options));
        self.attempts.insert(request, Attempt::Invite { session, call: call.into(), reply });
    }

    /// Asks for a pre-established session (TS 24.379 8.2.1).
    pub(super) fn pre_establish(&mut self, sip: &mut UserAgent, reply: Reply<()>) {
        let mut session = match Session::new(random_token(), sip.local_address()) {
            Ok(session) => Box::new(session),
            Err(error) => return drop(reply.send(Err(error))),
        };
        let identity = format!("sip:{PRE_ESTABLISHED}@{}", sip.domain());
        let request = sip
            .request("INVITE", Some(&identity), session.tag())
            .with("Contact", sip.contact())
            .with_parts([session.offer(&self.options, false)]);
        self.attempts.insert(sip.send(request), Attempt::PreEstablish { session, reply });
    }

    /// Concludes the attempt that a response is to, if it is to one.
    pub(super) fn receive_response(
        &mut self,
        sip: &mut UserAgent,
        dialogs: &mut Dialogs,
        response: &Response,
    ) {
        match self.attempts.remove(&response.id) {
            Some(Attempt::Invite { session, call, reply }) => {
                establish(sip, dialogs, *session, response, reply, |session, success| {
                    let info = Info::of(success).unwrap_or_default();
                    let about = call.about(success, &info);
                    let leg = session.start_call(
                        &description_in(success)?,
                        &self.options,
                        about,
                        &call.options,
                    )?;
                    self.notifier.notify_indicators(info, success);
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
