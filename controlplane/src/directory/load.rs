//! Building the directory from a site file's tables, and finding the mistakes among them.

use super::{
    AdHoc, Alias, AliasKey, Directory, Domain, Group, GroupKey, Id, Named, Partner, User, UserKey,
    is_tag,
};
use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use talkplane_dataplane::table::Multicast;
use talkplane_sip::mcptt::{FUNCTION, PRE_ESTABLISHED};

/// A call has room for a trunk to each.
const MAX_PARTNERS: usize = 16;

/// What a directory is made from.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Tables {
    /// The `[[user]]` tables.
    pub users: Vec<User>,
    /// The `[[group]]` tables.
    pub groups: Vec<Group>,
    /// The `[[alias]]` tables.
    pub aliases: Vec<Alias>,
    /// The `[[partner]]` tables.
    pub partners: Vec<Partner>,
    /// The `[adhoc]` table.
    pub ad_hoc: AdHoc,
}

/// A mistake in those tables.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The keys and list positions that lead to it, such as `group`, `0`, `members`, `2`.
    pub path: Vec<String>,
    /// What is wrong, and what to do.
    pub message: String,
}

#[derive(Default)]
struct Faults(Vec<Fault>);

impl Faults {
    fn add(&mut self, path: &[&dyn ToString], message: String) {
        self.0.push(Fault { path: path.iter().map(|step| step.to_string()).collect(), message });
    }

    /// Checks each ID of a list.
    fn check(
        &mut self,
        (table, index, key): (&str, usize, &str),
        ids: &[Id],
        fault: impl Fn(&Id) -> Option<String>,
    ) {
        for (at, message) in ids.iter().enumerate().filter_map(|(at, id)| Some((at, fault(id)?))) {
            self.add(&[&table, &index, &key, &at], message);
        }
    }
}

impl Directory {
    /// Checks that everything named exists, and that nothing is named twice.
    pub fn new(domain: &Domain, tables: Tables) -> Result<Self, Vec<Fault>> {
        let Tables { users, groups, aliases, partners, ad_hoc } = tables;
        let own_id = Id::try_from(format!("sip:{FUNCTION}@{domain}"))
            .map_err(|message| vec![Fault { path: vec!["domain".into()], message }])?;
        let mut directory = Self {
            own_id,
            ad_hoc,
            ad_hoc_template: None,
            partners: Vec::new(),
            guests: 0,
            labelled: HashMap::new(),
            users: Vec::new(),
            groups: HashMap::new(),
            aliases: Vec::new(),
            users_by_name: HashMap::new(),
            next_group: 0,
            ids: [FUNCTION, PRE_ESTABLISHED]
                .map(|name| (format!("sip:{name}@{domain}"), Named::Reserved))
                .into(),
        };
        let (mut faults, own_users) = (Faults::default(), users.len());
        for (index, user) in users.into_iter().enumerate() {
            directory.load_user(index, user, &mut faults);
        }
        for (index, partner) in partners.into_iter().enumerate() {
            directory.load_partner(index, partner, &mut faults);
        }
        for (index, group) in groups.into_iter().enumerate() {
            directory.check_free(&group.id, &[&"group", &index, &"id"], &mut faults);
            for id in &group.members {
                directory
                    .partner_of(id)
                    .into_iter()
                    .for_each(|partner| _ = directory.guest(id, partner));
            }
            let key = directory.name_group(&group.id);
            directory.enter_group(key, group);
        }
        let groups = (0..directory.next_group).map(GroupKey);
        groups.clone().for_each(|key| directory.link_subgroups(key));
        groups.for_each(|key| directory.check_group(key, &mut faults));
        for index in 0..own_users {
            directory.check_affiliations(index, &mut faults);
            directory.label(index, &mut faults);
        }
        directory.load_ad_hoc(&mut faults);
        for (index, alias) in aliases.into_iter().enumerate() {
            directory.load_alias(index, alias, &mut faults);
        }
        directory.check_multicast_ports(&mut faults);
        if faults.0.is_empty() { Ok(directory) } else { Err(faults.0) }
    }

    fn check_free(&self, id: &Id, path: &[&dyn ToString], faults: &mut Faults) -> bool {
        let is_taken = self.is_taken(id.as_str());
        if is_taken {
            faults.add(path, format!("{id} is already taken; choose another ID"));
        } else if self.partner_of(id).is_some() {
            faults.add(
                path,
                format!("{id} is in a partner's domain, so only that partner can define it"),
            );
        }
        !is_taken
    }

    fn load_user(&mut self, index: usize, user: User, faults: &mut Faults) {
        let (key, path): (_, [&dyn ToString; 3]) = (UserKey(index), [&"user", &index, &"id"]);
        let namesake = self.users_by_name.insert(user.id.name(), key);
        if let (true, Some(other)) = (self.check_free(&user.id, &path, faults), namesake) {
            let other = &self.user(other).id;
            faults.add(
                &path,
                format!("it signs in under the same name as {other}; change the part before the @"),
            );
        }
        self.ids.insert(user.id.to_string(), Named::User(key));
        if let Some(public) = user.sip_id.as_ref().filter(|public| **public != user.id)
            && self.check_free(public, &[&"user", &index, &"sip_id"], faults)
        {
            self.ids.insert(public.to_string(), Named::User(key));
        }
        self.users.push(Arc::new(user));
    }

    fn label(&mut self, index: usize, faults: &mut Faults) {
        let user = self.users[index].clone();
        if self.partner_of(&user.id).is_some() {
            faults.add(
                &[&"user", &index, &"id"],
                format!(
                    "{} is in a partner's domain; list it only among a group's members",
                    user.id
                ),
            );
        }
        for (at, tag) in user.tags.iter().enumerate().filter(|(_, tag)| !is_tag(tag)) {
            faults.add(
                &[&"user", &index, &"tags", &at],
                format!(
                    "{tag:?} is not a tag; write one word of letters, digits, `-`, `_` and `.`"
                ),
            );
        }
        for label in user.tags.iter().cloned().chain(user.alias.as_ref().map(Id::to_string)) {
            self.labelled.entry(label).or_default().push(UserKey(index));
        }
        user.alias
            .iter()
            .for_each(|alias| _ = self.ids.entry(alias.to_string()).or_insert(Named::Reserved));
    }

    fn load_partner(&mut self, index: usize, partner: Partner, faults: &mut Faults) {
        let id = Id::try_from(format!("sip:{FUNCTION}@{}", partner.domain))
            .ok()
            .filter(|id| !self.is_taken(id.as_str()));
        let address = partner.address.1.ip();
        let checks = [
            (
                "domain",
                id.is_none(),
                "this system or another partner has that domain already".into(),
            ),
            (
                "domain",
                index >= MAX_PARTNERS,
                format!("a system can have {MAX_PARTNERS} partners at most"),
            ),
            (
                "address",
                address.is_unspecified() || address.is_multicast(),
                "write the address at which the partner takes SIP".into(),
            ),
            (
                "keep_alive",
                partner.keep_alive().as_millis() < 100,
                "write at least \"100ms\"".into(),
            ),
        ];
        checks
            .into_iter()
            .filter(|(_, fails, _)| *fails)
            .for_each(|(key, _, remedy)| faults.add(&[&"partner", &index, &key], remedy));
        if let Some(id) = id {
            let (key, mut user) = (UserKey(self.users.len()), User::foreign(id, &partner));
            user.password = Some(partner.password.clone());
            self.ids.insert(user.id.to_string(), Named::User(key));
            self.users.push(Arc::new(user));
            self.partners.push((partner, key));
        }
    }

    fn load_ad_hoc(&mut self, faults: &mut Faults) {
        let named = self.ad_hoc.template.as_ref().and_then(|id| {
            self.group_or_fault(id)
                .map_err(|fault| faults.add(&[&"adhoc", &"template"], fault))
                .ok()
        });
        self.ad_hoc_template =
            named.or((0..self.next_group).map(GroupKey).find(|&key| self.group(key).template));
        for (keys, message) in
            Group::modelled_on(self.own_id.clone(), None).made_ad_hoc(&self.ad_hoc).faults()
        {
            faults.add(
                &[&"adhoc", &keys.concat()],
                message.replace(", and no less than min_participants", ""),
            );
        }
    }

    fn load_alias(&mut self, index: usize, alias: Alias, faults: &mut Faults) {
        self.check_free(&alias.id, &[&"alias", &index, &"id"], faults);
        faults.check(("alias", index, "users"), &alias.users, |id| self.unless_user(id));
        self.ids.insert(alias.id.to_string(), Named::Alias(AliasKey(index)));
        let users = alias.users.iter().filter_map(|id| self.find_user(id.as_str())).collect();
        self.aliases.push((alias, users));
    }

    fn unless_user(&self, id: &Id) -> Option<String> {
        let is_missing = self.find_user(id.as_str()).is_none();
        is_missing
            .then(|| format!("{id} is not a user; add a [[user]] with that id, or correct it"))
    }

    fn group_or_fault(&self, id: &Id) -> Result<GroupKey, String> {
        self.find_group(id.as_str()).ok_or_else(|| {
            format!("{id} is not a group; add a [[group]] with that id, or correct it")
        })
    }

    fn check_group(&self, key: GroupKey, faults: &mut Faults) {
        let (group, index) = (self.group(key), key.0);
        for (keys, message) in group.faults() {
            let path =
                ["group", &index.to_string()].into_iter().chain(keys).map(String::from).collect();
            faults.0.push(Fault { path, message });
        }
        faults.check(("group", index, "members"), &group.members, |id| self.unless_user(id));
        let is_member = |id: &Id| {
            self.find_user(id.as_str())
                .is_some_and(|user| self.groups[&key].members.contains_key(&user))
        };
        for (name, ids, _) in group.roles() {
            faults.check(("group", index, name), ids, |id| {
                (!is_member(id)).then(|| format!("{id} is not a member; add it to members too"))
            });
        }
        faults.check(("group", index, "subgroups"), &group.subgroups, |id| {
            match self.group_or_fault(id) {
                Ok(subgroup) if self.with_subgroups(subgroup).contains(&key) => Some(format!(
                    "{id} is not below {}, since that would make a circle; remove it",
                    group.id
                )),
                found => found.err(),
            }
        });
    }

    fn check_affiliations(&self, index: usize, faults: &mut Faults) {
        let user = &self.users[index];
        // A repeated ID has been reported already, and its memberships went to the last of them.
        let key = self.find_user(user.id.as_str()).unwrap_or(UserKey(index));
        faults.check(("user", index, "affiliate"), &user.affiliate, |id| {
            match self.group_or_fault(id) {
                _ if self.partner_of(id).is_some() => None,
                Ok(group) if self.membership(group, key).is_none() => Some(format!(
                    "{} is not a member of {id}; add it to that group's members",
                    user.id
                )),
                found => found.err(),
            }
        });
        if user.max_affiliations() < user.affiliate.len() {
            faults.add(
                &[&"user", &index, &"max_affiliations"],
                "affiliate lists more groups than this; change one of them".into(),
            );
        }
    }

    fn check_multicast_ports(&self, faults: &mut Faults) {
        let mut taken = HashSet::new();
        for index in 0..self.next_group {
            let Some(address) = self.group(GroupKey(index)).multicast.map(|multicast| multicast.0)
            else {
                continue;
            };
            if !(0..Multicast::PORTS)
                .all(|offset| taken.insert(SocketAddr::new(address.ip(), address.port() + offset)))
            {
                let message = format!(
                    "another group already uses {address} or a port near it; choose another address, or a port at least 6 away"
                );
                faults.add(&[&"group", &index, &"multicast"], message);
            }
        }
    }
}
