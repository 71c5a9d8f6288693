//! The addresses in a site file, checked against each other.

use super::report::fault;
use super::schema::{OneOrTwo, PublicAddress};
use std::net::IpAddr;
use talkplane_controlplane::directory::Fault;

/// The `public_address` of a table. Each stands for one of the table's `own` addresses, of the same IP version.
pub(super) fn public(
    table: &str,
    given: Option<&OneOrTwo<PublicAddress>>,
    own: &[IpAddr],
    faults: &mut Vec<Fault>,
) -> Vec<IpAddr> {
    let public = Vec::from_iter(given.iter().flat_map(|all| &all.0).map(|address| address.0));
    let count = |all: &[IpAddr], like: &IpAddr| {
        all.iter().filter(|own| own.is_ipv4() == like.is_ipv4()).count()
    };
    let key = [table, "public_address"];
    if public.iter().any(|address| count(&public, address) > 1) {
        faults.push(fault(&key, "give at most one IPv4 and one IPv6 address"));
    } else if let Some(address) = public.iter().find(|address| count(own, address) == 0) {
        faults.push(fault(&key, &format!("[{table}] has no address of the same IP version as {address}; add one, or remove this")));
    }
    public
}
