//! Starting the gateway for browsers, and finding its clients' way to SIP and to the media.

use crate::error::ServerError;
use crate::settings::Settings;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use talkplane_gateway::{Bound, Gateway, SipAccess};
use talkplane_sip::Protocol;
use talkplane_sip::transport::local_address_towards;

/// Opens the gateway's port, if the site has a gateway.
pub(crate) fn bind(settings: &Settings) -> Result<Option<Bound>, ServerError> {
    let Some(own) = settings.gateway.clone() else { return Ok(None) };
    let address = own.listen;
    let cannot_listen =
        |cause| ServerError::new(format!("cannot listen for browsers on {address}: {cause}"));
    Bound::new(own).map(Some).map_err(cannot_listen)
}

/// Starts the gateway's thread. `media` are the addresses of this node's data plane, if it has one.
pub(crate) fn start(
    bound: Option<Bound>,
    settings: &Settings,
    media: &[IpAddr],
) -> Result<Option<Gateway>, ServerError> {
    let Some(bound) = bound else { return Ok(None) };
    let access =
        sip_access(settings, bound.settings().client_address, media).map_err(ServerError::new)?;
    bound.start(access).map(Some).map_err(ServerError::no_thread)
}

/// Chooses a plain SIP listener, and the address from which both it and the media are reached.
fn sip_access(
    settings: &Settings,
    source: Option<IpAddr>,
    media: &[IpAddr],
) -> Result<SipAccess, String> {
    let has_like = |all: &[IpAddr], own: &SocketAddr| {
        all.is_empty() || all.iter().any(|other| other.is_ipv4() == own.is_ipv4())
    };
    let usable = settings.listen.iter().filter(|(protocol, own)| {
        *protocol != Protocol::Tls && has_like(media, own) && has_like(source.as_slice(), own)
    });
    let &(protocol, listener) = usable.min_by_key(|(protocol, _)| *protocol != Protocol::Udp).ok_or(
        "the gateway needs a udp or tcp address in sip.listen, of the same IP version as the media",
    )?;
    let loopback: IpAddr =
        if listener.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
    // A node without media reaches the others' by the way that they reach it.
    let links = settings.cluster.as_ref().and_then(|cluster| cluster.listen).map(|own| own.ip());
    let targets = media.iter().copied().chain(links).chain([listener.ip()]);
    let routed = targets
        .filter(|target| target.is_ipv4() == listener.is_ipv4() && !target.is_unspecified())
        .find_map(|target| local_address_towards((target, listener.port()).into()).ok());
    let source = source.or(routed).unwrap_or(loopback);
    if settings.trusted.contains(&source) {
        return Err(format!(
            "the gateway would send from {source}, which is in sip.trusted; set gateway.client_address to another of this machine's"
        ));
    }
    let host = if listener.ip().is_unspecified() { source } else { listener.ip() };
    Ok(SipAccess {
        server: (host, listener.port()).into(),
        is_tcp: protocol == Protocol::Tcp,
        source,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gateway_takes_a_plain_listener_and_never_passes_for_a_core() {
        let (loopback, other) = (IpAddr::from([127, 0, 0, 1]), IpAddr::from([127, 0, 0, 2]));
        let listen = [(Protocol::Tls, "127.0.0.1:5061"), (Protocol::Tcp, "0.0.0.0:5060")];
        let mut settings = Settings::new(
            "x".into(),
            listen.map(|(protocol, own)| (protocol, own.parse().unwrap())).into(),
        );
        let access = sip_access(&settings, None, &[loopback]);
        assert_eq!(
            access,
            Ok(SipAccess { server: (loopback, 5060).into(), is_tcp: true, source: loopback })
        );

        settings.trusted.push(loopback);
        assert!(
            sip_access(&settings, None, &[loopback])
                .unwrap_err()
                .contains("gateway.client_address")
        );
        assert_eq!(sip_access(&settings, Some(other), &[loopback]).unwrap().source, other);
        settings.listen.pop();
        assert!(
            sip_access(&settings, Some(other), &[loopback]).unwrap_err().contains("udp or tcp")
        );
    }
}
