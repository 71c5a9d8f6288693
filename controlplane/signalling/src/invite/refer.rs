//! REFER, which starts or leaves a call on a pre-established session (TS 24.379 10.1.1.2.2, 11.1.1.2.2, 6.2.4.2).

use super::in_dialog::session_of;
use super::private::{self, Addressing};
use super::server::{call_request, request_group_call, request_private_call};
use crate::auth::{identify, sender};
use crate::bodies::{indicators_in, leave_reason_in, position_in};
use crate::names::parse_uri;
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::sdp::description_in;
use crate::state::Context;
use crate::target;
use talkplane_dataplane::table::LegId;
use talkplane_directory::ClientKey;
use talkplane_mcptt::{CallRequest, NegotiatedMedia, call_named};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Message, header};

/// The headers of the INVITE that a client may put on the REFER itself.
const INHERITED_HEADERS: [&str; 3] = ["Resource-Priority", "Answer-Mode", "Priv-Answer-Mode"];

/// A pre-established session that a REFER is about.
#[derive(Clone, Copy)]
struct Carrier {
    id: LegId,
    client: ClientKey,
    media: NegotiatedMedia,
}

pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let (message, id) = (&request.message, session_referred_to(cx, request)?);
    let end = cx.view().media_end(id).filter(|end| end.is_pre_established);
    let carrier = end.and_then(|end| Some(Carrier { id, client: end.client, media: end.media? }));
    let carrier = carrier
        .ok_or_else(|| Rejection::new(403, "100 the session is not a pre-established one"))?;
    let mut referral = message.referral()?;
    for name in INHERITED_HEADERS {
        referral = referral.with_each(name, message.headers(name));
    }
    match referral.method() {
        "BYE" => {
            let named = call_named(&parse_uri("Refer-To", referral.uri())?.user);
            cx.system.leave_carried_call(id, named, leave_reason_in(message))?;
        }
        "INVITE" => {
            let info = Info::of(&referral)?;
            let asked = indicators_in(&info, cx.directory())?;
            if private::is_private(&info) {
                call_private(cx, carrier, message, &referral, &info)?;
            } else {
                let target = target::resolve(
                    cx,
                    request,
                    carrier.client,
                    &referral,
                    &info,
                    asked.priority(),
                )?;
                let Some(target) = target else { return Ok(()) };
                let call = referred_call(cx, carrier, message, &referral, &info)?;
                request_group_call(cx, call, target, &referral, &info)?;
            }
            cx.sessions.get_mut(id).into_iter().for_each(|session| session.asked = asked);
        }
        _ => return Err(Rejection::new(403, "100 only INVITE and BYE can be referred to")),
    }
    quota::hold_session(cx, id, message);
    if message.tag("To").is_some() {
        cx.sessions.dialog_mut(id).into_iter().for_each(|dialog| dialog.accept(request));
    }
    cx.transactions.confirm(request, message.response(200).with("Refer-Sub", false));
    Ok(())
}

/// Makes a private call. It has floor control unless its SDP says otherwise (11.1.2.2).
fn call_private(
    cx: &mut Context,
    carrier: Carrier,
    refer: &Message,
    referral: &Message,
    info: &Info,
) -> Result<(), Rejection> {
    let callees = private::callees(cx, carrier.client, referral, info, Addressing::Direct)?;
    let call = referred_call(cx, carrier, refer, referral, info)?;
    let description = description_in(referral)?;
    let has_floor_control = description
        .as_ref()
        .is_none_or(|own| own.floor.is_some_and(|(_, options)| !options.no_floor_control));
    let key = description.and_then(|description| description.key_management);
    request_private_call(cx, call, callees, has_floor_control, key.as_ref(), (referral, info))?;
    if let Some(session) = cx.sessions.get_mut(carrier.id) {
        session.key_management = key.map(Box::new);
    }
    Ok(())
}

/// The call that a REFER asks for. Without SDP, it asks for the floor if its session's offer did (6.4).
fn referred_call(
    cx: &Context,
    carrier: Carrier,
    refer: &Message,
    referral: &Message,
    info: &Info,
) -> Result<CallRequest, Rejection> {
    let mut media = carrier.media;
    if let Some(description) = description_in(referral)? {
        media.implicit_request =
            description.floor.is_some_and(|(_, options)| options.implicit_request);
    }
    let call = call_request(cx, carrier.client, referral, info, media)?;
    let position = call.position.or(position_in(refer)?);
    Ok(CallRequest { session: Some(carrier.id), position, ..call })
}

/// The session that a REFER is in, or that its Target-Dialog names (RFC 4538).
fn session_referred_to(cx: &mut Context, request: &Request) -> Result<LegId, Rejection> {
    if request.message.tag("To").is_some() {
        return session_of(cx, request);
    }
    let user = identify(cx, request)?;
    sender(cx, request, user, None)?;
    let missing = || Rejection::new(400, "the Target-Dialog header is missing");
    let reference = request.message.header("Target-Dialog").ok_or_else(missing)?;
    // Clients differ on whose tag is the local one.
    let tags = ["remote-tag", "local-tag"].map(|name| header::parameter(reference, name));
    let id = tags.into_iter().flatten().find_map(|tag| cx.sessions.with_tag(&tag));
    let is_meant = |&id: &LegId| {
        cx.sessions.get(id).is_some_and(|session| session.client.user == user)
            && cx
                .sessions
                .dialog(id)
                .is_some_and(|dialog| dialog.call_id() == header::bare(reference))
    };
    id.filter(is_meant).ok_or_else(Rejection::no_such_dialog)
}
