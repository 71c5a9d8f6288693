//! Waiting for a client whose connection has ended with the server's last run.
//!
//! Over TLS, or from behind NAT, only the client can connect. An offer that it needs is kept until it has.

use crate::state::{Context, Reconnection, Reoffer, Session};
use std::time::Duration;
use talkplane_dataplane::table::LegId;
use talkplane_sip::{Protocol, Uri};

/// How long a client has to come back. RFC 5626 4.5 has it try again at once, and next within 60 s.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(65);
/// How often an offer is tried meanwhile, for a core that connects again and says nothing.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// Begins to wait, if a session that has been taken up had a connection.
pub(crate) fn expect(cx: &mut Context, id: LegId) {
    let Some(dialog) = cx.sessions.dialog(id).filter(|own| own.flow.protocol != Protocol::Udp)
    else {
        return;
    };
    let stated = Uri::parse(dialog.target()).ok().and_then(|uri| uri.ip());
    let is_behind_nat = !cx.settings.trusts(dialog.flow) && stated != Some(dialog.flow.remote.ip());
    let wait = Reconnection { until: cx.now + RECONNECT_TIMEOUT, flow: dialog.flow, is_behind_nat };
    cx.sessions
        .get_mut(id)
        .into_iter()
        .for_each(|session| session.reconnection = Some(wait.into()));
}

/// The wait for a session's client, unless that is back or has had its time.
fn waiting(cx: &Context, id: LegId) -> Option<&Reconnection> {
    let session = cx.sessions.get(id)?;
    let flow = session.dialog.as_ref()?.flow;
    session.reconnection.as_deref().filter(|wait| wait.flow == flow && cx.now < wait.until)
}

/// Keeps an offer back that would hang at a NAT, where it would block the one that follows the client's return.
pub(super) fn holds_offer(cx: &mut Context, id: LegId) -> bool {
    let until = waiting(cx, id).filter(|wait| wait.is_behind_nat).map(|wait| wait.until);
    until.map(|until| cx.sessions.set_deadline(id, until)).is_some()
}

/// Keeps an offer that could not be delivered for another try. False if its client is not waited for.
pub(super) fn retry(cx: &mut Context, id: LegId, offer: &Reoffer) -> bool {
    let is_awaited =
        |own: &Session| own.reconnection.as_ref().is_some_and(|wait| cx.now < wait.until);
    if !cx.sessions.get(id).is_some_and(is_awaited) {
        return false;
    }
    cx.sessions.get_mut(id).into_iter().for_each(|own| own.offer_answer.retry(offer.clone()));
    cx.sessions.set_deadline(id, cx.now + RETRY_AFTER);
    true
}
