//! How clients, partners and groups stand to each other.

use super::Directory;
use crate::User;
use crate::group::Origin;
use crate::keys::{ClientKey, GroupKey, PartnerKey, UserKey};
use crate::values::Id;
use std::sync::Arc;

#[doc(hidden)]
impl Directory {
    /// Every group, in no order.
    pub fn group_keys(&self) -> impl Iterator<Item = GroupKey> {
        self.groups.keys().copied()
    }

    /// The user whom a typed name stands for: the user part of its ID, or either of its identities with or without `sip:`.
    pub fn find_login(&self, name: &str) -> Option<&Arc<User>> {
        let name = name.trim();
        let id = Id::try_from(if name.contains(':') { name.into() } else { format!("sip:{name}") });
        let key = self.find_user_by_name(name).or_else(|| self.find_user(id.ok()?.as_str()))?;
        Some(self.user(key))
    }

    /// The partner through which a client reaches us, unless it is one of ours.
    pub fn partner_behind(&self, client: ClientKey) -> Option<PartnerKey> {
        self.user(client.user)
            .is_partner
            .then_some(PartnerKey((client.number & !ClientKey::OWN_LEG) as usize))
    }

    /// Whether a client is one of this system's, and not a partner or a partner's user.
    pub fn is_local(&self, client: ClientKey) -> bool {
        !self.user(client.user).is_partner
    }

    /// The client whose legs and messages serve this one: itself, or its system's trunk client.
    pub fn serving_client(&self, client: ClientKey) -> ClientKey {
        let partner = self.partner_behind(client).filter(|_| !self.has_own_legs(client));
        partner.map_or(client, |partner| self.trunk_client(partner))
    }

    /// Whether a client is one user's with legs of its own: one of ours, or of a partner that has no trunk.
    pub fn has_own_legs(&self, client: ClientKey) -> bool {
        self.is_local(client) || client.number & ClientKey::OWN_LEG != 0
    }

    /// The mirror that a user has to itself of a partner's group.
    pub fn find_mirror_for(&self, user: UserKey, id: &str) -> Option<GroupKey> {
        self.own_mirrors.get(&user)?.get(id).copied()
    }

    /// How many mirrors a user has to itself.
    pub fn count_mirrors_for(&self, user: UserKey) -> usize {
        self.own_mirrors.get(&user).map_or(0, |own| own.len())
    }

    /// The group that an ID stands for to a user.
    pub fn find_group_for(&self, user: UserKey, id: &str) -> Option<GroupKey> {
        self.find_mirror_for(user, id).or_else(|| self.find_group(id))
    }

    /// Whether a client speaks for the partner that controls a group, which has judged it already.
    pub fn is_from_controlling_system(&self, client: ClientKey, group: GroupKey) -> bool {
        let partner = self.partner_behind(client);
        partner.is_some() && self.group(group).controlling_system == partner
    }

    /// Whether a group has not been removed.
    pub fn has_group(&self, group: GroupKey) -> bool {
        self.groups.contains_key(&group)
    }

    /// Whether a group was made at run time. The server affiliates the members of such a group.
    pub fn is_temporary(&self, group: GroupKey) -> bool {
        self.group(group).origin != Origin::Site
    }

    /// Whether a group is one that this site has configured, and so neither temporary nor a partner's.
    pub fn is_configured(&self, group: GroupKey) -> bool {
        !self.is_temporary(group) && self.group(group).controlling_system.is_none()
    }

    /// The regroups that affiliation to a group makes a client part of.
    pub fn regroups_over(&self, group: GroupKey) -> impl Iterator<Item = GroupKey> {
        let parents = self.with_parents(group).into_iter().skip(1);
        parents.filter(|&parent| self.group(parent).origin == Origin::Regroup)
    }

    /// The user that a stored record names: ours, a partner's, or else the server itself.
    pub fn recall_user(&mut self, id: &Id) -> UserKey {
        let partner_user = self.partner_of(id).and_then(|partner| self.partner_user(id, partner));
        partner_user.or(self.find_user(id.as_str())).unwrap_or(ClientKey::OPERATOR.user)
    }
}
