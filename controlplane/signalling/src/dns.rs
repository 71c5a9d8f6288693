//! Following the names of cores and partners, and holding a message back while its SDP's host is looked up.

use crate::auth::partner_at;
use crate::classify::{Account, Class};
use crate::names::{find_own_user, uri_in};
use crate::parsing::Prepared;
use crate::partners;
use crate::state::{Context, Lookup};
use memchr::memmem;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use talkplane_directory::{ServerAddress, is_host_name};
use talkplane_sip::Message;
use talkplane_sip::transport::Certificate;

/// The most messages that wait for names, and as many again that claim an emergency.
const MAX_WAITING: usize = 256;
/// How many waiting messages of one sender's count as few.
const FEW: usize = 4;
/// The most names that one sender's messages wait for, and the most bytes of them.
const MAX_NAMES: usize = 16;
const MAX_BYTES: usize = 1 << 20;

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
    let partners =
        cx.directory().partners().flat_map(|(_, own)| own.addresses()).filter_map(lookup_for);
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
pub(crate) struct WaitingForNames(Vec<(Lookup, Account, Arrived)>);

impl WaitingForNames {
    /// Keeps a message that has to wait for a lookup, which is made unless it is under way. Any other is returned.
    pub(crate) fn hold(&mut self, cx: &mut Context, arrived: Arrived) -> Option<Arrived> {
        let (message, class, _) = &arrived;
        let Some(lookup) = self.lookup_for(cx, message) else { return Some(arrived) };
        let account = account_of(cx, message);
        let waits =
            self.has_room(&lookup, account, *class) && cx.resolutions.request(&lookup, cx.now);
        if !waits {
            return Some(arrived);
        }
        self.0.push((lookup, account, arrived));
        None
    }

    /// Takes out the messages that have waited for a lookup, in the order in which they came.
    pub(crate) fn release(&mut self, lookup: &Lookup) -> Vec<Arrived> {
        self.0.extract_if(.., |(own, ..)| own == lookup).map(|(.., message)| message).collect()
    }

    /// The lookup that a message needs. A CANCEL stays behind the INVITE that it is for.
    fn lookup_for(&self, cx: &Context, message: &Prepared) -> Option<Lookup> {
        let flow = message.flow;
        if let Some(cancel) = message.parsed.request().filter(|own| own.method() == "CANCEL") {
            let is_cancelled = |other: &Prepared| {
                let call_id = other.parsed.request().and_then(|own| own.header("Call-ID"));
                other.flow == flow && call_id == cancel.header("Call-ID")
            };
            let found = self.0.iter().find(|(.., (other, ..))| is_cancelled(other));
            return found.map(|(lookup, ..)| lookup.clone());
        }
        let is_relay = cx.settings.trusts(flow) || partner_at(cx, flow).is_some();
        Some(media_host(host_name_in(message.parsed.body().filter(|_| is_relay)?)?))
    }

    /// Whether one more message may wait. Half of the room is kept for senders that have few waiting.
    fn has_room(&self, lookup: &Lookup, account: Account, class: Class) -> bool {
        let own = self.0.iter().filter(|(_, whose, _)| *whose == account);
        let bytes: usize =
            own.clone().filter_map(|(.., (own, ..))| own.parsed.request()).map(Message::size).sum();
        let names = BTreeSet::from_iter(own.clone().map(|(name, ..)| name).chain([lookup]));
        let room = match class {
            _ if own.count() >= FEW => MAX_WAITING / 2,
            Class::Emergency => 2 * MAX_WAITING,
            _ => MAX_WAITING,
        };
        self.0.len() < room && names.len() <= MAX_NAMES && bytes < MAX_BYTES
    }
}

/// Whose share a message waits in: that of the user whom a core names, or else its host's.
fn account_of(cx: &Context, message: &Prepared) -> Account {
    let request = message.parsed.request().filter(|_| cx.settings.trusts(message.flow));
    let named = request
        .and_then(|own| uri_in(own, "P-Asserted-Identity").or_else(|_| uri_in(own, "From")).ok());
    let user = named.and_then(|uri| find_own_user(cx.directory(), &uri));
    user.map_or(Account::of_host(message.flow), Account::User)
}

/// The first name in a body's `c=` lines. It is found at a glance, since the body may not be parsed yet.
fn host_name_in(body: &[u8]) -> Option<&str> {
    memmem::find_iter(body, b"\nc=IN IP").find_map(|at| {
        let line = body[at + 1..].split(|byte| b"\r\n".contains(byte)).next()?;
        let host = str::from_utf8(line).ok()?.split_whitespace().nth(2)?;
        is_host_name(host).then_some(host)
    })
}
