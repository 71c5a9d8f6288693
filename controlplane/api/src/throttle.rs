//! Slowing down whoever guesses passwords, without locking out the handsets that share its address.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use talkplane_directory::{Domain, User};

const WINDOW: Duration = Duration::from_secs(60);
/// After so many wrong passwords for one name, a host is refused that name for the rest of the window.
const TRIES_PER_NAME: u32 = 10;
/// How long the refusal of the first waits. Each further one waits that much longer.
const DELAY: Duration = Duration::from_millis(100);
/// After so many wrong passwords for any names, all of a host's logins go one at a time, each after [`DELAY`].
const TRIES_PER_HOST: u32 = 100;
const MAX_COUNTS: usize = 200_000;

/// Why a login is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginRefusal {
    /// The password is wrong, or there is no such user.
    WrongPassword,
    /// The host has tried too many passwords for this name.
    TooManyTries,
    /// The password is right, and the user is disabled.
    Disabled,
}

/// The wrong passwords of the last minute, by the hash of a host or of a host and a name.
#[derive(Default)]
pub struct Throttle {
    counts: Mutex<HashMap<u64, (Instant, u32)>>,
    hasher: RandomState,
    line: tokio::sync::Mutex<()>,
}

impl Throttle {
    /// Checks the password of the `user` whom a host has called `name`. An unknown user is treated like a wrong password.
    pub async fn check(
        &self,
        host: IpAddr,
        (name, password): (&str, &str),
        user: Option<Arc<User>>,
        domain: &Domain,
    ) -> Result<Arc<User>, LoginRefusal> {
        // Each spelling of a name counts as that name.
        let account = user.as_ref().map_or(name, |user| user.id.as_str()).to_string();
        self.begin(host, &account).await?;
        let user = user.filter(|user| user.has_password(domain, password));
        let user = self.conclude(host, &account, user).await?;
        if user.disabled {
            tracing::warn!(user = %user.id, from = %host, "a login was refused: its user is disabled");
            return Err(LoginRefusal::Disabled);
        }
        Ok(user)
    }

    /// Waits for a try's turn, and refuses one whose password is not even to be checked.
    pub(crate) async fn begin(&self, host: IpAddr, name: &str) -> Result<(), LoginRefusal> {
        self.wait_in_line(host).await;
        let tries = self.count(self.key(host, Some(name)), 0, Instant::now());
        if tries < TRIES_PER_NAME { Ok(()) } else { Err(LoginRefusal::TooManyTries) }
    }

    /// Counts a try, which has `proved` someone if its password was right. A refusal waits.
    pub(crate) async fn conclude<T>(
        &self,
        host: IpAddr,
        name: &str,
        proved: Option<T>,
    ) -> Result<T, LoginRefusal> {
        let verdict = self.judge(host, name, proved.is_some(), Instant::now());
        if let (Some(proved), Some(_)) = (proved, verdict) {
            return Ok(proved);
        }
        tracing::debug!(from = %host, "a login was refused");
        tokio::time::sleep(verdict.ok_or(LoginRefusal::TooManyTries)?).await;
        Err(LoginRefusal::WrongPassword)
    }

    /// An IPv6 host is its /64.
    fn key(&self, host: IpAddr, name: Option<&str>) -> u64 {
        match host.to_canonical() {
            IpAddr::V6(host) => self.hasher.hash_one((host.to_bits() >> 64, name)),
            host => self.hasher.hash_one((host, name)),
        }
    }

    /// Adds to a count, and returns what it was before. When the table is full, the small counts go.
    fn count(&self, key: u64, more: u32, now: Instant) -> u32 {
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let (since, before) = counts
            .get(&key)
            .copied()
            .filter(|(since, _)| now < *since + WINDOW)
            .unwrap_or((now, 0));
        if more > 0 {
            if counts.len() >= MAX_COUNTS {
                counts.retain(|_, (since, count)| {
                    now < *since + WINDOW && *count >= TRIES_PER_NAME / 2
                });
            }
            if counts.len() >= MAX_COUNTS {
                return before.max(TRIES_PER_NAME);
            }
            counts.insert(key, (since, before.saturating_add(more)));
        }
        before
    }

    /// Holds a login back if its host has tried many names.
    async fn wait_in_line(&self, host: IpAddr) {
        if self.count(self.key(host, None), 0, Instant::now()) >= TRIES_PER_HOST {
            let _turn = self.line.lock().await;
            tokio::time::sleep(DELAY).await;
        }
    }

    /// Counts a try. Returns how long a refusal is to wait, or `None` if even the right password is refused.
    fn judge(&self, host: IpAddr, name: &str, is_right: bool, now: Instant) -> Option<Duration> {
        let before = self.count(self.key(host, Some(name)), (!is_right).into(), now);
        self.count(self.key(host, None), (!is_right && before < TRIES_PER_NAME).into(), now);
        (before < TRIES_PER_NAME).then(|| DELAY * (before + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guesser_waits_ever_longer_and_is_then_refused_that_name_alone_for_a_minute() {
        let (throttle, now, host) =
            (Throttle::default(), Instant::now(), IpAddr::from([192, 0, 2, 1]));
        let waits = Vec::from_iter((0..11).map(|_| throttle.judge(host, "alice", false, now)));
        assert_eq!((waits[0], waits[9], waits[10]), (Some(DELAY), Some(10 * DELAY), None));
        assert_eq!(throttle.judge(host, "alice", true, now), None);
        assert!(throttle.judge(host, "bob", true, now).is_some());
        assert!(throttle.judge([192, 0, 2, 2].into(), "alice", true, now).is_some());
        assert!(throttle.judge(host, "alice", true, now + WINDOW).is_some());
    }
}
