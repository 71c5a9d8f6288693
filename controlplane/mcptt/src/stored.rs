//! What outlives a restart or a failover, as plain data.
//!
//! These are stored formats: a key may be added, and none changed. Partners' trunks are not taken up,
//! since a partner sets them up anew when it hears from another run of ours.

use crate::journal::{Priority, PrivateKind};
use crate::media::{NegotiatedMedia, SecurityPolicy};
use crate::placement::{Branch, Segment, Worker};
use crate::request::AnswerMode;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, LegId, Remote, Ssrc, Tier, Traffic};
use talkplane_directory::Id;

/// A client that is signed in.
#[derive(Serialize, Deserialize)]
pub struct SavedService {
    pub(crate) manual_answer: bool,
    pub(crate) groups: BTreeSet<Id>,
}

/// A user's functional aliases, and the groups that each is bound to.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct SavedAliases {
    pub(crate) active: Vec<Id>,
    pub(crate) bound: Vec<(Id, Id)>,
}

/// A regroup or temporary group of ours.
#[derive(Serialize, Deserialize)]
pub struct SavedRegroup {
    pub id: Id,
    pub creator: Id,
    pub template: Option<Id>,
    pub groups: BTreeSet<Id>,
    pub users: BTreeSet<Id>,
    pub broadcast: bool,
    pub importance: u8,
    /// The protection that it has from its constituents, if it has none from a template.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<talkplane_directory::Protection>,
}

/// A group's emergency or imminent peril, and its alerts.
#[derive(Serialize, Deserialize)]
pub struct SavedEmergency {
    pub group: Id,
    /// The group's priority, which is `normal` if there are only alerts.
    pub priority: Priority,
    /// When it took that priority, or had its first alert.
    pub since: String,
    /// The first declaration.
    pub cause: Option<SavedDeclaration>,
    /// Everyone who has declared it.
    pub declared: Vec<Id>,
    pub alerts: Vec<SavedDeclaration>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) particulars: Vec<SavedParticulars>,
}

/// What operators are shown of one user's declaration. The first release did not store this.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedParticulars {
    pub(crate) user: Id,
    pub(crate) number: u64,
    pub(crate) since: String,
    pub(crate) alias: Option<Id>,
    pub(crate) position: Option<[u8; 6]>,
    /// When that position was reported.
    pub(crate) reported: Option<String>,
}

/// Who declared an emergency or raised an alert, and from where.
#[derive(Serialize, Deserialize)]
pub struct SavedDeclaration {
    pub user: Id,
    pub alias: Option<Id>,
    /// The position, in degrees north and east.
    pub position: Option<[f64; 2]>,
}

/// A client: its user's ID, and its number.
#[derive(Serialize, Deserialize)]
pub struct SavedClientKey(pub(crate) Id, pub(crate) u64);

/// An ad hoc group of ours.
#[derive(Serialize, Deserialize)]
pub struct SavedAdHocGroup {
    pub(crate) id: Id,
    #[serde(rename = "owner")]
    pub(crate) initiator: SavedClientKey,
    pub(crate) template: Option<Id>,
    pub(crate) criteria: Option<String>,
    pub(crate) listed: Vec<(Id, bool)>,
    pub(crate) removed: BTreeSet<Id>,
    pub(crate) centre: Option<[u8; 6]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) agency: Option<talkplane_directory::Agency>,
}

/// A running call.
#[derive(Serialize, Deserialize)]
pub struct SavedCall {
    /// Its group, or a private call's callee. So a node that knows no private calls ends one that it takes over.
    pub(crate) group: Id,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) private: Option<SavedPrivateCall>,
    /// For a partner's own group, whether it is a chat.
    pub(crate) mirrors_chat: Option<bool>,
    /// The user who has that group's mirror to itself, if one does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) mirrored_for: Option<Id>,
    pub(crate) originator: Id,
    pub(crate) origin: SavedClientKey,
    pub(crate) alias: Option<Id>,
    pub(crate) position: Option<[u8; 6]>,
    #[serde(rename = "wishes")]
    pub(crate) answer_mode: AnswerMode,
    pub(crate) broadcast: bool,
    pub(crate) anonymous: bool,
    pub(crate) importance: u8,
    pub(crate) ssrc: Ssrc,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bearer_seed: Option<[u8; 16]>,
    #[serde(rename = "demand")]
    pub(crate) security: SecurityPolicy,
    #[serde(rename = "first_leg")]
    pub(crate) caller_leg: Option<LegId>,
    pub(crate) worker: Worker,
    pub(crate) branches: Vec<Branch>,
    pub(crate) left: BTreeSet<Id>,
    pub(crate) started: String,
    pub(crate) ends: Option<String>,
    pub(crate) highest: Tier,
    pub(crate) talk_bursts: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) most_participants: Option<usize>,
    #[serde(default, skip_serializing_if = "Traffic::is_empty")]
    pub(crate) traffic: Traffic,
    /// Whether its bearer's TMGI follows from its group's ID. In the first release it followed from the group's key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_lasting_tmgi: bool,
    /// Whether its caller still waits for an answer. Such a call is stored only for the history.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_in_setup: bool,
}

/// What the history needs of a [`SavedCall`], and can often still read of a damaged one.
#[derive(Deserialize)]
pub struct CallRemains {
    pub(crate) group: Id,
    pub(crate) originator: Id,
    pub(crate) private: Option<PrivateRemains>,
    pub(crate) started: Option<String>,
    pub(crate) highest: Option<Tier>,
    pub(crate) broadcast: Option<bool>,
    pub(crate) talk_bursts: Option<u32>,
    pub(crate) most_participants: Option<usize>,
    pub(crate) left: Option<BTreeSet<Id>>,
}

/// The same of a private call.
#[derive(Deserialize)]
pub(crate) struct PrivateRemains {
    pub(crate) kind: PrivateKind,
}

/// A call's floor. It changes far more often than the rest of its call, so it is a record of its own.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct SavedFloor {
    pub(crate) talkers: Vec<LegId>,
    pub(crate) queue: Vec<LegId>,
    pub(crate) talk_bursts: u32,
    #[serde(default, skip_serializing_if = "Traffic::is_empty")]
    pub(crate) traffic: Traffic,
    /// The last Message Sequence Number that each segment has reported.
    pub(crate) sequences: Vec<(CallId, u16)>,
}

/// What a private call has beside what every call has.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedPrivateCall {
    pub(crate) kind: PrivateKind,
    pub(crate) called_alias: Option<Id>,
    /// The parties who have declared an emergency.
    pub(crate) declared: Vec<Id>,
    /// The parties whose alert stands.
    pub(crate) alerts: Vec<Id>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) particulars: Vec<SavedParticulars>,
}

/// What a SIP session carries: a leg, a pre-established session, or both.
#[derive(Serialize, Deserialize)]
pub struct SavedMedia {
    pub(crate) client: SavedClientKey,
    pub(crate) position: Option<[u8; 6]>,
    #[serde(rename = "is_unsettled")]
    pub(crate) is_migrating: bool,
    #[serde(rename = "preset")]
    pub(crate) pre_established: Option<SavedPreEstablished>,
    pub(crate) leg: Option<SavedLeg>,
}

/// Whose a [`SavedMedia`] is and in which call, which can often still be read of a damaged one.
#[derive(Deserialize)]
pub struct MediaRemains {
    pub(crate) client: SavedClientKey,
    leg: Option<LegRemains>,
}

#[derive(Deserialize)]
struct LegRemains {
    call: CallId,
}

impl MediaRemains {
    pub fn user(&self) -> &Id {
        &self.client.0
    }

    pub fn call(&self) -> Option<CallId> {
        self.leg.as_ref().map(|leg| leg.call)
    }
}

/// A pre-established session.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedPreEstablished {
    #[serde(rename = "parking")]
    pub(crate) idle_call: Segment,
    pub(crate) port: u16,
    pub(crate) hosts: [IpAddr; 2],
    pub(crate) stated: Remote,
    pub(crate) ssrc: Ssrc,
    #[serde(rename = "terms")]
    pub(crate) media: NegotiatedMedia,
    pub(crate) offers: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) first_call: Option<CallId>,
}

/// A participant's leg.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedLeg {
    pub(crate) id: LegId,
    pub(crate) call: CallId,
    pub(crate) alias: Option<Id>,
    #[serde(rename = "part")]
    pub(crate) segment: Segment,
    pub(crate) port: u16,
    pub(crate) ssrc: Ssrc,
    #[serde(rename = "terms")]
    pub(crate) media: NegotiatedMedia,
    /// The hosts for which the port is claimed: none, if it is a pre-established session's.
    pub(crate) hosts: Vec<IpAddr>,
    pub(crate) offers: u32,
    #[serde(rename = "told")]
    pub(crate) known_priority: Tier,
    pub(crate) on_bearer: bool,
    /// Where its media comes from, if a NAT makes that another place than its SDP names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) latched: Option<Remote>,
}
