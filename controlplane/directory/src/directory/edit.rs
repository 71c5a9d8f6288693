//! Building a directory, and changing its definitions. One that is replaced keeps its key, so whatever refers to it goes on.

use super::checks::{self, Faults};
use super::{Directory, Named, PartnerSlot};
use crate::adhoc::AdHoc;
use crate::bearers::Bearers;
use crate::definition::{Definition, Edit, Kind, Name};
use crate::fault::Fault;
use crate::group::Group;
use crate::keys::{AliasKey, GroupKey, PartnerKey, UserKey};
use crate::multicast::MulticastPolicy;
use crate::partner::Partner;
use crate::tables::Tables;
use crate::user::User;
use crate::values::{Domain, Id, Place};
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use talkplane_sip::mcptt::{FUNCTION, PRE_ESTABLISHED};

impl Directory {
    /// Builds a directory from a site file's tables. Everything that is named must exist, and nothing may be named twice.
    pub fn new(domain: &Domain, tables: Tables) -> Result<Self, Vec<Fault>> {
        let Tables { users, groups, aliases, partners, ad_hoc, multicast, reach } = tables;
        let own_id = Id::try_from(format!("sip:{FUNCTION}@{domain}"))
            .map_err(|message| vec![Fault { path: vec!["domain".into()], message }])?;
        let users = users.into_iter().map(|user| Definition::User(Arc::new(user.hashed(domain))));
        let partners = partners
            .into_iter()
            .map(|partner| Definition::Partner(Arc::new(partner.hashed(domain))));
        let groups = groups.into_iter().map(|group| Definition::Group(Arc::new(group)));
        let aliases = aliases.into_iter().map(|alias| Definition::Alias(Arc::new(alias)));
        let definitions = users.chain(partners).chain(groups).chain(aliases);
        let edits: Vec<Edit> =
            definitions.map(|definition| (definition.name(), Some(definition))).collect();

        let mut directory = Self::empty(domain.clone(), own_id, reach, multicast);
        let mut faults = Faults::up_to(usize::MAX);
        directory.apply(&edits, &mut faults);
        Self::refuse_reserved(&edits, |_| true, &mut faults);
        directory.find_warnings(&edits, &mut faults);
        let found = faults.found;
        let in_table = |(at, fault): (usize, Fault)| {
            let ((kind, _), _) = &edits[at];
            let index = at - edits.partition_point(|((other, _), _)| other < kind);
            let path = [kind.name().into(), index.to_string()].into_iter().chain(fault.path);
            Fault { path: path.collect(), ..fault }
        };
        let faults: Vec<_> =
            found.into_iter().map(in_table).chain(directory.set_ad_hoc(ad_hoc)).collect();
        if faults.is_empty() { Ok(directory) } else { Err(faults) }
    }

    fn empty(
        domain: Domain,
        own_id: Id,
        own_addresses: Option<(Vec<Place>, Vec<IpAddr>)>,
        multicast: MulticastPolicy,
    ) -> Self {
        let reserved = [FUNCTION, PRE_ESTABLISHED]
            .map(|name| (format!("sip:{name}@{domain}"), Named::Reserved));
        Self {
            users: vec![Arc::new(User::operator(own_id.clone()))],
            ids: reserved.into(),
            domain,
            own_id,
            own_addresses,
            ad_hoc: AdHoc::default(),
            ad_hoc_template: None,
            partners: Vec::new(),
            partner_users: 0,
            labelled: HashMap::new(),
            groups: HashMap::new(),
            aliases: Vec::new(),
            users_by_name: HashMap::new(),
            own_mirrors: HashMap::new(),
            stand_ins: HashMap::new(),
            next_group: 0,
            bearers: Bearers::new(multicast),
            staged: HashMap::new(),
        }
    }

    /// A directory for the same server, with nothing in it.
    pub(crate) fn emptied(&self) -> Self {
        Self::empty(
            self.domain.clone(),
            self.own_id.clone(),
            self.own_addresses.clone(),
            self.bearers.policy.clone(),
        )
    }

    /// All that a site file has defined.
    #[doc(hidden)]
    pub fn definitions(&self) -> impl Iterator<Item = Definition> {
        let users =
            self.users_by_name.values().map(|&user| Definition::User(self.user(user).clone()));
        let partners = self.partners.iter().map(|slot| Definition::Partner(slot.partner.clone()));
        let groups = self.groups.values().map(|entry| Definition::Group(entry.group.clone()));
        let aliases = self.aliases.iter().map(|(alias, _)| Definition::Alias(alias.clone()));
        users.chain(partners).chain(groups).chain(aliases)
    }

    /// Finds what has no effect in edits that have been made.
    pub(crate) fn find_warnings(&self, edits: &[Edit], warnings: &mut Faults) {
        checks::idle_entries(self, edits, warnings);
    }
}

#[doc(hidden)]
impl Directory {
    /// Makes edits that are known to have no fault. They may be one of the [`crate::steps`] of a larger change.
    pub fn apply_checked(&mut self, edits: &[Edit]) {
        self.apply(edits, &mut Faults::up_to(0));
    }

    /// Makes the edits, which are in the order of their kinds. After a fault the directory is fit only to be thrown away.
    pub(crate) fn apply(&mut self, edits: &[Edit], faults: &mut Faults) {
        let kept: Vec<_> = edits
            .iter()
            .map(|(name, definition)| self.withdraw(name, definition.is_none()))
            .collect();
        let puts =
            || {
                edits.iter().zip(&kept).enumerate().filter_map(|(at, ((_, definition), kept))| {
                    Some((at, definition.as_ref()?, *kept))
                })
            };
        let (mut users, mut groups) = (Vec::new(), Vec::new());
        for (at, definition, kept) in puts() {
            faults.begin_edit(at);
            match definition {
                Definition::User(user) => {
                    users.push((at, self.put_user(user, kept.map(UserKey), faults)))
                }
                Definition::Partner(partner) => {
                    self.put_partner(partner, kept.map(PartnerKey), faults)
                }
                Definition::Group(group) => {
                    groups.push((at, self.put_group(group, kept.map(GroupKey), faults)))
                }
                Definition::Alias(_) => {}
            }
        }
        groups.iter().for_each(|&(_, key)| self.link_subgroups(key));
        self.deal_bearers();
        if faults.are_wanted() {
            checks::check_groups(self, &groups, faults);
            self.check_bearers(&groups, faults);
        }
        for (at, key) in users {
            faults.begin_edit(at);
            checks::check_user(self, key, faults);
            self.label(key);
        }
        for (at, definition, kept) in puts() {
            let Definition::Alias(alias) = definition else { continue };
            faults.begin_edit(at);
            checks::check_free(self, &alias.id, "id", faults);
            if faults.are_wanted() {
                faults.check("users", &alias.users, |id| checks::unless_user(self, id));
            }
            let users = match self.staged.remove(alias.id.as_str()) {
                Some(staged) => staged.users,
                None => alias.users.iter().filter_map(|id| self.find_user(id.as_str())).collect(),
            };
            let index = place(&mut self.aliases, kept, (alias.clone(), users));
            self.ids.insert(alias.id.to_string(), Named::Alias(AliasKey(index)));
        }
    }

    /// Frees the names of a definition that is to be replaced or removed, and returns its key.
    fn withdraw(&mut self, (kind, id): &Name, removes: bool) -> Option<usize> {
        let index = match (kind, self.ids.get(id).copied()) {
            (Kind::Partner, _) => return self.withdraw_partner(id, removes),
            (Kind::User, Some(Named::User(key)))
                if self.user(key).id.as_str() == id && !self.user(key).is_partner =>
            {
                let user = self.user(key).clone();
                // In an earlier step of the same change, another user may have taken its names over.
                if self.find_user_by_name(&user.id.name()) == Some(key) {
                    self.users_by_name.remove(&user.id.name());
                }
                if self.find_user(user.public_id()) == Some(key) {
                    self.ids.remove(user.public_id());
                }
                for label in user.labels() {
                    if self
                        .labelled
                        .get_mut(label)
                        .is_some_and(|users| users.remove(&key) && users.is_empty())
                    {
                        self.labelled.remove(label);
                        if let Some(Named::Label) = self.ids.get(label) {
                            self.ids.remove(label);
                        }
                    }
                }
                key.0
            }
            (Kind::Group, Some(Named::Group(key))) => {
                if removes {
                    self.remove_group(key)
                } else {
                    self.unlink_subgroups(key)
                }
                key.0
            }
            (Kind::Alias, Some(Named::Alias(key))) => {
                self.aliases[key.0].1.clear();
                key.0
            }
            _ => return None,
        };
        self.ids.remove(id);
        Some(index)
    }

    fn withdraw_partner(&mut self, domain: &str, removes: bool) -> Option<usize> {
        let key = self.find_partner(domain)?;
        self.partners[key.0].is_removed = removes;
        let trunk_user = self.partners[key.0].trunk_user;
        self.ids.remove(self.users[trunk_user.0].id.as_str());
        if removes {
            let (before, users) = (self.ids.len(), &self.users);
            self.ids.retain(|_, named| !matches!(named, Named::User(user) if users[user.0].is_partner && users[user.0].id.domain() == domain));
            self.partner_users -= before - self.ids.len();
        }
        Some(key.0)
    }

    fn put_user(
        &mut self,
        user: &Arc<User>,
        kept: Option<UserKey>,
        faults: &mut Faults,
    ) -> UserKey {
        let key = UserKey(place(&mut self.users, kept.map(|key| key.0), user.clone()));
        let namesake = self.users_by_name.insert(user.id.name(), key);
        if let (true, Some(other)) = (checks::check_free(self, &user.id, "id", faults), namesake) {
            faults.add(
                &[&"id"],
                format!(
                    "it signs in under the same name as {}; change the part before the @",
                    self.user(other).id
                ),
            );
        }
        self.ids.insert(user.id.to_string(), Named::User(key));
        if let Some(public) = user.sip_id.as_ref().filter(|public| **public != user.id) {
            checks::check_free(self, public, "sip_id", faults);
            self.ids.insert(public.to_string(), Named::User(key));
        }
        key
    }

    fn label(&mut self, key: UserKey) {
        let user = self.user(key).clone();
        user.labels()
            .for_each(|label| _ = self.labelled.entry(label.into()).or_default().insert(key));
        user.alias
            .iter()
            .for_each(|alias| _ = self.ids.entry(alias.to_string()).or_insert(Named::Label));
    }

    fn put_partner(
        &mut self,
        partner: &Arc<Partner>,
        kept: Option<PartnerKey>,
        faults: &mut Faults,
    ) {
        let id = Id::try_from(format!("sip:{FUNCTION}@{}", partner.domain))
            .ok()
            .filter(|id| !self.is_taken(id.as_str()));
        checks::check_partner(self, partner, id.is_some(), kept.is_none(), faults);
        let Some(id) = id else { return };
        for partner_user in self
            .users
            .iter_mut()
            .filter(|user| user.is_partner && user.id.domain() == partner.domain.0)
        {
            *partner_user = Arc::new(User::of_partner(partner_user.id.clone(), partner));
        }
        let mut user = User::of_partner(id.clone(), partner);
        user.password_hash.clone_from(&partner.password_hash);
        let trunk_user = UserKey(place(
            &mut self.users,
            kept.map(|key| self.partners[key.0].trunk_user.0),
            Arc::new(user),
        ));
        self.ids.insert(id.to_string(), Named::User(trunk_user));
        place(
            &mut self.partners,
            kept.map(|key| key.0),
            PartnerSlot { partner: partner.clone(), trunk_user, is_removed: false },
        );
    }

    fn put_group(
        &mut self,
        group: &Arc<Group>,
        kept: Option<GroupKey>,
        faults: &mut Faults,
    ) -> GroupKey {
        checks::check_free(self, &group.id, "id", faults);
        let staged = self.staged.remove(group.id.as_str()).map(|staged| staged.members);
        let members = staged.unwrap_or_else(|| {
            for id in &group.members {
                self.partner_of(id).into_iter().for_each(|own| _ = self.partner_user(id, own));
            }
            self.find_members(group)
        });
        let key = kept.unwrap_or_else(|| self.new_group_key());
        self.enter_group(key, group.clone(), members);
        key
    }

    /// Replaces the policy of ad hoc calls, and returns its faults. It must follow any change of groups, since it
    /// looks for the template.
    pub fn set_ad_hoc(&mut self, policy: AdHoc) -> Vec<Fault> {
        let fault = |key: &str, message| Fault { path: vec!["adhoc".into(), key.into()], message };
        let named = policy.template.as_ref().map(|id| checks::group_or_fault(self, id)).transpose();
        let first = || {
            self.groups.iter().filter(|(_, entry)| entry.group.template).map(|(key, _)| *key).min()
        };
        self.ad_hoc_template = named.clone().ok().flatten().or_else(first);
        let faults =
            Group::modelled_on(self.own_id.clone(), None).made_ad_hoc(&policy).faults().into_iter();
        self.ad_hoc = policy;
        let faults = faults.map(|(keys, message)| {
            fault(&keys.concat(), message.replace(", and no less than min_participants", ""))
        });
        named.err().map(|message| fault("template", message)).into_iter().chain(faults).collect()
    }
}

/// Replaces the item at `index`, or adds one. Returns where it is.
fn place<T>(items: &mut Vec<T>, index: Option<usize>, item: T) -> usize {
    match index {
        Some(index) => items[index] = item,
        None => items.push(item),
    }
    index.unwrap_or(items.len() - 1)
}
