//! SUBSCRIBE and NOTIFY, for the presence and conference packages (TS 24.379 9.2, 9A.2, 10.1.3).

use super::registrar::expiry_of;
use super::subscriptions::{SubscriptionId, Topic};
use super::{Purpose, Rejection, Service, no_such_dialog, uri_named};
use std::time::Duration;
use talkplane_dataplane::table::CallId;
use talkplane_directory::{Id, UserKey};
use talkplane_mcptt::{ClientKey, Refusal, System};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, Conference, FUNCTION, Info, Presence, Tuple};
use talkplane_sip::{Dialog, Incoming, Message, header};

/// The participants of a large call are told in several notifications of this many.
const ATTENDEES_PER_NOTIFY: usize = 50;
const DEFAULT_EXPIRY: u32 = 3600;

impl Service {
    pub(super) fn subscribe(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let message = &request.message;
        let expiry = expiry_of(message)?.unwrap_or(DEFAULT_EXPIRY);
        let id = match message.tag("To") {
            Some(tag) => {
                self.resubscribe(request, SubscriptionId(tag.parse().or(Err(no_such_dialog()))?))?
            }
            None => self.begin_subscription(request)?,
        };
        self.subscriptions.expiries.set(id, self.now + Duration::from_secs(expiry.into()));
        self.subscriptions.touch(id, |subscription| {
            subscription.stale = true;
            subscription.ending = subscription.ending.or((expiry == 0).then_some("timeout"));
        });
        let response = message.response(200).with_to_tag(&id.0.to_string()).with("Expires", expiry);
        let response =
            response.with("Contact", format_args!("<{}>", request.flow.contact_uri(FUNCTION)));
        self.endpoint
            .respond(request, response.with_each("Record-Route", message.headers("Record-Route")));
        Ok(())
    }

    fn begin_subscription(&mut self, request: &Incoming) -> Result<SubscriptionId, Rejection> {
        let (message, info) = (&request.message, Info::of(&request.message)?);
        let (client, event) = (
            self.sender(request, info.client_id.as_deref())?,
            message.header("Event").unwrap_or_default(),
        );
        let topic = match header::bare(event) {
            "presence" => {
                let user = self.subject(client, &info)?;
                self.system.check_presence_access(client, user)?;
                Topic::Presence(user)
            }
            "conference" => {
                let call = self.call_meant(client, message, &info)?;
                self.system.check_spectator(client.user, call)?;
                Topic::Conference(call)
            }
            _ => {
                return Err(Rejection::new(489, "only presence and conference have subscriptions")
                    .with("Allow-Events", "presence, conference"));
            }
        };
        if !self.subscriptions.has_room_for(client) {
            return Err(Refusal::NoCapacity.into());
        }
        let id = SubscriptionId(rand::random());
        self.subscriptions.insert(
            id,
            Dialog::answering(request, &id.0.to_string()),
            client,
            topic,
            event.into(),
        );
        Ok(id)
    }

    /// By its session identity, or else by its group.
    fn call_meant(
        &mut self,
        client: ClientKey,
        message: &Message,
        info: &Info,
    ) -> Result<CallId, Rejection> {
        if let Some(call) = System::call_named(&uri_named("the Request-URI", message.uri())?.user) {
            return Ok(call);
        }
        let group = self.target(client, message, info)?;
        Ok(self.system.call_of(group).ok_or(Refusal::NoSuchCall)?.0)
    }

    fn resubscribe(
        &mut self,
        request: &Incoming,
        id: SubscriptionId,
    ) -> Result<SubscriptionId, Rejection> {
        let subscription = self.subscriptions.get(id).ok_or_else(no_such_dialog)?;
        let (dialog, user) = (subscription.dialog.clone(), subscription.subscriber.user);
        self.check_within(request, &dialog, user)?;
        self.subscriptions.touch(id, |subscription| subscription.dialog.accept(request));
        Ok(id)
    }

    pub(super) fn notified(&mut self, id: SubscriptionId, response: &Message) {
        if response.status().is_some_and(|status| status < 300) {
            self.subscriptions.touch(id, |subscription| subscription.waiting = false);
        } else {
            self.subscriptions.remove(id);
        }
    }

    /// Sends the next NOTIFY that a subscription is owed, if any.
    pub(super) fn notify(&mut self, id: SubscriptionId) {
        let Some(subscription) =
            self.subscriptions.get(id).filter(|subscription| !subscription.waiting)
        else {
            return;
        };
        let is_owed = subscription.stale
            || subscription.ending.is_some()
            || !subscription.changed.is_empty()
            || !subscription.echoes.is_empty();
        if !is_owed {
            return;
        }
        let (stale, subscriber) =
            (std::mem::take(&mut subscription.stale), subscription.subscriber.user);
        let parts = match subscription.topic {
            Topic::Presence(user) => {
                let echo = subscription.echoes.pop_front();
                vec![self.presence_of(user, echo).part()]
            }
            Topic::Conference(call) => self.conference_news(id, call, subscriber, stale),
        };

        let left =
            self.subscriptions.expiries.get(id).map_or(0, |expires| (expires - self.now).as_secs());
        let Some(subscription) = self.subscriptions.get(id) else { return };
        let ending = subscription.ending.filter(|_| subscription.changed.is_empty());
        let state = ending.map_or(format!("active;expires={left}"), |reason| {
            format!("terminated;reason={reason}")
        });
        let flow = subscription.dialog.flow;
        let request = subscription
            .dialog
            .request("NOTIFY")
            .with("Event", &subscription.event)
            .with("Subscription-State", state);
        subscription.waiting = true;
        let request = request
            .with("Contact", format_args!("<{}>", flow.contact_uri(FUNCTION)))
            .with("P-Asserted-Identity", self.identity());
        self.endpoint.send(flow, request.with_parts(parts), Purpose::Notify(id));
        if ending.is_some() {
            self.subscriptions.remove(id);
        }
    }

    fn presence_of(&self, user: UserKey, echo: Option<(String, bool)>) -> Presence {
        let standing = |id: &Id, status: &str| (id.to_string(), Some(status.to_string()));
        let aliases = self
            .system
            .aliases_of(user)
            .map(|(id, held)| standing(id, if held { "activated" } else { "take-over-possible" }));
        let aliases: Vec<_> = aliases.collect();
        let tuples = self.system.clients_of(user).into_iter().filter_map(|client| {
            let groups = self
                .system
                .affiliations(client)
                .into_iter()
                .map(|(id, confirmed)| {
                    standing(id, if confirmed { "affiliated" } else { "affiliating" })
                })
                .collect();
            Some(Tuple {
                client: self.registrar.binding(client)?.name().into(),
                groups,
                aliases: aliases.clone(),
            })
        });
        let mut presence =
            Presence::new(self.system.directory.user(user).id.to_string(), tuples.collect());
        presence.of_aliases = echo.as_ref().is_some_and(|(_, of_aliases)| *of_aliases);
        presence.publication = echo.map(|(publication, _)| publication);
        presence
    }

    /// It ends the subscription if the call is over, or its subscriber is no longer in it.
    fn conference_news(
        &mut self,
        id: SubscriptionId,
        call: CallId,
        subscriber: UserKey,
        full: bool,
    ) -> Vec<Part> {
        let (system, Some(subscription)) = (&self.system, self.subscriptions.get(id)) else {
            return Vec::new();
        };
        let Some(group) = system
            .call(call)
            .filter(|_| system.check_spectator(subscriber, call).is_ok())
            .map(|call| call.group)
        else {
            subscription.ending = Some("noresource");
            subscription.changed.clear();
            return Vec::new();
        };
        if full {
            subscription.changed =
                system.users_in(call).filter(|&user| system.attendee(call, user).present).collect();
        }
        subscription.version += 1;
        let users =
            std::iter::from_fn(|| subscription.changed.pop_first()).take(ATTENDEES_PER_NOTIFY);
        let (attendees, group) = (
            users.map(|user| system.attendee(call, user)).collect(),
            system.directory.group(group).id.to_string(),
        );
        let info = Info::with(|info| {
            info.request_uri = Some(system.directory.user(subscriber).id.to_string());
            info.calling_group = Some(group.clone());
        });
        vec![
            info.part(),
            Conference { group, version: subscription.version, full, attendees }.part(),
        ]
    }
}
