//! The policy of private calls (TS 24.484 8.4.2.1), with the keys of the site file.

use crate::group::Protection;
use crate::values::Span;
use serde::Deserialize;
use std::time::Duration;

/// The policy of private calls.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct PrivateCallPolicy {
    hang_time: Span,
    max_duration: Option<Span>,
    max_full_duplex_duration: Option<Span>,
    #[doc(hidden)]
    pub protection: Protection,
}

impl Default for PrivateCallPolicy {
    fn default() -> Self {
        Self {
            hang_time: Span(Duration::from_secs(30)),
            max_duration: None,
            max_full_duplex_duration: None,
            protection: Protection::None,
        }
    }
}

#[doc(hidden)]
impl PrivateCallPolicy {
    /// How long nobody may talk before a call with floor control ends (T4).
    pub fn hang_time(&self) -> Option<Duration> {
        self.hang_time.unless_zero()
    }

    /// How long a call with or without floor control may last.
    pub fn max_duration(&self, has_floor_control: bool) -> Option<Duration> {
        let limit =
            if has_floor_control { self.max_duration } else { self.max_full_duplex_duration };
        limit.and_then(Span::unless_zero)
    }
}
