//! Who sent a request: by digest, by the flow that it registered over, or on a trusted core's word.

use super::registrar::Binding;
use super::{Rejection, Service, no_such_dialog, uri_in};
use crate::{Settings, tokens};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Instant;
use subtle::ConstantTimeEq;
use talkplane_directory::{Profile, UserKey};
use talkplane_mcptt::{ClientKey, Refusal};
use talkplane_sip::digest::{self, Algorithm, Credentials};
use talkplane_sip::mcptt::Info;
use talkplane_sip::{Dialog, Flow, Incoming, Uri, header};

/// How well a message's source is known before the message is parsed, which overload control goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A core or a partner.
    Relay,
    /// An address from which a client has registered.
    Registered,
    /// Any other address.
    Unauthenticated,
}

const NONCE_SECONDS: u64 = 300;
const MAX_USED_NONCES: usize = 500_000;
/// How many wrong passwords one host may try for one name in a minute.
const GUESSES: u8 = 10;
const MAX_GUESSERS: usize = 500_000;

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
    /// The minute, and its wrong passwords by a hash of the host and the name.
    guesses: (u64, HashMap<u64, u8>),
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
            guesses: Default::default(),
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

    /// Each count of a nonce works once, while it is fresh and from the host that it was given to.
    fn unspent(
        &mut self,
        credentials: &Credentials,
        peer: IpAddr,
        now: Instant,
    ) -> Option<NonceId> {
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
        let is_ours =
            bool::from(self.nonce(id, peer).as_bytes().ct_eq(credentials.nonce.as_bytes()));
        let is_unspent = self.used.get(&id).is_none_or(|&highest| credentials.count() > highest);
        (is_ours && id > self.forgotten.max(oldest) && is_unspent).then_some(id)
    }

    /// Counts a try, and says whether it may be judged. A host has to receive a nonce first, so nobody can use up another's.
    fn may_try(&mut self, name: &str, peer: IpAddr, is_right: bool, now: Instant) -> bool {
        let (minute, guesses) = &mut self.guesses;
        if std::mem::replace(minute, (now - self.started).as_secs() / 60) != *minute {
            *guesses = HashMap::new();
        }
        let guesser = guesses.hasher().hash_one((name, peer));
        let may = guesses.get(&guesser) < Some(&GUESSES);
        if may && !is_right && guesses.len() < MAX_GUESSERS {
            *guesses.entry(guesser).or_default() += 1;
        }
        may
    }
}

/// All who are behind one proxy share its flow, which then proves nothing of any of them.
fn is_relayed(request: &Incoming) -> bool {
    request.message.list("Via").nth(1).is_some()
}

impl Service {
    /// Demands the password of `user`. An unknown user is treated like a wrong password.
    pub(super) fn authenticate(
        &mut self,
        request: &Incoming,
        user: Option<UserKey>,
    ) -> Result<UserKey, Rejection> {
        let (Settings { domain: realm, digest: algorithms, .. }, peer) =
            (&self.settings, request.flow.remote.ip());
        // IMS clients begin with credentials that have no nonce.
        let credentials = Credentials::of(&request.message, realm)
            .filter(|given| !given.nonce.is_empty() && algorithms.contains(&given.algorithm));
        if let Some(credentials) = &credentials
            && let Some(nonce) = self.authenticator.unspent(credentials, peer, self.now)
        {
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
            let user = user.filter(proves);
            if !self.authenticator.may_try(name, peer, user.is_some(), self.now) {
                return Err(Rejection::new(503, "this host has tried too many passwords")
                    .with("Retry-After", 60));
            }
            let user =
                user.ok_or_else(|| Rejection::new(403, "101 the user name or password is wrong"))?;
            self.authenticator.used.insert(nonce, credentials.count());
            (self.authenticator.succeeded, self.proven) = (true, Some(user));
            return Ok(user);
        }
        let nonce = self.authenticator.issue(peer, self.now);
        // baresip 1.0 gives up on a response that holds any challenge but MD5.
        let wants_md5 = algorithms.contains(&Algorithm::Md5)
            && request
                .message
                .header("User-Agent")
                .is_some_and(|agent| agent.starts_with("baresip"));
        let challenges = algorithms
            .iter()
            .filter(|&&algorithm| !wants_md5 || algorithm == Algorithm::Md5)
            .map(|&algorithm| digest::challenge(realm, &nonce, algorithm, credentials.is_some()));
        Err(challenges
            .fold(Rejection::new(401, "the request needs credentials"), |rejection, challenge| {
                rejection.with("WWW-Authenticate", challenge)
            }))
    }

    /// A request's access token, if it has one, must be valid and the user's own.
    pub(super) fn check_token(&self, user: UserKey, info: &Info) -> Result<(), Rejection> {
        let subject = info
            .access_token
            .as_deref()
            .map_or(Ok(None), |token| tokens::subject(token, &self.settings.issuers));
        let is_theirs = |id: &String| {
            Uri::parse(id)
                .is_ok_and(|uri| uri.identity() == self.system.directory.user(user).id.as_str())
        };
        let verdict = subject.and_then(|id| {
            id.as_ref().is_none_or(is_theirs).then_some(()).ok_or("is for another user")
        });
        verdict.map_err(|cause| Rejection::new(403, format!("101 the access token {cause}")))
    }

    pub(super) fn needs_token(&self, user: UserKey) -> bool {
        self.settings.require_token && self.system.directory.user(user).profile != Profile::Phone
    }

    /// How well the far end of a flow is known.
    pub fn source_of(&self, flow: Flow) -> Source {
        if self.is_trusted(flow) || self.partner_at(flow).is_some() {
            Source::Relay
        } else if self.registrar.knows(flow.remote) {
            Source::Registered
        } else {
            Source::Unauthenticated
        }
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
        if (binding.flow != flow || is_relayed(request)) && !self.is_trusted(flow) {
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
        let is_partner = self.system.directory.user(user).is_partner;
        let is_there = |(_, binding): (_, &Binding)| {
            binding.flow == request.flow
                || is_partner && binding.flow.remote.ip() == request.flow.remote.ip()
        };
        // A core serves many users over one flow, so it must have carried this dialog, and must not name another.
        let is_known = if self.is_trusted(request.flow) && !is_partner {
            if request.message.header("P-Asserted-Identity").is_some()
                && self.claimant(request)? != Some(user)
            {
                return Err(Rejection::new(403, "100 the dialog is another user's"));
            }
            self.is_trusted(dialog.flow)
        } else {
            (is_partner || !is_relayed(request))
                && (dialog.flow == request.flow || self.registrar.bindings(user).any(is_there))
        };
        let partner = self.system.directory.partner_of(&self.system.directory.user(user).id);
        partner.map_or(Ok(()), |partner| self.check_certificate(partner))?;
        if !is_known {
            self.authenticate(request, Some(user))?;
        }
        if dialog.is_next(&request.message) {
            Ok(())
        } else {
            Err(Rejection::new(500, "the CSeq is not above the last one"))
        }
    }
}
