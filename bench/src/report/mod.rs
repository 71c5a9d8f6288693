//! Results as a table, as JSON or as a web page, and progress on the way to them.

#[cfg(feature = "dpdk")]
mod chart;
mod html;

#[cfg(feature = "dpdk")]
pub(crate) use chart::{Chart, Series};

use crate::machine::{self, Run};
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
    #[arg(long, value_name = "FILE", value_parser = in_a_folder)]
    html: Option<PathBuf>,
}

/// Refuses a report's path before the run, if its folder does not exist.
fn in_a_folder(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    match path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
        Some(folder) => Err(format!("there is no folder {}", folder.display())),
        None => Ok(path),
    }
}

/// A bar chart.
#[derive(Clone)]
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

/// One table of a report.
pub(crate) struct Section {
    /// Without a title, its first row is no heading either.
    title: String,
    table: Table,
    /// Whether it is detail, which a page shows only when asked.
    is_folded: bool,
}

impl Section {
    pub(crate) fn open(title: &str, table: Table) -> Self {
        Self { title: title.into(), table, is_folded: false }
    }

    #[cfg(feature = "dpdk")]
    pub(crate) fn folded(title: &str, table: Table) -> Self {
        Self { is_folded: true, ..Self::open(title, table) }
    }
}

/// A report for a reader, in the order in which it is shown.
#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) headline: String,
    pub(crate) notes: Vec<String>,
    /// The main figures, each with what it is.
    pub(crate) figures: Vec<(String, String)>,
    #[cfg(feature = "dpdk")]
    pub(crate) charts: Vec<Chart>,
    pub(crate) plots: Vec<Plot>,
    pub(crate) sections: Vec<Section>,
}

impl Output {
    /// Reports a struct's fields in order, and then the run. A list of objects becomes a table.
    pub(crate) fn report(
        &self,
        title: &str,
        results: &impl Serialize,
        plots: &[Plot],
    ) -> Result<()> {
        let results = serde_json::to_value(results)?;
        let run = Run::this().facts().map(|(name, fact)| vec![name.into(), fact]);
        let sections =
            tables(&results).into_iter().chain([run.into()]).map(|table| Section::open("", table));
        let summary =
            Summary { plots: plots.into(), sections: sections.collect(), ..Summary::default() };
        self.present(title, &results, &summary)
    }

    /// Prints the results as JSON, or else their summary, and writes that as a page if one is wanted.
    pub(crate) fn present(
        &self,
        title: &str,
        results: &impl Serialize,
        summary: &Summary,
    ) -> Result<()> {
        let mut results = serde_json::to_value(results)?;
        results["cpu"] = machine::cpu().into();
        results["dpdk_version"] = machine::dpdk_version().into();
        results["run"] = serde_json::to_value(Run::this())?;
        if self.json {
            println!("{results}");
        } else {
            print_summary(summary);
        }
        let Some(path) = &self.html else { return Ok(()) };
        std::fs::write(path, html::page(title, summary))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

fn print_summary(summary: &Summary) {
    if !summary.headline.is_empty() {
        println!("{}\n{}\n", summary.headline, summary.notes.join("\n"));
        print_table(&Vec::from_iter(
            summary.figures.iter().map(|(value, what)| vec![value.clone(), what.clone()]),
        ));
    }
    for Section { title, table, .. } in &summary.sections {
        if !title.is_empty() {
            println!("{title}");
        }
        print_table(table);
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
    tables.retain(|table| !table.is_empty());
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

pub(crate) fn figure(number: f64) -> String {
    match number.abs() {
        1e6.. => format!("{:.2} million", number / 1e6),
        100.0.. => format!("{number:.0}"),
        10.0.. => format!("{number:.1}"),
        _ => format!("{number:.2}"),
    }
}
