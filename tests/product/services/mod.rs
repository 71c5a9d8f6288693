//! The common services, as a handset that shares no code with them meets them.

mod authlib;
mod client_keys;
mod configuration;
mod group_keys;
mod groups;
mod handset;
mod key_server;
mod kms;
mod login;
pub mod provider;
mod revocation;
mod scopes;
mod secrets;
mod subscriptions;
mod temporary_groups;
mod xml_protection;

use crate::lab::*;
use handset::*;
use serde_json::json;

const URL: &str = "https://127.0.0.1:8443";
/// The line that gives a group a key.
const END_TO_END: &str = "protection = 'end-to-end'";

/// A server with the common services.
struct Served {
    lab: Lab,
    web: Web,
}

/// The tables of a site whose `[services]` has these further lines.
fn tables(authority: &Authority, lines: &str) -> String {
    format!("{}[services]\nlisten = '127.0.0.1:8443'\n{lines}\n", authority.table("example.org"))
}

impl Served {
    fn start(site: Site, lines: &str) -> Self {
        Self::under(Authority::new(), site, lines)
    }

    fn under(authority: Authority, site: Site, lines: &str) -> Self {
        let more = format!("{}\n{}", site.more, tables(&authority, lines));
        let lab = Lab::start(Setup::SOCKETS, Site { more: &more, ..site });
        Self { lab, web: Web::new(URL, authority) }
    }

    fn plain() -> Self {
        Self::start(Site::default(), "")
    }
}
