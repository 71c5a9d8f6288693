//! Who may do what: a full token, and one that may only look.

use super::Api;
use super::listener::Peer;
use crate::directory::Secret;
use crate::problem::Problem;
use axum::extract::{Extension, Request, State};
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use std::sync::atomic::Ordering::Relaxed;
use subtle::ConstantTimeEq;

/// Whoever has sent a request.
#[derive(Clone)]
pub(super) struct Caller {
    /// Its address, for the audit trail.
    pub(super) from: String,
    pub(super) is_read_only: bool,
    token: String,
}

impl Caller {
    /// A reload may have taken its token away.
    pub(super) fn is_still_admitted(&self, api: &Api) -> bool {
        is_read_only(api, &self.token).is_some()
    }
}

/// `None` if it is neither token.
fn is_read_only(api: &Api, given: &str) -> Option<bool> {
    let is = |token: &Secret| bool::from(given.as_bytes().ct_eq(token.reveal().as_bytes()));
    let settings = api.handle.settings();
    let tokens = settings.api.as_ref()?;
    if is(&tokens.token) {
        Some(false)
    } else {
        tokens.read_token.as_ref().is_some_and(is).then_some(true)
    }
}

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
    match is_read_only(&api, &token) {
        None => {
            let problem = Problem::new(
                StatusCode::UNAUTHORIZED,
                "send the site file's api.token as `Authorization: Bearer <token>`",
            );
            ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response()
        }
        Some(true) if !only_looks => {
            Problem::new(StatusCode::FORBIDDEN, "this token may only look; use api.token")
                .into_response()
        }
        Some(is_read_only) => {
            peer.has_token.store(true, Relaxed);
            request.extensions_mut().insert(Caller {
                from: peer.host.to_string(),
                is_read_only,
                token,
            });
            next.run(request).await
        }
    }
}
