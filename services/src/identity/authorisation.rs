//! The authorisation endpoint: the login page, and the code that a right password gets (TS 33.180 B.4.2).

use super::codes::Pending;
use super::tokens::Login;
use super::{Fields, Identity, known_scopes, page};
use axum::Extension;
use axum::body::Bytes;
use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use talkplane_api::{LoginRefusal, Peer};
use talkplane_directory::User;

/// The length of a SHA-256 digest in base64.
const CHALLENGE_LENGTH: usize = 43;
const LONGEST_NONCE: usize = 512;

pub(super) async fn authorise(
    State(identity): State<Arc<Identity>>,
    Extension(peer): Extension<Peer>,
    RawQuery(query): RawQuery,
    form: Bytes,
) -> Response {
    let fields = Fields::new(query.unwrap_or_default().as_bytes(), &form);
    // Nobody is sent to an address that its client has not registered (RFC 6749 4.1.2.1).
    let Some(client) = fields.get("client_id").and_then(|id| identity.client(id)) else {
        return page::failure(
            "This site does not know the program that has sent you here: its client_id is not registered.",
        );
    };
    let Some(redirect) =
        client.redirect_uris.into_iter().find(|own| Some(&**own) == fields.get("redirect_uri"))
    else {
        return page::failure(
            "The program that has sent you here names a redirect_uri that is not registered for it.",
        );
    };
    let send_back = |answer: &[(&str, &str)]| {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(answer).extend_pairs(fields.get("state").map(|state| ("state", state)));
        let joint = if redirect.contains('?') { '&' } else { '?' };
        (StatusCode::FOUND, [(header::LOCATION, format!("{redirect}{joint}{}", query.finish()))])
            .into_response()
    };
    let (scope, challenge) = match read_request(&fields) {
        Ok(request) => request,
        Err((error, cause)) => return send_back(&[("error", error), ("error_description", cause)]),
    };

    // A password in a URL would end up in logs, so only the form's counts.
    let posted = Fields::new(&[], &form);
    let domain = identity.services.environment().domain.clone();
    let Some(name) = posted.get("username") else { return page::login(&domain, &fields, None) };
    let user =
        match check_password(&identity, &peer, name, posted.get("password").unwrap_or_default())
            .await
        {
            Ok(user) => user,
            Err(complaint) => return page::login(&domain, &fields, Some(complaint)),
        };
    peer.note_token();
    identity.services.counters.logins.fetch_add(1, Relaxed);
    tracing::debug!(user = %user.id, from = %peer.host(), "a user logged in");
    let epoch = identity.services.revocations.epoch(user.id.as_str());
    let login = Login::new(&user, client.id, scope, epoch);
    let pending = Pending {
        login,
        redirect: redirect.clone(),
        challenge,
        nonce: fields.get("nonce").map(Into::into),
    };
    send_back(&[("code", &identity.provider.codes.issue(pending, Instant::now()))])
}

/// The scopes that a request is granted and its PKCE challenge, or else the error and its cause.
fn read_request(fields: &Fields) -> Result<(String, String), (&'static str, &'static str)> {
    let challenge = fields.get("code_challenge").filter(|own| own.len() == CHALLENGE_LENGTH);
    let asked = Vec::from_iter(fields.get("scope").unwrap_or_default().split(' '));
    let scope = Vec::from_iter(known_scopes().filter(|own| asked.contains(own))).join(" ");
    match challenge.filter(|_| fields.get("code_challenge_method") == Some("S256")) {
        _ if fields.get("response_type") != Some("code") => {
            Err(("unsupported_response_type", "response_type must be code"))
        }
        None => Err(("invalid_request", "PKCE is needed, with code_challenge_method=S256")),
        _ if scope.is_empty() => Err(("invalid_scope", "none of the scopes is known here")),
        _ if fields.get("nonce").is_some_and(|own| own.len() > LONGEST_NONCE) => {
            Err(("invalid_request", "the nonce is too long"))
        }
        _ if fields.get("prompt") == Some("none") => {
            Err(("login_required", "each login takes a password"))
        }
        Some(challenge) => Ok((scope, challenge.into())),
    }
}

async fn check_password(
    identity: &Identity,
    peer: &Peer,
    name: &str,
    password: &str,
) -> Result<Arc<User>, page::Complaint> {
    let (services, throttle) = (&identity.services, &identity.provider.throttle);
    let user = services.site.read().directory().find_login(name).cloned();
    let domain = services.site.read().directory().domain().clone();
    throttle.check(peer.host(), (name, password), user, &domain).await.map_err(|refusal| {
        services.counters.refused_logins.fetch_add(1, Relaxed);
        match refusal {
            LoginRefusal::WrongPassword => page::Complaint::WrongPassword,
            LoginRefusal::Disabled => page::Complaint::Disabled,
            LoginRefusal::TooManyTries => page::Complaint::TooManyTries,
        }
    })
}
