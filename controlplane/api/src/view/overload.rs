//! An overload that is going on.

use serde::Serialize;
use utoipa::ToSchema;

/// A part of the server that has more work than it can do, or a sender that is over a quota.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Overload {
    /// What is overloaded.
    pub kind: OverloadKind,
    /// The user or host that is over its quota, or the group whose call costs a worker or mixer most.
    pub offender: Option<String>,
    /// What is happening, in words.
    pub cause: String,
    /// How long ago it began.
    pub seconds: u64,
}

/// What is overloaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum OverloadKind {
    /// SIP as a whole.
    Sip,
    /// One sender's share of SIP.
    Quota,
    /// A worker.
    Worker,
    /// A mixer.
    Mixer,
}

impl OverloadKind {
    /// Its name in the metrics, which is the one in JSON.
    pub(crate) fn name(self) -> &'static str {
        ["sip", "quota", "worker", "mixer"][self as usize]
    }
}
