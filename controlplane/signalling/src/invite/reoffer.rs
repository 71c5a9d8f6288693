//! Our re-INVITEs and INFOs in a session (TS 24.379 6.3.3.1.6, 6.3.3.1.10, 6.3.3.1.18).

use super::release::fail;
use super::{preconditions, reconnection};
use crate::bodies::{call_info, info_part, state_event};
use crate::outbound::ALLOW;
use crate::partners::foreign::address_to_group;
use crate::quota;
use crate::routing::next_hop;
use crate::sdp;
use crate::settings::Settings;
use crate::state::{Context, Failure, Purpose, Reoffer, SessionTimer};
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::ClientKey;
use talkplane_mcptt::{LeaveReason, session_name};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::Body;
use talkplane_sip::{Flow, Message};

/// Offers a session again as soon as SIP allows, or in its turn if many are offered at once.
pub(crate) fn request(cx: &mut Context, id: LegId, offer: Reoffer) {
    let Some(session) = cx.sessions.get_mut(id) else { return };
    session.offer_answer.request_offer(offer);
    if cx.sessions.take_turn_to_offer() { catch_up(cx, id) } else { postpone(cx, id) }
}

/// Has a session's offer sent in its turn. Those of emergency and imminent peril calls come first.
pub(crate) fn postpone(cx: &mut Context, id: LegId) {
    let is_urgent = cx.view().call_in(id).is_some_and(|call| call.priority > Tier::Normal);
    cx.sessions.postpone_offer(id, is_urgent);
}

/// Tells a participant news of its call in a new offer, unless it is a phone.
pub(crate) fn tell(cx: &mut Context, id: LegId, news: Reoffer) {
    if cx.sessions.get(id).is_some_and(|session| !session.is_plain) {
        request(cx, id, news);
    }
}

/// Offers a session the call that a merge has moved it to, under that call's identity.
pub(crate) fn transfer(cx: &mut Context, id: LegId) {
    let call = cx.view().call_in(id).map(|call| call.id);
    let is_pre_established = cx.view().media_end(id).is_some_and(|own| own.is_pre_established);
    let Some((session, call)) = cx.sessions.get_mut(id).zip(call) else { return };
    if !is_pre_established {
        session.identity = session_name(call);
    }
    let is_regrouped = !session.is_plain;
    request(cx, id, Reoffer { migrates: true, is_regrouped, ..Reoffer::default() });
}

/// Follows a client that has registered from a new place. Either its sessions are there too, or they are gone.
pub(crate) fn follow_client(cx: &mut Context, client: ClientKey, flow: Flow) {
    for id in cx.view().sessions_of(client) {
        if let Some(dialog) = cx.sessions.dialog_mut(id).filter(|dialog| dialog.flow != flow) {
            dialog.flow = flow;
            request(cx, id, Reoffer { follows_client: true, ..Reoffer::default() });
        }
    }
}

/// Acts on a session's deadline: refreshes it, or gives up on its client.
pub(crate) fn time_out(cx: &mut Context, id: LegId) {
    let Some(session) = cx.sessions.get(id) else { return };
    let is_ours_to_refresh = session.timer.by_us || session.offer_answer.due().is_some();
    match session.dialog {
        Some(_) if is_ours_to_refresh => request(cx, id, Reoffer::default()),
        Some(_) => fail(cx, id, Failure::NotRefreshed),
        None if session.reservation.is_some() => preconditions::give_up(cx, id),
        None => cx.system.leave(id, LeaveReason::NoAnswer),
    }
}

/// Sends the INFO and the re-INVITE that have been waiting for an exchange to finish.
pub(crate) fn catch_up(cx: &mut Context, id: LegId) {
    let Some(session) = cx.sessions.get_mut(id) else { return };
    let may_send = session.release.is_none() && !session.offer_answer.awaits_ack();
    let Some(dialog) = session.dialog.as_mut().filter(|_| may_send) else { return };
    let is_offer_due = session.offer_answer.due().is_some();
    if let Some(info) = session.follow_up.take().filter(|_| !session.is_plain) {
        let request = dialog.request("INFO").with("Info-Package", "g.3gpp.mcptt-info");
        let request = request.with("Content-Disposition", "Info-Package").with_parts([info.part()]);
        let (flow, client) = (next_hop(&cx.settings, dialog), session.client);
        quota::send(cx, flow, request, Purpose::Unheeded, client);
    }
    if is_offer_due && !reconnection::holds_offer(cx, id) {
        send_reinvite(cx, id);
    }
}

/// Adds what each INVITE of ours says of the session timer. The refresher is left to the client.
pub(super) fn with_timer(request: Message, timer: SessionTimer, settings: &Settings) -> Message {
    request
        .with("Allow", ALLOW)
        .with("Session-Expires", timer.interval.as_secs())
        .with("Min-SE", settings.min_session_expires.as_secs())
}

fn send_reinvite(cx: &mut Context, id: LegId) -> Option<()> {
    let mut description = sdp::offer_again(cx, id)?;
    let session = cx.sessions.get_mut(id)?;
    let (offer, client) = (session.offer_answer.begin_reoffer()?, session.client);
    if offer.migrates {
        sdp::renew(&mut description);
    }
    let (priority, news) = news_of(cx, id, client, &offer).unzip();

    let session = cx.sessions.get_mut(id)?;
    let description =
        (talkplane_sip::sdp::MEDIA_TYPE, session.offer_answer.describe(id, description));
    let dialog = session.dialog.as_mut()?;
    let (flow, request) = (next_hop(&cx.settings, dialog), dialog.request("INVITE"));
    let session = cx.sessions.get(id)?;
    let request =
        with_timer(request.with("Contact", session.contact(cx, flow)), session.timer, &cx.settings)
            .with("P-Asserted-Identity", cx.settings.identity())
            .with("Supported", "timer")
            .with_each("Resource-Priority", priority)
            .with_parts([description].into_iter().chain(news.into_iter().flatten()));
    quota::send(cx, flow, request, Purpose::Invite(id), client);
    Some(())
}

/// The Resource-Priority and the bodies of an offer that has news of its call.
fn news_of(
    cx: &Context,
    id: LegId,
    client: ClientKey,
    offer: &Reoffer,
) -> Option<(String, Vec<Part>)> {
    let call = cx.view().call_in(id).filter(|_| offer.is_regrouped || offer.priority.is_some())?;
    let mut info = call_info(call, client, cx.directory());
    let location =
        offer.priority.as_ref().and_then(|event| state_event(&mut info, event, cx.directory()));
    address_to_group(cx, client, &mut info);
    let parts = [info_part(info, &cx.system)].into_iter().chain(location).collect();
    Some((cx.settings.resource_priority(call.priority).into(), parts))
}
