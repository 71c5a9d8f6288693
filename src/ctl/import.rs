//! Importing a CSV file, and telling what that did.

use super::commands::Import;
use super::http::{Http, with_query};
use super::{POLL, contents, show};
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// How many rows of each table are printed when the import has been made. A dry run prints all.
const MOST_ROWS: usize = 20;

/// Imports a file of `sheet`, which is users or groups. Returns the report, unless that has been printed.
pub(super) fn run(http: &Http, sheet: &str, how: Import, as_json: bool) -> Result<Value> {
    let Import { file, dry_run, encoding, map, affiliate, generate_passwords } = how;
    let flag = |is_set: bool| is_set.then(|| "true".to_string());
    let path = with_query(
        &format!("csv/{sheet}?dry_run={dry_run}"),
        &[
            ("encoding", encoding),
            ("map", Some(map.join(",")).filter(|_| !map.is_empty())),
            ("affiliate", flag(affiliate)),
            ("generate_passwords", flag(generate_passwords.is_some())),
        ],
    );
    let bytes = contents(&file)?;
    // The passwords are given only once, so their file must be there before they are made.
    let passwords = generate_passwords.filter(|_| !dry_run);
    let output = passwords.as_deref().map(create).transpose()?;
    let outcome = send(http, &path, &bytes);
    if let (Err(_), Some(unused)) = (&outcome, &passwords) {
        std::fs::remove_file(unused)?;
    }
    let mut report = outcome.with_context(|| format!("cannot import {}", file.display()))?;
    if let Some((output, name)) = output.zip(passwords) {
        let made = std::mem::replace(&mut report["passwords"], json!([]));
        write_passwords(output, &made).with_context(|| {
            format!(
                "the users are imported, but {} cannot be written; give them new passwords",
                name.display()
            )
        })?;
        report["passwords_written"] = made.as_array().map_or(0, Vec::len).into();
    }
    if as_json {
        return Ok(report);
    }
    writeln!(
        std::io::stdout(),
        "{}",
        describe(report, if dry_run { usize::MAX } else { MOST_ROWS })
    )?;
    Ok(Value::Null)
}

/// Makes a new file that only its owner can read.
fn create(file: &Path) -> Result<File> {
    let made = File::options().write(true).create_new(true).mode(0o600).open(file);
    made.with_context(|| format!("cannot make the new file {}", file.display()))
}

fn write_passwords(mut file: File, passwords: &Value) -> std::io::Result<()> {
    // An ID has no quotes, and begins with its scheme, so no spreadsheet runs it.
    let row =
        |own: &Value| format!("{},{}\r\n", own["id"], own["password"].as_str().unwrap_or_default());
    let rows = String::from_iter(passwords.as_array().into_iter().flatten().map(row));
    file.write_all(format!("id,password\r\n{rows}").as_bytes()).and_then(|()| file.sync_all())
}

/// Sends the file, and shows a terminal how far the server is.
fn send(http: &Http, path: &str, bytes: &[u8]) -> Result<Value> {
    let bar = ProgressBar::new(100)
        .with_style(ProgressStyle::with_template("importing {wide_bar} {elapsed}")?)
        .with_finish(ProgressFinish::AndClear);
    std::thread::scope(|scope| {
        let import = scope.spawn(|| http.exchange("POST", path, bytes));
        while !import.is_finished() && !bar.is_hidden() {
            let percent = http.get("status").ok().and_then(|own| own["import_percent"].as_u64());
            bar.set_position(percent.unwrap_or(bar.position()));
            std::thread::sleep(POLL);
        }
        import.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// A report as text: who changes and how, who is missing, and last what must not scroll out of sight.
fn describe(mut report: Value, most_rows: usize) -> String {
    let mut take = |key: &str| match report.get_mut(key).map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => Vec::new(),
    };
    let [definitions, missing, notices, warnings] =
        ["definitions", "missing", "notices", "warnings"].map(&mut take);
    let count = |keys: &[&str]| keys.iter().filter_map(|key| report[key].as_u64()).sum::<u64>();
    let table = |title: &str, items: &[Value], total: u64, columns: &[&str]| {
        let shown = &items[..items.len().min(most_rows)];
        let more = total.saturating_sub(shown.len() as u64);
        let more = if more > 0 { format!("\nand {more} more") } else { String::new() };
        (!shown.is_empty()).then(|| format!("{title}\n{}{more}", show::rows(shown, columns)))
    };
    let total = count(&["created", "changed", "groups_changed"]);
    let tables = [
        table("Changes:", &definitions, total, &["kind", "id", "?name", "created", "changes"]),
        table(
            "Not in the file, and left as they are:",
            &missing,
            count(&["missing_total"]),
            &["id", "?name"],
        ),
    ];
    let lines = [("notice", notices), ("warning", warnings)].into_iter().flat_map(|(kind, all)| {
        all.into_iter().map(move |text| {
            format!("{kind}: {}", show::escape_controls(text.as_str().unwrap_or_default()))
        })
    });
    let ending = Vec::from_iter([show::text(&report, &[])].into_iter().chain(lines)).join("\n");
    Vec::from_iter(tables.into_iter().flatten().chain([ending])).join("\n\n")
}
