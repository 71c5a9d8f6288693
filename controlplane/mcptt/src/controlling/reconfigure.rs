//! Following a change of users, groups, aliases and partners. Calls go on, less whoever may no longer be in them.

use super::groups::remove_group;
use super::inbox::deliver;
use super::partners::sign_out_departed;
use super::publish::{publish_call, publish_leg, publish_legs_of};
use super::release::leave;
use super::slices;
use super::state::{CallPolicy, Context};
use super::teardown::end_call;
use super::{ad_hoc, multicast, regroup};
use crate::outbox::Message;
use crate::refusal::{LeaveReason, ReleaseCause};
use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_dataplane::table::LegId;
use talkplane_directory::{AdHoc, Definition, Edit, GroupKey, Id, Kind, Protection, User, UserKey};

/// How to tell who is new to a group, once it has changed.
enum Newcomers {
    /// They were found while its members were staged.
    Found(Vec<UserKey>),
    /// They are all but these, its members until now.
    AllBut(BTreeSet<UserKey>),
}

/// Applies edits that have been checked. The clients of removed users and partners have signed out already.
pub(crate) fn apply(cx: &mut Context, edits: &[Edit], policy: AdHoc) {
    let mut users_before: Vec<(UserKey, Arc<User>)> = Vec::new();
    let mut changed_groups: Vec<(&str, Newcomers)> = Vec::new();
    let mut affected = BTreeSet::new();
    for edit @ ((_, id), definition) in edits {
        let group = cx.directory.find_group(id).into_iter();
        affected.extend(group.flat_map(|group| cx.directory.with_parents(group)));
        clear_the_way(cx, edit);
        match definition {
            Some(Definition::User(_)) => {
                let is_signed_in = |&user: &UserKey| cx.clients.of(user).next().is_some();
                let user = cx.directory.find_user(id).filter(is_signed_in);
                users_before.extend(user.map(|user| (user, cx.directory.user(user).clone())));
            }
            Some(Definition::Group(_)) => {
                let newcomers = cx.directory.take_staged_newcomers(id).map(Newcomers::Found);
                let before = cx.directory.find_group(id).into_iter();
                let before = before.flat_map(|own| cx.directory.members(own));
                changed_groups
                    .push((id, newcomers.unwrap_or_else(|| Newcomers::AllBut(before.collect()))));
            }
            _ => {}
        }
    }
    let bearers = cx.directory.bearers_version();
    cx.directory.apply_checked(edits);
    if cx.directory.bearers_version() != bearers {
        cx.calls.ids().into_iter().for_each(|call| multicast::follow_group(cx, call));
    }
    cx.directory.set_ad_hoc(policy);
    if edits.iter().any(|((kind, _), _)| *kind == Kind::Alias) {
        cx.aliases.follow_directory(&cx.directory, &mut cx.out);
    }

    for (id, newcomers) in changed_groups {
        let Some(group) = cx.directory.find_group(id) else { continue };
        affected.extend(cx.directory.with_parents(group));
        if let Some(call) = cx.calls.id_of(group) {
            cx.calls[call].policy = CallPolicy::of_group(cx.directory.group(group));
            if cx.placement.is_placed(call) {
                publish_call(cx, call);
            }
        }
        let newcomers = match newcomers {
            Newcomers::Found(users) => users,
            Newcomers::AllBut(before) => {
                cx.directory.members(group).filter(|own| !before.contains(own)).collect()
            }
        };
        let id = cx.directory.group(group).id.clone();
        slices::for_each(cx, None, newcomers, move |cx, user| {
            affiliate_as_configured(cx, user, |wanted| *wanted == id);
        });
    }
    deliver(cx);
    affected.into_iter().for_each(|group| follow_group(cx, group));
    users_before.into_iter().for_each(|(user, before)| follow_user(cx, user, &before));
}

/// Does a slice of what would make an edit a long one. True once [`apply`] has little left to do.
pub(crate) fn prepare(cx: &mut Context, ((kind, id), definition): &Edit) -> bool {
    match (kind, definition) {
        (_, Some(definition)) => cx.directory.stage(definition),
        (Kind::Group, None) => cx.directory.find_group(id).is_none_or(|own| empty_group(cx, own)),
        (Kind::Partner, None) => cx.directory.find_partner(id).is_none_or(|partner| {
            cx.partners.dismiss_users(partner);
            sign_out_departed(cx, partner, cx.backlog.slice()) == 0
        }),
        _ => true,
    }
}

/// Takes a slice of its members out of a group that is to be deleted. True once it has few.
fn empty_group(cx: &mut Context, group: GroupKey) -> bool {
    let members = Vec::from_iter(cx.clients.affiliated_to(group).take(cx.backlog.slice() + 1));
    if members.len() <= cx.backlog.slice() {
        return true;
    }
    end_activity(cx, group);
    for client in members {
        cx.clients.deaffiliate(client, group, &cx.directory, &mut cx.out);
    }
    false
}

/// Ends the call of a group that an edit gives a protection which the call cannot take up. An urgent call goes on as it is.
fn follow_protection(cx: &mut Context, definition: &Definition) {
    let Definition::Group(new) = definition else { return };
    let Some(group) = cx.directory.find_group(new.id.as_str()) else { return };
    let change = (cx.directory.group(group).protection, new.protection);
    let still_fits = change.0 == change.1 || change == (Protection::Hop, Protection::None);
    match cx.calls.id_of(group).filter(|_| !still_fits) {
        Some(call) if !cx.calls[call].is_urgent() => {
            end_call(cx, call, ReleaseCause::ProtectionChanged)
        }
        Some(call) => {
            tracing::warn!(call = call.0, group = %new.id, "an urgent call goes on under its group's former protection")
        }
        None => {}
    }
}

/// Ends the call of a group that is to be removed, and the regroup that it is part of.
fn end_activity(cx: &mut Context, group: GroupKey) {
    if let Some(regroup) = cx.regroups.containing(group) {
        regroup::dissolve(cx, regroup);
    }
    if let Some(call) = cx.calls.id_of(group) {
        end_call(cx, call, ReleaseCause::GroupRemoved);
    }
}

/// Removes what an edit deletes, any group made at run time whose ID it takes, and any call that it makes unfit.
fn clear_the_way(cx: &mut Context, ((kind, id), definition): &Edit) {
    if let Some(group) = cx.directory.find_group(id) {
        let is_redefined = *kind == Kind::Group && definition.is_some();
        if !is_redefined || !cx.directory.is_configured(group) {
            abolish(cx, group);
        } else if let Some(definition) = definition {
            follow_protection(cx, definition);
        }
    } else if let (Kind::Partner, None, Some(partner)) =
        (kind, definition, cx.directory.find_partner(id))
    {
        for mirror in cx.partners.mirrors(partner) {
            // A regroup goes with its first constituent.
            if cx.directory.has_group(mirror) {
                abolish(cx, mirror);
            }
        }
    }
}

/// Removes a group of any origin, with its call and the regroup that it is part of.
fn abolish(cx: &mut Context, group: GroupKey) {
    if cx.regroups.contains(group) {
        return regroup::dissolve(cx, group);
    }
    end_activity(cx, group);
    if cx.directory.group(group).is_ad_hoc() {
        return ad_hoc::disband(cx, group);
    }
    for client in Vec::from_iter(cx.clients.affiliated_to(group)) {
        cx.clients.deaffiliate(client, group, &cx.directory, &mut cx.out);
    }
    // The calls of the groups above it follow while it is still below them.
    deliver(cx);
    remove_group(cx, group);
}

/// Takes those who are no longer members out of a group and its call, and gives the others their new rights.
fn follow_group(cx: &mut Context, group: GroupKey) {
    slices::for_each(cx, None, cx.clients.affiliated_to(group).collect(), move |cx, client| {
        let is_expelled = cx.directory.has_group(group)
            && cx.directory.membership(group, client.user).is_none()
            && !cx.directory.is_from_controlling_system(client, group);
        if is_expelled {
            cx.clients.deaffiliate(client, group, &cx.directory, &mut cx.out);
        }
    });
    deliver(cx);
    let legs = cx.calls.of_group(group).map(|(_, call)| call.leg_ids()).unwrap_or_default();
    slices::for_each(cx, None, legs, follow_leg);
}

/// Gives a leg its new rights, or takes it out of a call whose group it is no longer in.
fn follow_leg(cx: &mut Context, id: LegId) {
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return };
    let (client, Some(group)) = (leg.client, call.group()) else { return };
    let is_needed_trunk = !cx.directory.has_own_legs(client)
        && (!cx.directory.is_configured(group)
            || cx.members_behind(client, group).next().is_some());
    if is_needed_trunk || cx.is_affiliated(client, group) {
        publish_leg(cx, id);
    } else {
        leave(cx, id, LeaveReason::Removed);
    }
}

/// Gives a user's clients its new groups, rights and labels.
fn follow_user(cx: &mut Context, user: UserKey, before: &User) {
    let now = cx.directory.user(user).clone();
    affiliate_as_configured(cx, user, |id| !before.affiliate.contains(id));
    for client in Vec::from_iter(cx.clients.of(user)) {
        publish_legs_of(cx, client);
        let names = before.labels().chain(now.labels()).chain([now.id.as_str()]);
        ad_hoc::reconsider_names(cx, client, names);
    }
}

/// Gives a user's clients those of its `affiliate` groups that are new to it.
fn affiliate_as_configured(cx: &mut Context, user: UserKey, is_new: impl Fn(&Id) -> bool) {
    for client in Vec::from_iter(cx.clients.of(user)) {
        let groups = cx.directory.user(user).affiliate.iter().filter(|id| is_new(id));
        cx.clients.affiliate_to_each(client, groups, &cx.directory, &mut cx.out);
        cx.out.send(Message::Available(client));
    }
}
