//! Carrying out the API's commands. Each is a procedure in the server's own name.

use super::io::Io;
use super::queries::refused;
use super::scope::{NO_DECLARATION, Sight};
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_api::{Command, Drain, FrameSource, Problem, Reply, Seen, view};
use talkplane_cluster::Capturing;
use talkplane_dataplane::table::{CallId, Tier};
use talkplane_directory::{ClientKey, GroupKey, Id, KeyChange, Scope, UserKey};
use talkplane_mcptt::journal::{Event, EventKind};
use talkplane_mcptt::{ParticipantCriteria, Refusal, RegroupRequest, System};
use talkplane_signalling::Service;

/// The event for the audit trail that a command has left, or why it was refused.
type Outcome = Result<Event, Problem>;

/// Carries a command out.
pub(super) fn carry_out(command: Command, service: &mut Service, io: &mut Io) -> Outcome {
    match command {
        Command::StartCall(wanted, tier, reply) => start_call(service, wanted, tier, reply),
        Command::EndCall(call, seen) => service.act(|system| end_call(system, call, &seen)),
        Command::RemoveMember(call, seen, user) => {
            service.act(|system| remove_member(system, call, &seen, &user))
        }
        Command::RevokeFloor(call, seen, user, burst) => {
            service.act(|system| revoke_floor(system, call, &seen, user, burst))
        }
        Command::Capture(call, reply) => capture(service.system(), io, call, reply),
        Command::CancelEmergency(group) => service.act(|system| cancel_emergency(system, &group)),
        Command::CancelDeclaration(number) => {
            service.act(|system| cancel_declaration(system, number))
        }
        Command::ReportRegroup(id, reply) => report_regroup(service.system(), &id, reply),
        Command::Report(event) => Ok(*event),
        Command::CancelRegroup(group) => service.act(|system| cancel_regroup(system, &group)),
        Command::SelectGroup(user, group) => {
            service.act(|system| select_group(system, &user, &group))
        }
        Command::SetAffiliations(user, groups) => {
            service.act(|system| set_affiliations(system, &user, &groups))
        }
        Command::SignOut(user) => sign_out(service, &user),
        Command::Drain(how) => Ok(service.act(|system| drain(system, how))),
        Command::DrainNode(name) => drain_node(io, &name),
        Command::Restart => {
            Ok(Event::new(EventKind::Action).with_detail("a restart was asked for"))
        }
        Command::ReportBackup => {
            Ok(Event::new(EventKind::Action).with_detail("a backup was asked for"))
        }
    }
}

/// Forms a regroup, and replies once any partners that it needs have answered.
pub(super) fn form_regroup(
    service: &mut Service,
    request: RegroupRequest,
    reply: Reply<Result<(), Problem>>,
) {
    service.form_regroup(request, Box::new(move |verdict| reply.send(verdict.map_err(refused))));
}

/// The user that a command names. The command has been found to be within its actor's scope.
fn user_named(system: &System, text: &str) -> Result<UserKey, Problem> {
    Sight(system, &Scope::SITE).user_named(text)
}

fn group_named(system: &System, text: &str) -> Result<GroupKey, Problem> {
    Sight(system, &Scope::SITE).group_named(text)
}

/// The record of what an action has made of a list of IDs.
fn list_change(key: &str, from: &BTreeSet<Id>, to: &BTreeSet<Id>) -> Box<[KeyChange]> {
    KeyChange::of_list(key, from.iter().map(Id::as_str), to.iter().map(Id::as_str))
        .into_iter()
        .collect()
}

fn action(system: &System, detail: &str, group: Option<GroupKey>, user: Option<UserKey>) -> Event {
    Event::about(EventKind::Action, system.directory(), group, user).with_detail(detail)
}

/// The event of an action on a call. It fails unless the call runs.
fn action_in_call(system: &System, detail: &str, id: CallId, user: Option<UserKey>) -> Outcome {
    let call = system.view().call(id).ok_or(Refusal::NoSuchCall).map_err(refused)?;
    let event = action(system, detail, call.session_type.group(), user).in_call(id);
    Ok(event.concerning(system.view().agencies_of_call(id)))
}

fn start_call(
    service: &mut Service,
    wanted: ParticipantCriteria,
    tier: Tier,
    reply: Reply<view::Call>,
) -> Outcome {
    let call = service.act(|system| system.start_call(wanted, tier)).map_err(refused)?;
    let status =
        service.system().view().status(call, 0).ok_or(Refusal::Unreachable).map_err(refused)?;
    reply.send(status.into());
    action_in_call(service.system(), "an ad hoc call was started", call, None)
}

/// Refuses unless a call runs, and is still what its operator saw.
fn check_unchanged(system: &System, id: CallId, seen: &Seen) -> Result<(), Problem> {
    let view = system.view();
    let (call, target) =
        view.call(id).zip(view.target_of(id)).ok_or(Refusal::NoSuchCall).map_err(refused)?;
    if seen.group.as_ref().is_some_and(|group| group != target) {
        return Err(Problem::conflict(format!("the call is now for {target}")));
    }
    if seen.priority.is_some_and(|priority| priority < call.priority) {
        let kind = if call.priority == Tier::Emergency { "emergency" } else { "imminent peril" };
        return Err(Problem::conflict(format!("the call has become an {kind} call")));
    }
    Ok(())
}

fn end_call(system: &mut System, call: CallId, seen: &Seen) -> Outcome {
    check_unchanged(system, call, seen)?;
    let event = action_in_call(system, "a call was ended", call, None)?;
    system.end_call(call).map_err(refused)?;
    Ok(event)
}

fn remove_member(system: &mut System, call: CallId, seen: &Seen, user: &str) -> Outcome {
    check_unchanged(system, call, seen)?;
    let user = user_named(system, user)?;
    let event = action_in_call(system, "a member was removed from a call", call, Some(user))?;
    system.remove_participant(call, user).map_err(refused)?;
    Ok(event)
}

fn revoke_floor(
    system: &mut System,
    call: CallId,
    seen: &Seen,
    user: Option<String>,
    burst: Option<u64>,
) -> Outcome {
    check_unchanged(system, call, seen)?;
    let user = user.map(|user| user_named(system, &user)).transpose()?;
    match burst {
        Some(burst) => system.revoke_burst(call, user, burst).map_err(|_| {
            Problem::conflict("that talk burst is over, or another system controls it")
        })?,
        None => system.revoke_floor(call, user).map_err(refused)?,
    }
    action_in_call(system, "the floor was revoked", call, user)
}

fn capture(
    system: &System,
    io: &mut Io,
    call: CallId,
    reply: Reply<Box<dyn FrameSource>>,
) -> Outcome {
    let event = action_in_call(system, "a call's packets were captured", call, None)?;
    let capture = io.capture(system, call).map_err(Problem::conflict)?;
    reply.send(Box::new(CapturedFrames(capture)));
    Ok(event)
}

fn cancel_emergency(system: &mut System, group: &str) -> Outcome {
    let group = group_named(system, group)?;
    system.cancel_emergency(group).map_err(refused)?;
    Ok(action(system, "an emergency was cancelled", Some(group), None))
}

fn cancel_declaration(system: &mut System, number: u64) -> Outcome {
    let view = system.view();
    let key = view.declarations().find(|key| key.number == number);
    let (key, status) = key
        .zip(key.and_then(|key| view.declaration(key)))
        .ok_or_else(|| Problem::conflict(NO_DECLARATION))?;
    let event = Event::new(EventKind::Action).concerning(view.agencies_of_declaration(key));
    system.cancel_declaration(key);
    let detail = match key.priority {
        Tier::Emergency => "a user's emergency was cancelled",
        Tier::ImminentPeril => "a user's imminent peril was cancelled",
        Tier::Normal => "a user's alert was cancelled",
    };
    Ok(Event {
        call: status.call.map(|call| call.0),
        group: status.group,
        user: Some(status.user),
        ..event.with_detail(detail)
    })
}

fn report_regroup(system: &System, id: &Id, reply: Reply<view::Regroup>) -> Outcome {
    let group = group_named(system, id.as_str())?;
    let regroup =
        system.snapshots().regroup(group).ok_or(Refusal::NoSuchRegroup).map_err(refused)?;
    let (key, named) = if regroup.groups.is_empty() {
        ("users", &regroup.users)
    } else {
        ("groups", &regroup.groups)
    };
    let changes = list_change(key, &BTreeSet::new(), named);
    reply.send(regroup.into());
    Ok(Event { changes, ..action(system, "a regroup was formed", Some(group), None) })
}

fn cancel_regroup(system: &mut System, group: &str) -> Outcome {
    let group = group_named(system, group)?;
    let id = system.directory().group(group).id.clone();
    let event = action(system, "a regroup was cancelled", Some(group), None);
    system.cancel_regroup(ClientKey::OPERATOR, &id).map_err(refused)?;
    Ok(event)
}

fn select_group(system: &mut System, user: &str, group: &Id) -> Outcome {
    let user = user_named(system, user)?;
    let group = group_named(system, group.as_str())
        .map_err(|problem| Problem::in_field("group", problem))?;
    system.select_group(ClientKey::OPERATOR, user, group).map_err(refused)?;
    Ok(action(system, "a group was selected for a user", Some(group), Some(user)))
}

fn set_affiliations(system: &mut System, user: &str, groups: &[Id]) -> Outcome {
    let user = user_named(system, user)?;
    for id in groups {
        let directory = system.directory();
        // A partner judges the members of its own groups.
        let is_partners = directory.partner_of(id).is_some();
        let membership =
            directory.find_group(id.as_str()).and_then(|group| directory.membership(group, user));
        if !is_partners && membership.is_none() {
            return Err(Problem::in_field("groups", format!("the user is not a member of {id}")));
        }
    }
    let clients = system.view().clients_of(user);
    let clients: Vec<_> = clients.filter(|&client| system.directory().is_local(client)).collect();
    let before = clients.iter().flat_map(|&client| system.view().affiliations(client));
    let before = before.map(|(id, _)| id.clone()).collect();
    let changes = list_change("affiliations", &before, &groups.iter().cloned().collect());
    system.set_affiliations(ClientKey::OPERATOR, &clients, groups).map_err(refused)?;
    Ok(Event { changes, ..action(system, "a user's affiliations were replaced", None, Some(user)) })
}

fn sign_out(service: &mut Service, name: &str) -> Outcome {
    let user = user_named(service.system(), name)?;
    if service.system().directory().user(user).is_partner || !service.unregister(user) {
        return Err(Problem::missing("registration of", name));
    }
    Ok(action(service.system(), "a user was signed out", None, Some(user)))
}

fn drain(system: &mut System, how: Drain) -> Event {
    system.set_draining(how != Drain::Off);
    let detail = match how {
        Drain::Off => "draining ended",
        Drain::On => "draining began",
        Drain::ThenStop => "draining began, before a stop",
    };
    action(system, detail, None, None)
}

fn drain_node(io: &Io, name: &str) -> Outcome {
    if !io.leader().is_some_and(|leader| leader.drain(name)) {
        return Err(Problem::missing("linked node", name));
    }
    Ok(Event::new(EventKind::Action).with_detail(format!("the node {name} was told to drain")))
}

/// A capture, as the API reads it.
struct CapturedFrames(Capturing);

impl FrameSource for CapturedFrames {
    fn next_frame(&mut self) -> Option<(Duration, Vec<u8>)> {
        self.0.next_frame()
    }

    fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}
