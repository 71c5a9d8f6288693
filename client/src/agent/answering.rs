//! Requests from the server.

use super::session::{Session, description_in};
use super::{Agent, Pending, Purpose};
use crate::call::About;
use crate::media::{Action, Bearer};
use crate::{CallOptions, Error, Notice};
use std::net::SocketAddr;
use talkplane_sip::mcptt::{BearerUsage, Body, Info};
use talkplane_sip::{Dialog, Incoming, Message, header, random_token};

const MOST_RINGING: usize = 16;

fn group_of(invite: &Message, info: &Info) -> String {
    info.calling_group
        .clone()
        .unwrap_or_else(|| header::address(invite.header("From").unwrap_or_default()).into())
}

impl Agent {
    pub(super) fn serve(&mut self, request: &Incoming) {
        let response = Info::of(&request.message)
            .map_err(Error::from)
            .and_then(|info| self.consider(request, info));
        self.reply(request, response);
    }

    fn consider(&mut self, request: &Incoming, mut info: Info) -> Result<Message, Error> {
        let (message, tag) = (&request.message, request.message.tag("To"));
        let session = tag
            .as_ref()
            .and_then(|tag| self.sessions.get(tag))
            .filter(|(dialog, _)| dialog.contains(message));
        info.calling_group =
            info.calling_group.or(session.and_then(|(_, session)| session.group.clone()));
        match (message.method(), tag) {
            ("NOTIFY", Some(tag)) => {
                return Ok(message.response(if self.notified(&tag, message)? { 200 } else { 481 }));
            }
            (_, Some(_)) if session.is_none() => return Ok(message.response(481)),
            ("BYE", Some(tag)) => {
                let reason =
                    message.header("Reason").and_then(|reason| header::parameter(reason, "text"));
                _ = self
                    .sessions
                    .remove(&tag)
                    .zip(reason)
                    .map(|((_, session), text)| session.ending.set(text));
            }
            ("INVITE", Some(tag)) => return self.answer_again(&tag, info, message),
            ("INVITE", None) => return self.invited(request, info),
            ("MESSAGE" | "INFO", _) => {
                self.consider_bearer(message).and_then(|()| self.told(info, message))?
            }
            ("CANCEL", _) => {
                let at = self.ringing.iter().position(|(invite, _)| request.cancels(invite));
                if let Some((invite, tag)) = at.and_then(|at| self.ringing.remove(at)) {
                    self.endpoint.respond(&invite, invite.message.response(487).with_to_tag(&tag));
                }
            }
            ("OPTIONS", _) => {}
            _ => {
                return Ok(message
                    .response(405)
                    .with("Allow", "INVITE, ACK, BYE, CANCEL, INFO, MESSAGE, NOTIFY, OPTIONS"));
            }
        }
        Ok(message.response(200))
    }

    fn reply(&mut self, request: &Incoming, response: Result<Message, Error>) {
        let response = response.unwrap_or_else(|error| {
            request.message.response(488).with_warning(&self.user.host, &error.to_string())
        });
        if (request.message.method(), response.status()) == ("INVITE", Some(200)) {
            self.endpoint.accept(
                request,
                response,
                Pending { request: None, purpose: Purpose::Plain(None), emergency: None },
            );
        } else {
            self.endpoint.respond(request, response);
        }
    }

    fn invited(&mut self, request: &Incoming, info: Info) -> Result<Message, Error> {
        let (message, tag) = (&request.message, random_token());
        if !self.options.answer
            || self.answered.capacity() == 0
            || self.ringing.len() == MOST_RINGING
        {
            return Ok(self.decline(message));
        }
        self.note_urgency(info.clone(), message);
        if message
            .header("Answer-Mode")
            .is_none_or(|mode| !header::bare(mode).eq_ignore_ascii_case("Manual"))
        {
            return self.answer(request, tag);
        }
        self.pass_on(Notice::Ringing {
            group: group_of(message, &info),
            caller: info.calling_user,
        });
        self.ringing.push_back((request.clone(), tag.clone()));
        Ok(message.response(180).with_to_tag(&tag).with("Contact", self.contact()))
    }

    fn decline(&self, invite: &Message) -> Message {
        invite.response(480).with_warning(&self.user.host, "110 the user declined the call")
    }

    pub(super) fn pick_up(&mut self, accept: bool) -> Result<(), Error> {
        let (invite, tag) =
            self.ringing.pop_front().ok_or_else(|| Error::Invalid("no call is ringing".into()))?;
        let response = if accept {
            self.answer(&invite, tag)
        } else {
            Ok(self.decline(&invite.message).with_to_tag(&tag))
        };
        self.reply(&invite, response);
        Ok(())
    }

    fn answer(&mut self, request: &Incoming, tag: String) -> Result<Message, Error> {
        let (message, offer, info) =
            (&request.message, description_in(&request.message)?, Info::of(&request.message)?);
        let mut session = Session::new(self.flow.local.ip())?;
        session.tag.clone_from(&tag);
        let answer = session.answer(&offer, &self.options)?;
        let mut media = session.media(&offer, &self.options, self.orders.clone())?;
        let about = About {
            group: group_of(message, &info),
            identity: header::address(message.header("Contact").unwrap_or_default()).into(),
            caller: info.calling_user,
            alias: info.alias,
            broadcast: info.broadcast == Some(true),
            ending: session.ending.clone(),
        };
        self.answered
            .try_send(media.begin(about, &CallOptions::default()))
            .or(Err(Error::Ended))?;
        session.run(media);
        let response = message
            .response(200)
            .with_to_tag(&tag)
            .with_each("Record-Route", message.headers("Record-Route"));
        self.sessions.insert(tag.clone(), (Dialog::answering(request, &tag), session));
        Ok(response.with("Contact", self.contact()).with_parts([answer]))
    }

    /// The server refreshes the session, moves it to another port, or changes the call's priority.
    fn answer_again(&mut self, tag: &str, info: Info, message: &Message) -> Result<Message, Error> {
        let (contact, offer) = (self.contact(), description_in(message)?);
        let (_, session) = self.sessions.get_mut(tag).ok_or(Error::Ended)?;
        let answer = session.answer(&offer, &self.options)?;
        session.tell(Action::Redirect(Box::new(session.peer(&offer, &self.options)?)));
        // Another user's emergency gives us no priority, but the end of one ends ours.
        if [info.emergency, info.imminent_peril].contains(&Some(false)) {
            session.indicate(&info);
        }
        self.note_urgency(info, message);
        Ok(message.response(200).with("Contact", contact).with_parts([answer]))
    }

    /// Joins an announced bearer, and says so. Its Map messages name the call that it carries.
    fn consider_bearer(&mut self, message: &Message) -> Result<(), Error> {
        let Some(BearerUsage::Announcement(announcement)) =
            message.read()?.filter(|_| self.options.multicast)
        else {
            return Ok(());
        };
        let description = description_in(message)?;
        let control_port = description.port_of_line(announcement.control_line.into());
        let (Some(audio), Some((floor, _)), Some(control_port)) =
            (&description.audio, description.floor, control_port)
        else {
            return Err(Error::Invalid("the announcement lacks a subchannel".into()));
        };
        for (_, session) in self.sessions.values() {
            let ports = [audio.address, floor, SocketAddr::new(floor.ip(), control_port)];
            session.tell(Action::Listen(Bearer::join(
                ports,
                audio.codecs[0].format,
                self.flow.local.ip(),
            )?));
        }
        let status = BearerUsage::Status { listening: true, tmgis: vec![announcement.tmgi] };
        self.send(
            self.to("MESSAGE", None, &random_token()).with_parts([status.part()]),
            Purpose::Plain(None),
        );
        Ok(())
    }
}
