//! A handset's login at an OpenID Connect provider, with PKCE (TS 33.180 B.4, B.5).

use super::Login;
use super::configuration::Configuration;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::time::Duration;
use talkplane_sip::random_token;
use talkplane_web::{Reply, Web};

const CLIENT: &str = "mcptt_client";
const REDIRECT: &str = "mcptt://organization_mcptt/cb";
const FORM: &str = "application/x-www-form-urlencoded";
const KEY_SCOPE: &str = "3gpp:mc:ptt_key_management_service";
const OTHER_SCOPES: &str = "openid 3gpp:mc:ptt_service 3gpp:mc:ptt_config_management_service 3gpp:mc:ptt_group_management_service";

/// What a login, or its renewal, has given.
#[derive(Clone)]
pub(super) struct Tokens {
    pub(super) access: String,
    refresh: Option<String>,
    pub(super) lifetime: Duration,
}

fn form(fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

impl Tokens {
    /// A token that was got elsewhere.
    pub(super) fn given(access: String) -> Self {
        Self { access, refresh: None, lifetime: Duration::MAX }
    }

    pub(super) fn log_in(web: &Web, site: &Configuration, login: &Login) -> Result<Self, String> {
        let (verifier, state) = (BASE64.encode(rand::random::<[u8; 32]>()), random_token());
        let request = form(&[
            ("response_type", "code"),
            ("client_id", CLIENT),
            ("redirect_uri", REDIRECT),
            ("scope", &format!("{OTHER_SCOPES} {KEY_SCOPE}")),
            ("state", &state),
            ("acr_values", "3gpp:acr:password"),
            ("code_challenge", &BASE64.encode(Sha256::digest(&verifier))),
            ("code_challenge_method", "S256"),
            ("username", &login.name),
            ("password", &login.password),
        ]);
        let code = code_in(web.post(&site.authorisation_url, None, (FORM, &request))?, &state)?;
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", REDIRECT),
            ("code_verifier", &verifier),
        ];
        Self::ask(web, site, &fields)
    }

    /// New tokens for the same login.
    pub(super) fn renewed(&self, web: &Web, site: &Configuration) -> Result<Self, String> {
        self.refreshed(web, site, &format!("{OTHER_SCOPES} {KEY_SCOPE}"))
    }

    /// Tokens that get no keys, which are all that a server without the KMS is shown.
    pub(super) fn without_keys(&self, web: &Web, site: &Configuration) -> Result<Self, String> {
        self.refreshed(web, site, OTHER_SCOPES)
    }

    fn refreshed(&self, web: &Web, site: &Configuration, scope: &str) -> Result<Self, String> {
        let Some(refresh) = &self.refresh else { return Ok(self.clone()) };
        let new = Self::ask(
            web,
            site,
            &[("grant_type", "refresh_token"), ("refresh_token", refresh), ("scope", scope)],
        )?;
        Ok(Self { refresh: new.refresh.or(self.refresh.clone()), ..new })
    }

    fn ask(web: &Web, site: &Configuration, fields: &[(&str, &str)]) -> Result<Self, String> {
        let request = form(&[fields, &[("client_id", CLIENT)]].concat());
        let answer = web
            .post(&site.token_url, None, (FORM, &request))?
            .success("the request for a token")?;
        let answer: serde_json::Value = serde_json::from_str(&answer).unwrap_or_default();
        Ok(Self {
            access: answer["access_token"]
                .as_str()
                .ok_or("the identity provider's answer has no access token")?
                .into(),
            refresh: answer["refresh_token"].as_str().map(Into::into),
            lifetime: answer["expires_in"].as_u64().map_or(Duration::MAX, Duration::from_secs),
        })
    }
}

/// The code in the provider's answer to a login.
fn code_in(reply: Reply, state: &str) -> Result<String, String> {
    let query = match (
        reply.status,
        reply.location.as_deref().and_then(|own| own.strip_prefix(REDIRECT)?.strip_prefix('?')),
    ) {
        (_, Some(query)) => query,
        (403, None) => return Err("the name or the password is wrong".into()),
        (429, None) => return Err("too many passwords were wrong; try again in a minute".into()),
        (status, None) => {
            return Err(format!(
                "the identity provider answered the login with {status}; if it needs a browser, give an access token"
            ));
        }
    };
    let mut fields: HashMap<_, _> = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    let code =
        fields.remove("code").filter(|_| fields.get("state").is_some_and(|own| own == state));
    let cause = fields.remove("error_description").or(fields.remove("error"));
    code.ok_or_else(|| {
        format!(
            "the login was refused: {}",
            cause.unwrap_or("the answer is to another login".into()).escape_debug()
        )
    })
}
