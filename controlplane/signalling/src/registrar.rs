//! REGISTER (RFC 3261 section 10), from a client or from a core on its behalf (TS 24.379 7.3.2).

use super::{Rejection, Service, uri_in};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};
use talkplane_directory::UserKey;
use talkplane_mcptt::ClientKey;
use talkplane_mcptt::deadlines::Deadlines;
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Flow, Incoming, Message, Uri, header};

const DEFAULT_EXPIRY: u32 = 3600;
const LONGEST_EXPIRY: u32 = 600_000;
/// A further client of the same user displaces the one that registered longest ago.
const CLIENTS_PER_USER: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Binding {
    /// The Request-URI of requests to it.
    pub(super) contact: String,
    /// Its `+sip.instance`, by which it is known again at a new address (RFC 5626).
    pub(super) instance: Option<String>,
    /// Its MCPTT client ID, once it has given one.
    pub(super) client_id: Option<String>,
    /// The proxies between us and it (RFC 3327).
    pub(super) path: Vec<String>,
    pub(super) flow: Flow,
    /// The entity tags of its settings, affiliations and aliases (RFC 3903).
    pub(super) publications: [Option<String>; 3],
    /// It ended its service by PUBLISH, and a mere refresh does not undo that.
    pub(super) logged_off: bool,
    /// Rises with each registration.
    serial: u64,
}

impl Binding {
    pub(super) fn new(
        contact: String,
        instance: Option<String>,
        client_id: Option<String>,
        flow: Flow,
    ) -> Self {
        Self {
            contact,
            instance,
            client_id,
            path: Vec::new(),
            flow,
            publications: Default::default(),
            logged_off: false,
            serial: 0,
        }
    }

    /// Its client ID, or else the nearest thing to one.
    pub(super) fn name(&self) -> &str {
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

#[derive(Default)]
pub(super) struct Registrar {
    bindings: BTreeMap<ClientKey, Binding>,
    /// How many of them come from each address.
    sources: HashMap<SocketAddr, usize>,
    pub(super) expiries: Deadlines<ClientKey>,
    /// The users whose record in the store is out of date.
    pub(super) changed: BTreeSet<UserKey>,
    serial: u64,
    wanted_number: Option<u64>,
}

impl Registrar {
    pub(super) fn bindings(&self, user: UserKey) -> impl Iterator<Item = (ClientKey, &Binding)> {
        self.bindings.range(ClientKey::all_of(user)).map(|(client, binding)| (*client, binding))
    }

    pub(super) fn binding(&self, client: ClientKey) -> Option<&Binding> {
        self.bindings.get(&client)
    }

    pub(super) fn edit(&mut self, client: ClientKey, edit: impl FnOnce(&mut Binding)) {
        self.bindings.entry(client).and_modify(edit);
        self.changed.insert(client.user);
    }

    pub(super) fn clients(&self) -> impl Iterator<Item = ClientKey> {
        self.bindings.keys().copied()
    }

    pub(super) fn knows(&self, source: SocketAddr) -> bool {
        self.sources.contains_key(&source)
    }

    /// Sets or removes a binding, and returns the one before.
    fn replace(&mut self, client: ClientKey, binding: Option<Binding>) -> Option<Binding> {
        let old = self.bindings.remove(&client);
        if let Some(source) = old.as_ref().map(|old| old.flow.remote) {
            match self.sources.get_mut(&source) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.sources.remove(&source),
            }
        }
        if let Some(binding) = binding {
            *self.sources.entry(binding.flow.remote).or_default() += 1;
            self.bindings.insert(client, binding);
        }
        old
    }

    /// A partner does not register, and its binding never expires.
    pub(super) fn bind_partner(&mut self, carrier: ClientKey, identity: String, flow: Flow) {
        self.replace(carrier, Some(Binding::new(identity, None, None, flow)));
    }

    /// Has the next new client get this number, by which stored calls name it.
    pub(super) fn number_next(&mut self, number: u64) {
        self.wanted_number = Some(number);
        self.serial = self.serial.max(number);
    }

    fn matching(&self, user: UserKey, binding: &Binding) -> Vec<ClientKey> {
        self.bindings(user)
            .filter(|(_, old)| binding.is_same_client(old))
            .map(|(client, _)| client)
            .collect()
    }

    /// Returns the client, and whether it has moved to another flow.
    pub(super) fn bind(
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
        if let Some(Binding { client_id, publications, logged_off, .. }) = old {
            binding = Binding {
                client_id: binding.client_id.or(client_id),
                publications,
                logged_off,
                ..binding
            };
        }
        self.replace(client, Some(binding));
        self.expiries.set(client, expires);
        self.changed.insert(user);
        (client, moved)
    }
}

fn seconds(text: Option<&str>) -> Result<Option<u32>, Rejection> {
    text.map(|text| {
        header::seconds(text).ok_or(Rejection::new(400, "the expiry is not a number of seconds"))
    })
    .transpose()
}

/// A request's Expires header.
pub(super) fn expiry_of(request: &Message) -> Result<Option<u32>, Rejection> {
    seconds(request.header("Expires"))
}

impl Service {
    pub(super) fn register(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (message, trusted) = (&request.message, self.is_trusted(request.flow));
        let named = self.own_user_named(&uri_in(message, "To")?);
        let user = match named {
            Some(user) if trusted => user,
            None if trusted => return Err(Rejection::new(403, "101 the user is not known here")),
            _ => self.authenticate(request, named)?,
        };
        let nested =
            message.part("message/sip")?.filter(|_| trusted).map(|bytes| Message::parse(bytes).0);
        let info = Info::of(nested.as_ref().unwrap_or(message))?;
        self.check_token(user, &info)?;
        let own_contact =
            nested.as_ref().map(|nested| nested.list("Contact").next().unwrap_or_default());

        let (default_expiry, mut changes) = (expiry_of(message)?, Vec::new());
        for contact in message.list("Contact").filter(|contact| *contact != "*") {
            let expiry =
                seconds(header::parameter(contact, "expires").as_deref())?.or(default_expiry);
            Uri::parse(header::address(contact))
                .map_err(|cause| Rejection::new(400, format!("in the Contact header, {cause}")))?;
            // A third-party REGISTER names the core, which finds the user by its public identity.
            let target = if trusted {
                self.system.directory.user(user).public_id()
            } else {
                header::address(contact)
            };
            let instance = header::parameter(own_contact.unwrap_or(contact), "+sip.instance");
            let mut binding =
                Binding::new(target.into(), instance, info.client_id.clone(), request.flow);
            binding.path = message.list("Path").map(Into::into).collect();
            changes.push((binding, expiry.unwrap_or(DEFAULT_EXPIRY)));
        }
        let removes_all = message.lists("Contact", "*");
        if removes_all && (default_expiry != Some(0) || !changes.is_empty()) {
            return Err(Rejection::new(400, "Contact: * must stand alone, with Expires: 0"));
        }

        let leaving = changes
            .iter()
            .filter(|(_, expiry)| *expiry == 0)
            .flat_map(|(binding, _)| self.registrar.matching(user, binding));
        let everyone =
            self.registrar.bindings(user).map(|(client, _)| client).filter(|_| removes_all);
        leaving
            .chain(everyone)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|client| self.unbind(client));
        let changes = changes.into_iter().filter(|(_, expiry)| *expiry > 0);
        let bound: Vec<_> =
            changes.map(|(binding, expiry)| self.bind(user, binding, expiry)).collect();
        tracing::debug!(user = %self.system.directory.user(user).id, from = %request.flow.remote, "a user registered");
        let response = message
            .response(200)
            .with_each("Contact", self.contacts_of(user))
            .with_each("Path", message.headers("Path"));
        self.endpoint.respond(request, response);

        for (client, moved) in bound {
            let logged_off =
                self.registrar.binding(client).is_none_or(|binding| binding.logged_off);
            let stays = if own_contact.is_some() || self.needs_token(user) {
                self.system.is_signed_in(client)
            } else {
                !logged_off
            };
            if own_contact.is_some_and(|contact| !contact.to_ascii_lowercase().contains("mcptt")) {
                self.sign_out(client);
            } else if stays || info.access_token.is_some() {
                self.sign_in(client, None);
            }
            if moved {
                self.follow_client(client, request.flow);
            }
        }
        Ok(())
    }

    fn contacts_of(&self, user: UserKey) -> impl Iterator<Item = String> {
        self.registrar.bindings(user).map(|(client, binding)| {
            let instance = binding
                .instance
                .as_deref()
                .map(|instance| format!(";+sip.instance={}", header::quote(instance)));
            let left = self
                .registrar
                .expiries
                .get(client)
                .map_or(0, |expires| (expires - self.now).as_secs());
            format!("<{}>;expires={left}{}", binding.contact, instance.unwrap_or_default())
        })
    }

    fn bind(&mut self, user: UserKey, binding: Binding, expiry: u32) -> (ClientKey, bool) {
        let bound = self.registrar.bind(
            user,
            binding,
            self.now + Duration::from_secs(expiry.min(LONGEST_EXPIRY).into()),
        );
        let oldest = self
            .registrar
            .bindings(user)
            .min_by_key(|(_, binding)| binding.serial)
            .map(|(client, _)| client);
        if let Some(oldest) =
            oldest.filter(|_| self.registrar.bindings(user).count() > CLIENTS_PER_USER)
        {
            self.unbind(oldest);
        }
        bound
    }

    /// The client behind a core that authorises itself by PUBLISH, of which no REGISTER may have told us.
    pub(super) fn bind_through_core(
        &mut self,
        user: UserKey,
        client_id: Option<String>,
        flow: Flow,
    ) -> ClientKey {
        let binding = Binding::new(
            self.system.directory.user(user).public_id().into(),
            None,
            client_id,
            flow,
        );
        self.registrar
            .matching(user, &binding)
            .pop()
            .unwrap_or_else(|| self.bind(user, binding, LONGEST_EXPIRY).0)
    }

    pub(super) fn unbind(&mut self, client: ClientKey) {
        self.sign_out(client);
        self.registrar.replace(client, None);
        self.registrar.expiries.set(client, None);
    }

    pub(super) fn sign_in(&mut self, client: ClientKey, manual_answer: Option<bool>) {
        self.registrar.edit(client, |binding| binding.logged_off = false);
        let Some(hosts) = self.registrar.binding(client).map(|binding| self.hosts_of(binding))
        else {
            return;
        };
        if !self.system.is_signed_in(client) {
            self.configure_location(client);
        }
        self.system.sign_in(client, hosts, manual_answer);
    }

    /// Its Contact is most likely where its SDP will say that it is.
    pub(super) fn hosts_of(&self, binding: &Binding) -> Vec<IpAddr> {
        let source = Some(binding.flow.remote.ip()).filter(|_| !self.is_trusted(binding.flow));
        Uri::parse(&binding.contact)
            .ok()
            .and_then(|uri| uri.ip())
            .filter(|_| self.settings.media_networks.is_some())
            .into_iter()
            .chain(source)
            .collect()
    }

    pub(super) fn sign_out(&mut self, client: ClientKey) {
        self.system.sign_out(client);
        self.subscriptions.end_all_of(client);
        self.registrar.edit(client, |binding| binding.publications = Default::default());
    }
}
