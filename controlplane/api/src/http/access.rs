//! Who sends a request, and whether that operator may.

use super::listener::Peer;
use super::policy;
use super::state::Api;
use crate::accounts::{self, Operator, Role, secrets};
use crate::actor::Actor;
use crate::problem::Problem;
use crate::request::Command;
use axum::extract::{Extension, MatchedPath, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use std::net::IpAddr;
use subtle::ConstantTimeEq;
use talkplane_directory::{Scope, Secret};
use talkplane_mcptt::journal::Event;

/// The sender of a request, who has shown a token.
#[derive(Clone)]
pub(super) struct Caller {
    host: IpAddr,
    operator: Operator,
    scope: Scope,
    /// The digest of its token.
    digest: String,
}

impl Caller {
    /// The caller that has a token with this digest, if that is good.
    pub(super) fn holding(api: &Api, host: IpAddr, digest: String) -> Option<Self> {
        let operator = holder_of(api, &digest)?;
        Some(Self { host, scope: Scope::of(operator.agency.clone()), operator, digest })
    }

    /// Its name, its role and its agency.
    pub(super) fn operator(&self) -> &Operator {
        &self.operator
    }

    /// What it may see and change. Each route keeps to that by itself.
    pub(super) fn scope(&self) -> &Scope {
        &self.scope
    }

    pub(super) fn token_digest(&self) -> &str {
        &self.digest
    }

    /// The caller as the audit trail names it.
    pub(super) fn actor(&self) -> Actor {
        let operator = Some(self.operator.name.clone());
        Actor { from: self.host.to_string(), operator, scope: self.scope.clone() }
    }

    /// Puts an event in the audit trail under the caller's name, and returns once it is stored.
    pub(super) async fn audit(&self, api: &Api, event: Event) -> Result<(), Problem> {
        api.control().command(self.actor(), Command::Report(event.into())).await
    }

    /// Whether its token is still good, for the same role and agency.
    pub(super) fn is_still_admitted(&self, api: &Api) -> bool {
        holder_of(api, &self.digest).as_ref() == Some(&self.operator)
    }
}

/// The operator whose token has a digest: one of the site file's two, or an account's.
fn holder_of(api: &Api, digest: &str) -> Option<Operator> {
    let is = |token: &Secret| {
        bool::from(digest.as_bytes().ct_eq(secrets::digest(token.reveal()).as_bytes()))
    };
    let of_site = |name: &str, role| Some(Operator { name: name.into(), role, agency: None });
    let settings = api.site().api()?;
    if is(&settings.token) {
        return of_site("api.token", Role::Administrator);
    } else if settings.read_token.as_ref().is_some_and(is) {
        return of_site("api.read_token", Role::Viewer);
    }
    let (operator, is_extended) = api.accounts().holder(digest, accounts::now())?;
    if is_extended {
        let (api, accounts, name) = (api.clone(), api.accounts().clone(), operator.name.clone());
        tokio::spawn(async move {
            let save =
                move |editor: &mut _| Ok(accounts.change_sessions(editor, &name, |_| Some(())));
            api.editor().edit(save).await
        });
    }
    Some(operator)
}

fn bearer_token(request: &Request) -> Option<&str> {
    let value = str::from_utf8(request.headers().get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("Bearer").then(|| token.trim())
}

/// Lets a request through to its route if the [`policy`] allows that, with its [`Caller`].
pub(super) async fn guard(
    State(api): State<Api>,
    Extension(peer): Extension<Peer>,
    route: MatchedPath,
    mut request: Request,
    next: Next,
) -> Response {
    let digest = bearer_token(&request).map(secrets::digest);
    let Some(caller) = digest.and_then(|digest| Caller::holding(&api, peer.host(), digest)) else {
        let problem = Problem::new(
            StatusCode::UNAUTHORIZED,
            "send a valid token as `Authorization: Bearer <token>`: an account's, or the site file's api.token",
        );
        return ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response();
    };
    peer.note_token();
    let need = policy::need(request.method().as_str(), route.as_str());
    if let Err(problem) = need.check(caller.operator()) {
        return problem.into_response();
    }
    request.extensions_mut().insert(caller);
    next.run(request).await
}
