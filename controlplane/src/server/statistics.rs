//! The metrics that say whether people get service.

use talkplane_api::{Family, Sample};
use talkplane_dataplane::table::Tier;
use talkplane_mcptt::statistics::{SetupTimes, label_of};
use talkplane_signalling::Service;

/// The counters of calls and registrations.
pub(super) fn families(service: &Service) -> Vec<Family> {
    let (counts, refusals) = (service.system().view().call_counts(), service.refusals());
    let priorities = [Tier::Normal, Tier::ImminentPeril, Tier::Emergency];
    let started = priorities.map(|own| (label_of(own), counts.started[own as usize]));
    let ended = counts.ended.iter().map(|(cause, count)| (label_of(cause), count));
    vec![
        ("calls_started", "Calls that were admitted", "priority", started.into()),
        (
            "calls_refused",
            "Requests to start or join a call that were refused",
            "cause",
            refusals.calls(),
        ),
        ("calls_ended", "Calls that have ended", "cause", ended.collect()),
        (
            "registrations_failed",
            "REGISTERs that were refused, apart from challenges",
            "cause",
            refusals.registrations(),
        ),
    ]
}

pub(super) fn setup_times(service: &Service) -> [(&'static str, SetupTimes); 2] {
    let counts = service.system().view().call_counts();
    [("group", counts.group_setup.clone()), ("private", counts.private_setup.clone())]
}

pub(super) fn of_disabled_users(service: &Service) -> Sample {
    let meaning = "SIP requests in the name of a disabled user, all of which were refused";
    ("disabled_user_attempts", meaning, service.refusals().of_disabled_users())
}
