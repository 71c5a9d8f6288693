//! The `groups` column of users, and the members who lack an affiliation.

use super::some_of;
use crate::agency::Scope;
use crate::catalog::{Catalog, Changes};
use crate::definition::{Definition, Kind, Name};
use crate::group::Group;
use crate::values::Id;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

/// How many users a notice names.
const MOST_NAMED: usize = 5;

/// The groups that each user is to be a member of, and its public identity if it has another.
pub(super) type Memberships = HashMap<Id, (BTreeSet<Id>, Option<Id>)>;

pub(super) fn groups_in<'a>(
    catalog: &'a Catalog,
    scope: &'a Scope,
) -> impl Iterator<Item = &'a Arc<Group>> {
    catalog.all(Kind::Group).filter_map(|(_, definition)| match definition {
        Definition::Group(group) if definition.is_in(scope) => Some(group),
        _ => None,
    })
}

/// The groups that change if each of these users is a member of exactly the groups beside it.
pub(super) fn changed_groups(
    catalog: &Catalog,
    scope: &Scope,
    memberships: &Memberships,
) -> Vec<Definition> {
    let (mut wanted, mut by_any_id) = (HashMap::<_, BTreeSet<_>>::new(), HashMap::new());
    for (user, (groups, public)) in memberships {
        groups.iter().for_each(|group| _ = wanted.entry(group).or_default().insert(user));
        by_any_id.extend([user].into_iter().chain(public).map(|id| (id, (user, groups))));
    }
    let changed = |group: &Arc<Group>| {
        let (mut new, mut newcomers) =
            (Group::clone(group), wanted.remove(&group.id).unwrap_or_default());
        new.keep_members(|member| {
            by_any_id.get(member).is_none_or(|(_, groups)| groups.contains(&group.id))
        });
        new.members
            .iter()
            .filter_map(|member| by_any_id.get(member))
            .for_each(|(user, _)| _ = newcomers.remove(user));
        new.members.extend(newcomers.into_iter().cloned());
        (new != **group).then(|| Definition::Group(Arc::new(new)))
    };
    groups_in(catalog, scope).filter(|_| !memberships.is_empty()).filter_map(changed).collect()
}

/// A notice for each group that loses members.
pub(super) fn losses(catalog: &Catalog, changes: &Changes) -> impl Iterator<Item = String> {
    changes.iter().filter_map(|(name, new)| {
        let Some(Definition::Group(new)) = new else { return None };
        let Definition::Group(old) = catalog.get(name)? else { return None };
        let kept: HashSet<_> = new.members.iter().collect();
        let lost = Vec::from_iter(old.members.iter().filter(|id| !kept.contains(id)));
        let names = some_of(lost.iter(), MOST_NAMED);
        (!lost.is_empty()).then(|| format!("{} loses members: {names}", new.id))
    })
}

/// A notice for each group with members who lack an affiliation, where the file has a row for either.
pub(super) fn unaffiliated(
    catalog: &Catalog,
    scope: &Scope,
    changes: &Changes,
    rows: &HashMap<Name, usize>,
) -> Vec<String> {
    let after = |name: &Name| changes.get(name).map_or(catalog.get(name), Option::as_ref);
    let known = catalog.all(Kind::Group).map(|(id, _)| (Kind::Group, id.to_string()));
    let new = changes.keys().filter(|(kind, _)| *kind == Kind::Group).cloned();
    let notice = |name: Name| {
        let Definition::Group(group) = after(&name).filter(|own| own.is_in(scope))? else {
            return None;
        };
        let has_row = rows.contains_key(&name);
        let lacks = |member: &&Id| {
            let member = (Kind::User, member.to_string());
            (has_row || rows.contains_key(&member))
                && matches!(after(&member), Some(Definition::User(user)) if group.awaits_affiliation_of(user))
        };
        let members = Vec::from_iter(group.members.iter().filter(lacks));
        let names = some_of(members.iter(), MOST_NAMED);
        (!members.is_empty()).then(|| group.affiliation_notice(&names))
    };
    BTreeSet::from_iter(known.chain(new)).into_iter().filter_map(notice).collect()
}
