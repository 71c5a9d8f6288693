//! Building the directory from a site file's tables, and finding the mistakes among them.

use super::{Alias, AliasKey, Directory, Group, GroupKey, Id, Named, User, UserKey};
use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use talkplane_dataplane::table::Multicast;
use talkplane_sip::mcptt::{FUNCTION, PRE_ESTABLISHED};

/// A mistake among users, groups and aliases.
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
    pub fn new(
        domain: &str,
        users: Vec<User>,
        groups: Vec<Group>,
        aliases: Vec<Alias>,
    ) -> Result<Self, Vec<Fault>> {
        let (mut directory, mut faults) = (Self::default(), Faults::default());
        directory.ids.extend(
            [FUNCTION, PRE_ESTABLISHED]
                .map(|name| (format!("sip:{name}@{domain}"), Named::Reserved)),
        );
        for (index, user) in users.into_iter().enumerate() {
            directory.load_user(index, user, &mut faults);
        }
        for (index, group) in groups.into_iter().enumerate() {
            directory.check_free(&group.id, &[&"group", &index, &"id"], &mut faults);
            let key = directory.name_group(&group.id);
            directory.enter_group(key, group);
        }
        let groups = (0..directory.next_group).map(GroupKey);
        groups.clone().for_each(|key| directory.link_subgroups(key));
        groups.for_each(|key| directory.check_group(key, &mut faults));
        for index in 0..directory.users.len() {
            directory.check_affiliations(index, &mut faults);
            if let Some(alias) = &directory.users[index].alias {
                directory.ids.entry(alias.to_string()).or_insert(Named::Reserved);
            }
        }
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
