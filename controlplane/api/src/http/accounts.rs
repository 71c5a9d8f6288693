//! Administering accounts and their tokens.

use super::access::Caller;
use super::body::read_json;
use super::page::page;
use super::state::{Api, Routes};
use crate::accounts::{self, Account, Role, new_name, secrets, spelling};
use crate::audit::verb;
use crate::paging::Paging;
use crate::problem::Problem;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use std::time::{Duration, SystemTime};
use talkplane_directory::{Agency, KeyChange, Secret};
use talkplane_mcptt::journal::{Event, EventKind, timestamp};
use utoipa::ToSchema;
use utoipa_axum::routes;

const LONGEST_SUBJECT: usize = 255;
const MOST_DAYS: u64 = 3650;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_accounts, create_account))
        .routes(routes!(show_account, change_account, delete_account))
        .routes(routes!(create_token))
        .routes(routes!(revoke_token))
}

/// An operator's account.
#[derive(Serialize, ToSchema)]
#[schema(as = Account)]
struct AccountView {
    name: String,
    role: Role,
    /// The only agency that it sees, unless it sees the whole site.
    agency: Option<Agency>,
    disabled: bool,
    /// What the site's provider calls its holder, who can then sign in there.
    subject: Option<String>,
    has_password: bool,
    tokens: Vec<Token>,
    /// How many of its sign-ins go on.
    sessions: usize,
}

/// A named token, without its secret.
#[derive(Serialize, ToSchema)]
struct Token {
    name: String,
    created: String,
    expires: Option<String>,
}

page!(AccountPage, accounts: AccountView);

/// An account's keys. One that is left out stays as it is, and null unsets it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct AccountKeys {
    /// What its holder signs in as. A new account needs one, and it cannot change.
    name: Option<String>,
    /// A new account needs one.
    role: Option<Role>,
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Agency>)]
    agency: Option<Option<Agency>>,
    /// At least 12 characters. A new one ends the account's other sessions.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Secret>, write_only)]
    password: Option<Option<Secret>>,
    /// What the site's provider calls its holder.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    subject: Option<Option<String>>,
    /// Whether its sessions are ended, and its tokens refused.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<bool>)]
    disabled: Option<Option<bool>>,
}

/// Tells a key that is null from one that is left out.
fn given<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewToken {
    /// What it is for, such as `dashboard`.
    name: String,
    /// After how many days it ends. By default, never.
    days: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct IssuedToken {
    /// The bearer token. It is never shown again.
    token: String,
}

fn time(seconds: u64) -> String {
    timestamp(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX.into())))
}

impl From<&Account> for AccountView {
    fn from(account: &Account) -> Self {
        let Account { name, role, agency, disabled, subject, .. } = account.clone();
        let tokens = account.tokens().map(|(name, own)| Token {
            name: name.into(),
            created: time(own.created),
            expires: own.expires.map(time),
        });
        let sessions = account.credentials.iter().filter(|own| own.name.is_none());
        let sessions = sessions.filter(|own| own.is_valid(accounts::now())).count();
        let has_password = account.password_hash.is_some();
        Self {
            name,
            role,
            agency,
            disabled,
            subject,
            has_password,
            tokens: tokens.collect(),
            sessions,
        }
    }
}

/// The event of a change to an account.
fn event(name: &str, old: Option<&Account>, new: Option<&Account>) -> Event {
    let keys = |account: Option<&Account>| {
        account.map_or(Value::Null, |own| {
            let tokens = Vec::from_iter(own.tokens().map(|(name, _)| name));
            let tokens = Some(tokens).filter(|all| !all.is_empty() || old.and(new).is_some());
            let disabled = Some(own.disabled).filter(|is| *is || old.and(new).is_some());
            json!({
                "role": own.role, "agency": own.agency, "disabled": disabled, "subject": own.subject,
                "password_hash": own.password_hash, "tokens": tokens,
            })
        })
    };
    let changes = KeyChange::between(&keys(old), &keys(new));
    let detail = format!("account {name} {}", verb(old.is_some(), new.is_some(), &changes));
    let event = Event { changes: changes.into(), ..Event::new(EventKind::Change) };
    event.with_detail(detail).concerning([old, new].map(|own| own?.agency.as_ref()))
}

/// Changes the account of a name, or makes or removes it. Another agency's is out of reach.
pub(super) async fn edit<T: Send + 'static>(
    api: &Api,
    caller: &Caller,
    name: &str,
    change: impl FnOnce(&mut Option<Account>) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let (accounts, actor, name) = (api.accounts().clone(), caller.actor(), spelling(name));
    let work = move |editor: &mut _| {
        let stored = accounts.get(&name);
        let old = stored.clone().filter(|own| own.is_in(&actor.scope));
        let mut new = old.clone();
        let outcome = change(&mut new)?;
        let is_shared = |subject: &String| {
            accounts.read(|all| {
                all.values().any(|own| own.name != name && own.subject.as_ref() == Some(subject))
            })
        };
        if stored.is_some() && old.is_none() {
            return Err(exists_already(&name));
        } else if new.as_ref().is_some_and(|own| !own.is_in(&actor.scope)) {
            return Err(Problem::in_field("agency", "your account can only give its own agency"));
        } else if new.iter().flat_map(|own| &own.subject).any(is_shared) {
            return Err(Problem::in_field("subject", "another account has it"));
        }
        let event = actor.sign(event(&name, old.as_ref(), new.as_ref()));
        accounts.commit(editor, &name, new, event).map(|()| outcome)
    };
    api.editor().edit(work).await
}

/// Changes an account that exists.
pub(super) async fn edit_existing<T: Send + 'static>(
    api: &Api,
    caller: &Caller,
    name: &str,
    change: impl FnOnce(&mut Account) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let missing = Problem::missing("account", name);
    edit(api, caller, name, |account| change(account.as_mut().ok_or(missing)?)).await
}

fn exists_already(name: &str) -> Problem {
    Problem::in_field("name", format!("{name} exists already")).with_status(StatusCode::CONFLICT)
}

/// Hashes any new password, and returns the function that gives an account some keys.
async fn setter(
    api: &Api,
    caller: &Caller,
    keys: AccountKeys,
) -> Result<impl FnOnce(&mut Account) -> Json<AccountView> + use<>, Problem> {
    let AccountKeys { role, agency, password, subject, disabled, .. } = keys;
    let is_fit = |own: &String| (1..=LONGEST_SUBJECT).contains(&own.len()) && own.trim() == own;
    if !subject.iter().flatten().all(is_fit) {
        let remedy = format!("write 1 to {LONGEST_SUBJECT} bytes, without spaces around them");
        return Err(Problem::in_field("subject", remedy));
    }
    let hash = match &password {
        Some(Some(password)) => Some(secrets::hash(api.hashing(), password).await?),
        _ => None,
    };
    let own_session = caller.token_digest().to_string();
    Ok(move |account: &mut Account| {
        let has_new_subject = subject.as_ref().is_some_and(|new| *new != account.subject);
        if password.is_some() || has_new_subject {
            account.end_sessions(&own_session);
        }
        account.role = role.unwrap_or(account.role);
        account.agency = agency.unwrap_or(account.agency.take());
        account.subject = subject.unwrap_or(account.subject.take());
        account.password_hash = password.map_or(account.password_hash.take(), |_| hash);
        account.disabled = disabled.map_or(account.disabled, Option::unwrap_or_default);
        if account.disabled {
            account.end_sessions("");
        }
        Json(AccountView::from(&*account))
    })
}

/// List the accounts
#[utoipa::path(get, path = "/accounts", tag = "accounts", params(Paging), responses((status = OK, body = AccountPage)))]
async fn list_accounts(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Json<AccountPage>, Problem> {
    let mut cutter = paging.cutter()?;
    api.accounts().read(|all| {
        for (name, account) in all.iter().filter(|(_, own)| own.is_in(caller.scope())) {
            cutter.offer(
                name,
                [Some(account.role.name()), account.agency.as_deref()],
                name.clone(),
            );
        }
        Ok(Json(cutter.finish().map(|name| AccountView::from(&all[&name])).into()))
    })
}

/// Create an account. That of an agency's administrator belongs to the same agency
#[utoipa::path(post, path = "/accounts", tag = "accounts", request_body = AccountKeys, responses((status = CREATED, body = AccountView)))]
async fn create_account(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<(StatusCode, Json<AccountView>), Problem> {
    let keys: AccountKeys = read_json(&bytes)?;
    let name = new_name(keys.name.as_deref().unwrap_or_default())?;
    let role = keys
        .role
        .ok_or_else(|| Problem::in_field("role", "write viewer, dispatcher or administrator"))?;
    let new =
        Account { agency: caller.scope().agency().cloned(), ..Account::new(name.clone(), role) };
    let set = setter(&api, &caller, keys).await?;
    let create = |account: &mut Option<Account>| match account {
        Some(old) => Err(exists_already(&old.name)),
        None => Ok((StatusCode::CREATED, set(account.insert(new)))),
    };
    edit(&api, &caller, &name, create).await
}

/// Show an account
#[utoipa::path(get, path = "/accounts/{name}", tag = "accounts", responses((status = OK, body = AccountView)))]
async fn show_account(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<Json<AccountView>, Problem> {
    let account = api.accounts().get(&spelling(&name)).filter(|own| own.is_in(caller.scope()));
    Ok(Json((&account.ok_or_else(|| Problem::missing("account", &name))?).into()))
}

/// Change some of an account's keys. It holds at once, for its sessions and tokens too
#[utoipa::path(patch, path = "/accounts/{name}", tag = "accounts", request_body = AccountKeys, responses((status = OK, body = AccountView)))]
async fn change_account(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    bytes: Bytes,
) -> Result<Json<AccountView>, Problem> {
    let keys: AccountKeys = read_json(&bytes)?;
    if keys.name.as_ref().is_some_and(|own| spelling(own) != spelling(&name)) {
        return Err(Problem::in_field("name", "it cannot change; create a new account"));
    }
    let set = setter(&api, &caller, keys).await?;
    edit_existing(&api, &caller, &name, |account| Ok(set(account))).await
}

/// Delete an account, with its tokens and sessions
#[utoipa::path(delete, path = "/accounts/{name}", tag = "accounts", responses((status = NO_CONTENT)))]
async fn delete_account(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    let missing = Problem::missing("account", &name);
    let delete = |account: &mut Option<Account>| account.take().ok_or(missing);
    edit(&api, &caller, &name, delete).await.map(|_| StatusCode::NO_CONTENT)
}

/// Create a token that acts as an account, for a program
#[utoipa::path(post, path = "/accounts/{name}/tokens", tag = "accounts", request_body = NewToken, responses((status = CREATED, body = IssuedToken)))]
async fn create_token(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(account): Path<String>,
    bytes: Bytes,
) -> Result<(StatusCode, Json<IssuedToken>), Problem> {
    let (NewToken { name, days }, now) = (read_json(&bytes)?, accounts::now());
    if days.is_some_and(|days| !(1..=MOST_DAYS).contains(&days)) {
        return Err(Problem::in_field("days", format!("write a number from 1 to {MOST_DAYS}")));
    }
    let (name, expires) = (new_name(&name)?, days.map(|days| now + days * 86_400));
    let add = move |account: &mut Account| account.add_token(name, now, expires);
    let token = edit_existing(&api, &caller, &account, add).await?;
    Ok((StatusCode::CREATED, Json(IssuedToken { token })))
}

/// Revoke one of an account's tokens, by its name
#[utoipa::path(delete, path = "/accounts/{name}/tokens/{token}", tag = "accounts", responses((status = NO_CONTENT)))]
async fn revoke_token(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path((account, token)): Path<(String, String)>,
) -> Result<StatusCode, Problem> {
    let revoke = move |account: &mut Account| {
        let name = Some(spelling(&token));
        let at = account.credentials.iter().position(|own| own.name == name);
        account.credentials.remove(at.ok_or_else(|| Problem::missing("token", &token))?);
        Ok(StatusCode::NO_CONTENT)
    };
    edit_existing(&api, &caller, &account, revoke).await
}
