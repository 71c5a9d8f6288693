//! Functional aliases: who holds them, and which one a user takes into a call (TS 24.379 9A).

use super::{ClientKey, Effect, Refusal, System};
use crate::directory::{AliasKey, GroupKey, Id, Permission, Service, UserKey};
use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Default)]
pub(super) struct Aliases {
    /// In the order in which they activated it.
    holders: HashMap<AliasKey, Vec<UserKey>>,
    /// What each user has asked for: true if it has it, and false if it could take it over.
    wanted: HashMap<UserKey, BTreeMap<AliasKey, bool>>,
    bindings: HashMap<UserKey, BTreeMap<GroupKey, AliasKey>>,
}

impl Aliases {
    fn holds(&self, user: UserKey, alias: AliasKey) -> bool {
        self.wanted.get(&user).and_then(|wanted| wanted.get(&alias)) == Some(&true)
    }

    fn bound(&self, user: UserKey, group: GroupKey) -> Option<AliasKey> {
        self.bindings.get(&user)?.get(&group).copied()
    }

    pub(super) fn bind(&mut self, user: UserKey, group: GroupKey, alias: AliasKey) {
        self.bindings.entry(user).or_default().insert(group, alias);
    }

    fn unbind(&mut self, user: UserKey, group: GroupKey) {
        self.bindings.entry(user).and_modify(|bound| _ = bound.remove(&group));
    }

    fn give_up(&mut self, user: UserKey, alias: AliasKey) {
        self.holders.entry(alias).or_default().retain(|&holder| holder != user);
        self.wanted.entry(user).or_default().remove(&alias);
    }
}

impl System {
    /// Replaces a user's aliases. One that has all its holders is activated only by taking it over.
    pub fn set_aliases(
        &mut self,
        client: ClientKey,
        wanted: &[Id],
        take_over: bool,
    ) -> Result<(), Refusal> {
        self.clients.get(client)?;
        let (user, profile) = (client.user, self.directory.user(client.user).clone());
        let wanted = wanted.iter().filter(|&id| profile.alias.as_ref() != Some(id));
        let wanted: Option<BTreeSet<_>> =
            wanted.map(|id| self.directory.find_alias(id.as_str(), user)).collect();
        let (wanted, may_take_over) =
            (wanted.ok_or(Refusal::AliasNotPermitted)?, profile.may(Permission::TakeOverAlias));
        if take_over && !may_take_over {
            return Err(Refusal::NotAllowed(Permission::TakeOverAlias));
        }

        let before = self.aliases.wanted.get(&user).cloned().unwrap_or_default();
        let touched: BTreeSet<_> = before.keys().chain(&wanted).copied().collect();
        for (alias, _) in
            before.into_iter().filter(|(alias, held)| !held || !wanted.contains(alias))
        {
            self.aliases.give_up(user, alias);
        }
        for alias in wanted {
            if self.aliases.holds(user, alias) {
                continue;
            }
            let holders = self.aliases.holders.entry(alias).or_default();
            let rival = holders
                .first()
                .copied()
                .filter(|_| holders.len() >= self.directory.alias(alias).max_holders());
            let gets_it = rival.is_none() || take_over;
            holders.extend(gets_it.then_some(user));
            if gets_it || may_take_over {
                self.aliases.wanted.entry(user).or_default().insert(alias, gets_it);
            }
            if let Some(rival) = rival.filter(|_| take_over) {
                self.aliases.give_up(rival, alias);
                self.note_aliases(rival, [alias]);
            }
        }
        self.note_aliases(user, touched);
        Ok(())
    }

    fn note_aliases(&mut self, user: UserKey, aliases: impl IntoIterator<Item = AliasKey>) {
        self.effect(Effect::PresenceChanged(user));
        let ids: Vec<_> =
            aliases.into_iter().map(|alias| self.directory.alias(alias).id.clone()).collect();
        for client in self.clients.keys_of(user) {
            self.reconsider_names(client, &ids.iter().map(Id::as_str).collect::<Vec<_>>());
        }
    }

    pub(super) fn holders_of(&self, id: &Id) -> impl Iterator<Item = UserKey> {
        let holders = self
            .directory
            .find_any_alias(id.as_str())
            .and_then(|alias| self.aliases.holders.get(&alias));
        holders.into_iter().flatten().chain(self.directory.labelled(id.as_str())).copied()
    }

    pub(super) fn drop_aliases(&mut self, user: UserKey) {
        let held = self.aliases.wanted.remove(&user).unwrap_or_default();
        held.into_keys().for_each(|alias| self.aliases.give_up(user, alias));
    }

    /// A user's aliases: true if it has one, and false if it could take it over.
    pub fn aliases_of(&self, user: UserKey) -> impl Iterator<Item = (&Id, bool)> {
        let wanted = self.aliases.wanted.get(&user).into_iter().flatten();
        let own = self.directory.user(user).alias.iter().map(|id| (id, true));
        own.chain(wanted.map(|(alias, held)| (&self.directory.alias(*alias).id, *held)))
    }

    /// Makes an alias the one that a user takes into these groups' calls, or ends that (9A.4).
    pub fn bind_alias(
        &mut self,
        client: ClientKey,
        alias: &Id,
        groups: &[GroupKey],
        bind: bool,
    ) -> Result<(), Refusal> {
        self.clients.get(client)?;
        let user = client.user;
        self.check_service(user, Service::BindAlias)?;
        let alias = self
            .directory
            .find_alias(alias.as_str(), user)
            .ok_or(Refusal::Denied(Service::BindAlias))?;
        for &group in groups {
            self.directory.membership(group, user).ok_or(Refusal::NotMember)?;
            if self.aliases.bound(user, group).is_some_and(|bound| bound != alias) {
                return Err(Refusal::BindingClashes);
            }
        }
        for &group in groups {
            if bind {
                self.aliases.bind(user, group, alias);
            } else {
                self.aliases.unbind(user, group);
            }
        }
        self.effect(Effect::UserChanged(user));
        Ok(())
    }

    /// Each of a user's bindings, as an alias and a group.
    pub(super) fn bindings_of(&self, user: UserKey) -> impl Iterator<Item = (&Id, &Id)> {
        let bound = self.aliases.bindings.get(&user).into_iter().flatten();
        bound.map(|(&group, &alias)| {
            (&self.directory.alias(alias).id, &self.directory.group(group).id)
        })
    }

    /// Takes each alias from the holders that it no longer lists.
    pub(super) fn drop_lost_aliases(&mut self) {
        let held = self
            .aliases
            .holders
            .iter()
            .flat_map(|(&alias, users)| users.iter().map(move |&user| (user, alias)));
        let is_lost = |&(user, alias): &_| {
            self.directory.find_alias(self.directory.alias(alias).id.as_str(), user) != Some(alias)
        };
        for (user, alias) in held.filter(is_lost).collect::<Vec<_>>() {
            self.aliases.give_up(user, alias);
            self.note_aliases(user, [alias]);
        }
    }

    pub(super) fn unbind_aliases(&mut self, group: GroupKey) {
        self.aliases
            .bindings
            .retain(|_, bound| bound.remove(&group).is_none() || !bound.is_empty());
    }

    /// The alias that a request names, which must be active (10.6.2.3.1.1.2 step 3).
    pub(super) fn check_alias(&self, user: UserKey, named: Option<&Id>) -> Result<(), Refusal> {
        // A partner checks its own users' aliases.
        let is_active = |named| {
            self.directory.user(user).is_partner
                || self.aliases_of(user).any(|alias| alias == (named, true))
        };
        if named.is_none_or(is_active) { Ok(()) } else { Err(Refusal::AliasNotActive) }
    }

    /// The first that is active of the one named, the one bound to the group, and the user's own.
    pub(super) fn alias_for(
        &self,
        user: UserKey,
        group: GroupKey,
        named: Option<&Id>,
    ) -> Option<Id> {
        let named = named.filter(|_| self.check_alias(user, named).is_ok());
        let bound =
            self.aliases.bound(user, group).filter(|&alias| self.aliases.holds(user, alias));
        let bound = bound.map(|alias| &self.directory.alias(alias).id);
        named.or(bound).or(self.directory.user(user).alias.as_ref()).cloned()
    }
}
