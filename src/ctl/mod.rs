//! `talkplane ctl`: the HTTP API from a shell.

mod accounts;
mod commands;
mod editing;
mod http;
mod ids;
mod import;
mod keys;
mod recordings;
mod show;
mod top;
mod upkeep;

use crate::site::Site;
use anyhow::{Context, Result};
use commands::{
    Calls, Command, Declarations, Emergencies, Fleet, Listing, Nodes, Reading, Registrations,
    Regroups, Seen,
};
use editing::{edit, members};
use http::{Http, escaped, with_query};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(100);
const LEGS: &[&str] = &[
    "user",
    "alias",
    "address",
    "codec",
    "talking",
    "silent_seconds",
    "uplink/received",
    "uplink/lost",
    "uplink/jitter_us",
    "downlink/lost",
    "dropping",
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the API is [default: the site file's, or http://127.0.0.1:8080]
    #[arg(long, global = true, env = "TALKPLANE_URL")]
    url: Option<String>,
    /// The API's token [default: the site file's]
    #[arg(long, global = true, env = "TALKPLANE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The site file that has the API's address and token
    #[arg(long, global = true, value_name = "FILE", default_value = "/etc/talkplane/site.toml")]
    config: PathBuf,
    /// For HTTPS, the authority of the server's certificate, in PEM [default: the system's]
    #[arg(long, global = true, value_name = "FILE", env = "TALKPLANE_CA")]
    ca: Option<PathBuf>,
    /// Print JSON, and not a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

/// An answer, and the columns that a table of it has.
type Answer = (Value, &'static [&'static str]);

fn connect(arguments: &Arguments) -> Result<Http> {
    let Arguments { url, token, config, ca, .. } = arguments;
    // Whoever signs in has no token yet, and may be unable to read the site file.
    let needs_none = matches!(arguments.command, Command::SignIn(_))
        && (url.is_some() || Site::api_of(config).is_err());
    if let Some(token) = &token.clone().or(needs_none.then(String::new)) {
        return Http::new(url.as_deref().unwrap_or("127.0.0.1:8080"), token.clone(), ca.as_deref());
    }
    let api = Site::api_of(config)
        .context("there is no token; give --token, or --config with the site file")?;
    let mut address = api.listen.0;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let own = format!("http{}://{address}", if api.tls { "s" } else { "" });
    Http::new(url.as_ref().unwrap_or(&own), api.token.reveal().into(), ca.as_deref())
}

pub fn run(arguments: Arguments) -> Result<()> {
    let (http, as_json) = (connect(&arguments)?, arguments.json);
    let outcome =
        answer(&http, arguments.command, as_json).and_then(|(value, columns)| match value {
            Value::Null => Ok(()),
            value => Ok(writeln!(
                std::io::stdout(),
                "{}",
                if as_json { value.to_string() } else { show::text(&value, columns) }
            )?),
        });
    // Whoever reads our output, such as `head`, has had enough.
    let is_cut_short = |error: &anyhow::Error| {
        error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
    };
    outcome.or_else(|error| if is_cut_short(&error) { Ok(()) } else { Err(error) })
}

/// The SDP file of a group's multicast, from the server that a site file describes.
pub fn player_sdp(config: &Path, group: &str) -> Result<String> {
    let ca = std::env::var_os("TALKPLANE_CA").map(PathBuf::from);
    let arguments = Arguments {
        url: None,
        token: None,
        config: config.into(),
        ca,
        json: false,
        command: Command::Status,
    };
    let http = connect(&arguments)?;
    sdp(&http, &http.full_id(group)?)
}

/// Whether an error is that no server has answered.
pub fn is_unreachable(error: &anyhow::Error) -> bool {
    error.is::<ureq::Error>()
}

fn sdp(http: &Http, group: &str) -> Result<String> {
    Ok(http
        .send("GET", &format!("groups/{}/sdp", escaped(group)), &[])?
        .into_body()
        .read_to_string()?)
}

fn list(
    http: &Http,
    path: &str,
    Listing { search, limit }: Listing,
    columns: &'static [&'static str],
) -> Result<Answer> {
    Ok((http.list(&with_query(path, &[("search", search)]), limit)?, columns))
}

fn read(
    http: &Http,
    path: &str,
    (Reading { search, user, since, until, group, limit }, more): (Reading, (&str, Option<String>)),
    columns: &'static [&'static str],
) -> Result<Answer> {
    let wanted = [
        ("search", search),
        ("user", user),
        ("since", since),
        ("until", until),
        ("group", group),
        more,
    ];
    Ok((http.list(&with_query(path, &wanted), Some(limit))?, columns))
}

fn plain(value: Result<Value>) -> Result<Answer> {
    Ok((value?, &[]))
}

fn answer(http: &Http, mut command: Command, as_json: bool) -> Result<Answer> {
    ids::complete(http, &mut command)?;
    match command {
        Command::Status => Ok((http.get("status")?, &["busy_seconds", "counts/received_frames", "counts/transmitted_frames", "counts/floor_grants", "drops"])),
        Command::Top { seconds } => plain(top::run(http, seconds, as_json).map(|()| Value::Null)),
        Command::Events { no_follow: true, .. } => Ok((http.get("events/recent")?["events"].take(), &["time", "kind", "call", "group", "user", "detail"])),
        Command::Events { recent, group, .. } => plain(follow(http, recent, group, as_json).map(|()| Value::Null)),
        Command::Users(command) => fleet(http, ("users", "User"), command, as_json, &["id", "?name", "?agency", "?disabled", "priority", "allow", "affiliate", "tags"]),
        Command::Groups(command) => fleet(http, ("groups", "Group"), command, as_json, &["id", "?name", "?agency", "model", "floor", "members"]),
        Command::Members(command) => members(http, command),
        Command::Aliases(command) => edit(http, ("aliases", "Alias"), command, &["id", "max_holders", "users"]),
        Command::Partners(command) => edit(http, ("partners", "Partner"), command, &["domain", "address", "trusted", "allow"]),
        Command::Calls(command) => calls(http, command),
        Command::Registrations(command) => registrations(http, command),
        Command::Affiliations { group, listing } => list(http, &format!("groups/{}/affiliations", escaped(&group)), listing, &["user", "?name", "in_call"]),
        Command::Sdp { group } if as_json => plain(Ok(json!({"sdp": sdp(http, &group)?}))),
        Command::Sdp { group } => plain(Ok(write!(std::io::stdout(), "{}", sdp(http, &group)?).map(|()| Value::Null)?)),
        Command::Emergencies(Emergencies::List(listing)) => list(http, "emergencies", listing, &["group", "priority", "since", "declared", "alerts/user", "alerts/position"]),
        Command::Emergencies(Emergencies::Cancel { group }) => plain(http.delete(&format!("emergencies/{}", escaped(&group)))),
        Command::Declarations(Declarations::List) => Ok((http.list("declarations", None)?, &["id", "kind", "user", "group", "call", "seconds", "position", "position_seconds"])),
        Command::Declarations(Declarations::Cancel { id }) => plain(http.delete(&format!("declarations/{id}"))),
        Command::Regroups(Regroups::List(listing)) => list(http, "regroups", listing, &["id", "creator", "groups", "users"]),
        Command::Regroups(Regroups::Form { id, members, users, template, merge }) => {
            plain(http.call("POST", "regroups", &json!({"id": id, if users { "users" } else { "groups" }: members, "template": template, "merge": merge})))
        }
        Command::Regroups(Regroups::Cancel { id }) => plain(http.delete(&format!("regroups/{}", escaped(&id)))),
        Command::Nodes(Nodes::List) => Ok((http.get("nodes")?["nodes"].take(), &["name", "version", "control", "media", "owner", "linked", "draining", "calls", "legs"])),
        Command::Nodes(Nodes::Drain { name }) => plain(http.exchange("PUT", &format!("nodes/{}/drain", escaped(&name)), &[])),
        Command::History { reading, priority, participants } => {
            let more = ("priority", json!(priority).as_str().map(String::from));
            let columns: &[_] = match participants {
                true => &["time", "call", "group", "users*"],
                false => &["time", "call", "group", "caller", "seconds", "priority", "most_participants", "ending", "private/callee", "users", "?most_multicast_listeners", "?traffic/unicast_copies", "?traffic/multicast_copies", "?traffic/saved_copies", "?traffic/saved_bytes"],
            };
            read(http, "history", (reading, more), columns)
        }
        Command::Audit { reading, operator } => read(http, "audit", (reading, ("operator", operator)), &["time", "kind", "from", "?operator", "group", "user", "detail", "?changes"]),
        Command::Bursts(command) => recordings::bursts(http, command, as_json),
        Command::Holds(command) => recordings::holds(http, command),
        Command::Accounts(command) => accounts::accounts(http, command, as_json),
        Command::SignIn(how) => accounts::sign_in(http, how, as_json),
        Command::SignOut => plain(http.delete("session")),
        Command::Password => accounts::change_password(http),
        Command::Backup { file } => plain(download(http, "GET", "backup", &file)),
        Command::Restore { file } => plain(http.exchange("PUT", "backup", &contents(&file)?)),
        Command::Reload => plain(http.exchange("POST", "reload", &[])),
        Command::Drain { cancel: true, .. } => plain(http.delete("drain")),
        Command::Restart => plain(upkeep::restart(http)),
        Command::Drain { wait, timeout, stop, .. } => {
            http.exchange("PUT", &format!("drain?stop={stop}"), &[])?;
            if wait {
                upkeep::await_drained(http, timeout)?;
            }
            plain(Ok(Value::Null))
        }
    }
}

fn fleet(
    http: &Http,
    kind @ (path, _): (&str, &str),
    command: Fleet,
    as_json: bool,
    columns: &'static [&'static str],
) -> Result<Answer> {
    match command {
        Fleet::Editing(command) => edit(http, kind, command, columns),
        Fleet::Export => {
            std::io::copy(
                &mut http.send("GET", &format!("csv/{path}"), &[])?.into_body().into_reader(),
                &mut std::io::stdout(),
            )?;
            plain(Ok(Value::Null))
        }
        Fleet::Import(how) => plain(import::run(http, path, how, as_json)),
    }
}

fn calls(http: &Http, command: Calls) -> Result<Answer> {
    match command {
        Calls::List(listing) => list(
            http,
            "calls?legs=0",
            listing,
            &[
                "id",
                "group",
                "priority",
                "seconds",
                "participants",
                "talkers",
                "queue",
                "model",
                "caller",
                "?bearer/listeners",
                "traffic/unicast_copies",
                "?traffic/multicast_copies",
                "?traffic/saved_copies",
                "?traffic/saved_bytes",
            ],
        ),
        Calls::Show { call } => Ok((http.get(&format!("calls/{call}"))?, LEGS)),
        Calls::Start { users, criteria, priority } => plain(http.call(
            "POST",
            "calls",
            &json!({"users": users, "criteria": criteria, "priority": priority}),
        )),
        Calls::End { call, seen } => {
            plain(http.delete(&if_unchanged(&format!("calls/{call}"), seen)))
        }
        Calls::Remove { call, user, seen } => plain(
            http.delete(&if_unchanged(&format!("calls/{call}/members/{}", escaped(&user)), seen)),
        ),
        Calls::Revoke { call, user, burst, seen } => {
            let path = if_unchanged(&format!("calls/{call}/floor"), seen);
            let burst = burst.map(|burst| burst.to_string());
            plain(http.delete(&with_query(&path, &[("user", user), ("burst", burst)])))
        }
        Calls::Capture { call, file, seconds, packets } => {
            let path = with_query(
                &format!("calls/{call}/capture?seconds={seconds}"),
                &[("packets", packets.map(|packets| packets.to_string()))],
            );
            plain(download(http, "POST", &path, &file))
        }
    }
}

/// Adds to an action's path what must still be true of its call.
fn if_unchanged(path: &str, Seen { group, priority }: Seen) -> String {
    let priority = json!(priority).as_str().map(String::from);
    with_query(path, &[("group", group), ("priority", priority)])
}

fn registrations(http: &Http, command: Registrations) -> Result<Answer> {
    let of = |user: &str, part: &str| format!("registrations/{}{part}", escaped(user));
    match command {
        Registrations::List(listing) => list(
            http,
            "registrations",
            listing,
            &["user", "?name", "?agency", "clients/address", "clients/groups", "aliases"],
        ),
        Registrations::Show { user } => Ok((
            http.get(&of(&user, ""))?,
            &[
                "name",
                "address",
                "expires_seconds",
                "signed_in",
                "groups",
                "position",
                "position_seconds",
            ],
        )),
        Registrations::Affiliate { user, groups } => {
            plain(http.call("PUT", &of(&user, "/affiliations"), &json!({"groups": groups})))
        }
        Registrations::Select { user, group } => {
            plain(http.call("PUT", &of(&user, "/selected-group"), &json!({"group": group})))
        }
        Registrations::End { user } => plain(http.delete(&of(&user, ""))),
    }
}

fn follow(http: &Http, recent: u16, group: Option<String>, as_json: bool) -> Result<()> {
    let response = http.send(
        "GET",
        &with_query(&format!("events?recent={recent}"), &[("group", group)]),
        &[],
    )?;
    for line in BufReader::new(response.into_body().into_reader()).lines().map_while(Result::ok) {
        if let Some(event) = line.strip_prefix("data: ") {
            writeln!(
                std::io::stdout(),
                "{}",
                if as_json { event.into() } else { show::line(&serde_json::from_str(event)?) }
            )?;
        }
    }
    anyhow::bail!(
        "the events have ended: the server has stopped, or they were not read quickly enough"
    )
}

fn contents(file: &Path) -> Result<Vec<u8>> {
    std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
}

/// Saves an answer's body to a new file. The file appears only when it is whole, and never replaces
/// another. Only its owner can read it.
fn download(http: &Http, method: &str, path: &str, file: &Path) -> Result<Value> {
    let cannot_write = || format!("cannot write {}", file.display());
    anyhow::ensure!(!file.exists(), "{} exists already; give a new name", file.display());
    let mut partial =
        tempfile::NamedTempFile::new_in(std::path::absolute(file)?.with_file_name(""))
            .with_context(cannot_write)?;
    let bytes =
        std::io::copy(&mut http.send(method, path, &[])?.into_body().into_reader(), &mut partial)
            .with_context(cannot_write)?;
    partial
        .persist_noclobber(file)
        .map_err(|error| error.error)
        .and_then(|file| file.sync_all())
        .with_context(cannot_write)?;
    Ok(json!({"file": file, "bytes": bytes}))
}
