//! Where an SDP may have us send media. Otherwise any user could aim a whole call at anyone.

use crate::dns::media_host;
use crate::rejection::Rejection;
use crate::request::Shortage;
use crate::state::Context;
use std::net::{IpAddr, SocketAddr};
use talkplane_dataplane::table::{FloorStream, Remote, Ssrc};
use talkplane_mcptt::Refusal;
use talkplane_sip::Flow;
use talkplane_sip::sdp::FloorOptions;

/// Where a leg's media goes. `relays` says that the sender speaks for others, as a core or a partner does.
pub(super) fn remote_of(
    cx: &Context,
    audio: SocketAddr,
    floor: Option<(SocketAddr, FloorOptions)>,
    flow: Flow,
    relays: bool,
) -> Result<Remote, Rejection> {
    let (source, is_ipv4) = (flow.remote.ip(), audio.is_ipv4());
    let audio = locate(cx, audio, is_ipv4, source, relays)?;
    let floor = floor.map(|(address, options)| {
        let address = locate(cx, address, is_ipv4, source, relays);
        address.map(|address| FloorStream { address, ssrc: options.floor_ssrc.map(Ssrc) })
    });
    // A core's address says nothing of where its clients are.
    let is_telling = !cx.settings.trusts(flow) && source.is_ipv4() == is_ipv4;
    let signalling = if is_telling { source } else { audio.ip() };
    Ok(Remote { audio, floor: floor.transpose()?, signalling })
}

/// The address that DNS has given for the host in a core's or a partner's SDP.
pub(super) fn resolved(cx: &Context, name: &str, is_ipv4: bool) -> Result<IpAddr, Rejection> {
    if !cx.resolutions.is_answered(&media_host(name)) {
        let cause = format!(
            "the host {name} in c= was not looked up, since too many names or messages wait for DNS"
        );
        return Err(Rejection::new(503, cause)
            .with("Retry-After", 2)
            .for_want_of(Shortage::Lookups));
    }
    let mut hosts = cx.resolutions.addresses(&media_host(name)).iter().map(SocketAddr::ip);
    let fault =
        || Rejection::new(488, format!("the host {name} in c= has no address of that IP version"));
    hosts.find(|host| host.is_ipv4() == is_ipv4).ok_or_else(fault)
}

/// Checks that we have a media address of a host's IP version. All of a cluster's nodes have the same versions.
pub(super) fn check_version(cx: &Context, host: IpAddr, whose: &str) -> Result<(), Rejection> {
    let (_, node) = cx.view().nodes().next().ok_or(Refusal::NoCapacity)?;
    let fault = || {
        Rejection::new(488, format!("the server has no media address of the {whose} IP version"))
    };
    node.address(0, host).map(drop).ok_or_else(fault)
}

/// Where one stream goes, whose SDP came from `source`.
fn locate(
    cx: &Context,
    stated: SocketAddr,
    is_ipv4: bool,
    source: IpAddr,
    relays: bool,
) -> Result<SocketAddr, Rejection> {
    let host = stated.ip();
    if host.is_multicast() || host == IpAddr::from([255; 4]) || host.is_ipv4() != is_ipv4 {
        return Err(Rejection::new(
            488,
            "the SDP's addresses must be unicast, and of one IP version",
        ));
    }
    check_version(cx, host, "SDP's")?;
    let address = if host == source || allows_media_at(cx, host, relays) {
        stated
    } else if host.is_ipv4() == source.is_ipv4() && (host.is_unspecified() || !relays) {
        // The sender is behind NAT, asks for no media (RFC 3264 8.4), or names someone else.
        SocketAddr::new(source, stated.port())
    } else {
        let cause = format!(
            "this site sends no media to {host}; its sip.media_networks would have to hold it"
        );
        return Err(Rejection::new(488, cause));
    };
    if is_own(cx, address) {
        return Err(Rejection::new(488, "the SDP names one of the server's own ports"));
    }
    Ok(address)
}

/// Whether an SDP may name a host other than its source. By default only a relay may, and only on our own link.
fn allows_media_at(cx: &Context, host: IpAddr, relays: bool) -> bool {
    if let Some(networks) = &cx.settings.media_networks {
        return !host.is_unspecified() && networks.iter().any(|network| network.contains(&host));
    }
    let mut links = cx.view().nodes().flat_map(|(_, node)| node.links());
    relays && links.any(|own| own.contains(&host) || own.addr().is_loopback() && host.is_loopback())
}

/// Whether an address is one of our media or SIP ports.
fn is_own(cx: &Context, address: SocketAddr) -> bool {
    let nodes_there = || {
        let nodes = cx.view().nodes().map(|(_, node)| node);
        let host = address.ip();
        nodes.filter(move |node| node.has_address(host))
    };
    let is_this_host = address.ip().is_loopback() || nodes_there().next().is_some();
    let serves = |own: SocketAddr| {
        let is_wildcard = own.ip().is_unspecified() && own.port() == address.port();
        own == address || is_wildcard && is_this_host
    };
    nodes_there().any(|node| node.ports.owner(address.port()).is_some())
        || cx.settings.listen.iter().any(|(_, own)| serves(*own))
}
