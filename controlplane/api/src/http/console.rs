//! The web console's files, which are part of the binary.

use super::state::Api;
use axum::Router;
use axum::http::header;
use axum::routing::get;

/// The Content-Security-Policy: the page may run only its own scripts, and reach only its own server.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../console/", $name))),)*] };
}

pub(super) fn routes() -> Router<Api> {
    let files = files!("index.html" "icon.svg" "console.css" "emergencies.css" "forms.css" "narrow.css" "api.js" "calls.js" "dialog.js" "directory.js" "dom.js" "emergencies.js" "events.js" "fields.js" "form.js" "freshness.js" "lists.js" "main.js" "members.js" "session.js" "status.js" "timeline.js" "workers.js");
    files.into_iter().fold(Router::new(), |router, (name, text)| {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("css") => (format!("/{name}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/{name}"), "image/svg+xml"),
            _ => (format!("/{name}"), "text/javascript; charset=utf-8"),
        };
        router.route(
            &path,
            get(async move || {
                ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text)
            }),
        )
    })
}
