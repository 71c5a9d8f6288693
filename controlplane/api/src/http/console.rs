//! The files of the web console and of the radio page, which are part of the binary.

use super::state::Api;
use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::routing::get;

/// The Content-Security-Policy: the page may run only its own scripts, and reach only its own server. The sources of
/// images come last, so that a tile server can follow.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; media-src blob:; form-action 'none'; base-uri 'none'; frame-ancestors 'none'; img-src 'self'";

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../../console/", $name))),)*] };
}

const CONSOLE: &[(&str, &str)] = files!(
    "index.html" "icon.svg" "console.css" "emergencies.css" "forms.css" "narrow.css" "api.js" "calls.js" "dialog.js"
    "directory.js" "dom.js" "emergencies.js" "events.js" "fields.js" "form.js" "freshness.js" "lists.js" "main.js"
    "members.js" "session.js" "status.js" "timeline.js" "workers.js" "accounts.js" "fleet.js" "logs.js"
    "multicast.js"
    "player.js" "recordings.js" "recordings.css"
);
const VOICE: &[(&str, &str)] = files!(
    "radio.html" "voice.css" "alarm.js" "dispatch.js" "dispatch-forms.js" "layout.js" "link.js" "microphone.js"
    "plot.js" "radio.js" "speakers.js" "station.js" "talk.js" "tones.js"
);

fn policy(api: &Api) -> String {
    let tiles = api.site().api().and_then(|settings| settings.tiles);
    tiles.map_or(POLICY.into(), |tiles| format!("{POLICY} {}", tiles.origin()))
}

pub(super) fn routes() -> Router<Api> {
    CONSOLE.iter().chain(VOICE).fold(Router::new(), |router, &(name, text)| {
        let (path, kind) = match name.rsplit_once('.') {
            Some(("index", "html")) => ("", "text/html; charset=utf-8"),
            Some((page, "html")) => (page, "text/html; charset=utf-8"),
            Some((_, "css")) => (name, "text/css; charset=utf-8"),
            Some((_, "svg")) => (name, "image/svg+xml"),
            _ => (name, "text/javascript; charset=utf-8"),
        };
        let serve = async move |State(api): State<Api>| {
            (
                [
                    (header::CONTENT_TYPE, kind.into()),
                    (header::CONTENT_SECURITY_POLICY, policy(&api)),
                ],
                text,
            )
        };
        router.route(&format!("/{path}"), get(serve))
    })
}
