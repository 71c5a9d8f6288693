//! The policy of ad hoc calls (TR 23.700-76 7.3), with the keys of the site file.

use super::values::CodecName;
use super::{Id, OnTimeout, Span};
use serde::Deserialize;

/// The policy of ad hoc calls.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct AdHoc {
    pub(crate) enabled: bool,
    pub(crate) max_participants: usize,
    pub(crate) show_participants: bool,
    /// The preconfigured group. Without it, the first template serves calls that need one.
    pub(super) template: Option<Id>,
    pub(super) hang_time: Option<Span>,
    pub(super) max_duration: Option<Span>,
    pub(super) codecs: Option<Vec<CodecName>>,
    pub(super) required_timeout: Option<Span>,
    pub(super) on_required_timeout: Option<OnTimeout>,
}

impl Default for AdHoc {
    fn default() -> Self {
        let (template, hang_time, max_duration, codecs, required_timeout, on_required_timeout) =
            Default::default();
        Self {
            enabled: true,
            max_participants: 1000,
            show_participants: true,
            template,
            hang_time,
            max_duration,
            codecs,
            required_timeout,
            on_required_timeout,
        }
    }
}
