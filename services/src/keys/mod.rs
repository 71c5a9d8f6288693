//! Key management (TS 33.180): the KMS and the group keys, in this process or in one of their own.

mod authority;
mod kms;
mod remote;
mod server;

pub(crate) use authority::GroupKeyOrder;
pub use server::{KeyServer, KeyServerSettings};

use crate::pool::{Pool, wait_for};
use crate::refusal::Refusal;
use crate::running::Services;
use crate::secrets::Secrets;
use crate::settings::ServicesSettings;
use authority::{Authority, SealedKey};
use axum::Router;
use remote::Remote;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use talkplane_mikey::KeySet;
use tokio::sync::Mutex;

/// How long the server's own keys are used before they are fetched again, and how long after a failure.
const KEEP: Duration = Duration::from_secs(600);
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Place {
    Here(Arc<Authority>),
    Remote(Arc<Remote>),
}

/// The MCPTT server's own keys, for the periods around now.
#[derive(Default)]
struct OwnKeys {
    sets: Vec<Arc<KeySet>>,
    /// When they are next fetched, and why that last failed.
    due: Option<Instant>,
    failure: String,
}

/// Where the services get keys from.
pub(crate) struct KeySource {
    place: Place,
    own: Mutex<OwnKeys>,
}

impl KeySource {
    pub(crate) fn new(settings: &ServicesSettings, domain: &str, secrets: &Secrets) -> Self {
        let place = match &settings.key_server {
            Some(address) => {
                Place::Remote(Remote::new(address.clone(), settings.authorities.as_deref()).into())
            }
            None => Place::Here(Authority::new(domain, secrets).into()),
        };
        Self { place, own: Mutex::default() }
    }

    /// The MCPTT server's keys for the period of a time near now. Those that it has go on working while a key server is away.
    pub(crate) async fn server_keys(&self, time: SystemTime) -> Result<Arc<KeySet>, Refusal> {
        let mut own = self.own.lock().await;
        if own.due.is_none_or(|due| due <= Instant::now()) {
            let place = self.place.clone();
            let fetched = wait_for(move || {
                let sets = match place {
                    Place::Here(authority) => authority.server_keys(),
                    Place::Remote(remote) => remote.server_keys()?,
                };
                Ok(sets.into_iter().map(|set| set.prepared().into()).collect())
            });
            match fetched.await? {
                Ok(sets) => own.sets = sets,
                Err(failure) => own.failure = failure,
            }
            own.due = Some(Instant::now() + if own.sets.is_empty() { RETRY_AFTER } else { KEEP });
        }
        let set = own.sets.iter().find(|set| set.period() == set.certificate().period_at(time));
        set.cloned().ok_or_else(|| {
            Refusal::unavailable(format!("the server lacks its own keys: {}", own.failure))
        })
    }

    /// The message that gives a member a group's key.
    pub(crate) async fn group_key(
        &self,
        pool: &Pool,
        order: GroupKeyOrder,
    ) -> Result<SealedKey, Refusal> {
        match self.place.clone() {
            Place::Here(authority) => {
                pool.run(&order.member.clone(), move || authority.group_key(&order)).await?
            }
            Place::Remote(remote) => {
                wait_for(move || remote.group_key(&order)).await?.map_err(Refusal::unavailable)
            }
        }
    }
}

/// The KMS's routes, or one that says where those are.
pub(crate) fn routes(services: &Arc<Services>) -> Router {
    let own = services.clone();
    match &services.keys.place {
        Place::Here(authority) => kms::routes(kms::Kms {
            authority: authority.clone(),
            verifier: own.verifier.clone(),
            pool: own.pool.clone(),
            services: Some(own),
        }),
        Place::Remote(_) => {
            let elsewhere = async move || {
                Refusal::missing(format!("the KMS is at {}", own.environment().kms_url(None)))
            };
            Router::new().route("/keymanagement/{*rest}", axum::routing::any(elsewhere))
        }
    }
}
