//! JSON as tables for a terminal.

use comfy_table::{Table, presets};
use percent_encoding::percent_decode_str;
use serde_json::Value;
use std::borrow::Cow;

/// The most items of a list that a table's row shows.
const MOST_ITEMS: usize = 4;

/// Escapes control characters, since users' text must not steer a terminal.
pub fn escape_controls(text: &str) -> String {
    text.chars()
        .flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] })
        .collect()
}

/// An ID with its escaped letters written out, as in `sip:josé@example.org`. That names the same user.
fn readable(text: &str) -> Cow<'_, str> {
    let is_id = ["sip:", "sips:"].iter().any(|scheme| text.starts_with(scheme));
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|_| is_id);
    let is_plain = |c: char| c.is_alphanumeric() || "-_.!~*'()&=+$".contains(c);
    let has_plain_user =
        |id: &str| Some(id.split_once(':')?.1.rsplit_once('@')?.0.chars().all(is_plain));
    decoded.filter(|id| has_plain_user(id) == Some(true)).unwrap_or(text.into())
}

fn cell(value: &Value, most_items: usize) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => escape_controls(&readable(text)),
        Value::Number(number) if number.is_f64() => {
            format!("{:.4}", number.as_f64().unwrap_or_default())
                .trim_end_matches('0')
                .trim_end_matches('.')
                .into()
        }
        Value::Array(items) => {
            let more = (items.len() > most_items)
                .then(|| format!("and {} more", items.len() - most_items));
            items
                .iter()
                .take(most_items)
                .map(|item| cell(item, most_items))
                .chain(more)
                .collect::<Vec<_>>()
                .join(" ")
        }
        Value::Object(keys) => keys
            .iter()
            .map(|(key, value)| format!("{}={}", escape_controls(key), cell(value, most_items)))
            .collect::<Vec<_>>()
            .join(" "),
        other => other.to_string(),
    }
}

/// Picks one column's value. A column is a key, or keys with slashes between. It reaches into each
/// item of a list.
fn pick(value: &Value, column: &str) -> Value {
    match (value, column.split_once('/')) {
        (Value::Array(items), _) => items.iter().map(|item| pick(item, column)).collect(),
        (_, Some((key, rest))) => pick(&value[key], rest),
        (_, None) => value[column].clone(),
    }
}

pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// What became of one key, such as `priority: 3 → 5` or `members: +sip:a@b`.
fn change(change: &Value) -> String {
    let shown = |key: &str| match &change[key] {
        Value::Null => "unset".into(),
        Value::Array(items) if items.is_empty() => "none".into(),
        value => cell(value, usize::MAX),
    };
    let entries = [("added", '+'), ("removed", '-')].into_iter().flat_map(|(key, sign)| {
        change[key]
            .as_array()
            .into_iter()
            .flatten()
            .map(move |own| format!("{sign}{}", cell(own, 0)))
    });
    let more = change.get("more").map(|more| format!("and {more} more"));
    let what = match (change.get("from"), change.get("to")) {
        _ if change["secret"] == true => "(secret)".into(),
        (None, None) => Vec::from_iter(entries.chain(more)).join(" "),
        (None, Some(_)) => shown("to"),
        (Some(_), _) => format!("{} → {}", shown("from"), shown("to")),
    };
    format!("{}: {what}", shown("key"))
}

/// An item as it is shown: with its `names` behind their IDs, and its `changes` in words.
fn in_words(item: &Value) -> Cow<'_, Value> {
    fn name(value: &mut Value, names: &Value) {
        match value {
            Value::String(id) if let Some(name) = names[&**id].as_str() => {
                *id = format!("{} ({name})", readable(id));
            }
            Value::Array(items) => items.iter_mut().for_each(|item| name(item, names)),
            Value::Object(keys) => keys.values_mut().for_each(|item| name(item, names)),
            _ => {}
        }
    }
    if item.get("names").or(item.get("changes")).is_none() {
        return Cow::Borrowed(item);
    }
    let mut item = item.clone();
    let names = item.get_mut("names").map(Value::take).unwrap_or_default();
    name(&mut item, &names);
    if let Some(changes) = item["changes"].as_array() {
        item["changes"] = Vec::from_iter(changes.iter().map(change)).join("; ").into();
    }
    Cow::Owned(item)
}

/// Lays items out as a table. A column like `?name` is left out if no item has more than 0 in it, and one like `users*` is never cut short.
pub fn rows(items: &[Value], columns: &[&str]) -> String {
    let items = Vec::from_iter(items.iter().map(in_words));
    let is_used = |column: &&&str| {
        column.strip_prefix('?').is_none_or(|key| {
            items.iter().map(|item| pick(item, key)).any(|own| !own.is_null() && own != 0)
        })
    };
    let columns = Vec::from_iter(columns.iter().filter(is_used).map(|column| {
        (
            column.trim_matches(['?', '*']),
            if column.ends_with('*') { usize::MAX } else { MOST_ITEMS },
        )
    }));
    let heading = columns
        .iter()
        .map(|(key, _)| key.trim_start_matches("traffic/").replace(['_', '/'], " ").to_uppercase())
        .collect();
    let row = |item: &Cow<Value>| {
        columns.iter().map(|(key, most)| cell(&pick(item, key), *most)).collect()
    };
    table([heading].into_iter().chain(items.iter().map(row)))
}

/// Lays an answer out as text. A list becomes rows. An object becomes its keys, and then the rows
/// of each list in it that the columns are for.
pub fn text(value: &Value, columns: &[&str]) -> String {
    let value = in_words(value);
    let Value::Object(keys) = &*value else {
        return value.as_array().map_or_else(|| cell(&value, 0), |items| rows(items, columns));
    };
    let is_tabled =
        |list: &Value| columns.iter().filter(|own| !pick(&list[0], own).is_null()).count() > 1;
    let (lists, plain): (Vec<_>, Vec<_>) = keys.iter().partition(|(_, value)| is_tabled(value));
    let plain = plain
        .into_iter()
        .map(|(key, value)| vec![escape_controls(key), cell(value, usize::MAX)])
        .filter(|row| !row[1].is_empty());
    [table(plain)]
        .into_iter()
        .chain(lists.into_iter().map(|(_, list)| text(list, columns)))
        .collect::<Vec<_>>()
        .join("\n\n")
}

/// One event on one line.
pub fn line(event: &Value) -> String {
    let event = in_words(event);
    let operator =
        event["operator"].as_str().map(|name| format!("by {name}").into()).unwrap_or_default();
    let call = event["call"].as_u64().map(|call| format!("call {call}").into()).unwrap_or_default();
    let parts = [
        &event["time"],
        &event["kind"],
        &call,
        &event["group"],
        &event["user"],
        &event["detail"],
        &event["changes"],
        &operator,
    ]
    .map(|value| cell(value, MOST_ITEMS));
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("  ")
}
