//! Counting and logging the requests that are refused.

use crate::auth::claimed_user;
use crate::names::{find_own_user, uri_in};
use crate::rejection::{Cause, Rejection};
use crate::request::Request;
use crate::state::Context;
use talkplane_directory::UserKey;
use talkplane_sip::Message;

/// Counts a refusal, if it is that of a call.
pub(crate) fn note_call(cx: &mut Context, message: &Message, rejection: &Rejection) {
    let is_call = match message.method() {
        "INVITE" => message.tag("To").is_none(),
        method => method == "REFER",
    };
    rejection.cause().filter(|_| is_call).into_iter().for_each(|own| cx.refusals.note_call(own));
}

/// Counts a refusal, and logs it if its user is disabled or its password was wrong.
pub(crate) fn note(cx: &mut Context, request: &Request, rejection: &Rejection) {
    let (Some(cause), method) = (rejection.cause(), request.message.method()) else { return };
    note_call(cx, &request.message, rejection);
    if method == "REGISTER" {
        cx.refusals.note_registration(cause);
    }
    // Nothing is parsed for a request that is shed.
    let Some(key) = (cause != Cause::Unavailable).then(|| named_user(cx, request)).flatten() else {
        return;
    };
    let user = cx.system.directory().user(key);
    if user.disabled {
        cx.refusals.note_disabled_user();
    }
    let is_notable = user.disabled || cause == Cause::WrongPassword;
    if is_notable && cx.refusals.is_news(key, user.disabled, cx.now) {
        let why = if user.disabled { "its user is disabled" } else { "its password is wrong" };
        tracing::warn!(user = %user.id, from = %request.flow.remote, method, "a request was refused: {why}");
    }
}

/// The user in whose name a request comes, proven or not.
fn named_user(cx: &Context, request: &Request) -> Option<UserKey> {
    request.receipt().sender.or_else(|| match request.message.method() {
        "REGISTER" => find_own_user(cx.directory(), &uri_in(&request.message, "To").ok()?),
        _ => claimed_user(cx, request).ok()?,
    })
}
