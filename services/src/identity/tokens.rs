//! The tokens that the built-in provider gives (TS 33.180 B.2). Nothing is kept of them, so they outlast a restart and a failover.

use super::PASSWORD_ACR;
use crate::secrets::{Secrets, fingerprint};
use aws_lc_rs::rsa::{KeyPair, PublicKeyComponents};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use aws_lc_rs::{hmac, rand::SystemRandom};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::time::SystemTime;
use talkplane_directory::User;

const ACCESS_SECONDS: u64 = 3600;
/// How long a refresh token works. Each use gives a new one.
pub(super) const REFRESH_SECONDS: u64 = 30 * 86_400;

pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// Who has logged in, through which client and for what. A refresh token holds this.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) client: String,
    pub(super) scope: String,
    time: u64,
    /// When its refresh token ends.
    expires: u64,
    /// The second from which its user's tokens counted when it began.
    #[serde(default)]
    pub(super) epoch: u64,
}

impl Login {
    pub(super) fn new(user: &User, client: String, scope: String, epoch: u64) -> Self {
        Self { user: user.id.to_string(), client, scope, time: now(), expires: 0, epoch }
    }
}

/// The keys of tokens.
pub(super) struct Signer {
    key: KeyPair,
    /// The public key, as a JSON Web Key.
    public: Value,
    refresh_key: hmac::Key,
}

impl Signer {
    pub(super) fn new(secrets: &Secrets) -> Self {
        let key = secrets.token_key();
        let PublicKeyComponents { n, e } = PublicKeyComponents::<Vec<u8>>::from(key.public_key());
        let public = json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": fingerprint(&n), "n": BASE64.encode(n), "e": BASE64.encode(e)});
        Self {
            key,
            public,
            refresh_key: hmac::Key::new(hmac::HMAC_SHA256, &secrets.seed_for("refresh tokens")),
        }
    }

    pub(super) fn key_set(&self) -> Value {
        json!({"keys": [self.public]})
    }

    fn sign(&self, claims: Value) -> Option<String> {
        let header = json!({"alg": "RS256", "typ": "JWT", "kid": self.public["kid"]});
        let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.key.public_modulus_len()];
        self.key
            .sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)
            .ok()?;
        Some(format!("{signed}.{}", BASE64.encode(signature)))
    }

    /// What a refresh token's tag covers. It has the password's hash, so a new password ends the old logins.
    fn covered(text: &str, user: &User) -> Vec<u8> {
        let password = user.password_hash.as_ref().map_or(&[][..], |hash| &hash.keys[0].0);
        [text.as_bytes(), b".", password].concat()
    }

    /// The token endpoint's answer for a login, whose access token has this part of its `scope`.
    pub(super) fn tokens(
        &self,
        issuer: &str,
        login: &Login,
        (user, stamp): (&User, &str),
        scope: &str,
        nonce: Option<&str>,
    ) -> Option<Value> {
        let (now, Login { client, .. }) = (now(), login);
        let claims = |own: Value| {
            let mut claims = json!({"iss": issuer, "sub": user.id, "mcptt_id": user.id, "iat": now, "exp": now + ACCESS_SECONDS});
            own.as_object()
                .into_iter()
                .flatten()
                .filter(|(_, value)| !value.is_null())
                .for_each(|(name, value)| claims[name] = value.clone());
            claims
        };
        let text = BASE64.encode(
            serde_json::to_vec(&Login { expires: now + REFRESH_SECONDS, ..login.clone() }).ok()?,
        );
        let tag = BASE64.encode(hmac::sign(&self.refresh_key, &Self::covered(&text, user)));
        Some(json!({
            "access_token": self.sign(claims(json!({"iat": now.max(login.epoch), "password_stamp": stamp, "client_id": client, "scope": scope, "jti": hex::encode(rand::random::<[u8; 8]>())})))?,
            "token_type": "Bearer",
            "expires_in": ACCESS_SECONDS,
            "scope": scope,
            "id_token": self.sign(claims(json!({"aud": client, "auth_time": login.time, "acr": PASSWORD_ACR, "nonce": nonce})))?,
            "refresh_token": format!("{text}.{tag}"),
        }))
    }

    /// The login in a refresh token that is ours and still works. `find` gives a user by its ID.
    pub(super) fn login_in<U: AsRef<User>>(
        &self,
        token: &str,
        find: impl FnOnce(&str) -> Option<U>,
    ) -> Option<Login> {
        let (text, tag) = token.split_once('.')?;
        let login: Login = serde_json::from_slice(&BASE64.decode(text).ok()?).ok()?;
        let covered = Self::covered(text, find(&login.user)?.as_ref());
        hmac::verify(&self.refresh_key, &covered, &BASE64.decode(tag).ok()?).ok()?;
        Some(login).filter(|login| login.expires > now())
    }
}
