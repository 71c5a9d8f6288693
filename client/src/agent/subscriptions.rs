//! The client's subscriptions to presence and to who is in a call.

use super::notifier::Notifier;
use super::user_agent::{RequestId, Response, UserAgent};
use crate::task::Reply;
use crate::{Error, Notice, Presence};
use std::collections::{BTreeMap, HashMap};
use talkplane_sip::mcptt::{self, Attendee, Body, Conference, Info};
use talkplane_sip::{Message, random_token};

/// What a subscription is to, with whoever waits for its first notification.
enum Topic {
    Presence(Option<Reply<Presence>>),
    Participants(BTreeMap<String, Attendee>, Option<Reply<()>>),
}

struct Subscription {
    request: RequestId,
    topic: Topic,
}

pub(super) struct Subscriptions {
    /// The subscriptions, by our tag.
    all: HashMap<String, Subscription>,
    notifier: Notifier,
}

impl Subscriptions {
    pub(super) fn new(notifier: Notifier) -> Self {
        Self { all: HashMap::new(), notifier }
    }

    /// Fetches a user's presence, and with `watch` goes on following it.
    pub(super) fn presence(
        &mut self,
        sip: &mut UserAgent,
        user: String,
        watch: bool,
        reply: Reply<Presence>,
    ) {
        self.subscribe(sip, user, None, watch, Topic::Presence(Some(reply)));
    }

    /// Follows who is in the group's call with this session identity.
    pub(super) fn participants(
        &mut self,
        sip: &mut UserAgent,
        group: String,
        identity: &str,
        reply: Reply<()>,
    ) {
        let topic = Topic::Participants(BTreeMap::new(), Some(reply));
        self.subscribe(sip, group, Some(identity), true, topic);
    }

    fn subscribe(
        &mut self,
        sip: &mut UserAgent,
        about: String,
        identity: Option<&str>,
        lasts: bool,
        topic: Topic,
    ) {
        let (event, accept) = match topic {
            Topic::Presence(_) => ("presence", mcptt::Presence::MEDIA_TYPE),
            Topic::Participants(..) => ("conference", Conference::MEDIA_TYPE),
        };
        let tag = random_token();
        let request = sip
            .request("SUBSCRIBE", identity, &tag)
            .with("Contact", sip.contact())
            .with("Event", event)
            .with("Accept", accept)
            .with("Expires", if lasts { mcptt::Presence::FOREVER } else { 0 })
            .with_parts([sip.info_part(Info::with(|info| info.request_uri = Some(about)))]);
        self.all.insert(tag, Subscription { request: sip.send(request), topic });
    }

    /// Ends the subscription that a response refuses, if it is to a SUBSCRIBE.
    pub(super) fn receive_response(&mut self, response: &Response) {
        let Err(error) = response.outcome() else { return };
        let refused = self.all.extract_if(|_, known| known.request == response.id).next();
        match refused.map(|(_, subscription)| subscription.topic) {
            Some(Topic::Presence(Some(reply))) => _ = reply.send(Err(error)),
            Some(Topic::Participants(_, Some(reply))) => _ = reply.send(Err(error)),
            _ => {}
        }
    }

    /// Handles a NOTIFY, and returns the status to answer it with.
    pub(super) fn receive_notify(
        &mut self,
        tag: &str,
        message: &Message,
        client_id: &str,
    ) -> Result<u16, Error> {
        let (presence, conference) = (message.read()?, message.read::<Conference>()?);
        let Some(subscription) = self.all.get_mut(tag) else { return Ok(481) };
        match (&mut subscription.topic, presence, conference) {
            (Topic::Presence(reply), Some(document), _) => {
                let presence = Presence::of(document, client_id);
                match reply.take() {
                    Some(reply) => _ = reply.send(Ok(presence)),
                    None => self.notifier.notify(Notice::Presence(presence)),
                }
            }
            (Topic::Participants(known, reply), _, Some(conference)) => {
                if conference.full {
                    known.clear();
                }
                for attendee in conference.attendees {
                    known.insert(attendee.user.clone(), attendee);
                }
                known.retain(|_, attendee| attendee.present);
                if let Some(reply) = reply.take() {
                    let _ = reply.send(Ok(()));
                }
                let attendees = known.values().cloned().collect();
                self.notifier.notify(Notice::Participants(conference.group, attendees));
            }
            _ => {}
        }
        if message.header("Subscription-State").is_some_and(|state| state.starts_with("terminated"))
        {
            self.all.remove(tag);
        }
        Ok(200)
    }
}
