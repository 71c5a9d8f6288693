//! The overloads that are going on. Each is logged when it begins and when it ends, and shown meanwhile.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use talkplane_api::view::{Overload, OverloadKind};
use talkplane_directory::Directory;
use talkplane_signalling::Account;

/// How long an overload must stay away to have ended, so that one which comes and goes is logged once.
const CALM: Duration = Duration::from_secs(10);
/// How many senders are named at a time. Any more count as an overload of SIP as a whole.
const MAX_OFFENDERS: usize = 16;

/// What is overloaded, or who is over a quota.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::server) enum Trouble {
    /// More SIP comes than can be handled or held, from no one sender.
    Sip,
    /// More of a sender's messages wait than its share.
    Waiting(Account),
    /// A sender's messages take more time than its quota.
    Time(Account),
    /// A sender's requests have the server hold more memory than its quota.
    Memory(Account),
}

impl Trouble {
    fn describe(&self, directory: &Directory) -> (OverloadKind, Option<String>, String) {
        let (account, fault) = match self {
            Self::Sip => {
                let cause =
                    "more SIP comes than the server can take, and routine requests are refused";
                return (OverloadKind::Sip, None, cause.into());
            }
            Self::Waiting(account) => (account, "sends SIP faster than its share is handled"),
            Self::Time(account) => (account, "is over its quota of time, and is served last"),
            Self::Memory(account) => (account, "is over its quota of memory, and is refused"),
        };
        let name = match account {
            Account::User(user) => directory.user(*user).id.to_string(),
            Account::Host(host) => host.to_string(),
        };
        (OverloadKind::Quota, Some(name.clone()), format!("{name} {fault}"))
    }

    /// What stands for it among the episodes. A sender has one, whichever quotas it is over.
    fn key(&self) -> Self {
        match *self {
            Self::Waiting(account) | Self::Time(account) => Self::Memory(account),
            _ => self.clone(),
        }
    }
}

struct Episode {
    shown: Overload,
    since: Instant,
    last_seen: Instant,
}

/// Every overload that has not ended.
#[derive(Default)]
pub(in crate::server) struct Episodes(BTreeMap<Trouble, Episode>);

impl Episodes {
    /// Notes a sign of overload.
    pub(in crate::server) fn note(
        &mut self,
        trouble: Trouble,
        directory: &Directory,
        now: Instant,
    ) {
        if let Some(episode) = self.0.get_mut(&trouble.key()) {
            episode.last_seen = now;
            return;
        }
        let (kind, offender, cause) = trouble.describe(directory);
        let offenders = self.0.values().filter(|own| own.shown.kind == OverloadKind::Quota);
        if kind == OverloadKind::Quota && offenders.count() == MAX_OFFENDERS {
            return self.note(Trouble::Sip, directory, now);
        }
        tracing::warn!(offender, "overload: {cause}");
        let shown = Overload { kind, offender, cause, seconds: 0 };
        self.0.insert(trouble.key(), Episode { shown, since: now, last_seen: now });
    }

    /// Ends the overloads of which there has been no sign for a while.
    pub(in crate::server) fn review(&mut self, now: Instant) {
        self.0.retain(|_, Episode { shown, since, last_seen }| {
            let has_ended = now >= *last_seen + CALM;
            if has_ended {
                let seconds = (*last_seen - *since).as_secs();
                tracing::info!(
                    offender = shown.offender,
                    seconds,
                    "this has ended: {}",
                    shown.cause
                );
            }
            !has_ended
        });
    }

    pub(in crate::server) fn current(&self, now: Instant) -> Vec<Overload> {
        let show =
            |own: &Episode| Overload { seconds: (now - own.since).as_secs(), ..own.shown.clone() };
        self.0.values().map(show).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use talkplane_directory::{Domain, Tables};

    #[test]
    fn an_overload_lasts_until_it_has_stayed_away_and_few_senders_are_named() {
        let directory = Directory::new(&Domain("x".into()), Tables::default()).unwrap();
        let (mut episodes, start) = (Episodes::default(), Instant::now());
        let host = |number: u8| Account::Host([192, 0, 2, number].into());
        (0..100).for_each(|number| episodes.note(Trouble::Time(host(number)), &directory, start));
        assert_eq!(episodes.current(start).len(), MAX_OFFENDERS + 1);

        episodes.note(Trouble::Waiting(host(1)), &directory, start + CALM / 2);
        episodes.review(start + CALM);
        let [overload] = &episodes.current(start + CALM)[..] else { panic!("not one is left") };
        assert_eq!((overload.offender.as_deref(), overload.seconds), (Some("192.0.2.1"), 10));
        episodes.review(start + 2 * CALM);
        assert!(episodes.current(start).is_empty());
    }
}
