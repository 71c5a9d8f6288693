//! `KEY=VALUE` arguments, typed by the server's own schema so that a password of digits stays text.

use anyhow::{Result, bail};
use serde_json::{Map, Value};

fn is_of(schema: &Value, kind: &str) -> bool {
    schema["type"] == kind || schema["type"][0] == kind
}

fn typed(key: &str, text: &str, schema: &Value) -> Result<Value> {
    Ok(match text {
        "" => Value::Null,
        "-" if ["password", "floor_key"].contains(&key) => {
            super::accounts::read_secret(key)?.into()
        }
        _ if is_of(schema, "array") => {
            // Any other semicolon is part of an ID.
            let text = ["sip:", "sips:", "tel:"].iter().fold(text.to_string(), |text, scheme| {
                text.replace(&format!(";{scheme}"), &format!(",{scheme}"))
            });
            let items = text.split([',', ' ']).map(|item| item.trim_end_matches(';'));
            items.filter(|item| !item.is_empty()).collect()
        }
        _ if is_of(schema, "integer") || is_of(schema, "boolean") || key == "timers" => {
            serde_json::from_str(text).unwrap_or(text.into())
        }
        _ => text.into(),
    })
}

/// One argument: a key, and what is done to it.
pub struct Key {
    name: String,
    operation: Operation,
}

enum Operation {
    Set(Value),
    Add(Vec<Value>),
    Remove(Vec<Value>),
}

/// Reads `key=value`, `key+=items` and `key-=items` arguments.
pub fn parse(arguments: &[String], schema: &Value) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    for (index, argument) in arguments.iter().enumerate() {
        // It is not quoted, since it may be a password.
        let Some((key, text)) = argument.split_once('=') else {
            bail!("key {} has no `=`; write it like priority=5", index + 1)
        };
        let name = key.trim_end_matches(['+', '-']);
        let operation = match typed(name, text, &schema["properties"][name])? {
            value if name == key => Operation::Set(value),
            Value::Array(items) if key.ends_with('+') => Operation::Add(items),
            Value::Array(items) => Operation::Remove(items),
            _ => bail!("{name} is not a list, or no item is given"),
        };
        keys.push(Key { name: name.into(), operation });
    }
    Ok(keys)
}

/// Completes the IDs in some arguments, in the keys that the schema says are IDs.
pub fn complete(
    keys: &mut [Key],
    schema: &Value,
    full_id: impl Fn(&str) -> Result<String>,
) -> Result<()> {
    let has_ids = |name: &str| schema["properties"][name].to_string().contains("/schemas/Id\"");
    for key in keys.iter_mut().filter(|key| has_ids(&key.name)) {
        let values = match &mut key.operation {
            Operation::Set(Value::Array(items))
            | Operation::Add(items)
            | Operation::Remove(items) => items,
            Operation::Set(value) => std::slice::from_mut(value),
        };
        for value in values {
            if let Value::String(typed) = value {
                *typed = full_id(typed)?;
            }
        }
    }
    Ok(())
}

/// The definition's keys that some arguments give. `current` is asked for only if a list is edited.
pub fn apply(arguments: &[Key], current: impl Fn() -> Result<Value>) -> Result<Map<String, Value>> {
    let mut keys = Map::new();
    for Key { name, operation } in arguments {
        let (items, added) = match operation {
            Operation::Set(value) => {
                keys.insert(name.clone(), value.clone());
                continue;
            }
            Operation::Add(items) => (items, &items[..]),
            Operation::Remove(items) => (items, &[][..]),
        };
        let before = match keys.get(name) {
            Some(before) => before.clone(),
            None => current()?[name].take(),
        };
        let named = Vec::from_iter(items.iter().map(spelling));
        let kept = before.as_array().into_iter().flatten();
        let kept = kept.filter(|item| !named.contains(&spelling(item)));
        keys.insert(name.clone(), kept.chain(added).cloned().collect());
    }
    Ok(keys)
}

/// An item as the server spells it, so that `sip:josé@…` finds `sip:jos%C3%A9@…`.
fn spelling(item: &Value) -> String {
    let text = item.as_str().unwrap_or_default();
    talkplane_sip::Uri::parse(text).map_or_else(|_| text.into(), |uri| uri.identity())
}
