//! PUBLISH (RFC 3903): service authorisation, settings, affiliation and aliases (TS 24.379 7.3, 9, 9A).

use crate::auth::{check_token, claimed_user, identify, needs_token, registered_sender, sender};
use crate::bodies::{groups_in, parse_expiry};
use crate::names::{find_user, parse_id, user_in};
use crate::register::{bind_through_core, name_client, share_key, sign_in, sign_out};
use crate::rejection::Rejection;
use crate::request::Request;
use crate::services::csk;
use crate::state::Context;
use talkplane_directory::{ClientKey, Id, UserKey};
use talkplane_mcptt::Refusal;
use talkplane_sip::mcptt::{Body, ClientSettings, Info, Presence, Tuple};
use talkplane_sip::{Message, Uri, header, random_token};

/// What a client has published, as an index into its entity tags.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Settings,
    Affiliation,
    Aliases,
}

pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let message = &request.message;
    let is_settings = header::bare(message.header("Event").unwrap_or_default()) == "poc-settings";
    if is_settings && cx.settings.trusts(request.flow) && claimed_user(cx, request)?.is_none() {
        return Err(Rejection::new(403, "101 the user is not known here"));
    }
    let user = identify(cx, request)?;
    csk::await_opening(cx, request, user, message)?;
    let (info, expiry) = (Info::of(message)?, parse_expiry(message.header("Expires"))?);
    if request.findings.csk.is_some() && !is_settings {
        return Err(Rejection::new(400, "a CSK is published with the poc-settings event"));
    }
    let removes = expiry == Some(0);
    let (client, kind) = match header::bare(message.header("Event").unwrap_or_default()) {
        "poc-settings" => (publish_settings(cx, request, user, &info, removes)?, Kind::Settings),
        "presence" => publish_presence(cx, request, user, &info, expiry)?,
        _ => {
            let rejection = Rejection::new(489, "only poc-settings and presence are published");
            return Err(rejection.with("Allow-Events", "poc-settings, presence"));
        }
    };
    let has_others = kind == Kind::Settings
        && !removes
        && cx.view().clients_of(client.user).any(|own| own != client);
    let reply = has_others.then(|| Info::with(|info| info.multiple_devices = Some(true)).part());
    let tag = random_token();
    let response = message.response(200).with("SIP-ETag", &tag);
    let response = response.with("Expires", if removes { 0 } else { Presence::FOREVER });
    cx.registrar.edit(client, |binding| {
        binding.publications[kind as usize] = (!removes).then(|| tag.into())
    });
    cx.transactions.confirm(request, response.with_parts(reply));
    Ok(())
}

/// The user whose presence a request is about.
pub(crate) fn subject(cx: &Context, sender: ClientKey, info: &Info) -> Result<UserKey, Rejection> {
    match &info.request_uri {
        Some(text) => user_in(cx.directory(), "mcptt-request-uri", text),
        None => Ok(sender.user),
    }
}

/// Takes a client's settings, with which it signs in, or their removal, with which it logs off.
fn publish_settings(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    info: &Info,
    logs_off: bool,
) -> Result<ClientKey, Rejection> {
    let settings = request.message.read::<ClientSettings>()?;
    let client_id = info.client_id.clone().or(settings.as_ref().and_then(|own| own.client.clone()));
    check_token(cx, request, user, info)?;
    let client = publisher(cx, request, user, info, client_id.as_deref(), logs_off)?;
    csk::check_not_replayed(cx, user, Some(client), &request.message)?;
    if subject(cx, client, info)? != client.user {
        return Err(Rejection::new(403, "101 the settings are for another user"));
    }
    let refreshes = matched(cx, client, &request.message)?.is_some();
    if logs_off {
        sign_out(cx, client);
        cx.registrar.edit(client, |binding| binding.logged_off = true);
        return Ok(client);
    }
    if info.access_token.is_none() {
        let needs_authorisation = cx.settings.trusts(request.flow) || needs_token(cx, client.user);
        if settings.is_none() && !refreshes {
            return Err(no_body(ClientSettings::MEDIA_TYPE));
        } else if needs_authorisation && !cx.view().is_signed_in(client) {
            return Err(Refusal::NotSignedIn.into());
        }
    }
    if let Some(id) = client_id {
        name_client(cx, client, &id);
    }
    share_key(cx, client, request);
    sign_in(cx, client, settings.and_then(|settings| settings.manual_answer));
    Ok(client)
}

/// The client that publishes its settings. One behind a core that brings a token needs no REGISTER.
fn publisher(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    info: &Info,
    client_id: Option<&str>,
    logs_off: bool,
) -> Result<ClientKey, Rejection> {
    let is_first = !logs_off && request.message.header("SIP-If-Match").is_none();
    if is_first && info.access_token.is_some() && cx.settings.trusts(request.flow) {
        return Ok(bind_through_core(cx, user, client_id.map(Into::into), request.flow));
    }
    registered_sender(cx, request, user, client_id)
}

/// Takes a user's affiliations or aliases.
fn publish_presence(
    cx: &mut Context,
    request: &Request,
    publisher: UserKey,
    info: &Info,
    expiry: Option<u32>,
) -> Result<(ClientKey, Kind), Rejection> {
    let presence = request.message.read::<Presence>()?;
    let tuple = presence.as_ref().and_then(|presence| presence.tuples.first());
    let named = tuple.map(|tuple| tuple.client.as_str()).filter(|name| !name.is_empty());
    let client = sender(cx, request, publisher, info.client_id.as_deref().or(named))?;
    if !matches!(expiry, Some(0 | Presence::FOREVER)) {
        let rejection = Rejection::new(423, "Expires must be 0 or 4294967295");
        return Err(rejection.with("Min-Expires", Presence::FOREVER));
    }
    let (user, removes) = (subject(cx, client, info)?, expiry == Some(0));
    let kind = match (&presence, matched(cx, client, &request.message)?) {
        (Some(presence), _) if presence.of_aliases => Kind::Aliases,
        (None, Some(refreshed)) if !removes => return Ok((client, refreshed)),
        (None, None) if !removes => return Err(no_body(Presence::MEDIA_TYPE)),
        (None, Some(Kind::Aliases)) => Kind::Aliases,
        _ => Kind::Affiliation,
    };
    let entity =
        presence.as_ref().and_then(|own| find_user(cx.directory(), &Uri::parse(&own.user).ok()?));
    if entity.is_some_and(|entity| entity != user) {
        let cause = "100 the presence document is about another user than the request";
        return Err(Rejection::new(403, cause));
    }

    let tuples =
        presence.as_ref().filter(|_| !removes).map_or(&[][..], |presence| &presence.tuples);
    if kind == Kind::Aliases {
        let takes_over = presence.as_ref().is_some_and(|presence| presence.take_over);
        set_aliases(cx, client, user, tuples, takes_over)?;
    } else {
        let targets =
            if user == client.user { vec![client] } else { clients_named(cx, user, named) };
        cx.view().check_presence_access(client, user)?;
        cx.system.set_affiliations(client, &targets, &groups_in(tuples))?;
    }
    let is_unnamed =
        cx.registrar.binding(client).is_some_and(|binding| binding.client_id.is_none());
    let is_taken = |name| {
        cx.registrar.bindings(user).any(|(own, binding)| own != client && binding.name() == name)
    };
    if let Some(name) = named.filter(|&name| user == client.user && is_unnamed && !is_taken(name)) {
        name_client(cx, client, name);
    }
    if let Some(id) = presence.and_then(|presence| presence.publication) {
        cx.subscriptions.note_publication(user, (id, kind == Kind::Aliases));
    }
    Ok((client, kind))
}

fn set_aliases(
    cx: &mut Context,
    client: ClientKey,
    user: UserKey,
    tuples: &[Tuple],
    takes_over: bool,
) -> Result<(), Rejection> {
    let aliases = tuples.iter().flat_map(|tuple| &tuple.aliases);
    let aliases: Vec<Id> =
        aliases.map(|(alias, _)| parse_id("functionalAliasID", alias)).collect::<Result<_, _>>()?;
    if user != client.user {
        return Err(Refusal::AliasNotPermitted.into());
    }
    Ok(cx.system.set_aliases(client, &aliases, takes_over)?)
}

/// Which of a client's publications a request changes, if it names one.
fn matched(cx: &Context, client: ClientKey, message: &Message) -> Result<Option<Kind>, Rejection> {
    let Some(tag) = message.header("SIP-If-Match") else { return Ok(None) };
    let tags = cx.registrar.binding(client).map(|binding| &binding.publications);
    let is_it = |&kind: &Kind| tags.is_some_and(|tags| tags[kind as usize].as_deref() == Some(tag));
    let kind = [Kind::Settings, Kind::Affiliation, Kind::Aliases].into_iter().find(is_it);
    kind.map(Some).ok_or_else(|| Rejection::new(412, "the entity tag is not the current one"))
}

/// The user's signed-in client of this name, or else all of them.
fn clients_named(cx: &Context, user: UserKey, name: Option<&str>) -> Vec<ClientKey> {
    let clients =
        || cx.registrar.bindings(user).filter(|(client, _)| cx.view().is_signed_in(*client));
    match clients().find(|(_, binding)| Some(binding.name()) == name) {
        Some((client, _)) => vec![client],
        None => clients().map(|(client, _)| client).collect(),
    }
}

fn no_body(media_type: &'static str) -> Rejection {
    Rejection::new(400, format!("the PUBLISH has no {media_type} body"))
}
