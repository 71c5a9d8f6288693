//! Requests to the server's API, and its refusals as errors.

use anyhow::{Context, Result, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;
use talkplane_controlplane::directory::Id;
use ureq::http::{Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body};

const PAGE: usize = 1000;

pub struct Http {
    agent: Agent,
    url: String,
    token: String,
    /// The site's domain, once it has been asked for.
    domain: OnceLock<String>,
}

/// The refusal of a change to a definition that another has changed first.
#[derive(Debug)]
pub struct Outdated(String);

impl std::fmt::Display for Outdated {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Outdated {}

fn json_of(response: Response<Body>) -> Result<Value> {
    if response.status() == 204 {
        return Ok(Value::Null);
    }
    serde_json::from_reader(std::io::BufReader::new(response.into_body().into_reader()))
        .context("the server's answer is not JSON")
}

/// Escapes text for one segment of a path, or one value in a query.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// Adds a query to a path, without the parameters that have no value.
pub fn with_query(path: &str, parameters: &[(&str, Option<String>)]) -> String {
    let pairs = parameters
        .iter()
        .filter_map(|(name, value)| Some(format!("{name}={}", escaped(value.as_ref()?))));
    pairs.fold(path.into(), |path, pair| {
        format!("{path}{}{pair}", if path.contains('?') { '&' } else { '?' })
    })
}

fn authorities(file: Option<&Path>) -> Result<RootCerts> {
    let found = file.map_or_else(rustls_native_certs::load_native_certs, |file| {
        rustls_native_certs::load_certs_from_paths(Some(file), None)
    });
    let found: Vec<_> =
        found.certs.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
    anyhow::ensure!(
        !found.is_empty(),
        "there is no authority to check the server by; give --ca with a PEM file"
    );
    Ok(RootCerts::new_with_certs(&found))
}

impl Http {
    pub fn new(url: &str, token: String, ca: Option<&Path>) -> Result<Self> {
        // The token is for the server alone, so it goes through no proxy and follows no redirection.
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(Some(Duration::from_secs(10)));
        let url: String = if url.contains("://") { url.into() } else { format!("http://{url}") };
        if url.starts_with("https:") {
            talkplane_sip::transport::Tls::install_provider();
            config = config.tls_config(TlsConfig::builder().root_certs(authorities(ca)?).build());
        }
        Ok(Self {
            agent: config.build().into(),
            url: url.trim_end_matches('/').into(),
            token,
            domain: OnceLock::new(),
        })
    }

    /// Sends a request to the API. A path is below `/api/v1/`, unless it begins with a slash.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> Result<Response<Body>> {
        self.send_if(method, path, body, None)
    }

    /// Sends a request that holds only for a definition with this entity tag, if one is given.
    fn send_if(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
        tag: Option<&str>,
    ) -> Result<Response<Body>> {
        let url =
            format!("{}{}{path}", self.url, if path.starts_with('/') { "" } else { "/api/v1/" });
        let mut request = Request::builder()
            .method(method)
            .uri(url)
            .header("Authorization", format!("Bearer {}", self.token));
        if let Some(tag) = tag {
            // A shell takes a tag's quotes away.
            let quoted = format!("\"{}\"", tag.trim_matches('"'));
            request = request.header("If-Match", if tag == "*" { tag } else { &quoted });
        }
        let response = match body {
            [] if method == "GET" || method == "DELETE" => {
                request.body(()).map(|request| self.agent.run(request))
            }
            _ => request.body(body).map(|request| self.agent.run(request)),
        };
        let mut response = response
            .context("the URL or the token has a character that HTTP cannot carry")?
            .with_context(|| format!("cannot reach the server at {}", self.url))?;
        for warning in response
            .headers()
            .get_all("Warning")
            .iter()
            .filter_map(|warning| warning.to_str().ok()?.split_once('"'))
        {
            eprintln!("warning: {}", warning.1.trim_end_matches('"'));
        }
        if !response.status().is_success() {
            let problem: Value = response.body_mut().read_json().unwrap_or_default();
            let lines = problem["error"].as_str().map(|error| {
                error.lines().map(super::show::escape_controls).collect::<Vec<_>>().join("\n")
            });
            let text =
                format!("{} ({})", lines.unwrap_or("the server refused".into()), response.status());
            if response.status() == 412 {
                return Err(Outdated(text).into());
            }
            bail!(text);
        }
        Ok(response)
    }

    /// Sends a request, and reads its answer as JSON. An answer without a body gives null.
    pub fn exchange(&self, method: &str, path: &str, body: &[u8]) -> Result<Value> {
        self.exchange_if(method, path, body, None)
    }

    /// Does what [`Self::exchange`] does, but only to a definition with this entity tag, if one is given.
    pub fn exchange_if(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
        tag: Option<&str>,
    ) -> Result<Value> {
        json_of(self.send_if(method, path, body, tag)?)
    }

    /// A definition, and its entity tag unless the server is of the first release.
    pub fn get_tagged(&self, path: &str) -> Result<(Value, Option<String>)> {
        let response = self.send("GET", path, &[])?;
        let tag =
            response.headers().get("ETag").and_then(|tag| tag.to_str().ok()).map(String::from);
        Ok((json_of(response)?, tag))
    }

    pub fn call(&self, method: &str, path: &str, body: &Value) -> Result<Value> {
        self.exchange(method, path, body.to_string().as_bytes())
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.exchange("GET", path, &[])
    }

    pub fn delete(&self, path: &str) -> Result<Value> {
        self.exchange("DELETE", path, &[])
    }

    /// The ID that someone means who may have left out `sip:` and the site's domain.
    pub fn full_id(&self, typed: &str) -> Result<String> {
        if self.domain.get().is_none() && !typed.contains([':', '@']) {
            let _ =
                self.domain.set(self.get("status")?["domain"].as_str().unwrap_or_default().into());
        }
        Ok(Id::completed(typed, self.domain.get().map_or("", |own| own)))
    }

    /// The items of as many pages as it takes.
    pub fn list(&self, path: &str, limit: Option<usize>) -> Result<Value> {
        let (mut items, mut after, limit) = (Vec::new(), None, limit.unwrap_or(usize::MAX));
        while items.len() < limit {
            let size = PAGE.min(limit - items.len()).to_string();
            let mut page =
                self.get(&with_query(path, &[("limit", Some(size)), ("after", after)]))?;
            after = page["next"].as_str().map(String::from);
            let list = page
                .as_object_mut()
                .and_then(|keys| keys.values_mut().find_map(Value::as_array_mut));
            items.append(list.context("the server's answer has no list")?);
            if after.is_none() {
                break;
            }
        }
        Ok(items.into())
    }
}
