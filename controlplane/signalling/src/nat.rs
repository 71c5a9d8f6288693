//! Keeping a NAT's binding open for a client that has registered over UDP, and may be silent for an hour.

use crate::outbound::own_request_to;
use crate::state::{Binding, Context};
use talkplane_directory::ClientKey;
use talkplane_sip::{Protocol, Uri};

/// Starts or stops a client's keep-alives. The first comes at a random time, so that a restart does not send all at once.
pub(crate) fn watch(cx: &mut Context, client: ClientKey) {
    let is_needed = cx
        .registrar
        .binding(client)
        .is_some_and(|own| !cx.settings.trusts(own.flow) && is_behind_nat(own));
    let first = cx.settings.nat_keep_alive.filter(|_| is_needed);
    let first = first.map(|interval| cx.now + interval.mul_f64(rand::random_range(0.1..1.0)));
    cx.registrar.set_keep_alive(client, first);
}

/// Sends an OPTIONS, since some NATs count only what leaves them, and the client's response does that.
///
/// Nothing is kept of it. A client that has gone costs a datagram each time, until its registration expires.
pub(crate) fn keep_alive(cx: &mut Context, client: ClientKey) {
    let Some(interval) = cx.settings.nat_keep_alive else { return };
    if let Some((flow, request)) = own_request_to(cx, "OPTIONS", client) {
        cx.transactions.send_statelessly(flow, request);
        cx.registrar.set_keep_alive(client, Some(cx.now + interval));
    }
}

/// Whether a binding's datagrams come from another place than its Contact names. An edge proxy keeps its own flows.
fn is_behind_nat(binding: &Binding) -> bool {
    let flow = binding.flow;
    let is_stated = |uri: Uri| {
        uri.ip() == Some(flow.remote.ip())
            && uri.port.unwrap_or(flow.protocol.default_port()) == flow.listening_port
    };
    flow.protocol == Protocol::Udp
        && binding.path.is_empty()
        && !Uri::parse(&binding.contact).is_ok_and(is_stated)
}
