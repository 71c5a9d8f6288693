//! Results as a table, as JSON or as a web page, and progress on the way to them.

mod html;

use crate::machine;
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::Value;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct Output {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also write a self-contained report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

/// A bar chart.
pub(crate) struct Plot {
    pub(crate) title: String,
    pub(crate) bars: Vec<(String, f64)>,
}

impl Plot {
    pub(crate) fn new(title: &str, bars: impl IntoIterator<Item = (impl ToString, f64)>) -> Self {
        Self {
            title: title.into(),
            bars: bars.into_iter().map(|(label, value)| (label.to_string(), value)).collect(),
        }
    }
}

impl Output {
    /// Reports a struct's fields in order, and then the machine. A list of objects becomes a table.
    pub(crate) fn report(
        &self,
        title: &str,
        results: &impl Serialize,
        plots: &[Plot],
    ) -> Result<()> {
        let mut results = serde_json::to_value(results)?;
        results["cpu"] = machine::cpu().into();
        results["dpdk_version"] = machine::dpdk_version().into();
        if self.json {
            println!("{results}");
        } else {
            tables(&results).iter().for_each(|table| print_table(table));
        }
        let Some(path) = &self.html else { return Ok(()) };
        std::fs::write(path, html::page(title, &tables(&results), plots))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// A bar on standard error, if that is a terminal. It goes when it is dropped.
pub(crate) fn progress(steps: u64, message: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:<24} {wide_bar} {elapsed}")
        .unwrap_or(ProgressStyle::default_bar());
    ProgressBar::new(steps)
        .with_style(style)
        .with_message(message)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

type Table = Vec<Vec<String>>;

fn tables(results: &Value) -> Vec<Table> {
    let (mut tables, mut plain) = (Vec::new(), Table::new());
    for (key, value) in results.as_object().into_iter().flatten() {
        let Some(rows) = value.as_array() else {
            plain.push(vec![key.replace('_', " "), readable(value)]);
            continue;
        };
        let rows = rows.iter().filter_map(Value::as_object);
        let heading = rows
            .clone()
            .take(1)
            .map(|first| first.keys().map(|key| key.replace('_', " ")).collect());
        tables.extend((!plain.is_empty()).then(|| std::mem::take(&mut plain)));
        tables.push(heading.chain(rows.map(|row| row.values().map(readable).collect())).collect());
    }
    tables.push(plain);
    tables
}

fn print_table(table: &[Vec<String>]) {
    let width = |column: usize| {
        table
            .iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    for row in table {
        let cells: Vec<_> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:<0$}", width(column)))
            .collect();
        println!("{}", cells.join("  ").trim_end());
    }
    println!();
}

fn readable(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => figure(number.as_f64().unwrap_or_default()),
        Value::Null => "-".into(),
        Value::Object(counts) if counts.is_empty() => "none".into(),
        Value::Object(counts) => counts
            .iter()
            .map(|(key, count)| format!("{key} {count}"))
            .collect::<Vec<_>>()
            .join(", "),
        other => other.to_string(),
    }
}

fn figure(number: f64) -> String {
    match number {
        1e6.. => format!("{:.2} million", number / 1e6),
        100.0.. => format!("{number:.0}"),
        10.0.. => format!("{number:.1}"),
        _ => format!("{number:.2}"),
    }
}
