//! Stand-ins for a browser and for its sound card, which the product's tests use too. They are no part of the interface.

mod simulated_browser;
mod sound_card;

pub use simulated_browser::{Arrival, SimulatedBrowser};
pub use sound_card::SoundCard;
pub use talkplane_gateway::protocol;

/// How long an answer may take. It is longer than the driver lets a script run.
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

/// Posts JSON to a server on this machine, and returns the status and the JSON of its answer.
pub(crate) fn post(
    url: &str,
    body: &impl serde::Serialize,
) -> anyhow::Result<(u16, serde_json::Value)> {
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(TIMEOUT))
        .build()
        .new_agent();
    let mut response = agent.post(url).send_json(body)?;
    Ok((response.status().as_u16(), response.body_mut().read_json()?))
}
