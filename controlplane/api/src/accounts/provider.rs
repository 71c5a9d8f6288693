//! Signing in through the site's OpenID Connect provider, by an authorisation code with PKCE.
//!
//! The server keeps nothing between the two steps, so a failover between them does no harm. Whoever signs in keeps
//! the PKCE verifier, from which the state and the nonce follow too.

use super::secrets::{digest, new_token};
use crate::problem::Problem;
use axum::http::StatusCode;
use serde::Serialize;
use std::time::Duration;
use talkplane_directory::Secret;
use talkplane_signalling::Issuer;
use talkplane_web::{Discovery, Web};
use utoipa::ToSchema;

const TIMEOUT: Duration = Duration::from_secs(5);

/// The OpenID Connect provider that operators sign in through.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OperatorProvider {
    /// Its issuer's URL.
    pub url: String,
    /// What the console is registered as there.
    pub client_id: String,
    /// The secret of that client, unless it is a public one.
    pub client_secret: Option<Secret>,
    /// The console's address, as it is registered there.
    pub redirect_uri: String,
    /// The claim of the ID token that an account's `subject` must equal.
    pub claim: String,
    /// The authorities of its certificate in PEM, unless those are the system's.
    pub authorities: Option<Vec<u8>>,
}

/// The start of a sign-in at the provider.
#[derive(Serialize, ToSchema)]
pub(crate) struct Authorisation {
    /// Where to send the browser. It comes back to the console with `code` and `state`.
    url: String,
    /// What `state` must then be.
    state: String,
    /// What to keep secret, and to send with the code.
    verifier: String,
}

fn derived(purpose: &str, verifier: &str) -> String {
    digest(&format!("{purpose} {verifier}"))
}

fn form(pairs: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

fn unusable(cause: String) -> Problem {
    Problem::new(StatusCode::BAD_GATEWAY, format!("the identity provider cannot be used: {cause}"))
}

fn refused(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, cause)
}

impl OperatorProvider {
    /// Makes the settings of a public client, whose operators are known by `sub`.
    pub fn new(url: String, client_id: String, redirect_uri: String) -> Self {
        let (client_secret, claim, authorities) = (None, "sub".into(), None);
        Self { url, client_id, client_secret, redirect_uri, claim, authorities }
    }

    fn look_up(&self) -> Result<(Web, Discovery), Problem> {
        let web = Web::new(self.authorities.as_deref(), TIMEOUT);
        web.discover(&self.url).map(|found| (web, found)).map_err(unusable)
    }

    /// Begins a sign-in. It blocks.
    pub(crate) fn authorise(&self) -> Result<Authorisation, Problem> {
        let (endpoint, verifier) = (self.look_up()?.1.authorization_endpoint, new_token());
        // The console goes there, so it must not be a script.
        if !endpoint.starts_with("https://") && !endpoint.starts_with("http://") {
            return Err(unusable("its authorization_endpoint is no web address".into()));
        }
        let state = derived("state", &verifier);
        let query = form(&[
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.redirect_uri),
            ("scope", "openid profile email"),
            ("state", &state),
            ("nonce", &derived("nonce", &verifier)),
            ("code_challenge", &digest(&verifier)),
            ("code_challenge_method", "S256"),
        ]);
        let joint = if endpoint.contains('?') { '&' } else { '?' };
        Ok(Authorisation { url: format!("{endpoint}{joint}{query}"), state, verifier })
    }

    /// Exchanges a code, and returns the subject of whoever has signed in. It blocks.
    pub(crate) fn redeem(&self, code: &str, verifier: &str) -> Result<String, Problem> {
        let (web, found) = self.look_up()?;
        let mut fields = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.redirect_uri),
        ];
        fields.extend(self.client_secret.as_ref().map(|own| ("client_secret", own.reveal())));
        let body = ("application/x-www-form-urlencoded", &*form(&fields));
        let reply = web.post(&found.token_endpoint, None, body).map_err(unusable)?;
        let answer: serde_json::Value = serde_json::from_str(&reply.body).unwrap_or_default();
        let token = answer["id_token"].as_str().ok_or_else(|| {
            // Only the error's code is passed on, since its other words might quote the request.
            let error = answer["error"].as_str().unwrap_or_default().chars().take(40);
            let error = String::from_iter(error.filter(char::is_ascii_graphic));
            refused(format!("the identity provider gave no ID token: {} {error}", reply.status))
        })?;
        let audience = Some(self.client_id.clone());
        let issuer = Issuer::new(found.issuer.clone(), audience, found.keys.as_bytes())
            .map_err(|_| unusable("its key set has no RSA, EC or Ed25519 key".into()))?;
        let claims =
            issuer.verify(token).map_err(|cause| refused(format!("the ID token {cause}")))?;
        let is_unverified = self.claim == "email" && claims["email_verified"] == false;
        let fault = match claims[&self.claim].as_str() {
            _ if claims["iss"] != found.issuer => "is from another issuer".into(),
            _ if claims["nonce"] != derived("nonce", verifier) => "is of another sign-in".into(),
            _ if claims.get("azp").is_some_and(|party| *party != self.client_id) => {
                "is for another client".into()
            }
            _ if is_unverified => "has an email address that is not verified".into(),
            None => format!("has no claim {:?}", self.claim),
            Some(subject) => return Ok(subject.into()),
        };
        Err(refused(format!("the ID token {fault}")))
    }
}
