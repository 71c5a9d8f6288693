//! The overloads that are going on. Each is logged when it begins and when it ends, and shown meanwhile.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use talkplane_api::view::{Overload, OverloadKind};
use talkplane_mcptt::{MediaOverload, MediaThread, System};
use talkplane_signalling::Account;

/// How long an overload must stay away to have ended, so that one which comes and goes is logged once.
const CALM: Duration = Duration::from_secs(10);
/// How many senders are named at a time. Any more count as an overload of SIP as a whole.
const MAX_OFFENDERS: usize = 16;

/// What is overloaded, or who is over a quota.
#[derive(Clone, Debug)]
pub(in crate::server) enum Trouble {
    /// More SIP comes than can be handled or held, from no one sender.
    Sip,
    /// More of a sender's messages wait than its share.
    Waiting(Account),
    /// A sender's messages take more time than its quota.
    Time(Account),
    /// A sender's requests have the server hold more memory than its quota.
    Memory(Account),
    /// The legs from a host have taken every media port.
    Ports(Account),
    /// A worker or mixer sheds voice.
    Media(MediaOverload),
}

/// What an episode is about. A sender has one, whichever quotas it is over.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Sip,
    Sender(Account),
    Media(Option<String>, MediaThread),
}

impl Trouble {
    fn subject(&self) -> Subject {
        match self {
            Self::Sip => Subject::Sip,
            Self::Waiting(account)
            | Self::Time(account)
            | Self::Memory(account)
            | Self::Ports(account) => Subject::Sender(*account),
            Self::Media(MediaOverload { node, thread, .. }) => {
                Subject::Media(node.clone(), *thread)
            }
        }
    }

    fn describe(&self, system: &System) -> Overload {
        let of_sender = |account: &Account, fault: &str| {
            let name = match account {
                Account::User(user) => system.directory().user(*user).id.to_string(),
                Account::Host(host) => host.to_string(),
            };
            let cause = format!("{name} {fault}");
            Overload { kind: OverloadKind::Quota, offender: Some(name), cause, seconds: 0 }
        };
        match self {
            Self::Sip => {
                let cause =
                    "more SIP comes than the server can take, and routine requests are refused";
                Overload {
                    kind: OverloadKind::Sip,
                    offender: None,
                    cause: cause.into(),
                    seconds: 0,
                }
            }
            Self::Waiting(account) => {
                of_sender(account, "sends SIP faster than its share is handled")
            }
            Self::Time(account) => {
                of_sender(account, "is over its quota of time, and is served last")
            }
            Self::Memory(account) => {
                of_sender(account, "is over its quota of memory, and is refused")
            }
            Self::Ports(account) => of_sender(
                account,
                "has a leg on every media port, and is refused more; widen media.ports",
            ),
            Self::Media(overload) => describe_media(overload, system),
        }
    }
}

fn describe_media(
    MediaOverload { node, thread, call }: &MediaOverload,
    system: &System,
) -> Overload {
    let is_worker = matches!(thread, MediaThread::Worker(_));
    let kind = if is_worker { OverloadKind::Worker } else { OverloadKind::Mixer };
    let mut cause = thread.to_string();
    cause.extend(node.iter().map(|node| format!(" of {node}")));
    cause += " sheds voice";
    let status = call.and_then(|call| system.view().status(call, 0));
    let offender = status.map(|status| status.group.to_string());
    cause.extend(offender.iter().map(|group| format!(", and the call to {group} costs it most")));
    Overload { kind, offender, cause, seconds: 0 }
}

struct Episode {
    shown: Overload,
    since: Instant,
    last_seen: Instant,
}

/// Every overload that has not ended.
#[derive(Default)]
pub(in crate::server) struct Episodes(BTreeMap<Subject, Episode>);

impl Episodes {
    /// Notes a sign of overload.
    pub(in crate::server) fn note(&mut self, trouble: Trouble, system: &System, now: Instant) {
        let subject = trouble.subject();
        if let Some(episode) = self.0.get_mut(&subject) {
            episode.last_seen = now;
            // Another call may cost a worker most by now.
            if matches!(trouble, Trouble::Media(MediaOverload { call: Some(_), .. })) {
                episode.shown = trouble.describe(system);
            }
            return;
        }
        let is_sender = |subject: &Subject| matches!(subject, Subject::Sender(_));
        if is_sender(&subject)
            && self.0.keys().filter(|own| is_sender(own)).count() == MAX_OFFENDERS
        {
            return self.note(Trouble::Sip, system, now);
        }
        let shown = trouble.describe(system);
        tracing::warn!(offender = shown.offender, "overload: {}", shown.cause);
        self.0.insert(subject, Episode { shown, since: now, last_seen: now });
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
    use talkplane_directory::{Directory, Domain, Tables};

    #[test]
    fn an_overload_lasts_until_it_has_stayed_away_and_few_senders_are_named() {
        let directory = Directory::new(&Domain("x".into()), Tables::default()).unwrap();
        let system = System::new(directory, None, Instant::now());
        let (mut episodes, start) = (Episodes::default(), Instant::now());
        let host = |number: u8| Account::Host([192, 0, 2, number].into());
        (0..100).for_each(|number| episodes.note(Trouble::Time(host(number)), &system, start));
        assert_eq!(episodes.current(start).len(), MAX_OFFENDERS + 1);

        episodes.note(Trouble::Waiting(host(1)), &system, start + CALM / 2);
        episodes.review(start + CALM);
        let [overload] = &episodes.current(start + CALM)[..] else { panic!("not one is left") };
        assert_eq!((overload.offender.as_deref(), overload.seconds), (Some("192.0.2.1"), 10));
        episodes.review(start + 2 * CALM);
        assert!(episodes.current(start).is_empty());
    }
}
