//! What a handset has beside SIP: its configuration, its login and its keys (TS 33.180 5.1).

mod account;
mod configuration;
mod identity;
mod keyring;

pub(crate) use account::Account;
pub(crate) use keyring::Keyring;

use crate::{Error, Options};
use std::sync::Arc;

/// What a handset starts from.
#[derive(Clone)]
#[non_exhaustive]
pub struct Login {
    /// Where the site's common services are, such as `https://ptt.example.org:8443`.
    pub url: String,
    /// The user's name, or its whole MCPTT ID.
    pub name: String,
    /// The user's password.
    pub password: String,
    /// The certificate authorities to believe, in PEM, in place of the system's. With them, SIP uses TLS if the site has it.
    pub authorities: Option<Vec<u8>>,
    /// A token from the site's own identity provider, which stands in for the login. It is not renewed.
    pub access_token: Option<String>,
}

impl Login {
    /// A login with a name and a password.
    pub fn new(url: &str, name: &str, password: &str) -> Self {
        Self {
            url: url.trim_end_matches('/').into(),
            name: name.into(),
            password: password.into(),
            authorities: None,
            access_token: None,
        }
    }
}

impl Options {
    /// Fetches the site's configuration, logs in, and gets the user's keys, profile and groups.
    ///
    /// A client with these options protects its floor control, its private calls and the voice of protected groups.
    pub async fn log_in(login: Login) -> Result<Self, Error> {
        let own = login.clone();
        let account = Arc::new(blocking(move || Account::open(own)).await?);
        let (protocol, server) = account.sip_server();
        let mut options = Self::new(server, &account.user(), &login.password);
        options.tcp = protocol == talkplane_sip::Protocol::Tcp;
        options.tls_authorities =
            login.authorities.filter(|_| protocol == talkplane_sip::Protocol::Tls);
        options.keyring = Some(Keyring::new(account).into());
        Ok(options)
    }
}

/// Does work that waits for HTTP, off the runtime's threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.or(Err(Error::Ended))?.map_err(Error::SignIn)
}
