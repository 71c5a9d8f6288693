//! The `[cluster]` table, and what it asks of the others.

use super::report::fault;
use super::safety::read;
use super::schema::{Cluster, File};
use std::path::Path;
use talkplane_controlplane::cluster::{EtcdSettings, Settings};
use talkplane_controlplane::directory::Fault;
use talkplane_sip::transport::Tls;

/// The shortest lease that etcd grants, in seconds.
const SHORTEST_LEASE: u64 = 2;

/// Reads the `[cluster]` table. Paths are relative to `site`, the file's own.
pub(super) fn settings(
    file: &File,
    site: &Path,
    faults: &mut Vec<Fault>,
    warnings: &mut Vec<Fault>,
) -> Option<Settings> {
    let Some(cluster) = &file.cluster else {
        let missing = [("sip", file.sip.is_absent), ("media", file.media.is_none())]
            .into_iter()
            .filter(|(_, is_absent)| *is_absent);
        faults.extend(missing.map(|(key, _)| fault(&[], &format!("add the missing key `{key}`"))));
        return None;
    };
    let (etcd, is_control) = (&cluster.etcd, !file.sip.is_absent);
    let secure = etcd.endpoints.iter().filter(|url| url.0.starts_with("https")).count();
    let listen = cluster.listen.as_ref().map(|listen| listen.0);
    let lease = cluster.lease.map(|span| span.0);
    let has_definitions =
        file.user.len() + file.group.len() + file.alias.len() + file.partner.len() > 0;
    let checks: [(&[&str], bool, &str); 12] = [
        (
            &["cluster"],
            is_control || file.media.is_some(),
            "this node has no role; add [sip] for control, [media] for media, or both",
        ),
        (
            &["state"],
            file.state.is_none(),
            "a cluster's state is in etcd; remove this key, and move the file's data with `talkplane migrate`",
        ),
        (
            &["api"],
            is_control || file.api.is_none(),
            "only a control node has one; add [sip], or remove this table",
        ),
        (
            &["cluster", "listen"],
            !is_control || listen.is_some_and(|own| !own.ip().is_unspecified() && own.port() > 0),
            "a control node needs an address at which the others reach it; write one like \"198.51.100.11:7400\"",
        ),
        (
            &["sip", "listen"],
            file.sip.listen.iter().all(|place| !place.1.ip().is_unspecified()),
            "in a cluster, a client's node is known by its address; write this node's own",
        ),
        (
            &["cluster", "lease"],
            lease.is_none_or(|lease| {
                lease.subsec_nanos() == 0 && (SHORTEST_LEASE..=600).contains(&lease.as_secs())
            }),
            "write whole seconds from \"2s\" to \"10m\"",
        ),
        (&["cluster", "spread"], cluster.spread != Some(0), "write at least 1"),
        (
            &["cluster", "etcd", "endpoints"],
            !etcd.endpoints.is_empty(),
            "the list is empty; add each member's URL",
        ),
        (
            &["cluster", "etcd", "endpoints"],
            secure == 0 || secure == etcd.endpoints.len(),
            "write https for all of them",
        ),
        (
            &["cluster", "etcd", "prefix"],
            etcd.prefix.as_ref().is_none_or(|prefix| prefix.ends_with('/')),
            "end it with a slash",
        ),
        (
            &["cluster", "etcd"],
            etcd.user.is_some() == etcd.password.is_some(),
            "give both user and password, or neither",
        ),
        (
            &["cluster", "etcd"],
            etcd.certificate.is_some() == etcd.key.is_some(),
            "give both certificate and key, or neither",
        ),
    ];
    faults.extend(
        checks
            .into_iter()
            .filter(|(_, holds, _)| !holds)
            .map(|(keys, _, remedy)| fault(keys, remedy)),
    );
    if secure == 0 {
        warnings.push(fault(
            &["cluster", "etcd", "endpoints"],
            "password hashes and calls' keys cross the network in the clear; use https",
        ));
    }
    if has_definitions && !is_control {
        warnings.push(fault(
            &["cluster"],
            "a node without [sip] ignores users, groups, aliases and partners",
        ));
    }

    let (tls, towards_etcd) =
        credentials(cluster, &file.domain.0, site).map_err(|fault| faults.push(fault)).ok()?;
    let prefix = etcd.prefix.clone().unwrap_or_else(|| format!("/talkplane/{}/", file.domain.0));
    let mut way =
        EtcdSettings::new(etcd.endpoints.iter().map(|url| url.0.clone()).collect(), prefix);
    (way.user, way.tls) =
        (etcd.user.clone().zip(etcd.password.clone()), (secure > 0).then_some(towards_etcd));
    let mut settings = Settings::new(cluster.node.0.clone(), tls, way);
    settings.listen = listen;
    settings.lease = lease.unwrap_or(settings.lease);
    settings.spread = cluster.spread.unwrap_or(settings.spread);
    Some(settings)
}

/// What other nodes are shown, and the files for etcd, which by default are the same.
fn credentials(cluster: &Cluster, domain: &str, site: &Path) -> Result<(Tls, [Vec<u8>; 3]), Fault> {
    let own = |key, name| read(site, &["cluster", key], name);
    let own = [
        own("certificate", &cluster.certificate)?,
        own("key", &cluster.key)?,
        own("authorities", &cluster.authorities)?,
    ];
    let checked = |keys: &[&str], [chain, key, authorities]: &[Vec<u8>; 3]| {
        Tls::new(Some((chain, key)), Some(authorities)).map_err(|cause| fault(keys, &cause.0))
    };
    let (tls, name) = (checked(&["cluster"], &own)?, Settings::certificate_name(domain));
    if !tls.names(&name) {
        return Err(fault(
            &["cluster", "certificate"],
            &format!("it is not for {name}; give it that as a subjectAltName"),
        ));
    }
    let (mut files, etcd) = (own, &cluster.etcd);
    let others = [
        ("certificate", &etcd.certificate),
        ("key", &etcd.key),
        ("authorities", &etcd.authorities),
    ];
    for (file, (key, name)) in files.iter_mut().zip(others) {
        if let Some(name) = name {
            *file = read(site, &["cluster", "etcd", key], name)?;
        }
    }
    checked(&["cluster", "etcd"], &files).map(|_| (tls, files))
}
