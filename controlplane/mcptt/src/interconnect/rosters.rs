//! Which of each system's users belong in a regroup or ad hoc group (TS 23.379 10.6.2.2.25, 10.19.2.15 to 19).
//!
//! A system names its users only to a partner that it trusts. To any other it names itself.

use super::partners::is_up;
use crate::effect::{Effect, PartnerRequest, Roster};
use crate::outbox::{Message, Outbox, Timer};
use crate::participating::Clients;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;
use talkplane_directory::{Directory, GroupKey, Id, PartnerKey};

/// The most users in one message. Longer lists go in several.
const USERS_PER_MESSAGE: usize = 200;

/// The temporary groups that span systems, and the reports of their members.
#[derive(Default)]
pub(crate) struct Rosters {
    /// Our groups, each with a partner that has been told of it.
    shared: BTreeSet<(GroupKey, PartnerKey)>,
    /// Our groups, each with a partner that has yet to say whom it has.
    expected: BTreeSet<(GroupKey, PartnerKey)>,
    /// Partners' groups, each with whom its system last heard that we have.
    reported: HashMap<GroupKey, BTreeSet<Id>>,
}

fn partners_of(
    pairs: &BTreeSet<(GroupKey, PartnerKey)>,
    group: GroupKey,
) -> impl Iterator<Item = PartnerKey> {
    let all = (group, PartnerKey(0))..=(group, PartnerKey(usize::MAX));
    pairs.range(all).map(|(_, partner)| *partner)
}

/// Our groups.
impl Rosters {
    /// Notes that a partner has been told of a group, which makes it a member.
    pub(crate) fn share(
        &mut self,
        partner: PartnerKey,
        group: GroupKey,
        directory: &mut Directory,
    ) {
        self.shared.insert((group, partner));
        directory.add_member(group, directory.trunk_client(partner).user, false);
    }

    pub(crate) fn is_shared(&self, partner: PartnerKey, group: GroupKey) -> bool {
        self.shared.contains(&(group, partner))
    }

    /// The groups that a partner has been told of.
    pub(crate) fn shared_with(&self, partner: PartnerKey) -> Vec<GroupKey> {
        self.shared.iter().filter(|(_, own)| *own == partner).map(|(group, _)| *group).collect()
    }

    /// Forgets a group that is over, and returns the partners that can be told so.
    pub(crate) fn forget(
        &mut self,
        group: GroupKey,
        clients: &Clients,
        directory: &Directory,
    ) -> Vec<PartnerKey> {
        let mut partners = Vec::from_iter(partners_of(&self.shared, group));
        for partner in Vec::from_iter(partners_of(&self.expected, group)) {
            self.expected.remove(&(group, partner));
        }
        for &partner in &partners {
            self.shared.remove(&(group, partner));
        }
        self.reported.remove(&group);
        partners.retain(|&partner| is_up(partner, clients, directory));
        partners
    }

    /// Has a group's call wait for a partner's roster.
    pub(crate) fn expect(&mut self, partner: PartnerKey, group: GroupKey) {
        self.expected.insert((group, partner));
    }

    /// Whether any partner has yet to say whom it has for a group.
    pub(crate) fn is_expected(&self, group: GroupKey) -> bool {
        partners_of(&self.expected, group).next().is_some()
    }

    /// Notes that a partner has reported, or will not.
    pub(crate) fn settle(&mut self, partner: PartnerKey, group: GroupKey, out: &mut Outbox) {
        if self.expected.remove(&(group, partner)) {
            out.send(Message::RosterSettled(group));
        }
    }
}

/// Partners' groups.
impl Rosters {
    /// Has a report sent for each of partners' temporary groups whose members include this group's.
    pub(crate) fn mark_stale(group: GroupKey, directory: &Directory, out: &mut Outbox) {
        for group in directory.with_parents(group) {
            let is_mirror = directory.group(group).controlling_system.is_some();
            if is_mirror && directory.is_temporary(group) {
                out.start(Timer::Roster(group), Duration::ZERO);
            }
        }
    }

    /// Reports our whole roster, whatever was reported before.
    pub(crate) fn report_whole(
        &mut self,
        mirror: GroupKey,
        clients: &Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        self.reported.remove(&mirror);
        self.report(mirror, clients, directory, out);
    }

    /// Reports how our roster has changed since the last report.
    pub(crate) fn report(
        &mut self,
        mirror: GroupKey,
        clients: &Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let group = directory.group(mirror);
        let partner = group.controlling_system.filter(|&own| is_up(own, clients, directory));
        let Some(partner) = partner else { return };
        let is_trusted = directory.partner(partner).trusted;
        let members = clients.audience(mirror, directory).into_iter();
        let users = members.map(|own| directory.user(own.user)).filter(|user| !user.is_partner);
        let names = users
            .map(|user| if is_trusted && !user.private { &user.id } else { directory.own_id() });
        let roster: BTreeSet<_> = names.cloned().collect();

        let before = self.reported.insert(mirror, roster.clone());
        let is_first = before.is_none();
        let before = before.unwrap_or_default();
        let added = Vec::from_iter(roster.difference(&before).cloned());
        let removed = Vec::from_iter(before.difference(&roster).cloned());
        let mut send = |change, users: &[Id]| {
            let request =
                PartnerRequest::Roster { group: group.id.clone(), change, users: users.into() };
            out.effect(Effect::Ask(partner, request));
        };
        let mut additions = added.chunks(USERS_PER_MESSAGE);
        if is_first {
            send(Roster::Whole, additions.next().unwrap_or_default());
        }
        additions.for_each(|users| send(Roster::Added, users));
        removed.chunks(USERS_PER_MESSAGE).for_each(|users| send(Roster::Removed, users));
    }
}
