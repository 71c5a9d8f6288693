//! The regroups and temporary groups that exist, are proposed, or were cancelled lately.

use crate::effect::{RegroupNotice, RequestId};
use crate::request::RegroupRequest;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use talkplane_directory::{GroupKey, Id, PartnerKey, UserKey};

const MAX_REGROUPS: usize = 10_000;
/// How many cancelled regroups are remembered, for clients that missed the notice.
const MAX_CANCELLED: usize = 1024;

/// One regroup or temporary group.
pub(crate) struct Regroup {
    pub(crate) notice: Arc<RegroupNotice>,
    pub(crate) creator: UserKey,
    pub(crate) constituents: BTreeSet<GroupKey>,
    /// The users of ours that it names.
    pub(crate) users: BTreeSet<UserKey>,
}

/// A request that waits for partners: first to check it, and then to carry it out.
pub(crate) struct Proposal {
    pub(crate) request: RegroupRequest,
    pub(crate) awaited: BTreeSet<PartnerKey>,
    pub(crate) is_formed: bool,
}

/// Every regroup.
#[derive(Default)]
pub(crate) struct Regroups {
    all: HashMap<GroupKey, Regroup>,
    by_constituent: HashMap<GroupKey, GroupKey>,
    by_user: HashMap<UserKey, BTreeSet<GroupKey>>,
    cancelled: VecDeque<Id>,
    proposals: HashMap<RequestId, Proposal>,
}

impl Regroups {
    pub(crate) fn get(&self, group: GroupKey) -> Option<&Regroup> {
        self.all.get(&group)
    }

    pub(crate) fn contains(&self, group: GroupKey) -> bool {
        self.all.contains_key(&group)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = GroupKey> {
        self.all.keys().copied()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.all.len() + self.proposals.len() >= MAX_REGROUPS
    }

    /// The regroup that a group is a constituent of.
    pub(crate) fn containing(&self, constituent: GroupKey) -> Option<GroupKey> {
        self.by_constituent.get(&constituent).copied()
    }

    /// The regroups that name a user.
    pub(crate) fn of_user(&self, user: UserKey) -> impl Iterator<Item = GroupKey> + use<'_> {
        self.by_user.get(&user).into_iter().flatten().copied()
    }

    /// The creator of a temporary group, who alone may start a broadcast on it (TS 23.379 10.6.2.10).
    pub(crate) fn sole_broadcaster(&self, group: GroupKey) -> Option<UserKey> {
        let temporary = self.all.get(&group).filter(|regroup| regroup.notice.template.is_none());
        temporary.map(|regroup| regroup.creator)
    }

    /// The ID of a regroup that was cancelled lately, if this is one.
    pub(crate) fn cancelled(&self, id: &str) -> Option<&Id> {
        self.cancelled.iter().find(|cancelled| cancelled.as_str() == id)
    }

    pub(crate) fn insert(&mut self, key: GroupKey, regroup: Regroup) {
        self.cancelled.retain(|id| *id != regroup.notice.id);
        self.by_constituent.extend(regroup.constituents.iter().map(|&group| (group, key)));
        for &user in &regroup.users {
            self.by_user.entry(user).or_default().insert(key);
        }
        self.all.insert(key, regroup);
    }

    /// Removes a regroup, and remembers that it was cancelled.
    pub(crate) fn remove(&mut self, key: GroupKey) -> Option<Regroup> {
        let regroup = self.all.remove(&key)?;
        for group in &regroup.constituents {
            self.by_constituent.remove(group);
        }
        for &user in &regroup.users {
            self.by_user.entry(user).or_default().remove(&key);
        }
        self.cancelled.truncate(MAX_CANCELLED - 1);
        self.cancelled.push_front(regroup.notice.id.clone());
        Some(regroup)
    }

    pub(crate) fn is_proposed(&self, id: &Id) -> bool {
        self.proposals.values().any(|proposal| proposal.request.id == *id)
    }

    pub(crate) fn propose(&mut self, id: RequestId, proposal: Proposal) {
        self.proposals.insert(id, proposal);
    }

    /// Takes a partner's consent. Returns the proposal, and forgets it, if that was the last.
    pub(crate) fn consent(&mut self, id: RequestId, partner: PartnerKey) -> Option<Proposal> {
        let awaited = &mut self.proposals.get_mut(&id)?.awaited;
        awaited.remove(&partner);
        if awaited.is_empty() { self.withdraw(id) } else { None }
    }

    pub(crate) fn withdraw(&mut self, id: RequestId) -> Option<Proposal> {
        self.proposals.remove(&id)
    }
}
