//! Calls that begin and end by Connect and Disconnect, on a pre-established session (TS 24.380 9.2).

use super::sockets::Channel;
use super::{Media, packet};
use crate::agent::Order;
use crate::call::About;
use crate::{Call, CallOptions, Error};
use talkplane_wire::app::Message;
use talkplane_wire::app::session::{self, Field, Kind};
use tokio::sync::{mpsc, oneshot};

const ACCEPTED: u16 = 0;
const NOT_ACCEPTED: u16 = 2;

#[derive(Default)]
pub(super) struct Preset {
    /// Where the calls that it answers go. Without it they are declined.
    answered: Option<mpsc::Sender<Call>>,
    /// Our own call, which has been asked for by REFER.
    pub(super) expected: Option<(CallOptions, oneshot::Sender<Result<Call, Error>>)>,
    /// The session identity of the call that it carries.
    carries: Option<String>,
}

impl Media {
    pub(crate) fn answering(mut self, answered: Option<mpsc::Sender<Call>>) -> Self {
        self.preset.answered = answered;
        self
    }

    pub(super) fn follow(&mut self, kind: Kind, message: &Message) {
        let mut about = About::default();
        for field in message.session_fields() {
            match field {
                Field::SessionIdentity(_, identity) => about.identity = identity.into(),
                Field::Group(group) => about.group = group.into(),
                Field::InvitingUser(user) => about.caller = Some(user.into()),
                _ => {}
            }
        }
        let is_current = self.preset.carries.as_ref() == Some(&about.identity);
        let accepted = match kind {
            Kind::Connect => is_current || self.connect(about),
            Kind::Disconnect if is_current => {
                self.end();
                true
            }
            Kind::Disconnect => {
                self.give_up(Error::Ended);
                true
            }
            _ => return,
        };
        let code = Field::ReasonCode(if accepted { ACCEPTED } else { NOT_ACCEPTED });
        self.sockets.send(
            Channel::Floor,
            &packet(|out| session::emit(Kind::Acknowledge, self.peer.ssrc, [code], out)),
            self.peer.floor,
        );
    }

    fn connect(&mut self, mut about: About) -> bool {
        self.preset.carries = Some(about.identity.clone());
        let is_wanted = match (
            self.preset.expected.take_if(|_| about.caller.is_none()),
            self.preset.answered.clone(),
        ) {
            (Some((options, reply)), _) => {
                about.broadcast = options.broadcast;
                reply.send(Ok(self.begin(about, &options))).is_ok()
            }
            (None, Some(answered)) => {
                answered.try_send(self.begin(about, &CallOptions::default())).is_ok()
            }
            (None, None) => false,
        };
        if is_wanted {
            self.tell_agent(true)
        } else {
            self.end()
        }
        is_wanted
    }

    /// Our own call will not come.
    pub(super) fn give_up(&mut self, error: Error) {
        if let Some((_, reply)) = self.preset.expected.take() {
            let _ = reply.send(Err(error));
            self.tell_agent(self.preset.carries.is_some());
        }
    }

    fn end(&mut self) {
        (self.preset.carries, self.call, self.speech) = (None, None, None);
        self.waiting_for_floor.clear();
        self.floor.reset(&CallOptions::default());
        self.tell_agent(false);
    }

    fn tell_agent(&self, is_busy: bool) {
        let _ = self.signalling.try_send(Order::Carrying(self.tag.clone(), is_busy));
    }
}
