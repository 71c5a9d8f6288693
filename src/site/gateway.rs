//! The site file's `[gateway]` table.

use super::report::fault;
use super::schema::{File, PublicAddress, Socket, is_unicast};
use serde::Deserialize;
use std::num::NonZeroU16;
use talkplane_controlplane::directory::Fault;
use talkplane_controlplane::{GatewaySettings, Settings};
use talkplane_sip::Protocol;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    listen: Option<Socket>,
    public_address: Option<PublicAddress>,
    client_address: Option<super::schema::Address>,
    max_browsers: Option<NonZeroU16>,
}

/// The gateway's settings. What the table leaves out follows the API's address and SIP's public one.
pub(super) fn settings(
    file: &File,
    control: &Settings,
    faults: &mut Vec<Fault>,
    warnings: &mut Vec<Fault>,
) -> Option<GatewaySettings> {
    let table = file.gateway.as_ref()?;
    let Some(api) = &control.api else {
        faults
            .push(fault(&["gateway"], "browsers get their pages from the API; add an [api] table"));
        return None;
    };
    let listen = table
        .listen
        .as_ref()
        .map_or((api.listen.ip(), GatewaySettings::DEFAULT_PORT).into(), |own| own.0);
    let mut settings = GatewaySettings::new(listen);
    let is_alike = |other: &std::net::IpAddr| other.is_ipv4() == listen.is_ipv4();
    let of_sip = control
        .public_addresses
        .iter()
        .copied()
        .find(is_alike)
        .filter(|_| !listen.ip().is_loopback());
    settings.public_address = table.public_address.as_ref().map(|own| own.0).or(of_sip);
    settings.client_address = table.client_address.as_ref().map(|own| own.0);
    settings.max_browsers =
        table.max_browsers.map_or(settings.max_browsers, |most| most.get().into());

    let checks: [(&[&str], _, _); 5] = [
        (
            &["gateway", "listen"],
            listen.port() == 0,
            "browsers must be told its port; write one such as 8189",
        ),
        (
            &["gateway", "listen"],
            !is_unicast(listen.ip()) && !listen.ip().is_unspecified(),
            "it is no host's address; write one of this machine's",
        ),
        (
            &["gateway", "public_address"],
            !settings.public_address.iter().all(is_alike),
            "it must have the IP version of gateway.listen",
        ),
        (
            &["gateway", "client_address"],
            !settings.client_address.into_iter().all(is_unicast),
            "it is no host's address; write one of this machine's",
        ),
        (
            &["gateway"],
            control.listen.iter().all(|(protocol, _)| *protocol == Protocol::Tls),
            "it signs browsers in over udp or tcp; add an address such as \"udp:127.0.0.1:5060\" to sip.listen",
        ),
    ];
    faults.extend(
        checks
            .into_iter()
            .filter(|(_, fails, _)| *fails)
            .map(|(keys, _, remedy)| fault(keys, remedy)),
    );
    if !api.tls && !api.listen.ip().is_loopback() {
        warnings.push(fault(
            &["gateway"],
            "a browser on another machine has no microphone without HTTPS; set api.tls = true",
        ));
    }
    if control.require_token {
        warnings.push(fault(
            &["gateway"],
            "browsers sign in by password, which sip.require_token refuses; remove one of the two",
        ));
    }
    Some(settings)
}
