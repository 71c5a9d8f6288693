//! Requests from the server.

use super::session::{Session, description_in};
use super::{Agent, Pending, Purpose};
use crate::Error;
use crate::media::{Action, Bearer};
use std::net::SocketAddr;
use talkplane_sip::mcptt::{BearerUsage, Info};
use talkplane_sip::{Dialog, Incoming, Message, header, random_token, sdp};

impl Agent {
    pub(super) fn serve(&mut self, request: &Incoming) {
        let message = &request.message;
        let tag = message.tag("To");
        let known = tag.as_ref().is_some_and(|tag| {
            self.sessions.get(tag).is_some_and(|(dialog, _)| dialog.contains(message))
        });
        let response = match (message.method(), tag) {
            (_, Some(_)) if !known => Ok(message.response(481)),
            ("BYE", Some(tag)) => {
                self.sessions.remove(&tag);
                Ok(message.response(200))
            }
            ("INVITE", Some(tag)) => self.answer_again(&tag, message),
            ("INVITE", None) if self.options.answer && self.answered.capacity() > 0 => {
                self.answer(request)
            }
            ("INVITE", None) => Ok(message
                .response(480)
                .with_warning(&self.user.host, "110 the user declined the call")),
            ("MESSAGE", _) => self.consider_bearer(message).map(|()| message.response(200)),
            ("OPTIONS" | "CANCEL", _) => Ok(message.response(200)),
            _ => Ok(message
                .response(405)
                .with("Allow", "INVITE, ACK, BYE, CANCEL, MESSAGE, OPTIONS")),
        };
        let response = response.unwrap_or_else(|error| {
            message.response(488).with_warning(&self.user.host, &error.to_string())
        });
        if (message.method(), response.status()) == ("INVITE", Some(200)) {
            self.endpoint.accept(
                request,
                response,
                Pending { request: None, purpose: Purpose::Plain(None) },
            );
        } else {
            self.endpoint.respond(request, response);
        }
    }

    fn answer(&mut self, request: &Incoming) -> Result<Message, Error> {
        let (message, offer) = (&request.message, description_in(&request.message)?);
        let group = Info::of(message).ok().and_then(|info| info.calling_group);
        let group = group
            .unwrap_or_else(|| header::address(message.header("From").unwrap_or_default()).into());
        let mut session = Session::new(self.flow.local.ip(), group)?;
        let answer = session.answer(&offer, &self.options)?;
        self.answered
            .try_send(session.start(&offer, &self.options, self.orders.clone())?)
            .map_err(|_| Error::Ended)?;
        let response = message
            .response(200)
            .with_to_tag(&session.tag)
            .with_each("Record-Route", message.headers("Record-Route"));
        self.sessions
            .insert(session.tag.clone(), (Dialog::answering(request, &session.tag), session));
        Ok(response.with("Contact", self.contact()).with_body(sdp::MEDIA_TYPE, answer))
    }

    /// The server refreshes the session, or moves it to another port.
    fn answer_again(&mut self, tag: &str, message: &Message) -> Result<Message, Error> {
        let (contact, offer) = (self.contact(), description_in(message)?);
        let (_, session) = self.sessions.get_mut(tag).ok_or(Error::Ended)?;
        let answer = session.answer(&offer, &self.options)?;
        session.tell(Action::Redirect(session.peer(&offer, &self.options)?));
        Ok(message.response(200).with("Contact", contact).with_body(sdp::MEDIA_TYPE, answer))
    }

    /// Joins an announced bearer, and says so. Its Map messages name the call that it carries.
    fn consider_bearer(&mut self, message: &Message) -> Result<(), Error> {
        let usage = message
            .part(BearerUsage::MEDIA_TYPE)
            .ok()
            .flatten()
            .and_then(|body| BearerUsage::parse(body).ok());
        let Some(BearerUsage::Announcement(announcement)) =
            usage.filter(|_| self.options.multicast)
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
        for (_, session) in self.sessions.values().filter(|(_, session)| session.is_running()) {
            let ports = [audio.address, floor, SocketAddr::new(floor.ip(), control_port)];
            session.tell(Action::Listen(Bearer::join(
                ports,
                audio.codecs[0].format,
                self.flow.local.ip(),
            )?));
        }
        let status = BearerUsage::Status { listening: true, tmgis: vec![announcement.tmgi] };
        self.send(
            self.to_server("MESSAGE", &random_token())
                .with_body(BearerUsage::MEDIA_TYPE, status.to_xml()),
            Purpose::Plain(None),
        );
        Ok(())
    }
}
