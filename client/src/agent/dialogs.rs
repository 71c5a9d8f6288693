//! The client's established sessions, and the requests within them.

use super::notifier::Notifier;
use super::session::{Session, description_in};
use super::user_agent::{RequestId, Response, UserAgent};
use crate::media::Action;
use crate::task::Reply;
use crate::{Error, Options};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Info, ResourceList};
use talkplane_sip::{Dialog, Message, SESSION_LOST, header, random_token};

/// The headers that a REFER carries for the INVITE that it stands for.
const REFERRED_HEADERS: [&str; 2] = ["Answer-Mode", "Priv-Answer-Mode"];

/// A re-INVITE of ours that has no final response yet.
struct Reinvite {
    tag: String,
    info: Info,
    reply: Reply<Vec<String>>,
}

pub(super) struct Dialogs {
    /// Each dialog with its session, by our tag.
    all: HashMap<String, (Dialog, Session)>,
    reinvites: HashMap<RequestId, Reinvite>,
    options: Arc<Options>,
    notifier: Notifier,
}

/// The REFER on a pre-established session that stands for `request`.
pub(super) fn refer(sip: &UserAgent, session: &Dialog, request: &Message) -> Message {
    sip.request("REFER", Some(session.target()), &random_token())
        .with("Contact", sip.contact())
        .with("Target-Dialog", session.reference())
        .with_referral(request, &REFERRED_HEADERS)
}

impl Dialogs {
    pub(super) fn new(options: Arc<Options>, notifier: Notifier) -> Self {
        Self { all: HashMap::new(), reinvites: HashMap::new(), options, notifier }
    }

    pub(super) fn insert(&mut self, dialog: Dialog, session: Session) {
        self.all.insert(session.tag().into(), (dialog, session));
    }

    pub(super) fn session(&self, tag: &str) -> Option<&Session> {
        self.all.get(tag).map(|(_, session)| session)
    }

    pub(super) fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.all.values().map(|(_, session)| session)
    }

    /// The session that a request from the server is within.
    pub(super) fn session_of(&self, request: &Message) -> Option<&Session> {
        let (dialog, session) = self.all.get(&request.tag("To")?)?;
        dialog.contains(request).then_some(session)
    }

    /// A pre-established session that is free for a call.
    pub(super) fn idle_session(&mut self) -> Option<&mut (Dialog, Session)> {
        self.all.values_mut().find(|(_, session)| session.is_idle())
    }

    /// Changes a call's priority or participants (TS 24.379 10.1.1.2.1.3 to 10.1.1.2.1.5, 17.2.6).
    ///
    /// `more` are the bodies that follow the SDP and the info.
    pub(super) fn reinvite(
        &mut self,
        sip: &mut UserAgent,
        tag: String,
        info: Info,
        more: impl Iterator<Item = Part>,
        reply: Reply<Vec<String>>,
    ) {
        let Some((dialog, session)) = self.all.get_mut(&tag) else { return };
        let parts = session.repeat().into_iter().chain([sip.info_part(info.clone())]).chain(more);
        let request = dialog.request("INVITE").with("Contact", sip.contact()).with_parts(parts);
        self.reinvites.insert(sip.send(request), Reinvite { tag, info, reply });
    }

    /// When [`Dialogs::advance`] next has something to do.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.all.values().map(|(_, session)| session.liveness().deadline()).min()
    }

    /// Asks after the sessions that have been silent.
    pub(super) fn advance(&mut self, sip: &mut UserAgent, now: Instant) {
        for (dialog, session) in self.all.values_mut() {
            session.check(now, || sip.send(dialog.request("OPTIONS")));
        }
    }

    /// Concludes the probe that a response is to, if it is to one.
    fn conclude_probe(&mut self, sip: &mut UserAgent, response: &Response) {
        let mut sessions = self.all.values_mut().map(|(_, session)| session);
        let Some(session) = sessions.find(|own| own.liveness().awaits(response.id)) else { return };
        if response.message.status() == Some(481) {
            let tag = session.tag().to_owned();
            self.end(sip, &tag, Some(SESSION_LOST.into()));
        } else if !matches!(response.outcome(), Err(Error::NoAnswer)) {
            session.note_life();
        }
    }

    /// Concludes the re-INVITE or the probe that a response is to, if it is to one.
    pub(super) fn receive_response(&mut self, sip: &mut UserAgent, response: &Response) {
        let Some(Reinvite { tag, info, reply }) = self.reinvites.remove(&response.id) else {
            return self.conclude_probe(sip, response);
        };
        let outcome = response.outcome();
        if let (Ok(_), Some((dialog, session))) = (&outcome, self.all.get(&tag)) {
            sip.acknowledge(dialog, response);
            if info.emergency.or(info.imminent_peril).is_some() {
                session.indicate(&info);
            }
        }
        let not_added =
            |success: &Message| success.read::<ResourceList>().ok().flatten().unwrap_or_default().0;
        let _ = reply.send(outcome.map(not_added));
    }

    /// Answers a re-INVITE, which refreshes a session, moves it to another port or changes its call's priority.
    pub(super) fn receive_reinvite(
        &mut self,
        sip: &UserAgent,
        tag: &str,
        info: Info,
        message: &Message,
    ) -> Result<Message, Error> {
        let offer = description_in(message)?;
        let (_, session) = self.all.get_mut(tag).ok_or(Error::Ended)?;
        let answer = session.answer(&offer, &self.options)?;
        session.tell(Action::Update(session.peer(&offer, &self.options)?.into()));
        // Another user's emergency gives us no priority, but the end of one ends ours.
        if [info.emergency, info.imminent_peril].contains(&Some(false)) {
            session.indicate(&info);
        }
        self.notifier.notify_indicators(info, message, session.call().as_ref());
        Ok(message.response(200).with("Contact", sip.contact()).with_parts([answer]))
    }

    /// Ends the session that a BYE is within, and keeps the reason for its user.
    pub(super) fn receive_bye(
        &mut self,
        sip: &mut UserAgent,
        tag: &str,
        info: Info,
        bye: &Message,
    ) {
        let reason = bye.header("Reason").and_then(|reason| header::parameter(reason, "text"));
        self.end(sip, tag, reason.or(info.release_reason));
    }

    fn end(&mut self, sip: &mut UserAgent, tag: &str, reason: Option<String>) {
        let Some((_, session)) = self.all.remove(tag) else { return };
        // A server that has lost a session may have lost our registration too.
        if reason.as_deref() == Some(SESSION_LOST) {
            sip.register_by(Instant::now());
        }
        if let (Some(call), Some(reason)) = (session.call(), reason) {
            let _ = call.release_reason.set(reason);
        }
    }

    /// Leaves a call. A pre-established session stays for the next one.
    pub(super) fn hang_up(
        &mut self,
        sip: &mut UserAgent,
        tag: &str,
        identity: &str,
        reason: Option<&str>,
        reply: Reply<()>,
    ) {
        match self.all.get(tag) {
            Some((dialog, session)) if session.is_pre_established() => {
                let request = refer(sip, dialog, &Message::request("BYE", identity));
                sip.send_for(request.with_each("Reason", reason), Some(reply));
            }
            _ => {
                if let Some((mut dialog, _)) = self.all.remove(tag) {
                    sip.send_for(dialog.request("BYE").with_each("Reason", reason), Some(reply));
                }
            }
        }
    }

    /// Ends every session.
    pub(super) fn end_all(&mut self, sip: &mut UserAgent) {
        for (_, (mut dialog, _)) in self.all.drain() {
            sip.send(dialog.request("BYE"));
        }
    }
}
