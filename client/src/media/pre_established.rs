//! Calls that begin and end by Connect and Disconnect, on a pre-established session (TS 24.380 9.2).

use super::leg::{About, Leg};
use super::sockets::packet;
use crate::task::Reply;
use crate::{CallOptions, Error};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use talkplane_wire::app::Message;
use talkplane_wire::app::session::{self, Field, Kind};
use talkplane_wire::rtp::Ssrc;
use tokio::sync::mpsc;

// The Reason Codes of an Acknowledge.
const ACCEPTED: u16 = 0;
const NOT_ACCEPTED: u16 = 2;

/// The type of session in a Session Identity field that stands for a private call.
const PRIVATE: u8 = 1;

#[derive(Default)]
struct Usage {
    /// Whether we have asked for a call, whose Connect has yet to come.
    is_reserved: bool,
    call: Option<About>,
}

/// What a pre-established session is being used for. Its media task and the SIP task share it.
#[derive(Clone, Default)]
pub(crate) struct Occupancy(Arc<Mutex<Usage>>);

impl Occupancy {
    fn usage(&self) -> MutexGuard<'_, Usage> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_idle(&self) -> bool {
        let usage = self.usage();
        !usage.is_reserved && usage.call.is_none()
    }

    /// Keeps the session for a call that we ask for.
    pub(crate) fn reserve(&self) {
        self.usage().is_reserved = true;
    }

    /// The call that the session carries.
    pub(crate) fn call(&self) -> Option<About> {
        self.usage().call.clone()
    }
}

/// Our own call, which has been asked for by REFER.
pub(crate) struct Expected {
    pub(crate) options: CallOptions,
    /// The user that a private call is to, and the alias by which it was found.
    pub(crate) callee: Option<String>,
    pub(crate) called_alias: Option<String>,
    pub(crate) reply: Reply<Leg>,
}

/// The client's machine for call control on a pre-established session.
pub(crate) struct PreEstablished {
    /// Our tag in the session's dialog.
    tag: String,
    /// Where the calls that the session answers go. Without it they are declined.
    answered: Option<mpsc::Sender<Leg>>,
    occupancy: Occupancy,
    expected: Option<Expected>,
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
    pub(crate) fn new(
        tag: String,
        answered: Option<mpsc::Sender<Leg>>,
        occupancy: Occupancy,
    ) -> Self {
        Self { tag, answered, occupancy, expected: None }
    }

    pub(super) fn expect(&mut self, call: Expected) {
        self.expected = Some(call);
    }

    /// Fails our own call, which will not come.
    pub(super) fn give_up(&mut self, error: Error) {
        if let Some(Expected { reply, .. }) = self.expected.take() {
            self.occupancy.usage().is_reserved = false;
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
        let is_current = self.occupancy.call().is_some_and(|call| call.identity == about.identity);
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
            self.occupancy.usage().call = None;
        }
        Some(verdict)
    }

    fn read(&self, message: &Message) -> About {
        let mut about = About { tag: self.tag.clone(), ..About::default() };
        for field in message.session_fields() {
            match field {
                Field::SessionIdentity(kind, identity) => {
                    about.identity = identity.into();
                    about.private = kind == PRIVATE;
                }
                Field::MediaStreams(_, floor_line) => about.full_duplex = floor_line == 0,
                Field::InvitedUser(user) => about.other_party = Some(user.into()),
                Field::Group(group) => about.group = group.into(),
                Field::InvitingUser(user) => about.caller = Some(user.into()),
                _ => {}
            }
        }
        if !about.private {
            about.other_party = None;
        } else if about.caller.is_some() {
            about.other_party.clone_from(&about.caller);
        }
        about
    }

    fn connect(
        &mut self,
        mut about: About,
        begin: impl FnOnce(About, &CallOptions) -> Leg,
    ) -> Verdict {
        let is_our_own = about.caller.is_none();
        let expected = self.expected.take_if(|_| is_our_own);
        if let Some(expected) = &expected {
            about.broadcast = expected.options.broadcast;
            about.other_party = about.other_party.or(expected.callee.clone());
            about.called_alias.clone_from(&expected.called_alias);
            self.occupancy.usage().is_reserved = false;
        }
        self.occupancy.usage().call = Some(about.clone());
        let is_wanted = match (expected, &self.answered) {
            (Some(Expected { options, reply, .. }), _) => {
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
