//! The bindings that clients have registered (RFC 3261 section 10).

use super::Csk;
use crate::quirks::Quirks;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_directory::{ClientKey, UserKey};
use talkplane_mcptt::deadlines::Deadlines;
use talkplane_sip::Flow;
use talkplane_srtp::Numbering;

/// The most clients of one user. A further one displaces the one that registered longest ago.
const CLIENTS_PER_USER: usize = 8;

/// Where one client can be reached.
#[derive(Clone, Debug)]
pub(crate) struct Binding {
    /// The Request-URI of requests to it.
    pub(crate) contact: String,
    /// Its `+sip.instance`, by which it is known again at a new address (RFC 5626).
    pub(crate) instance: Option<String>,
    /// The `reg-id` of its flow, if it keeps that alive itself (RFC 5626).
    pub(crate) reg_id: Option<u32>,
    /// Its MCPTT client ID, once it has given one.
    pub(crate) client_id: Option<String>,
    /// What its User-Agent says that it needs.
    pub(crate) quirks: Option<&'static Quirks>,
    /// The name by which it reaches us over TLS, if it has shown one.
    pub(crate) server_name: Option<Box<str>>,
    /// The proxies between us and it (RFC 3327).
    pub(crate) path: Vec<String>,
    pub(crate) flow: Flow,
    /// The entity tags of its settings, affiliations and aliases (RFC 3903).
    pub(crate) publications: [Option<Box<str>>; 3],
    /// Whether it ended its service by PUBLISH. A mere refresh does not undo that.
    pub(crate) logged_off: bool,
    /// The key that it has shared for floor control and XML.
    pub(crate) csk: Option<Box<Csk>>,
    /// A number that rises with each registration.
    serial: u64,
}

impl Binding {
    pub(crate) fn new(
        contact: String,
        instance: Option<String>,
        client_id: Option<String>,
        flow: Flow,
    ) -> Self {
        Self {
            contact,
            instance,
            reg_id: None,
            client_id,
            quirks: None,
            server_name: None,
            path: Vec::new(),
            flow,
            publications: Default::default(),
            logged_off: false,
            csk: None,
            serial: 0,
        }
    }

    /// Its client ID, or else the nearest thing to one.
    pub(crate) fn name(&self) -> &str {
        let instance = self.instance.as_deref().map(|instance| instance.trim_matches(['<', '>']));
        self.client_id.as_deref().or(instance).unwrap_or(&self.contact)
    }

    fn is_same_client(&self, old: &Self) -> bool {
        match (&self.instance, &self.client_id) {
            (Some(_), _) if old.instance.is_some() => old.instance == self.instance,
            (_, Some(_)) if old.client_id.is_some() => old.client_id == self.client_id,
            _ => old.contact == self.contact,
        }
    }
}

/// Whose clients have registered from one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Of(UserKey),
    /// Those of several users, as behind a proxy.
    Shared,
}

/// Every binding.
#[derive(Default)]
pub(crate) struct Registrar {
    /// The bindings are boxed, since the tree's nodes are half empty.
    bindings: BTreeMap<ClientKey, Box<Binding>>,
    /// How many of them come from each address, and whose they are.
    sources: BTreeMap<SocketAddr, (usize, Source)>,
    expiries: Deadlines<ClientKey>,
    /// When each client that is behind NAT is next sent a keep-alive.
    keep_alives: Deadlines<ClientKey>,
    /// The users whose record in the store is out of date.
    changed: BTreeSet<UserKey>,
    /// More of those: the ones under whose CSK a range has been taken, which happens while an SDP is read.
    numbered: RefCell<BTreeSet<UserKey>>,
    serial: u64,
    wanted_number: Option<u64>,
}

impl Registrar {
    pub(crate) fn bindings(&self, user: UserKey) -> impl Iterator<Item = (ClientKey, &Binding)> {
        self.bindings.range(ClientKey::all_of(user)).map(|(client, binding)| (*client, &**binding))
    }

    pub(crate) fn binding(&self, client: ClientKey) -> Option<&Binding> {
        self.bindings.get(&client).map(Box::as_ref)
    }

    pub(crate) fn edit(&mut self, client: ClientKey, edit: impl FnOnce(&mut Binding)) {
        self.bindings.entry(client).and_modify(|binding| edit(binding));
        self.changed.insert(client.user);
    }

    /// The numbering of a new session under a client's CSK, in which our SSRC is the one that it has chosen.
    pub(crate) fn next_range(&self, client: ClientKey, ssrc: u32) -> Option<Numbering> {
        self.numbered.borrow_mut().insert(client.user);
        self.binding(client)?.csk.as_ref()?.next_range(ssrc)
    }

    pub(crate) fn clients(&self) -> impl Iterator<Item = ClientKey> {
        self.bindings.keys().copied()
    }

    /// The clients that come after one, in order.
    pub(crate) fn clients_after(&self, client: ClientKey) -> impl Iterator<Item = ClientKey> {
        self.bindings.range(client..).map(|(own, _)| *own).skip_while(move |own| *own == client)
    }

    pub(crate) fn unbind(&mut self, client: ClientKey) {
        self.replace(client, None);
        self.expiries.set(client, None);
        self.keep_alives.set(client, None);
        self.changed.insert(client.user);
    }

    /// The client that registered longest ago, if a user has more than it may.
    pub(crate) fn surplus(&self, user: UserKey) -> Option<ClientKey> {
        let oldest = self.bindings(user).min_by_key(|(_, binding)| binding.serial);
        oldest.filter(|_| self.bindings(user).count() > CLIENTS_PER_USER).map(|(client, _)| client)
    }

    pub(crate) fn expiry(&self, client: ClientKey) -> Option<Instant> {
        self.expiries.get(client)
    }

    /// How many whole seconds a binding has left.
    pub(crate) fn seconds_left(&self, client: ClientKey, now: Instant) -> u64 {
        self.expiry(client).map_or(0, |expiry| (expiry - now).as_secs())
    }

    /// The next client whose binding has expired.
    pub(crate) fn next_expired(&mut self, now: Instant) -> Option<ClientKey> {
        self.expiries.next_due(now)
    }

    pub(crate) fn set_keep_alive(&mut self, client: ClientKey, at: Option<Instant>) {
        self.keep_alives.set(client, at);
    }

    /// The next client whose keep-alive is due.
    pub(crate) fn next_to_keep_alive(&mut self, now: Instant) -> Option<ClientKey> {
        self.keep_alives.next_due(now)
    }

    pub(crate) fn timers(&self) -> usize {
        self.expiries.len() + self.keep_alives.len()
    }

    pub(crate) fn mark_changed(&mut self, user: UserKey) {
        self.changed.insert(user);
    }

    /// Takes the users whose records are out of date.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<UserKey> {
        self.changed.append(self.numbered.get_mut());
        std::mem::take(&mut self.changed)
    }

    /// Whose clients have registered from an address, if any have.
    pub(crate) fn source(&self, address: SocketAddr) -> Option<Source> {
        self.sources.get(&address).map(|(_, source)| *source)
    }

    /// Sets or removes a binding, and returns the one before.
    fn replace(&mut self, client: ClientKey, binding: Option<Binding>) -> Option<Binding> {
        let old = self.bindings.remove(&client).map(|old| *old);
        if let Some(source) = old.as_ref().map(|old| old.flow.remote) {
            match self.sources.get_mut(&source) {
                Some((count @ 2.., _)) => *count -= 1,
                _ => _ = self.sources.remove(&source),
            }
        }
        if let Some(binding) = binding {
            let own = Source::Of(client.user);
            let (count, source) = self.sources.entry(binding.flow.remote).or_insert((0, own));
            *count += 1;
            if *source != own {
                *source = Source::Shared;
            }
            self.bindings.insert(client, binding.into());
        }
        old
    }

    /// Binds a partner's trunk client, which does not register and whose binding does not expire.
    pub(crate) fn bind_partner(&mut self, trunk: ClientKey, identity: String, flow: Flow) {
        self.replace(trunk, Some(Binding::new(identity, None, None, flow)));
    }

    /// Has the next new client get this number, by which stored calls name it.
    pub(crate) fn number_next(&mut self, number: u64) {
        self.wanted_number = Some(number);
        self.serial = self.serial.max(number);
    }

    /// The user's clients that a new binding would replace.
    pub(crate) fn matching(&self, user: UserKey, binding: &Binding) -> Vec<ClientKey> {
        self.bindings(user)
            .filter(|(_, old)| binding.is_same_client(old))
            .map(|(client, _)| client)
            .collect()
    }

    /// Adds or refreshes a binding. Returns the client, and whether it has moved to another flow.
    pub(crate) fn bind(
        &mut self,
        user: UserKey,
        mut binding: Binding,
        expires: Instant,
    ) -> (ClientKey, bool) {
        self.serial += 1;
        binding.serial = self.serial;
        let number = self.wanted_number.take().unwrap_or(self.serial);
        let client = self.matching(user, &binding).pop().unwrap_or(ClientKey { user, number });
        let old = self.replace(client, None);
        let moved = old.as_ref().is_some_and(|old| old.flow != binding.flow);
        if let Some(Binding { client_id, publications, logged_off, csk, .. }) = old {
            binding = Binding {
                client_id: binding.client_id.or(client_id),
                publications,
                logged_off,
                csk,
                ..binding
            };
        }
        self.replace(client, Some(binding));
        self.expiries.set(client, expires);
        self.changed.insert(user);
        (client, moved)
    }
}
