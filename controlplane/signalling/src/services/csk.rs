//! The key that a client shares with us when it signs in, for floor control and XML (TS 33.180 5.4, 9.2.1).

use super::{consult, xml};
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::{Context, Csk, Question};
use talkplane_directory::{ClientKey, UserKey};
use talkplane_mikey::{Key, MEDIA_TYPE};
use talkplane_sip::Message;

/// The refusal of a MIKEY message (TS 24.379 4.4.2).
fn refusal(cause: &str) -> Rejection {
    Rejection::new(
        403,
        format!("136 authentication of the MIKEY-SAKKE I_MESSAGE failed: it {cause}"),
    )
}

/// The MIKEY message in a request that may bring a CSK.
fn message_in<'a>(cx: &Context, message: &'a Message) -> Option<&'a [u8]> {
    let may_have_one =
        cx.settings.services.is_some() && matches!(message.method(), "REGISTER" | "PUBLISH");
    may_have_one.then(|| message.part(MEDIA_TYPE).ok()?)?
}

/// The client that has the CSK of a request's MIKEY message already, if the request may say so again.
///
/// A refresh may, and so may the first PUBLISH after a REGISTER. Any other repetition is a replay.
fn holder(cx: &Context, user: UserKey, message: &Message, mikey: &[u8]) -> Option<ClientKey> {
    let mut bindings = cx.registrar.bindings(user);
    let (client, binding) =
        bindings.find(|(_, own)| own.csk.as_ref().is_some_and(|csk| csk.came_in(mikey)))?;
    let is_refresh = message.method() == "REGISTER" || message.header("SIP-If-Match").is_some();
    (is_refresh || binding.publications[0].is_none()).then_some(client)
}

/// Whether a request brings a CSK that has to be opened before its bodies can be read.
pub(crate) fn is_new_in(cx: &Context, user: UserKey, message: &Message) -> bool {
    message_in(cx, message).is_some_and(|mikey| holder(cx, user, message, mikey).is_none())
}

/// Has a new CSK in `message` opened. That is the request itself, or the one that a core's REGISTER carries.
pub(crate) fn await_opening(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    message: &Message,
) -> Result<(), Rejection> {
    if request.findings.csk.is_some() || !is_new_in(cx, user, message) {
        return Ok(());
    }
    let (id, message) =
        (cx.directory().user(user).id.clone(), message_in(cx, message).unwrap_or_default().into());
    Err(consult(cx, request, user, Question::Csk { user: id, message }))
}

/// Takes the key that the services have found in a message, and opens that message's XML with it.
pub(crate) fn opened(
    cx: &mut Context,
    user: UserKey,
    key: &Key,
    message: &mut Message,
) -> Result<Csk, Rejection> {
    let id = &cx.directory().user(user).id;
    let mut csk = Csk::new(key, id.as_str(), message_in(cx, message).unwrap_or_default());
    let is_held = cx
        .registrar
        .bindings(user)
        .any(|(_, own)| own.csk.as_ref().is_some_and(|own| own.floor_key == csk.floor_key));
    if is_held || cx.consultations.was_used(&csk, cx.now) {
        return Err(refusal("has a key that was used before"));
    }
    let demanded = cx.settings.services.map(|services| services.xml).unwrap_or_default();
    csk.xml = xml::open_with(&csk.xml_keys, demanded, message)?;
    Ok(csk)
}

/// Refuses a request that repeats the MIKEY message of another of its user's clients.
pub(crate) fn check_not_replayed(
    cx: &Context,
    user: UserKey,
    sender: Option<ClientKey>,
    message: &Message,
) -> Result<(), Rejection> {
    let holder = message_in(cx, message).and_then(|mikey| holder(cx, user, message, mikey));
    if holder.is_some() && holder != sender { Err(refusal("is another client's")) } else { Ok(()) }
}

/// Gives a client the CSK that its request has brought, if any. Returns whether there was one.
pub(crate) fn install(cx: &mut Context, client: ClientKey, request: &Request) -> bool {
    let Some(csk) = &request.findings.csk else { return false };
    cx.consultations.note_use(csk, cx.now);
    cx.registrar.edit(client, |binding| binding.csk = Some(csk.clone()));
    true
}
