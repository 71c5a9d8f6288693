//! The site file's keys for security: the files that they name, and the settings that are unsafe.

use super::report::fault;
use super::schema::File;
use std::path::Path;
use talkplane_controlplane::directory::Fault;
use talkplane_controlplane::{Issuer, Settings};
use talkplane_sip::Protocol;
use talkplane_sip::transport::Tls;

pub(super) const SHORTEST_TOKEN: usize = 16;

/// Reads the file that a key names. Its path is relative to `site`, the site file's own.
pub(super) fn read(site: &Path, keys: &[&str], name: &str) -> Result<Vec<u8>, Fault> {
    let path = site.with_file_name("").join(name);
    std::fs::read(&path)
        .map_err(|error| fault(keys, &format!("cannot read {}: {error}", path.display())))
}

/// Reads the files of a `[tls]` table.
pub(super) fn certificate(tls: &super::schema::Tls, site: &Path) -> Result<Tls, Fault> {
    let read = |key, name: &str| read(site, &["tls", key], name);
    let (chain, key) = (read("certificate", &tls.certificate)?, read("key", &tls.key)?);
    let authorities = tls.authorities.as_ref().map(|name| read("authorities", name)).transpose()?;
    Tls::new(Some((&chain, &key)), authorities.as_deref())
        .map_err(|cause| fault(&["tls"], &cause.0))
}

pub(super) fn apply(file: &File, site: &Path, settings: &mut Settings, faults: &mut Vec<Fault>) {
    let read = |keys: &[&str], name: &str| read(site, keys, name);
    let tls = file.tls.as_ref().map(|tls| certificate(tls, site));
    settings.tls = tls.and_then(|tls| tls.map_err(|fault| faults.push(fault)).ok());
    for (index, issuer) in file.issuer.iter().enumerate() {
        let key = ["issuer", &index.to_string(), "keys"];
        let made = read(&key, &issuer.keys).and_then(|keys| {
            Issuer::new(issuer.name.clone(), issuer.audience.clone(), &keys)
                .map_err(|cause| fault(&key, cause))
        });
        made.map_or_else(|fault| faults.push(fault), |issuer| settings.issuers.push(issuer));
    }

    let sip = &file.sip;
    sip.digest.iter().for_each(|names| settings.digest = names.iter().map(|name| name.0).collect());
    settings.media_networks = sip
        .media_networks
        .as_ref()
        .map(|networks| networks.iter().map(|network| network.0).collect());
    (settings.require_token, settings.require_scope) = (sip.require_token, sip.require_scope);
    let needs_table = "TLS needs a [tls] table with certificate and key";
    let checks = [
        (
            ["sip", "listen"],
            file.tls.is_none() && sip.listen.iter().any(|place| place.0 == Protocol::Tls),
            needs_table,
        ),
        (
            ["api", "tls"],
            file.tls.is_none() && file.api.as_ref().is_some_and(|api| api.tls),
            needs_table,
        ),
        (["sip", "digest"], settings.digest.is_empty(), "name \"sha-256\", \"md5\" or both"),
        (
            ["sip", "require_token"],
            sip.require_token && file.issuer.is_empty() && file.services.is_none(),
            "no token can be checked; add an [[issuer]]",
        ),
    ];
    faults.extend(
        checks
            .into_iter()
            .filter(|(_, fails, _)| *fails)
            .map(|(keys, _, remedy)| fault(&keys, remedy)),
    );
}

pub(super) fn warnings(file: &File) -> impl Iterator<Item = Fault> {
    let (sip, api) = (&file.sip, file.api.as_ref());
    let is_exposed = |protocol| {
        sip.listen.iter().any(|place| place.0 == protocol && !place.1.ip().is_loopback())
    };
    let is_short =
        |token: &talkplane_controlplane::directory::Secret| token.reveal().len() < SHORTEST_TOKEN;
    let checks = [
        (
            ["sip", "listen"],
            is_exposed(Protocol::Udp) || is_exposed(Protocol::Tcp),
            "over udp and tcp, anyone on the path can read and forge signalling, SRTP keys included; use tls",
        ),
        (
            ["sip", "trusted"],
            !sip.trusted.is_empty() && is_exposed(Protocol::Udp),
            "over udp, whoever forges a core's address can act as any user; use tcp or tls, or filter that address",
        ),
        (
            ["sip", "trusted"],
            !sip.trusted.is_empty() && file.issuer.is_empty() && file.services.is_none(),
            "access tokens are not verified; add an [[issuer]]",
        ),
        (
            ["sip", "media_networks"],
            sip.media_networks.iter().flatten().any(|network| network.0.prefix_len() == 0),
            "any user can aim a call's voice at any host; name your clients' networks",
        ),
        (
            ["api", "listen"],
            api.is_some_and(|api| !api.tls && !api.listen.0.ip().is_loopback()),
            "its tokens cross the network in the clear; set tls = true",
        ),
        (
            ["api", "token"],
            api.is_some_and(|api| is_short(&api.token)),
            "it is short enough to guess; write at least 16 random characters",
        ),
        (
            ["api", "read_token"],
            api.is_some_and(|api| api.read_token.as_ref().is_some_and(is_short)),
            "it is short enough to guess; write at least 16 random characters",
        ),
    ];
    checks
        .into_iter()
        .filter(|(_, is_unsafe, _)| *is_unsafe)
        .map(|(keys, _, remedy)| fault(&keys, remedy))
}
