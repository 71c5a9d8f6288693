//! The ad hoc groups, and the two indexes that keep their members up to date cheaply (TR 23.700-76 7.4.3.2).
//!
//! One index finds the clients in a place, and the other the groups that care about a place or a name.

use crate::criteria::ParticipantCriteria;
use crate::criteria::geometry::{self, Point};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};
use std::collections::{BTreeSet, HashMap};
use talkplane_directory::{ClientKey, GroupKey, Id, Position};

type Region = GeomWithData<Rectangle<Point>, GroupKey>;

/// One ad hoc group.
pub(crate) struct AdHocGroup {
    /// The client that formed it, or the trunk client of the partner whose group it is.
    pub(crate) initiator: ClientKey,
    /// Whom it is for. [`AdHocGroups::set_criteria`] changes it.
    pub(crate) participants: ParticipantCriteria,
    /// The preconfigured group, if end-to-end security was asked for.
    pub(crate) template: Option<Id>,
    /// Whether the partner whose group it is has no more use for it.
    pub(crate) is_released: bool,
}

impl AdHocGroup {
    /// The regions that its criteria name.
    fn regions(&self, key: GroupKey) -> Vec<Region> {
        let centre = self.participants.centre.map(geometry::point);
        let terms = self.participants.criteria.iter().flat_map(|own| own.expression.terms());
        let bounds = terms.filter_map(|term| term.bounds(centre));
        bounds.map(|bounds| Region::new(Rectangle::from_aabb(bounds), key)).collect()
    }

    /// The users, aliases, groups and tags that its list and criteria name.
    fn names(&self) -> impl Iterator<Item = &str> {
        let ParticipantCriteria { criteria, listed, removed, .. } = &self.participants;
        let terms = criteria.iter().flat_map(|own| own.expression.terms());
        terms.filter_map(|term| term.name()).chain(listed.keys().chain(removed).map(Id::as_str))
    }
}

/// Every ad hoc group, ours and partners'.
#[derive(Default)]
pub(crate) struct AdHocGroups {
    all: HashMap<GroupKey, AdHocGroup>,
    by_region: RTree<Region>,
    by_name: HashMap<String, BTreeSet<GroupKey>>,
    located: RTree<GeomWithData<Point, ClientKey>>,
    /// The number of each search for a group's members that is under way.
    searches: HashMap<GroupKey, u64>,
}

impl AdHocGroups {
    pub(crate) fn get(&self, key: GroupKey) -> Option<&AdHocGroup> {
        self.all.get(&key)
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) fn keys(&self) -> BTreeSet<GroupKey> {
        self.all.keys().copied().collect()
    }

    pub(crate) fn insert(&mut self, key: GroupKey, group: AdHocGroup) {
        group.regions(key).into_iter().for_each(|region| self.by_region.insert(region));
        for name in group.names() {
            self.by_name.entry(name.into()).or_default().insert(key);
        }
        self.all.insert(key, group);
    }

    pub(crate) fn remove(&mut self, key: GroupKey) -> Option<AdHocGroup> {
        let group = self.all.remove(&key)?;
        self.searches.remove(&key);
        for region in group.regions(key) {
            self.by_region.remove(&region);
        }
        for name in group.names() {
            if let Some(groups) = self.by_name.get_mut(name) {
                groups.remove(&key);
                if groups.is_empty() {
                    self.by_name.remove(name);
                }
            }
        }
        Some(group)
    }

    pub(crate) fn set_criteria(&mut self, key: GroupKey, participants: ParticipantCriteria) {
        if let Some(group) = self.remove(key) {
            self.insert(key, AdHocGroup { participants, ..group });
        }
    }

    pub(crate) fn set_released(&mut self, key: GroupKey, is_released: bool) {
        self.all.entry(key).and_modify(|group| group.is_released = is_released);
    }

    /// The number of the search for a group's members, while one is under way.
    pub(crate) fn search(&self, key: GroupKey) -> Option<u64> {
        self.searches.get(&key).copied()
    }

    pub(crate) fn set_search(&mut self, key: GroupKey, number: Option<u64>) {
        match number {
            Some(number) => self.searches.insert(key, number),
            None => self.searches.remove(&key),
        };
    }

    /// The groups whose list or criteria have any of these names.
    pub(crate) fn naming<'a>(
        &self,
        names: impl IntoIterator<Item = &'a str>,
    ) -> BTreeSet<GroupKey> {
        names.into_iter().filter_map(|name| self.by_name.get(name)).flatten().copied().collect()
    }

    /// The groups whose criteria may cover any of these positions.
    pub(crate) fn covering(&self, at: impl IntoIterator<Item = Position>) -> BTreeSet<GroupKey> {
        let places = at.into_iter().map(|position| AABB::from_point(geometry::point(position)));
        let regions =
            places.flat_map(|place| self.by_region.locate_in_envelope_intersecting(place));
        regions.map(|region| region.data).collect()
    }

    /// The clients within some bounds.
    pub(crate) fn clients_in(&self, bounds: AABB<Point>) -> impl Iterator<Item = ClientKey> {
        self.located.locate_in_envelope(bounds).map(|entry| entry.data)
    }

    pub(crate) fn move_client(
        &mut self,
        client: ClientKey,
        from: Option<Position>,
        to: Option<Position>,
    ) {
        let entry = |position| GeomWithData::new(geometry::point(position), client);
        if let Some(from) = from {
            self.located.remove(&entry(from));
        }
        if let Some(to) = to {
            self.located.insert(entry(to));
        }
    }

    #[cfg(test)]
    pub(crate) fn holds_nothing(&self) -> bool {
        let sizes =
            [self.all.len(), self.by_region.size(), self.by_name.len(), self.located.size()];
        sizes == [0; 4] && self.searches.is_empty()
    }
}
