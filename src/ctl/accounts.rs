//! The commands on operators' accounts, and signing in.

use super::commands::Listing;
use super::http::{Http, escaped};
use super::{Answer, keys, list, plain};
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use std::io::IsTerminal;

#[derive(Subcommand)]
pub enum Accounts {
    /// List the accounts
    List(Listing),
    /// Show an account, with its tokens
    Show { name: String },
    /// Create an account
    Create(AccountKeys),
    /// Change some of an account's keys
    Change(AccountKeys),
    /// Delete an account, with its tokens and sessions
    Delete { name: String },
    /// Print a new token that acts as an account. It is never shown again
    CreateToken {
        name: String,
        /// What the token is for, such as dashboard
        purpose: String,
        /// After how many days it ends [default: never]
        #[arg(long)]
        days: Option<u16>,
    },
    /// Revoke a token
    RevokeToken { name: String, purpose: String },
}

#[derive(Args)]
pub struct AccountKeys {
    /// The account's name
    name: String,
    /// role=viewer, dispatcher or administrator; agency; password, where `password=-` reads a line; subject; disabled. `key=` unsets one
    #[arg(value_name = "KEY=VALUE")]
    keys: Vec<String>,
}

#[derive(Args)]
pub struct SignIn {
    /// The account's name. Its password is read from standard input
    #[arg(required_unless_present_any = ["provider", "ways"])]
    name: Option<String>,
    /// Sign in at the site's OpenID Connect provider, with a browser
    #[arg(long, conflicts_with = "name")]
    provider: bool,
    /// Only list the ways to sign in that the site has
    #[arg(long, conflicts_with_all = ["name", "provider"])]
    ways: bool,
}

/// Reads a line from standard input. A terminal is prompted, and does not show it.
pub(super) fn read_secret(prompt: &str) -> Result<String> {
    let terminal = console::Term::stderr();
    if std::io::stdin().is_terminal() && terminal.is_term() {
        eprint!("{prompt}: ");
        return Ok(terminal.read_secure_line()?);
    }
    let line = std::io::stdin().lines().next();
    Ok(line.with_context(|| format!("standard input has no line for the {prompt}"))??)
}

/// An answer that holds a token: the token alone, unless JSON is wanted.
fn token_in(mut answer: Value, as_json: bool) -> Result<Answer> {
    plain(Ok(if as_json { answer } else { answer["token"].take() }))
}

pub(super) fn accounts(http: &Http, command: Accounts, as_json: bool) -> Result<Answer> {
    let one = |name: &str| format!("accounts/{}", escaped(name));
    let body = |AccountKeys { name, keys }: &AccountKeys| {
        let schema = json!({"properties": {"disabled": {"type": "boolean"}}});
        let mut keys = keys::apply(&keys::parse(keys, &schema)?, || Ok(Value::Null))?;
        keys.entry("name").or_insert(name.as_str().into());
        anyhow::Ok(Value::from(keys))
    };
    match command {
        Accounts::List(listing) => {
            let columns = &["name", "role", "agency", "disabled", "sessions", "tokens/name"];
            list(http, "accounts", listing, columns)
        }
        Accounts::Show { name } => Ok((http.get(&one(&name))?, &["name", "created", "expires"])),
        Accounts::Create(keys) => plain(http.call("POST", "accounts", &body(&keys)?)),
        Accounts::Change(keys) => plain(http.call("PATCH", &one(&keys.name), &body(&keys)?)),
        Accounts::Delete { name } => plain(http.delete(&one(&name))),
        Accounts::CreateToken { name, purpose, days } => {
            let body = json!({"name": purpose, "days": days});
            token_in(http.call("POST", &format!("{}/tokens", one(&name)), &body)?, as_json)
        }
        Accounts::RevokeToken { name, purpose } => {
            plain(http.delete(&format!("{}/tokens/{}", one(&name), escaped(&purpose))))
        }
    }
}

pub(super) fn sign_in(http: &Http, how: SignIn, as_json: bool) -> Result<Answer> {
    let proof = match how.name {
        _ if how.ways => return plain(http.get("sign-in")),
        Some(name) => json!({"name": name, "password": read_secret("password")?}),
        None => at_provider(http)?,
    };
    token_in(http.call("POST", "sign-in", &proof)?, as_json)
}

/// Has the operator sign in with a browser, and returns what proves that.
fn at_provider(http: &Http) -> Result<Value> {
    let begun = http.exchange("POST", "sign-in/provider", &[])?;
    let url = super::show::escape_controls(begun["url"].as_str().unwrap_or_default());
    eprintln!("Open this in a browser, sign in, and paste the address that you end at:\n{url}");
    let address = read_secret("address")?;
    let parameter = |name: &str| {
        let mut pairs = address.trim().split(['?', '&', '#']).filter_map(|own| own.split_once('='));
        let (_, value) = pairs.find(|(own, _)| *own == name)?;
        Some(percent_decode_str(value).decode_utf8_lossy().into_owned())
    };
    let code = parameter("code").context("the address has no code, so the provider has refused")?;
    ensure!(json!(parameter("state")) == begun["state"], "the address is of another sign-in");
    Ok(json!({"code": code, "verifier": begun["verifier"]}))
}

pub(super) fn change_password(http: &Http) -> Result<Answer> {
    let (old, new) = (read_secret("old password")?, read_secret("new password")?);
    plain(http.call("PUT", "session/password", &json!({"old_password": old, "password": new})))
}
