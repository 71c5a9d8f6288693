//! The answers to the API's queries.

use super::io::Io;
use std::collections::BTreeSet;
use talkplane_api::{Page, Paging, PlaneReading, Problem, Query, view};
use talkplane_cluster::{MediaReading, NodeStatus};
use talkplane_directory::{ClientKey, GroupKey, Id, UserKey};
use talkplane_mcptt::{Clocks, Refusal, System};
use talkplane_signalling::{Service, explain};

/// Answers a query.
pub(super) fn answer(query: Query, service: &Service, io: &Io) {
    let system = service.system();
    let (state, snapshots) = (system.view(), system.snapshots());
    let user_id = |user| system.directory().user(user).id.as_str();
    let group_id = |group| system.directory().group(group).id.as_str();
    match query {
        Query::Calls(paging, legs, reply) => {
            let calls = state.call_ids(|group| paging.matches(group.as_str()));
            reply.send(paging.page(&calls, |call| state.status(call, legs).map(Into::into)));
        }
        Query::Call(call, legs, reply) => {
            let status = state.status(call, legs).ok_or(Refusal::NoSuchCall);
            reply.send(status.map(Into::into).map_err(refused));
        }
        Query::Registrations(paging, reply) => {
            let users = service.registered_users().map(|user| (user_id(user), user));
            reply.send(paging.page(users, |user| Some(registration(service, user))));
        }
        Query::Registration(user, reply) => {
            reply.send(user_named(system, &user).map(|user| registration(service, user)));
        }
        Query::Affiliations(group, paging, reply) => {
            reply.send(affiliations(system, &group, &paging))
        }
        Query::Emergencies(paging, reply) => {
            let clocks = Clocks::now();
            let groups = state.emergency_groups().map(|group| (group_id(group), group));
            reply.send(
                paging.page(groups, |group| snapshots.emergency(group, clocks).map(Into::into)),
            );
        }
        Query::Regroups(paging, reply) => {
            let groups = state.regroups().map(|group| (group_id(group), group));
            reply.send(paging.page(groups, |group| snapshots.regroup(group).map(Into::into)));
        }
        Query::Nodes(reply) => {
            let nodes = io.leader().map(|leader| leader.nodes(system)).unwrap_or_default();
            reply.send(nodes.into_iter().map(node).collect());
        }
        Query::Planes(reply) => reply.send(planes(io)),
    }
}

/// The API's form of a procedure's refusal, which has the words that a client would get.
pub(super) fn refused(refusal: Refusal) -> Problem {
    Problem::refused(refusal, explain(refusal))
}

/// The user of ours or of a partner's that an operator has named, in any spelling.
pub(super) fn user_named(system: &System, text: &str) -> Result<UserKey, Problem> {
    let id = Id::try_from(text.to_string()).ok();
    let found = id.and_then(|id| system.directory().find_user(id.as_str()));
    found.ok_or_else(|| Problem::missing("user", text))
}

/// The group that an operator has named, in any spelling.
pub(super) fn group_named(system: &System, text: &str) -> Result<GroupKey, Problem> {
    let id = Id::try_from(text.to_string()).ok();
    let found = id.and_then(|id| system.directory().find_group(id.as_str()));
    found.ok_or_else(|| Problem::missing("group", text))
}

/// Each data plane's counters.
pub(super) fn planes(io: &Io) -> Vec<PlaneReading> {
    let plane = |(node, reading)| {
        let MediaReading { workers, mixed, concealed, shed, link_up, is_stalled, device } = reading;
        PlaneReading { node, workers, mixed, concealed, shed, link_up, is_stalled, device }
    };
    io.readings().into_iter().map(plane).collect()
}

fn registration(service: &Service, user: UserKey) -> view::Registration {
    let registration = service.registration(user);
    let clients = registration.clients.into_iter().map(|client| view::RegisteredClient {
        name: client.name,
        address: client.address,
        expires_seconds: client.expires_seconds,
        signed_in: client.signed_in,
        groups: client.groups,
        position: client.position,
    });
    view::Registration {
        user: registration.user,
        aliases: registration.aliases,
        clients: clients.collect(),
    }
}

fn affiliations(
    system: &System,
    group: &str,
    paging: &Paging,
) -> Result<Page<view::Affiliation>, Problem> {
    let group = group_named(system, group)?;
    let clients =
        system.view().affiliates(group).into_iter().filter(|&client| client != ClientKey::OPERATOR);
    let users: BTreeSet<_> = clients.map(|client| client.user).collect();
    let id = |user| &system.directory().user(user).id;
    let has_leg = |client| system.view().is_in_call(client, group);
    paging.page(users.into_iter().map(|user| (id(user).as_str(), user)), |user| {
        let in_call = system.view().clients_of(user).any(has_leg);
        Some(view::Affiliation { user: id(user).clone(), in_call })
    })
}

fn node(status: NodeStatus) -> view::Node {
    view::Node {
        name: status.name,
        version: status.version,
        control: status.is_control,
        media: status.is_media,
        owner: status.is_leader,
        leased: status.is_leased,
        linked: status.is_linked,
        draining: status.is_draining,
        sip_connections: status.sip_connections,
        calls: status.calls,
        legs: status.legs,
    }
}
