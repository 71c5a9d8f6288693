//! The call history and the audit trail, and searching them.

use super::access::Caller;
use super::state::{Api, Routes};
use crate::names::Names;
use crate::paging::limit_of;
use crate::problem::Problem;
use crate::search::Search;
use crate::time::read_time;
use crate::view::{Event, PastCall, Priority};
use axum::extract::{Query, State};
use axum::{Extension, Json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;
use std::time::Duration;
use talkplane_directory::{Id, Scope};
use talkplane_mcptt::journal::timestamp;
use talkplane_store::{AuditEntry, CallEntry, Log, StoreError};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

/// How many lines a search reads at a time. The store writes in between.
const SCANNED_AT_ONCE: usize = 500;
/// How many lines one request reads at most. Its `next` then says where to go on.
const MOST_SCANNED: usize = 20_000;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_history)).routes(routes!(list_audit))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Reading {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`. A page of a search may be short or empty, and still have one.
    after: Option<u64>,
    /// The only group whose entries are wanted.
    group: Option<Id>,
    /// Only the calls that this user took part in, or the entries that name it.
    user: Option<Id>,
    /// Words that an entry or the names in it must hold, in any case and with or without accents.
    search: Option<String>,
    /// Only entries from this time on: a day in UTC, or a time in RFC 3339's form.
    since: Option<String>,
    /// Only entries before this time, and calls that began before it.
    until: Option<String>,
    /// In the audit trail, the only operator whose entries are wanted.
    operator: Option<String>,
    /// In the history, the only priority that is wanted.
    #[param(inline)]
    priority: Option<Priority>,
}

#[derive(Serialize, ToSchema)]
struct HistoryPage {
    #[schema(value_type = Vec<PastCall>)]
    history: Vec<Value>,
    /// What to give as `after` for the next page, if there is one.
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct AuditPage {
    #[schema(value_type = Vec<Event>)]
    audit: Vec<Value>,
    /// What to give as `after` for the next page, if there is one.
    next: Option<String>,
}

/// Which entries are wanted.
struct Filter {
    scope: Scope,
    user: Option<Id>,
    search: Search,
    since: Option<String>,
    until: Option<String>,
    /// The keys that must have a value.
    values: Vec<(&'static str, Value)>,
    names: Names,
}

/// Adds every text in an entry to a list.
fn gather<'a>(value: &'a Value, texts: &mut Vec<&'a str>) {
    match value {
        Value::String(text) => texts.push(text),
        Value::Array(items) => items.iter().for_each(|item| gather(item, texts)),
        Value::Object(keys) => keys.values().for_each(|item| gather(item, texts)),
        _ => {}
    }
}

/// The users and groups that an entry names.
fn ids_in(entry: &Value) -> Vec<&str> {
    let changes = entry["changes"].as_array().into_iter().flatten();
    let lists = changes.flat_map(|change| [&change["added"], &change["removed"]]);
    let mut ids = Vec::new();
    for part in ["group", "user", "caller", "users"].map(|key| &entry[key]).into_iter().chain(lists)
    {
        gather(part, &mut ids);
    }
    ids
}

/// When an entry's call began, or else its own time.
fn start_of(entry: &Value) -> Option<String> {
    let time = humantime::parse_rfc3339(entry["time"].as_str()?).ok()?;
    let length = Duration::try_from_secs_f64(entry["seconds"].as_f64().unwrap_or(0.0)).ok()?;
    time.checked_sub(length).map(timestamp)
}

impl Filter {
    fn takes_all(&self) -> bool {
        self.scope.is_site()
            && self.search.is_empty()
            && self.values.is_empty()
            && (&self.user, &self.since, &self.until) == (&None, &None, &None)
    }

    fn is_too_old(&self, entry: &Value) -> bool {
        entry["time"].as_str() < self.since.as_deref()
    }

    /// Whether an entry is wanted.
    fn takes(&self, entry: &Value) -> bool {
        let agencies = entry["agencies"].as_array().into_iter().flatten();
        let is_found = || {
            let (names, mut texts) = (self.names.of(ids_in(entry)), Vec::new());
            gather(entry, &mut texts);
            self.search.finds(texts.iter().copied().chain(names.values().map(String::as_str)))
        };
        self.scope.admits_any(agencies.filter_map(Value::as_str))
            && !self.is_too_old(entry)
            && (self.until.is_none() || start_of(entry) < self.until)
            && self.values.iter().all(|(key, value)| entry[key] == *value)
            && self.user.as_ref().is_none_or(|user| ids_in(entry).contains(&user.as_str()))
            && (self.search.is_empty() || is_found())
    }

    /// Up to `most` of some lines that are wanted, as they are shown. Also whether every one of the lines is too old.
    fn sift<Stored: DeserializeOwned + Into<View>, View: Serialize>(
        &self,
        lines: Vec<(u64, String)>,
        most: usize,
    ) -> Result<(Vec<(u64, Value)>, bool), StoreError> {
        let (mut found, mut are_too_old) = (Vec::new(), true);
        for (number, json) in lines {
            let entry = serde_json::from_str(&json)
                .map_err(|error| StoreError::Damaged(error.to_string()))?;
            are_too_old &= self.is_too_old(&entry);
            if found.len() < most && self.takes(&entry) {
                found.push((number, shown::<Stored, View>(entry, &self.names)));
            }
        }
        Ok((found, are_too_old))
    }
}

/// A stored entry as it is shown. One in a later release's format stays as it is, since a cluster's releases may differ.
fn shown<Stored: DeserializeOwned + Into<View>, View: Serialize>(
    stored: Value,
    names: &Names,
) -> Value {
    let names = names.of(ids_in(&stored));
    let known = Stored::deserialize(&stored).ok();
    let mut entry = known.and_then(|own| serde_json::to_value(own.into()).ok()).unwrap_or(stored);
    if let Some(keys) = entry.as_object_mut().filter(|_| !names.is_empty()) {
        keys.insert("names".into(), json!(names));
    }
    entry
}

/// Reads one page of a log, and where the next begins.
async fn read<Stored: DeserializeOwned + Into<View> + 'static, View: Serialize + 'static>(
    api: Api,
    caller: Caller,
    log: Log,
    reading: Reading,
) -> Result<(Vec<Value>, Option<String>), Problem> {
    let Reading { limit, after, group, user, search, since, until, operator, priority } = reading;
    match log {
        Log::Calls if operator.is_some() => {
            return Err(Problem::in_field("operator", "only the audit trail has operators"));
        }
        Log::Audit if priority.is_some() => {
            return Err(Problem::in_field("priority", "only the history has priorities"));
        }
        _ => {}
    }
    let operator = operator.map(|name| ("operator", crate::accounts::spelling(&name).into()));
    let filter = Arc::new(Filter {
        scope: caller.scope().clone(),
        user,
        search: Search::new(search.as_deref()),
        since: read_time("since", since.as_deref())?.map(timestamp),
        until: read_time("until", until.as_deref())?.map(timestamp),
        values: operator.into_iter().chain(priority.map(|own| ("priority", json!(own)))).collect(),
        names: api.names().clone(),
    });
    let limit = limit_of(limit)?;
    let step = if filter.takes_all() { limit + 1 } else { SCANNED_AT_ONCE };
    let (mut found, mut next, mut scanned) = (Vec::new(), Some(after.unwrap_or(u64::MAX)), 0);
    while let Some(before) = next.filter(|_| found.len() <= limit && scanned < MOST_SCANNED) {
        let lines = api.store().lines(log, group.clone(), before, step).await?;
        let last = lines.last().filter(|_| lines.len() == step).map(|(number, _)| *number);
        let (filter, most) = (filter.clone(), limit + 1 - found.len());
        let sifted = tokio::task::spawn_blocking(move || filter.sift::<Stored, View>(lines, most));
        let (more, are_too_old) = sifted.await.map_err(Problem::internal)??;
        found.extend(more);
        (next, scanned) = (last.filter(|_| !are_too_old), scanned + step);
    }
    if found.len() > limit {
        found.truncate(limit);
        next = found.last().map(|(number, _)| *number);
    }
    Ok((found.into_iter().map(|(_, entry)| entry).collect(), next.map(|own| own.to_string())))
}

/// List or search the calls that have ended, newest first
#[utoipa::path(get, path = "/history", tag = "events", params(Reading), responses((status = OK, body = HistoryPage)))]
async fn list_history(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(reading): Query<Reading>,
) -> Result<Json<HistoryPage>, Problem> {
    let (history, next) = read::<CallEntry, PastCall>(api, caller, Log::Calls, reading).await?;
    Ok(Json(HistoryPage { history, next }))
}

/// List or search changes, actions and emergencies, newest first
#[utoipa::path(get, path = "/audit", tag = "events", params(Reading), responses((status = OK, body = AuditPage)))]
async fn list_audit(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(reading): Query<Reading>,
) -> Result<Json<AuditPage>, Problem> {
    let (audit, next) = read::<AuditEntry, Event>(api, caller, Log::Audit, reading).await?;
    Ok(Json(AuditPage { audit, next }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_shown_whole_even_if_a_later_release_stored_it() {
        for stored in [
            r#"{"time":"t","kind":"alert-cancelled","call":7,"group":"sip:g@x","detail":"d"}"#,
            r#"{"time":"t","kind":"a-later-kind"}"#,
            r#"{"time":"t","kind":"action","a_later_key":1}"#,
        ] {
            let entry = serde_json::from_str(stored).unwrap();
            assert_eq!(shown::<AuditEntry, Event>(entry, &Names::default()).to_string(), stored);
        }
    }
}
