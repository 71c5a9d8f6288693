//! Cutting a large change of definitions into steps, so that a running server can serve calls between them.

use crate::definition::{Definition, Edit};

/// About how many users, or members of groups, one step has.
pub(crate) const STEP: usize = 256;

/// Cuts the edits of a change, which are in the order of their kinds, into steps that lead to the same directory.
///
/// A small change is one step. In a large one, deletions come first, since they free names. Groups that have
/// subgroups come after the others, and together, since they may name each other. A large group or
/// alias comes after every user, so that it can be [staged](crate::Directory::stage).
pub fn steps(edits: Vec<Edit>) -> Vec<Vec<Edit>> {
    if edits.iter().map(weight).sum::<usize>() <= STEP {
        return vec![edits];
    }
    let (deleted, put): (Vec<_>, Vec<_>) = edits.into_iter().partition(|(_, new)| new.is_none());
    let (linked, plain): (Vec<_>, Vec<_>) = put.into_iter().partition(has_subgroups);
    let mut steps = Vec::new();
    for part in [deleted, plain] {
        let (mut step, mut load) = (Vec::new(), 0);
        for edit in part {
            if weight(&edit) > STEP {
                steps.extend([std::mem::take(&mut step), vec![edit]]);
                load = 0;
                continue;
            }
            load += weight(&edit);
            step.push(edit);
            if load >= STEP {
                steps.push(std::mem::take(&mut step));
                load = 0;
            }
        }
        steps.push(step);
    }
    steps.push(linked);
    steps.retain(|step| !step.is_empty());
    steps
}

/// An edit's share of a step. A deletion may sign clients out and end calls.
fn weight((_, definition): &Edit) -> usize {
    match definition {
        None => 8,
        Some(Definition::User(_)) => 1,
        Some(Definition::Group(group)) => 1 + group.members.len(),
        Some(Definition::Alias(alias)) => 1 + alias.users.len(),
        Some(Definition::Partner(_)) => 8,
    }
}

fn has_subgroups((_, definition): &Edit) -> bool {
    matches!(definition, Some(Definition::Group(group)) if !group.subgroups.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Catalog;
    use crate::{Directory, Domain, Tables};
    use serde_json::{Value, json};

    const USERS: usize = 600;

    /// A site in which each public identity, and each place in a chain of groups, is turned on by `turn`.
    fn site(turn: usize) -> Directory {
        let user = |at: usize| json!({"id": format!("sip:u{at}@x"), "sip_id": format!("sip:p{}@x", (at + turn) % USERS)});
        let name = |at: usize| format!("sip:g{}@x", at + turn);
        let group = |at: usize| {
            let members = Vec::from_iter((at..USERS).step_by(7).map(|at| format!("sip:u{at}@x")));
            json!({"id": name(at), "members": members, "broadcast": at < 9, "subgroups": Vec::from_iter((at < 9).then(|| name(at + 1)))})
        };
        let tables = Tables {
            users: serde_json::from_value(Value::from_iter((0..USERS).map(user))).unwrap(),
            groups: serde_json::from_value(Value::from_iter((0..10).map(group))).unwrap(),
            ..Tables::default()
        };
        Directory::new(&Domain("x".into()), tables).unwrap()
    }

    /// Whom each public identity names, and how many groups and members each group has.
    fn summary(directory: &Directory) -> Vec<String> {
        let user = |at| {
            let user = directory.find_user(&format!("sip:p{at}@x"));
            format!("{:?}", user.map(|user| &directory.user(user).id))
        };
        let group = |at| {
            let group = directory.find_group(&format!("sip:g{at}@x"));
            let size = |own| (directory.with_subgroups(own).len(), directory.members(own).count());
            format!("{:?}", group.map(size))
        };
        (0..USERS).map(user).chain((0..400).map(group)).collect()
    }

    #[test]
    fn a_large_group_and_alias_are_looked_up_in_steps_and_end_the_same() {
        let site = |users: std::ops::Range<usize>| {
            let ids = Vec::from_iter(users.map(|at| format!("sip:u{at}@x")));
            let group = json!({"id": "sip:all@x", "members": ids, "required": ids[10..], "receive_only": ids[..3]});
            let tables = Tables {
                users: serde_json::from_value(ids.iter().map(|id| json!({"id": id})).collect())
                    .unwrap(),
                groups: serde_json::from_value(json!([group])).unwrap(),
                aliases: serde_json::from_value(json!([{"id": "sip:role@x", "users": ids}]))
                    .unwrap(),
                ..Tables::default()
            };
            Directory::new(&Domain("x".into()), tables).unwrap()
        };
        let (mut running, wanted) = (site(0..USERS), site(5..USERS + 7));
        let mut catalog = Catalog::new(&running);
        let plan = catalog.plan_reload(&wanted).ok().unwrap();
        let (mut slices, mut newcomers) = (0, Vec::new());
        for step in steps(catalog.adopt(plan).0) {
            for definition in step.iter().filter_map(|(_, definition)| definition.as_ref()) {
                slices += std::iter::repeat_with(|| running.stage(definition))
                    .take_while(|done| !done)
                    .count();
            }
            newcomers.extend(running.take_staged_newcomers("sip:all@x").unwrap_or_default());
            running.apply_checked(&step);
        }
        assert_eq!((slices, newcomers.len()), (10, 7));
        let standing = |directory: &Directory, at| {
            let (user, group) =
                (directory.find_user(&format!("sip:u{at}@x"))?, directory.find_group("sip:all@x")?);
            let membership = directory.membership(group, user)?;
            Some((
                membership.required,
                membership.receive_only,
                directory.find_alias("sip:role@x", user).is_some(),
            ))
        };
        assert!((0..USERS + 9).all(|at| standing(&running, at) == standing(&wanted, at)));
    }

    #[test]
    fn a_change_that_swaps_names_ends_the_same_in_steps() {
        for turn in [3, 300] {
            let (mut running, wanted) = (site(0), site(turn));
            let mut catalog = Catalog::new(&running);
            let plan = catalog.plan_reload(&wanted).ok().unwrap();
            let steps = steps(catalog.adopt(plan).0);
            assert!(steps.len() > 3);
            steps.iter().for_each(|step| running.apply_checked(step));
            assert_eq!(summary(&running), summary(&wanted));
        }
    }
}
