//! A group, with the keys of the site file, and the call policy that follows from them.

use crate::adhoc::AdHoc;
use crate::agency::Agency;
use crate::keys::{PartnerKey, UserKey};
use crate::multicast::{MulticastAddress, Threshold};
use crate::user::User;
use crate::values::{CodecName, Id, OnTimeout, Span};
use serde::de::value::MapDeserializer;
use serde::{Deserialize, Serialize};
use std::num::NonZeroU8;
use std::time::Duration;
use talkplane_dataplane::table::{FloorMode, FloorPolicy, FloorTimers, Format, Millis};
use utoipa::ToSchema;

const DEFAULT_TALKERS: u8 = 3;
const DEFAULT_REQUIRED_TIMEOUT: Duration = Duration::from_secs(5);

/// People who talk to each other.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Group {
    #[doc(hidden)]
    pub id: Id,
    /// What people call it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub name: Option<String>,
    /// The organisation that it belongs to, whose operators see it and its calls.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub agency: Option<Agency>,
    /// The user who may change and delete it by XCAP.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub owner: Option<Id>,
    /// The name of its document in its owner's XCAP tree, if that is not the user part of its ID.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub document: Option<String>,
    #[serde(default)]
    #[doc(hidden)]
    pub model: Model,
    #[serde(default)]
    floor: Floor,
    #[serde(default)]
    #[doc(hidden)]
    pub members: Vec<Id>,
    #[serde(default)]
    #[doc(hidden)]
    pub subgroups: Vec<Id>,
    #[serde(default)]
    #[doc(hidden)]
    pub broadcast: bool,
    #[serde(default)]
    receive_only: Vec<Id>,
    /// The members who may start a call. Without it, every member may.
    initiators: Option<Vec<Id>>,
    #[serde(default)]
    required: Vec<Id>,
    required_timeout: Option<Span>,
    #[serde(default)]
    #[doc(hidden)]
    pub on_required_timeout: OnTimeout,
    min_to_start: Option<usize>,
    #[serde(default)]
    #[doc(hidden)]
    pub min_affiliated: usize,
    #[serde(default)]
    #[doc(hidden)]
    pub must_be_affiliated: Vec<Id>,
    #[serde(default)]
    #[doc(hidden)]
    pub ends_with_initiator: bool,
    max_duration: Option<Span>,
    max_emergency_duration: Option<Span>,
    #[serde(default)]
    #[doc(hidden)]
    pub priority: u8,
    #[serde(default)]
    deny: Vec<GroupService>,
    #[serde(default)]
    #[doc(hidden)]
    pub disabled: bool,
    pub(crate) multicast: Option<MulticastAddress>,
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub(crate) multicast_ttl: Option<NonZeroU8>,
    talkers: Option<u8>,
    /// The members who may talk beside others. Without it, every member may.
    multi_talkers: Option<Vec<Id>>,
    #[serde(default)]
    #[doc(hidden)]
    pub mix: bool,
    #[serde(default)]
    #[doc(hidden)]
    pub template: bool,
    #[serde(default)]
    dual_floor: bool,
    queue_size: Option<u8>,
    preempt_priority: Option<u16>,
    hang_time: Option<Span>,
    min_participants: Option<usize>,
    max_participants: Option<usize>,
    codecs: Option<Vec<CodecName>>,
    #[serde(default)]
    #[doc(hidden)]
    pub protection: Protection,
    /// Whether its voice is kept, where the site records voice. Without it, it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub record: Option<bool>,
    #[serde(default)]
    timers: Timers,
    /// What its multicast voice is coded in. Without it, that is AMR-WB.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) multicast_codec: Option<CodecName>,
    /// How many clients must listen before its voice is multicast. Without it, the site says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) multicast_threshold: Option<Threshold>,
    /// Whether its multicast is announced to players by SAP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) multicast_sap: Option<bool>,
    #[serde(skip)]
    #[doc(hidden)]
    pub origin: Origin,
    /// The partner that it belongs to, if it is only mirrored here.
    #[serde(skip)]
    #[doc(hidden)]
    pub controlling_system: Option<PartnerKey>,
    /// The one user that it is a mirror for, if its controlling system invites each user apart.
    #[serde(skip)]
    #[doc(hidden)]
    pub mirrored_for: Option<UserKey>,
}

/// One user's standing in one group.
#[derive(Clone, Copy, Debug, Default)]
pub struct Membership {
    /// Whether the user may only listen.
    pub receive_only: bool,
    /// Whether the user may talk beside others.
    pub multi_talker: bool,
    /// Whether the user may start a call.
    pub initiator: bool,
    /// Whether a call waits for the user's answer.
    pub required: bool,
}

/// How a group came to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// A group that a site has configured.
    #[default]
    Site,
    /// A regroup or a temporary group.
    Regroup,
    /// The group of one ad hoc call.
    AdHoc,
}

/// How a group's members come to be in its call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Model {
    /// The server invites the affiliated members.
    #[default]
    Prearranged,
    /// Each member joins by itself.
    Chat,
}

impl Model {
    /// The model's `session-type`.
    pub fn name(self) -> &'static str {
        if self == Self::Chat { "chat" } else { "prearranged" }
    }
}

/// How a group's voice must be protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Protection {
    /// A caller may still ask for SRTP on its own leg.
    #[default]
    None,
    /// SRTP between each client and the server.
    Hop,
    /// SRTP with a key that the server does not have.
    EndToEnd,
}

/// What can be done in a group unless it is denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum GroupService {
    /// Emergency calls.
    Emergency,
    /// Imminent peril calls.
    ImminentPeril,
    /// Emergency alerts.
    Alert,
    /// Subscribing to a call's participants.
    SeeParticipants,
}

/// A key that lists some of the members, the list, and what it says of them.
type Role<'a> = (&'static str, &'a [Id], fn(&mut Membership));

/// What becomes of a floor request while another talks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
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
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        struct Timers {
            $($span: Option<Span>,)*
            $(#[schema(value_type = Option<u8>, minimum = 1)] $counter: Option<NonZeroU8>,)*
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

#[doc(hidden)]
impl Group {
    /// A group without members that has a template's policy, or else the default one.
    pub fn modelled_on(id: Id, template: Option<&Self>) -> Self {
        let plain = || {
            let keys = MapDeserializer::<_, serde::de::value::Error>::new(
                [("id", id.as_str())].into_iter(),
            );
            Self::deserialize(keys).expect("every key but the ID has a default")
        };
        // A multicast address serves one group, and criteria that count members were for other members.
        let (members, subgroups, must_be_affiliated, multicast, min_affiliated) =
            Default::default();
        let pattern = template.cloned().unwrap_or_else(plain);
        Self {
            id,
            members,
            subgroups,
            must_be_affiliated,
            multicast,
            min_affiliated,
            name: None,
            agency: None,
            owner: None,
            document: None,
            controlling_system: None,
            mirrored_for: None,
            origin: Origin::Site,
            template: false,
            disabled: false,
            ..pattern
        }
    }

    /// This group's policy, changed into that of an ad hoc group. Its initiator may stay in its call alone.
    pub(crate) fn made_ad_hoc(self, policy: &AdHoc) -> Self {
        Self {
            origin: Origin::AdHoc,
            model: Model::Prearranged,
            broadcast: false,
            initiators: None,
            min_participants: Some(1),
            max_participants: Some(policy.max_participants),
            hang_time: policy.hang_time.or(self.hang_time),
            max_duration: policy.max_duration.or(self.max_duration),
            codecs: policy.codecs.clone().or(self.codecs),
            required_timeout: policy.required_timeout.or(self.required_timeout),
            on_required_timeout: policy.on_required_timeout.unwrap_or(self.on_required_timeout),
            ..self
        }
    }

    /// The standing of a member whom no other list names.
    pub fn ordinary_membership(&self) -> Membership {
        Membership {
            multi_talker: self.multi_talkers.is_none(),
            initiator: self.initiators.is_none(),
            ..Membership::default()
        }
    }

    pub(crate) fn roles(&self) -> [Role<'_>; 5] {
        [
            ("receive_only", &self.receive_only, |member| member.receive_only = true),
            ("multi_talkers", self.multi_talkers.as_deref().unwrap_or_default(), |member| {
                member.multi_talker = true
            }),
            ("initiators", self.initiators.as_deref().unwrap_or_default(), |member| {
                member.initiator = true
            }),
            ("required", &self.required, |member| member.required = true),
            ("must_be_affiliated", &self.must_be_affiliated, |_| ()),
        ]
    }

    /// The lists that allow everyone or everything if they are left out, each with its length if it is not.
    pub(crate) fn restrictions(&self) -> [(&'static str, Option<usize>); 3] {
        [
            ("initiators", self.initiators.as_ref().map(Vec::len)),
            ("multi_talkers", self.multi_talkers.as_ref().map(Vec::len)),
            ("codecs", self.codecs.as_ref().map(Vec::len)),
        ]
    }

    /// Takes the users for whom `stays` is false out of its members, and out of every list of them.
    pub fn keep_members(&mut self, stays: impl Fn(&Id) -> bool) {
        let lists = [
            &mut self.members,
            &mut self.receive_only,
            &mut self.required,
            &mut self.must_be_affiliated,
        ];
        lists
            .into_iter()
            .chain(&mut self.initiators)
            .chain(&mut self.multi_talkers)
            .for_each(|ids| ids.retain(&stays));
    }

    /// Whether a member can neither call the group nor be invited until its handset affiliates.
    pub fn awaits_affiliation_of(&self, user: &User) -> bool {
        !self.is_chat() && !self.template && !user.affiliate.contains(&self.id)
    }

    /// The words that point such members out.
    pub fn affiliation_notice(&self, members: &str) -> String {
        format!(
            "{} cannot be called or heard without an affiliation; add it to `affiliate` of these members, unless their handsets affiliate by themselves: {members}",
            self.id
        )
    }

    /// Unsets the keys that its other keys leave without a meaning, and returns each with the reason.
    pub(crate) fn drop_inapplicable(&mut self) -> Vec<(&'static str, &'static str)> {
        let (is_multi, is_chat) = (self.floor == Floor::MultiTalker, self.is_chat());
        let has_queue = !matches!(self.floor, Floor::Deny | Floor::CutIn);
        let may_be_dual = matches!(self.floor, Floor::Queue | Floor::Deny);
        let single = "the floor is not multi-talker";
        let (is_unicast, unicast) = (self.multicast.is_none(), "there is no multicast address");
        let each = [
            (
                !has_queue && self.queue_size.take().is_some(),
                "queue_size",
                "the floor has no queue",
            ),
            (!is_multi && self.talkers.take().is_some(), "talkers", single),
            (!is_multi && self.multi_talkers.take().is_some(), "multi_talkers", single),
            (
                !may_be_dual && std::mem::take(&mut self.dual_floor),
                "dual_floor",
                "the floor is neither queue nor deny",
            ),
            (is_unicast && self.multicast_ttl.take().is_some(), "multicast_ttl", unicast),
            (is_unicast && self.multicast_codec.take().is_some(), "multicast_codec", unicast),
            (
                is_unicast && self.multicast_threshold.take().is_some(),
                "multicast_threshold",
                unicast,
            ),
            (is_unicast && self.multicast_sap.take() == Some(true), "multicast_sap", unicast),
            (
                is_chat && !std::mem::take(&mut self.required).is_empty(),
                "required",
                "nobody is invited to a chat",
            ),
            (
                !self.broadcast && !std::mem::take(&mut self.subgroups).is_empty(),
                "subgroups",
                "it is no broadcast group",
            ),
        ];
        each.into_iter().filter(|(was_set, ..)| *was_set).map(|(_, key, why)| (key, why)).collect()
    }

    /// Whether each member joins by itself.
    pub fn is_chat(&self) -> bool {
        self.model == Model::Chat
    }

    /// Whether a second member can have the floor while the first keeps it.
    pub fn has_talkers_at_once(&self) -> bool {
        self.floor == Floor::MultiTalker || self.dual_floor
    }

    /// Whether it is the group of one ad hoc call.
    pub fn is_ad_hoc(&self) -> bool {
        self.origin == Origin::AdHoc
    }

    /// Whether a service is denied in the group.
    pub fn denies(&self, service: GroupService) -> bool {
        self.deny.contains(&service)
    }

    /// How many invited members must have answered before the caller is.
    pub fn min_to_start(&self) -> usize {
        self.min_to_start.unwrap_or(1)
    }

    /// How long a call waits for its required members (TNG1).
    pub fn required_timeout(&self) -> Duration {
        self.required_timeout.map_or(DEFAULT_REQUIRED_TIMEOUT, |span| span.0)
    }

    /// How long an emergency may last (TNG2).
    pub fn max_emergency_duration(&self) -> Option<Duration> {
        self.max_emergency_duration.and_then(Span::unless_zero)
    }

    /// How long a call may last (TNG3).
    pub fn max_duration(&self) -> Option<Duration> {
        self.max_duration.and_then(Span::unless_zero)
    }

    /// The floor control rules that the data plane is given.
    pub fn floor_policy(&self) -> FloorPolicy {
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

    /// Whether a call ends when nobody has talked for its hang time.
    pub fn ends_when_idle(&self) -> bool {
        self.hang_time.is_none_or(|span| !span.0.is_zero())
    }

    /// The fewest participants that a call goes on with when someone leaves. One may wait alone in a chat.
    pub fn min_participants(&self) -> usize {
        self.min_participants.unwrap_or(if self.model == Model::Chat { 1 } else { 2 })
    }

    /// The most participants that a call may have.
    pub fn max_participants(&self) -> usize {
        self.max_participants.unwrap_or(usize::MAX)
    }

    /// Whether the group's calls may use a codec.
    pub fn accepts(&self, format: Format) -> bool {
        self.codecs.as_ref().is_none_or(|codecs| codecs.iter().any(|codec| codec.covers(format)))
    }

    /// The settings that contradict each other or their limits, each with its key and remedy.
    pub(crate) fn faults(&self) -> Vec<(Vec<&'static str>, String)> {
        let is_multi = self.floor == Floor::MultiTalker;
        let only_multi =
            "it applies only to multi-talker groups; remove it, or set floor = \"multi-talker\"";
        let (is_unicast, is_announced) =
            (self.multicast.is_none(), self.multicast_sap == Some(true));
        let only_multicast = "the group has no multicast address; remove it, or add one";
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
            ("multicast_ttl", self.multicast_ttl.is_some() && is_unicast, only_multicast),
            ("multicast_codec", self.multicast_codec.is_some() && is_unicast, only_multicast),
            (
                "multicast_threshold",
                self.multicast_threshold.is_some() && is_unicast,
                only_multicast,
            ),
            ("multicast_sap", is_announced && is_unicast, only_multicast),
            (
                "multicast_codec",
                self.multicast_codec.is_some() && self.protection == Protection::EndToEnd,
                "the server cannot transcode what it cannot read; remove it",
            ),
            (
                "multicast_sap",
                is_announced && self.protection == Protection::EndToEnd,
                "no player can hear what is protected from end to end; remove it",
            ),
            (
                "protection",
                self.protection == Protection::Hop && self.multicast.is_some(),
                "a multicast bearer has no hops; remove one of the two, or write \"end-to-end\"",
            ),
            (
                "protection",
                self.protection == Protection::EndToEnd && self.mix,
                "the server cannot mix what it cannot read; remove mix, or write \"hop\"",
            ),
            ("min_participants", self.min_participants == Some(0), "write 1 or more"),
            (
                "subgroups",
                !self.subgroups.is_empty() && !self.broadcast,
                "only a broadcast group has them; set broadcast = true",
            ),
            (
                "required",
                !self.required.is_empty() && self.is_chat(),
                "nobody is invited to a chat; remove it, or set model = \"prearranged\"",
            ),
            (
                "required_timeout",
                self.required_timeout
                    .is_some_and(|span| !(10..=30_000).contains(&span.0.as_millis())),
                "write a time from \"10ms\" to \"30s\"",
            ),
            (
                "min_to_start",
                self.min_to_start.is_some_and(|least| least >= self.max_participants()),
                "the caller counts as a participant too; write less than max_participants",
            ),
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
