//! A group, with the keys of the site file, and the call policy that follows from them.

use super::values::{CodecName, MulticastAddress};
use super::{Id, Span};
use serde::{Deserialize, Serialize};
use std::num::NonZeroU8;
use talkplane_dataplane::table::{FloorMode, FloorPolicy, FloorTimers, Format, Millis};

const DEFAULT_TALKERS: u8 = 3;

/// People who talk to each other.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub(crate) id: Id,
    #[serde(default)]
    pub(crate) model: Model,
    #[serde(default)]
    floor: Floor,
    #[serde(default)]
    pub(crate) members: Vec<Id>,
    #[serde(default)]
    pub(crate) receive_only: Vec<Id>,
    pub(super) multicast: Option<MulticastAddress>,
    pub(super) multicast_ttl: Option<NonZeroU8>,
    talkers: Option<u8>,
    /// Without it, every member may talk beside others.
    pub(crate) multi_talkers: Option<Vec<Id>>,
    #[serde(default)]
    pub(crate) mix: bool,
    #[serde(default)]
    pub(crate) template: bool,
    #[serde(default)]
    dual_floor: bool,
    queue_size: Option<u8>,
    preempt_priority: Option<u16>,
    hang_time: Option<Span>,
    min_participants: Option<usize>,
    max_participants: Option<usize>,
    codecs: Option<Vec<CodecName>>,
    #[serde(default)]
    timers: Timers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Model {
    /// The server invites the affiliated members.
    #[default]
    Prearranged,
    /// Each member joins by itself.
    Chat,
}

impl Model {
    /// Its `session-type`.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Chat { "chat" } else { "prearranged" }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Floor {
    #[default]
    Queue,
    Deny,
    CutIn,
    MultiTalker,
}

/// Declares the keys of `timers`, each of which replaces the default of the same name.
macro_rules! timers {
    (spans: $($span:ident)*; counters: $($counter:ident)*) => {
        #[derive(Clone, Copy, Debug, Default, Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Timers {
            $($span: Option<Span>,)*
            $($counter: Option<NonZeroU8>,)*
        }

        impl Timers {
            fn apply(&self, timers: &mut FloorTimers) {
                $(timers.$span = self.$span.map_or(timers.$span, |span| span.0.into());)*
                $(timers.$counter = self.$counter.map_or(timers.$counter, NonZeroU8::get);)*
            }

            fn spans(&self) -> impl Iterator<Item = (&'static str, Option<Span>)> {
                [$((stringify!($span), self.$span),)*].into_iter()
            }
        }
    };
}
timers!(spans: t1 t2 t3 t7 t8 t11 t12 t15 t16 t17 t20 trailing_voice; counters: c7 c8 c17 c20);

impl Group {
    pub(crate) fn floor_policy(&self) -> FloorPolicy {
        let mut policy = FloorPolicy::default();
        policy.mode = match self.floor {
            Floor::CutIn => FloorMode::CutIn,
            Floor::MultiTalker => FloorMode::MultiTalker(self.talkers.unwrap_or(DEFAULT_TALKERS)),
            _ if self.dual_floor => FloorMode::Dual,
            _ => FloorMode::Single,
        };
        policy.queue_size = if matches!(self.floor, Floor::Deny | Floor::CutIn) {
            0
        } else {
            self.queue_size.unwrap_or(policy.queue_size)
        };
        policy.preempt_priority =
            self.preempt_priority.map_or(policy.preempt_priority, |least| least.try_into().ok());
        policy.timers.t4 = match self.hang_time {
            Some(span) if !span.0.is_zero() => span.0.into(),
            Some(_) => Millis(u32::MAX),
            None => policy.timers.t4,
        };
        self.timers.apply(&mut policy.timers);
        policy
    }

    pub(crate) fn ends_when_idle(&self) -> bool {
        self.hang_time.is_none_or(|span| !span.0.is_zero())
    }

    /// A call ends when someone leaves and fewer than this remain. One may wait alone in a chat.
    pub(crate) fn min_participants(&self) -> usize {
        self.min_participants.unwrap_or(if self.model == Model::Chat { 1 } else { 2 })
    }

    pub(crate) fn max_participants(&self) -> usize {
        self.max_participants.unwrap_or(usize::MAX)
    }

    pub(crate) fn accepts(&self, format: Format) -> bool {
        self.codecs.as_ref().is_none_or(|codecs| codecs.iter().any(|codec| codec.covers(format)))
    }

    /// The settings that contradict each other or their limits, each with its key and remedy.
    pub(super) fn faults(&self) -> Vec<(Vec<&'static str>, String)> {
        let is_multi = self.floor == Floor::MultiTalker;
        let only_multi =
            "it applies only to multi-talker groups; remove it, or set floor = \"multi-talker\"";
        let (most_talkers, longest_queue) = (FloorMode::MAX_TALKERS as u8, FloorPolicy::MAX_QUEUE);
        let checks = [
            ("talkers", self.talkers.is_some() && !is_multi, only_multi),
            ("multi_talkers", self.multi_talkers.is_some() && !is_multi, only_multi),
            (
                "talkers",
                self.talkers.is_some_and(|talkers| !(2..=most_talkers).contains(&talkers)),
                &format!("write a number from 2 to {most_talkers}"),
            ),
            (
                "dual_floor",
                self.dual_floor && !matches!(self.floor, Floor::Queue | Floor::Deny),
                "it needs floor = \"queue\" or \"deny\"",
            ),
            (
                "queue_size",
                self.queue_size.is_some() && matches!(self.floor, Floor::Deny | Floor::CutIn),
                "this floor has no queue; remove it, or set floor = \"queue\"",
            ),
            (
                "queue_size",
                self.queue_size > Some(longest_queue),
                &format!("write a number up to {longest_queue}"),
            ),
            (
                "preempt_priority",
                self.preempt_priority > Some(256),
                "write a number up to 255, or 256 so that no number pre-empts",
            ),
            (
                "multicast_ttl",
                self.multicast_ttl.is_some() && self.multicast.is_none(),
                "the group has no multicast address; remove it, or add one",
            ),
            ("min_participants", self.min_participants == Some(0), "write 1 or more"),
            (
                "max_participants",
                self.max_participants() < self.min_participants().max(2),
                "write at least 2, and no less than min_participants",
            ),
            (
                "codecs",
                self.codecs.as_ref().is_some_and(Vec::is_empty),
                "name at least one codec, or remove it to allow all",
            ),
        ];
        let settings = checks
            .into_iter()
            .filter(|(_, fails, _)| *fails)
            .map(|(key, _, remedy)| (vec![key], remedy.into()));
        let too_short = |(key, span): &(_, Option<Span>)| {
            !["t3", "trailing_voice"].contains(key)
                && span.is_some_and(|span| span.0.as_millis() < 10)
        };
        settings
            .chain(
                self.timers
                    .spans()
                    .filter(too_short)
                    .map(|(key, _)| (vec!["timers", key], "write at least \"10ms\"".into())),
            )
            .collect()
    }
}
