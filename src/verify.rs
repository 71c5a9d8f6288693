//! `talkplane verify-recordings`: checks that a folder of recordings is as it was written.

use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder, or a copy of it. A server may be writing to it
    folder: PathBuf,
    /// A hash from the log or from an export's manifest, which the chain must still have
    #[arg(long, value_name = "HASH")]
    head: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { folder, head, json }: &Arguments) -> Result<()> {
    let verdict = talkplane_recording::verify(folder, head.as_deref())
        .with_context(|| format!("cannot verify {}", folder.display()))?;
    if *json {
        println!("{}", serde_json::to_string_pretty(&verdict)?);
    } else {
        verdict.tears.iter().for_each(|tear| println!("a crash: {tear}"));
        verdict.faults.iter().for_each(|fault| println!("a fault: {fault}"));
        if verdict.faults.is_empty() {
            println!(
                "{} bursts in {} files are as they were written",
                verdict.bursts, verdict.files
            );
            println!("head {}", verdict.head);
        }
    }
    ensure!(verdict.faults.is_empty(), "{} is not as it was written", folder.display());
    Ok(())
}
