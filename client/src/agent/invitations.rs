//! The calls that the server invites the client to: ringing, answering and declining.

use super::dialogs::Dialogs;
use super::notifier::Notifier;
use super::session::{Session, description_in, is_private};
use super::user_agent::UserAgent;
use super::voice_keys::VoiceKeys;
use crate::media::{About, Leg};
use crate::{CallOptions, Error, Notice, Options};
use std::collections::VecDeque;
use std::sync::Arc;
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Dialog, Incoming, Message, header, random_token};
use tokio::sync::mpsc;

const MOST_RINGING: usize = 16;

/// An INVITE, with the call that it describes and our tag.
struct Invitation {
    request: Incoming,
    about: About,
}

impl Invitation {
    fn new(request: &Incoming, info: &Info) -> Self {
        let address = |name| header::address(request.message.header(name).unwrap_or_default());
        let private = is_private(info);
        let group = info.calling_group.clone().unwrap_or_else(|| address("From").into());
        let about = About {
            tag: random_token(),
            group: if private { String::new() } else { group },
            identity: address("Contact").into(),
            caller: info.calling_user.clone(),
            caller_alias: info.alias.clone(),
            broadcast: info.broadcast == Some(true),
            private,
            other_party: info.calling_user.clone().filter(|_| private),
            called_alias: info.called_alias.clone(),
            ..About::default()
        };
        Self { request: request.clone(), about }
    }

    /// Whether the user is to answer by hand. Priv-Answer-Mode overrules Answer-Mode (RFC 5373).
    fn is_manual(&self) -> bool {
        let invite = &self.request.message;
        let mode = invite.header("Priv-Answer-Mode").or(invite.header("Answer-Mode"));
        mode.is_some_and(|mode| header::bare(mode).eq_ignore_ascii_case("Manual"))
    }

    fn response(&self, status: u16) -> Message {
        self.request.message.response(status).with_to_tag(&self.about.tag)
    }

    fn refusal(&self, sip: &UserAgent) -> Message {
        self.response(480).with_warning(sip.domain(), "110 the user declined the call")
    }
}

pub(super) struct Invitations {
    /// The invitations that wait for the user, oldest first.
    ringing: VecDeque<Invitation>,
    /// Where answered calls go.
    answered: mpsc::Sender<Leg>,
    options: Arc<Options>,
    notifier: Notifier,
}

impl Invitations {
    pub(super) fn new(
        options: Arc<Options>,
        answered: mpsc::Sender<Leg>,
        notifier: Notifier,
    ) -> Self {
        Self { ringing: VecDeque::new(), answered, options, notifier }
    }

    /// Answers, declines or rings for a new INVITE, and returns the response to it.
    pub(super) fn receive_invite(
        &mut self,
        sip: &UserAgent,
        dialogs: &mut Dialogs,
        request: &Incoming,
        info: Info,
    ) -> Result<Message, Error> {
        let invitation = Invitation::new(request, &info);
        let has_room = self.answered.capacity() > 0 && self.ringing.len() < MOST_RINGING;
        if !self.options.answer || !has_room {
            return Ok(invitation.refusal(sip));
        }
        self.notifier.notify_indicators(info, &request.message, Some(&invitation.about));
        if !invitation.is_manual() {
            return self.answer(sip, dialogs, &invitation);
        }
        let About { group, caller, private, called_alias, .. } = invitation.about.clone();
        self.notifier.notify(if private {
            Notice::PrivateRinging { caller, called_alias }
        } else {
            Notice::Ringing { group, caller }
        });
        let ringing = invitation.response(180).with("Contact", sip.contact());
        self.ringing.push_back(invitation);
        Ok(ringing)
    }

    /// Stops the ringing of the invitation that a CANCEL withdraws.
    pub(super) fn receive_cancel(&mut self, sip: &mut UserAgent, cancel: &Incoming) {
        let at = self.ringing.iter().position(|ringing| cancel.cancels(&ringing.request));
        let Some(invitation) = at.and_then(|at| self.ringing.remove(at)) else { return };
        sip.respond(&invitation.request, Ok(invitation.response(487)));
        if invitation.about.private {
            self.notifier.notify(Notice::Missed(invitation.about.caller));
        }
    }

    /// Accepts or declines the invitation that has rung longest.
    pub(super) fn pick_up(
        &mut self,
        sip: &mut UserAgent,
        dialogs: &mut Dialogs,
        accept: bool,
    ) -> Result<(), Error> {
        let invitation =
            self.ringing.pop_front().ok_or_else(|| Error::Invalid("no call is ringing".into()))?;
        let response = if accept {
            self.answer(sip, dialogs, &invitation)
        } else {
            Ok(invitation.refusal(sip))
        };
        sip.respond(&invitation.request, response);
        Ok(())
    }

    fn answer(
        &self,
        sip: &UserAgent,
        dialogs: &mut Dialogs,
        invitation: &Invitation,
    ) -> Result<Message, Error> {
        let Invitation { request, about } = invitation;
        let offer = description_in(&request.message)?;
        let keys = VoiceKeys::invited(&self.options, &offer, about)?;
        let mut session =
            Session::new(about.tag.clone(), sip.local_address(), about.private)?.protected_by(keys);
        let answer = session.answer(&offer, &self.options)?;
        let leg =
            session.start_call(&offer, &self.options, about.clone(), &CallOptions::default())?;
        self.answered.try_send(leg).or(Err(Error::Ended))?;
        dialogs.insert(Dialog::answering(request, &about.tag), session);
        Ok(invitation
            .response(200)
            .with_each("Record-Route", request.message.headers("Record-Route"))
            .with("Contact", sip.contact())
            .with_parts([answer]))
    }
}
