//! The media server's way to a separate key server.

use super::authority::{GroupKeyOrder, SealedKey};
use crate::settings::KeyServerAddress;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use talkplane_mikey::{Certificate, KeySet};
use talkplane_web::Web;

/// The key server's routes for the media server.
pub(super) const SERVER_KEYS: &str = "/media-server/v1/keys";
pub(super) const GROUP_KEY: &str = "/media-server/v1/group-key";
const TIMEOUT: Duration = Duration::from_secs(5);

/// The KMS's responses with its certificate, and with the MCPTT server's own keys.
#[derive(Deserialize, Serialize)]
pub(super) struct ServerKeys {
    pub(super) certificate: String,
    pub(super) keys: String,
}

/// A key server. Every method blocks.
pub(super) struct Remote {
    address: KeyServerAddress,
    web: Web,
    is_failing: AtomicBool,
}

impl Remote {
    pub(super) fn new(address: KeyServerAddress, authorities: Option<&[u8]>) -> Self {
        Self { address, web: Web::new(authorities, TIMEOUT), is_failing: false.into() }
    }

    pub(super) fn server_keys(&self) -> Result<Vec<KeySet>, String> {
        let ServerKeys { certificate, keys } = self.ask(SERVER_KEYS, &())?;
        let certificate =
            Arc::new(Certificate::from_xml(certificate.as_bytes()).map_err(|cause| cause.0)?);
        Ok(KeySet::from_xml(keys.as_bytes(), &certificate).map_err(|cause| cause.0)?)
    }

    pub(super) fn group_key(&self, order: &GroupKeyOrder) -> Result<SealedKey, String> {
        self.ask(GROUP_KEY, order)
    }

    /// Posts some JSON. The log says when that begins to fail, and when it works again.
    fn ask<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, String> {
        let KeyServerAddress { url, token } = &self.address;
        let body = serde_json::to_string(body).map_err(|error| error.to_string())?;
        let reply = self.web.post(
            &format!("{url}{path}"),
            Some(token.reveal()),
            ("application/json", &body),
        );
        let text = reply.and_then(|reply| reply.success("a request to the key server"));
        let outcome = text.and_then(|text| {
            serde_json::from_str(&text).or(Err("the key server's answer cannot be read".into()))
        });
        match (&outcome, self.is_failing.swap(outcome.is_err(), Relaxed)) {
            (Err(cause), false) => tracing::error!(
                cause,
                "the key server cannot be used, so handsets get no group keys"
            ),
            (Ok(_), true) => tracing::info!("the key server answers again"),
            _ => {}
        }
        outcome
    }
}
