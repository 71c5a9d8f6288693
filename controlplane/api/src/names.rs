//! What people call users and groups, for showing beside their IDs.

use crate::search::folded;
use serde::Serialize;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, PoisonError, RwLock};
use talkplane_directory::{Definition, Kind, Scope};

/// Some names, by their IDs.
pub(crate) type Glossary = BTreeMap<String, String>;

/// The users and groups that have a name. It can be read while a long change of definitions runs.
#[derive(Clone, Default)]
pub(crate) struct Names(Arc<RwLock<HashMap<String, Definition>>>);

/// An item of an answer, with the names of whoever is in it.
#[derive(Serialize)]
pub(crate) struct Named<T> {
    #[serde(flatten)]
    item: T,
    #[serde(skip_serializing_if = "Glossary::is_empty")]
    names: Glossary,
}

impl Names {
    /// Follows what some IDs stand for from now on.
    pub(crate) fn follow<'a>(
        &self,
        changes: impl Iterator<Item = (Kind, &'a str, Option<&'a Definition>)>,
    ) {
        let mut table = self.0.write().unwrap_or_else(PoisonError::into_inner);
        for (kind, id, definition) in changes {
            if let Some(named) = definition.filter(|own| own.display_name().is_some()) {
                table.insert(id.into(), named.clone());
            } else if table.get(id).is_some_and(|old| old.name().0 == kind) {
                table.remove(id);
            }
        }
    }

    /// The names of those of some IDs that have one.
    pub(crate) fn of<'a>(&self, ids: impl IntoIterator<Item = &'a str>) -> Glossary {
        let table = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let name = |id: &str| Some((id.into(), table.get(id)?.display_name()?.into()));
        ids.into_iter().filter_map(name).collect()
    }

    /// The IDs in a scope that have a name, in any case and with or without accents.
    pub(crate) fn bearers_of(&self, name: &str, scope: &Scope) -> Vec<String> {
        let (table, name) = (self.0.read().unwrap_or_else(PoisonError::into_inner), folded(name));
        let is_meant = |own: &Definition| {
            own.display_name().is_some_and(|own| folded(own) == name)
                && scope.admits_any(own.agency().map(|own| &**own))
        };
        table.iter().filter(|(_, own)| is_meant(own)).map(|(id, _)| id.clone()).collect()
    }

    /// An item with the names of these IDs.
    pub(crate) fn attach_for<T>(&self, item: T, ids: impl Fn(&T) -> Vec<&str>) -> Named<T> {
        Named { names: self.of(ids(&item)), item }
    }

    /// An item with the names of all the IDs in it. It must hold no text of a user's, which could pass for an ID.
    pub(crate) fn attach<T: Serialize>(&self, item: T) -> Named<T> {
        let is_needed = !self.0.read().unwrap_or_else(PoisonError::into_inner).is_empty();
        let json = is_needed.then(|| serde_json::to_string(&item).ok()).flatten();
        // An ID has its quotes percent-encoded, so in JSON it stands whole between two.
        Named { names: self.of(json.iter().flat_map(|json| json.split('"'))), item }
    }
}
