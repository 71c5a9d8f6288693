//! Session timers (RFC 4028).

use crate::rejection::Rejection;
use crate::settings::Settings;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use talkplane_sip::{Message, header};

/// Who keeps a session alive, and how often. This is a stored format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SessionTimer {
    pub(crate) interval: Duration,
    pub(crate) by_us: bool,
}

impl SessionTimer {
    /// The timer that a client's INVITE or UPDATE gets (section 9).
    pub(crate) fn requested(request: &Message, settings: &Settings) -> Result<Self, Rejection> {
        let wanted = interval_in(request, "Session-Expires")?;
        let their_shortest = interval_in(request, "Min-SE")?.unwrap_or_default();
        let (usual, shortest) = (settings.session_expires, settings.min_session_expires);
        let is_supported = request.lists("Supported", "timer") || request.lists("Require", "timer");
        if is_supported && wanted.is_some_and(|wanted| wanted < shortest) {
            let rejection = Rejection::new(422, "the session interval is too short");
            return Err(rejection.with("Min-SE", shortest.as_secs()));
        }
        let value = request.header("Session-Expires");
        let refresher = value.and_then(|value| header::parameter(value, "refresher"));
        Ok(Self {
            interval: wanted.unwrap_or(usual).min(usual).max(their_shortest).max(shortest),
            by_us: !is_supported || refresher.is_some_and(|side| side.eq_ignore_ascii_case("uas")),
        })
    }

    /// When we refresh, or else when we give up on the client doing so (RFC 4028 section 10).
    pub(crate) fn due_in(self) -> Duration {
        if self.by_us {
            self.interval / 2
        } else {
            self.interval - (self.interval / 3).min(Duration::from_secs(32))
        }
    }

    /// What a 2xx to our INVITE settles. A client that ignores the extension is refreshed by us.
    pub(crate) fn answered(self, success: &Message, shortest: Duration) -> Self {
        let value = success.header("Session-Expires");
        let interval = value
            .and_then(header::seconds)
            .map_or(self.interval, |seconds| Duration::from_secs(seconds.into()));
        let by_us = value
            .and_then(|value| header::parameter(value, "refresher"))
            .is_none_or(|side| !side.eq_ignore_ascii_case("uas"));
        Self { interval: interval.min(self.interval).max(shortest), by_us }
    }

    /// Adds what our 2xx to `request` says of it.
    pub(crate) fn state_in(self, response: Message, request: &Message) -> Message {
        let refresher = if self.by_us { "uas" } else { "uac" };
        let response = response.with(
            "Session-Expires",
            format_args!("{};refresher={refresher}", self.interval.as_secs()),
        );
        response.with_each("Require", request.lists("Supported", "timer").then_some("timer"))
    }
}

fn interval_in(request: &Message, name: &str) -> Result<Option<Duration>, Rejection> {
    let Some(value) = request.header(name) else { return Ok(None) };
    let fault = || Rejection::new(400, format!("the {name} header is not a number of seconds"));
    Ok(Some(Duration::from_secs(header::seconds(value).ok_or_else(fault)?.into())))
}
