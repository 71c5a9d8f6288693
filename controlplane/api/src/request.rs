//! All that the API can ask of the control thread. A request carries the sender of its typed reply.
//!
//! Users and groups are named by the text that the operator wrote, since only the control thread can look them up.

use crate::actor::Actor;
use crate::paging::{CallPaging, DeclarationPaging, Page, Paging};
use crate::problem::Problem;
use crate::readings::{FrameSource, PlaneReading, Readings};
use crate::view;
use std::sync::Arc;
use talkplane_dataplane::table::{CallId, Tier};
use talkplane_directory::{AdHoc, Edit, Id, Scope};
use talkplane_mcptt::journal::Event;
use talkplane_mcptt::{ParticipantCriteria, RegroupRequest};
use tokio::sync::{mpsc, oneshot};

/// The sender of one request's reply.
pub struct Reply<T>(oneshot::Sender<T>);

impl<T> Reply<T> {
    pub(crate) fn channel() -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self(sender), receiver)
    }

    /// Whether whoever asked has gone away.
    pub fn is_abandoned(&self) -> bool {
        self.0.is_closed()
    }

    /// Sends the reply, which is dropped if whoever asked has gone away.
    pub fn send(self, value: T) {
        let _ = self.0.send(value);
    }
}

/// A message to the control thread.
pub enum Request {
    /// Asks only whether the thread answers.
    Ping(Reply<()>),
    /// Asks about calls, users, groups or nodes, as far as they are within a scope.
    Query(Query, Scope),
    /// Asks for every counter and gauge.
    Readings(Reply<Readings>),
    /// Subscribes to events, beginning with up to this many past ones. `None` if there are too many subscribers.
    Subscribe(usize, Reply<Option<mpsc::Receiver<Arc<view::Event>>>>),
    /// Asks for the events after a cursor, or for all that are remembered.
    RecentEvents(Option<String>, Reply<view::RecentEvents>),
    /// Has a command carried out, and written to the audit trail.
    Command {
        /// What to do.
        command: Command,
        /// Who has asked for it.
        actor: Actor,
        /// The sender of its refusal, or of the number of the store's batch to wait for.
        reply: Reply<Result<Option<u64>, Problem>>,
    },
    /// Forms a regroup. The reply may wait for partners, so it is [`Command::ReportRegroup`] that audits it.
    FormRegroup(RegroupRequest, Reply<Result<(), Problem>>),
    /// Puts a change of definitions in force, which has been checked and stored.
    Reconfigure(Change, Reply<()>),
    /// Hands subscribers an event that is in the audit trail already.
    Publish(Event, Reply<()>),
    /// Takes up the settings that a reload has left.
    ApplySettings(Reply<()>),
}

/// A change of definitions that has yet to reach the control thread.
pub struct Change {
    /// The definitions that are made, replaced and removed, in the steps in which that is done.
    pub steps: Vec<Vec<Edit>>,
    /// The policy of ad hoc calls from now on.
    pub ad_hoc: AdHoc,
    /// The events that describe it.
    pub events: Vec<Event>,
    /// Whether those are in the audit trail already.
    pub is_audited: bool,
}

/// A question that changes nothing.
pub enum Query {
    /// The running calls, each with at most this many legs.
    Calls(CallPaging, usize, Reply<Page<view::Call>>),
    /// One running call, with at most this many legs.
    Call(CallId, usize, Reply<Result<view::Call, Problem>>),
    /// The users that have registered.
    Registrations(Paging, Reply<Result<Page<view::Registration>, Problem>>),
    /// One user's clients.
    Registration(String, Reply<Result<view::Registration, Problem>>),
    /// The users that are affiliated to one group.
    Affiliations(String, Paging, Reply<Result<Page<view::Affiliation>, Problem>>),
    /// The SDP file with which a player listens to one group.
    PlayerSdp(String, Reply<Result<String, Problem>>),
    /// The groups that have an emergency, imminent peril or an alert.
    Emergencies(Paging, Reply<Result<Page<view::Emergency>, Problem>>),
    /// Each user's standing emergency, imminent peril or alert.
    Declarations(DeclarationPaging, Reply<Result<Page<view::Declaration>, Problem>>),
    /// The regroups and temporary groups.
    Regroups(Paging, Reply<Result<Page<view::Regroup>, Problem>>),
    /// A cluster's nodes.
    Nodes(Reply<Vec<view::Node>>),
    /// Each data plane's counters.
    Planes(Reply<Vec<PlaneReading>>),
}

/// An operator's action, which is done in the server's own name. One with a result sends it only if it succeeds.
pub enum Command {
    /// Starts an ad hoc call with this priority.
    StartCall(ParticipantCriteria, Tier, Reply<view::Call>),
    /// Ends a call for everyone.
    EndCall(CallId, Seen),
    /// Removes a user from a call.
    RemoveMember(CallId, Seen, String),
    /// Revokes the floor from whoever talks, or only from this user and for the talk burst of this number.
    RevokeFloor(CallId, Seen, Option<String>, Option<u64>),
    /// Starts to capture a call's packets.
    Capture(CallId, Reply<Box<dyn FrameSource>>),
    /// Cancels a group's emergency or imminent peril, and its alerts.
    CancelEmergency(String),
    /// Cancels the declaration of this number, and no other.
    CancelDeclaration(u64),
    /// Audits and describes a regroup that has just been formed.
    ReportRegroup(Id, Reply<view::Regroup>),
    /// Audits something that has been done away from the control thread.
    Report(Box<Event>),
    /// Cancels a regroup.
    CancelRegroup(String),
    /// Changes the group that a user talks on.
    SelectGroup(String, Id),
    /// Replaces the groups that a user's clients are affiliated to.
    SetAffiliations(String, Vec<Id>),
    /// Ends a user's registrations.
    SignOut(String),
    /// Begins or ends the server's draining.
    Drain(Drain),
    /// Has a cluster's node drain and stop.
    DrainNode(String),
    /// Has a single server leave its calls in its state file, and start again.
    Restart,
    /// Audits that a backup is about to be read.
    ReportBackup,
}

/// What an operator saw of a call. An action is refused if any of it is no longer so.
pub struct Seen {
    /// Whom the call was for.
    pub group: Option<Id>,
    /// The call's priority. It may have fallen since.
    pub priority: Option<Tier>,
}

/// Whether a server refuses new calls other than emergency calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// The server takes new calls.
    Off,
    /// The server refuses them.
    On,
    /// The server refuses them, and stops once no call is left.
    ThenStop,
}
