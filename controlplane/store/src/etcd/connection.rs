//! A connection to one member of etcd, which moves on to the next when that one fails.

use etcd_client::{Certificate, Client, ConnectOptions, Error, Identity, TlsOptions};
use std::time::Duration;
use talkplane_directory::Secret;
use tokio::time::timeout;

/// gRPC's status codes.
const INVALID_ARGUMENT: i32 = 3;
const PERMISSION_DENIED: i32 = 7;
const RESOURCE_EXHAUSTED: i32 = 8;
const FAILED_PRECONDITION: i32 = 9;

/// The way to etcd.
#[derive(Clone)]
#[non_exhaustive]
pub struct EtcdSettings {
    /// The URLs of etcd's members.
    pub endpoints: Vec<String>,
    /// What each of this site's keys begins with.
    pub prefix: String,
    /// A user's name and password.
    pub user: Option<(String, Secret)>,
    /// Our certificate, its key, and the authorities of etcd's, in PEM, for `https`.
    pub tls: Option<[Vec<u8>; 3]>,
}

impl EtcdSettings {
    /// Makes settings without TLS or a user.
    pub fn new(endpoints: Vec<String>, prefix: String) -> Self {
        Self { endpoints, prefix, user: None, tls: None }
    }
}

impl std::fmt::Debug for EtcdSettings {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "EtcdSettings({:?}, {})", self.endpoints, self.prefix)
    }
}

/// Why a request to etcd failed.
#[derive(Debug, thiserror::Error)]
pub enum EtcdError {
    /// The member did not answer in time.
    #[error("it does not answer")]
    Silent,
    /// The member cannot serve just now, for this cause.
    #[error("{0}")]
    Unreachable(String),
    /// The request is refused for this cause, and asking again will not help.
    #[error("{0}")]
    Refused(String),
    /// The space that etcd may use is full.
    #[error("its quota is used up")]
    OverQuota,
    /// The lease that the request named has ended.
    #[error("the lease has expired")]
    Expired,
}

impl From<Error> for EtcdError {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::GRpcStatus(status) => status,
            Error::LeaseKeepAliveError(cause) if cause.contains("not found") => {
                return Self::Expired;
            }
            Error::InvalidArgs(_) | Error::InvalidUri(_) => {
                return Self::Refused(error.to_string());
            }
            _ => return Self::Unreachable(error.to_string()),
        };
        // The outer errors of a connection say only that it failed.
        let causes =
            std::iter::successors(std::error::Error::source(&status), |cause| cause.source());
        let cause = causes.last().map_or(status.message().into(), ToString::to_string);
        match status.code() as i32 {
            RESOURCE_EXHAUSTED if cause.contains("space exceeded") => Self::OverQuota,
            // A new token mends this one.
            INVALID_ARGUMENT if cause.contains("revision of auth store") => {
                Self::Unreachable(cause)
            }
            INVALID_ARGUMENT | PERMISSION_DENIED | FAILED_PRECONDITION => Self::Refused(cause),
            _ => Self::Unreachable(cause),
        }
    }
}

/// A client of etcd, connected to one member at a time.
pub struct Etcd {
    settings: EtcdSettings,
    at: usize,
    client: Option<Client>,
}

impl Etcd {
    /// Makes a client that will connect to a random member when it is first used.
    pub fn new(settings: EtcdSettings) -> Self {
        Self { at: rand::random_range(..settings.endpoints.len().max(1)), settings, client: None }
    }

    async fn connect(&self) -> Result<Client, Error> {
        let EtcdSettings { endpoints, user, tls, .. } = &self.settings;
        // A member that is cut off from the others then refuses at once.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some((name, password)) = user {
            options = options.with_user(name, password.reveal());
        }
        if let Some([chain, key, authorities]) = tls {
            let tls = TlsOptions::new().ca_certificate(Certificate::from_pem(authorities));
            options = options.with_tls(tls.identity(Identity::from_pem(chain, key)));
        }
        Client::connect(endpoints.get(self.at..=self.at).unwrap_or_default(), Some(options)).await
    }

    /// Tries a request once. Signing in is slow by design, so that has twice the `limit`.
    pub async fn ask<T>(
        &mut self,
        limit: Duration,
        request: impl AsyncFnOnce(&mut Client) -> Result<T, Error>,
    ) -> Result<T, EtcdError> {
        let outcome = async {
            let mut client = match self.client.take() {
                Some(client) => client,
                None => timeout(2 * limit, self.connect()).await.or(Err(EtcdError::Silent))??,
            };
            let answer =
                timeout(limit, request(&mut client)).await.or(Err(EtcdError::Silent))??;
            self.client = Some(client);
            Ok(answer)
        }
        .await;
        if outcome.is_err() {
            self.at = (self.at + 1) % self.settings.endpoints.len().max(1);
        }
        outcome
    }

    /// The present connection, for a watch, whose silence says nothing of the member.
    pub fn client(&self) -> Option<Client> {
        self.client.clone()
    }
}
