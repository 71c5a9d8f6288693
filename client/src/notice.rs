//! What the server tells a client outside floor control.

use crate::Position;
use std::fmt;
use talkplane_sip::mcptt::{self, Attendee, Info};

/// An emergency, imminent peril or an emergency alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Urgency {
    /// A life is at risk.
    Emergency,
    /// Danger is near.
    ImminentPeril,
    /// An emergency alert, which needs no call.
    Alert,
}

impl Urgency {
    pub(crate) const ALL: [Self; 3] = [Self::Emergency, Self::ImminentPeril, Self::Alert];

    pub(crate) fn indicator(self, info: &mut Info) -> &mut Option<bool> {
        match self {
            Self::Emergency => &mut info.emergency,
            Self::ImminentPeril => &mut info.imminent_peril,
            Self::Alert => &mut info.alert,
        }
    }
}

impl fmt::Display for Urgency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Emergency => "emergency",
            Self::ImminentPeril => "imminent peril",
            Self::Alert => "alert",
        })
    }
}

/// How urgently a user asks to be called back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallBackUrgency {
    /// The call can wait.
    Low,
    /// The call is an ordinary one.
    #[default]
    Normal,
    /// The call should be made soon.
    High,
}

impl CallBackUrgency {
    /// The urgency that an `urgency-ind` states. One that is absent or unknown is normal.
    pub(crate) fn of(info: &Info) -> Self {
        match info.urgency.as_deref() {
            Some("low") => Self::Low,
            Some("high") => Self::High,
            _ => Self::Normal,
        }
    }
}

impl fmt::Display for CallBackUrgency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Low => "low",
            Self::Normal => "normal",
            Self::High => "high",
        })
    }
}

/// A user's groups and functional aliases.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Presence {
    /// The user's ID.
    pub user: String,
    /// The groups that this client is affiliated to or, for another user, any of its clients.
    pub groups: Vec<String>,
    /// Groups of partner systems that have yet to let the client in.
    pub pending: Vec<String>,
    /// The aliases that the user holds.
    pub aliases: Vec<String>,
    /// The aliases that the user asked for, and could take over.
    pub contested: Vec<String>,
}

impl Presence {
    pub(crate) fn of(document: mcptt::Presence, client: &str) -> Self {
        let has_ours = document.tuples.iter().any(|tuple| tuple.client == client);
        let mut presence = Self { user: document.user, ..Self::default() };
        for tuple in document.tuples.into_iter().filter(|tuple| !has_ours || tuple.client == client)
        {
            for (id, status) in tuple.groups.into_iter().chain(tuple.aliases) {
                let list = match status.as_deref() {
                    Some("affiliated") => &mut presence.groups,
                    Some("affiliating") => &mut presence.pending,
                    Some("activated") => &mut presence.aliases,
                    Some("take-over-possible") => &mut presence.contested,
                    _ => continue,
                };
                list.extend((!list.contains(&id)).then_some(id));
            }
        }
        presence
    }
}

/// Something that the server has told this client.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Notice {
    /// An invitation waits for [`crate::Client::pick_up`].
    Ringing {
        /// The group.
        group: String,
        /// The caller.
        caller: Option<String>,
    },
    /// An emergency, imminent peril or an alert has begun or ended on a group.
    Urgency {
        /// The group.
        group: String,
        /// Which of the three it is.
        kind: Urgency,
        /// Whether it has begun, and not ended.
        active: bool,
        /// Who began or ended it.
        by: Option<String>,
        /// Where the user in `by` is.
        position: Option<Position>,
    },
    /// The server has taken our alert or cancellation on this group.
    Confirmed(String),
    /// Our call began without these members.
    Unanswered(Vec<String>),
    /// The presence of a user that is watched.
    Presence(Presence),
    /// Everyone who is in a group's call.
    Participants(String, Vec<Attendee>),
    /// We are part of this regroup or temporary group.
    Regrouped(String),
    /// This regroup or temporary group no longer exists.
    RegroupCancelled(String),
    /// Another user has chosen the group that we talk on.
    GroupSelected {
        /// The group.
        group: String,
        /// The user who chose the group.
        by: Option<String>,
    },
    /// How our choice of a group for another user ended.
    SelectionAnswered {
        /// The user for whom we chose.
        user: String,
        /// Whether that user's client took the group.
        success: bool,
    },
    /// A private call waits for [`crate::Client::pick_up`].
    PrivateRinging {
        /// The caller.
        caller: Option<String>,
        /// The functional alias of ours that was called.
        called_alias: Option<String>,
    },
    /// A private call from this caller has stopped ringing: the caller gave up, or someone else answered.
    Missed(Option<String>),
    /// Our private call is ringing at this user, or at those of a first-to-answer call.
    CalleeRinging(Option<String>),
    /// An emergency or an alert has begun or ended in a private call.
    PrivateUrgency {
        /// The other party.
        with: Option<String>,
        /// Which of the two it is.
        kind: Urgency,
        /// Whether it has begun, and not ended.
        active: bool,
        /// Where the other party is.
        position: Option<Position>,
    },
    /// A user asks to be called back. The client has confirmed that.
    CallBackRequested {
        /// The user who asks.
        by: String,
        /// How urgent the request is.
        urgency: CallBackUrgency,
        /// When the request was made, as `YYYY-MM-DDThh:mm:ss`.
        time: Option<String>,
    },
    /// This user no longer asks to be called back. The client has confirmed that.
    CallBackCancelled(String),
    /// This user's client has our call-back request.
    CallBackConfirmed(String),
    /// This user's client has dropped our call-back request.
    CallBackCancelConfirmed(String),
    /// A handset could not renew its login, its service or a key, for this reason. It goes on trying.
    SignInFailed(String),
    /// What the gateway gets in place of [`Notice::Regrouped`].
    #[doc(hidden)]
    RegroupFormed { regroup: String, template: Option<String>, groups: Vec<String> },
}

/// Shows a position to about a metre.
pub(crate) fn place(position: Position) -> String {
    let (north, east) = position.degrees();
    format!("{north:.4}, {east:.4}")
}

impl fmt::Display for Presence {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, groups, pending, aliases, contested } = self;
        let list = |ids: &[String]| if ids.is_empty() { "none".into() } else { ids.join(" ") };
        let mut text = format!("{user} has groups {}; aliases {}", list(groups), list(aliases));
        for (words, ids) in [("waits for", pending), ("could take over", contested)] {
            text.extend((!ids.is_empty()).then(|| format!("; {words} {}", list(ids))));
        }
        write!(out, "{}", text.escape_debug())
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let by = |user: &Option<String>| {
            user.as_ref().map(|user| format!(", by {user}")).unwrap_or_default()
        };
        let name = |user: &Option<String>| user.clone().unwrap_or("someone".into());
        let change = |active: &bool| if *active { "raised" } else { "cancelled" };
        let at = |position: &Option<Position>| {
            position.map(|position| format!(", at {}", place(position))).unwrap_or_default()
        };
        let text = match self {
            Self::Ringing { group, caller } => format!("ringing: a call on {group}{}", by(caller)),
            Self::Urgency { group, kind, active, by: user, position } => {
                format!("{kind} {} on {group}{}{}", change(active), by(user), at(position))
            }
            Self::SignInFailed(cause) => format!("the sign-in needs attention: {cause}"),
            Self::Confirmed(group) => format!("the server confirms our request on {group}"),
            Self::Unanswered(users) => format!("no answer from {}", users.join(" ")),
            Self::Presence(presence) => return presence.fmt(out),
            Self::Participants(group, attendees) => {
                let name = |Attendee { user, alias, .. }: &Attendee| {
                    alias.as_ref().map_or(user.clone(), |alias| format!("{user} as {alias}"))
                };
                format!(
                    "in the call on {group}: {}",
                    attendees.iter().map(name).collect::<Vec<_>>().join(", ")
                )
            }
            Self::Regrouped(group) | Self::RegroupFormed { regroup: group, .. } => {
                format!("regrouped into {group}")
            }
            Self::RegroupCancelled(group) => format!("the regroup {group} is cancelled"),
            Self::GroupSelected { group, by: user } => format!("{group} is selected{}", by(user)),
            Self::SelectionAnswered { user, success } => format!(
                "{user} {} the group",
                if *success { "has selected" } else { "did not select" }
            ),
            Self::PrivateRinging { caller, called_alias } => {
                let to = called_alias.as_ref().map(|alias| format!(", to {alias}"));
                format!("ringing: a private call from {}{}", name(caller), to.unwrap_or_default())
            }
            Self::Missed(caller) => format!("missed a private call from {}", name(caller)),
            Self::CalleeRinging(Some(user)) => format!("ringing at {user}"),
            Self::CalleeRinging(None) => "ringing at those who were called".into(),
            Self::PrivateUrgency { with, kind, active, position } => format!(
                "{kind} {} in the private call with {}{}",
                change(active),
                name(with),
                at(position)
            ),
            Self::CallBackRequested { by, urgency, time } => {
                let time = time.as_ref().map(|time| format!(", at {time}")).unwrap_or_default();
                format!("{by} asks to be called back, with {urgency} urgency{time}")
            }
            Self::CallBackCancelled(user) => format!("{user} no longer asks to be called back"),
            Self::CallBackConfirmed(user) => format!("{user} has our call-back request"),
            Self::CallBackCancelConfirmed(user) => {
                format!("{user} has dropped our call-back request")
            }
        };
        // The names come from the network, and must not steer a terminal.
        write!(out, "{}", text.escape_debug())
    }
}
