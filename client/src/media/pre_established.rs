//! Calls that begin and end by Connect and Disconnect, on a pre-established session (TS 24.380 9.2).

use super::leg::{About, Leg};
use super::sockets::packet;
use crate::task::Reply;
use crate::{CallOptions, Error};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use talkplane_wire::app::Message;
use talkplane_wire::app::session::{self, Field, Kind};
use talkplane_wire::rtp::Ssrc;
use tokio::sync::mpsc;

// The Reason Codes of an Acknowledge.
const ACCEPTED: u16 = 0;
const NOT_ACCEPTED: u16 = 2;

/// Whether a pre-established session carries a call, or is about to. Its media task and the SIP task share it.
#[derive(Clone, Default)]
pub(crate) struct Busy(Arc<AtomicBool>);

impl Busy {
    pub(crate) fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, is_busy: bool) {
        self.0.store(is_busy, Relaxed);
    }
}

/// Our own call, which has been asked for by REFER.
pub(crate) struct Expected {
    pub(crate) options: CallOptions,
    pub(crate) reply: Reply<Leg>,
}

/// The client's machine for call control on a pre-established session.
pub(crate) struct PreEstablished {
    /// Our tag in the session's dialog.
    tag: String,
    /// Where the calls that the session answers go. Without it they are declined.
    answered: Option<mpsc::Sender<Leg>>,
    busy: Busy,
    expected: Option<Expected>,
    /// The session identity of the call that the session carries.
    carries: Option<String>,
}

/// What a Connect or a Disconnect means for the call that a session carries.
pub(super) enum Verdict {
    /// The call is as it was, or as it has just been begun.
    Accepted,
    /// The call has ended.
    Ended,
    /// The call that was offered is not wanted, and there is none now.
    Declined,
}

impl Verdict {
    /// The Acknowledge that tells the server.
    pub(super) fn acknowledgement(&self, ssrc: Ssrc) -> Vec<u8> {
        let code = if matches!(self, Self::Declined) { NOT_ACCEPTED } else { ACCEPTED };
        packet(|out| session::emit(Kind::Acknowledge, ssrc, [Field::ReasonCode(code)], out))
    }
}

impl PreEstablished {
    pub(crate) fn new(tag: String, answered: Option<mpsc::Sender<Leg>>, busy: Busy) -> Self {
        Self { tag, answered, busy, expected: None, carries: None }
    }

    pub(super) fn expect(&mut self, call: Expected) {
        self.expected = Some(call);
    }

    /// Fails our own call, which will not come.
    pub(super) fn give_up(&mut self, error: Error) {
        if let Some(Expected { reply, .. }) = self.expected.take() {
            self.busy.set(self.carries.is_some());
            let _ = reply.send(Err(error));
        }
    }

    /// Handles a Connect or a Disconnect, and ignores any other message. `begin` starts a call's media.
    pub(super) fn receive(
        &mut self,
        message: &Message,
        begin: impl FnOnce(About, &CallOptions) -> Leg,
    ) -> Option<Verdict> {
        let about = self.read(message);
        let is_current = self.carries.as_ref() == Some(&about.identity);
        let verdict = match message.session_kind()? {
            Kind::Connect if is_current => Verdict::Accepted,
            Kind::Connect => self.connect(about, begin),
            Kind::Disconnect if is_current => Verdict::Ended,
            Kind::Disconnect => {
                self.give_up(Error::Ended);
                Verdict::Accepted
            }
            _ => return None,
        };
        if !matches!(verdict, Verdict::Accepted) {
            self.carries = None;
            self.busy.set(false);
        }
        Some(verdict)
    }

    fn read(&self, message: &Message) -> About {
        let mut about = About { tag: self.tag.clone(), ..About::default() };
        for field in message.session_fields() {
            match field {
                Field::SessionIdentity(_, identity) => about.identity = identity.into(),
                Field::Group(group) => about.group = group.into(),
                Field::InvitingUser(user) => about.caller = Some(user.into()),
                _ => {}
            }
        }
        about
    }

    fn connect(
        &mut self,
        mut about: About,
        begin: impl FnOnce(About, &CallOptions) -> Leg,
    ) -> Verdict {
        self.carries = Some(about.identity.clone());
        self.busy.set(true);
        let is_our_own = about.caller.is_none();
        let is_wanted = match (self.expected.take_if(|_| is_our_own), &self.answered) {
            (Some(Expected { options, reply }), _) => {
                about.broadcast = options.broadcast;
                reply.send(Ok(begin(about, &options))).is_ok()
            }
            (None, Some(answered)) => {
                answered.try_send(begin(about, &CallOptions::default())).is_ok()
            }
            (None, None) => false,
        };
        if is_wanted { Verdict::Accepted } else { Verdict::Declined }
    }
}
