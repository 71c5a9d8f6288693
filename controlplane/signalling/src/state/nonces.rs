//! The nonces of digest authentication (RFC 7616), and the count of wrong passwords.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Instant;
use subtle::ConstantTimeEq;
use talkplane_sip::digest::Credentials;

const NONCE_SECONDS: u64 = 300;
const MAX_USED_NONCES: usize = 500_000;
/// How many wrong passwords one host may try for one name in a minute.
const GUESSES: u8 = 10;
const MAX_GUESSERS: usize = 500_000;

/// When a nonce was made, and what makes it unique.
pub(crate) type NonceId = (u64, u64);

/// The nonces of digest authentication. It makes them without remembering them, and remembers only those
/// that a real user has used.
pub(crate) struct Nonces {
    key: [u8; 32],
    started: Instant,
    issued: u64,
    /// The highest count that each nonce has been used with.
    used: BTreeMap<NonceId, u32>,
    /// The last nonce that has been forgotten. None up to it works any longer.
    forgotten: NonceId,
    /// The minute, and its wrong passwords by a hash of the host and the name.
    guesses: (u64, HashMap<u64, u8>),
}

impl Nonces {
    pub(crate) fn new(started: Instant) -> Self {
        Self {
            key: rand::random(),
            started,
            issued: 0,
            used: BTreeMap::new(),
            forgotten: (0, 0),
            guesses: Default::default(),
        }
    }

    /// Notes that credentials have been accepted, so that they do not work again.
    pub(crate) fn spend(&mut self, nonce: NonceId, credentials: &Credentials) {
        self.used.insert(nonce, credentials.count());
    }

    fn nonce(&self, (second, serial): NonceId, peer: IpAddr) -> String {
        let mac =
            Hmac::<Sha256>::new_from_slice(&self.key).expect("HMAC takes a key of any length");
        let seal = mac.chain_update(format!("{second} {serial} {peer}")).finalize().into_bytes();
        format!("{second:x}.{serial:x}.{}", hex::encode(&seal[..16]))
    }

    /// Makes a nonce for a host.
    pub(crate) fn issue(&mut self, peer: IpAddr, now: Instant) -> String {
        self.issued += 1;
        self.nonce(((now - self.started).as_secs(), self.issued), peer)
    }

    /// The nonce of some credentials, if it may be used. Each count works once, while it is fresh and from
    /// the host that it was given to.
    pub(crate) fn unspent(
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
    pub(crate) fn may_try(
        &mut self,
        name: &str,
        peer: IpAddr,
        is_right: bool,
        now: Instant,
    ) -> bool {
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
