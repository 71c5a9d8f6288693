//! The site's users and groups.

mod group;
mod user;
mod values;

pub use group::Group;
pub(crate) use group::Model;
pub use user::User;
pub(crate) use user::{Permission, Profile};
pub use values::{Id, Secret, Span};

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use talkplane_dataplane::table::Multicast;
use talkplane_sip::sdp::{Audio, Codec, Description};

/// Enough to cross a site's routers, and not to leave it.
const DEFAULT_MULTICAST_HOPS: u8 = 16;
/// The test network 001-01, as a TMGI codes it.
const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct UserKey(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct GroupKey(usize);

/// A mistake among users and groups.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The keys and list positions that lead to it, such as `group`, `0`, `members`, `2`.
    pub path: Vec<String>,
    /// What is wrong, and what to do.
    pub message: String,
}

/// One user's standing in one group.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Membership {
    pub(crate) affiliated: bool,
    pub(crate) receive_only: bool,
    pub(crate) multi_talker: bool,
}

/// Users and groups that are known to be consistent, indexed so that no look-up scans.
#[derive(Debug, Default)]
pub struct Directory {
    users: Vec<User>,
    groups: Vec<Group>,
    users_by_id: HashMap<String, UserKey>,
    users_by_name: HashMap<String, UserKey>,
    groups_by_id: HashMap<String, GroupKey>,
    memberships: HashMap<(GroupKey, UserKey), Membership>,
    affiliated: HashMap<GroupKey, Vec<UserKey>>,
}

#[derive(Default)]
struct Faults(Vec<Fault>);

impl Faults {
    fn add(&mut self, path: &[&dyn ToString], message: String) {
        self.0.push(Fault { path: path.iter().map(|step| step.to_string()).collect(), message });
    }
}

impl Directory {
    /// Checks that everything named exists, and that nothing is named twice.
    pub fn new(domain: &str, users: Vec<User>, groups: Vec<Group>) -> Result<Self, Vec<Fault>> {
        let (mut directory, mut faults) = (Self::default(), Faults::default());
        let reserved = format!("sip:mcptt@{domain}");
        for (index, user) in users.iter().enumerate() {
            let namesake = directory.users_by_name.insert(user.id.name(), UserKey(index));
            if directory.users_by_id.insert(user.id.to_string(), UserKey(index)).is_some()
                || user.id.as_str() == reserved
            {
                faults.add(
                    &[&"user", &index, &"id"],
                    format!("{} is already taken; choose another ID", user.id),
                );
            } else if let Some(UserKey(other)) = namesake {
                faults.add(
                    &[&"user", &index, &"id"],
                    format!(
                        "it signs in under the same name as {}; change the part before the @",
                        users[other].id
                    ),
                );
            }
        }
        for (index, group) in groups.iter().enumerate() {
            let id = group.id.as_str();
            if directory.groups_by_id.insert(id.into(), GroupKey(index)).is_some()
                || directory.users_by_id.contains_key(id)
                || id == reserved
            {
                faults.add(
                    &[&"group", &index, &"id"],
                    format!("{id} is already taken; choose another ID"),
                );
            }
            directory.enrol_members(index, group, &mut faults);
        }
        for (index, user) in users.iter().enumerate() {
            directory.affiliate(index, user, &mut faults);
        }
        check_multicast_ports(&groups, &mut faults);
        if faults.0.is_empty() { Ok(Self { users, groups, ..directory }) } else { Err(faults.0) }
    }

    fn enrol_members(&mut self, index: usize, group: &Group, faults: &mut Faults) {
        for (keys, message) in group.faults() {
            let path =
                ["group", &index.to_string()].into_iter().chain(keys).map(String::from).collect();
            faults.0.push(Fault { path, message });
        }
        let ordinary =
            Membership { multi_talker: group.multi_talkers.is_none(), ..Membership::default() };
        for (at, id) in group.members.iter().enumerate() {
            match self.find_user(id.as_str()) {
                Some(user) => _ = self.memberships.insert((GroupKey(index), user), ordinary),
                None => faults.add(
                    &[&"group", &index, &"members", &at],
                    format!("{id} is not a user; add a [[user]] with that id, or correct it"),
                ),
            }
        }
        let mut mark = |key: &str, ids: &[Id], mark: fn(&mut Membership)| {
            for (at, id) in ids.iter().enumerate() {
                match self
                    .find_user(id.as_str())
                    .and_then(|user| self.memberships.get_mut(&(GroupKey(index), user)))
                {
                    Some(membership) => mark(membership),
                    None => faults.add(
                        &[&"group", &index, &key, &at],
                        format!("{id} is not a member; add it to members too"),
                    ),
                }
            }
        };
        mark("receive_only", &group.receive_only, |membership| membership.receive_only = true);
        mark("multi_talkers", group.multi_talkers.as_deref().unwrap_or_default(), |membership| {
            membership.multi_talker = true
        });
    }

    fn affiliate(&mut self, index: usize, user: &User, faults: &mut Faults) {
        // A repeated ID has been reported already, and its memberships went to the last of them.
        let key = self.find_user(user.id.as_str()).unwrap_or(UserKey(index));
        for (at, id) in user.affiliate.iter().enumerate() {
            let path: [&dyn ToString; 4] = [&"user", &index, &"affiliate", &at];
            let Some(group) = self.find_group(id.as_str()) else {
                faults.add(
                    &path,
                    format!("{id} is not a group; add a [[group]] with that id, or correct it"),
                );
                continue;
            };
            match self.memberships.get_mut(&(group, key)) {
                Some(membership) if membership.affiliated => {}
                Some(membership) => {
                    membership.affiliated = true;
                    self.affiliated.entry(group).or_default().push(key);
                }
                None => faults.add(
                    &path,
                    format!("{} is not a member of {id}; add it to that group's members", user.id),
                ),
            }
        }
    }

    /// How many users there are, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        (self.users.len(), self.groups.len())
    }

    /// Each multicast group's bearer.
    pub fn bearers(&self) -> impl Iterator<Item = Multicast> {
        (0..self.groups.len()).filter_map(|index| self.bearer(GroupKey(index)))
    }

    pub(crate) fn bearer(&self, key: GroupKey) -> Option<Multicast> {
        let (group, [_, a, b, c]) = (self.group(key), (key.0 as u32 + 1).to_be_bytes());
        Some(Multicast {
            address: group.multicast?.0,
            hops: group.multicast_ttl.map_or(DEFAULT_MULTICAST_HOPS, Into::into),
            group: group.id.to_string(),
            tmgi: [a, b, c, PLMN[0], PLMN[1], PLMN[2]],
        })
    }

    pub(crate) fn find_bearer(&self, tmgi: &[u8]) -> Option<GroupKey> {
        let &[a, b, c] = tmgi.first_chunk()?;
        let index = (u32::from_be_bytes([0, a, b, c]) as usize).checked_sub(1)?;
        self.groups.get(index)?.multicast.and(Some(GroupKey(index)))
    }

    pub(crate) fn user(&self, key: UserKey) -> &User {
        &self.users[key.0]
    }

    pub(crate) fn group(&self, key: GroupKey) -> &Group {
        &self.groups[key.0]
    }

    pub(crate) fn find_user(&self, id: &str) -> Option<UserKey> {
        self.users_by_id.get(id).copied()
    }

    /// By the user part of the ID, which is the digest user name.
    pub(crate) fn find_user_by_name(&self, name: &str) -> Option<UserKey> {
        self.users_by_name.get(name).copied()
    }

    pub(crate) fn find_group(&self, id: &str) -> Option<GroupKey> {
        self.groups_by_id.get(id).copied()
    }

    pub(crate) fn membership(&self, group: GroupKey, user: UserKey) -> Option<Membership> {
        self.memberships.get(&(group, user)).copied()
    }

    pub(crate) fn affiliated(&self, group: GroupKey) -> &[UserKey] {
        self.affiliated.get(&group).map_or(&[], Vec::as_slice)
    }
}

fn check_multicast_ports(groups: &[Group], faults: &mut Faults) {
    let mut taken = HashSet::new();
    for (index, group) in groups.iter().enumerate() {
        let Some(address) = group.multicast.map(|multicast| multicast.0) else { continue };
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

/// The SDP file with which an ordinary player listens to a bearer that is sent from `source`.
pub fn player_sdp(bearer: &Multicast, source: IpAddr) -> String {
    Description::new(bearer_audio(bearer), None).to_text(source, 1, 1, Some(bearer.hops))
}

pub(crate) fn bearer_audio(bearer: &Multicast) -> Audio {
    let mut codec = Codec::new(Multicast::FORMAT);
    codec.payload_type = Multicast::PAYLOAD_TYPE;
    let mut audio = Audio::new(bearer.address, vec![codec]);
    // On a multicast address, the direction is that of whoever reads the description (RFC 3264 5.2).
    audio.sends = false;
    audio
}
