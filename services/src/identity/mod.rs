//! Identity management (TS 33.180 annex B, TS 24.482): the built-in OpenID Connect provider, and the check of any token.

mod authorisation;
mod codes;
mod outside;
mod page;
mod revocations;
mod token_endpoint;
mod tokens;
mod verifier;

pub(crate) use outside::Endpoints;
pub(crate) use revocations::Revocations;
pub(crate) use verifier::Verifier;

use crate::refusal::host_in;
use crate::running::Services;
use crate::secrets::Secrets;
use crate::settings::LoginClient;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::HeaderMap;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::Arc;
use talkplane_signalling::{Issuer, Scope};

/// The client that handsets log in as unless they are told otherwise, and where its codes go.
const DEFAULT_CLIENT: &str = "mcptt_client";
const DEFAULT_REDIRECT: &str = "mcptt://organization_mcptt/cb";
const PASSWORD_ACR: &str = "3gpp:acr:password";
const OPENID: &str = "openid";
const LONGEST_FORM: usize = 16 << 10;

/// The built-in provider.
pub(crate) struct Provider {
    signer: tokens::Signer,
    codes: codes::Codes,
    throttle: talkplane_api::Throttle,
}

impl Provider {
    pub(crate) fn new(secrets: &Secrets) -> Self {
        Self {
            signer: tokens::Signer::new(secrets),
            codes: Default::default(),
            throttle: Default::default(),
        }
    }

    /// What its tokens are checked by.
    pub(crate) fn issuer(&self) -> Issuer {
        Issuer::new(String::new(), None, self.signer.key_set().to_string().as_bytes())
            .expect("the set has our RSA key")
    }
}

impl Endpoints {
    /// Those of the built-in provider, at this address of the services.
    pub(crate) fn built_in(url: &str) -> Self {
        Self {
            authorization_endpoint: format!("{url}/authorize"),
            token_endpoint: format!("{url}/token"),
        }
    }
}

/// The state of the provider's routes.
struct Identity {
    services: Arc<Services>,
    provider: Provider,
}

impl Identity {
    fn client(&self, id: &str) -> Option<LoginClient> {
        let known =
            self.services.environment().settings.clients.iter().find(|own| own.id == id).cloned();
        let default = || LoginClient {
            id: id.into(),
            redirect_uris: vec![DEFAULT_REDIRECT.into()],
            secret: None,
        };
        known.or_else(|| (id == DEFAULT_CLIENT).then(default))
    }

    fn url(&self, headers: &HeaderMap) -> String {
        self.services.environment().url(host_in(headers))
    }
}

/// The fields of a query and of a form. An empty one counts as absent (RFC 6749 3.1).
struct Fields(HashMap<String, String>);

impl Fields {
    fn new(query: &[u8], form: &[u8]) -> Self {
        let fields = form_urlencoded::parse(query)
            .into_owned()
            .chain(form_urlencoded::parse(form).into_owned());
        Self(fields.filter(|(_, value)| !value.is_empty()).collect())
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }
}

/// Every scope that can be granted.
fn known_scopes() -> impl Iterator<Item = &'static str> {
    [OPENID].into_iter().chain(Scope::ALL.into_iter().flat_map(Scope::names))
}

/// The provider's routes. There are none where the site has its own.
pub(crate) fn routes(services: Arc<Services>, provider: Option<Provider>) -> Router {
    let Some(provider) = provider else { return Router::new() };
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery))
        .route(
            "/jwks",
            get(async |State(own): State<Arc<Identity>>| Json(own.provider.signer.key_set())),
        )
        .route("/authorize", get(authorisation::authorise).post(authorisation::authorise))
        .route("/token", post(token_endpoint::exchange))
        .layer(DefaultBodyLimit::max(LONGEST_FORM))
        .with_state(Arc::new(Identity { services, provider }))
}

async fn discovery(State(identity): State<Arc<Identity>>, headers: HeaderMap) -> Json<Value> {
    let url = identity.url(&headers);
    let Endpoints { authorization_endpoint, token_endpoint } = Endpoints::built_in(&url);
    Json(json!({
        "issuer": url,
        "authorization_endpoint": authorization_endpoint,
        "token_endpoint": token_endpoint,
        "jwks_uri": format!("{url}/jwks"),
        "scopes_supported": Vec::from_iter(known_scopes()),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "token_endpoint_auth_methods_supported": ["none", "client_secret_basic", "client_secret_post"],
        "code_challenge_methods_supported": ["S256"],
        "acr_values_supported": [PASSWORD_ACR],
        "claims_supported": ["iss", "sub", "aud", "exp", "iat", "auth_time", "nonce", "acr", "mcptt_id"],
        "request_uri_parameter_supported": false,
    }))
}
