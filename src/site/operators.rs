//! The site file's `[api.provider]` table.

use super::report::fault;
use super::safety::read;
use serde::Deserialize;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use talkplane_controlplane::directory::{Fault, Secret};
use talkplane_controlplane::{OperatorProvider, Settings};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Provider {
    url: String,
    client_id: String,
    client_secret: Option<Secret>,
    redirect_uri: String,
    claim: Option<String>,
    authorities: Option<String>,
}

/// Whether a URL is one of HTTPS, or one of plain HTTP that stays on its machine.
fn is_safe(url: &str) -> bool {
    let Ok(uri) = url.parse::<ureq::http::Uri>() else { return false };
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|own| own.is_loopback());
    uri.scheme_str() == Some("https") || uri.scheme_str() == Some("http") && is_local
}

/// Gives the API's settings their provider, if the file has one.
pub(super) fn apply(
    file: &super::schema::File,
    site: &Path,
    settings: &mut Settings,
    faults: &mut Vec<Fault>,
) {
    let table = file.api.as_ref().and_then(|api| api.provider.as_ref());
    let Some((table, api)) = table.zip(settings.api.as_mut()) else { return };
    for (key, url) in [("url", &table.url), ("redirect_uri", &table.redirect_uri)] {
        let remedy = "write an https:// address; plain http:// is only for this machine's own";
        faults.extend((!is_safe(url)).then(|| fault(&["api", "provider", key], remedy)));
    }
    let mut provider = OperatorProvider::new(
        table.url.clone(),
        table.client_id.clone(),
        table.redirect_uri.clone(),
    );
    provider.client_secret.clone_from(&table.client_secret);
    provider.claim = table.claim.clone().unwrap_or(provider.claim);
    provider.authorities = table.authorities.as_ref().and_then(|name| {
        read(site, &["api", "provider", "authorities"], name).map_err(|own| faults.push(own)).ok()
    });
    api.provider = Some(Arc::new(provider));
}
