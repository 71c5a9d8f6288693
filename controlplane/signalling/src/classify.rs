//! Whose a message is and how pressing, as far as that can be told before it is parsed.

use crate::auth::partner_at;
use crate::names::find_own_user;
use crate::services::xml;
use crate::state::{Context, Source};
use std::net::{IpAddr, Ipv6Addr};
use talkplane_directory::UserKey;
use talkplane_sip::{Flow, Uri, overload};

/// The requests that may declare an emergency.
const DECLARING: [&[u8]; 4] = [b"INVITE ", b"MESSAGE ", b"REFER ", b"UPDATE "];
/// The requests that finish work that has begun, as responses do.
const CONTINUING: [&[u8]; 6] = [b"ACK ", b"BYE ", b"CANCEL ", b"PRACK ", b"UPDATE ", b"INFO "];

/// Whom a message is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Account {
    /// A user, also behind a core. A partner is its trunk's user.
    User(UserKey),
    /// A host from which no user is known to send. An IPv6 host is its /64.
    Host(IpAddr),
}

impl Account {
    /// The account of a flow's far host.
    pub fn of_host(flow: Flow) -> Self {
        Self::Host(match flow.remote.ip() {
            IpAddr::V6(host) => Ipv6Addr::from_bits(host.to_bits() & !u128::from(u64::MAX)).into(),
            host => host,
        })
    }
}

/// How pressing a message is, the most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// A request that claims an emergency, or an answer that an emergency's caller waits for.
    Emergency,
    /// A message that finishes work that has begun.
    Continuing,
    /// Any other request from a known source.
    New,
    /// A message from an address that is not known.
    Unauthenticated,
}

/// What overload control goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender {
    /// Whose share the message waits in.
    pub account: Account,
    /// How pressing the message is.
    pub class: Class,
    /// Whether the account stands for many users: it is a partner, or a core that has asserted nobody.
    pub is_relay: bool,
    /// Whether the account's user is only what the message says, since others send from its address too.
    pub is_unproven: bool,
}

/// The user of ours that a message says it comes from.
pub(crate) fn named_user(cx: &Context, message: &[u8]) -> Option<UserKey> {
    find_own_user(cx.directory(), &Uri::parse(overload::named_sender(message)?).ok()?)
}

/// Classifies a message by its source and a glance at its text.
pub(crate) fn classify(cx: &Context, flow: Flow, message: &[u8]) -> Sender {
    let message = message.trim_ascii_start();
    let named = || named_user(cx, message);
    let has_binding = |user, is_there: &dyn Fn(Flow) -> bool| {
        cx.registrar.bindings(user).any(|(_, binding)| is_there(binding.flow))
    };
    let partner = || partner_at(cx, flow);
    let (is_trusted, source) = (cx.settings.trusts(flow), cx.registrar.source(flow.remote));
    let user = match source {
        _ if is_trusted => named().or_else(|| Some(cx.directory().trunk_client(partner()?).user)),
        Some(Source::Of(user)) => Some(user),
        Some(Source::Shared) => {
            named().filter(|&user| has_binding(user, &|own| own.remote == flow.remote))
        }
        None => partner().map(|partner| cx.directory().trunk_client(partner).user),
    };
    let is_known = is_trusted || source.is_some() || user.is_some();

    let is_response = message.starts_with(b"SIP/");
    let begins_as = |methods: &[&[u8]]| methods.iter().any(|method| message.starts_with(method));
    // An encrypted indicator must not cost an emergency its turn.
    let decrypted = || {
        let user = user.or_else(named).filter(|_| cx.settings.services.is_some());
        user.is_some_and(|user| overload::claims_emergency(&xml::glance(cx, user, message)))
    };
    let claims = begins_as(&DECLARING) && (overload::claims_emergency(message) || decrypted());
    // A client sends a large request over TCP though it has registered over UDP (RFC 3261 18.1.1).
    let is_beside_binding = || {
        named().is_some_and(|user| has_binding(user, &|own| own.remote.ip() == flow.remote.ip()))
    };
    let is_awaited = || is_response && user.is_some_and(|user| cx.view().is_urgently_awaited(user));
    let class = if claims && (is_known || is_beside_binding()) || is_awaited() {
        Class::Emergency
    } else if !is_known {
        Class::Unauthenticated
    } else if is_response || begins_as(&CONTINUING) {
        Class::Continuing
    } else {
        Class::New
    };
    Sender {
        account: user.map_or(Account::of_host(flow), Account::User),
        class,
        is_relay: user.map_or(is_trusted, |user| cx.directory().user(user).is_partner),
        is_unproven: !is_trusted && source == Some(Source::Shared),
    }
}
