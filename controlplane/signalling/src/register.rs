//! REGISTER (RFC 3261 section 10), from a client or from a core on its behalf (TS 24.379 7.3.2).

use crate::auth::{authenticate, check_token, needs_token};
use crate::bodies::parse_expiry;
use crate::contact::server_name_in;
use crate::invite::reoffer::{self, follow_client};
use crate::names::{find_own_user, parse_uri, uri_in};
use crate::nat;
use crate::notify::configure_location;
use crate::quirks::Quirks;
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::services::{csk, xml};
use crate::state::{Binding, Context, Reoffer, Topic};
use std::net::IpAddr;
use std::time::Duration;
use talkplane_directory::{ClientKey, Id, Place, UserKey};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Flow, Message, Uri, header};

const DEFAULT_EXPIRY: u32 = 3600;
const LONGEST_EXPIRY: u32 = 600_000;
/// The most contacts in one request, which is enough to replace each of a user's clients twice.
const MAX_CONTACTS: usize = 32;
/// The longest contact. The answer lists those of all the user's clients, and must fit in a datagram.
const MAX_CONTACT_BYTES: usize = 4096;

/// A user that has registered.
pub struct Registration {
    /// The user's MCPTT ID.
    pub user: Id,
    /// The functional aliases that the user holds.
    pub aliases: Vec<Id>,
    /// The user's registered clients.
    pub clients: Vec<RegisteredClient>,
}

/// One client of a [`Registration`].
pub struct RegisteredClient {
    /// The MCPTT client ID, or the nearest thing to one.
    pub name: String,
    /// The address from which the client registered.
    pub address: Place,
    /// The seconds until the registration expires.
    pub expires_seconds: u64,
    /// Whether the client is authorised for MCPTT service.
    pub signed_in: bool,
    /// The groups that the client is affiliated to.
    pub groups: Vec<Id>,
    /// The client's position, in degrees north and east.
    pub position: Option<[f64; 2]>,
    /// How long ago it reported that position, if that is known.
    pub position_seconds: Option<u64>,
}

pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let (message, is_trusted) = (&request.message, cx.settings.trusts(request.flow));
    let user = match find_own_user(cx.directory(), &uri_in(message, "To")?) {
        Some(user) if is_trusted => user,
        None if is_trusted => return Err(Rejection::new(403, "101 the user is not known here")),
        named => authenticate(cx, request, named)?,
    };
    quota::admit(cx, request, user)?;
    // A third-party REGISTER may carry the client's own.
    let mut nested =
        message.part("message/sip")?.filter(|_| is_trusted).map(|bytes| Message::parse(bytes).0);
    csk::await_opening(cx, request, user, nested.as_ref().unwrap_or(message))?;
    if let Some(nested) = &mut nested {
        xml::open_nested(cx, user, request.findings.csk.as_deref(), nested)?;
    }
    let info = Info::of(nested.as_ref().unwrap_or(message))?;
    check_token(cx, request, user, &info)?;
    let own_contact =
        nested.as_ref().map(|nested| nested.list("Contact").next().unwrap_or_default());
    let mut bindings = bindings_in(cx, request, user, &info, own_contact)?;
    let known =
        bindings.first().and_then(|(binding, _)| cx.registrar.matching(user, binding).pop());
    csk::check_not_replayed(cx, user, known, nested.as_ref().unwrap_or(message))?;
    let quirks = Quirks::of(nested.as_ref().unwrap_or(message));
    let server_name = server_name_in(cx, request);
    for (binding, _) in &mut bindings {
        (binding.quirks, binding.server_name) = (quirks, server_name.clone());
    }
    let removes_all = message.lists("Contact", "*");
    if removes_all && (parse_expiry(message.header("Expires"))? != Some(0) || !bindings.is_empty())
    {
        return Err(Rejection::new(400, "Contact: * must stand alone, with Expires: 0"));
    }

    let (removed, added): (Vec<_>, Vec<_>) =
        bindings.into_iter().partition(|(_, expiry)| *expiry == 0);
    let named = removed.iter().flat_map(|(binding, _)| cx.registrar.matching(user, binding));
    let all = cx.registrar.bindings(user).map(|(client, _)| client).filter(|_| removes_all);
    Vec::from_iter(named.chain(all)).into_iter().for_each(|client| unbind(cx, client));
    let is_outbound = added.iter().any(|(binding, _)| binding.reg_id.is_some())
        && message.lists("Supported", "outbound");
    let bound =
        Vec::from_iter(added.into_iter().map(|(binding, expiry)| bind(cx, user, binding, expiry)));
    tracing::debug!(user = %cx.directory().user(user).id, from = %request.flow.remote, "a user registered");
    let response = message.response(200).with_each("Contact", contacts_of(cx, user));
    let response = response.with_each("Require", is_outbound.then_some("outbound"));
    cx.transactions.confirm(request, response.with_each("Path", message.headers("Path")));

    if let Some(&(client, _)) = bound.first() {
        share_key(cx, client, request);
    }
    for (client, has_moved) in bound {
        authorise(cx, client, &info, own_contact);
        if has_moved {
            follow_client(cx, client, request.flow);
            for id in cx.subscriptions.of(client) {
                cx.subscriptions
                    .touch(id, |own| (own.dialog.flow, own.stale) = (request.flow, true));
            }
        }
    }
    Ok(())
}

/// Finds or binds the client behind a core that authorises itself by PUBLISH. No REGISTER may have told us of it.
pub(crate) fn bind_through_core(
    cx: &mut Context,
    user: UserKey,
    client_id: Option<String>,
    flow: Flow,
) -> ClientKey {
    let binding = Binding::new(cx.directory().user(user).public_id().into(), None, client_id, flow);
    let known = cx.registrar.matching(user, &binding).pop();
    known.unwrap_or_else(|| bind(cx, user, binding, LONGEST_EXPIRY).0)
}

/// Gives a client the MCPTT client ID that it has published. An earlier registration with that ID is the same
/// client's, from before a restart or a move, and ends.
pub(crate) fn name_client(cx: &mut Context, client: ClientKey, id: &str) {
    let namesakes = cx
        .registrar
        .bindings(client.user)
        .filter(|(own, binding)| *own != client && binding.name() == id);
    for earlier in Vec::from_iter(namesakes.map(|(own, _)| own)) {
        unbind(cx, earlier);
    }
    cx.registrar.edit(client, |binding| binding.client_id = Some(id.into()));
}

/// Ends a client's registration.
pub(crate) fn unbind(cx: &mut Context, client: ClientKey) {
    sign_out(cx, client);
    cx.subscriptions.end_those_of(client, |_| true);
    cx.subscriptions.note_change(Topic::Registrations(client.user));
    cx.registrar.unbind(client);
}

/// Gives a client the CSK that its request has brought, if any. Its sessions take that up with a new offer.
pub(crate) fn share_key(cx: &mut Context, client: ClientKey, request: &Request) {
    if csk::install(cx, client, request) {
        for id in cx.view().sessions_of(client) {
            reoffer::request(cx, id, Reoffer::default());
        }
    }
}

/// Gives a registered client the MCPTT service.
pub(crate) fn sign_in(cx: &mut Context, client: ClientKey, manual_answer: Option<bool>) {
    cx.registrar.edit(client, |binding| binding.logged_off = false);
    let Some(hosts) = cx.registrar.binding(client).map(|binding| hosts_of(cx, binding)) else {
        return;
    };
    if !cx.view().is_signed_in(client) {
        configure_location(cx, client);
    }
    cx.system.sign_in(client, hosts, manual_answer);
    cx.subscriptions.note_change(Topic::Settings(client.user));
}

/// Ends a client's MCPTT service, and leaves it registered.
pub(crate) fn sign_out(cx: &mut Context, client: ClientKey) {
    cx.system.sign_out(client);
    cx.subscriptions.end_those_of(client, |topic| !matches!(topic, Topic::Registrations(_)));
    cx.subscriptions.note_change(Topic::Settings(client.user));
    cx.registrar.edit(client, |binding| (binding.publications, binding.csk) = Default::default());
}

/// The hosts that a client's media will probably come from. Its Contact is most likely what its SDP will name.
pub(crate) fn hosts_of(cx: &Context, binding: &Binding) -> Vec<IpAddr> {
    let source = Some(binding.flow.remote.ip()).filter(|_| !cx.settings.trusts(binding.flow));
    let contact = Uri::parse(&binding.contact).ok().and_then(|uri| uri.ip());
    contact.filter(|_| cx.settings.media_networks.is_some()).into_iter().chain(source).collect()
}

/// What operators see of a user's registrations.
pub(crate) fn registration(cx: &Context, user: UserKey) -> Registration {
    let (view, profile) = (cx.view(), cx.directory().user(user));
    let confirmed = |(id, is_confirmed): (&Id, bool)| is_confirmed.then(|| id.clone());
    let describe = |(client, binding): (_, &Binding)| RegisteredClient {
        name: binding.name().into(),
        address: Place(binding.flow.protocol, binding.flow.remote),
        expires_seconds: cx.registrar.seconds_left(client, cx.now),
        signed_in: view.is_signed_in(client),
        groups: view.affiliations(client).into_iter().filter_map(confirmed).collect(),
        position: view
            .position_of(client)
            .filter(|_| profile.shares_location())
            .map(|at| at.degrees().into()),
        position_seconds: view.position_seconds(client).filter(|_| profile.shares_location()),
    };
    Registration {
        user: profile.id.clone(),
        aliases: view.aliases_of(user).filter_map(confirmed).collect(),
        clients: cx.registrar.bindings(user).map(describe).collect(),
    }
}

/// The bindings that a REGISTER asks for, each with its expiry.
fn bindings_in(
    cx: &Context,
    request: &Request,
    user: UserKey,
    info: &Info,
    own_contact: Option<&str>,
) -> Result<Vec<(Binding, u32)>, Rejection> {
    let (message, mut bindings) = (&request.message, Vec::new());
    let default_expiry = parse_expiry(message.header("Expires"))?.unwrap_or(DEFAULT_EXPIRY);
    for contact in message.list("Contact").filter(|contact| *contact != "*") {
        if bindings.len() == MAX_CONTACTS {
            return Err(Rejection::new(
                400,
                format!("there are more than {MAX_CONTACTS} contacts"),
            ));
        }
        if contact.len() > MAX_CONTACT_BYTES {
            let cause = format!("a contact is longer than {MAX_CONTACT_BYTES} bytes");
            return Err(Rejection::new(400, cause));
        }
        let expiry = parse_expiry(header::parameter(contact, "expires").as_deref())?;
        let mut target = header::address(contact);
        parse_uri("the Contact header", target)?;
        // A third-party REGISTER names the core, which finds the user by its public identity.
        if cx.settings.trusts(request.flow) {
            target = cx.directory().user(user).public_id();
        }
        let instance = header::parameter(own_contact.unwrap_or(contact), "+sip.instance");
        let mut binding =
            Binding::new(target.into(), instance, info.client_id.clone(), request.flow);
        binding.path = message.list("Path").map(Into::into).collect();
        if binding.instance.is_some() && first_hop_keeps_flows(message) {
            binding.reg_id =
                header::parameter(contact, "reg-id").and_then(|number| number.parse().ok());
        }
        bindings.push((binding, expiry.unwrap_or(default_expiry)));
    }
    Ok(bindings)
}

/// Whether a REGISTER comes straight from its client, or by an edge proxy that supports RFC 5626.
fn first_hop_keeps_flows(register: &Message) -> bool {
    let edge = register.list("Path").last().map(header::address);
    register.list("Via").nth(1).is_none()
        || edge.is_some_and(|uri| header::parameter(uri, "ob").is_some())
}

/// Signs a client that has registered in or out, as its request and the site's settings have it.
fn authorise(cx: &mut Context, client: ClientKey, info: &Info, own_contact: Option<&str>) {
    if own_contact.is_some_and(|contact| !contact.to_ascii_lowercase().contains("mcptt")) {
        return sign_out(cx, client);
    }
    let needs_authorisation = own_contact.is_some() || needs_token(cx, client.user);
    let has_service = if needs_authorisation {
        cx.view().is_signed_in(client)
    } else {
        cx.registrar.binding(client).is_some_and(|binding| !binding.logged_off)
    };
    if has_service || info.access_token.is_some() {
        sign_in(cx, client, None);
    }
}

/// Adds or refreshes a binding. Returns the client, and whether it has moved to another flow.
fn bind(cx: &mut Context, user: UserKey, binding: Binding, expiry: u32) -> (ClientKey, bool) {
    let lifetime = Duration::from_secs(expiry.min(LONGEST_EXPIRY).into());
    let bound = cx.registrar.bind(user, binding, cx.now + lifetime);
    nat::watch(cx, bound.0);
    cx.subscriptions.note_change(Topic::Registrations(user));
    if let Some(oldest) = cx.registrar.surplus(user) {
        unbind(cx, oldest);
    }
    bound
}

/// The Contact headers of a 200 to REGISTER.
fn contacts_of(cx: &Context, user: UserKey) -> impl Iterator<Item = String> {
    cx.registrar.bindings(user).map(|(client, binding)| {
        let instance =
            binding.instance.as_deref().map(|own| format!(";+sip.instance={}", header::quote(own)));
        let left = cx.registrar.seconds_left(client, cx.now);
        let reg_id = binding.reg_id.map(|number| format!(";reg-id={number}"));
        format!(
            "<{}>;expires={left}{}{}",
            binding.contact,
            instance.unwrap_or_default(),
            reg_id.unwrap_or_default()
        )
    })
}
