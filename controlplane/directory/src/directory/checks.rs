//! Finding the mistakes in definitions, each with its key and its remedy.

use super::Directory;
use crate::address::ServerAddress;
use crate::definition::{Definition, Edit};
use crate::fault::Fault;
use crate::keys::{GroupKey, UserKey};
use crate::partner::Partner;
use crate::values::{Id, Place, is_tag};

const MAX_OTHER_ADDRESSES: usize = 15;
/// The most partners of one system. A call has room for a trunk to each.
const MAX_PARTNERS: usize = 16;

/// The faults that have been found, each with the position of its edit.
pub(crate) struct Faults {
    /// The position of the edit that is being checked.
    edit: usize,
    pub(crate) found: Vec<(usize, Fault)>,
    /// How many are kept. The others are only counted.
    most: usize,
    pub(crate) more: usize,
}

impl Faults {
    /// Keeps this many faults.
    pub(crate) fn up_to(most: usize) -> Self {
        Self { edit: 0, found: Vec::new(), most, more: 0 }
    }

    /// Whether anyone will look at them.
    pub(super) fn are_wanted(&self) -> bool {
        self.most > 0
    }

    /// Puts the faults that follow down to the edit at this position.
    pub(super) fn begin_edit(&mut self, at: usize) {
        self.edit = at;
    }

    pub(super) fn add(&mut self, path: &[&dyn ToString], message: String) {
        if self.found.len() == self.most {
            self.more += 1;
            return;
        }
        self.found.push((
            self.edit,
            Fault { path: path.iter().map(|step| step.to_string()).collect(), message },
        ));
    }

    /// Checks each ID of a list.
    pub(super) fn check(&mut self, key: &str, ids: &[Id], fault: impl Fn(&Id) -> Option<String>) {
        for (at, message) in ids.iter().enumerate().filter_map(|(at, id)| Some((at, fault(id)?))) {
            self.add(&[&key, &at], message);
        }
    }
}

/// Checks that an ID is neither taken nor a partner's. False if it is taken.
pub(super) fn check_free(directory: &Directory, id: &Id, key: &str, faults: &mut Faults) -> bool {
    let is_taken = directory.is_taken(id.as_str());
    if is_taken {
        faults.add(&[&key], format!("{id} is already taken; choose another ID"));
    } else if directory.partner_of(id).is_some() {
        faults.add(
            &[&key],
            format!("{id} is in a partner's domain, so only that partner can define it"),
        );
    }
    !is_taken
}

/// The fault of an ID that names no user.
pub(super) fn unless_user(directory: &Directory, id: &Id) -> Option<String> {
    directory
        .find_user(id.as_str())
        .is_none()
        .then(|| format!("{id} is not a user; add a user with that id, or correct it"))
}

pub(super) fn group_or_fault(directory: &Directory, id: &Id) -> Result<GroupKey, String> {
    directory
        .find_group(id.as_str())
        .ok_or_else(|| format!("{id} is not a group; add a group with that id, or correct it"))
}

pub(super) fn check_user(directory: &Directory, key: UserKey, faults: &mut Faults) {
    let user = directory.user(key);
    for (at, tag) in user.tags.iter().enumerate().filter(|(_, tag)| !is_tag(tag)) {
        faults.add(
            &[&"tags", &at],
            format!("{tag:?} is not a tag; write one word of letters, digits, `-`, `_` and `.`"),
        );
    }
    if user.max_affiliations() < user.affiliate.len() {
        faults.add(
            &[&"max_affiliations"],
            "affiliate lists more groups than this; change one of them".into(),
        );
    }
}

/// The entries in users' lists that have no effect. Users and groups name each other, so the API must let one come first.
pub(super) fn idle_entries(directory: &Directory, edits: &[Edit], faults: &mut Faults) {
    for (at, (_, definition)) in edits.iter().enumerate() {
        let Some(Definition::User(user)) = definition else { continue };
        let is_member = |group| {
            directory
                .find_user(user.id.as_str())
                .and_then(|user| directory.membership(group, user))
                .is_some()
        };
        faults.begin_edit(at);
        faults.check("affiliate", &user.affiliate, |id| match group_or_fault(directory, id) {
            _ if directory.partner_of(id).is_some() => None,
            Ok(group) if !is_member(group) => {
                Some(format!("{} is not a member of {id}; add it to that group's members", user.id))
            }
            found => found.err(),
        });
        for (key, list) in user.user_lists() {
            faults.check(key, list, |id| {
                unless_user(directory, id).filter(|_| directory.partner_of(id).is_none())
            });
        }
    }
}

pub(super) fn check_partner(
    directory: &Directory,
    partner: &Partner,
    is_free: bool,
    is_new: bool,
    faults: &mut Faults,
) {
    let protocol = partner.address.protocol();
    let host = match partner.address {
        ServerAddress::Fixed(Place(_, address)) => Some(address.ip()),
        ServerAddress::Named(..) => None,
    };
    let can_reach = |own: &Place| {
        own.0 == protocol && host.is_none_or(|host| own.1.is_ipv4() == host.is_ipv4())
    };
    let is_usable = |other: &ServerAddress| match other {
        ServerAddress::Fixed(Place(_, own))
            if own.ip().is_unspecified() || own.ip().is_multicast() =>
        {
            false
        }
        _ => other.protocol() == protocol,
    };
    let own_users = directory.users_by_name.values().map(|&user| &directory.user(user).id);
    let own_groups = directory
        .groups
        .values()
        .filter(|entry| entry.group.controlling_system.is_none())
        .map(|entry| &entry.group.id);
    let ours =
        own_users.chain(own_groups).filter(|id| is_free && id.domain() == partner.domain.0).min();
    let checks = [
        ("domain", !is_free, "this system or another partner has that domain already".into()),
        (
            "domain",
            is_new && directory.partners().count() >= MAX_PARTNERS,
            format!("a system can have {MAX_PARTNERS} partners at most"),
        ),
        (
            "domain",
            ours.is_some(),
            format!(
                "{} is defined here; list a partner's users only among a group's members",
                ours.map_or("", Id::as_str)
            ),
        ),
        (
            "address",
            host.is_some_and(|host| host.is_unspecified() || host.is_multicast()),
            "write the address at which the partner takes SIP".into(),
        ),
        (
            "address",
            directory
                .own_addresses
                .as_ref()
                .is_some_and(|(listen, _)| !listen.iter().any(can_reach)),
            format!("add a {protocol} address of its IP version to sip.listen"),
        ),
        (
            "other_addresses",
            partner.other_addresses.len() > MAX_OTHER_ADDRESSES
                || !partner.other_addresses.iter().all(is_usable),
            format!(
                "write up to {MAX_OTHER_ADDRESSES} more {protocol} addresses at which the partner takes SIP"
            ),
        ),
        (
            "password",
            partner.password_hash.is_none() && partner.trunk != Some(false),
            "add the password that both systems have".into(),
        ),
        ("keep_alive", partner.keep_alive().as_millis() < 100, "write at least \"100ms\"".into()),
    ];
    checks
        .into_iter()
        .filter(|(_, fails, _)| *fails)
        .for_each(|(key, _, remedy)| faults.add(&[&key], remedy));
}

/// Checks the groups that were edited, each of which comes with the position of its edit.
pub(super) fn check_groups(
    directory: &Directory,
    groups: &[(usize, GroupKey)],
    faults: &mut Faults,
) {
    for &(at, key) in groups {
        faults.begin_edit(at);
        check_group(directory, key, faults);
    }
}

fn check_group(directory: &Directory, key: GroupKey, faults: &mut Faults) {
    let group = directory.group(key);
    for (keys, message) in group.faults() {
        faults.add(&keys.iter().map(|key| key as &dyn ToString).collect::<Vec<_>>(), message);
    }
    faults.check("members", &group.members, |id| unless_user(directory, id));
    let is_member = |id: &Id| {
        directory
            .find_user(id.as_str())
            .is_some_and(|user| directory.groups[&key].members.contains_key(&user))
    };
    for (name, ids, _) in group.roles() {
        faults.check(name, ids, |id| {
            (!is_member(id)).then(|| format!("{id} is not a member; add it to members too"))
        });
    }
    faults.check("subgroups", &group.subgroups, |id| match group_or_fault(directory, id) {
        Ok(subgroup) if directory.with_subgroups(subgroup).contains(&key) => Some(format!(
            "{id} is not below {}, since that would make a circle; remove it",
            group.id
        )),
        found => found.err(),
    });
}
