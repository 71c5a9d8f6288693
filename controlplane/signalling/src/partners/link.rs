//! Keeping in touch with each partner: its flow, our credentials, and whether it is there.

use crate::dns;
use crate::outbound::{self, own_request_to};
use crate::state::{Context, Epoch, Links, Purpose};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use talkplane_directory::PartnerKey;
use talkplane_mcptt::Refusal;
use talkplane_sip::transport::local_address_towards;
use talkplane_sip::{Flow, Message, Outgoing, Protocol, digest};

/// Brings the links in line with the directory's partners, and their addresses. Each keeps the one that it uses.
pub(crate) fn link_all(cx: &mut Context) {
    for partner in keys(cx) {
        let given = cx.directory().partner(partner);
        let (protocol, mut seen) = (given.address.protocol(), BTreeSet::new());
        let found = given.addresses().flat_map(|address| dns::addresses_of(cx, address));
        let mut addresses = Vec::from_iter(found.filter(|&address| seen.insert(address)));
        addresses.retain(|&remote| listener_for(protocol, remote, &cx.settings.listen).is_some());
        let in_use = cx.links.address_in_use(partner).filter(|own| addresses.contains(own));
        if in_use.is_none() || cx.links.flow(partner).protocol != protocol {
            let remote = addresses.first().copied().unwrap_or(([0; 4], 0).into());
            set_flow(cx, partner, flow_to(protocol, remote, &cx.settings.listen));
        } else {
            // Its identity may have changed.
            set_flow(cx, partner, cx.links.flow(partner));
        }
        cx.links.set_addresses(partner, addresses, cx.now);
    }
}

/// Turns to the address that a partner's request has come from, if the partner does not answer at the one in use.
pub(super) fn turn_to(cx: &mut Context, partner: PartnerKey, used: Flow) {
    let flow = cx.links.flow(partner);
    let there = cx.links.addresses(partner).iter().find(|own| own.ip() == used.remote.ip());
    if let Some(&there) =
        there.filter(|own| own.ip() != flow.remote.ip() && !cx.view().is_up(partner))
    {
        set_flow(cx, partner, flow_to(flow.protocol, there, &cx.settings.listen));
    }
}

/// Has what a partner is sent leave by the node that its request came to. It knows a cluster by one address.
pub(super) fn follow(cx: &mut Context, partner: PartnerKey, used: Flow) {
    let flow = cx.links.flow(partner);
    if flow.protocol == used.protocol && flow.local != used.local {
        set_flow(cx, partner, Flow { local: used.local, ..flow });
    }
}

/// Sends a request again with our credentials, if this response is a partner's challenge. True if it was.
pub(crate) fn meet_challenge(
    cx: &mut Context,
    purpose: Purpose,
    sent: Outgoing,
    response: &Message,
) -> bool {
    let Some((partner, request)) = cx.links.take_unproven(sent) else { return false };
    let session = if let Purpose::Invite(id) = purpose { cx.sessions.get_mut(id) } else { None };
    if session.as_ref().is_some_and(|session| session.release.is_some()) {
        return false;
    }
    let (directory, cseq) = (cx.system.directory(), format!("2 {}", request.method()));
    let name = directory.own_id().as_str().trim_start_matches("sip:");
    let key = directory.partner(partner).password_hash.as_ref().map(|hash| hash.keys[0]);
    let Some(retry) = key.and_then(|key| digest::authorize_with(request, response, name, |_| key))
    else {
        return false;
    };
    let retry = retry.without("CSeq").with("CSeq", cseq);
    let sent = cx.transactions.send(cx.links.flow(partner), retry, purpose);
    if let Some(session) = session {
        session.offer_answer.resent(sent);
        cx.transactions.watch_progress(sent);
    }
    true
}

/// Sends the keep-alives that are due, and gives up on partners that have not answered theirs.
///
/// False if none was due.
pub(crate) fn probe_all(cx: &mut Context) -> bool {
    let mut was_due = false;
    for partner in keys(cx) {
        let interval = cx.directory().partner(partner).keep_alive();
        if cx.links.address_in_use(partner).is_none()
            || !cx.links.take_probe(partner, interval, cx.now)
        {
            continue;
        }
        was_due = true;
        // Another vendor's system need not answer OPTIONS. If it never has, its silence says nothing.
        let is_watched = cx.links.answers_probes(partner);
        let is_foreign = cx.view().is_foreign(partner) && cx.view().is_up(partner);
        if !is_watched && cx.directory().partner(partner).trunk == Some(false) {
            bring_up(cx, partner, true);
        } else if cx.links.is_silent(partner, interval, cx.now) && (is_watched || !is_foreign) {
            if cx.view().is_up(partner) {
                give_up(cx, partner);
            }
            if let Some(next) = cx.links.next_address(partner) {
                let protocol = cx.links.flow(partner).protocol;
                set_flow(cx, partner, flow_to(protocol, next, &cx.settings.listen));
            }
        }
        let trunk = cx.directory().trunk_client(partner);
        if let Some((flow, request)) = own_request_to(cx, "OPTIONS", trunk) {
            outbound::send(cx, flow, request, Purpose::PartnerProbe(partner), trunk);
        }
    }
    was_due
}

pub(crate) fn probe_answered(cx: &mut Context, partner: PartnerKey, response: &Message) {
    if !keys(cx).contains(&partner) || refusal_in(response) == Refusal::PartnerSilent {
        return;
    }
    match response.status() {
        // Any answer but a refusal of our credentials shows that a system is there.
        Some(status) if ![401, 403, 407].contains(&status) => {
            cx.links.note_probe_answered(partner);
            hear_from(cx, partner, response);
        }
        status => {
            let (partner, warning) = (&cx.directory().partner(partner).domain, response.warning());
            tracing::warn!(%partner, status, warning, "a partner refuses us; compare both [[partner]] tables");
        }
    }
}

/// Notes an authenticated message from a partner, which is up from now on.
pub(super) fn hear_from(cx: &mut Context, partner: PartnerKey, message: &Message) {
    match cx.links.hear(partner, message, cx.now) {
        Epoch::Unchanged => {}
        epoch => lose(cx, partner, epoch == Epoch::Restarted),
    }
    let has_trunk = cx.directory().partner(partner).trunk;
    bring_up(cx, partner, !has_trunk.unwrap_or(Links::is_stamped(message)));
}

/// Has a partner up as one with a trunk, or as one without. If it was the other kind, it starts afresh.
fn bring_up(cx: &mut Context, partner: PartnerKey, is_foreign: bool) {
    if cx.view().is_up(partner) && cx.view().is_foreign(partner) != is_foreign {
        lose(cx, partner, true);
    }
    if !cx.view().is_up(partner) {
        cx.system.partner_up(partner, cx.links.flow(partner).remote.ip(), is_foreign);
    }
}

/// Drops a partner, and has both sides start afresh when they next hear from each other.
pub(super) fn give_up(cx: &mut Context, partner: PartnerKey) {
    cx.links.give_up(partner);
    lose(cx, partner, false);
}

/// Drops a partner, and fails the requests that were for it.
pub(crate) fn lose(cx: &mut Context, partner: PartnerKey, has_restarted: bool) {
    let abandoned = cx.links.abandon(partner);
    cx.system.partner_down(partner, has_restarted);
    for request in abandoned {
        cx.system.partner_answered(partner, &request, Err(Refusal::PartnerSilent));
    }
}

/// What a failure response from a partner means for the request behind it.
pub(super) fn refusal_in(response: &Message) -> Refusal {
    if matches!(response.status(), Some(408 | 500..600)) {
        return Refusal::PartnerSilent;
    }
    let number = response.warning().and_then(|warning| warning.split(' ').next()?.parse().ok());
    Refusal::ByPartner(number.unwrap_or(100))
}

fn keys(cx: &Context) -> Vec<PartnerKey> {
    cx.directory().partners().map(|(key, _)| key).collect()
}

fn set_flow(cx: &mut Context, partner: PartnerKey, flow: Flow) {
    let trunk = cx.directory().trunk_client(partner);
    cx.links.set_flow(partner, flow, cx.now);
    let directory = cx.system.directory();
    let identity =
        directory.partner(partner).identity.as_ref().unwrap_or(&directory.user(trunk.user).id);
    cx.registrar.bind_partner(trunk, identity.to_string(), flow);
}

/// The flow to a partner, from the first listener that can reach it.
fn flow_to(protocol: Protocol, remote: SocketAddr, listen: &[(Protocol, SocketAddr)]) -> Flow {
    let mut local = listener_for(protocol, remote, listen).unwrap_or(([0; 4], 0).into());
    if local.ip().is_unspecified() {
        local.set_ip(local_address_towards(remote).unwrap_or(local.ip()));
    }
    Flow::new(protocol, local, remote)
}

fn listener_for(
    protocol: Protocol,
    remote: SocketAddr,
    listen: &[(Protocol, SocketAddr)],
) -> Option<SocketAddr> {
    let can_reach = |(own, address): &&(_, SocketAddr)| {
        *own == protocol && address.is_ipv4() == remote.is_ipv4()
    };
    listen.iter().find(can_reach).map(|(_, address)| *address)
}
