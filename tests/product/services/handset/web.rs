//! Requests to the services.

use crate::lab::{Authority, PATIENCE, Text, id};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use std::sync::Arc;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

pub const INITIAL: &str = "org.3gpp.mcptt.ue-init-config/users/sip:urn:uuid:1/urn:uuid:1";
pub const SERVICE: &str = "org.3gpp.mcptt.service-config/global/service-config.xml";

pub fn profile_path(user: &str) -> String {
    format!("org.3gpp.mcptt.user-profile/users/{}/mcptt-user-profile-0.xml", id(user))
}

pub fn group_path(group: &str) -> String {
    format!("org.openmobilealliance.groups/global/byGroupID/{}", id(group))
}

pub fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

pub fn json_in(response: &Text) -> Value {
    serde_json::from_str(response.body()).unwrap_or_else(|_| panic!("{response:?}"))
}

/// An HTTP client of one server, with the token that it shows.
#[derive(Clone)]
pub struct Web {
    agent: ureq::Agent,
    url: String,
    pub token: String,
    /// Whom it trusts. The server's certificate is among its files.
    pub authority: Arc<Authority>,
}

impl Web {
    pub fn new(url: &str, authority: Authority) -> Self {
        talkplane_sip::transport::Tls::install_provider();
        let root = Certificate::from_pem(&std::fs::read(authority.path("root.pem")).unwrap());
        let config = ureq::Agent::config_builder()
            .tls_config(TlsConfig::builder().root_certs(RootCerts::from([root.unwrap()])).build())
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(0)
            .proxy(None)
            .timeout_global(Some(PATIENCE));
        Self {
            agent: config.build().into(),
            url: url.into(),
            token: String::new(),
            authority: authority.into(),
        }
    }

    pub fn at(&self, url: &str) -> Self {
        Self { url: url.into(), ..self.clone() }
    }

    pub fn showing(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    /// `request` is a method and a path, and `headers` has one on each line. The response's have lower-case names.
    pub fn try_send(&self, request: &str, headers: &str, body: &str) -> Result<Text, ureq::Error> {
        let (method, path) = request.split_once(' ').unwrap();
        let mut request =
            ureq::http::Request::builder().method(method).uri(self.url.clone() + path);
        for (name, value) in headers.lines().filter_map(|line| line.split_once(": ")) {
            request = request.header(name, value);
        }
        if !self.token.is_empty() {
            request = request.header("Authorization", format!("Bearer {}", self.token));
        }
        let mut response = match method {
            "GET" | "DELETE" => self.agent.run(request.body(())?)?,
            _ => self.agent.run(request.body(body)?)?,
        };
        let line = |(name, value): (_, &ureq::http::HeaderValue)| {
            format!("{name}: {}\r\n", value.to_str().unwrap())
        };
        let head = String::from_iter(response.headers().iter().map(line));
        let body = response.body_mut().read_to_string()?;
        Ok(Text(format!("HTTP/1.1 {}\r\n{head}\r\n{body}", response.status())))
    }

    #[track_caller]
    pub fn send(&self, request: &str, headers: &str, body: &str) -> Text {
        self.try_send(request, headers, body).expect(request)
    }

    /// Posts a form. Of two fields with one name, only the later is sent.
    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Text {
        let fields = std::collections::BTreeMap::from_iter(fields.iter().copied());
        let form =
            Vec::from_iter(fields.iter().map(|(name, value)| format!("{name}={}", encoded(value))));
        let kind = "Content-Type: application/x-www-form-urlencoded";
        self.send(&format!("POST {path}"), kind, &form.join("&"))
    }

    /// A request for a path below the XCAP root.
    pub fn xcap(&self, method: &str, path: &str, headers: &str, body: &str) -> Text {
        self.send(&format!("{method} /xcap-root/{path}"), headers, body)
    }

    pub fn get(&self, path: &str) -> Text {
        self.xcap("GET", path, "", "")
    }

    /// Posts a group management operation.
    pub fn gmop(&self, path: &str, operation: &str) -> Text {
        let body = format!(
            "<document xmlns='urn:3gpp:ns:mcpttGMOP:1.0'><request>{operation}</request></document>"
        );
        self.xcap("POST", path, "Content-Type: application/vnd.3gpp.GMOP+xml", &body)
    }

    pub fn kms(&self, request: &str) -> Text {
        self.send(&format!("POST /keymanagement/identity/v1/{request}"), "", "")
    }
}

impl Text {
    /// The same response, which must have this status.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status(), Some(status), "{}", self.0);
        self
    }
}
