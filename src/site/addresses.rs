//! The addresses in a site file, checked against each other and against this machine.

use super::Site;
use super::report::fault;
use super::schema::{File, OneOrTwo, PublicAddress, is_unicast};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use talkplane_controlplane::Settings;
use talkplane_controlplane::directory::Fault;
use talkplane_sip::Protocol;

/// The `public_address` of a table. Each stands for one of the table's `own` addresses, of the same IP version.
pub(super) fn public(
    table: &[&str],
    given: Option<&OneOrTwo<PublicAddress>>,
    own: &[IpAddr],
    faults: &mut Vec<Fault>,
) -> Vec<IpAddr> {
    let public = Vec::from_iter(given.iter().flat_map(|all| &all.0).map(|address| address.0));
    let count = |all: &[IpAddr], like: &IpAddr| {
        all.iter().filter(|own| own.is_ipv4() == like.is_ipv4()).count()
    };
    let (key, table) = ([table, &["public_address"]].concat(), table[0]);
    if public.iter().any(|address| count(&public, address) > 1) {
        faults.push(fault(&key, "give at most one IPv4 and one IPv6 address"));
    } else if let Some(address) = public.iter().find(|address| count(own, address) == 0) {
        faults.push(fault(&key, &format!("[{table}] has no address of the same IP version as {address}; add one, or remove this")));
    }
    public
}

/// A warning for a server that is behind NAT for only one of its planes.
pub(super) fn half_public(file: &File) -> Option<Fault> {
    let media = file.media.as_ref().filter(|_| !file.sip.is_absent)?;
    let (given, missing) = match (&file.sip.public_address, &media.public_address) {
        (Some(_), None) => ("sip", "media"),
        (None, Some(_)) => ("media", "sip"),
        _ => return None,
    };
    let remedy = format!(
        "{missing}.public_address is not set; set it too, unless clients reach [{missing}]'s own address"
    );
    Some(fault(&[given, "public_address"], &remedy))
}

/// A listener's key, whether it is for UDP, and its address.
pub(super) type Listener = ([&'static str; 2], bool, SocketAddr);

pub(super) fn listeners(settings: &Settings) -> Vec<Listener> {
    let sip = settings
        .listen
        .iter()
        .map(|&(protocol, own)| (["sip", "listen"], protocol == Protocol::Udp, own));
    let api = settings.api.as_ref().map(|api| (["api", "listen"], false, api.listen));
    let links = settings.cluster.as_ref().and_then(|cluster| cluster.listen);
    let services =
        settings.services.as_ref().map(|own| (["services", "listen"], false, own.listen));
    let gateway = settings
        .gateway
        .iter()
        .flat_map(|own| [true, false].map(|is_udp| (["gateway", "listen"], is_udp, own.listen)));
    sip.chain(api)
        .chain(gateway)
        .chain(services)
        .chain(links.map(|own| (["cluster", "listen"], false, own)))
        .collect()
}

/// Finds the listeners that no machine could open.
pub(super) fn check_listeners(settings: &Settings, faults: &mut Vec<Fault>) {
    let listeners = listeners(settings);
    for (index, &(key, is_udp, own)) in listeners.iter().enumerate() {
        let clashes = |&&(_, other_is_udp, other): &&(_, bool, SocketAddr)| {
            let is_same_port =
                other_is_udp == is_udp && other.port() == own.port() && own.port() != 0;
            let has_wildcard = own.ip().is_unspecified() || other.ip().is_unspecified();
            is_same_port
                && (own.ip() == other.ip() || has_wildcard && own.is_ipv4() == other.is_ipv4())
        };
        if let Some((_, _, other)) = listeners[..index].iter().find(clashes) {
            faults.push(fault(
                &key,
                &format!("{own} is taken by the listener at {other}; change a port, or remove one"),
            ));
        } else if key[0] == "sip" && !is_unicast(own.ip()) && !own.ip().is_unspecified() {
            faults.push(fault(
                &key,
                &format!("{} is no host's address; write one of this machine's", own.ip()),
            ));
        }
    }
}

/// Finds a SIP listener on a port that the socket driver opens for media.
pub(super) fn check_media_ports(
    settings: &Settings,
    media: &talkplane_dataplane::Settings,
) -> Option<Fault> {
    let is_shared = |own: IpAddr| {
        media.addresses.iter().any(|other| {
            other.addr() == own || own.is_unspecified() && own.is_ipv4() == other.addr().is_ipv4()
        })
    };
    let clashes = |&(_, is_udp, own): &(_, bool, SocketAddr)| {
        is_udp && media.ports.owner(own.port()).is_some() && is_shared(own.ip())
    };
    let (key, _, own) = listeners(settings).into_iter().find(clashes)?;
    Some(fault(&key, &format!("{own} is among media.ports; change one of them")))
}

/// The keys that name an address which this machine does not have, each with that address.
pub(super) fn absent(site: &Site) -> Vec<(String, IpAddr)> {
    let listeners = listeners(&site.control).into_iter().map(|(key, _, own)| (key.join("."), own));
    let sockets = site.media.iter().filter(|(_, driver)| driver.eal().is_none());
    let media = sockets
        .flat_map(|(media, _)| &media.addresses)
        .map(|own| ("media.address".into(), (own.addr(), 0).into()));
    let source = site.control.gateway.iter().filter_map(|own| own.client_address);
    let media = media.chain(source.map(|own| ("gateway.client_address".into(), (own, 0).into())));
    let is_absent = |(_, own): &(String, SocketAddr)| {
        let mut own = *own;
        own.set_port(0);
        match UdpSocket::bind(own) {
            // A subnet's broadcast address can be bound, but not connected to. Nothing is sent.
            Ok(socket) => socket
                .connect((own.ip(), 9))
                .is_err_and(|error| error.kind() == ErrorKind::PermissionDenied),
            Err(error) => error.kind() != ErrorKind::PermissionDenied,
        }
    };
    let mut absent =
        Vec::from_iter(listeners.chain(media).filter(is_absent).map(|(key, own)| (key, own.ip())));
    absent.dedup();
    absent
}
