//! A client's requests in a session's dialog: changing it, refreshing it and ending it.

use super::answers;
use super::release::{fail, send_bye};
use super::reoffer::catch_up;
use super::success::{prepare_correction, success};
use crate::auth::check_in_dialog;
use crate::bodies::{
    indicators_in, key_in, leave_reason_in, list_part, participants_in, position_in,
};
use crate::mbms;
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::sdp::{self, Negotiation, description_in};
use crate::state::{Context, Failure, Session, SessionTimer};
use crate::target::{both_list_and_criteria, speaker};
use talkplane_dataplane::table::LegId;
use talkplane_directory::ClientKey;
use talkplane_mcptt::{Indicators, NegotiatedMedia, Offer};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Info, ResourceList};
use talkplane_sip::{Message, header};

/// Handles a BYE, INFO, re-INVITE or UPDATE.
pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let id = session_of(cx, request)?;
    quota::hold_session(cx, id, &request.message);
    match request.message.method() {
        "BYE" => {
            cx.sessions.remove(id);
            cx.system.leave(id, leave_reason_in(&request.message));
            if request.receipt().is_shed {
                cx.transactions.respond_statelessly(request, request.message.response(200));
                return Ok(());
            }
        }
        // Some clients send one only to see that the session is alive.
        "INFO" => {
            cx.sessions.dialog_mut(id).into_iter().for_each(|dialog| dialog.accept(request));
            key_in(&request.message).into_iter().for_each(|key| cx.system.press_key(id, key));
        }
        _ => return renegotiate(cx, id, request),
    }
    cx.transactions.confirm(request, request.message.response(200));
    Ok(())
}

/// Takes the ACK for our 2xx, or the news that none came.
pub(crate) fn acknowledged(cx: &mut Context, id: LegId, ack: Option<&Message>) {
    let offer = cx.sessions.acknowledge(id);
    let Some(session) = cx.sessions.get(id) else { return };
    if session.release.is_some() {
        return send_bye(cx, id);
    }
    let Some(ack) = ack else { return fail(cx, id, Failure::NoAck) };
    if let Some(offer) = offer {
        answers::take(cx, id, &offer, ack);
    }
    mbms::announce(cx, id);
    let is_behind = |own: &Session| own.follow_up.is_some() || own.offer_answer.due().is_some();
    if cx.sessions.get(id).is_some_and(is_behind) {
        catch_up(cx, id);
    }
}

/// The session that a request is in, if its sender may speak for it.
pub(super) fn session_of(cx: &mut Context, request: &Request) -> Result<LegId, Rejection> {
    let id = request.message.tag("To").and_then(|tag| cx.sessions.with_tag(&tag));
    let found =
        id.and_then(|id| Some((id, cx.sessions.get(id)?.client, cx.sessions.dialog(id)?.clone())));
    let (id, client, dialog) = found.ok_or_else(Rejection::no_such_dialog)?;
    let user = quota::account_of(cx, client);
    check_in_dialog(cx, request, &dialog, user).map(|()| id)
}

fn renegotiate(cx: &mut Context, id: LegId, request: &Request) -> Result<(), Rejection> {
    let (message, is_invite) = (&request.message, request.message.method() == "INVITE");
    let (offer, info) = (description_in(message)?, Info::of(message)?);
    let timer = SessionTimer::requested(message, &cx.settings)?;
    let asked = indicators_in(&info, cx.directory())?;
    let starts_exchange = is_invite || offer.is_some();
    if starts_exchange && cx.sessions.get(id).is_some_and(|own| own.offer_answer.is_inviting()) {
        return Err(Rejection::new(491, "our own offer is still unanswered"));
    }
    let end = cx.view().media_end(id).ok_or_else(Rejection::no_such_dialog)?;
    let media = match &offer {
        Some(offer) => Some(Negotiation::of(&end).settle(cx, offer, message, request.flow)?),
        None => end.media.filter(|_| is_invite),
    };
    let not_added = match media {
        Some(media) => take_offer(cx, id, end.client, media, asked, message, &info)?,
        None => None,
    };

    let mut ours = match &offer {
        Some(offer) => sdp::answer(cx, id, offer),
        None => sdp::offer_again(cx, id).filter(|_| is_invite),
    };
    let is_local = cx.directory().is_local(end.client);
    let session = cx.sessions.get_mut(id).ok_or_else(Rejection::no_such_dialog)?;
    session.dialog.iter_mut().for_each(|dialog| dialog.accept(request));
    session.timer = timer;
    session.asked = if is_local { asked } else { Indicators::default() };
    if is_invite && offer.is_some() {
        session.offer_answer.answer_reinvite();
    } else if is_invite && session.offer_answer.offer_in_success() {
        ours.iter_mut().for_each(sdp::renew);
    }
    let is_partial = prepare_correction(cx, id);
    let response = success(cx, id, request, ours, is_partial, not_added);
    let response = response.ok_or_else(Rejection::no_such_dialog)?;
    if is_invite {
        cx.transactions.accept(request, response, id, cx.priority_of(id));
    } else {
        cx.transactions.confirm(request, response);
    }
    cx.sessions.restart_timer(id, cx.now);
    catch_up(cx, id);
    Ok(())
}

/// Passes an offer on to the procedures. Returns the list of those whom it could not add to an ad hoc call.
fn take_offer(
    cx: &mut Context,
    id: LegId,
    client: ClientKey,
    media: NegotiatedMedia,
    indicators: Indicators,
    message: &Message,
    info: &Info,
) -> Result<Option<Part>, Rejection> {
    let group = cx.view().call_in(id).and_then(|call| call.session_type.group());
    let partner = cx.directory().partner_behind(client);
    let trunk = partner.filter(|_| !cx.directory().has_own_legs(client));
    let speaker = trunk.map(|partner| speaker(cx, partner, info, group)).transpose()?;
    let offer =
        Offer { media, speaker, indicators, position: position_in(message).unwrap_or_default() };
    cx.system.check_offer(id, &offer)?;
    let not_added =
        if partner.is_none() { modify_ad_hoc(cx, id, client, message, info)? } else { None };
    cx.system.offered(id, offer)?;
    Ok(not_added)
}

/// Carries out a re-INVITE's change of an ad hoc call's participants or criteria (TS 24.379 17.4.5).
fn modify_ad_hoc(
    cx: &mut Context,
    id: LegId,
    client: ClientKey,
    message: &Message,
    info: &Info,
) -> Result<Option<Part>, Rejection> {
    let Some(group) = cx.view().call_in(id).and_then(|call| call.session_type.group()) else {
        return Ok(None);
    };
    let Some((criteria, _)) = cx.view().ad_hoc_details(group) else { return Ok(None) };
    // A refresh may repeat the first request, whose entries have no method.
    let ResourceList(entries) = message.read()?.unwrap_or_default();
    let changes_list = entries.iter().any(|entry| header::parameter(entry, "method").is_some());
    let changes_criteria = info.criteria.as_deref().is_some_and(|new| Some(new) != criteria);
    if !changes_list && !changes_criteria {
        return Ok(None);
    }
    cx.view().check_ad_hoc_manager(client.user, group)?;
    if !entries.is_empty() && info.criteria.is_some() {
        return Err(both_list_and_criteria());
    }
    let not_added = cx.system.modify_ad_hoc(client.user, group, participants_in(message, info)?)?;
    Ok((!not_added.is_empty()).then(|| list_part(&not_added)))
}
