//! Which bursts a request is about.

use crate::http::access::Caller;
use crate::http::state::Api;
use crate::problem::Problem;
use crate::time::read_time;
use serde::Deserialize;
use talkplane_directory::{Agency, Id};
use talkplane_mcptt::journal::{Event, EventKind};
use talkplane_recording::{Filter, millis_of};
use utoipa::{IntoParams, ToSchema};

/// The terms that a burst must meet. One that is empty is left out.
#[derive(Default, Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Terms {
    /// Only this group's bursts, or those of the private calls to this user.
    group: Option<String>,
    /// Only this talker's. Either may be an ID, its user part, or a whole name.
    user: Option<String>,
    /// Only those of the call with this number.
    call: Option<u64>,
    /// Only those that had not ended by this time: a day in UTC, or a time in RFC 3339's form.
    since: Option<String>,
    /// Only those that began before this time.
    until: Option<String>,
    /// Only those of an emergency.
    #[serde(default)]
    emergency: bool,
}

impl Terms {
    /// Reads the terms from a query, and returns the values of its `others`, which are no terms.
    pub(super) fn among<const N: usize>(
        query: Option<String>,
        others: [&str; N],
    ) -> Result<(Self, [Option<String>; N]), Problem> {
        let (mut terms, mut values) = (Self::default(), [const { None }; N]);
        let pairs = form_urlencoded::parse(query.as_deref().unwrap_or_default().as_bytes());
        for (key, value) in pairs.filter(|(_, value)| !value.trim().is_empty()) {
            let text = Some(value.trim().to_string());
            match &*key {
                "group" => terms.group = text,
                "user" => terms.user = text,
                "since" => terms.since = text,
                "until" => terms.until = text,
                "call" => terms.call = Some(parsed("call", &value, "a call's number")?),
                "emergency" => terms.emergency = parsed("emergency", &value, "true or false")?,
                _ => match others.iter().position(|other| *other == key) {
                    Some(at) => values[at] = text,
                    None => {
                        let known =
                            ["group, user, call, since, until, emergency"].iter().chain(&others);
                        let known = Vec::from_iter(known.copied()).join(", ");
                        return Err(Problem::in_field(
                            &key,
                            format!("there is no such parameter; write one of {known}"),
                        ));
                    }
                },
            }
        }
        Ok((terms, values))
    }

    /// The filter of these terms, within what the caller may see.
    pub(super) fn filter(&self, api: &Api, caller: &Caller) -> Result<Filter, Problem> {
        let id = |key, text: &Option<String>| {
            text.as_ref().map(|text| meant(api, caller, key, text)).transpose()
        };
        let time = |key, text: &Option<String>| {
            read_time(key, text.as_deref()).map(|time| time.map(millis_of))
        };
        let (since, until) = (time("since", &self.since)?, time("until", &self.until)?);
        if since.zip(until).is_some_and(|(since, until)| since >= until) {
            return Err(Problem::in_field("until", "write a time after `since`"));
        }
        Ok(Filter {
            group: id("group", &self.group)?,
            user: id("user", &self.user)?,
            call: self.call,
            since,
            until,
            is_emergency: self.emergency,
            agency: caller.scope().agency().map(Agency::key),
        })
    }
}

/// The ID that someone means who has typed an ID, its user part, or a name.
fn meant(api: &Api, caller: &Caller, key: &str, text: &str) -> Result<String, Problem> {
    let id = Id::try_from(Id::completed(text, &api.site().domain())).map(|id| id.to_string());
    let is_id = id.as_ref().is_ok_and(|id| id == text || !api.names().of([&**id]).is_empty());
    let mut bearers = if is_id { Vec::new() } else { api.names().bearers_of(text, caller.scope()) };
    match (bearers.pop(), bearers.pop()) {
        (Some(one), Some(other)) => Err(Problem::in_field(
            key,
            format!("several have that name, such as {one} and {other}; write an ID"),
        )),
        (named, _) => named.map_or(id, Ok).map_err(|cause| Problem::in_field(key, cause)),
    }
}

/// Reads a parameter, which must be `what`.
pub(super) fn parsed<T: std::str::FromStr>(
    key: &str,
    text: &str,
    what: &str,
) -> Result<T, Problem> {
    text.trim().parse().map_err(|_| Problem::in_field(key, format!("write {what}")))
}

/// The audit trail's entry for something that was done with the bursts of a group or a user, in these agencies' calls.
pub(super) fn audit_entry<'a>(
    (group, user, call): (Option<&str>, Option<&str>, Option<u64>),
    agencies: impl Iterator<Item = &'a String>,
    detail: String,
) -> Event {
    let id = |text: Option<&str>| Id::try_from(text?.to_string()).ok();
    let keys = std::collections::BTreeSet::from_iter(agencies);
    let agencies = keys.into_iter().filter_map(|key| key.clone().try_into().ok()).collect();
    Event { group: id(group), user: id(user), call, agencies, ..Event::new(EventKind::Action) }
        .with_detail(detail)
}
