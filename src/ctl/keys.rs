//! `KEY=VALUE` arguments, typed by the server's own schema so that a password of digits stays text.

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value};

fn is_of(schema: &Value, kind: &str) -> bool {
    schema["type"] == kind || schema["type"][0] == kind
}

fn typed(key: &str, text: &str, schema: &Value) -> Result<Value> {
    Ok(match text {
        "" => Value::Null,
        "-" if ["password", "floor_key"].contains(&key) => {
            std::io::stdin().lines().next().context("standard input has no line for it")??.into()
        }
        _ if is_of(schema, "array") => {
            text.split([',', ' ']).filter(|item| !item.is_empty()).collect()
        }
        _ if is_of(schema, "integer") || is_of(schema, "boolean") || key == "timers" => {
            serde_json::from_str(text).unwrap_or(text.into())
        }
        _ => text.into(),
    })
}

/// Reads `key=value` arguments into a definition's keys. `current` is asked for only if a list is
/// edited.
pub fn parse(
    arguments: &[String],
    schema: &Value,
    current: impl Fn() -> Result<Value>,
) -> Result<Map<String, Value>> {
    let mut keys = Map::new();
    for (index, argument) in arguments.iter().enumerate() {
        // It is not quoted, since it may be a password.
        let Some((key, text)) = argument.split_once('=') else {
            bail!("key {} has no `=`; write it like priority=5", index + 1)
        };
        let name = key.trim_end_matches(['+', '-']);
        let mut value = typed(name, text, &schema["properties"][name])?;
        if name != key {
            let items = value
                .as_array()
                .with_context(|| format!("{name} is not a list, or no item is given"))?;
            let before = keys
                .get(name)
                .cloned()
                .map_or_else(|| current().map(|mut current| current[name].take()), Ok)?;
            let kept = before.as_array().into_iter().flatten().filter(|item| !items.contains(item));
            value = kept.chain(items.iter().filter(|_| key.ends_with('+'))).cloned().collect();
        }
        keys.insert(name.into(), value);
    }
    Ok(keys)
}
