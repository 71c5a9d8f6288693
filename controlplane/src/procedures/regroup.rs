//! Group regroup, user regroup and temporary groups (10.6.2.9 to 10.6.2.12).
//!
//! Each is a group that is made at run time. The constituents of a group regroup are its subgroups.

use super::{ClientKey, Effect, Ending, Notice, Refusal, System, Timer};
use crate::directory::{Group, GroupKey, Id, Permission, UserKey};
use std::collections::{BTreeSet, HashMap, VecDeque};
use talkplane_dataplane::table::Tier;

const MAX_REGROUPS: usize = 10_000;
/// How many cancelled regroups are remembered, for clients that missed the notice.
const REMEMBERED: usize = 1024;

pub(crate) struct RegroupRequest {
    pub(crate) client: ClientKey,
    pub(crate) id: Id,
    /// Without one it is a temporary group, with the default configuration.
    pub(crate) template: Option<GroupKey>,
    pub(crate) regrouped: Regrouped,
    pub(crate) broadcast: bool,
    pub(crate) importance: u8,
}

pub(crate) enum Regrouped {
    Groups(BTreeSet<GroupKey>),
    Users(BTreeSet<UserKey>),
}

struct Regroup {
    template: Option<Id>,
    creator: UserKey,
    regrouped: Regrouped,
}

#[derive(Default)]
pub(super) struct Regroups {
    all: HashMap<GroupKey, Regroup>,
    by_constituent: HashMap<GroupKey, GroupKey>,
    by_user: HashMap<UserKey, BTreeSet<GroupKey>>,
    cancelled: VecDeque<Id>,
}

impl Regroups {
    pub(super) fn contains(&self, group: GroupKey) -> bool {
        self.all.contains_key(&group)
    }

    /// The regroup that a group is a constituent of.
    fn above(&self, group: GroupKey) -> Option<GroupKey> {
        self.by_constituent.get(&group).copied()
    }

    pub(super) fn of_user(&self, user: UserKey) -> impl Iterator<Item = GroupKey> {
        self.by_user.get(&user).into_iter().flatten().copied()
    }

    pub(super) fn sole_broadcaster(&self, group: GroupKey) -> Option<UserKey> {
        self.all
            .get(&group)
            .filter(|regroup| regroup.template.is_none())
            .map(|regroup| regroup.creator)
    }
}

impl System {
    /// 10.6.2.9.2.1, 10.6.2.10.2 and 10.6.2.12.2.1.
    pub(crate) fn regroup(&mut self, mut request: RegroupRequest) -> Result<(), Refusal> {
        self.check_regroup(&request)?;
        let (directory, creator) = (&self.directory, request.client.user);
        let template = request.template.map(|key| directory.group(key));
        let mut group = Group::modelled_on(request.id, template.map(|template| &**template));
        group.broadcast |= request.broadcast && template.is_none();
        group.priority =
            group.priority.max(request.importance.min(directory.user(creator).priority));
        match &mut request.regrouped {
            Regrouped::Groups(groups) => {
                group.subgroups =
                    groups.iter().map(|&key| directory.group(key).id.clone()).collect()
            }
            Regrouped::Users(users) => {
                users.extend(template.is_none().then_some(creator));
                group.members = users.iter().map(|&key| directory.user(key).id.clone()).collect();
            }
        }
        tracing::info!(group = %group.id, by = %directory.user(creator).id, "a regroup was formed");
        self.regroups.cancelled.retain(|id| *id != group.id);
        let regroup = Regroup {
            template: template.map(|template| template.id.clone()),
            creator,
            regrouped: request.regrouped,
        };

        let key = self.directory.add_group(group);
        match &regroup.regrouped {
            Regrouped::Groups(groups) => {
                for &constituent in groups {
                    self.regroups.by_constituent.insert(constituent, key);
                    if let Some((call, _)) = self.call_of(constituent) {
                        self.end_call(call, Ending::Regrouped);
                    }
                }
            }
            Regrouped::Users(users) => {
                for &user in users {
                    self.regroups.by_user.entry(user).or_default().insert(key);
                    self.clients
                        .keys_of(user)
                        .into_iter()
                        .for_each(|client| _ = self.clients.set_affiliated(client, key, true));
                }
            }
        }
        self.regroups.all.insert(key, regroup);
        for client in self.audience(key) {
            self.tell_of_regroup(client, key);
            self.effect(Effect::PresenceChanged(client.user));
        }
        Ok(())
    }

    /// Whether a client may form regroups at all, which it is told before anything else.
    pub(crate) fn check_regrouper(&self, client: ClientKey) -> Result<(), Refusal> {
        self.clients.get(client)?;
        self.check_permission(client.user, Permission::Regroup)
    }

    fn check_regroup(&self, request: &RegroupRequest) -> Result<(), Refusal> {
        self.check_regrouper(request.client)?;
        if self.directory.is_taken(request.id.as_str()) {
            return Err(Refusal::RegroupIdTaken);
        } else if self.regroups.all.len() >= MAX_REGROUPS {
            return Err(Refusal::NoRoom);
        }
        match &request.regrouped {
            Regrouped::Users(users) if users.is_empty() => Err(Refusal::Unreachable),
            Regrouped::Users(_) => Ok(()),
            Regrouped::Groups(groups) => {
                groups.iter().try_for_each(|&key| match self.directory.group(key) {
                    group if group.template => Err(Refusal::Template),
                    group if group.disabled => Err(Refusal::Disabled),
                    _ if self.regroups.contains(key) || self.regroups.above(key).is_some() => {
                        Err(Refusal::Regrouped)
                    }
                    _ if self.tier_of(key) == Tier::Emergency => {
                        Err(Refusal::ConstituentInEmergency)
                    }
                    _ => Ok(()),
                })
            }
        }
    }

    /// 10.6.2.9.2.2, 10.6.2.10.3 and 10.6.2.12.2.2.
    pub(crate) fn cancel_regroup(&mut self, client: ClientKey, id: &Id) -> Result<(), Refusal> {
        self.clients.get(client)?;
        self.check_permission(client.user, Permission::Regroup)
            .or(Err(Refusal::MayNotCancelRegroup))?;
        let key = self
            .directory
            .find_group(id.as_str())
            .filter(|&key| self.regroups.contains(key))
            .ok_or(Refusal::NoSuchRegroup)?;
        if self.tier_of(key) == Tier::Emergency {
            return Err(Refusal::RegroupInEmergency);
        }

        tracing::info!(group = %id, by = %self.directory.user(client.user).id, "a regroup was cancelled");
        if let Some((call, _)) = self.call_of(key) {
            self.end_call(call, Ending::RegroupCancelled);
        }
        let members = self.audience(key);
        for &member in &members {
            self.clients.set_affiliated(member, key, false);
            self.effect(Effect::Tell(member, Notice::RegroupCancelled(id.clone())));
            self.effect(Effect::PresenceChanged(member.user));
        }
        self.unbind_aliases(key, members.iter().map(|member| member.user));
        self.abandon_selections(key);
        match self.regroups.all.remove(&key).map(|regroup| regroup.regrouped) {
            Some(Regrouped::Groups(groups)) => {
                groups.iter().for_each(|group| _ = self.regroups.by_constituent.remove(group))
            }
            Some(Regrouped::Users(users)) => users
                .into_iter()
                .for_each(|user| _ = self.regroups.by_user.entry(user).or_default().remove(&key)),
            None => {}
        }
        self.urgencies.remove(&key);
        self.timers.set(Timer::Emergency(key), None);
        self.directory.remove_group(key);
        self.regroups.cancelled.truncate(REMEMBERED - 1);
        self.regroups.cancelled.push_front(id.clone());
        Ok(())
    }

    /// A client that calls a constituent has missed the notice, and gets it again (10.6.2.9.5.1).
    pub(super) fn check_not_regrouped(
        &mut self,
        client: ClientKey,
        group: GroupKey,
    ) -> Result<(), Refusal> {
        let Some(regroup) = self.regroups.above(group) else { return Ok(()) };
        self.tell_of_regroup(client, regroup);
        self.offer_running_calls(client);
        Err(Refusal::Regrouped)
    }

    /// A client calls a group that does not exist. It may have missed a cancellation (10.6.2.9.5.2).
    pub(crate) fn check_not_cancelled(
        &mut self,
        client: ClientKey,
        id: &str,
    ) -> Result<(), Refusal> {
        let Some(id) = self.regroups.cancelled.iter().find(|cancelled| cancelled.as_str() == id)
        else {
            return Ok(());
        };
        self.effect(Effect::Tell(client, Notice::RegroupCancelled(id.clone())));
        self.offer_running_calls(client);
        Err(Refusal::NoSuchRegroup)
    }

    /// The regroups that affiliation to a group makes a client part of.
    pub(super) fn regroups_over(&self, group: GroupKey) -> impl Iterator<Item = GroupKey> {
        self.directory
            .with_parents(group)
            .into_iter()
            .skip(1)
            .filter(|&parent| self.regroups.contains(parent))
    }

    /// Does nothing unless the group is a regroup.
    pub(super) fn tell_of_regroup(&mut self, client: ClientKey, key: GroupKey) {
        if let Some(regroup) = self.regroups.all.get(&key) {
            let notice = Notice::Regrouped {
                group: self.directory.group(key).clone(),
                template: regroup.template.clone(),
            };
            self.effect(Effect::Tell(client, notice));
        }
    }
}
