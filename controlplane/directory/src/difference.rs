//! What a change does to each key of a definition, for the audit trail and an import's report.

use crate::secrets::SECRET_KEYS;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::HashSet;
use utoipa::ToSchema;

/// How many of the entries that a list gains, and of those that it loses, are named.
const MOST_ENTRIES: usize = 1000;
/// How many bytes of a text are kept.
const LONGEST_TEXT: usize = 512;

/// What became of one key. It is stored in the audit trail: a key may be added, and none changed.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyChange {
    /// The key, as in the site file.
    pub key: String,
    /// Its value before, unless it had none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<Value>,
    /// Its value afterwards, unless it has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Value>,
    /// The first 1,000 entries that a list has gained.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub added: Vec<String>,
    /// The first 1,000 entries that a list has lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<String>,
    /// How many more it has gained or lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub more: Option<usize>,
    /// Whether it is a secret, whose values are not told.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub secret: bool,
}

impl KeyChange {
    /// The changes from one JSON object to another.
    pub fn between(old: &Value, new: &Value) -> Vec<Self> {
        let [old_keys, new_keys] =
            [old, new].map(|json| json.as_object().into_iter().flat_map(|keys| keys.keys()));
        let keys = new_keys.chain(old_keys.filter(|key| new.get(key).is_none()));
        let changed = keys.filter(|key| old[key] != new[key]);
        changed.map(|key| Self::of_key(key, &old[key], &new[key])).collect()
    }

    fn of_key(key: &str, old: &Value, new: &Value) -> Self {
        let plain = Self { key: key.trim_end_matches("_hash").into(), ..Self::default() };
        if SECRET_KEYS.contains(&key) {
            return Self { secret: true, ..plain };
        }
        let (before, after) = (entries(old), entries(new));
        // A list that is left out is not an empty one, so a short one is shown whole when it comes or goes.
        if !(old.is_array() && new.is_array()) && before.len() + after.len() <= MOST_ENTRIES {
            return Self { from: shown(old), to: shown(new), ..plain };
        }
        Self::of_list(key, before, after).unwrap_or(plain)
    }

    /// The change from one list to another, unless they have the same entries.
    pub fn of_list<'a>(
        key: &str,
        old: impl IntoIterator<Item = &'a str>,
        new: impl IntoIterator<Item = &'a str>,
    ) -> Option<Self> {
        let (old, new) = (Vec::from_iter(old), Vec::from_iter(new));
        let ((added, more_added), (removed, more_removed)) =
            (missing(&new, &old), missing(&old, &new));
        let more = Some(more_added + more_removed).filter(|more| *more > 0);
        (added.len() + removed.len() > 0).then(|| Self {
            key: key.into(),
            added,
            removed,
            more,
            ..Self::default()
        })
    }
}

fn entries(list: &Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

/// The first of `all` that are not among `others`, and how many more there are.
fn missing(all: &[&str], others: &[&str]) -> (Vec<String>, usize) {
    let others: HashSet<_> = others.iter().collect();
    let mut absent = all.iter().filter(|entry| !others.contains(entry));
    let named = absent.by_ref().take(MOST_ENTRIES).map(|entry| shortened(entry)).collect();
    (named, absent.count())
}

fn shortened(text: &str) -> String {
    let kept = &text[..text.floor_char_boundary(LONGEST_TEXT)];
    if kept.len() < text.len() { format!("{kept}…") } else { kept.into() }
}

fn shown(value: &Value) -> Option<Value> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(shortened(text).into()),
        other => Some(other.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_huge_change_is_cut_short_and_an_empty_list_is_told_from_none() {
        let members = Vec::from_iter((0..1500).map(|at| at.to_string()));
        let old = json!({"members": ["0", "gone"], "name": "é".repeat(5000)});
        let changes = KeyChange::between(&old, &json!({"members": members, "initiators": []}));
        let [members, initiators, name] = &changes[..] else { panic!("{changes:?}") };
        assert_eq!((members.added.len(), &*members.removed[0]), (1000, "gone"));
        assert_eq!(members.more, Some(499));
        assert_eq!((&initiators.from, &initiators.to), (&None, &Some(json!([]))));
        assert_eq!(name.from, Some(json!("é".repeat(256) + "…")));
    }
}
