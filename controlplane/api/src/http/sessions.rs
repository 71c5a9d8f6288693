//! Signing in and out, and changing one's own password.

use super::access::Caller;
use super::accounts::edit_existing;
use super::body::read_json;
use super::listener::Peer;
use super::state::{Api, Routes};
use crate::accounts::{
    self, Account, Authorisation, Operator, OperatorProvider, secrets, spelling,
};
use crate::problem::Problem;
use crate::throttle::LoginRefusal;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::sync::Arc;
use talkplane_directory::Secret;
use talkplane_mcptt::journal::{Event, EventKind};
use utoipa::ToSchema;
use utoipa_axum::routes;

/// The start of the routes that take no token.
pub(super) const OPEN_ROUTES: &str = "/api/v1/sign-in";
const LONGEST_BODY: usize = 16 << 10;

pub(super) fn open_routes() -> Routes {
    Routes::new()
        .routes(routes!(list_ways, sign_in))
        .routes(routes!(begin_at_provider))
        .layer(DefaultBodyLimit::max(LONGEST_BODY))
}

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(sign_out)).routes(routes!(change_password))
}

/// The ways to sign in that a site has, beside a token.
#[derive(Serialize, ToSchema)]
struct Ways {
    password: bool,
    provider: bool,
}

/// Either a name and a password, or a code and a verifier.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SignIn {
    name: Option<String>,
    password: Option<Secret>,
    /// What the provider has sent the browser back with.
    code: Option<Secret>,
    /// What `sign-in/provider` has given.
    verifier: Option<Secret>,
}

#[derive(Serialize, ToSchema)]
struct Session {
    /// The bearer token. It ends after 12 hours without a request, and after 30 days at the latest.
    token: String,
    operator: Operator,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPassword {
    old_password: Secret,
    password: Secret,
}

fn provider(api: &Api) -> Result<Arc<OperatorProvider>, Problem> {
    api.site().api().and_then(|settings| settings.provider).ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "the site file has no [api.provider] table")
    })
}

fn refused(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, cause)
}

/// The account that has this name and password. An unknown name is treated like a wrong password.
async fn by_password(
    api: &Api,
    host: IpAddr,
    name: &str,
    password: &Secret,
) -> Result<Account, Problem> {
    let (name, throttle) = (spelling(name), api.throttle());
    let refusal = |refusal| match refusal {
        LoginRefusal::TooManyTries => Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "too many wrong passwords have been tried; wait for a minute",
        ),
        _ => refused("the name or the password is wrong"),
    };
    throttle.begin(host, &name).await.map_err(refusal)?;
    let account = api.accounts().get(&name);
    let hash = account.as_ref().and_then(|own| own.password_hash.clone());
    let is_right = secrets::verify(api.hashing(), password, hash).await?;
    if account.is_some() && !is_right {
        tracing::warn!(operator = name, from = %host, "an operator's password was wrong");
    }
    throttle.conclude(host, &name, account.filter(|_| is_right)).await.map_err(refusal)
}

/// The account of whoever has signed in at the provider.
async fn by_code(api: &Api, code: Secret, verifier: Secret) -> Result<Account, Problem> {
    let provider = provider(api)?;
    let redeem = move || provider.redeem(code.reveal(), verifier.reveal());
    let subject = api.provider_requests().run(redeem).await??;
    let account = api
        .accounts()
        .read(|all| all.values().find(|own| own.subject.as_ref() == Some(&subject)).cloned());
    account.ok_or_else(|| {
        refused(format!("no account has the subject {subject:?}; ask an administrator for one"))
    })
}

/// Begins a session for an account that has been proved, unless that has changed meanwhile.
async fn begin(api: &Api, peer: &Peer, proved: Account, way: &str) -> Result<Session, Problem> {
    if proved.disabled {
        tracing::warn!(operator = proved.name, from = %peer.host(), "a disabled account tried to sign in");
        return Err(Problem::new(StatusCode::FORBIDDEN, "the account is disabled"));
    }
    let all = api.accounts().clone();
    let add = move |editor: &mut _| {
        Ok(all.change_sessions(editor, &proved.name, |now| {
            let is_same =
                now.password_hash == proved.password_hash && now.subject == proved.subject;
            (is_same && !now.disabled).then(|| now.add_session(accounts::now()))
        }))
    };
    let changed = || refused("the account has just been changed; sign in again");
    let token = api.editor().edit(add).await?.ok_or_else(changed)?;
    let caller = Caller::holding(api, peer.host(), secrets::digest(&token)).ok_or_else(changed)?;
    peer.note_token();
    let detail = format!("an operator signed in {way}");
    caller.audit(api, Event::new(EventKind::Action).with_detail(detail)).await?;
    Ok(Session { token, operator: caller.operator().clone() })
}

/// List the ways to sign in. It takes no token
#[utoipa::path(get, path = "/sign-in", tag = "accounts", responses((status = OK, body = Ways)))]
async fn list_ways(State(api): State<Api>) -> Json<Ways> {
    let password = api.accounts().read(|all| all.values().any(|own| own.password_hash.is_some()));
    Json(Ways { password, provider: provider(&api).is_ok() })
}

/// Sign in, and get a session's token. It takes no token
#[utoipa::path(post, path = "/sign-in", tag = "accounts", request_body = SignIn, responses((status = OK, body = Session)))]
async fn sign_in(
    State(api): State<Api>,
    Extension(peer): Extension<Peer>,
    bytes: Bytes,
) -> Result<Json<Session>, Problem> {
    let (account, way) = match read_json(&bytes)? {
        SignIn { name: Some(name), password: Some(password), code: None, verifier: None } => {
            (by_password(&api, peer.host(), &name, &password).await, "with a password")
        }
        SignIn { name: None, password: None, code: Some(code), verifier: Some(verifier) } => {
            (by_code(&api, code, verifier).await, "at the provider")
        }
        _ => return Err(Problem::unprocessable("give name and password, or code and verifier")),
    };
    let session = async { begin(&api, &peer, account?, way).await }.await;
    session.inspect_err(|_| api.note_refused_sign_in()).map(Json)
}

/// Begin to sign in at the site's OpenID Connect provider. It takes no token
#[utoipa::path(post, path = "/sign-in/provider", tag = "accounts", responses((status = OK, body = Authorisation)))]
async fn begin_at_provider(State(api): State<Api>) -> Result<Json<Authorisation>, Problem> {
    let provider = provider(&api)?;
    api.provider_requests().run(move || provider.authorise()).await?.map(Json)
}

/// End the session whose token is shown. Any other token stays good
#[utoipa::path(delete, path = "/session", tag = "accounts", responses((status = NO_CONTENT)))]
async fn sign_out(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, Problem> {
    let (accounts, own) = (api.accounts().clone(), caller.clone());
    let end = move |editor: &mut _| {
        Ok(accounts.change_sessions(editor, &own.operator().name, |account| {
            let mut all = account.credentials.iter();
            let at = all.position(|one| one.name.is_none() && one.digest == own.token_digest())?;
            Some(account.credentials.remove(at))
        }))
    };
    if api.editor().edit(end).await?.is_some() {
        caller
            .audit(&api, Event::new(EventKind::Action).with_detail("an operator signed out"))
            .await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Change one's own password, which ends one's other sessions
#[utoipa::path(put, path = "/session/password", tag = "accounts", request_body = NewPassword, responses((status = NO_CONTENT)))]
async fn change_password(
    State(api): State<Api>,
    Extension(peer): Extension<Peer>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<StatusCode, Problem> {
    let (NewPassword { old_password, password }, name) =
        (read_json(&bytes)?, &caller.operator().name);
    let wrong = || Problem::in_field("old_password", "it is not the account's password");
    let proved = by_password(&api, peer.host(), name, &old_password).await.map_err(|problem| {
        if problem.status() == StatusCode::UNAUTHORIZED { wrong() } else { problem }
    })?;
    let (hash, kept) =
        (secrets::hash(api.hashing(), &password).await?, caller.token_digest().to_string());
    let change = move |account: &mut Account| {
        if account.password_hash.replace(hash) != proved.password_hash {
            return Err(wrong());
        }
        account.end_sessions(&kept);
        Ok(StatusCode::NO_CONTENT)
    };
    edit_existing(&api, &caller, name, change).await
}
