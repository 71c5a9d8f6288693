//! What was stored and could not be taken up. Its clients are told, and its calls go into the history.

use crate::routing::next_hop;
use crate::state::{Context, Purpose, SubscriptionId};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_directory::Id;
use talkplane_mcptt::Clocks;
use talkplane_mcptt::stored::MediaRemains;
use talkplane_sip::{Dialog, Message, SESSION_LOST, header};
use talkplane_store::{Record, Table};

/// The dialog of a session's or a subscription's record. Each part is read by itself, since another may be damaged.
#[derive(Deserialize)]
struct DialogPart {
    dialog: Dialog,
}

#[derive(Deserialize)]
struct MediaPart {
    media: MediaRemains,
}

#[derive(Deserialize)]
struct EventPart {
    event: String,
}

fn part<T: DeserializeOwned>(json: &str) -> Option<T> {
    serde_json::from_str(json).ok()
}

/// Whose a session's record is, and in which call.
pub(super) fn media_in(json: &str) -> Option<MediaRemains> {
    part(json).map(|MediaPart { media }| media)
}

/// The texts of a table whose IDs are numbers.
pub(super) fn texts(records: &[Record], table: Table) -> impl Iterator<Item = (u64, &str)> {
    let own = records.iter().filter(move |((own, _), _)| *own == table);
    own.filter_map(|((_, id), json)| Some((id.parse().ok()?, json.as_deref()?)))
}

/// Ends each session, call and subscription among the records that is not running. They last ran at about `ended`.
pub(super) fn write_off(cx: &mut Context, records: &[Record], ended: Instant, clocks: Clocks) {
    let mut users = BTreeMap::<CallId, BTreeSet<Id>>::new();
    for (id, json) in texts(records, Table::Sessions) {
        if cx.sessions.get(LegId(id)).is_some() {
            continue;
        }
        let media = media_in(json);
        let user = media.as_ref().map(|media| media.user().as_str());
        tracing::warn!(session = id, user, "a stored session could not be taken up, and is ended");
        end_session(cx, json);
        if let Some((call, media)) = media.and_then(|media| Some((media.call()?, media))) {
            cx.system.displace(&media);
            users.entry(call).or_default().insert(media.user().clone());
        }
    }
    for (id, json) in texts(records, Table::Calls).map(|(id, json)| (CallId(id), json)) {
        if cx.view().call(id).is_none()
            && let Some(remains) = part(json)
        {
            cx.system.write_off(id, remains, users.remove(&id).unwrap_or_default(), ended, clocks);
        }
    }
    for (id, json) in texts(records, Table::Subscriptions) {
        if cx.subscriptions.get(SubscriptionId(id)).is_none()
            && let Some(EventPart { event }) = part(json)
        {
            // This reason has the subscriber try again at once (RFC 6665 4.1.3).
            let state = "terminated;reason=deactivated";
            send(cx, json, |dialog| {
                dialog.request("NOTIFY").with("Event", event).with("Subscription-State", state)
            });
        }
    }
}

/// Sends a BYE in the dialog of a session's record.
fn end_session(cx: &mut Context, json: &str) {
    let reason = format!("SIP;cause=503;text={}", header::quote(SESSION_LOST));
    send(cx, json, |dialog| dialog.request("BYE").with("Reason", reason));
}

fn send(cx: &mut Context, json: &str, request: impl FnOnce(&mut Dialog) -> Message) {
    if let Some(DialogPart { mut dialog }) = part(json) {
        let request = request(&mut dialog);
        cx.transactions.send(next_hop(&cx.settings, &dialog), request, Purpose::Unheeded);
    }
}
