//! A blocking HTTP client that follows no redirect, uses no proxy, and says in words what went wrong.
//!
//! This crate is internal, and no part of the released interface.

mod discovery;

pub use discovery::Discovery;

use std::time::Duration;
use talkplane_sip::transport::Tls;
use ureq::http::{Method, Request};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};

/// The client, with its open connections.
#[derive(Clone)]
pub struct Web(ureq::Agent);

/// A response of any status.
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// Where a redirect leads.
    pub location: Option<String>,
    /// The body.
    pub body: String,
}

impl Reply {
    /// The body of a success. Anything else is an error that begins with `what`.
    pub fn success(self, what: &str) -> Result<String, String> {
        if (200..300).contains(&self.status) {
            return Ok(self.body);
        }
        let cause =
            self.body.trim().chars().take(300).map(|own| if own.is_control() { ' ' } else { own });
        Err(format!("{what} was refused: {} {}", self.status, String::from_iter(cause)))
    }
}

impl Web {
    /// A client that believes these authorities in PEM, or else the system's. Each request has `timeout` in all.
    pub fn new(authorities: Option<&[u8]>, timeout: Duration) -> Self {
        Tls::install_provider();
        let given = parse_pem(authorities.unwrap_or_default()).filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        });
        let roots = if authorities.is_some() { RootCerts::from(given) } else { system_roots() };
        let config = ureq::Agent::config_builder()
            .tls_config(TlsConfig::builder().root_certs(roots).build())
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .input_buffer_size(16 << 10)
            .output_buffer_size(16 << 10)
            .timeout_global(Some(timeout));
        Self(config.build().into())
    }

    /// Fetches a URL, perhaps with a bearer token.
    pub fn get(&self, url: &str, token: Option<&str>) -> Result<Reply, String> {
        self.send(Method::GET, url, token, None)
    }

    /// Posts a body of a media type.
    pub fn post(
        &self,
        url: &str,
        token: Option<&str>,
        body: (&str, &str),
    ) -> Result<Reply, String> {
        self.send(Method::POST, url, token, Some(body))
    }

    fn send(
        &self,
        method: Method,
        url: &str,
        token: Option<&str>,
        body: Option<(&str, &str)>,
    ) -> Result<Reply, String> {
        let failed = |cause: &dyn std::fmt::Display| {
            format!("cannot reach {}: {cause}", url.split('?').next().unwrap_or(url))
        };
        let mut request = Request::builder().method(method).uri(url);
        if let Some(token) = token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let response = match body {
            Some((kind, text)) => {
                request.header("Content-Type", kind).body(text).map(|own| self.0.run(own))
            }
            None => request.body(()).map(|own| self.0.run(own)),
        };
        let mut response =
            response.map_err(|error| failed(&error))?.map_err(|error| failed(&error))?;
        let location =
            response.headers().get("Location").and_then(|own| own.to_str().ok()).map(Into::into);
        let body = response.body_mut().read_to_string().map_err(|error| failed(&error))?;
        Ok(Reply { status: response.status().as_u16(), location, body })
    }
}

fn system_roots() -> RootCerts {
    static ROOTS: std::sync::LazyLock<RootCerts> = std::sync::LazyLock::new(|| {
        rustls_native_certs::load_native_certs()
            .certs
            .iter()
            .map(|der| Certificate::from_der(der).to_owned())
            .into()
    });
    ROOTS.clone()
}
