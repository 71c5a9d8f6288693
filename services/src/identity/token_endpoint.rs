//! The token endpoint: tokens for a code, or for a refresh token (TS 33.180 B.4.2.4, B.5; RFC 7636).

use super::tokens::Login;
use super::{Fields, Identity, known_scopes};
use crate::refusal::credentials_in;
use aws_lc_rs::digest::{SHA256, digest};
use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use std::sync::Arc;
use std::time::Instant;
use subtle::ConstantTimeEq;

/// An error of RFC 6749 5.2, and its cause.
pub(super) struct Failure(&'static str, &'static str);

const UNAVAILABLE: Failure = Failure("temporarily_unavailable", "the tokens could not be signed");

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let body = Json(json!({"error": self.0, "error_description": self.1}));
        match self.0 {
            "invalid_client" => (
                StatusCode::UNAUTHORIZED,
                [(header::WWW_AUTHENTICATE, "Basic realm=\"clients\"")],
                body,
            )
                .into_response(),
            error if error == UNAVAILABLE.0 => {
                (StatusCode::SERVICE_UNAVAILABLE, body).into_response()
            }
            _ => (StatusCode::BAD_REQUEST, body).into_response(),
        }
    }
}

pub(super) async fn exchange(
    State(identity): State<Arc<Identity>>,
    headers: HeaderMap,
    form: Bytes,
) -> Result<Json<Value>, Failure> {
    let fields = Fields::new(&[], &form);
    let client = authenticate(&identity, &headers, &fields);
    let find = |id: &str| identity.services.site.read().user(id).map(|(_, user)| user.clone());
    let (login, scope, nonce) = match fields.get("grant_type") {
        Some("authorization_code") => {
            let (login, nonce) = redeem(&identity, client?.as_deref(), &fields)?;
            (login.clone(), login.scope, nonce)
        }
        Some("refresh_token") => {
            let login = fields
                .get("refresh_token")
                .and_then(|token| identity.provider.signer.login_in(token, find));
            let login = login.ok_or(Failure(
                "invalid_grant",
                "the refresh token is not ours, has expired, or is of an earlier password",
            ))?;
            let has_secret = identity.client(&login.client).is_none_or(|own| own.secret.is_some());
            if client?.map_or(has_secret, |client| client != login.client) {
                return Err(Failure("invalid_grant", "the refresh token is another client's"));
            }
            let scope = narrowed(&login, fields.get("scope"))?;
            (login, scope, None)
        }
        _ => {
            return Err(Failure(
                "unsupported_grant_type",
                "grant_type must be authorization_code or refresh_token",
            ));
        }
    };
    let user = find(&login.user).ok_or(Failure("invalid_grant", "the user is no longer known"))?;
    let revocations = &identity.services.revocations;
    if user.disabled || login.epoch < revocations.epoch(&login.user) {
        return Err(Failure("invalid_grant", "the user's logins have been ended"));
    }
    let stamp = revocations.stamp(&user);
    let (issuer, own, name) = (identity.url(&headers), identity.clone(), login.user.clone());
    let tokens = identity.services.pool.run(&name, move || {
        own.provider.signer.tokens(&issuer, &login, (&user, &stamp), &scope, nonce.as_deref())
    });
    tokens.await.ok().flatten().map(Json).ok_or(UNAVAILABLE)
}

/// The client that a request names, once it has shown any secret that it has.
fn authenticate(
    identity: &Identity,
    headers: &HeaderMap,
    fields: &Fields,
) -> Result<Option<String>, Failure> {
    let basic = credentials_in(headers, "Basic")
        .and_then(|own| String::from_utf8(BASE64_STANDARD.decode(own).ok()?).ok());
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (id, secret) = match basic.as_ref().and_then(|own| own.split_once(':')) {
        Some((id, secret)) => (Some(decoded(id)), decoded(secret)),
        None => (
            fields.get("client_id").map(Into::into),
            fields.get("client_secret").unwrap_or_default().into(),
        ),
    };
    let Some(id) = id else { return Ok(None) };
    let client = identity.client(&id).filter(|own| {
        own.secret
            .as_ref()
            .is_none_or(|own| own.reveal().as_bytes().ct_eq(secret.as_bytes()).into())
    });
    client
        .map(|_| Some(id))
        .ok_or(Failure("invalid_client", "the client is not known, or its secret is wrong"))
}

/// The login that a code stands for, and its nonce.
fn redeem(
    identity: &Identity,
    client: Option<&str>,
    fields: &Fields,
) -> Result<(Login, Option<String>), Failure> {
    let pending =
        fields.get("code").and_then(|code| identity.provider.codes.take(code, Instant::now()));
    let pending = pending
        .ok_or(Failure("invalid_grant", "the code is not known, has expired, or has been used"))?;
    let verifier = fields.get("code_verifier").unwrap_or_default();
    if client != Some(&pending.login.client) {
        Err(Failure("invalid_grant", "the code is another client's"))
    } else if fields.get("redirect_uri") != Some(&pending.redirect) {
        Err(Failure("invalid_grant", "the code is for another redirect_uri"))
    } else if BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.as_bytes()))
        != pending.challenge
    {
        Err(Failure("invalid_grant", "the code_verifier does not fit the code"))
    } else {
        Ok((pending.login, pending.nonce))
    }
}

/// The scopes of a refresh, which may be fewer than its login's. Unknown ones are ignored, as they were then.
fn narrowed(login: &Login, asked: Option<&str>) -> Result<String, Failure> {
    let Some(asked) = asked else { return Ok(login.scope.clone()) };
    let wanted =
        Vec::from_iter(known_scopes().filter(|own| asked.split(' ').any(|name| name == *own)));
    if wanted.is_empty()
        || !wanted.iter().all(|own| login.scope.split(' ').any(|name| name == *own))
    {
        return Err(Failure("invalid_scope", "a refresh can only have scopes that its login had"));
    }
    Ok(wanted.join(" "))
}
