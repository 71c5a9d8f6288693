//! Having the clients of a control node that has gone reached through another.

use crate::invite::reoffer;
use crate::state::{Context, Reoffer, Session};
use std::net::SocketAddr;
use talkplane_dataplane::table::LegId;
use talkplane_directory::ClientKey;
use talkplane_sip::{Flow, Protocol};

/// How many clients are looked at in one step.
const CLIENTS_PER_STEP: usize = 32;

/// What names the address of the node that takes over, for a flow that needs one.
pub type Successor = Box<dyn Fn(Flow) -> Option<SocketAddr> + Send>;

/// A walk through every client.
pub(crate) struct Rehoming {
    successor: Successor,
    last: ClientKey,
}

impl Rehoming {
    pub(crate) fn new(successor: Successor) -> Self {
        Self { successor, last: ClientKey::OPERATOR }
    }

    /// Looks at the next few clients. False once there are no more.
    pub(crate) fn step(&mut self, cx: &mut Context) -> bool {
        let clients = Vec::from_iter(cx.registrar.clients_after(self.last).take(CLIENTS_PER_STEP));
        for &client in &clients {
            rehome(cx, client, &self.successor);
            self.last = client;
        }
        !clients.is_empty()
    }
}

fn rehome(cx: &mut Context, client: ClientKey, successor: &Successor) {
    let flow = cx.registrar.binding(client).map(|binding| binding.flow);
    if let Some(local) = flow.filter(|_| cx.directory().is_local(client)).and_then(successor) {
        cx.registrar.edit(client, |binding| binding.flow.local = local);
    }
    for id in cx.subscriptions.of(client) {
        if let Some(flow) = cx.subscriptions.get(id).map(|own| &mut own.dialog.flow) {
            flow.local = successor(*flow).unwrap_or(flow.local);
        }
    }
    for id in cx.view().sessions_of(client) {
        if let Some(local) = cx.sessions.dialog(id).and_then(|dialog| successor(dialog.flow)) {
            rehome_session(cx, id, local);
        }
    }
}

/// Moves a dialog to another node, whose Contact tells the client where its own requests are to go.
fn rehome_session(cx: &mut Context, id: LegId, local: SocketAddr) {
    let Some(Session { dialog: Some(dialog), offer_answer, .. }) = cx.sessions.get_mut(id) else {
        return;
    };
    dialog.flow.local = local;
    // Over TLS only the client can connect.
    if dialog.flow.protocol != Protocol::Tls
        && offer_answer.due().is_none()
        && !offer_answer.is_inviting()
    {
        // It waits for its turn, since the node may have had thousands.
        offer_answer.request_offer(Reoffer { is_optional: true, ..Reoffer::default() });
        reoffer::postpone(cx, id);
    }
}
