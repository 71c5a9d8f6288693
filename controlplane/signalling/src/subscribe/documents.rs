//! Subscriptions to configuration, group documents and group keys (RFC 5875; TS 24.484 and TS 24.481 6.3.13).
//!
//! The dialog is kept here. The common services say who may have what, and write each NOTIFY's body.

use super::send;
use crate::auth::{grant_of, registered_sender, sender};
use crate::register::bind_through_core;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::services::consult;
use crate::state::{Asker, Context, Question, SubscriptionId, Told};
use std::sync::Arc;
use talkplane_directory::{ClientKey, UserKey};
use talkplane_sip::mcptt::{Info, ResourceList};

const MEDIA_TYPE: &str = "application/xcap-diff+xml";
const MAX_ENTRIES: usize = 512;

/// The client that subscribes. With a token, it need not have been authorised for the service yet.
pub(super) fn subscriber(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    info: &Info,
) -> Result<ClientKey, Rejection> {
    let client_id = info.client_id.as_deref();
    match &info.access_token {
        None => sender(cx, request, user, client_id),
        Some(_)
            if cx.settings.trusts(request.flow) && cx.registrar.bindings(user).next().is_none() =>
        {
            Ok(bind_through_core(cx, user, client_id.map(Into::into), request.flow))
        }
        Some(_) => registered_sender(cx, request, user, client_id),
    }
}

/// The entries that a SUBSCRIBE lists and may have. `None` if it has no list, as a refresh need not.
pub(super) fn entries(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    info: &Info,
) -> Result<Option<Arc<[String]>>, Rejection> {
    let Some(ResourceList(entries)) = request.message.read()? else { return Ok(None) };
    if entries.len() > MAX_ENTRIES {
        return Err(Rejection::new(400, format!("the list has more than {MAX_ENTRIES} entries")));
    }
    let grant = grant_of(cx, request, user, info)?;
    if let Some(entries) = &request.findings.entries {
        return Ok(Some(entries.clone()));
    }
    let question = Question::Entries { user: cx.directory().user(user).id.clone(), grant, entries };
    Err(consult(cx, request, user, question))
}

/// Asks what a subscription is owed. It counts as waiting until the answer has come.
pub(super) fn ask(
    cx: &mut Context,
    id: SubscriptionId,
    user: UserKey,
    is_full: bool,
) -> Option<()> {
    cx.subscriptions.skip_changes(id);
    let user = cx.directory().user(user).id.clone();
    let documents = cx.subscriptions.get(id)?.documents.as_mut()?;
    documents.has_more = false;
    let (entries, told) = (documents.entries.clone(), (!is_full).then(|| documents.told.clone()));
    cx.consultations.ask(Asker::Subscription(id), Question::Difference { user, entries, told });
    Some(())
}

/// Sends the NOTIFY that the services have written, if they have.
pub(crate) fn tell(
    cx: &mut Context,
    id: SubscriptionId,
    body: Option<String>,
    told: Told,
    has_more: bool,
) {
    let Some(subscription) = cx.subscriptions.get(id) else { return };
    if let Some(documents) = &mut subscription.documents {
        (documents.told, documents.has_more) = (told, has_more);
    }
    if body.is_none() && subscription.ending.is_none() {
        cx.subscriptions.touch(id, |own| own.waiting = false);
    } else {
        cx.subscriptions.mark_changed(id);
        send(cx, id, Vec::from_iter(body.map(|body| (MEDIA_TYPE, body))), has_more);
    }
}
