//! Our requests outside any dialog, to clients and to partners.

use crate::quirks::Quirks;
use crate::quota;
use crate::state::{Context, Purpose};
use talkplane_directory::ClientKey;
use talkplane_sip::body::Part;
use talkplane_sip::{Flow, Message, Outgoing, header, mcptt, random_token};

/// The methods that we take.
pub(crate) const ALLOW: &str = "INVITE, ACK, BYE, CANCEL, PRACK, UPDATE, OPTIONS, REGISTER, MESSAGE, INFO, PUBLISH, SUBSCRIBE, REFER";

/// Begins a request to a registered client, or to a partner for itself or one of its users.
pub(crate) fn request_to(
    cx: &Context,
    method: &str,
    client: ClientKey,
    from: &str,
    tag: &str,
) -> Option<(Flow, Message)> {
    let system = cx.directory().partner_behind(client).map(|own| cx.directory().trunk_client(own));
    let binding = cx.registrar.binding(system.unwrap_or(client))?;
    // A core knows all of a user's clients under one identity.
    let instance = binding.instance.as_deref().filter(|_| cx.settings.trusts(binding.flow));
    let instance =
        instance.map(|own| format!("*;+sip.instance={};require;explicit", header::quote(own)));
    let request = Message::request(method, &binding.contact)
        .with_each("Route", &binding.path)
        .with("From", format_args!("<{from}>;tag={tag}"))
        .with("To", format_args!("<{}>", cx.directory().user(client.user).public_id()))
        .with("Call-ID", random_token())
        .with("CSeq", format_args!("1 {method}"))
        .with("P-Asserted-Identity", cx.settings.identity())
        .with_each("Accept-Contact", instance);
    Some((binding.flow, request))
}

/// Begins a request in the participating function's own name.
pub(crate) fn own_request_to(
    cx: &Context,
    method: &str,
    client: ClientKey,
) -> Option<(Flow, Message)> {
    request_to(cx, method, client, cx.directory().own_id().as_str(), &random_token())
}

/// Adds the headers by which a SIP core routes an MCPTT request.
pub(crate) fn for_mcptt(request: Message) -> Message {
    request.with_mcptt_routing().with("P-Asserted-Service", mcptt::SERVICE)
}

/// Sends a request to a client. One to a partner is kept, for when it asks for credentials.
pub(crate) fn send(
    cx: &mut Context,
    flow: Flow,
    request: Message,
    purpose: Purpose,
    client: ClientKey,
) -> Outgoing {
    let Some(partner) = cx.directory().partner_behind(client) else {
        return quota::send(cx, flow, request, purpose, client);
    };
    let request = cx.links.stamp(partner, request);
    let sent = cx.transactions.send(flow, request.clone(), purpose);
    cx.links.keep_unproven(sent, partner, request);
    sent
}

/// Sends a MESSAGE, unless the client is a phone, which would show the XML to its user.
pub(crate) fn send_message(
    cx: &mut Context,
    client: ClientKey,
    parts: impl IntoIterator<Item = Part>,
) {
    if !Quirks::for_client(cx, client).is_phone
        && let Some((flow, request)) = own_request_to(cx, "MESSAGE", client)
    {
        send(cx, flow, for_mcptt(request).with_parts(parts), Purpose::Unheeded, client);
    }
}
