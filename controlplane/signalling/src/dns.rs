//! Following the names of cores and partners, and holding a message back while its SDP's host is looked up.

use crate::auth::partner_at;
use crate::classify::Class;
use crate::parsing::Prepared;
use crate::partners;
use crate::state::{Context, Lookup};
use memchr::memmem;
use std::net::SocketAddr;
use talkplane_directory::{ServerAddress, is_host_name};
use talkplane_sip::transport::Certificate;

/// The most messages that wait for names, and as many again that claim an emergency.
const MAX_WAITING: usize = 256;

/// The lookup that finds a server, unless its address is fixed.
fn lookup_for(address: &ServerAddress) -> Option<Lookup> {
    match address {
        ServerAddress::Fixed(_) => None,
        ServerAddress::Named(_, name, Some(port)) => Some(Lookup::Host(name.clone(), *port)),
        ServerAddress::Named(protocol, name, None) => {
            Some(Lookup::Servers(name.clone(), *protocol))
        }
    }
}

/// The addresses that a server is known to have, the preferred first.
pub(crate) fn addresses_of(cx: &Context, address: &ServerAddress) -> Vec<SocketAddr> {
    match (address, lookup_for(address)) {
        (ServerAddress::Fixed(place), _) => vec![place.1],
        (_, lookup) => {
            lookup.iter().flat_map(|own| cx.resolutions.addresses(own)).copied().collect()
        }
    }
}

/// Brings the trusted hosts and the partners' links in line with the site's names, and with what DNS says of them.
pub(crate) fn follow_names(cx: &mut Context) {
    let cores = Vec::from_iter(cx.settings.trusted_names.iter().cloned().map(Lookup::Core));
    let partners = cx.directory().partners().filter_map(|(_, own)| lookup_for(&own.address));
    let standing = partners.chain(cores.iter().cloned()).collect();
    cx.resolutions.set_standing(standing, cx.now);
    let hosts = cores.iter().flat_map(|core| cx.resolutions.addresses(core));
    cx.settings.resolved_cores = hosts.map(SocketAddr::ip).collect();
    cx.transactions.configure(&cx.settings);
    partners::link::link_all(cx);
}

/// The lookup of a media host's name.
pub(crate) fn media_host(name: &str) -> Lookup {
    Lookup::Host(name.to_ascii_lowercase(), 0)
}

/// A message that has arrived, with what its handling needs.
pub(crate) type Arrived = (Prepared, Class, Option<Certificate>);

/// The messages of cores and partners whose SDP names a host that is being looked up.
#[derive(Default)]
pub(crate) struct WaitingForNames(Vec<(Lookup, Arrived)>);

impl WaitingForNames {
    /// The lookup that a message has to wait for, if any. It is made unless it is under way.
    pub(crate) fn lookup_for(
        &self,
        cx: &mut Context,
        message: &Prepared,
        class: Class,
    ) -> Option<Lookup> {
        let flow = message.flow;
        let is_relay = cx.settings.trusts(flow) || partner_at(cx, flow).is_some();
        let lookup = media_host(host_name_in(message.parsed.body().filter(|_| is_relay)?)?);
        let room = if class == Class::Emergency { 2 * MAX_WAITING } else { MAX_WAITING };
        (self.0.len() < room && cx.resolutions.request(&lookup, cx.now)).then_some(lookup)
    }

    pub(crate) fn insert(&mut self, lookup: Lookup, message: Arrived) {
        self.0.push((lookup, message));
    }

    /// Takes out the messages that have waited for a lookup, in the order in which they came.
    pub(crate) fn release(&mut self, lookup: &Lookup) -> Vec<Arrived> {
        self.0.extract_if(.., |(own, _)| own == lookup).map(|(_, message)| message).collect()
    }
}

/// The first name in a body's `c=` lines. It is found at a glance, since the body may not be parsed yet.
fn host_name_in(body: &[u8]) -> Option<&str> {
    memmem::find_iter(body, b"\nc=IN IP").find_map(|at| {
        let line = body[at + 1..].split(|byte| b"\r\n".contains(byte)).next()?;
        let host = str::from_utf8(line).ok()?.split_whitespace().nth(2)?;
        is_host_name(host).then_some(host)
    })
}
