//! Forming and dissolving a regroup, once that has been decided.

use super::checks::named_partners;
use super::merging::take_over_calls;
use crate::controlling::groups::{notify_regroup, remove_group, weigh};
use crate::controlling::journal::note_group_change;
use crate::controlling::slices;
use crate::controlling::state::{Context, Regroup};
use crate::controlling::teardown::end_call;
use crate::effect::{Effect, Notification, PartnerRequest, RegroupNotice, RequestId};
use crate::journal::{Event, EventKind};
use crate::refusal::ReleaseCause;
use crate::request::RegroupRequest;
use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_directory::{ClientKey, Group, GroupKey, Id, Origin, PartnerKey, UserKey};

/// What members are told of a regroup. Unknown users of ours are left out, and a temporary group's creator is in.
pub(super) fn notice_of(cx: &Context, request: &RegroupRequest) -> RegroupNotice {
    let (directory, mut users) = (&cx.directory, request.users.clone());
    if directory.is_local(request.client) {
        users.retain(|id| {
            directory.partner_of(id).is_some() || directory.find_user(id.as_str()).is_some()
        });
        if request.template.is_none() && request.client != ClientKey::OPERATOR {
            users.insert(directory.user(request.client.user).id.clone());
        }
    }
    let (id, template, groups) =
        (request.id.clone(), request.template.clone(), request.groups.clone());
    RegroupNotice { id, template, groups, users, is_formed: true }
}

/// Forms a regroup. The partners that it names answer under `pending`.
pub(crate) fn form(cx: &mut Context, request: &RegroupRequest, pending: Option<RequestId>) {
    for id in &request.groups {
        cx.partners.mirror(id, None, &mut cx.directory);
    }
    let requestor = request.requestor.as_ref().and_then(|id| cx.directory.find_user(id.as_str()));
    let (notice, creator) =
        (Arc::new(notice_of(cx, request)), requestor.unwrap_or(request.client.user));
    let find_group = |id: &Id| cx.directory.find_group(id.as_str());
    let constituents: BTreeSet<_> = request.groups.iter().filter_map(find_group).collect();
    let users = notice.users.iter().filter_map(|id| cx.directory.find_user(id.as_str()));
    let users: BTreeSet<_> = users.filter(|&user| !cx.directory.user(user).is_partner).collect();
    let definition = definition_of(cx, request, &users);
    tracing::info!(group = %definition.id, by = %cx.directory.user(creator).id, "a regroup was formed");

    let key = cx.partners.add_group(definition, &mut cx.directory);
    cx.out.journal(Event::about(EventKind::RegroupFormed, &cx.directory, key, creator));
    note_group_change(cx, key);
    for client in Vec::from_iter(users.iter().flat_map(|&user| cx.clients.of(user))) {
        cx.clients.set_affiliated(client, key, true);
    }
    let ids = notice.groups.iter().chain(&notice.users).map(Id::as_str);
    cx.out.effect(weigh(cx, key, request.client, ids));
    cx.regroups.insert(key, Regroup { notice, creator, constituents: constituents.clone(), users });
    slices::tell_each(cx, &request.id, Vec::from_iter(cx.audience(key)), move |cx, client| {
        notify_regroup(cx, client, key);
        cx.out.effect(Effect::PresenceChanged(client.user));
    });
    let is_ours = cx.directory.is_local(request.client);
    if is_ours {
        tell_partners(cx, request, key, &constituents, pending);
    }
    take_over_calls(cx, key, &constituents, request.merge);
    if !is_ours {
        cx.rosters.report_whole(key, &cx.clients, &cx.directory, &mut cx.out);
    }
}

/// Tells a partner of a regroup of ours, if it can be reached.
pub(crate) fn send_to(
    cx: &mut Context,
    partner: PartnerKey,
    key: GroupKey,
    merge: bool,
    pending: Option<RequestId>,
) {
    let Some(regroup) = cx.regroups.get(key).filter(|_| cx.is_up(partner)) else { return };
    let request = PartnerRequest::Regroup {
        notice: regroup.notice.clone(),
        by: regroup.creator,
        broadcast: cx.directory.group(key).broadcast,
        merge,
        only_check: false,
        request: pending,
    };
    cx.out.effect(Effect::Ask(partner, request));
}

/// Cancels a regroup, with its call.
pub(crate) fn dissolve(cx: &mut Context, key: GroupKey) {
    let id = cx.directory.group(key).id.clone();
    tracing::info!(group = %id, "a regroup was cancelled");
    cx.out.journal(Event::about(EventKind::RegroupCancelled, &cx.directory, key, None));
    if let Some(call) = cx.calls.id_of(key) {
        end_call(cx, call, ReleaseCause::RegroupCancelled);
    }
    let Some(regroup) = cx.regroups.remove(key) else { return };
    let notice = RegroupNotice::cancelling(id.clone());
    for partner in cx.rosters.forget(key, &cx.clients, &cx.directory) {
        let request = PartnerRequest::Regroup {
            notice: notice.clone(),
            by: regroup.creator,
            broadcast: false,
            merge: false,
            only_check: false,
            request: None,
        };
        cx.out.effect(Effect::Ask(partner, request));
    }
    let members = remove_group(cx, key);
    slices::tell_each(cx, &id, members, move |cx, member| {
        cx.out.notify(member, Notification::Regroup { notice: notice.clone(), broadcast: false });
    });
}

/// The group that a request makes. A partner's template means nothing here.
fn definition_of(cx: &Context, request: &RegroupRequest, users: &BTreeSet<UserKey>) -> Group {
    let (directory, partner) = (&cx.directory, cx.directory.partner_behind(request.client));
    let template = request.template.as_ref().filter(|_| partner.is_none());
    let template = template.and_then(|id| directory.find_group(id.as_str()));
    let mut group =
        Group::modelled_on(request.id.clone(), template.map(|key| &**directory.group(key)));
    group.origin = Origin::Regroup;
    group.protection = request.protection.unwrap_or(group.protection);
    group.controlling_system = partner;
    group.subgroups = Vec::from_iter(request.groups.iter().cloned());
    group.members = users.iter().map(|&user| directory.user(user).id.clone()).collect();
    let constituents = request.groups.iter().map(|id| directory.find_group(id.as_str()));
    let of_groups = constituents.map(|key| directory.group(key?).agency.as_ref());
    let of_users = users.iter().map(|&user| directory.user(user).agency.as_ref());
    group.agency = talkplane_directory::Agency::shared_by(of_groups.chain(of_users));
    group.broadcast |= request.broadcast && template.is_none();
    // Patching must not take a group off the record.
    let mut constituents = request.groups.iter().map(|id| directory.find_group(id.as_str()));
    if !request.groups.is_empty() {
        group.record = constituents
            .all(|key| key.is_some_and(|key| directory.group(key).record == Some(false)))
            .then_some(false);
    }
    let importance = request.importance.min(directory.user(request.client.user).priority);
    group.priority = group.priority.max(importance);
    group
}

/// Tells the partners that a regroup of ours names, and those that have members in its constituents.
fn tell_partners(
    cx: &mut Context,
    request: &RegroupRequest,
    key: GroupKey,
    constituents: &BTreeSet<GroupKey>,
    pending: Option<RequestId>,
) {
    let named = named_partners(cx, request);
    let with_members = constituents.iter().flat_map(|&group| cx.directory.partners_in(group));
    for partner in BTreeSet::from_iter(with_members.chain(named.iter().copied())) {
        let is_named = named.contains(&partner);
        cx.rosters.share(partner, key, &mut cx.directory);
        if is_named {
            cx.rosters.expect(partner, key);
        }
        send_to(cx, partner, key, request.merge, pending.filter(|_| is_named));
    }
}
