//! What the server tells the client by MESSAGE, INFO and NOTIFY, and the subscriptions that ask for it.

use super::{Agent, Purpose, Reply};
use crate::{Error, Notice, Presence, Urgency};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use talkplane_sip::mcptt::{
    self, Attendee, Body, Conference, Info, Location, Regroup, ResourceList,
};
use talkplane_sip::{Message, random_token};

pub(super) enum Watch {
    /// With whoever waits for its first notification.
    Presence(Option<Reply<Presence>>),
    Participants(BTreeMap<String, Attendee>, Option<Reply<()>>),
}

impl Watch {
    pub(super) fn fail(self, error: Error) {
        match self {
            Self::Presence(reply) => _ = reply.map(|reply| reply.send(Err(error))),
            Self::Participants(_, reply) => _ = reply.map(|reply| reply.send(Err(error))),
        }
    }
}

impl Agent {
    /// `about` is a user or a group. `target` is a call's session identity.
    pub(super) fn subscribe(
        &mut self,
        about: String,
        target: Option<&str>,
        lasts: bool,
        watch: Watch,
    ) {
        let (event, accept) = match watch {
            Watch::Presence(_) => ("presence", mcptt::Presence::MEDIA_TYPE),
            Watch::Participants(..) => ("conference", Conference::MEDIA_TYPE),
        };
        let tag = random_token();
        let request = self
            .to("SUBSCRIBE", target, &tag)
            .with("Contact", self.contact())
            .with("Event", event)
            .with("Accept", accept);
        let request = request.with("Expires", if lasts { mcptt::Presence::FOREVER } else { 0 });
        self.watches.insert(tag.clone(), watch);
        self.send(
            request
                .with_parts(self.signed(Info::with(|info| info.request_uri = Some(about)), false)),
            Purpose::Subscribe(tag),
        );
    }

    /// False if there is no such subscription.
    pub(super) fn notified(&mut self, tag: &str, message: &Message) -> Result<bool, Error> {
        let notice =
            match (self.watches.get_mut(tag), message.read()?, message.read::<Conference>()?) {
                (None, ..) => return Ok(false),
                (Some(Watch::Presence(reply)), Some(document), _) => {
                    let presence = Presence::of(document, &self.id);
                    match reply.take() {
                        Some(reply) => reply.send(Ok(presence)).ok().and(None),
                        None => Some(Notice::Presence(presence)),
                    }
                }
                (Some(Watch::Participants(known, reply)), _, Some(news)) => {
                    known.retain(|_, _| !news.full);
                    known.extend(
                        news.attendees
                            .into_iter()
                            .map(|attendee| (attendee.user.clone(), attendee)),
                    );
                    known.retain(|_, attendee| attendee.present);
                    let _ = reply.take().map(|reply| reply.send(Ok(())));
                    Some(Notice::Participants(news.group, known.values().cloned().collect()))
                }
                _ => None,
            };
        notice.into_iter().for_each(|notice| self.pass_on(notice));
        if message.header("Subscription-State").is_some_and(|state| state.starts_with("terminated"))
        {
            self.watches.remove(tag);
        }
        Ok(true)
    }

    /// A MESSAGE or an INFO.
    pub(super) fn told(&mut self, mut info: Info, message: &Message) -> Result<(), Error> {
        let group = info.calling_group.clone().unwrap_or_default();
        if let Some(Regroup { id, create, .. }) = message.read()? {
            self.pass_on(if create { Notice::Regrouped(id) } else { Notice::RegroupCancelled(id) });
        } else if info.request_type.as_deref() == Some(Info::SELECT_GROUP) {
            self.take_selection(group, info.calling_user);
        } else if info.response_type.as_deref() == Some(Info::GROUP_SELECTED) {
            let success = info.selection_outcome.as_deref() == Some("success");
            self.pass_on(Notice::SelectionAnswered {
                user: info.calling_user.unwrap_or_default(),
                success,
            });
        } else if info.alert_received.or(info.emergency_received).is_some() {
            self.pass_on(Notice::Confirmed(group));
        } else {
            if !info.unacknowledged.is_empty() {
                self.pass_on(Notice::Unanswered(std::mem::take(&mut info.unacknowledged)));
            }
            self.note_urgency(info, message);
        }
        match message.read()? {
            Some(Location::Request(id)) => self.report(Some(id), None),
            Some(Location::Configuration(seconds)) => {
                self.reporting = seconds
                    .map(|seconds| (Instant::now(), Duration::from_secs(seconds.max(1).into())));
            }
            _ => {}
        }
        Ok(())
    }

    /// The mode is mandatory, so the user is not asked (TS 23.379 10.4.3).
    fn take_selection(&mut self, group: String, by: Option<String>) {
        let info = Info::with(|info| {
            (info.response_type, info.selection_outcome) =
                (Some(Info::GROUP_SELECTED.into()), Some("success".into()));
            info.request_uri = Some(group.clone());
        });
        let parts =
            self.signed(info, false).chain([ResourceList(by.iter().cloned().collect()).part()]);
        self.send(
            self.to("MESSAGE", None, &random_token()).with_parts(parts),
            Purpose::Plain(None),
        );
        self.pass_on(Notice::GroupSelected { group, by });
    }

    pub(super) fn note_urgency(&mut self, mut info: Info, message: &Message) {
        let position =
            message.read::<Location>().ok().flatten().and_then(|location| location.position());
        for kind in Urgency::ALL {
            // Beside an emergency that begins, false only says that no alert comes with it.
            let is_news =
                |active: &bool| *active || kind != Urgency::Alert || info.emergency != Some(true);
            if let Some(active) = kind.indicator(&mut info.clone()).filter(is_news) {
                let (group, by) =
                    (info.calling_group.get_or_insert_default().clone(), info.calling_user.clone());
                self.pass_on(Notice::Urgency { group, kind, active, by, position });
            }
        }
    }

    /// Sends a location report, if the client knows where it is or was asked.
    pub(super) fn report(&mut self, id: Option<String>, reply: Option<Reply<()>>) {
        if self.position.is_some() || id.is_some() {
            let report = Location::Report { position: self.position, emergency: false, id };
            self.send(
                self.to("MESSAGE", None, &random_token()).with_parts([report.part()]),
                Purpose::Plain(reply),
            );
        }
    }

    pub(super) fn pass_on(&self, notice: Notice) {
        // Only the first unread ones are kept.
        let _ = self.notices.try_send(notice);
    }
}
