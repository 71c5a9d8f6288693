//! REGISTER (RFC 3261 section 10), which here is also service authorisation.

use super::{Rejection, Service, uri_in};
use crate::calls::Client;
use crate::directory::UserKey;
use std::collections::HashMap;
use std::time::{Duration, Instant};
use talkplane_sip::{Flow, Incoming, Uri, header};

const DEFAULT_EXPIRY: u32 = 3600;
const LONGEST_EXPIRY: u32 = 600_000;
/// A further client of the same user displaces the one that registered longest ago.
const CLIENTS_PER_USER: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Binding {
    pub(super) client: Client,
    /// The Request-URI of requests to it.
    pub(super) contact: String,
    /// Its `+sip.instance`, by which it is known again at a new address (RFC 5626).
    instance: Option<String>,
    /// The proxies between us and it (RFC 3327).
    pub(super) path: Vec<String>,
    pub(super) flow: Flow,
    expires: Instant,
}

#[derive(Default)]
pub(super) struct Registrar {
    /// In order of registration. Expired bindings stay until their user next registers.
    bindings: HashMap<UserKey, Vec<Binding>>,
    clients: u64,
}

impl Registrar {
    pub(super) fn bindings(&self, user: UserKey, now: Instant) -> impl Iterator<Item = &Binding> {
        self.bindings.get(&user).into_iter().flatten().filter(move |binding| binding.expires > now)
    }

    pub(super) fn binding(&self, user: UserKey, client: Client, now: Instant) -> Option<&Binding> {
        self.bindings(user, now).find(|binding| binding.client == client)
    }

    fn bind(&mut self, user: UserKey, mut binding: Binding, now: Instant) {
        let bindings = self.bindings.entry(user).or_default();
        let is_same = |old: &Binding| {
            if binding.instance.is_some() {
                old.instance == binding.instance
            } else {
                old.contact == binding.contact
            }
        };
        binding.client =
            bindings.iter().position(is_same).map(|at| bindings.remove(at).client).unwrap_or_else(
                || {
                    self.clients += 1;
                    Client { number: self.clients }
                },
            );
        bindings.push(binding);
        bindings.retain(|binding| binding.expires > now);
        bindings.drain(..bindings.len().saturating_sub(CLIENTS_PER_USER));
    }
}

impl Service {
    pub(super) fn register(&mut self, request: &Incoming) -> Result<(), Rejection> {
        let (message, now, trusted) = (&request.message, self.now, self.is_trusted(request.flow));
        let named = self.user_named(&uri_in(message, "To")?);
        let user = match named {
            Some(user) if trusted => user,
            None if trusted => return Err(Rejection::new(403, "101 the user is not known here")),
            _ => self.authenticate(request, named)?,
        };

        let seconds = |text: Option<&str>| {
            text.map(|text| {
                header::seconds(text)
                    .ok_or(Rejection::new(400, "the expiry is not a number of seconds"))
            })
            .transpose()
        };
        let default_expiry = seconds(message.header("Expires"))?;
        let mut changes = Vec::new();
        for contact in message.list("Contact").filter(|contact| *contact != "*") {
            let expiry = seconds(header::parameter(contact, "expires").as_deref())?
                .or(default_expiry)
                .unwrap_or(DEFAULT_EXPIRY);
            Uri::parse(header::address(contact))
                .map_err(|cause| Rejection::new(400, format!("in the Contact header, {cause}")))?;
            changes.push(Binding {
                client: Client { number: 0 },
                // A third-party REGISTER names the core, which finds the user by its ID.
                contact: if trusted {
                    self.directory.user(user).id.as_str()
                } else {
                    header::address(contact)
                }
                .into(),
                instance: header::parameter(contact, "+sip.instance"),
                path: message.list("Path").map(Into::into).collect(),
                flow: request.flow,
                expires: now + Duration::from_secs(expiry.min(LONGEST_EXPIRY).into()),
            });
        }
        if message.lists("Contact", "*") {
            if default_expiry != Some(0) || !changes.is_empty() {
                return Err(Rejection::new(400, "Contact: * must stand alone, with Expires: 0"));
            }
            self.registrar.bindings.remove(&user);
        }
        changes.into_iter().for_each(|binding| self.registrar.bind(user, binding, now));
        tracing::debug!(user = %self.directory.user(user).id, from = %request.flow.remote, "a user registered");

        let contacts = self.registrar.bindings(user, now).map(|binding| {
            let instance = binding
                .instance
                .as_deref()
                .map(|instance| format!(";+sip.instance={}", header::quote(instance)));
            format!(
                "<{}>;expires={}{}",
                binding.contact,
                (binding.expires - now).as_secs(),
                instance.unwrap_or_default()
            )
        });
        let response = message
            .response(200)
            .with_each("Contact", contacts)
            .with_each("Path", message.headers("Path"));
        self.endpoint.respond(request, response);
        Ok(())
    }
}
