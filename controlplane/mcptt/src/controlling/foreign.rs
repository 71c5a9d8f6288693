//! Partners of other vendors, which know no trunk and make one INVITE for each user (TS 23.379 10.6.2.4.3).
//!
//! In a group of ours, each of their users has a leg of its own, as our members do. For a group of theirs, each of
//! our users has a mirror of its own, whose call has that user and an uplink in its name.

use super::groups::remove_group;
use super::slices;
use super::state::Context;
use crate::outbox::{Message, Timer};
use crate::refusal::Refusal;
use std::time::Duration;
use talkplane_directory::{ClientKey, GroupKey, Id, Model, PartnerKey, Permission, UserKey};

/// How many groups partners may gather one user in at once, beyond those that it may affiliate to.
const MAX_UNASKED: usize = 64;

/// Signs in a user for whom such a partner asks to be in a group of ours.
pub(crate) fn member(cx: &mut Context, partner: PartnerKey, id: &Id) -> Result<ClientKey, Refusal> {
    if cx.directory.partner_of(id) != Some(partner) {
        return Err(Refusal::OutsideDomain);
    }
    let user = cx.directory.partner_user(id, partner).ok_or(Refusal::NoCapacity)?;
    let (trunk, client) =
        (cx.directory.trunk_client(partner), ClientKey::with_own_leg(user, partner));
    // One whose system has been lost and is back keeps what it has, unless it has been signed out since.
    cx.partners.take_departed(partner, client);
    cx.partners.add_user(partner, client);
    if !cx.clients.contains(client) {
        let hosts = cx.clients.hosts(trunk).into();
        cx.clients.sign_in(client, hosts, None, &cx.directory, &mut cx.out);
    }
    Ok(client)
}

/// Affiliates those of a group's listed members whose system has never said who is affiliated.
///
/// That system then judges each invitation.
pub(super) fn enrol_listed_members(cx: &mut Context, group: GroupKey) {
    let is_silent =
        |&partner: &PartnerKey| cx.is_up(partner) && cx.partners.keeps_affiliations(partner);
    let partners = Vec::from_iter(cx.directory.partners().map(|(key, _)| key).filter(is_silent));
    if partners.is_empty() || !cx.directory.is_configured(group) {
        return;
    }
    let is_missing = |&(partner, id): &(PartnerKey, &Id)| {
        let Some(user) = cx.directory.find_user(id.as_str()) else { return true };
        let is_system = user == cx.directory.trunk_client(partner).user;
        !is_system && !cx.is_affiliated(ClientKey::with_own_leg(user, partner), group)
    };
    let listed = cx.directory.group(group).members.iter();
    let listed = listed.filter_map(|id| Some((cx.directory.partner_of(id)?, id)));
    let missing = listed.filter(|(partner, _)| partners.contains(partner)).filter(is_missing);
    let missing = Vec::from_iter(missing.map(|(partner, id)| (partner, id.clone())));
    slices::for_each(cx, Some(group), missing, move |cx, (partner, id)| {
        if cx.is_up(partner)
            && cx.directory.has_group(group)
            && let Ok(client) = member(cx, partner, &id)
            && cx.directory.membership(group, client.user).is_some()
        {
            cx.clients.affiliate(client, group, &cx.directory, &mut cx.out);
            cx.out.send(Message::Available(client));
        }
    });
}

/// The mirror through which such a partner reaches one of our users with a call or an alert of its group.
///
/// A user who has not affiliated is reached only by a partner that may gather our users in groups of its making.
pub(crate) fn mirror_to(
    cx: &mut Context,
    partner: PartnerKey,
    id: &Id,
    user: UserKey,
) -> Result<GroupKey, Refusal> {
    let clients = Vec::from_iter(cx.clients.of(user).filter(|&own| cx.directory.is_local(own)));
    if clients.is_empty() {
        return Err(Refusal::CalleeAbsent);
    }
    let known = cx.directory.find_mirror_for(user, id.as_str());
    let known = known.filter(|&mirror| clients.iter().any(|&own| cx.is_affiliated(own, mirror)));
    let system = cx.directory.user(cx.directory.trunk_client(partner).user);
    if known.is_none() && !system.may(Permission::Adhoc) && !system.may(Permission::Regroup) {
        return Err(Refusal::NotAffiliated);
    }
    if let Some(mirror) = known {
        return Ok(mirror);
    }
    let most = cx.directory.user(user).max_affiliations() + MAX_UNASKED;
    if cx.directory.count_mirrors_for(user) >= most {
        return Err(Refusal::NoCapacity);
    }
    let mirror = cx.partners.mirror_for(user, id, &mut cx.directory).ok_or(Refusal::NoCapacity)?;
    cx.directory.add_member(mirror, user, false);
    // As in a regroup, they count as affiliated, and have not asked to be.
    clients.into_iter().for_each(|own| _ = cx.clients.set_affiliated(own, mirror, true));
    review(cx, mirror);
    Ok(mirror)
}

/// Has a group retired after the present step, if it is a user's own mirror that is then no longer needed.
pub(super) fn review(cx: &mut Context, group: GroupKey) {
    if cx.directory.group(group).mirrored_for.is_some() {
        cx.out.start(Timer::MirrorIdle(group), Duration::ZERO);
    }
}

/// Removes a user's own mirror, unless it has a call or an alert, or one of the user's clients has asked to be in it.
pub(super) fn retire(cx: &mut Context, mirror: GroupKey) {
    let group = cx.directory.group(mirror);
    let mut clients = group.mirrored_for.into_iter().flat_map(|user| cx.clients.of(user));
    let is_wanted = clients.any(|own| cx.clients.wants_remote_group(own, &group.id));
    drop(clients);
    let is_busy =
        cx.calls.id_of(mirror).is_some() || cx.emergencies.alerts(mirror).next().is_some();
    if !is_wanted && !is_busy {
        remove_group(cx, mirror);
    }
}

/// Gives a user's own mirror the model of the call that is to start on it. Only its controlling system knows which
/// the group has, and an invitation from there is passed on whatever that is.
pub(super) fn adopt_model(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    asked: Option<Model>,
) {
    let model = if cx.directory.is_local(client) { asked } else { Some(Model::Prearranged) };
    if cx.directory.group(group).mirrored_for.is_some()
        && cx.calls.id_of(group).is_none()
        && let Some(model) = model
    {
        cx.directory.set_model(group, model);
    }
}

/// The user under whom a group has what one has done: its stand-in, if that came back through the group's partner.
pub(super) fn known_as(
    cx: &mut Context,
    user: UserKey,
    client: ClientKey,
    group: GroupKey,
) -> UserKey {
    let is_another = cx.directory.group(group).mirrored_for.is_some_and(|own| own != user);
    match cx.directory.partner_behind(client) {
        Some(partner) if is_another && !cx.directory.user(user).is_partner => {
            cx.directory.stand_in(user, partner)
        }
        _ => user,
    }
}
