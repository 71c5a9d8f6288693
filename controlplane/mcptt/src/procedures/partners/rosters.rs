//! Who of a partner's users belong in a regroup or ad hoc group (10.6.2.2.25, 10.19.2.15 to 10.19.2.19).
//!
//! A system names its users only to a partner that it trusts. To any other it names itself.

use super::{PartnerRequest, Roster};
use crate::directory::{GroupKey, Id, PartnerKey};
use crate::procedures::{Effect, Refusal, System, Timer};
use std::collections::BTreeSet;

/// Longer lists go in several messages.
const PER_MESSAGE: usize = 200;

impl System {
    /// A client's affiliation has changed, which the home of a group above may need to know.
    pub(in crate::procedures) fn note_membership(&mut self, group: GroupKey) {
        for group in self.directory.with_parents(group) {
            if self.directory.group(group).home.is_some() && self.is_managed(group) {
                self.timers.set(Timer::Report(group), self.now);
            }
        }
    }

    pub(in crate::procedures) fn report_anew(&mut self, home: PartnerKey, mirror: GroupKey) {
        self.partners[home.0].reported.remove(&mirror);
        self.report(mirror);
    }

    pub(in crate::procedures) fn report(&mut self, mirror: GroupKey) {
        let (group, members) = (self.directory.group(mirror).clone(), self.audience(mirror));
        let Some(home) = group.home.filter(|&home| self.is_up(home)) else { return };
        let users = members
            .into_iter()
            .filter(|&client| !self.is_foreign(client))
            .map(|client| self.directory.user(client.user));
        let is_trusted = self.directory.partner(home).trusted;
        let now: BTreeSet<_> = users
            .map(
                |user| if is_trusted && !user.private { &user.id } else { self.directory.own_id() },
            )
            .cloned()
            .collect();

        let before = self.partners[home.0].reported.insert(mirror, now.clone());
        let (first, before) = (
            if before.is_some() { Roster::Added } else { Roster::Whole },
            before.unwrap_or_default(),
        );
        let [added, removed] = [(&now, &before), (&before, &now)]
            .map(|(a, b)| a.difference(b).cloned().collect::<Vec<_>>());
        let nobody = (first == Roster::Whole && added.is_empty()).then_some((first, &[][..]));
        let added = std::iter::once(first)
            .chain(std::iter::repeat(Roster::Added))
            .zip(added.chunks(PER_MESSAGE));
        for (change, users) in added
            .chain(nobody)
            .chain(removed.chunks(PER_MESSAGE).map(|users| (Roster::Removed, users)))
        {
            self.effect(Effect::Ask(
                home,
                PartnerRequest::Roster { group: group.id.clone(), change, users: users.into() },
            ));
        }
    }

    /// A partner's news of whom it has for a group of ours.
    pub fn take_roster(
        &mut self,
        partner: PartnerKey,
        id: &Id,
        change: Roster,
        users: &[Id],
    ) -> Result<(), Refusal> {
        let group = self
            .directory
            .find_group(id.as_str())
            .filter(|&group| self.shares(partner, group))
            .ok_or(Refusal::NoSuchAdHocGroup)?;
        if users.iter().any(|id| self.directory.partner_of(id) != Some(partner)) {
            return Err(Refusal::OutsideDomain);
        }
        let mut named = BTreeSet::new();
        for id in users {
            let guest = self.guest(partner, Some(id), Some(group))?;
            match self.standing_of(group, id).filter(|_| change != Roster::Removed) {
                Some(required) => self.enrol(guest, group, required),
                None => self.deaffiliate(guest, group),
            }
            named.insert(guest);
        }
        let others = self
            .clients
            .affiliated_to(group)
            .filter(|&client| self.partner_of(client) == Some(partner) && !named.contains(&client));
        for guest in others.filter(|_| change == Roster::Whole).collect::<Vec<_>>() {
            self.deaffiliate(guest, group);
        }
        self.note_roster(partner, group);
        Ok(())
    }

    pub(in crate::procedures) fn expect_roster(&mut self, partner: PartnerKey, group: GroupKey) {
        self.partners[partner.0].unreported.insert(group);
    }

    pub(in crate::procedures) fn expects_rosters(&self, group: GroupKey) -> bool {
        self.partners.iter().any(|partner| partner.unreported.contains(&group))
    }

    /// A call that found nobody here need wait for this partner no longer.
    pub(super) fn note_roster(&mut self, partner: PartnerKey, group: GroupKey) {
        if self.partners[partner.0].unreported.remove(&group) {
            self.by_group.get(&group).copied().into_iter().for_each(|call| self.review_setup(call));
        }
    }
}
