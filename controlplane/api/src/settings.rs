//! How the API is set up.

use std::net::SocketAddr;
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
}

impl ApiSettings {
    /// Makes settings for plain HTTP with one token.
    pub fn new(listen: SocketAddr, token: Secret) -> Self {
        Self { listen, token, read_token: None, tls: false }
    }
}
