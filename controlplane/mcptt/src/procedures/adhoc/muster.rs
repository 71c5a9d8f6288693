//! Keeping an ad hoc group's members in step with its list and criteria (TR 23.700-76 7.4.3.2).
//!
//! Two indexes make that cheap: one finds the clients in a place, and the other the groups that care
//! about a place or a name.

use super::criteria::{Subject, Term};
use super::geometry::{self, Point};
use super::{ClientKey, System};
use crate::directory::{GroupKey, Id, Service};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};
use std::collections::{BTreeSet, HashMap};
use talkplane_sip::mcptt::Position;

/// A circle follows its caller in steps of this share of its radius, which is within its margin.
const STEP: f64 = 0.05;

type Region = GeomWithData<Rectangle<Point>, GroupKey>;

#[derive(Default)]
pub(in crate::procedures) struct Indexes {
    clients: RTree<GeomWithData<Point, ClientKey>>,
    regions: RTree<Region>,
    /// By the ID of a user, alias or group, or by a tag.
    names: HashMap<String, BTreeSet<GroupKey>>,
    /// What each group is entered under.
    entries: HashMap<GroupKey, (Vec<Region>, Vec<String>)>,
}

impl Indexes {
    pub(super) fn forget(&mut self, group: GroupKey) {
        let (regions, names) = self.entries.remove(&group).unwrap_or_default();
        regions.iter().for_each(|region| _ = self.regions.remove(region));
        for name in names {
            if self
                .names
                .get_mut(&name)
                .is_some_and(|groups| groups.remove(&group) && groups.is_empty())
            {
                self.names.remove(&name);
            }
        }
    }

    #[cfg(test)]
    pub(in crate::procedures) fn watches_nothing(&self) -> bool {
        self.regions.size() == 0 && self.names.is_empty() && self.entries.is_empty()
    }
}

struct Candidate<'a> {
    system: &'a System,
    client: ClientKey,
    caller: Option<Point>,
}

impl Subject for Candidate<'_> {
    fn place(&self) -> Option<Point> {
        self.system.position_of(self.client).map(geometry::point)
    }

    fn caller(&self) -> Option<Point> {
        self.caller
    }

    fn has(&self, term: &Term) -> bool {
        let Self { system, client, .. } = *self;
        match term {
            Term::Alias(id) => system.aliases_of(client.user).any(|alias| alias == (id, true)),
            Term::Group(id) => {
                system.standing_group(id).is_some_and(|group| system.is_affiliated(client, group))
            }
            Term::Tag(tag) => system.directory.user(client.user).tags.contains(tag),
            Term::Near(..) | Term::Inside(_) => false,
        }
    }
}

impl System {
    /// Only a site's own groups count, or ad hoc groups could chase each other.
    fn standing_group(&self, id: &Id) -> Option<GroupKey> {
        self.directory.find_group(id.as_str()).filter(|&group| !self.is_managed(group))
    }

    /// The clients of a user, or of an alias's holders.
    pub(super) fn clients_called(&self, id: &Id) -> Vec<ClientKey> {
        let users = self.directory.find_user(id.as_str()).into_iter().chain(self.holders_of(id));
        users.flat_map(|user| self.clients.keys_of(user)).collect()
    }

    /// Whether a client belongs in a group. Its owner's own always does.
    fn belongs(&self, client: ClientKey, group: GroupKey) -> bool {
        let (Some(muster), user) = (self.musters.get(&group), self.directory.user(client.user))
        else {
            return false;
        };
        let mut names = self
            .aliases_of(client.user)
            .filter(|(_, held)| *held)
            .map(|(id, _)| id)
            .chain([&user.id])
            .collect::<Vec<_>>()
            .into_iter();
        let meets_criteria = || {
            let candidate =
                Candidate { system: self, client, caller: muster.centre.map(geometry::point) };
            let is_in = self.clients.get(client).is_ok_and(|client| client.groups.contains(&group));
            muster.criteria.as_ref().is_some_and(|criteria| {
                criteria.expression.holds(&candidate, u8::from(is_in).into())
            })
        };
        client == muster.owner
            || !user.is_partner
                && !user.is_denied(Service::Adhoc)
                && names.clone().all(|name| !muster.removed.contains(name))
                && (names.any(|name| muster.listed.contains_key(name)) || meets_criteria())
    }

    /// Our own clients that belong in a group now.
    pub(super) fn selected_for(&self, group: GroupKey) -> BTreeSet<ClientKey> {
        let muster = &self.musters[&group];
        let mut found: Vec<_> = muster
            .listed
            .keys()
            .flat_map(|id| self.clients_called(id))
            .chain([muster.owner])
            .collect();
        for term in
            muster.criteria.iter().filter_map(|criteria| criteria.expression.anchors()).flatten()
        {
            match (term, term.bounds(muster.centre.map(geometry::point))) {
                (_, Some(bounds)) => found.extend(
                    self.indexes.clients.locate_in_envelope(bounds).map(|entry| entry.data),
                ),
                (Term::Alias(id), _) => found.extend(self.clients_called(id)),
                (Term::Group(id), _) => found.extend(
                    self.standing_group(id).into_iter().flat_map(|group| self.audience(group)),
                ),
                (Term::Tag(tag), _) => found.extend(
                    self.directory.labelled(tag).flat_map(|&user| self.clients.keys_of(user)),
                ),
                _ => {}
            }
        }
        found
            .into_iter()
            .filter(|&client| !self.is_foreign(client) && self.belongs(client, group))
            .collect()
    }

    /// Brings the indexes and the members in line with a group's list and criteria.
    pub(super) fn muster(&mut self, group: GroupKey) {
        self.indexes.forget(group);
        self.note_state(group);
        let muster = &self.musters[&group];
        let terms: Vec<_> =
            muster.criteria.iter().flat_map(|criteria| criteria.expression.terms()).collect();
        let bounds =
            terms.iter().filter_map(|term| term.bounds(muster.centre.map(geometry::point)));
        let regions: Vec<_> =
            bounds.map(|bounds| Region::new(Rectangle::from_aabb(bounds), group)).collect();
        let names = terms
            .iter()
            .filter_map(|term| term.name())
            .chain(muster.listed.keys().chain(&muster.removed).map(Id::as_str));
        let names: Vec<_> = names.map(String::from).collect();
        regions.iter().for_each(|region| self.indexes.regions.insert(*region));
        names
            .iter()
            .for_each(|name| _ = self.indexes.names.entry(name.clone()).or_default().insert(group));
        self.indexes.entries.insert(group, (regions, names));

        // Newcomers go first, so that the call does not end for want of members in between.
        let members: Vec<_> = self.clients.affiliated_to(group).collect();
        self.selected_for(group)
            .into_iter()
            .chain(members)
            .for_each(|client| self.reconsider(client, group));
    }

    fn reconsider(&mut self, client: ClientKey, group: GroupKey) {
        let (Ok(device), Some(muster)) = (self.clients.get(client), self.musters.get(&group))
        else {
            return;
        };
        match (device.groups.contains(&group), self.belongs(client, group)) {
            _ if self.is_foreign(client) || device.is_leaving => {}
            (false, true) => {
                let names = self
                    .aliases_of(client.user)
                    .map(|(id, _)| id)
                    .chain([&self.directory.user(client.user).id]);
                let required = names.into_iter().any(|name| muster.listed.get(name) == Some(&true));
                self.enrol(client, group, required);
            }
            (true, false) => {
                self.withdraw_alerts_from(client, group);
                self.disenrol(client, group);
            }
            _ => {}
        }
    }

    /// Something about a client that goes by one of these names has changed.
    pub(in crate::procedures) fn reconsider_names(&mut self, client: ClientKey, names: &[&str]) {
        let groups: BTreeSet<_> = names
            .iter()
            .filter_map(|name| self.indexes.names.get(*name))
            .flatten()
            .copied()
            .collect();
        groups.into_iter().for_each(|group| self.reconsider(client, group));
    }

    /// Only the groups that care about either place are looked at.
    pub(in crate::procedures) fn note_move(
        &mut self,
        client: ClientKey,
        from: Option<Position>,
        to: Option<Position>,
    ) {
        let (from, to) = (from.map(geometry::point), to.map(geometry::point));
        from.into_iter()
            .for_each(|from| _ = self.indexes.clients.remove(&GeomWithData::new(from, client)));
        let Some(to) = to else { return };
        self.indexes.clients.insert(GeomWithData::new(to, client));

        let own = self.clients.get(client).into_iter().flat_map(|client| &client.groups).copied();
        let has_left_centre = |group: &GroupKey| {
            let muster = self.musters.get(group).filter(|muster| muster.owner == client);
            let drift = muster.and_then(|muster| {
                Some((
                    geometry::distance(geometry::point(muster.centre?), to),
                    muster.criteria.as_ref()?.radius_around_caller()?,
                ))
            });
            drift.is_some_and(|(drift, radius)| drift > STEP * radius)
        };
        for group in own.filter(has_left_centre).collect::<Vec<_>>() {
            let centre = self.position_of(client);
            self.musters.entry(group).and_modify(|muster| muster.centre = centre);
            self.revise(group);
        }
        let regions = from.into_iter().chain([to]).flat_map(|place| {
            self.indexes.regions.locate_in_envelope_intersecting(AABB::from_point(place))
        });
        let groups: BTreeSet<_> = regions.map(|region| region.data).collect();
        groups.into_iter().for_each(|group| self.reconsider(client, group));
    }
}
