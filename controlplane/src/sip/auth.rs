//! Who sent a request: by digest, by the flow that it registered over, or on a trusted core's word.

use super::registrar::Binding;
use super::{Rejection, Service, no_such_dialog, uri_in};
use crate::directory::UserKey;
use crate::procedures::{ClientKey, Refusal};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;
use talkplane_sip::digest::{self, Credentials};
use talkplane_sip::{Dialog, Incoming, Uri, header};

const NONCE_SECONDS: u64 = 300;
const MAX_USED_NONCES: usize = 500_000;

/// When a nonce was made, and what makes it unique.
type NonceId = (u64, u64);

/// Makes nonces without remembering them, and remembers only those that a real user has used.
pub(super) struct Authenticator {
    key: [u8; 32],
    started: Instant,
    issued: u64,
    /// The highest count that each nonce has been used with.
    used: BTreeMap<NonceId, u32>,
    /// Nonces up to this one have been forgotten, so they no longer work.
    forgotten: NonceId,
    succeeded: bool,
}

impl Authenticator {
    pub(super) fn new(started: Instant) -> Self {
        Self {
            key: rand::random(),
            started,
            issued: 0,
            used: BTreeMap::new(),
            forgotten: (0, 0),
            succeeded: false,
        }
    }

    /// Whether credentials have been accepted since the last call.
    pub(super) fn take_success(&mut self) -> bool {
        std::mem::take(&mut self.succeeded)
    }

    fn nonce(&self, (second, serial): NonceId, peer: IpAddr) -> String {
        let mac =
            Hmac::<Sha256>::new_from_slice(&self.key).expect("HMAC takes a key of any length");
        let seal = mac.chain_update(format!("{second} {serial} {peer}")).finalize().into_bytes();
        format!("{second:x}.{serial:x}.{}", hex::encode(&seal[..16]))
    }

    fn issue(&mut self, peer: IpAddr, now: Instant) -> String {
        self.issued += 1;
        self.nonce(((now - self.started).as_secs(), self.issued), peer)
    }

    /// Accepts each count of a nonce once, while it is fresh and from the host that it was given to.
    fn spend(&mut self, credentials: &Credentials, peer: IpAddr, now: Instant) -> bool {
        let oldest = ((now - self.started).as_secs().saturating_sub(NONCE_SECONDS), 0);
        while let Some((&first, _)) = self
            .used
            .first_key_value()
            .filter(|(first, _)| **first < oldest || self.used.len() >= MAX_USED_NONCES)
        {
            self.used.remove(&first);
            self.forgotten = first;
        }
        let mut numbers =
            credentials.nonce.split('.').map(|number| u64::from_str_radix(number, 16).unwrap_or(0));
        let id = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        self.succeeded = id > self.forgotten.max(oldest)
            && self.nonce(id, peer) == credentials.nonce
            && self.used.get(&id).is_none_or(|&highest| credentials.count() > highest);
        if self.succeeded {
            self.used.insert(id, credentials.count());
        }
        self.succeeded
    }
}

impl Service {
    /// Demands the password of `user`. An unknown user is treated like a wrong password.
    pub(super) fn authenticate(
        &mut self,
        request: &Incoming,
        user: Option<UserKey>,
    ) -> Result<UserKey, Rejection> {
        let (realm, peer) = (&self.settings.domain, request.flow.remote.ip());
        let credentials = Credentials::of(&request.message, realm);
        if let Some(credentials) = &credentials {
            let (directory, name) = (&self.system.directory, &credentials.username);
            let named =
                [directory.find_user_by_name(name), directory.find_user(&format!("sip:{name}"))];
            let proves = |&user: &UserKey| {
                let mut keys = directory
                    .user(user)
                    .password_hash
                    .iter()
                    .flat_map(|hash| hash.0.iter())
                    .zip(named);
                keys.any(|(key, named)| {
                    named == Some(user) && credentials.prove(request.message.method(), key)
                })
            };
            let user = user
                .filter(proves)
                .ok_or_else(|| Rejection::new(403, "101 the user name or password is wrong"))?;
            if self.authenticator.spend(credentials, peer, self.now) {
                return Ok(user);
            }
        }
        let challenge = digest::challenge(
            realm,
            &self.authenticator.issue(peer, self.now),
            credentials.is_some(),
        );
        Err(Rejection::new(401, "the request needs credentials")
            .with("WWW-Authenticate", challenge))
    }

    /// The user that a request says it is from. Only a core is believed without proof.
    pub(super) fn claimant(&self, request: &Incoming) -> Result<Option<UserKey>, Rejection> {
        let (message, trusted) = (&request.message, self.is_trusted(request.flow));
        let claims =
            message.list(if trusted { "P-Asserted-Identity" } else { "P-Preferred-Identity" });
        let claimed = claims
            .filter_map(|claim| Uri::parse(header::address(claim)).ok())
            .find_map(|uri| self.own_user_named(&uri));
        Ok(claimed.or(self.own_user_named(&uri_in(message, "From")?).filter(|_| !trusted)))
    }

    /// The signed-in client that a request outside any dialog comes from. It may have named itself.
    pub(super) fn sender(
        &mut self,
        request: &Incoming,
        client_id: Option<&str>,
    ) -> Result<ClientKey, Rejection> {
        let client = self.resumed.map_or_else(|| self.registered_sender(request, client_id), Ok)?;
        if self.system.is_signed_in(client) { Ok(client) } else { Err(Refusal::NotSignedIn.into()) }
    }

    pub(super) fn registered_sender(
        &mut self,
        request: &Incoming,
        client_id: Option<&str>,
    ) -> Result<ClientKey, Rejection> {
        let (user, flow) = (self.claimant(request)?.ok_or(Refusal::NotSignedIn)?, request.flow);
        let contact = request.message.list("Contact").next().map(header::address);
        let likeness = |(_, binding): &(_, &Binding)| {
            (
                binding.flow == flow,
                Some(binding.name()) == client_id,
                Some(&*binding.contact) == contact,
                binding.flow.remote.ip() == flow.remote.ip(),
            )
        };
        let (client, binding) =
            self.registrar.bindings(user).max_by_key(likeness).ok_or(Refusal::NotSignedIn)?;
        // A client may send a large request over TCP though it registered over UDP (RFC 3261 18.1.1).
        if binding.flow != flow && !self.is_trusted(flow) {
            self.authenticate(request, Some(user))?;
        }
        Ok(client)
    }

    /// Whether a request is the next in a user's dialog, and really from that user.
    pub(super) fn check_within(
        &mut self,
        request: &Incoming,
        dialog: &Dialog,
        user: UserKey,
    ) -> Result<(), Rejection> {
        if !dialog.contains(&request.message) {
            return Err(no_such_dialog());
        }
        // Knowing a dialog's tags is not enough to take it over from another address.
        let is_partner = self.system.directory.user(user).is_foreign;
        let is_there = |(_, binding): (_, &Binding)| {
            binding.flow == request.flow
                || is_partner && binding.flow.remote.ip() == request.flow.remote.ip()
        };
        let is_known = dialog.flow == request.flow || self.registrar.bindings(user).any(is_there);
        if !is_known && !self.is_trusted(request.flow) {
            self.authenticate(request, Some(user))?;
        }
        if dialog.is_next(&request.message) {
            Ok(())
        } else {
            Err(Rejection::new(500, "the CSeq is not above the last one"))
        }
    }
}
