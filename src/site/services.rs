//! The site file's `[services]` table, and the file of a key server.

use super::report::{Report, fault};
use super::safety::{SHORTEST_TOKEN, certificate, read};
use super::schema::{File, Socket, Tls};
use anyhow::{Result, anyhow};
use serde::Deserialize;
use std::path::Path;
use talkplane_controlplane::directory::{Domain, Fault, Secret};
use talkplane_services::{
    KeyServerAddress, KeyServerSettings, LoginClient, ProviderAddress, ServicesSettings,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Services {
    listen: Socket,
    tls: Option<bool>,
    url: Option<Url>,
    secrets: Option<String>,
    provider: Option<Url>,
    audience: Option<String>,
    authorities: Option<String>,
    #[serde(default)]
    protect_xml: bool,
    #[serde(default)]
    client: Vec<Client>,
    key_server: Option<KeyServer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Client {
    id: String,
    redirect_uris: Vec<Redirect>,
    secret: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyServer {
    url: Url,
    token: Secret,
}

/// The file of `talkplane key-server`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyServerFile {
    domain: Domain,
    listen: Socket,
    provider: Url,
    audience: Option<String>,
    authorities: Option<String>,
    token: Option<Secret>,
    secrets: Option<String>,
    tls: Option<Tls>,
}

/// An address of HTTP, without a slash at its end.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Url(String);

impl TryFrom<String> for Url {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let uri = text.trim().parse::<ureq::http::Uri>().ok();
        let is_whole = |uri: &ureq::http::Uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none()
        };
        uri.filter(is_whole)
            .map(|_| Self(text.trim().trim_end_matches('/').into()))
            .ok_or("write it like \"https://mc.example.org:8443\"")
    }
}

impl Url {
    /// Whether what is sent there crosses a network in the clear.
    fn is_exposed(&self) -> bool {
        let is_local =
            |rest: &str| ["127.", "[::1]", "localhost"].iter().any(|own| rest.starts_with(own));
        self.0.strip_prefix("http://").is_some_and(|rest| !is_local(rest))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Redirect(String);

impl TryFrom<String> for Redirect {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_fit =
            text.contains(':') && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#');
        is_fit
            .then_some(Self(text))
            .ok_or("write a whole URI in ASCII, without a fragment, such as \"mcptt://handset/cb\"")
    }
}

fn authorities(
    file: &Path,
    keys: &[&str],
    name: Option<&String>,
) -> Result<Option<Vec<u8>>, Fault> {
    let pem = name.map(|name| read(file, keys, name)).transpose()?;
    talkplane_sip::transport::Tls::new(None, pem.as_deref())
        .map_err(|cause| fault(keys, &cause.0))?;
    Ok(pem)
}

/// The settings of the `[services]` table, if the file at `path` has one.
pub(super) fn settings(
    file: &File,
    path: &Path,
    faults: &mut Vec<Fault>,
    warnings: &mut Vec<Fault>,
) -> Option<ServicesSettings> {
    let table = file.services.as_ref()?;
    let folder = path.with_file_name("");
    let beside_state = || {
        folder.join(file.state.as_deref().unwrap_or("state.db")).with_file_name("services.secrets")
    };
    let mut settings = ServicesSettings::new(
        table.listen.0,
        table.secrets.as_ref().map_or_else(beside_state, |own| folder.join(own)),
    );
    (settings.tls, settings.protects_xml) = (table.tls.unwrap_or(true), table.protect_xml);
    settings.url = table.url.as_ref().map(|url| url.0.clone());
    settings.provider = table
        .provider
        .as_ref()
        .map(|url| ProviderAddress { url: url.0.clone(), audience: table.audience.clone() });
    settings.key_server = table
        .key_server
        .as_ref()
        .map(|own| KeyServerAddress { url: own.url.0.clone(), token: own.token.clone() });
    settings.authorities =
        authorities(path, &["services", "authorities"], table.authorities.as_ref())
            .unwrap_or_else(|fault| (None, faults.push(fault)).0);
    for Client { id, redirect_uris, secret } in &table.client {
        settings.clients.push(LoginClient {
            id: id.clone(),
            redirect_uris: redirect_uris.iter().map(|own| own.0.clone()).collect(),
            secret: secret.clone(),
        });
    }

    let (has_provider, key_server) = (table.provider.is_some(), table.key_server.as_ref());
    let is_repeated = |(at, client): (usize, &Client)| {
        table.client[..at].iter().any(|other| other.id == client.id)
    };
    let mistakes = [
        (
            "listen",
            file.sip.is_absent,
            "only a control node has the services; add a [sip] table, or remove this one",
        ),
        (
            "listen",
            settings.tls && file.tls.is_none(),
            "the services speak HTTPS; add a [tls] table with certificate and key, or set tls = false here",
        ),
        (
            "secrets",
            table.secrets.as_ref().is_some_and(|own| own.trim().is_empty()),
            "it is empty; write a file name such as \"services.secrets\"",
        ),
        (
            "audience",
            table.audience.is_some() && !has_provider,
            "it applies to a provider's tokens; name that provider, or remove it",
        ),
        (
            "client",
            !table.client.is_empty() && has_provider,
            "clients are registered at the provider; remove these",
        ),
        (
            "client",
            table.client.iter().enumerate().any(is_repeated),
            "two clients have one id; remove one",
        ),
        (
            "client",
            table.client.iter().any(|own| own.redirect_uris.is_empty()),
            "a client has no redirect_uris; add one",
        ),
        (
            "key_server",
            key_server.is_some() && !has_provider && table.url.is_none(),
            "the key server knows tokens by this server's address; set services.url",
        ),
    ];
    let exposed =
        "it is plain HTTP, so whoever is on the path can read or forge what crosses; use https";
    let risks = [
        (
            "tls",
            !settings.tls && !table.listen.0.ip().is_loopback(),
            "passwords, tokens and users' keys cross the network in the clear; remove it",
        ),
        ("provider", table.provider.as_ref().is_some_and(Url::is_exposed), exposed),
        ("key_server", key_server.is_some_and(|own| own.url.is_exposed()), exposed),
        (
            "key_server",
            key_server.is_some_and(|own| own.token.reveal().len() < SHORTEST_TOKEN),
            "its token is short enough to guess; write at least 16 random characters",
        ),
    ];
    let found = |checks: &[(&str, bool, &str)]| {
        Vec::from_iter(
            checks
                .iter()
                .filter(|(_, holds, _)| *holds)
                .map(|(key, _, remedy)| fault(&["services", key], remedy)),
        )
    };
    faults.extend(found(&mistakes));
    warnings.extend(found(&risks));
    Some(settings)
}

/// Reads a key server's file. The error gives the line, key and remedy of its mistake.
pub fn key_server(path: &Path) -> Result<KeyServerSettings> {
    let (name, bytes) = (path.display().to_string(), super::read(path)?);
    let report = Report::new(&name, &bytes).map_err(anyhow::Error::msg)?;
    let file: KeyServerFile = report.deserialize().map_err(anyhow::Error::msg)?;
    let described = |fault| anyhow!(report.describe(&[fault]).concat());
    let missing = || {
        described(fault(
            &["token"],
            "add this key, with what the MCPTT server has in services.key_server",
        ))
    };
    let token = file.token.ok_or_else(missing)?;
    if token.reveal().len() < SHORTEST_TOKEN {
        return Err(described(fault(
            &["token"],
            "it is short enough to guess; write at least 16 random characters",
        )));
    } else if file.tls.is_none() && !file.listen.0.ip().is_loopback() {
        tracing::warn!(
            "{}",
            described(fault(
                &["listen"],
                "users' keys cross the network in the clear; add a [tls] table"
            ))
        );
    }
    Ok(KeyServerSettings {
        tls: file.tls.as_ref().map(|tls| certificate(tls, path)).transpose().map_err(described)?,
        authorities: authorities(path, &["authorities"], file.authorities.as_ref())
            .map_err(described)?,
        secrets: path
            .with_file_name("")
            .join(file.secrets.as_deref().unwrap_or("key-server.secrets")),
        provider: ProviderAddress { url: file.provider.0, audience: file.audience },
        domain: file.domain.0,
        listen: file.listen.0,
        token,
    })
}
