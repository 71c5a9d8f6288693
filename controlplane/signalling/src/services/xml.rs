//! The protection of XML bodies between a client and us, under its CSK (TS 24.379 6.6).
//!
//! A client is treated as its authorising request was, unless the site demands more. One that has signed must go on doing so.

use super::csk;
use crate::names::{find_own_user, uri_in};
use crate::rejection::Rejection;
use crate::state::{Context, Csk, Purpose, SubscriptionId};
use std::borrow::Cow;
use talkplane_directory::{ClientKey, UserKey};
use talkplane_sip::mcptt::{XmlFault, XmlKeys, XmlProtection};
use talkplane_sip::{Flow, Incoming, Message, Uri, header};

fn not_signed(cause: &str) -> Rejection {
    Rejection::new(403, format!("139 integrity protection check failed: {cause}"))
}

fn not_decrypted(cause: &str) -> Rejection {
    Rejection::new(403, format!("140 unable to decrypt XML content: {cause}"))
}

/// Opens a message's XML. Returns its protection together with what is `demanded`.
pub(crate) fn open_with(
    keys: &XmlKeys,
    demanded: XmlProtection,
    message: &mut Message,
) -> Result<XmlProtection, Rejection> {
    match keys.open(message) {
        Ok(None) => Ok(demanded),
        Ok(Some(found)) if demanded.is_signed && !found.is_signed => {
            Err(not_signed("the bodies are not signed"))
        }
        Ok(Some(found)) => {
            Ok(XmlProtection { is_encrypted: found.is_encrypted || demanded.is_encrypted, ..found })
        }
        Err(XmlFault::Integrity(cause)) => Err(not_signed(&cause.0)),
        Err(XmlFault::Decryption(cause)) => Err(not_decrypted(&cause.0)),
    }
}

/// Our user whose dialog a request is in. It is handled as that user's, whomever its headers name.
fn dialog_user(cx: &Context, message: &Message) -> Option<UserKey> {
    let tag = message.tag("To")?;
    let client = match message.method() {
        "SUBSCRIBE" => cx.subscriptions.subscriber(SubscriptionId(tag.parse().ok()?))?,
        "INVITE" | "UPDATE" | "BYE" | "INFO" | "REFER" => {
            cx.sessions.get(cx.sessions.with_tag(&tag)?)?.client
        }
        _ => return None,
    };
    Some(client.user).filter(|&user| !cx.directory().user(user).is_partner)
}

/// The user that a request says it is from. Its signature, or else its handler, proves that.
fn named_sender(cx: &Context, message: &Message, flow: Flow) -> Option<UserKey> {
    let find = |name| find_own_user(cx.directory(), &uri_in(message, name).ok()?);
    if message.method() == "REGISTER" {
        return find("To");
    }
    let claims = message.list(if cx.settings.trusts(flow) {
        "P-Asserted-Identity"
    } else {
        "P-Preferred-Identity"
    });
    let mut uris = claims.filter_map(|claim| Uri::parse(header::address(claim)).ok());
    uris.find_map(|uri| find_own_user(cx.directory(), &uri)).or_else(|| find("From"))
}

/// The CSK that a message names, or else that of the clients it can have come from, if they all have one.
fn csk_for<'a>(
    cx: &'a Context,
    user: UserKey,
    message: &Message,
    flow: Option<Flow>,
) -> Option<&'a Csk> {
    let bindings = || cx.registrar.bindings(user).map(|(_, binding)| binding);
    let is_known_flow = bindings().any(|own| Some(own.flow) == flow);
    let senders = || bindings().filter(|own| !is_known_flow || Some(own.flow) == flow);
    // A core may use any of its flows. A client's own flow shows who it is, whichever key it names.
    let is_core = flow.is_some_and(|flow| cx.settings.trusts(flow));
    let named = senders()
        .chain(bindings().filter(|_| is_core))
        .filter_map(|own| own.csk.as_deref())
        .find(|csk| csk.xml_keys.is_named_in(message.body()));
    named.or_else(|| {
        senders()
            .map(|own| own.csk.as_deref())
            .min_by_key(|csk| csk.map(|csk| csk.xml.is_signed))?
    })
}

/// Opens a request's XML, and has its responses protected.
pub(crate) fn open_request(cx: &Context, request: &mut Incoming) -> Result<(), Rejection> {
    if cx.settings.services.is_none() {
        return Ok(());
    }
    let (message, flow) = (&mut request.message, request.flow);
    let user = dialog_user(cx, message).or_else(|| named_sender(cx, message, flow));
    let user = user.filter(|&user| !csk::is_new_in(cx, user, message));
    // A core's REGISTER has the client's own inside, which its handler opens.
    let is_third_party = message.method() == "REGISTER"
        && cx.settings.trusts(flow)
        && matches!(message.part("message/sip"), Ok(Some(_)));
    let Some(user) = user.filter(|_| !is_third_party) else { return Ok(()) };
    let Some(csk) = csk_for(cx, user, message, Some(flow)) else {
        let is_unreadable = message.has_encrypted_xml();
        return if is_unreadable {
            Err(not_decrypted("this client has shared no CSK"))
        } else {
            Ok(())
        };
    };
    // A client that has restarted registers before it has a key again.
    let demanded = if message.method() == "REGISTER" { XmlProtection::default() } else { csk.xml };
    let protection = open_with(&csk.xml_keys, demanded, message)?;
    request.protect_responses(csk.xml_keys.clone(), protection);
    Ok(())
}

/// Opens the XML of a client's own REGISTER, inside its core's.
pub(crate) fn open_nested(
    cx: &Context,
    user: UserKey,
    new: Option<&Csk>,
    register: &mut Message,
) -> Result<(), Rejection> {
    match new.or_else(|| csk_for(cx, user, register, None)) {
        Some(csk) => open_with(&csk.xml_keys, XmlProtection::default(), register).map(drop),
        None => Ok(()),
    }
}

/// Opens a response's XML. One whose XML cannot be trusted keeps only its SDP, so that its call goes on.
pub(crate) fn open_response(cx: &Context, purpose: Purpose, response: &mut Message) {
    if cx.settings.services.is_none() || response.body().is_empty() {
        return;
    }
    // No signature covers the To header, so a session's own client counts.
    let user = match purpose {
        Purpose::Invite(session) => cx.sessions.get(session).map(|own| own.client.user),
        _ => uri_in(response, "To").ok().and_then(|uri| find_own_user(cx.directory(), &uri)),
    };
    let Some(csk) = user.and_then(|user| csk_for(cx, user, response, None)) else { return };
    if let Err(rejection) = open_with(&csk.xml_keys, csk.xml, response) {
        tracing::debug!(?rejection, "a response's XML was left out");
        let description = response
            .part(talkplane_sip::sdp::MEDIA_TYPE)
            .ok()
            .flatten()
            .unwrap_or_default()
            .to_vec();
        *response = response.clone().with_body(talkplane_sip::sdp::MEDIA_TYPE, description);
    }
}

/// Protects the XML of a request to a client, if it has a CSK for that.
pub(crate) fn protect(cx: &Context, client: ClientKey, request: Message) -> Message {
    match cx.registrar.binding(client).and_then(|binding| binding.csk.as_ref()) {
        Some(csk) => csk.xml_keys.protect(request, csk.xml),
        None => request,
    }
}

/// The text in which a user's unparsed message would show an emergency.
pub(crate) fn glance<'a>(cx: &Context, user: UserKey, message: &'a [u8]) -> Cow<'a, [u8]> {
    let mut keys = cx.registrar.bindings(user).filter_map(|(_, own)| own.csk.as_ref());
    keys.find(|csk| csk.xml_keys.is_named_in(message))
        .map_or(message.into(), |csk| csk.xml_keys.glance(message))
}
