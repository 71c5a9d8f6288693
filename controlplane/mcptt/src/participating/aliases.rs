//! Functional aliases: who holds them, and which one a user takes into a call (TS 24.379 9A).

use crate::effect::Effect;
use crate::outbox::{Message, Outbox};
use crate::refusal::Refusal;
use crate::rights::{require, require_service};
use crate::stored::SavedAliases;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use talkplane_directory::{AliasKey, Directory, GroupKey, Id, Permission, Service, UserKey};

/// The functional aliases that are active, and the groups that they are bound to.
#[derive(Default)]
pub(crate) struct Aliases {
    /// Each alias's holders, in the order in which they activated it.
    holders: HashMap<AliasKey, Vec<UserKey>>,
    /// What each user has asked for: true if it has it, and false if it could take it over.
    wanted: HashMap<UserKey, BTreeMap<AliasKey, bool>>,
    bindings: HashMap<UserKey, BTreeMap<GroupKey, AliasKey>>,
}

impl Aliases {
    /// Replaces a user's aliases. One that has all its holders is activated only by taking it over.
    pub(crate) fn set(
        &mut self,
        user: UserKey,
        wanted: &[Id],
        takes_over: bool,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<(), Refusal> {
        let profile = directory.user(user);
        let wanted = wanted.iter().filter(|&id| profile.alias.as_ref() != Some(id));
        let wanted: Option<BTreeSet<_>> =
            wanted.map(|id| directory.find_alias(id.as_str(), user)).collect();
        let wanted = wanted.ok_or(Refusal::AliasNotPermitted)?;
        if takes_over {
            require(profile, Permission::TakeOverAlias)?;
        }

        let before = self.wanted.get(&user).cloned().unwrap_or_default();
        let touched: BTreeSet<_> = before.keys().chain(&wanted).copied().collect();
        for (alias, is_held) in before {
            if !is_held || !wanted.contains(&alias) {
                self.give_up(user, alias);
            }
        }
        for alias in wanted {
            if !self.holds(user, alias) {
                self.activate(user, alias, takes_over, directory, out);
            }
        }
        announce(user, touched, directory, out);
        Ok(())
    }

    /// Makes an alias the one that a user takes into these groups' calls, or ends that (9A.4).
    pub(crate) fn bind(
        &mut self,
        user: UserKey,
        alias: &Id,
        groups: &[GroupKey],
        binds: bool,
        directory: &Directory,
    ) -> Result<(), Refusal> {
        require_service(directory.user(user), Service::BindAlias)?;
        let alias = directory.find_alias(alias.as_str(), user);
        let alias = alias.ok_or(Refusal::Denied(Service::BindAlias))?;
        for &group in groups {
            directory.membership(group, user).ok_or(Refusal::NotMember)?;
            if self.bound(user, group).is_some_and(|bound| bound != alias) {
                return Err(Refusal::BindingClashes);
            }
        }
        let bound = self.bindings.entry(user).or_default();
        for &group in groups {
            if binds {
                bound.insert(group, alias)
            } else {
                bound.remove(&group)
            };
        }
        Ok(())
    }

    /// The users who hold an alias, those who always have it included.
    pub(crate) fn holders<'a>(
        &'a self,
        id: &Id,
        directory: &'a Directory,
    ) -> impl Iterator<Item = UserKey> + use<'a> {
        let alias = directory.find_any_alias(id.as_str());
        let active = alias.and_then(|alias| self.holders.get(&alias));
        active.into_iter().flatten().chain(directory.labelled(id.as_str())).copied()
    }

    /// A user's aliases: true if it has one, and false if it could take it over.
    pub(crate) fn of<'a>(
        &'a self,
        user: UserKey,
        directory: &'a Directory,
    ) -> impl Iterator<Item = (&'a Id, bool)> {
        let fixed = directory.user(user).alias.iter().map(|id| (id, true));
        let wanted = self.wanted.get(&user).into_iter().flatten();
        fixed.chain(wanted.map(|(alias, is_held)| (&directory.alias(*alias).id, *is_held)))
    }

    /// Whether a user may call under an alias (TS 23.379 10.6.2.3.1.1.2 step 3). A partner checks its own users'.
    pub(crate) fn is_active(&self, user: UserKey, id: &Id, directory: &Directory) -> bool {
        directory.user(user).is_partner || self.of(user, directory).any(|own| own == (id, true))
    }

    /// The alias that a user has in a call: the first active one of that named, that bound to the group, and
    /// its fixed one.
    pub(crate) fn for_call(
        &self,
        user: UserKey,
        group: Option<GroupKey>,
        named: Option<&Id>,
        directory: &Directory,
    ) -> Option<Id> {
        let named = named.filter(|id| self.is_active(user, id, directory));
        let bound = group.and_then(|group| self.bound(user, group));
        let bound = bound.filter(|&alias| self.holds(user, alias));
        let bound = bound.map(|alias| &directory.alias(alias).id);
        named.or(bound).or(directory.user(user).alias.as_ref()).cloned()
    }

    /// Deactivates the aliases of a user whose last client has signed out.
    pub(crate) fn release(&mut self, user: UserKey) {
        for alias in self.wanted.remove(&user).unwrap_or_default().into_keys() {
            self.give_up(user, alias);
        }
    }

    /// Takes each alias from the holders that it no longer lists.
    pub(crate) fn follow_directory(&mut self, directory: &Directory, out: &mut Outbox) {
        let held = self.holders.iter();
        let held = held.flat_map(|(&alias, users)| users.iter().map(move |&user| (user, alias)));
        let is_lost = |&(user, alias): &(UserKey, AliasKey)| {
            directory.find_alias(directory.alias(alias).id.as_str(), user) != Some(alias)
        };
        for (user, alias) in Vec::from_iter(held.filter(is_lost)) {
            self.give_up(user, alias);
            announce(user, [alias], directory, out);
        }
    }

    /// Ends the bindings to a group that is about to be removed.
    pub(crate) fn forget_group(&mut self, group: GroupKey) {
        self.bindings.retain(|_, bound| bound.remove(&group).is_none() || !bound.is_empty());
    }

    /// What is stored of a user's aliases.
    pub(crate) fn saved(&self, user: UserKey, directory: &Directory) -> SavedAliases {
        let id = |alias| directory.alias(alias).id.clone();
        let held = self.wanted.get(&user).into_iter().flatten().filter(|(_, is_held)| **is_held);
        let bound = self.bindings.get(&user).into_iter().flatten();
        SavedAliases {
            active: held.map(|(&alias, _)| id(alias)).collect(),
            bound: bound
                .map(|(&group, &alias)| (id(alias), directory.group(group).id.clone()))
                .collect(),
        }
    }

    /// Gives a user what was stored of its aliases, less whatever it may no longer have.
    pub(crate) fn restore(
        &mut self,
        user: UserKey,
        mut saved: SavedAliases,
        is_signed_in: bool,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        if is_signed_in {
            saved.active.retain(|id| directory.find_alias(id.as_str(), user).is_some());
            let _ = self.set(user, &saved.active, false, directory, out);
        }
        for (alias, group) in saved.bound {
            if let Some(alias) = directory.find_alias(alias.as_str(), user)
                && let Some(group) = directory.find_group(group.as_str())
            {
                self.bindings.entry(user).or_default().insert(group, alias);
            }
        }
    }

    /// Gives a user an alias if there is room, or if it takes it over from its first holder.
    fn activate(
        &mut self,
        user: UserKey,
        alias: AliasKey,
        takes_over: bool,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let holders = self.holders.entry(alias).or_default();
        let is_full = holders.len() >= directory.alias(alias).max_holders();
        let rival = holders.first().copied().filter(|_| is_full);
        let gets_it = rival.is_none() || takes_over;
        holders.extend(gets_it.then_some(user));
        if gets_it || directory.user(user).may(Permission::TakeOverAlias) {
            self.wanted.entry(user).or_default().insert(alias, gets_it);
        }
        if takes_over && let Some(rival) = rival {
            self.give_up(rival, alias);
            announce(rival, [alias], directory, out);
        }
    }

    fn holds(&self, user: UserKey, alias: AliasKey) -> bool {
        self.wanted.get(&user).and_then(|wanted| wanted.get(&alias)) == Some(&true)
    }

    fn bound(&self, user: UserKey, group: GroupKey) -> Option<AliasKey> {
        self.bindings.get(&user)?.get(&group).copied()
    }

    fn give_up(&mut self, user: UserKey, alias: AliasKey) {
        self.holders.entry(alias).or_default().retain(|&holder| holder != user);
        self.wanted.entry(user).and_modify(|wanted| _ = wanted.remove(&alias));
    }
}

/// Tells subscribers and the controlling function that a user has gained or lost these aliases.
fn announce(
    user: UserKey,
    aliases: impl IntoIterator<Item = AliasKey>,
    directory: &Directory,
    out: &mut Outbox,
) {
    let ids = aliases.into_iter().map(|alias| directory.alias(alias).id.clone());
    out.effect(Effect::PresenceChanged(user));
    out.send(Message::AliasesChanged(user, ids.collect()));
}
