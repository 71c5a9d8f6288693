//! What a page and the gateway say to each other: a sign-in by HTTP, and then one JSON object in each message of
//! the data channel. The pages come from the same binary, so none of this is part of the released interface.

#![allow(missing_docs, reason = "most fields are what their names say")]

use serde::{Deserialize, Serialize};
use std::sync::Arc;
use talkplane_directory::Permission;

/// The path that a [`SignIn`] is posted to.
pub const SIGN_IN_PATH: &str = "/gateway/sessions";

/// What a page listens to or talks on: a group's ID, or `call-` and a number for a private call.
pub type ChannelId = Arc<str>;

/// A request for a session. The offer has one track that the page sends, those that it plays, and a data channel.
#[derive(Deserialize, Serialize)]
pub struct SignIn {
    pub user: String,
    pub password: String,
    /// What the page calls itself. A session of the same user and page is replaced.
    pub page: String,
    pub offer: String,
}

/// The response to a [`SignIn`].
#[derive(Deserialize, Serialize)]
pub struct Admission {
    pub answer: String,
}

/// What a page asks for.
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Command {
    Pong,
    /// Replaces the groups that it listens to.
    Listen {
        groups: Vec<ChannelId>,
    },
    /// The talk key is down. The reports on this press have its `number`, so that a late one fits no later press.
    Press {
        channel: ChannelId,
        number: u32,
        broadcast: bool,
    },
    Release,
    Emergency {
        channel: ChannelId,
    },
    CancelEmergency {
        channel: ChannelId,
    },
    CallPrivate {
        user: String,
    },
    CallAdHoc {
        users: Vec<String>,
    },
    /// Accepts or declines the call that has rung longest.
    PickUp {
        accept: bool,
    },
    /// Leaves a private or ad hoc call, or cancels a patch.
    End {
        channel: ChannelId,
    },
    Patch {
        groups: Vec<ChannelId>,
    },
    /// Reports where the user is, in degrees.
    Locate {
        north: f64,
        east: f64,
    },
    SignOut,
}

/// What a page is told.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Report {
    Ping,
    Profile(Profile),
    /// The whole state of a channel, whenever any of it changes.
    Channel(ChannelView),
    /// A channel is no more.
    Gone {
        channel: ChannelId,
        cause: Option<String>,
    },
    /// The track with this media ID carries a channel's voice from now on.
    Track {
        mid: String,
        channel: ChannelId,
    },
    /// The page is to talk on this channel: a call that it has made, or a group that another user has chosen for it.
    Selected {
        channel: ChannelId,
    },
    /// How a press of the talk key stands.
    Floor {
        number: u32,
        floor: Floor,
    },
    /// The callers whose calls wait for [`Command::PickUp`], longest first.
    Ringing {
        callers: Vec<Person>,
    },
    /// How a request for an emergency has ended. It is `raised` if others have been told, if only by an alert.
    Emergency {
        channel: ChannelId,
        raised: bool,
        problem: Option<String>,
    },
    /// Something that the user should know, such as why a command has failed.
    Notice {
        text: String,
    },
    /// The session is over. The page signs in again by itself unless that is `final`.
    Closed {
        cause: String,
        r#final: bool,
    },
}

/// A user, and what it can do.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Profile {
    pub user: Person,
    pub groups: Vec<GroupView>,
    pub may: Vec<Permission>,
}

/// A group that the user is a member of.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct GroupView {
    pub id: ChannelId,
    pub name: String,
    /// Whether the user's radios are affiliated to it when they sign in.
    pub is_default: bool,
    pub receive_only: bool,
    /// Why a browser can neither hear it nor talk on it.
    pub obstacle: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Person {
    /// The MCPTT ID, which is empty for someone who is anonymous.
    pub id: String,
    pub name: String,
    /// The functional alias that it acts under.
    pub alias: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ChannelView {
    pub id: ChannelId,
    pub kind: ChannelKind,
    pub name: String,
    pub state: ChannelState,
    /// Why its calls are not heard, though they should be.
    pub problem: Option<String>,
    /// The patch that takes this group's place.
    pub patched_into: Option<ChannelId>,
    pub is_broadcast: bool,
    pub talkers: Vec<Person>,
    pub emergencies: Vec<Emergency>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChannelKind {
    Group,
    /// A regroup or a temporary group.
    Patch,
    Private,
    AdHoc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChannelState {
    /// We are in no call on it.
    Standby,
    Calling,
    InCall,
}

/// An emergency, imminent peril or an alert, and who has declared it.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Emergency {
    pub kind: String,
    pub by: Person,
}

/// How a press stands. After `Denied` or `Revoked`, only a new press asks again.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum Floor {
    Queued { position: u8 },
    Granted { seconds: Option<u16> },
    Denied { cause: String },
    Revoked { cause: String },
}
