//! A site's own OpenID Connect provider: its endpoints and keys, found by discovery and kept current.

use crate::pool::wait_for;
use crate::refusal::Refusal;
use crate::settings::ProviderAddress;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use talkplane_signalling::{Grant, Issuer};
use talkplane_web::{Discovery, Web};

const TIMEOUT: Duration = Duration::from_secs(3);
/// The least time between two lookups. Any token with a wrong signature asks for one.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);
/// How often it is looked up anyway, so that a key which it has withdrawn stops working.
pub(super) const REFRESH_EVERY: Duration = Duration::from_secs(300);

/// Where a handset logs in.
#[derive(Clone)]
pub(crate) struct Endpoints {
    pub(crate) authorization_endpoint: String,
    pub(crate) token_endpoint: String,
}

pub(super) struct Found {
    endpoints: Endpoints,
    issuer: Issuer,
}

/// The provider, as it was last found. That stays in use while it cannot be reached.
pub(super) struct Outside {
    address: ProviderAddress,
    web: Web,
    found: Mutex<Option<Arc<Found>>>,
    /// When the last lookup began, and why it failed. Whoever holds this is looking.
    last: tokio::sync::Mutex<Option<(Instant, Option<String>)>>,
}

impl Outside {
    pub(super) fn new(address: ProviderAddress, authorities: Option<&[u8]>) -> Self {
        Self {
            address,
            web: Web::new(authorities, TIMEOUT),
            found: Mutex::default(),
            last: Default::default(),
        }
    }

    /// Whether a token that names this issuer is the provider's.
    pub(super) fn is(&self, issuer: &str) -> bool {
        issuer.trim_end_matches('/') == self.address.url.trim_end_matches('/')
    }

    fn found(&self) -> Option<Arc<Found>> {
        self.found.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) async fn endpoints(&self) -> Result<Endpoints, Refusal> {
        Ok(if let Some(found) = self.found() { found } else { self.look_up().await? }
            .endpoints
            .clone())
    }

    /// Checks a token. One that no known key has signed may have a new one's signature.
    pub(super) async fn grant(&self, token: &str) -> Result<Result<Grant, &'static str>, Refusal> {
        match self.found().map(|found| found.issuer.grant(token)) {
            None | Some(Err(Issuer::NOT_SIGNED)) => Ok(self.look_up().await?.issuer.grant(token)),
            Some(verdict) => Ok(verdict),
        }
    }

    /// Looks the provider up, unless that has begun since this was asked for.
    pub(super) async fn look_up(&self) -> Result<Arc<Found>, Refusal> {
        let (asked, mut last) = (Instant::now(), self.last.lock().await);
        if last.as_ref().is_none_or(|(began, _)| *began < asked) {
            if let Some((began, _)) = &*last {
                tokio::time::sleep_until((*began + LEAST_INTERVAL).into()).await;
            }
            let (began, web, address) = (Instant::now(), self.web.clone(), self.address.clone());
            let outcome = wait_for(move || discover(&web, &address)).await?;
            let failure = outcome
                .map(|found| {
                    *self.found.lock().unwrap_or_else(PoisonError::into_inner) = Some(found.into())
                })
                .err();
            if let Some(cause) = failure
                .as_ref()
                .filter(|_| last.as_ref().is_none_or(|(_, before)| *before != failure))
            {
                tracing::warn!(cause, "the identity provider cannot be looked up");
            }
            *last = Some((began, failure));
        }
        let cause = last.as_ref().and_then(|(_, failure)| failure.as_deref()).unwrap_or_default();
        self.found().ok_or_else(|| {
            Refusal::unavailable(format!("the identity provider cannot be looked up: {cause}"))
        })
    }
}

fn discover(
    web: &Web,
    ProviderAddress { url, audience }: &ProviderAddress,
) -> Result<Found, String> {
    let Discovery { issuer, authorization_endpoint, token_endpoint, keys, .. } =
        web.discover(url)?;
    let endpoints = Endpoints { authorization_endpoint, token_endpoint };
    let issuer = Issuer::new(issuer, audience.clone(), keys.as_bytes())
        .or(Err("its key set has no RSA, EC or Ed25519 key"))?;
    Ok(Found { endpoints, issuer })
}
