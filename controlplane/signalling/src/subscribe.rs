//! SUBSCRIBE and NOTIFY, for the presence and conference packages (TS 24.379 9.2, 9A.2, 10.1.3).

use crate::auth::{check_in_dialog, sender};
use crate::bodies::parse_expiry;
use crate::names::{id_of, parse_uri};
use crate::publish::subject;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::{Context, Purpose, SubscriptionId, Topic};
use crate::target;
use std::time::Duration;
use talkplane_dataplane::table::CallId;
use talkplane_directory::{ClientKey, Id, UserKey};
use talkplane_mcptt::{Refusal, call_named};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Attendee, Body, Conference, FUNCTION, Info, Presence, Tuple};
use talkplane_sip::{Dialog, Flow, Message, header};

/// The most participants in one NOTIFY. Those of a large call are told in several.
const ATTENDEES_PER_NOTIFY: usize = 50;
const DEFAULT_EXPIRY: u32 = 3600;

pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let message = &request.message;
    let expiry = parse_expiry(message.header("Expires"))?.unwrap_or(DEFAULT_EXPIRY);
    let id = match message.tag("To") {
        Some(tag) => refresh(cx, request, &tag)?,
        None => begin(cx, request)?,
    };
    cx.subscriptions.set_expiry(id, cx.now + Duration::from_secs(expiry.into()));
    cx.subscriptions.touch(id, |subscription| {
        subscription.stale = true;
        subscription.ending = subscription.ending.or((expiry == 0).then_some("timeout"));
    });
    let response = message
        .response(200)
        .with_to_tag(&id.0.to_string())
        .with("Expires", expiry)
        .with("Contact", contact(request.flow))
        .with_each("Record-Route", message.headers("Record-Route"));
    cx.transactions.confirm(request, response);
    Ok(())
}

/// Takes the response to a NOTIFY. A failure ends the subscription.
pub(crate) fn notified(cx: &mut Context, id: SubscriptionId, response: &Message) {
    if response.status().is_some_and(|status| status < 300) {
        cx.subscriptions.touch(id, |subscription| subscription.waiting = false);
    } else {
        cx.subscriptions.remove(id);
    }
}

/// Sends the next NOTIFY that a subscription is owed, if any.
pub(crate) fn notify(cx: &mut Context, id: SubscriptionId) {
    let Some(subscription) = cx.subscriptions.get(id).filter(|own| !own.waiting) else { return };
    let has_news = !subscription.changed.is_empty() || !subscription.echoes.is_empty();
    if !has_news && !subscription.stale && subscription.ending.is_none() {
        return;
    }
    let is_full = std::mem::take(&mut subscription.stale);
    let parts = match subscription.topic {
        Topic::Presence(user) => {
            let echo = subscription.echoes.pop_front();
            vec![presence_of(cx, user, echo).part()]
        }
        Topic::Conference(call) => conference_news(cx, id, call, is_full),
    };

    let left = cx.subscriptions.expiry(id).map_or(0, |expiry| (expiry - cx.now).as_secs());
    let Some(subscription) = cx.subscriptions.get(id) else { return };
    let ending = subscription.ending.filter(|_| subscription.changed.is_empty());
    let state = match ending {
        Some(reason) => format!("terminated;reason={reason}"),
        None => format!("active;expires={left}"),
    };
    subscription.waiting = true;
    let flow = subscription.dialog.flow;
    let request = subscription
        .dialog
        .request("NOTIFY")
        .with("Event", &subscription.event)
        .with("Subscription-State", state)
        .with("Contact", contact(flow))
        .with("P-Asserted-Identity", cx.settings.identity());
    cx.transactions.send(flow, request.with_parts(parts), Purpose::Notify(id));
    if ending.is_some() {
        cx.subscriptions.remove(id);
    }
}

fn contact(flow: Flow) -> String {
    format!("<{}>", flow.contact_uri(FUNCTION))
}

fn begin(cx: &mut Context, request: &Request) -> Result<SubscriptionId, Rejection> {
    let (message, info) = (&request.message, Info::of(&request.message)?);
    let client = sender(cx, request, info.client_id.as_deref())?;
    let event = message.header("Event").unwrap_or_default();
    let topic = match header::bare(event) {
        "presence" => {
            let user = subject(cx, client, &info)?;
            cx.view().check_presence_access(client, user)?;
            Topic::Presence(user)
        }
        "conference" => {
            let call = call_meant(cx, client, message, &info)?;
            cx.view().check_conference_subscriber(client.user, call)?;
            Topic::Conference(call)
        }
        _ => {
            let rejection = Rejection::new(489, "only presence and conference have subscriptions");
            return Err(rejection.with("Allow-Events", "presence, conference"));
        }
    };
    if !cx.subscriptions.has_room_for(client) {
        return Err(Refusal::NoCapacity.into());
    }
    let id = SubscriptionId(rand::random());
    let dialog = Dialog::answering(request, &id.0.to_string());
    cx.subscriptions.insert(id, dialog, client, topic, event.into());
    Ok(id)
}

fn refresh(cx: &mut Context, request: &Request, tag: &str) -> Result<SubscriptionId, Rejection> {
    let id = SubscriptionId(tag.parse().map_err(|_| Rejection::no_such_dialog())?);
    let subscription = cx.subscriptions.get(id).ok_or_else(Rejection::no_such_dialog)?;
    let (dialog, user) = (subscription.dialog.clone(), subscription.subscriber.user);
    check_in_dialog(cx, request, &dialog, user)?;
    cx.subscriptions.touch(id, |subscription| subscription.dialog.accept(request));
    Ok(id)
}

/// The call that a SUBSCRIBE is for: by its session identity, or else by its group.
fn call_meant(
    cx: &mut Context,
    client: ClientKey,
    message: &Message,
    info: &Info,
) -> Result<CallId, Rejection> {
    if let Some(call) = call_named(&parse_uri("the Request-URI", message.uri())?.user) {
        return Ok(call);
    }
    let group = target::group(cx, client, message, info.request_uri.as_deref())?;
    Ok(cx.view().call_of(group).ok_or(Refusal::NoSuchCall)?)
}

/// A user's presence document. `echo` is the ID of a publication, with whether that was of aliases.
fn presence_of(cx: &Context, user: UserKey, echo: Option<(String, bool)>) -> Presence {
    let entry = |(id, is_done): (&Id, bool), [done, pending]: [&str; 2]| {
        (id.to_string(), Some(if is_done { done } else { pending }.to_string()))
    };
    let aliases =
        cx.view().aliases_of(user).map(|alias| entry(alias, ["activated", "take-over-possible"]));
    let aliases = Vec::from_iter(aliases);
    let tuples = cx.view().clients_of(user).filter_map(|client| {
        let groups = cx.view().affiliations(client).into_iter();
        let groups = groups.map(|group| entry(group, ["affiliated", "affiliating"])).collect();
        Some(Tuple {
            client: cx.registrar.binding(client)?.name().into(),
            groups,
            aliases: aliases.clone(),
        })
    });
    let mut presence = Presence::new(id_of(cx.directory(), user), tuples.collect());
    presence.of_aliases = echo.as_ref().is_some_and(|(_, of_aliases)| *of_aliases);
    presence.publication = echo.map(|(publication, _)| publication);
    presence
}

/// The next news of a call's participants. It ends the subscription if its subscriber is no longer in the call.
fn conference_news(cx: &mut Context, id: SubscriptionId, call: CallId, is_full: bool) -> Vec<Part> {
    let (view, directory) = (cx.system.view(), cx.system.directory());
    let Some(subscription) = cx.subscriptions.get(id) else { return Vec::new() };
    let subscriber = subscription.subscriber.user;
    let Ok(group) = view.check_conference_subscriber(subscriber, call) else {
        subscription.ending = Some("noresource");
        subscription.changed.clear();
        return Vec::new();
    };
    if is_full {
        let present = view.users_in(call).filter(|&user| view.attendee(call, user).is_present);
        subscription.changed = present.collect();
    }
    subscription.version += 1;
    let users = std::iter::from_fn(|| subscription.changed.pop_first()).take(ATTENDEES_PER_NOTIFY);
    let attendees = users.map(|user| {
        let attendee = view.attendee(call, user);
        let alias = attendee.alias.as_ref().map(Id::to_string);
        Attendee { user: id_of(directory, user), alias, present: attendee.is_present }
    });
    let (attendees, group) = (attendees.collect(), directory.group(group).id.to_string());
    let info = Info::with(|info| {
        info.request_uri = Some(id_of(directory, subscriber));
        info.calling_group = Some(group.clone());
    });
    vec![
        info.part(),
        Conference { group, version: subscription.version, full: is_full, attendees }.part(),
    ]
}
