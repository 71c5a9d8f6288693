//! Who may do what: a full token, and one that may only look.

use super::listener::Peer;
use super::state::Api;
use crate::problem::Problem;
use axum::extract::{Extension, Request, State};
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use std::net::IpAddr;
use subtle::ConstantTimeEq;
use talkplane_directory::Secret;

/// What a token allows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rights {
    Full,
    ReadOnly,
}

/// The sender of a request, who has shown a token.
#[derive(Clone)]
pub(super) struct Caller {
    host: IpAddr,
    rights: Rights,
    token: String,
}

impl Caller {
    /// The caller's address, for the audit trail.
    pub(super) fn address(&self) -> String {
        self.host.to_string()
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.rights == Rights::ReadOnly
    }

    /// Whether its token is still good. A reload may have taken it away.
    pub(super) fn is_still_admitted(&self, api: &Api) -> bool {
        rights_of(api, &self.token).is_some()
    }
}

/// What a token allows, if it is one of the two.
fn rights_of(api: &Api, given: &str) -> Option<Rights> {
    let is = |token: &Secret| bool::from(given.as_bytes().ct_eq(token.reveal().as_bytes()));
    let settings = api.site().api()?;
    if is(&settings.token) {
        Some(Rights::Full)
    } else {
        settings.read_token.as_ref().is_some_and(is).then_some(Rights::ReadOnly)
    }
}

/// Lets a request through to its route if its token allows that, with its [`Caller`].
pub(super) async fn guard(
    State(api): State<Api>,
    Extension(peer): Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    let credentials = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
    let token = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"))
        .map_or("", |(_, token)| token.trim())
        .to_string();
    let only_looks =
        [Method::GET, Method::HEAD].contains(request.method()) && request.uri().path() != "/backup";
    match rights_of(&api, &token) {
        None => {
            let problem = Problem::new(
                StatusCode::UNAUTHORIZED,
                "send the site file's api.token as `Authorization: Bearer <token>`",
            );
            ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response()
        }
        Some(Rights::ReadOnly) if !only_looks => {
            Problem::new(StatusCode::FORBIDDEN, "this token may only look; use api.token")
                .into_response()
        }
        Some(rights) => {
            peer.note_token();
            request.extensions_mut().insert(Caller { host: peer.host(), rights, token });
            next.run(request).await
        }
    }
}
