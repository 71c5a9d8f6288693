//! Finding an OpenID Connect provider's endpoints and keys.

use crate::Web;
use serde::Deserialize;

/// What a provider says of itself.
#[derive(Deserialize)]
pub struct Discovery {
    /// Its name, which its tokens have as `iss`.
    pub issuer: String,
    /// Where a person logs in.
    pub authorization_endpoint: String,
    /// Where a code is exchanged for tokens.
    pub token_endpoint: String,
    jwks_uri: String,
    /// Its JSON Web Key Set.
    #[serde(skip)]
    pub keys: String,
}

impl Web {
    /// Looks up the provider that has this URL for its name.
    pub fn discover(&self, url: &str) -> Result<Discovery, String> {
        let base = url.trim_end_matches('/');
        let reply = self.get(&format!("{base}/.well-known/openid-configuration"), None)?;
        let found: Discovery = serde_json::from_str(&reply.success("discovery")?)
            .map_err(|error| format!("its discovery document cannot be read: {error}"))?;
        if found.issuer.trim_end_matches('/') != base {
            return Err(format!("it calls itself {:?}, and not {url:?}", found.issuer));
        }
        Ok(Discovery { keys: self.get(&found.jwks_uri, None)?.success("its key set")?, ..found })
    }
}
