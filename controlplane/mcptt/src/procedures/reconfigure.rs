//! Following a change of users, groups, aliases and partners. Calls go on, less whoever may no longer be in them.

use super::{ClientKey, ReleaseCause, System};
use crate::directory::{AdHoc, Definition, Edit, GroupKey, Id, Kind, PartnerKey, User, UserKey};
use std::collections::BTreeSet;
use std::sync::Arc;

impl System {
    /// The edits have been checked. The clients of removed users and partners have signed out already.
    pub fn reconfigure(&mut self, edits: &[Edit], ad_hoc: AdHoc) {
        let (mut users, mut groups) = (Vec::new(), Vec::new());
        for ((kind, id), definition) in edits {
            let is_own_group = |&group: &GroupKey| {
                *kind == Kind::Group && definition.is_some() && !self.is_chosen_for_it(group)
            };
            match self.directory.find_group(id).filter(|group| !is_own_group(group)) {
                Some(group) => self.abolish(group),
                None if *kind == Kind::Partner && definition.is_none() => {
                    self.abolish_mirrors(self.directory.find_partner(id))
                }
                None => {}
            }
            match definition {
                Some(Definition::User(_)) => {
                    let known = self
                        .directory
                        .find_user(id)
                        .filter(|&user| self.clients.of(user).next().is_some());
                    users.extend(known.map(|user| (user, self.directory.user(user).clone())));
                }
                Some(Definition::Group(_)) => {
                    let members = self
                        .directory
                        .find_group(id)
                        .into_iter()
                        .flat_map(|group| self.directory.members(group));
                    groups.push((id, members.collect::<BTreeSet<_>>()));
                }
                _ => {}
            }
        }
        self.directory.apply(edits);
        self.directory.set_ad_hoc(ad_hoc);
        if let Some((last, _)) =
            self.directory.partners().last().filter(|(last, _)| last.0 >= self.partners.len())
        {
            self.partners.resize_with(last.0 + 1, Default::default);
        }

        self.drop_lost_aliases();
        let removes_groups = edits
            .iter()
            .any(|((kind, _), definition)| *kind == Kind::Group && definition.is_none());
        let mut affected: BTreeSet<_> = self.clients.groups().filter(|_| removes_groups).collect();
        for (id, before) in groups {
            let Some(group) = self.directory.find_group(id) else { continue };
            affected.extend(self.directory.with_parents(group));
            let newcomers: Vec<_> =
                self.directory.members(group).filter(|user| !before.contains(user)).collect();
            let id = self.directory.group(group).id.clone();
            newcomers
                .into_iter()
                .for_each(|user| self.affiliate_as_configured(user, |wanted| *wanted == id));
        }
        affected.into_iter().for_each(|group| self.follow_group(group));
        users.into_iter().for_each(|(user, before)| self.follow_user(user, &before));
    }

    /// Removes a group of any origin, with its call and the regroups that it is part of.
    fn abolish(&mut self, group: GroupKey) {
        if self.regroups.contains(group) {
            return self.dissolve(group);
        }
        self.regroups.absorbing(group).into_iter().for_each(|regroup| self.dissolve(regroup));
        self.by_group
            .get(&group)
            .copied()
            .into_iter()
            .for_each(|call| self.end_call(call, ReleaseCause::GroupRemoved));
        if self.is_ad_hoc(group) {
            return self.disband(group);
        }
        let id = self.directory.group(group).id.clone();
        for client in self.clients.affiliated_to(group).collect::<Vec<_>>() {
            self.deaffiliate(client, group);
            self.note_visit(client, &id, false);
        }
        self.remove_group(group);
    }

    fn abolish_mirrors(&mut self, partner: Option<PartnerKey>) {
        while let Some(&mirror) =
            partner.and_then(|partner| self.partners[partner.0].mirrors.first())
        {
            self.abolish(mirror);
        }
    }

    fn follow_group(&mut self, group: GroupKey) {
        let is_out = |client: &ClientKey| {
            self.directory.membership(group, client.user).is_none()
                && !self.is_from_home(*client, group)
        };
        for client in self.clients.affiliated_to(group).filter(is_out).collect::<Vec<_>>() {
            self.deaffiliate(client, group);
        }
        let legs: Vec<_> = self
            .call_of(group)
            .into_iter()
            .flat_map(|(_, call)| &call.legs)
            .map(|(client, leg)| (*client, *leg))
            .collect();
        for (client, leg) in legs {
            let has_members = || {
                self.is_chosen_for_it(group) || self.guests_behind(client, group).next().is_some()
            };
            if self.is_affiliated(client, group) || self.is_foreign(client) && has_members() {
                self.publish_leg(leg);
            } else {
                self.leave(leg, super::LeaveReason::Removed);
            }
        }
    }

    fn follow_user(&mut self, user: UserKey, before: &User) {
        let now: Arc<User> = self.directory.user(user).clone();
        self.affiliate_as_configured(user, |id| !before.affiliate.contains(id));
        for client in self.clients.keys_of(user) {
            self.clients.legs(client).into_iter().for_each(|leg| self.publish_leg(leg));
            self.reconsider_names(
                client,
                &before.labels().chain(now.labels()).chain([now.id.as_str()]).collect::<Vec<_>>(),
            );
        }
    }

    /// Gives a user's clients those of its `affiliate` groups that are new to it.
    fn affiliate_as_configured(&mut self, user: UserKey, is_new: impl Fn(&Id) -> bool) {
        let profile = self.directory.user(user).clone();
        for client in self.clients.keys_of(user) {
            self.affiliate_to_each(client, profile.affiliate.iter().filter(|id| is_new(id)));
            self.offer_running_calls(client);
        }
    }
}
