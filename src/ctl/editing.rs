//! The commands on users, groups, aliases, partners and members.

use super::commands::{Editing, Keys, Members};
use super::http::{Http, Outdated, escaped};
use super::{Answer, keys, list, plain};
use anyhow::{Context, Result};
use serde_json::Value;
use std::cell::RefCell;

/// How often a list is read and edited again while others change its definition.
const MOST_ATTEMPTS: usize = 20;

/// Carries out a command on one kind of definition. A kind is its path, and the name of its schema.
pub(super) fn edit(
    http: &Http,
    (path, schema): (&str, &str),
    command: Editing,
    columns: &'static [&'static str],
) -> Result<Answer> {
    let one = |id: &str| format!("{path}/{}", escaped(id));
    let parse = |arguments: &[String]| {
        let schema = http.get("/openapi.json")?["components"]["schemas"][schema].take();
        let mut keys = keys::parse(arguments, &schema)?;
        keys::complete(&mut keys, &schema, |typed| http.full_id(typed)).map(|()| keys)
    };
    match command {
        Editing::List(listing) => list(http, path, listing, columns),
        Editing::Show { id, etag: false } => plain(http.get(&one(&id))),
        Editing::Show { id, etag: true } => {
            let tag = http.get_tagged(&one(&id))?.1.context("the server gives no entity tags")?;
            plain(Ok(tag.into()))
        }
        Editing::Create(Keys { id, keys }) => {
            let mut keys = keys::apply(&parse(&keys)?, || http.get(&one(&id)))?;
            keys.insert(columns[0].into(), id.into());
            plain(http.call("POST", path, &keys.into()))
        }
        Editing::Change { keys: Keys { id, keys }, if_match } => {
            plain(change(http, &one(&id), &parse(&keys)?, if_match))
        }
        Editing::Delete { id, dry_run: true, .. } => {
            plain(http.get(&format!("{}/dependents", one(&id))))
        }
        Editing::Delete { id, if_match, .. } => {
            plain(http.exchange_if("DELETE", &one(&id), &[], if_match.as_deref()))
        }
    }
}

/// Changes some keys. A list that is edited is written only over the version that it was read from.
fn change(http: &Http, path: &str, keys: &[keys::Key], if_match: Option<String>) -> Result<Value> {
    let attempt = || {
        let tag = RefCell::new(if_match.clone());
        let patch = keys::apply(keys, || {
            let (current, read) = http.get_tagged(path)?;
            tag.replace_with(|given| given.take().or(read));
            Ok(current)
        })?;
        http.exchange_if(
            "PATCH",
            path,
            Value::from(patch).to_string().as_bytes(),
            tag.take().as_deref(),
        )
    };
    let mut outcome = attempt();
    for _ in 1..MOST_ATTEMPTS {
        if if_match.is_some() || !outcome.as_ref().is_err_and(|error| error.is::<Outdated>()) {
            break;
        }
        outcome = attempt();
    }
    outcome
}

pub(super) fn members(http: &Http, command: Members) -> Result<Answer> {
    let of = |group: &str| format!("groups/{}/members", escaped(group));
    let one = |group: &str, user: &str| format!("{}/{}", of(group), escaped(user));
    match command {
        Members::List { group, listing } => {
            list(http, &of(&group), listing, &["user", "name", "needs_affiliation"])
        }
        Members::Add { group, user } => plain(http.exchange("PUT", &one(&group, &user), &[])),
        Members::Remove { group, user } => plain(http.delete(&one(&group, &user))),
    }
}
