//! Noticing a client that has vanished, long before its session timer would.

use super::release::fail;
use crate::partners::foreign::is_foreign;
use crate::routing::next_hop;
use crate::state::{Context, Failure, Purpose};
use talkplane_dataplane::table::LegId;
use talkplane_sip::Message;

/// Starts to watch a session. The first look comes at a random time, so that a call's legs are not all asked at once.
pub(crate) fn watch(cx: &mut Context, id: LegId) {
    let first =
        cx.settings.keep_alive.map(|interval| interval.mul_f64(rand::random_range(1.0..1.25)));
    cx.sessions.set_probe(id, first.map(|first| cx.now + first));
}

/// Asks a client from whom no media has come whether it is still there. Trunks have probes of their own.
pub(crate) fn probe(cx: &mut Context, id: LegId) {
    let is_watched = |client| cx.directory().is_local(client) || is_foreign(cx, client);
    let Some(session) = cx.sessions.get(id).filter(|own| is_watched(own.client)) else {
        return;
    };
    if is_silent(cx, id)
        && !session.offer_answer.is_inviting()
        && let Some(dialog) = cx.sessions.dialog_mut(id)
    {
        cx.transactions.send(
            next_hop(&cx.settings, dialog),
            dialog.request("OPTIONS"),
            Purpose::SessionProbe(id),
        );
    }
    cx.sessions.set_probe(id, cx.settings.keep_alive.map(|interval| cx.now + interval));
}

/// Takes the answer. Any will do, but a time-out, a transport's failure, or a core's that cannot reach the client.
pub(crate) fn probe_answered(cx: &mut Context, id: LegId, response: &Message) {
    if !is_silent(cx, id) || cx.sessions.get(id).is_none_or(|session| session.release.is_some()) {
        return;
    }
    match response.status() {
        Some(481) => {
            cx.sessions.remove(id);
            cx.system.replace(id);
        }
        Some(408 | 430 | 477 | 480 | 503) if response.header("Retry-After").is_none() => {
            fail(cx, id, Failure::NoResponse);
        }
        _ => {}
    }
}

fn is_silent(cx: &Context, id: LegId) -> bool {
    let heard = cx.view().last_heard(id);
    cx.settings
        .keep_alive
        .is_some_and(|interval| heard.is_none_or(|heard| cx.now >= heard + interval))
}
