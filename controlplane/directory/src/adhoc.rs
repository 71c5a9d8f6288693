//! The policy of ad hoc calls (TR 23.700-76 7.3), with the keys of the site file.

use crate::values::{CodecName, Id, OnTimeout, Span};
use serde::Deserialize;

/// The policy of ad hoc calls.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct AdHoc {
    #[doc(hidden)]
    pub enabled: bool,
    #[doc(hidden)]
    pub max_participants: usize,
    #[doc(hidden)]
    pub show_participants: bool,
    /// The preconfigured group. Without it, the first template serves calls that need one.
    pub(crate) template: Option<Id>,
    pub(crate) hang_time: Option<Span>,
    pub(crate) max_duration: Option<Span>,
    pub(crate) codecs: Option<Vec<CodecName>>,
    pub(crate) required_timeout: Option<Span>,
    pub(crate) on_required_timeout: Option<OnTimeout>,
}

impl Default for AdHoc {
    fn default() -> Self {
        Self {
            enabled: true,
            max_participants: 1000,
            show_participants: true,
            template: None,
            hang_time: None,
            max_duration: None,
            codecs: None,
            required_timeout: None,
            on_required_timeout: None,
        }
    }
}
