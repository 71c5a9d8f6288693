//! The client's requests about its sessions: calling, changing priority, and leaving.

use super::session::{Session, description_in};
use super::{Agent, Purpose, Reply, Target, parse_id};
use crate::call::About;
use crate::media::Action;
use crate::{Call, CallOptions, Error};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, FUNCTION, Info, Location, PRE_ESTABLISHED, ResourceList};
use talkplane_sip::{Dialog, Message, Outgoing, header, random_token};

const ANSWER_HEADERS: [&str; 2] = ["Answer-Mode", "Priv-Answer-Mode"];

/// Who waits for a new session: a caller, or someone who pre-establishes it.
pub(super) enum Opening {
    Call(Option<String>, CallOptions, Reply<Call>),
    Preset(Reply<()>),
}

impl Agent {
    /// TS 24.379 10.1.1.2, 17.2.2.
    pub(super) fn call(
        &mut self,
        Target { info, list, session }: Target,
        mut options: CallOptions,
        reply: Reply<Call>,
    ) {
        options.emergency |= self.in_emergency;
        options.imminent_peril &= !options.emergency;
        let group = info.request_uri.clone();
        let details = match self.details(info, &options) {
            Ok(details) => details,
            Err(error) => return drop(reply.send(Err(error))),
        };
        let mode = options.manual_answer.map(|manual| if manual { "Manual" } else { "Auto" });
        let describe = |request: Message, offer: Part| {
            let request = request
                .with_each("Answer-Mode", mode)
                .with_each("Priv-Answer-Mode", options.force_answer.then_some("Auto"));
            request.with_parts([offer].into_iter().chain(details).chain(list))
        };
        if let Some((dialog, preset)) =
            self.sessions.values_mut().find(|(_, session)| session.is_idle_preset())
        {
            let function = format!("sip:{FUNCTION}@{}", self.user.host);
            let invite = describe(
                Message::request(
                    "INVITE",
                    session.as_ref().or(group.as_ref()).unwrap_or(&function),
                ),
                preset.offer(&self.options, options.implicit_request),
            );
            let (tag, dialog) = (preset.tag.clone(), dialog.clone());
            preset.is_busy = true;
            preset.tell(Action::Expect(options, reply));
            return self.send(self.refer(&dialog, &invite), Purpose::Refer(tag));
        }
        let mut new = match Session::new(self.flow.local.ip()) {
            Ok(new) => new,
            Err(error) => return drop(reply.send(Err(error))),
        };
        let request =
            self.to("INVITE", session.as_deref(), &new.tag).with("Contact", self.contact());
        let request = describe(request, new.offer(&self.options, options.implicit_request));
        self.send(request, Purpose::Open(Box::new(new), Opening::Call(group, options, reply)));
    }

    /// The server knows a group's kind, so no session type is added.
    fn details(&self, mut info: Info, options: &CallOptions) -> Result<Vec<Part>, Error> {
        info.alias =
            options.alias.as_deref().map(parse_id).transpose()?.map(|alias| alias.identity());
        (info.emergency, info.imminent_peril) =
            (options.emergency.then_some(true), options.imminent_peril.then_some(true));
        (info.alert, info.broadcast) = (
            (options.emergency || options.alert).then_some(options.alert),
            options.broadcast.then_some(true),
        );
        info.requested_priority = options.importance.map(|importance| importance.to_string());
        Ok(self.signed(info, options.implicit_request).collect())
    }

    /// An info with our client ID, and beside it our location if that belongs there.
    pub(super) fn signed(&self, mut info: Info, talks: bool) -> impl Iterator<Item = Part> + use<> {
        info.client_id = Some(self.id.clone());
        let is_urgent = [info.emergency, info.imminent_peril, info.alert].contains(&Some(true));
        let location = self
            .position
            .filter(|_| is_urgent || talks)
            .map(|position| Location::report(position, is_urgent).part());
        [info.part()].into_iter().chain(location)
    }

    fn refer(&self, preset: &Dialog, request: &Message) -> Message {
        let refer = self
            .to("REFER", Some(preset.target()), &random_token())
            .with("Contact", self.contact());
        refer.with("Target-Dialog", preset.reference()).with_referral(request, &ANSWER_HEADERS)
    }

    /// TS 24.379 8.2.1.
    pub(super) fn pre_establish(&mut self, reply: Reply<()>) {
        match Session::new(self.flow.local.ip()) {
            Ok(mut session) => {
                let identity = format!("sip:{PRE_ESTABLISHED}@{}", self.user.host);
                let request = self
                    .to("INVITE", Some(&identity), &session.tag)
                    .with("Contact", self.contact());
                let request = request.with_parts([session.offer(&self.options, false)]);
                self.send(request, Purpose::Open(Box::new(session), Opening::Preset(reply)));
            }
            Err(error) => _ = reply.send(Err(error)),
        }
    }

    /// The final response to an INVITE that opens a session.
    pub(super) fn opened(
        &mut self,
        mut session: Session,
        opening: Opening,
        sent: Outgoing,
        response: Result<&Message, Error>,
    ) {
        let (tag, dialog) = (
            session.tag.clone(),
            response.as_ref().ok().map(|success| Dialog::calling(success, self.flow)),
        );
        let media = response.and_then(|success| {
            let dialog = Dialog::calling(success, self.flow);
            self.endpoint.acknowledge(sent, self.flow, dialog.ack(success));
            Ok((
                session.media(&description_in(success)?, &self.options, self.orders.clone())?,
                success,
            ))
        });
        let is_wanted = match (opening, media) {
            (Opening::Call(group, options, reply), Ok((mut media, success))) => {
                let info = Info::of(success).unwrap_or_default();
                let identity =
                    header::address(success.header("Contact").unwrap_or_default()).into();
                let about = About {
                    group: group.or(info.calling_group.clone()).unwrap_or_default(),
                    identity,
                    broadcast: info.broadcast == Some(true),
                    ..About::default()
                };
                session.ending = about.ending.clone();
                let call = media.begin(about, &options);
                session.run(media);
                self.note_urgency(info, success);
                reply.send(Ok(call)).is_ok()
            }
            (Opening::Preset(reply), Ok((media, _))) => {
                session.is_preset = true;
                session.run(media.answering(self.options.answer.then(|| self.answered.clone())));
                reply.send(Ok(())).is_ok()
            }
            (Opening::Call(.., reply), Err(error)) => {
                reply.send(Err(error)).is_ok() && dialog.is_none()
            }
            (Opening::Preset(reply), Err(error)) => {
                reply.send(Err(error)).is_ok() && dialog.is_none()
            }
        };
        self.sessions.extend(dialog.map(|dialog| (tag.clone(), (dialog, session))));
        if !is_wanted {
            self.end_session(&tag, None, None);
        }
    }

    /// Changes a call's priority or participants by re-INVITE (TS 24.379 10.1.1.2.1.3 to 10.1.1.2.1.5, 17.2.6).
    pub(super) fn change(
        &mut self,
        tag: String,
        info: Box<Info>,
        list: Option<Part>,
        reply: Reply<Vec<String>>,
    ) {
        let (parts, contact) = (self.signed(Info::clone(&info), false).chain(list), self.contact());
        let Some((dialog, session)) = self.sessions.get_mut(&tag) else { return };
        let request = dialog
            .request("INVITE")
            .with("Contact", contact)
            .with_parts(session.repeat().into_iter().chain(parts));
        self.send(request, Purpose::Change(tag, info, reply));
    }

    pub(super) fn changed(
        &mut self,
        tag: &str,
        info: &Info,
        sent: Outgoing,
        success: &Message,
    ) -> Vec<String> {
        if let Some((dialog, session)) = self.sessions.get(tag) {
            self.endpoint.acknowledge(sent, self.flow, dialog.ack(success));
            if info.emergency.or(info.imminent_peril).is_some() {
                session.indicate(info);
            }
        }
        success.read::<ResourceList>().ok().flatten().unwrap_or_default().0
    }

    /// Leaves a call. A pre-established session stays for the next one.
    pub(super) fn hang_up(
        &mut self,
        tag: &str,
        identity: &str,
        reason: Option<&str>,
        reply: Reply<()>,
    ) {
        match self.sessions.get(tag) {
            Some((dialog, session)) if session.is_preset => self.send(
                self.refer(dialog, &Message::request("BYE", identity)).with_each("Reason", reason),
                Purpose::Plain(Some(reply)),
            ),
            _ => self.end_session(tag, reason, Some(reply)),
        }
    }

    pub(super) fn end_session(
        &mut self,
        tag: &str,
        reason: Option<&str>,
        reply: Option<Reply<()>>,
    ) {
        if let Some((mut dialog, _)) = self.sessions.remove(tag) {
            self.send(dialog.request("BYE").with_each("Reason", reason), Purpose::Plain(reply));
        }
    }
}
