//! SUBSCRIBE and NOTIFY, with the presence and conference packages (TS 24.379 9.2, 9A.2, 10.1.3).

mod clients;
pub(crate) mod documents;

use crate::auth::{check_in_dialog, identify, registered_sender, sender};
use crate::bodies::parse_expiry;
use crate::contact;
use crate::names::{find_own_user, id_of, parse_uri, uri_in};
use crate::publish::subject;
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::routing::next_hop;
use crate::state::{Context, Documents, Echo, Purpose, SubscriptionId, Topic};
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
/// How often in a row a NOTIFY that has failed is sent again. The waits double from a second.
const NOTIFY_RETRIES: u8 = 7;
const LONGEST_RETRY_SECONDS: u32 = 300;

pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let message = &request.message;
    let expiry = parse_expiry(message.header("Expires"))?.unwrap_or(DEFAULT_EXPIRY);
    let id = match message.tag("To") {
        Some(tag) => refresh(cx, request, &tag)?,
        None => begin(cx, request)?,
    };
    cx.subscriptions.set_expiry(id, cx.now + Duration::from_secs(expiry.into()));
    cx.subscriptions.touch(id, |subscription| {
        quota::hold_subscription(&mut subscription.charge, message);
        subscription.stale = true;
        subscription.ending = subscription.ending.or((expiry == 0).then_some("timeout"));
    });
    let response = message
        .response(200)
        .with_to_tag(&id.0.to_string())
        .with("Expires", expiry)
        .with_each("Contact", contact_in(cx, id, request.flow))
        .with_each("Record-Route", message.headers("Record-Route"));
    cx.transactions.confirm(request, response);
    Ok(())
}

/// Takes the response to a NOTIFY. A time-out ends the subscription, as do the failures of RFC 6665 4.2.2.
///
/// After any other, such as a busy core's 503, the whole state is sent again a little later.
pub(crate) fn notified(cx: &mut Context, id: SubscriptionId, response: &Message) {
    let Some(subscription) = cx.subscriptions.get(id) else { return };
    match response.status() {
        Some(..300) => cx.subscriptions.touch(id, |own| (own.waiting, own.failures) = (false, 0)),
        Some(404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604) => {
            cx.subscriptions.remove(id)
        }
        _ if subscription.failures == NOTIFY_RETRIES => cx.subscriptions.remove(id),
        _ => {
            let asked = response
                .header("Retry-After")
                .and_then(|value| header::seconds(value.split(['(', ' ']).next()?));
            let seconds =
                asked.unwrap_or(0).clamp(1 << subscription.failures, LONGEST_RETRY_SECONDS);
            subscription.failures += 1;
            cx.subscriptions.retry_at(id, cx.now + Duration::from_secs(seconds.into()));
        }
    }
}

/// Sends the next NOTIFY that a subscription is owed, if any, and returns its size.
pub(crate) fn notify(cx: &mut Context, id: SubscriptionId) -> Option<usize> {
    if !cx.subscriptions.begin_notifying(id) {
        return None;
    }
    let subscription = cx.subscriptions.get(id)?;
    let (subscriber, topic) = (subscription.subscriber, subscription.topic);
    let (is_full, is_rejected) =
        (std::mem::take(&mut subscription.stale), subscription.ending == Some("rejected"));
    // It has left so many NOTIFYs unanswered that it would not hear of this either.
    if quota::is_exhausted(cx, subscriber.user) {
        cx.subscriptions.remove(id);
        return None;
    }
    let (parts, has_more) = match topic {
        Topic::Presence(user) => {
            let echo = cx.subscriptions.next_echo(id);
            (vec![presence_of(cx, user, echo).part()], false)
        }
        Topic::Conference(call) => conference_news(cx, id, call, is_full),
        Topic::Registrations(user) => {
            cx.subscriptions.skip_changes(id);
            let subscription = cx.subscriptions.get(id)?;
            let version = subscription.version;
            subscription.version += 1;
            (vec![clients::registrations(cx, user, version)], false)
        }
        Topic::Settings(user) => {
            cx.subscriptions.skip_changes(id);
            (vec![clients::settings(cx, user)], false)
        }
        Topic::Documents(_) if is_rejected => (Vec::new(), false),
        Topic::Documents(user) => return documents::ask(cx, id, user, is_full).map(|()| 0),
    };
    send(cx, id, parts, has_more)
}

/// Sends a NOTIFY, and returns its size. It is the last if the subscription is ending, unless that `has_more` to tell.
fn send(cx: &mut Context, id: SubscriptionId, parts: Vec<Part>, has_more: bool) -> Option<usize> {
    let left = cx.subscriptions.expiry(id).map_or(0, |expiry| (expiry - cx.now).as_secs());
    let subscription = cx.subscriptions.get(id)?;
    let (subscriber, ending) = (subscription.subscriber, subscription.ending.filter(|_| !has_more));
    let state = match ending {
        Some(reason) => format!("terminated;reason={reason}"),
        None => format!("active;expires={left}"),
    };
    let flow = next_hop(&cx.settings, &subscription.dialog);
    let request = subscription
        .dialog
        .request("NOTIFY")
        .with("Event", &subscription.event)
        .with("Subscription-State", state)
        .with_each("Contact", contact_in(cx, id, flow))
        .with("P-Asserted-Identity", cx.settings.identity())
        .with_parts(parts);
    let size = request.size();
    quota::send(cx, flow, request, Purpose::Notify(id), subscriber);
    if ending.is_some() {
        cx.subscriptions.remove(id);
    }
    Some(size)
}

/// Our Contact header in a subscription's dialog.
fn contact_in(cx: &mut Context, id: SubscriptionId, flow: Flow) -> Option<String> {
    let own = cx.subscriptions.get(id)?;
    let (client, is_sips) = (own.subscriber, contact::is_sips_dialog(&own.dialog));
    Some(format!("<{}>", contact::uri(cx, client, flow, FUNCTION, is_sips)))
}

fn begin(cx: &mut Context, request: &Request) -> Result<SubscriptionId, Rejection> {
    let user = identify(cx, request)?;
    let (message, info) = (&request.message, Info::of(&request.message)?);
    let event = message.header("Event").unwrap_or_default();
    let (has_services, mut entries) = (cx.settings.services.is_some(), None);
    let client = match header::bare(event) {
        "reg" => registered_sender(cx, request, user, info.client_id.as_deref())?,
        "xcap-diff" if has_services => {
            let listed = documents::entries(cx, request, user, &info)?;
            entries =
                Some(listed.ok_or_else(|| {
                    Rejection::new(400, "the SUBSCRIBE has no list of documents")
                })?);
            documents::subscriber(cx, request, user, &info)?
        }
        _ => sender(cx, request, user, info.client_id.as_deref())?,
    };
    let only_own = |is_own: bool, topic| {
        is_own
            .then_some(topic)
            .ok_or_else(|| Rejection::new(403, "100 a user may follow only its own clients"))
    };
    let topic = match header::bare(event) {
        "reg" => only_own(
            find_own_user(cx.directory(), &uri_in(message, "To")?) == Some(user),
            Topic::Registrations(user),
        )?,
        "poc-settings" => only_own(subject(cx, client, &info)? == user, Topic::Settings(user))?,
        "xcap-diff" if has_services => Topic::Documents(user),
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
            let events = ["presence", "conference", "reg", "poc-settings"]
                .into_iter()
                .chain(has_services.then_some("xcap-diff"));
            let events = Vec::from_iter(events).join(", ");
            return Err(Rejection::new(
                489,
                format!("the events that have subscriptions are {events}"),
            )
            .with("Allow-Events", events));
        }
    };
    if !cx.subscriptions.has_room_for(client) {
        return Err(Refusal::NoCapacity.into());
    }
    let id = SubscriptionId(rand::random());
    let dialog = Dialog::answering(request, &id.0.to_string());
    let charge = cx.quotas.meter(user).charge(0);
    cx.subscriptions.insert(id, dialog, (client, charge), topic, event.into());
    cx.subscriptions.touch(id, |subscription| subscription.documents = entries.map(Documents::new));
    Ok(id)
}

fn refresh(cx: &mut Context, request: &Request, tag: &str) -> Result<SubscriptionId, Rejection> {
    let id = SubscriptionId(tag.parse().map_err(|_| Rejection::no_such_dialog())?);
    let subscription = cx.subscriptions.get(id).ok_or_else(Rejection::no_such_dialog)?;
    let (dialog, user) = (subscription.dialog.clone(), subscription.subscriber.user);
    let follows_documents = subscription.documents.is_some();
    check_in_dialog(cx, request, &dialog, user)?;
    let entries = if follows_documents {
        documents::entries(cx, request, user, &Info::of(&request.message)?)?
    } else {
        None
    };
    cx.subscriptions.touch(id, |subscription| {
        subscription.dialog.accept(request);
        subscription.documents = entries.map(Documents::new).or(subscription.documents.take());
    });
    cx.subscriptions.hasten_retry(id, cx.now);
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

/// A user's presence document, which answers a publication if there is an `echo`.
fn presence_of(cx: &Context, user: UserKey, echo: Option<Echo>) -> Presence {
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

/// The next news of a call's participants, and whether more is to follow.
///
/// It ends the subscription if its subscriber is no longer in the call.
fn conference_news(
    cx: &mut Context,
    id: SubscriptionId,
    call: CallId,
    is_full: bool,
) -> (Vec<Part>, bool) {
    let (view, directory) = (cx.system.view(), cx.system.directory());
    let Some(subscription) = cx.subscriptions.get(id) else { return (Vec::new(), false) };
    let subscriber = subscription.subscriber.user;
    let Ok(group) = view.check_conference_subscriber(subscriber, call) else {
        subscription.ending = Some("noresource");
        return (Vec::new(), false);
    };
    subscription.version += 1;
    let (version, mut users) = (subscription.version, Vec::new());
    if is_full || subscription.listed_up_to.is_some() {
        let mut present = view.attendees(call, subscription.listed_up_to.filter(|_| !is_full));
        users.extend(present.by_ref().take(ATTENDEES_PER_NOTIFY));
        subscription.listed_up_to = present.next();
    }
    let is_listing = subscription.listed_up_to.is_some();
    if is_full {
        cx.subscriptions.skip_changes(id);
    }
    let (changed, has_more) =
        cx.subscriptions.next_participants(id, ATTENDEES_PER_NOTIFY - users.len());
    users.extend(changed);
    users.sort_unstable();
    users.dedup();

    let attendees = users.into_iter().map(|user| {
        let attendee = view.attendee(call, user);
        let alias = attendee.alias.as_ref().map(Id::to_string);
        Attendee { user: id_of(directory, user), alias, present: attendee.is_present }
    });
    let (attendees, group) = (attendees.collect(), directory.group(group).id.to_string());
    let info = Info::with(|info| {
        info.request_uri = Some(id_of(directory, subscriber));
        info.calling_group = Some(group.clone());
    });
    let conference = Conference { group, version, full: is_full, attendees };
    (vec![info.part(), conference.part()], is_listing || has_more)
}
