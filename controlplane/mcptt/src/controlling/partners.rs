//! How calls and temporary groups follow what partners say, and their coming and going.

use super::ad_hoc::ask_partner;
use super::groups::enrol;
use super::invitation::invite_controlling_system;
use super::regroup;
use super::release::sign_out;
use super::slices;
use super::state::Context;
use crate::effect::{GrantedGroups, PartnerRequest, Roster};
use crate::interconnect::RemoteAffiliations;
use crate::journal::{Event, EventKind};
use crate::outbox::Timer;
use crate::refusal::Refusal;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;
use talkplane_directory::{ClientKey, GroupKey, Id, PartnerKey};

/// The warning with which a partner says that it has no such ad hoc group or regroup.
const NO_SUCH_GROUP: u16 = 195;

/// Signs in the user that a partner speaks for, or else gives the partner's own trunk client.
pub(crate) fn user(
    cx: &mut Context,
    partner: PartnerKey,
    id: Option<&Id>,
    group: Option<GroupKey>,
) -> Result<ClientKey, Refusal> {
    // What a user had before its system was lost does not outlast that.
    if let Some(user) = id.and_then(|id| cx.directory.find_user(id.as_str())) {
        let client = ClientKey { user, ..cx.directory.trunk_client(partner) };
        if cx.partners.take_departed(partner, client) {
            sign_out(cx, client);
        }
    }
    cx.partners.user(partner, id, group, &mut cx.clients, &mut cx.directory, &mut cx.out)
}

/// Tells a partner that has been heard from after a time without all that it should know. It is at `host`.
pub(crate) fn up(cx: &mut Context, partner: PartnerKey, host: IpAddr, is_foreign: bool) {
    cx.partners.set_foreign(partner, is_foreign);
    let (details, trunk) = (cx.directory.partner(partner), cx.directory.trunk_client(partner));
    tracing::info!(partner = %details.domain, "a partner is reachable");
    cx.clients.sign_in(trunk, vec![host], None, &cx.directory, &mut cx.out);
    cx.out.journal(Event::about(EventKind::PartnerUp, &cx.directory, None, trunk.user));
    cx.remote_affiliations.republish(partner, &cx.clients, &cx.directory, &mut cx.out);
    let mut groups = cx.rosters.shared_with(partner);
    let is_in_use =
        |&mirror: &GroupKey| cx.directory.is_temporary(mirror) || cx.calls.id_of(mirror).is_some();
    groups.extend(cx.partners.mirrors(partner).into_iter().filter(is_in_use));
    let (urgent, routine): (Vec<_>, _) =
        groups.into_iter().partition(|&group| cx.emergencies.get(group).is_some());
    for groups in [urgent, routine] {
        let first = groups.first().copied();
        slices::for_each(cx, first, groups, move |cx, group| resume_group(cx, partner, group));
    }
}

/// Tells a partner that has returned of a group that the two systems have in common.
fn resume_group(cx: &mut Context, partner: PartnerKey, group: GroupKey) {
    if !cx.is_up(partner) {
        return;
    }
    if cx.partners.is_mirror(partner, group) {
        if cx.directory.is_temporary(group) {
            cx.rosters.report_whole(group, &cx.clients, &cx.directory, &mut cx.out);
        }
        if let Some(call) = cx.calls.id_of(group) {
            invite_controlling_system(cx, call);
        }
    } else if cx.rosters.is_shared(partner, group) {
        if cx.directory.group(group).is_ad_hoc() {
            ask_partner(cx, partner, group);
        } else {
            regroup::send_to(cx, partner, group, false, None);
        }
    }
}

/// Drops a partner's trunks and users. Calls carry on without them. One that has restarted has lost its
/// temporary groups too.
pub(crate) fn down(cx: &mut Context, partner: PartnerKey, has_restarted: bool) {
    let trunk = cx.directory.trunk_client(partner);
    if cx.is_up(partner) {
        let domain = &cx.directory.partner(partner).domain;
        tracing::warn!(partner = %domain, has_restarted, "contact with a partner was lost");
        cx.out.journal(Event::about(EventKind::PartnerDown, &cx.directory, None, trunk.user));
    }
    sign_out(cx, trunk);
    cx.partners.dismiss_users(partner);
    slices::until_done(cx, None, move |cx, most| sign_out_departed(cx, partner, most));
    cx.remote_affiliations.abandon(partner, &mut cx.out);
    for group in cx.rosters.shared_with(partner) {
        cx.rosters.settle(partner, group, &mut cx.out);
    }
    for mirror in cx.partners.mirrors(partner) {
        if has_restarted && cx.regroups.contains(mirror) {
            cx.partners.dismiss_regroup(partner, mirror);
        } else if has_restarted {
            release_mirror(cx, mirror);
        } else if cx.directory.group(mirror).is_ad_hoc() {
            cx.out.start(Timer::AdHocIdle(mirror), Duration::ZERO);
        }
    }
    slices::until_done(cx, None, move |cx, most| dissolve_forgotten(cx, partner, most));
}

/// Dissolves some of the regroups that a partner has lost in a restart, and returns how many are left.
fn dissolve_forgotten(cx: &mut Context, partner: PartnerKey, most: usize) -> usize {
    // Each tells a slice of its own members at once, so a step dissolves only one.
    if most > 0
        && let Some(mirror) = cx.partners.next_forgotten(partner)
    {
        regroup::dissolve(cx, mirror);
    }
    cx.partners.forgotten(partner)
}

/// Signs some of a partner's departed users out, and returns how many are left.
pub(super) fn sign_out_departed(cx: &mut Context, partner: PartnerKey, most: usize) -> usize {
    for _ in 0..most {
        let Some(client) = cx.partners.next_departed(partner) else { break };
        sign_out(cx, client);
    }
    cx.partners.departed(partner)
}

/// Takes a partner's answer to a request of ours, or its silence.
pub(crate) fn answered(
    cx: &mut Context,
    partner: PartnerKey,
    request: &PartnerRequest,
    outcome: Result<GrantedGroups, Refusal>,
) {
    match request {
        PartnerRequest::Affiliate { user, groups } => {
            cx.remote_affiliations.answered(partner, *user, groups, &outcome, &mut cx.out);
            if outcome == Err(Refusal::PartnerSilent) {
                return;
            }
            let (granted, Context { partners, clients, directory, out, .. }) =
                (outcome.unwrap_or_default(), cx);
            for id in groups {
                let is_chat = granted.get(id).copied();
                RemoteAffiliations::apply_verdict(
                    *user, id, is_chat, partners, clients, directory, out,
                );
            }
        }
        PartnerRequest::AdHocParticipants { group, .. } if outcome.is_err() => {
            if let Some(group) = cx.directory.find_group(group.as_str()) {
                cx.rosters.settle(partner, group, &mut cx.out);
            }
        }
        PartnerRequest::Regroup { request: Some(pending), .. } => {
            regroup::partner_answered(cx, *pending, partner, outcome.map(drop));
        }
        // The partner's notice of the group's end was lost.
        PartnerRequest::Roster { group, .. }
            if outcome == Err(Refusal::ByPartner(NO_SUCH_GROUP)) =>
        {
            released(cx, partner, group);
        }
        _ => {}
    }
}

/// Takes a partner's word that one of its ad hoc groups or regroups is over.
pub(crate) fn released(cx: &mut Context, partner: PartnerKey, id: &Id) {
    let is_theirs = |&key: &GroupKey| cx.directory.group(key).controlling_system == Some(partner);
    if let Some(mirror) = cx.directory.find_group(id.as_str()).filter(is_theirs) {
        release_mirror(cx, mirror);
    }
}

/// Takes a partner's report of whom it has for a temporary group of ours.
pub(crate) fn take_roster(
    cx: &mut Context,
    partner: PartnerKey,
    id: &Id,
    change: Roster,
    users: &[Id],
) -> Result<(), Refusal> {
    let group = cx.directory.find_group(id.as_str());
    let group = group.filter(|&group| cx.rosters.is_shared(partner, group));
    let group = group.ok_or(Refusal::NoSuchAdHocGroup)?;
    if users.iter().any(|id| cx.directory.partner_of(id) != Some(partner)) {
        return Err(Refusal::OutsideDomain);
    }
    let mut named = BTreeSet::new();
    for id in users {
        let client = user(cx, partner, Some(id), Some(group))?;
        let wanted = cx.ad_hoc.get(group).map(|ad_hoc| &ad_hoc.participants);
        if change == Roster::Removed || wanted.is_some_and(|wanted| wanted.removed.contains(id)) {
            cx.clients.deaffiliate(client, group, &cx.directory, &mut cx.out);
        } else {
            let is_required = wanted.is_some_and(|wanted| wanted.listed.get(id) == Some(&true));
            enrol(cx, client, group, is_required);
        }
        named.insert(client);
    }
    if change == Roster::Whole {
        for client in Vec::from_iter(cx.clients.affiliated_to(group)) {
            if cx.directory.partner_behind(client) == Some(partner) && !named.contains(&client) {
                cx.clients.deaffiliate(client, group, &cx.directory, &mut cx.out);
            }
        }
    }
    cx.rosters.settle(partner, group, &mut cx.out);
    Ok(())
}

/// Ends the mirror of a partner's regroup at once, and that of an ad hoc group with its call.
fn release_mirror(cx: &mut Context, mirror: GroupKey) {
    if cx.directory.group(mirror).is_ad_hoc() {
        cx.ad_hoc.set_released(mirror, true);
        cx.out.start(Timer::AdHocIdle(mirror), Duration::ZERO);
    } else if cx.regroups.contains(mirror) {
        regroup::dissolve(cx, mirror);
    }
}
