//! How the API is set up.

use crate::accounts::OperatorProvider;
use serde::Deserialize;
use std::net::SocketAddr;
use std::sync::Arc;
use talkplane_directory::Secret;

/// The HTTP listener.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ApiSettings {
    /// Where it listens.
    pub listen: SocketAddr,
    /// The bearer token that may do anything.
    pub token: Secret,
    /// The bearer token that may only look.
    pub read_token: Option<Secret>,
    /// Whether it is HTTPS.
    pub tls: bool,
    /// The map tiles behind the console's plot of positions.
    pub tiles: Option<Tiles>,
    /// The OpenID Connect provider that operators may sign in through.
    pub provider: Option<Arc<OperatorProvider>>,
}

impl ApiSettings {
    /// Makes settings for plain HTTP with one token.
    pub fn new(listen: SocketAddr, token: Secret) -> Self {
        Self { listen, token, read_token: None, tls: false, tiles: None, provider: None }
    }
}

/// The address of a site's map tiles, with `{z}`, `{x}` and `{y}` in it.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Tiles {
    pattern: String,
    origin_len: usize,
}

impl TryFrom<String> for Tiles {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let pattern = text.trim().to_string();
        let rest = pattern.strip_prefix("https://").or(pattern.strip_prefix("http://"));
        // The host goes into the page's policy, where any other character could add to that.
        let is_host = |host: &str| {
            !host.is_empty()
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:".contains(&byte))
        };
        let has_all = |path: &str| ["{z}", "{x}", "{y}"].iter().all(|part| path.contains(part));
        let parts = rest
            .and_then(|rest| rest.split_once('/'))
            .filter(|(host, path)| is_host(host) && has_all(path));
        let (_, path) =
            parts.ok_or("write it like \"https://tiles.example.org/{z}/{x}/{y}.png\"")?;
        Ok(Self { origin_len: pattern.len() - path.len() - 1, pattern })
    }
}

impl Tiles {
    pub(crate) fn pattern(&self) -> &str {
        &self.pattern
    }

    /// The scheme, host and port.
    pub(crate) fn origin(&self) -> &str {
        &self.pattern[..self.origin_len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tiles_have_one_host_and_all_three_numbers() {
        let origin =
            |text: &str| Tiles::try_from(text.to_string()).ok().map(|own| own.origin().to_string());
        assert_eq!(
            origin(" https://a.example:8/t?z={z}&x={x}&y={y} ").as_deref(),
            Some("https://a.example:8")
        );
        for wrong in [
            "a.example/{z}/{x}/{y}",
            "http://{s}.example/{z}/{x}/{y}",
            "http://a; script-src */{z}/{x}/{y}",
            "http://a/{z}/{x}",
        ] {
            assert_eq!(origin(wrong), None, "{wrong}");
        }
    }
}
