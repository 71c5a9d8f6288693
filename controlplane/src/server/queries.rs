//! The answers to the API's queries.

use super::io::Io;
use super::scope::Sight;
use super::tasks::{CallReader, Labels, List, Tasks};
use talkplane_api::{DeclarationPaging, Page, PlaneReading, Problem, Query, view};
use talkplane_cluster::{MediaReading, NodeStatus};
use talkplane_directory::{ClientKey, GroupKey, Id, Protection, Scope, UserKey};
use talkplane_mcptt::{Clocks, Refusal};
use talkplane_signalling::{Service, explain};

/// Answers a query, or leaves a task that will.
pub(super) fn answer(query: Query, scope: Scope, service: &Service, io: &Io, tasks: &mut Tasks) {
    let system = service.system();
    let sight = Sight(system, &scope);
    match query {
        Query::Calls(paging, legs, reply) => {
            let is_found = |target: &Id| paging.matches(|| target_labels(service, target.as_str()));
            let mut calls = system.view().call_ids(is_found);
            calls.retain(|&call| sight.has_call(call));
            let mut page = paging.page(calls);
            let ids = page.take_items(usize::MAX);
            tasks.read(CallReader::task(ids, legs, |calls| reply.send(page.with_items(calls))));
        }
        Query::Call(call, legs, reply) => tasks.read(CallReader::task(
            Vec::from_iter(sight.has_call(call).then_some(call)),
            legs,
            |mut calls| {
                reply.send(calls.pop().ok_or_else(|| refused(Refusal::NoSuchCall)));
            },
        )),
        Query::Registrations(paging, reply) => tasks.read(registrations(scope).page(paging, reply)),
        Query::Registration(user, reply) => {
            reply.send(sight.user_named(&user).map(|user| registration(service, user)));
        }
        Query::Affiliations(group, paging, reply) => match sight.group_named(&group) {
            Ok(group) => tasks.read(affiliations(group).page(paging, reply)),
            Err(problem) => reply.send(Err(problem)),
        },
        Query::PlayerSdp(group, reply) => reply.send(player_sdp(sight, &group)),
        Query::Emergencies(paging, reply) => tasks.read(emergencies(scope).page(paging, reply)),
        Query::Declarations(paging, reply) => reply.send(declarations(sight, &paging)),
        Query::Regroups(paging, reply) => tasks.read(regroups(scope).page(paging, reply)),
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

fn player_sdp(sight: Sight, name: &str) -> Result<String, Problem> {
    let (group, directory) = (sight.group_named(name)?, sight.0.directory());
    let bearer = directory
        .bearer(group)
        .ok_or_else(|| Problem::conflict("the group has no multicast address"))?;
    if directory.group(group).protection == Protection::EndToEnd {
        return Err(Problem::conflict(
            "the group is protected from end to end, so no player can hear it",
        ));
    }
    Ok(bearer.player_sdp(&sight.0.view().multicast_sources(bearer.spec.address.ip(), None)))
}

fn registration(service: &Service, user: UserKey) -> view::Registration {
    let (registration, profile) =
        (service.registration(user), service.system().directory().user(user));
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
        name: profile.name.clone(),
        agency: profile.agency.clone(),
        aliases: registration.aliases,
        clients: clients.collect(),
    }
}

fn user_labels<'a>(service: &'a Service, scope: &Scope, user: UserKey) -> Option<Labels<'a>> {
    let own = service.system().directory().user(user);
    let is_seen = Sight(service.system(), scope).has_user(user);
    is_seen.then(|| (own.id.as_str(), [own.name.as_deref(), own.agency.as_deref()]))
}

fn group_labels<'a>(service: &'a Service, scope: &Scope, group: GroupKey) -> Option<Labels<'a>> {
    let directory = service.system().directory();
    let is_seen = directory.has_group(group) && Sight(service.system(), scope).has_group(group);
    let own = is_seen.then(|| directory.group(group))?;
    Some((own.id.as_str(), [own.name.as_deref(), own.agency.as_deref()]))
}

/// The ID, name and agency of whom a call is for.
fn target_labels<'a>(service: &'a Service, target: &'a str) -> [Option<&'a str>; 3] {
    let directory = service.system().directory();
    let of_group =
        directory.find_group(target).and_then(|own| group_labels(service, &Scope::SITE, own));
    let of_user = || user_labels(service, &Scope::SITE, directory.find_user(target)?);
    let [name, agency] = of_group.or_else(of_user).unwrap_or_default().1;
    [Some(target), name, agency]
}

fn registrations(scope: Scope) -> List<UserKey, view::Registration> {
    List {
        scope,
        keys: Box::new(|service| service.bound_users().collect()),
        labels: |service, scope, user| {
            user_labels(service, scope, user)
                .filter(|_| !service.system().directory().user(user).is_partner)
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
        let user = directory.user(user);
        Some(view::Affiliation { user: user.id.clone(), name: user.name.clone(), in_call })
    };
    // Whoever sees a group sees all who are on it.
    List {
        scope: Scope::SITE,
        keys: Box::new(keys),
        labels: user_labels,
        describe: Box::new(describe),
    }
}

fn emergencies(scope: Scope) -> List<GroupKey, view::Emergency> {
    List {
        keys: Box::new(|service| service.system().view().emergency_groups().collect()),
        scope,
        labels: group_labels,
        describe: Box::new(|service, group| {
            service.system().snapshots().emergency(group, Clocks::now()).map(Into::into)
        }),
    }
}

/// A page of the declarations. It is read at once, so that it never waits behind a long list.
fn declarations(
    sight: Sight,
    paging: &DeclarationPaging,
) -> Result<Page<view::Declaration>, Problem> {
    let (view, clocks) = (sight.0.view(), Clocks::now());
    let mut page = paging.page(view.declarations().filter(|&key| sight.has_declaration(key)))?;
    let statuses = page.take_items(usize::MAX).into_iter().filter_map(|key| view.declaration(key));
    Ok(page.with_items(statuses.map(|status| view::Declaration::new(status, clocks)).collect()))
}

fn regroups(scope: Scope) -> List<GroupKey, view::Regroup> {
    List {
        keys: Box::new(|service| service.system().view().regroups().collect()),
        scope,
        labels: group_labels,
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
