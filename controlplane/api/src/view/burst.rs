//! Talk bursts and holds, as the API shows them.

use super::Priority;
use serde::Serialize;
use talkplane_directory::Position;
use talkplane_recording::{Located, timestamp};
use utoipa::ToSchema;

/// One talk burst, from the grant of the floor to its release.
#[derive(Serialize, ToSchema)]
pub(crate) struct Burst {
    id: String,
    /// The talker. It is null if a partner system did not say who talked.
    user: Option<String>,
    /// The functional alias that the talker acted under.
    alias: Option<String>,
    /// The group, or a private call's callee.
    group: String,
    /// The caller, if it is a private call.
    private_caller: Option<String>,
    /// The groups that were patched together, if `group` is a regroup.
    patched: Vec<String>,
    call: u64,
    started: String,
    seconds: f64,
    /// The highest priority that it or its call had meanwhile.
    priority: Priority,
    /// The talker's latitude and longitude at its start.
    position: Option<[f64; 2]>,
    voice: Voice,
    /// How many of its packets were heard and could not be recorded. Each is a gap of silence.
    unrecorded_packets: u32,
    state: State,
}

/// What is kept of a burst's voice.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum Voice {
    /// It can be played.
    Kept,
    /// It is protected from end to end, and can only be exported.
    Ciphertext,
    /// Nothing: its voice is not recorded, or the talker sent none.
    None,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[schema(as = BurstState)]
enum State {
    Running,
    Ended,
    /// The server stopped before it ended.
    CutOff,
}

impl From<&Located> for Burst {
    fn from(Located { id, burst }: &Located) -> Self {
        Self {
            id: id.to_string(),
            user: Some(burst.user.clone()).filter(|user| !user.is_empty()),
            alias: burst.alias.clone(),
            group: burst.party.group.clone(),
            private_caller: burst.party.private_caller.clone(),
            patched: burst.party.constituents.clone(),
            call: burst.call,
            started: timestamp(burst.started),
            seconds: f64::from(burst.millis) / 1000.0,
            priority: talkplane_mcptt::journal::Priority::from(burst.tier).into(),
            position: burst.position.map(|bytes| Position::from_bytes(bytes).degrees().into()),
            voice: match burst.voice {
                None => Voice::None,
                Some(_) if burst.is_ciphertext => Voice::Ciphertext,
                Some(_) => Voice::Kept,
            },
            unrecorded_packets: burst.lost_packets,
            state: match (burst.is_running, burst.is_cut_off) {
                (true, _) => State::Running,
                (_, true) => State::CutOff,
                _ => State::Ended,
            },
        }
    }
}

impl Burst {
    /// The users and groups in it.
    pub(crate) fn ids(&self) -> Vec<&str> {
        let others = [&self.user, &self.private_caller].into_iter().flatten();
        others.chain([&self.group]).map(String::as_str).collect()
    }
}

/// Which bursts a hold or an export covers.
#[derive(Serialize, ToSchema)]
pub(crate) struct Coverage {
    group: Option<String>,
    user: Option<String>,
    call: Option<u64>,
    since: Option<String>,
    until: Option<String>,
    emergency: bool,
    /// The only agency whose calls it covers.
    agency: Option<String>,
}

impl From<&talkplane_recording::Filter> for Coverage {
    fn from(filter: &talkplane_recording::Filter) -> Self {
        Self {
            group: filter.group.clone(),
            user: filter.user.clone(),
            call: filter.call,
            since: filter.since.map(timestamp),
            until: filter.until.map(timestamp),
            emergency: filter.is_emergency,
            agency: filter.agency.clone(),
        }
    }
}

impl Coverage {
    /// Its terms in words, for the audit trail.
    pub(crate) fn in_words(&self) -> String {
        let call = self.call.map(|call| call.to_string());
        let terms = [
            ("of", &self.user),
            ("on", &self.group),
            ("in call", &call),
            ("from", &self.since),
            ("until", &self.until),
        ];
        let terms = terms
            .into_iter()
            .filter_map(|(word, value)| Some(format!(" {word} {}", value.as_ref()?)));
        let which = if self.emergency { "the emergency bursts" } else { "the bursts" };
        format!("{which}{}", String::from_iter(terms))
    }
}

/// An incident whose bursts do not expire.
#[derive(Serialize, ToSchema)]
pub(crate) struct Hold {
    name: String,
    #[serde(flatten)]
    coverage: Coverage,
    /// The operator who placed it.
    by: String,
    placed: String,
    /// The media nodes that lack it, since they were away at the time. Placing it again gives it to them.
    missing_on: Vec<String>,
}

impl Hold {
    pub(crate) fn new(hold: &talkplane_recording::Hold, missing_on: Vec<String>) -> Self {
        Self {
            name: hold.name.clone(),
            coverage: (&hold.filter).into(),
            by: hold.by.clone(),
            placed: timestamp(hold.placed),
            missing_on,
        }
    }
}
