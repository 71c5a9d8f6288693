//! Keeping an agency's administrator to that agency's definitions.

use super::{Catalog, Changes};
use crate::agency::Scope;
use crate::definition::{Definition, Kind, Name};
use crate::fault::{Fault, Findings};
use crate::permission::Permission;
use serde_json::Value;
use std::collections::HashSet;

/// The permissions with which a handset acts on users and groups of any agency.
const SITE_WIDE: [Permission; 5] = [
    Permission::RemoteAffiliation,
    Permission::RemoteSelection,
    Permission::Regroup,
    Permission::ManageGroups,
    Permission::ManageAdhoc,
];

/// The keys that name other users and groups, beside those that may only repeat a group's members.
const REFERENCES: [&str; 7] = [
    "members",
    "subgroups",
    "owner",
    "affiliate",
    "private_call_to",
    "private_call_from",
    "remote_selection_of",
];

fn texts(value: &Value) -> impl Iterator<Item = &str> {
    value.as_array().into_iter().flatten().chain([value]).filter_map(Value::as_str)
}

fn fault(key: &str, message: String) -> Fault {
    Fault { path: vec![key.into()], message }
}

impl Catalog {
    /// What a name stands for, if that is within a scope.
    pub fn get_in(&self, name: &Name, scope: &Scope) -> Option<&Definition> {
        self.get(name).filter(|definition| definition.is_in(scope))
    }

    /// The fault of a name that is another agency's, and so cannot be defined within a scope.
    pub fn check_not_foreign(&self, name: &Name, scope: &Scope) -> Result<(), Fault> {
        match self.get(name) {
            Some(other) if !other.is_in(scope) => {
                Err(fault("id", format!("{} is already taken; choose another ID", name.1)))
            }
            _ => Ok(()),
        }
    }

    /// Refuses changes that reach beyond a scope. `place` says where each definition is in the request.
    ///
    /// What a definition has already may stay, so a group that the site has opened to others can still be edited.
    pub fn check_scope(
        &self,
        changes: &Changes,
        scope: &Scope,
        place: &dyn Fn(&Name) -> Option<String>,
    ) -> Result<(), Findings> {
        let mut faults = Findings::default();
        for (name, new) in changes.iter().filter(|_| !scope.is_site()) {
            let checked = self.check_not_foreign(name, scope).and_then(|()| {
                new.as_ref().map_or(Ok(()), |new| self.check_reach(name, new, changes, scope))
            });
            if let Err(fault) = checked {
                faults.add((place(name), fault));
            }
        }
        if faults.is_empty() { Ok(()) } else { Err(faults) }
    }

    fn check_reach(
        &self,
        name: &Name,
        new: &Definition,
        changes: &Changes,
        scope: &Scope,
    ) -> Result<(), Fault> {
        let (agency, old) = (scope.agency().map_or("", |own| &**own), self.get(name));
        if !new.is_in(scope) {
            return Err(fault("agency", format!("your account can only give the agency {agency}")));
        }
        let may = |definition: Option<&Definition>, permission| matches!(definition, Some(Definition::User(user)) if user.may(permission));
        if let Some(permission) =
            SITE_WIDE.into_iter().find(|&own| may(Some(new), own) && !may(old, own))
        {
            let message = format!(
                "{} reaches other agencies, so only an administrator of the whole site can allow it",
                serde_json::json!(permission)
            );
            return Err(fault("allow", message));
        }
        let (before, after) = (old.map(Definition::to_json).unwrap_or_default(), new.to_json());
        let is_own = |id: &str| {
            [Kind::User, Kind::Group].into_iter().any(|kind| {
                let name = (kind, id.to_string());
                let found = changes.get(&name).map_or(self.get(&name), Option::as_ref);
                found.is_some_and(|definition| definition.is_in(scope))
            })
        };
        for key in REFERENCES {
            let known: HashSet<_> = texts(&before[key]).collect();
            if let Some(id) = texts(&after[key]).find(|id| !known.contains(id) && !is_own(id)) {
                return Err(fault(key, format!("{id} is no user or group of the agency {agency}")));
            }
        }
        // Whoever has an alias is called by it, and several users may have one.
        let is_used_by_others = |alias: &str| {
            self.all(Kind::User).any(|(_, other)| match other {
                Definition::User(user) => {
                    user.alias.as_ref().is_some_and(|own| own.as_str() == alias)
                        && !other.is_in(scope)
                }
                _ => false,
            })
        };
        match after["alias"].as_str().filter(|_| after["alias"] != before["alias"]) {
            Some(alias)
                if self.get(&(Kind::Alias, alias.into())).is_some() || is_used_by_others(alias) =>
            {
                Err(fault("alias", format!("{alias} is already taken; choose another")))
            }
            _ => Ok(()),
        }
    }
}
