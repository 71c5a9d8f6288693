//! The answers to the API's queries.

use super::io::Io;
use super::tasks::{CallReader, List, Tasks};
use talkplane_api::{DeclarationPaging, Page, PlaneReading, Problem, Query, view};
use talkplane_cluster::{MediaReading, NodeStatus};
use talkplane_directory::{ClientKey, GroupKey, Id, UserKey};
use talkplane_mcptt::{Clocks, Refusal, System};
use talkplane_signalling::{Service, explain};

/// Answers a query, or leaves a task that will.
pub(super) fn answer(query: Query, service: &Service, io: &Io, tasks: &mut Tasks) {
    let system = service.system();
    match query {
        Query::Calls(paging, legs, reply) => {
            let mut page =
                paging.page(system.view().call_ids(|group| paging.matches(group.as_str())));
            let ids = page.take_items(usize::MAX);
            tasks.read(CallReader::task(ids, legs, |calls| reply.send(page.with_items(calls))));
        }
        Query::Call(call, legs, reply) => {
            tasks.read(CallReader::task(vec![call], legs, |mut calls| {
                reply.send(calls.pop().ok_or_else(|| refused(Refusal::NoSuchCall)));
            }))
        }
        Query::Registrations(paging, reply) => tasks.read(registrations().page(paging, reply)),
        Query::Registration(user, reply) => {
            reply.send(user_named(system, &user).map(|user| registration(service, user)));
        }
        Query::Affiliations(group, paging, reply) => match group_named(system, &group) {
            Ok(group) => tasks.read(affiliations(group).page(paging, reply)),
            Err(problem) => reply.send(Err(problem)),
        },
        Query::Emergencies(paging, reply) => tasks.read(emergencies().page(paging, reply)),
        Query::Declarations(paging, reply) => reply.send(declarations(system, &paging)),
        Query::Regroups(paging, reply) => tasks.read(regroups().page(paging, reply)),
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
        let MediaReading {
            workers,
            mixed,
            concealed,
            shed,
            link_up,
            is_stalled,
            device,
            loads,
            recording,
        } = reading;
        PlaneReading {
            node,
            workers,
            mixed,
            concealed,
            shed,
            link_up,
            is_stalled,
            device,
            loads,
            recording,
        }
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
        position_seconds: client.position_seconds,
    });
    view::Registration {
        user: registration.user,
        aliases: registration.aliases,
        clients: clients.collect(),
    }
}

fn user_id(service: &Service, user: UserKey) -> Option<&str> {
    Some(service.system().directory().user(user).id.as_str())
}

fn group_id(service: &Service, group: GroupKey) -> Option<&str> {
    let directory = service.system().directory();
    directory.has_group(group).then(|| directory.group(group).id.as_str())
}

fn registrations() -> List<UserKey, view::Registration> {
    List {
        keys: Box::new(|service| service.bound_users().collect()),
        id: |service, user| {
            user_id(service, user).filter(|_| !service.system().directory().user(user).is_partner)
        },
        describe: Box::new(|service, user| Some(registration(service, user))),
    }
}

fn affiliations(group: GroupKey) -> List<UserKey, view::Affiliation> {
    let keys = move |service: &Service| {
        let clients = service.system().view().affiliates(group).into_iter();
        let mut users =
            Vec::from_iter(clients.filter(|&own| own != ClientKey::OPERATOR).map(|own| own.user));
        users.dedup();
        users
    };
    let describe = move |service: &Service, user| {
        let (view, directory) = (service.system().view(), service.system().directory());
        let in_call = view.clients_of(user).any(|client| view.is_in_call(client, group));
        Some(view::Affiliation { user: directory.user(user).id.clone(), in_call })
    };
    List { keys: Box::new(keys), id: user_id, describe: Box::new(describe) }
}

fn emergencies() -> List<GroupKey, view::Emergency> {
    List {
        keys: Box::new(|service| service.system().view().emergency_groups().collect()),
        id: group_id,
        describe: Box::new(|service, group| {
            service.system().snapshots().emergency(group, Clocks::now()).map(Into::into)
        }),
    }
}

/// A page of the declarations. It is read at once, so that it never waits behind a long list.
fn declarations(
    system: &System,
    paging: &DeclarationPaging,
) -> Result<Page<view::Declaration>, Problem> {
    let (view, clocks) = (system.view(), Clocks::now());
    let mut page = paging.page(view.declarations())?;
    let statuses = page.take_items(usize::MAX).into_iter().filter_map(|key| view.declaration(key));
    Ok(page.with_items(statuses.map(|status| view::Declaration::new(status, clocks)).collect()))
}

fn regroups() -> List<GroupKey, view::Regroup> {
    List {
        keys: Box::new(|service| service.system().view().regroups().collect()),
        id: group_id,
        describe: Box::new(|service, group| {
            service.system().snapshots().regroup(group).map(Into::into)
        }),
    }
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
