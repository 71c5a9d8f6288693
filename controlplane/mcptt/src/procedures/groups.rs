//! Groups that are made at run time, and whose members the server chooses.

use super::{ClientKey, Effect, System, Timer};
use crate::directory::{Group, GroupKey, Origin};
use std::collections::BTreeSet;

impl System {
    /// Whether the server affiliates its members, which a client's own publications then leave alone.
    pub(super) fn is_managed(&self, group: GroupKey) -> bool {
        self.directory.group(group).origin != Origin::Site
    }

    pub(super) fn add_group(&mut self, group: Group) -> GroupKey {
        let (home, key) = (group.home, self.directory.add_group(group));
        home.into_iter().for_each(|home| _ = self.partners[home.0].mirrors.insert(key));
        key
    }

    /// It has no call any more. Returns the clients that were in it.
    pub(super) fn remove_group(&mut self, key: GroupKey) -> BTreeSet<ClientKey> {
        let members = self.audience(key);
        self.abandon_selections(key);
        for &member in &members {
            self.clients.set_affiliated(member, key, false);
            self.effect(Effect::PresenceChanged(member.user));
        }
        self.unbind_aliases(key);
        self.note_state(key);
        self.urgencies.remove(&key);
        [Timer::Emergency, Timer::Retire, Timer::Report]
            .into_iter()
            .for_each(|timer| self.timers.set(timer(key), None));
        if let Some(home) = self.directory.group(key).home {
            self.partners[home.0].forget(key);
        }
        self.directory.remove_group(key);
        members
    }

    /// Makes a client a member, and brings it into the group's call.
    pub(super) fn enrol(&mut self, client: ClientKey, group: GroupKey, required: bool) {
        self.directory.add_member(group, client.user, required);
        self.affiliate(client, group);
        self.offer_running_calls(client);
    }

    pub(super) fn disenrol(&mut self, client: ClientKey, group: GroupKey) {
        self.deaffiliate(client, group);
        if self.clients.of(client.user).all(|(_, client)| !client.groups.contains(&group)) {
            self.directory.remove_member(group, client.user);
        }
    }
}
