//! `talkplane ctl bursts` and `ctl holds`: the recordings.

use super::http::{Http, escaped, with_query};
use super::{Answer, download, plain};
use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use std::path::PathBuf;

const PAGE: usize = 1000;
const BURST: &[&str] =
    &["id", "started", "seconds", "group", "user", "?alias", "priority", "voice", "state", "?gap"];
const HOLD: &[&str] = &[
    "name",
    "?group",
    "?user",
    "?call",
    "?since",
    "?until",
    "emergency",
    "by",
    "placed",
    "missing_on",
];

#[derive(Subcommand)]
pub enum Bursts {
    /// List who spoke when, newest first
    List {
        #[command(flatten)]
        terms: Terms,
        /// Stop after this many bursts
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
    /// Show one burst
    Show { id: String },
    /// Write a burst's voice to a new WAV file
    Audio { id: String, file: PathBuf },
    /// Write a new tar file with a WAV file for each burst, and a manifest
    Export {
        file: PathBuf,
        #[command(flatten)]
        terms: Terms,
        /// Do without the media nodes that do not answer
        #[arg(long)]
        partial: bool,
    },
}

#[derive(Subcommand)]
pub enum Holds {
    /// List the holds
    List,
    /// Keep an incident's bursts, and any still to come, until the hold is released
    Place {
        name: String,
        #[command(flatten)]
        terms: Terms,
    },
    /// Let a hold's bursts expire
    Release { name: String },
}

// Which bursts are meant. A doc comment would replace the help of the commands that have it.
#[derive(Args, serde::Serialize)]
pub struct Terms {
    /// Only this group's bursts, or those of the private calls to this user
    #[arg(long)]
    group: Option<String>,
    /// Only this talker's
    #[arg(long)]
    user: Option<String>,
    /// Only those of the call with this number
    #[arg(long)]
    call: Option<u64>,
    /// Only from this day or time on, such as 2031-05-17 or 2031-05-17T14:30:00+02:00. Without a zone it is UTC
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only before this day or time
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Only those of an emergency
    #[arg(long)]
    emergency: bool,
}

impl Terms {
    fn added_to(&self, path: &str) -> String {
        let pairs = [
            ("group", self.group.clone()),
            ("user", self.user.clone()),
            ("call", self.call.map(|call| call.to_string())),
            ("since", self.since.clone()),
            ("until", self.until.clone()),
            ("emergency", self.emergency.then(|| "true".into())),
        ];
        with_query(path, &pairs)
    }
}

/// Takes an answer's list, and warns if some node has not added to it.
fn items_of(page: &mut Value, key: &str) -> Result<Vec<Value>> {
    for node in page["unreachable"].as_array().into_iter().flatten() {
        eprintln!("warning: the media node {node} does not answer, and may have more");
    }
    page[key].as_array_mut().map(std::mem::take).context("the server's answer has no list")
}

pub fn bursts(http: &Http, command: Bursts, as_json: bool) -> Result<Answer> {
    match command {
        Bursts::List { terms, limit } => {
            let (mut items, mut after) = (Vec::new(), None);
            while items.len() < limit {
                let size = Some(PAGE.min(limit - items.len()).to_string());
                let mut page = http.get(&with_query(
                    &terms.added_to("bursts"),
                    &[("limit", size), ("after", after)],
                ))?;
                items.extend(items_of(&mut page, "bursts")?);
                after = page["next"].as_str().map(String::from);
                if after.is_none() {
                    break;
                }
            }
            for burst in
                items.iter_mut().filter(|burst| !as_json && burst["unrecorded_packets"] != 0)
            {
                burst["gap"] = format!("{} packets", burst["unrecorded_packets"]).into();
            }
            Ok((items.into(), BURST))
        }
        Bursts::Show { id } => plain(http.get(&format!("bursts/{}", escaped(&id)))),
        Bursts::Audio { id, file } => {
            plain(download(http, "GET", &format!("bursts/{}/audio", escaped(&id)), &file))
        }
        Bursts::Export { file, terms, partial } => plain(download(
            http,
            "GET",
            &terms.added_to(&format!("bursts/export?partial={partial}")),
            &file,
        )),
    }
}

pub fn holds(http: &Http, command: Holds) -> Result<Answer> {
    let path = |name: &str| format!("holds/{}", escaped(name));
    match command {
        Holds::List => Ok((items_of(&mut http.get("holds")?, "holds")?.into(), HOLD)),
        Holds::Place { name, terms } => plain(http.call("PUT", &path(&name), &json!(terms))),
        Holds::Release { name } => plain(http.delete(&path(&name))),
    }
}
