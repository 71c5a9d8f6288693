//! Who follows whose presence or which call's participants, and what each has yet to be told (RFC 6665).

use std::collections::{BTreeSet, HashMap, VecDeque};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Topic {
    Presence(UserKey),
    Conference(CallId),
}

/// It is also our tag in the dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SubscriptionId(pub(super) u64);

pub(super) struct Subscription {
    pub(super) dialog: Dialog,
    pub(super) subscriber: ClientKey,
    pub(super) topic: Topic,
    /// Its Event header, with any `id`.
    pub(super) event: String,
    /// Only one NOTIFY is under way at a time, so changes that come meanwhile are sent together.
    pub(super) waiting: bool,
    /// It is owed the whole state.
    pub(super) stale: bool,
    /// It is owed news of these participants.
    pub(super) changed: BTreeSet<UserKey>,
    /// It is owed these publications' IDs, each with whether it was of aliases.
    pub(super) echoes: VecDeque<(String, bool)>,
    /// It is owed a last NOTIFY, with this reason.
    pub(super) ending: Option<&'static str>,
    pub(super) version: u32,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    all: HashMap<SubscriptionId, Subscription>,
    by_topic: BTreeSet<(Topic, SubscriptionId)>,
    by_client: BTreeSet<(ClientKey, SubscriptionId)>,
    /// Those that may be owed something.
    touched: BTreeSet<SubscriptionId>,
    pub(super) expiries: Deadlines<SubscriptionId>,
    /// Those that may have changed since they were stored.
    pub(super) changed: BTreeSet<SubscriptionId>,
}

fn under<K: Ord + Copy>(
    index: &BTreeSet<(K, SubscriptionId)>,
    key: K,
) -> impl Iterator<Item = SubscriptionId> {
    index.range((key, SubscriptionId(0))..=(key, SubscriptionId(u64::MAX))).map(|(_, id)| *id)
}

impl Subscriptions {
    pub(super) fn has_room_for(&self, client: ClientKey) -> bool {
        self.all.len() < MAX_SUBSCRIPTIONS && under(&self.by_client, client).count() < PER_CLIENT
    }

    pub(super) fn insert(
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

    pub(super) fn remove(&mut self, id: SubscriptionId) {
        if let Some(subscription) = self.all.remove(&id) {
            self.by_topic.remove(&(subscription.topic, id));
            self.by_client.remove(&(subscription.subscriber, id));
            self.expiries.set(id, None);
            self.changed.insert(id);
        }
    }

    pub(super) fn get(&mut self, id: SubscriptionId) -> Option<&mut Subscription> {
        self.all.get_mut(&id)
    }

    /// Changes one, and has it looked at.
    pub(super) fn touch(&mut self, id: SubscriptionId, edit: impl FnOnce(&mut Subscription)) {
        self.all.entry(id).and_modify(edit);
        self.touched.insert(id);
    }

    pub(super) fn touch_all(&mut self, topic: Topic, edit: impl Fn(&mut Subscription)) {
        under(&self.by_topic, topic)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.touch(id, &edit));
    }

    pub(super) fn next_touched(&mut self) -> Option<SubscriptionId> {
        self.touched.pop_first().inspect(|id| _ = self.changed.insert(*id))
    }

    pub(super) fn of(&self, client: ClientKey) -> Vec<SubscriptionId> {
        under(&self.by_client, client).collect()
    }

    pub(super) fn end_all_of(&mut self, client: ClientKey) {
        self.of(client)
            .into_iter()
            .for_each(|id| self.touch(id, |subscription| subscription.ending = Some("rejected")));
    }

    pub(super) fn echo(&mut self, user: UserKey, publication: String, of_aliases: bool) {
        self.touch_all(Topic::Presence(user), |subscription| {
            subscription.echoes.drain(..subscription.echoes.len().saturating_sub(ECHOES - 1));
            subscription.echoes.push_back((publication.clone(), of_aliases));
        });
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty() && self.by_topic.is_empty() && self.by_client.is_empty()
    }
}
