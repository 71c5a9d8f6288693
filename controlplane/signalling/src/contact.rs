//! The URI in our Contact, at which a peer sends its requests in a dialog.
//!
//! Over TLS a peer checks that URI. It wants `sips:` in a dialog that began with one (RFC 3261 12.1.1), and a host
//! that our certificate names.

use crate::state::Context;
use talkplane_directory::ClientKey;
use talkplane_sip::{Dialog, Flow, Incoming, Message, Protocol, Uri, header};

/// The name by which a client reaches us over TLS, if its request shows one that our certificate has.
pub(crate) fn server_name_in(cx: &Context, request: &Incoming) -> Option<Box<str>> {
    if request.flow.protocol != Protocol::Tls || cx.settings.trusts(request.flow) {
        return None;
    }
    let message = &request.message;
    let next_hop = message.list("Route").next().map_or(message.uri(), header::address);
    let uri = Uri::parse(next_hop).ok().filter(|uri| uri.ip().is_none())?;
    cx.settings.tls.as_ref()?.names(&uri.host).then(|| uri.host.into())
}

/// Whether a request that begins a dialog makes it a SIPS one.
pub(crate) fn begins_sips(request: &Message) -> bool {
    let next_hop = request.list("Record-Route").next().or_else(|| request.list("Contact").next());
    is_sips(request.uri()) || next_hop.map(header::address).is_some_and(is_sips)
}

/// Whether a dialog is a SIPS one, as far as that shows once its first request has gone.
pub(crate) fn is_sips_dialog(dialog: &Dialog) -> bool {
    is_sips(dialog.first_route().unwrap_or(dialog.target()))
}

/// Our URI for a client, with this user part.
pub(crate) fn uri(
    cx: &Context,
    client: ClientKey,
    flow: Flow,
    user: &str,
    is_sips: bool,
) -> String {
    if flow.protocol != Protocol::Tls {
        return flow.contact_uri(user);
    }
    let name = cx.registrar.binding(client).and_then(|binding| binding.server_name.as_deref());
    let host = name.map_or(flow.local.to_string(), |name| format!("{name}:{}", flow.local.port()));
    if is_sips { format!("sips:{user}@{host}") } else { format!("sip:{user}@{host};transport=tls") }
}

fn is_sips(uri: &str) -> bool {
    uri.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("sips:"))
}
