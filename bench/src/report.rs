//! Results, as a table or as JSON.

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

/// Prints a struct's fields in order, and then the processor's name.
pub(crate) fn print(results: &impl Serialize, json: bool) -> Result<()> {
    let mut results = serde_json::to_value(results)?;
    results["cpu"] = cpu().into();
    if json {
        println!("{results}");
        return Ok(());
    }
    for (key, value) in results.as_object().into_iter().flatten() {
        println!("{:<24} {}", key.replace('_', " "), readable(value));
    }
    Ok(())
}

fn readable(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) => match number.as_f64().unwrap_or_default() {
            number if number >= 1e6 => format!("{:.2} million", number / 1e6),
            number if number.fract() == 0.0 => number.to_string(),
            number => format!("{number:.2}"),
        },
        Value::Object(counts) if counts.is_empty() => "none".into(),
        Value::Object(counts) => counts
            .iter()
            .map(|(key, count)| format!("{key} {count}"))
            .collect::<Vec<_>>()
            .join(", "),
        other => other.to_string(),
    }
}

fn cpu() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let name = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    name.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).into()
}
