//! Who follows which presence, call, clients or documents, and what each has yet to be told (RFC 6665).
//!
//! A change is written once, in its topic's log, and each subscription has its place in that. So a change costs the
//! same for 20,000 subscribers as for one, and they are told in turn.

use super::Told;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::CallId;
use talkplane_directory::UserKey;
use talkplane_mcptt::ClientKey;
use talkplane_mcptt::deadlines::Deadlines;
use talkplane_sip::Dialog;
use talkplane_sip::quota::Charge;

const MAX_SUBSCRIPTIONS: usize = 500_000;
/// A dispatcher may follow many users.
const PER_CLIENT: usize = 1024;
/// Publications whose IDs wait to be echoed to a slow subscriber.
const ECHOES: usize = 8;

/// What a subscription follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Topic {
    Presence(UserKey),
    Conference(CallId),
    Registrations(UserKey),
    Settings(UserKey),
    /// Whatever a user may read of configuration, groups and keys.
    Documents(UserKey),
}

/// A subscription's name, which is also our tag in its dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SubscriptionId(pub(crate) u64);

/// The ID of a publication, with whether it was of aliases.
pub(crate) type Echo = (String, bool);

/// The documents that a subscription follows.
pub(crate) struct Documents {
    pub(crate) entries: Arc<[String]>,
    pub(crate) told: Told,
    /// Whether its last NOTIFY had no room for all its news.
    pub(crate) has_more: bool,
}

impl Documents {
    pub(crate) fn new(entries: Arc<[String]>) -> Box<Self> {
        Box::new(Self { entries, told: Told::default(), has_more: false })
    }
}

/// One subscription, and what it is owed.
pub(crate) struct Subscription {
    pub(crate) dialog: Dialog,
    pub(crate) subscriber: ClientKey,
    pub(crate) topic: Topic,
    /// Its Event header, with any `id`.
    pub(crate) event: String,
    /// Whether a NOTIFY is under way. Only one is at a time, so changes that come meanwhile are sent together.
    pub(crate) waiting: bool,
    /// How many NOTIFYs in a row have failed.
    pub(crate) failures: u8,
    /// Whether it is owed the whole state.
    pub(crate) stale: bool,
    /// The next participant to tell of, while the whole state takes several NOTIFYs.
    pub(crate) listed_up_to: Option<UserKey>,
    /// The reason in the last NOTIFY, if it is owed that.
    pub(crate) ending: Option<&'static str>,
    pub(crate) version: u32,
    pub(crate) documents: Option<Box<Documents>>,
    pub(crate) charge: Charge,
    /// The last change in its topic's log that it has been told of.
    seen: u64,
}

/// The changes of a topic that has subscribers.
#[derive(Default)]
struct Log {
    subscribers: usize,
    /// The number of the last change.
    serial: u64,
    /// Each participant that has come or gone, under its last change.
    participants: BTreeMap<u64, UserKey>,
    last_change_of: BTreeMap<UserKey, u64>,
    echoes: VecDeque<(u64, Echo)>,
    /// The subscriptions with no NOTIFY under way, each behind the last change that it has seen.
    idle: BTreeSet<(u64, SubscriptionId)>,
    /// Whether the topic is among the stirred ones.
    is_stirred: bool,
}

/// Every subscription.
#[derive(Default)]
pub(crate) struct Subscriptions {
    all: BTreeMap<SubscriptionId, Box<Subscription>>,
    logs: HashMap<Topic, Box<Log>>,
    by_client: BTreeSet<(ClientKey, SubscriptionId)>,
    /// The subscriptions that may be owed something for a reason of their own.
    touched: BTreeSet<SubscriptionId>,
    /// The topics that may have idle subscriptions which are behind. They take turns.
    stirred: VecDeque<Topic>,
    expiries: Deadlines<SubscriptionId>,
    /// When those whose last NOTIFY has failed are sent another. They count as waiting until then.
    retries: Deadlines<SubscriptionId>,
    /// The subscriptions that may have changed since they were stored.
    changed: BTreeSet<SubscriptionId>,
}

/// Beginning and ending.
impl Subscriptions {
    pub(crate) fn has_room_for(&self, client: ClientKey) -> bool {
        self.all.len() < MAX_SUBSCRIPTIONS && self.ids_of(client).nth(PER_CLIENT - 1).is_none()
    }

    pub(crate) fn insert(
        &mut self,
        id: SubscriptionId,
        dialog: Dialog,
        (subscriber, charge): (ClientKey, Charge),
        topic: Topic,
        event: String,
    ) {
        let log = self.logs.entry(topic).or_default();
        log.subscribers += 1;
        log.idle.insert((log.serial, id));
        let subscription = Subscription {
            dialog,
            subscriber,
            topic,
            event,
            waiting: false,
            failures: 0,
            stale: true,
            listed_up_to: None,
            ending: None,
            version: 0,
            documents: None,
            charge,
            seen: log.serial,
        };
        self.all.insert(id, Box::new(subscription));
        self.by_client.insert((subscriber, id));
    }

    pub(crate) fn remove(&mut self, id: SubscriptionId) {
        let Some(subscription) = self.all.remove(&id) else { return };
        if let Some(log) = self.logs.get_mut(&subscription.topic) {
            log.idle.remove(&(subscription.seen, id));
            log.subscribers -= 1;
            if log.subscribers == 0 {
                self.logs.remove(&subscription.topic);
            }
        }
        self.by_client.remove(&(subscription.subscriber, id));
        self.expiries.set(id, None);
        self.retries.set(id, None);
        self.changed.insert(id);
    }

    pub(crate) fn get(&mut self, id: SubscriptionId) -> Option<&mut Subscription> {
        self.all.get_mut(&id).map(Box::as_mut)
    }

    pub(crate) fn subscriber(&self, id: SubscriptionId) -> Option<ClientKey> {
        self.all.get(&id).map(|own| own.subscriber)
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn of(&self, client: ClientKey) -> Vec<SubscriptionId> {
        self.ids_of(client).collect()
    }

    fn ids_of(&self, client: ClientKey) -> impl Iterator<Item = SubscriptionId> {
        let all = (client, SubscriptionId(0))..=(client, SubscriptionId(u64::MAX));
        self.by_client.range(all).map(|(_, id)| *id)
    }

    /// Ends a client's subscriptions to some topics.
    pub(crate) fn end_those_of(&mut self, client: ClientKey, ends: impl Fn(Topic) -> bool) {
        for id in self.of(client) {
            self.touch(id, |own| own.ending = own.ending.or(ends(own.topic).then_some("rejected")));
        }
    }

    pub(crate) fn expiry(&self, id: SubscriptionId) -> Option<Instant> {
        self.expiries.get(id)
    }

    pub(crate) fn set_expiry(&mut self, id: SubscriptionId, expiry: Instant) {
        self.expiries.set(id, expiry);
    }

    /// Has the next subscription that has expired sent its last NOTIFY. False if there is none.
    pub(crate) fn expire_next(&mut self, now: Instant) -> bool {
        let expired = self.expiries.next_due(now);
        expired.map(|id| self.touch(id, |own| own.ending = Some("timeout"))).is_some()
    }

    /// Has a subscription whose NOTIFY has failed told the whole state later.
    pub(crate) fn retry_at(&mut self, id: SubscriptionId, at: Instant) {
        self.retries.set(id, at);
    }

    /// Brings a subscription's retry forward, if it waits for one.
    pub(crate) fn hasten_retry(&mut self, id: SubscriptionId, now: Instant) {
        self.retries.set(id, self.retries.get(id).and(Some(now)));
    }

    /// Has the next subscription whose retry is due sent a NOTIFY. False if there is none.
    pub(crate) fn retry_next(&mut self, now: Instant) -> bool {
        let due = self.retries.next_due(now);
        due.map(|id| self.touch(id, |own| (own.waiting, own.stale) = (false, true))).is_some()
    }

    /// Takes the subscriptions that may have changed since this was last called.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<SubscriptionId> {
        std::mem::take(&mut self.changed)
    }

    pub(crate) fn mark_changed(&mut self, id: SubscriptionId) {
        self.changed.insert(id);
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty() && self.logs.is_empty() && self.by_client.is_empty()
    }
}

/// What has changed.
impl Subscriptions {
    /// Changes a subscription, and has it looked at.
    pub(crate) fn touch(&mut self, id: SubscriptionId, edit: impl FnOnce(&mut Subscription)) {
        self.get(id).map(edit);
        self.touched.insert(id);
    }

    /// Notes that a topic's state has changed.
    pub(crate) fn note_change(&mut self, topic: Topic) {
        self.stir(topic);
    }

    /// Notes that a user has joined a call, or left it.
    pub(crate) fn note_attendance(&mut self, call: CallId, user: UserKey) {
        let Some(log) = self.stir(Topic::Conference(call)) else { return };
        if let Some(earlier) = log.last_change_of.insert(user, log.serial) {
            log.participants.remove(&earlier);
        }
        log.participants.insert(log.serial, user);
    }

    /// Notes a publication whose ID the user's subscribers are owed.
    pub(crate) fn note_publication(&mut self, user: UserKey, echo: Echo) {
        let Some(log) = self.stir(Topic::Presence(user)) else { return };
        log.echoes.drain(..log.echoes.len().saturating_sub(ECHOES - 1));
        log.echoes.push_back((log.serial, echo));
    }

    fn stir(&mut self, topic: Topic) -> Option<&mut Log> {
        let log = self.logs.get_mut(&topic)?;
        log.serial += 1;
        if !std::mem::replace(&mut log.is_stirred, true) {
            self.stirred.push_back(topic);
        }
        Some(log)
    }
}

/// What each is to be told.
impl Subscriptions {
    /// Whether any subscription may be owed a NOTIFY.
    pub(crate) fn has_due(&self) -> bool {
        !self.touched.is_empty() || !self.stirred.is_empty()
    }

    /// The next subscription that may be owed a NOTIFY for a reason of its own.
    pub(crate) fn next_touched(&mut self) -> Option<SubscriptionId> {
        self.touched.pop_first().inspect(|id| _ = self.changed.insert(*id))
    }

    /// The next idle subscription whose topic has changed.
    pub(crate) fn next_stirred(&mut self) -> Option<SubscriptionId> {
        loop {
            let topic = self.stirred.pop_front()?;
            let Some(log) = self.logs.get_mut(&topic) else { continue };
            let Some(&(seen, id)) = log.idle.first().filter(|(seen, _)| *seen < log.serial) else {
                log.is_stirred = false;
                continue;
            };
            log.idle.remove(&(seen, id));
            self.stirred.push_back(topic);
            self.changed.insert(id);
            return Some(id);
        }
    }

    /// Whether a subscription can be sent a NOTIFY now, and is owed one. One that is owed none becomes idle.
    pub(crate) fn begin_notifying(&mut self, id: SubscriptionId) -> bool {
        let Some((own, log)) = self.with_log(id).filter(|(own, _)| !own.waiting) else {
            return false;
        };
        let has_news = own.seen < log.serial
            || own.listed_up_to.is_some()
            || own.documents.as_ref().is_some_and(|own| own.has_more);
        own.waiting = has_news || own.stale || own.ending.is_some();
        if own.waiting {
            log.idle.remove(&(own.seen, id));
        } else {
            log.idle.insert((own.seen, id));
        }
        own.waiting
    }

    /// Takes a subscription to the end of its topic's log, since it is about to be told the whole state.
    pub(crate) fn skip_changes(&mut self, id: SubscriptionId) {
        self.with_log(id).into_iter().for_each(|(own, log)| own.seen = log.serial);
    }

    /// The next publication that a subscription is owed the ID of. Each takes a NOTIFY of its own.
    pub(crate) fn next_echo(&mut self, id: SubscriptionId) -> Option<Echo> {
        let (own, log) = self.with_log(id)?;
        let seen = std::mem::replace(&mut own.seen, log.serial);
        let mut owed = log.echoes.iter().filter(|(serial, _)| *serial > seen);
        let (serial, echo) = owed.next()?;
        if owed.next().is_some() {
            own.seen = *serial;
        }
        Some(echo.clone())
    }

    /// At most this many of the participants that a subscription is owed news of, and whether there are more.
    pub(crate) fn next_participants(
        &mut self,
        id: SubscriptionId,
        most: usize,
    ) -> (Vec<UserKey>, bool) {
        let Some((own, log)) = self.with_log(id) else { return (Vec::new(), false) };
        let mut owed = log.participants.range((Excluded(own.seen), Unbounded));
        let users = owed.by_ref().take(most).map(|(_, user)| *user).collect();
        let next = owed.next().map(|(serial, _)| *serial);
        own.seen = next.map_or(log.serial, |serial| serial - 1);
        (users, next.is_some())
    }

    fn with_log(&mut self, id: SubscriptionId) -> Option<(&mut Subscription, &mut Log)> {
        let own = self.all.get_mut(&id)?;
        let log = self.logs.get_mut(&own.topic)?;
        Some((own, log))
    }
}
