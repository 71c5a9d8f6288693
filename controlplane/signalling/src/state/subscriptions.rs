//! Who follows whose presence or which call's participants, and what each has yet to be told (RFC 6665).

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Instant;
use talkplane_dataplane::table::CallId;
use talkplane_directory::UserKey;
use talkplane_mcptt::ClientKey;
use talkplane_mcptt::deadlines::Deadlines;
use talkplane_sip::Dialog;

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
}

/// A subscription's name, which is also our tag in its dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SubscriptionId(pub(crate) u64);

/// One subscription, and what it is owed.
pub(crate) struct Subscription {
    pub(crate) dialog: Dialog,
    pub(crate) subscriber: ClientKey,
    pub(crate) topic: Topic,
    /// Its Event header, with any `id`.
    pub(crate) event: String,
    /// Whether a NOTIFY is under way. Only one is at a time, so changes that come meanwhile are sent together.
    pub(crate) waiting: bool,
    /// Whether it is owed the whole state.
    pub(crate) stale: bool,
    /// The participants of whom it is owed news.
    pub(crate) changed: BTreeSet<UserKey>,
    /// The publications whose IDs it is owed, each with whether it was of aliases.
    pub(crate) echoes: VecDeque<(String, bool)>,
    /// The reason in the last NOTIFY, if it is owed that.
    pub(crate) ending: Option<&'static str>,
    pub(crate) version: u32,
}

/// Every subscription.
#[derive(Default)]
pub(crate) struct Subscriptions {
    all: HashMap<SubscriptionId, Subscription>,
    by_topic: BTreeSet<(Topic, SubscriptionId)>,
    by_client: BTreeSet<(ClientKey, SubscriptionId)>,
    /// The subscriptions that may be owed something.
    touched: BTreeSet<SubscriptionId>,
    expiries: Deadlines<SubscriptionId>,
    /// The subscriptions that may have changed since they were stored.
    changed: BTreeSet<SubscriptionId>,
}

fn under<K: Ord + Copy>(
    index: &BTreeSet<(K, SubscriptionId)>,
    key: K,
) -> impl Iterator<Item = SubscriptionId> {
    index.range((key, SubscriptionId(0))..=(key, SubscriptionId(u64::MAX))).map(|(_, id)| *id)
}

impl Subscriptions {
    pub(crate) fn has_room_for(&self, client: ClientKey) -> bool {
        self.all.len() < MAX_SUBSCRIPTIONS && under(&self.by_client, client).count() < PER_CLIENT
    }

    pub(crate) fn insert(
        &mut self,
        id: SubscriptionId,
        dialog: Dialog,
        subscriber: ClientKey,
        topic: Topic,
        event: String,
    ) {
        let (changed, echoes) = Default::default();
        self.all.insert(
            id,
            Subscription {
                dialog,
                subscriber,
                topic,
                event,
                waiting: false,
                stale: true,
                changed,
                echoes,
                ending: None,
                version: 0,
            },
        );
        self.by_topic.insert((topic, id));
        self.by_client.insert((subscriber, id));
    }

    pub(crate) fn remove(&mut self, id: SubscriptionId) {
        if let Some(subscription) = self.all.remove(&id) {
            self.by_topic.remove(&(subscription.topic, id));
            self.by_client.remove(&(subscription.subscriber, id));
            self.expiries.set(id, None);
            self.changed.insert(id);
        }
    }

    pub(crate) fn get(&mut self, id: SubscriptionId) -> Option<&mut Subscription> {
        self.all.get_mut(&id)
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn expiry(&self, id: SubscriptionId) -> Option<Instant> {
        self.expiries.get(id)
    }

    pub(crate) fn set_expiry(&mut self, id: SubscriptionId, expiry: Instant) {
        self.expiries.set(id, expiry);
    }

    /// Has each subscription that has expired sent its last NOTIFY.
    pub(crate) fn expire(&mut self, now: Instant) {
        while let Some(id) = self.expiries.next_due(now) {
            self.touch(id, |subscription| subscription.ending = Some("timeout"));
        }
    }

    /// Takes the subscriptions that may have changed since this was last called.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<SubscriptionId> {
        std::mem::take(&mut self.changed)
    }

    pub(crate) fn mark_changed(&mut self, id: SubscriptionId) {
        self.changed.insert(id);
    }

    /// Changes a subscription, and has it looked at.
    pub(crate) fn touch(&mut self, id: SubscriptionId, edit: impl FnOnce(&mut Subscription)) {
        self.all.entry(id).and_modify(edit);
        self.touched.insert(id);
    }

    pub(crate) fn touch_all(&mut self, topic: Topic, edit: impl Fn(&mut Subscription)) {
        under(&self.by_topic, topic)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.touch(id, &edit));
    }

    pub(crate) fn next_touched(&mut self) -> Option<SubscriptionId> {
        self.touched.pop_first().inspect(|id| _ = self.changed.insert(*id))
    }

    pub(crate) fn of(&self, client: ClientKey) -> Vec<SubscriptionId> {
        under(&self.by_client, client).collect()
    }

    pub(crate) fn end_all_of(&mut self, client: ClientKey) {
        self.of(client)
            .into_iter()
            .for_each(|id| self.touch(id, |subscription| subscription.ending = Some("rejected")));
    }

    pub(crate) fn echo(&mut self, user: UserKey, publication: String, of_aliases: bool) {
        self.touch_all(Topic::Presence(user), |subscription| {
            subscription.echoes.drain(..subscription.echoes.len().saturating_sub(ECHOES - 1));
            subscription.echoes.push_back((publication.clone(), of_aliases));
        });
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty() && self.by_topic.is_empty() && self.by_client.is_empty()
    }
}
