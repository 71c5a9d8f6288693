//! Where a request in a dialog goes first (RFC 3261 12.2.1.1).

use crate::settings::Settings;
use std::net::SocketAddr;
use talkplane_sip::{Dialog, Flow, Protocol, Uri, header};

/// The flow for our next request in a dialog: to the first proxy of its route set, or else the way that the peer came.
pub(crate) fn next_hop(settings: &Settings, dialog: &Dialog) -> Flow {
    dialog
        .first_route()
        .and_then(|route| flow_to(settings, route, dialog.flow))
        .unwrap_or(dialog.flow)
}

/// The flow to a proxy, unless that is the one that was `used`, or one that we may not or cannot send to.
///
/// A peer writes the route set, so it could aim our requests anywhere. It may name only its own host or, if it is a
/// core, another core.
fn flow_to(settings: &Settings, route: &str, used: Flow) -> Option<Flow> {
    let uri = Uri::parse(route).ok()?;
    let host = uri.ip()?;
    let is_allowed = host == used.remote.ip()
        || settings.trusts(used) && settings.cores().any(|core| core == host);
    let protocol = match header::parameter(route, "transport")
        .map(|name| name.to_ascii_lowercase())
        .as_deref()
    {
        _ if uri.scheme == "sips" => Protocol::Tls,
        Some("udp") => Protocol::Udp,
        Some("tcp") => Protocol::Tcp,
        Some("tls") => Protocol::Tls,
        Some(_) => return None,
        None => used.protocol,
    };
    // A new TLS connection would have no name to check, and a dialog over TLS must not leave it.
    if !is_allowed || [protocol, used.protocol].contains(&Protocol::Tls) {
        return None;
    }
    let remote = SocketAddr::new(host, uri.port.unwrap_or(protocol.default_port()));
    let is_used = protocol == used.protocol
        && remote == SocketAddr::new(used.remote.ip(), used.listening_port);
    let is_ours = settings.listens_at(protocol, remote) && used.local.ip() == host;
    let can_send =
        host.is_ipv4() == used.local.is_ipv4() && settings.listens_at(protocol, used.local);
    (can_send && !is_used && !is_ours).then(|| Flow::new(protocol, used.local, remote))
}
