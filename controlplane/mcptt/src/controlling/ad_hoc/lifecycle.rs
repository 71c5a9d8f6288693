//! Forming, changing and removing ad hoc groups.

use super::members::{clients_called, reconsider};
use super::search::{self, Count, reconsider_all};
use super::sharing::{ask_partners, concerned_partners};
use crate::controlling::groups::remove_group;
use crate::controlling::release::check_manager;
use crate::controlling::state::{AdHocGroup, Availability, Context};
use crate::criteria::{Criteria, ParticipantCriteria, geometry};
use crate::effect::{Effect, PartnerRequest};
use crate::outbox::{Message, Timer};
use crate::refusal::Refusal;
use crate::rights::{require, require_service};
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_dataplane::table::Tier;
use talkplane_directory::{
    ClientKey, Group, GroupKey, Id, PartnerKey, Permission, Position, Service, UserKey,
};

/// The most ad hoc groups. Emergencies and alerts have an eighth more.
const MAX_GROUPS: usize = 10_000;
/// How many names may have been taken out of a group, as a multiple of its most participants.
const MAX_REMOVED_FACTOR: usize = 10;
/// A circle follows its initiator in steps of this share of its radius, which is within its leeway.
const CENTRE_STEP: f64 = 0.05;

/// Whether a user may start an ad hoc call or alert of this priority.
pub(crate) fn check_initiator(cx: &Context, user: UserKey, priority: Tier) -> Result<(), Refusal> {
    if !cx.directory.ad_hoc().enabled {
        return Err(Refusal::AdHocUnsupported);
    }
    let user = cx.directory.user(user);
    require(user, Permission::Adhoc)?;
    require_service(user, Service::Adhoc)?;
    let (permission, service) = match priority {
        Tier::Normal => return Ok(()),
        Tier::ImminentPeril => (Permission::ImminentPeril, Service::AdhocImminentPeril),
        Tier::Emergency => (Permission::Emergency, Service::AdhocEmergency),
    };
    require(user, permission)?;
    require_service(user, service)
}

/// Whether there is room for one more group of ours, which is for a call or an alert of this priority.
pub(crate) fn check_room(cx: &Context, priority: Tier) -> Result<(), Refusal> {
    let is_full = priority == Tier::Normal && cx.ad_hoc.len() >= MAX_GROUPS;
    if is_full { Err(Refusal::NoCapacity) } else { Ok(()) }
}

/// Forms a group, which goes again at once unless a call or an alert is started on it.
pub(crate) fn form(
    cx: &mut Context,
    initiator: ClientKey,
    mut participants: ParticipantCriteria,
    position: Option<Position>,
    is_secured: bool,
) -> Result<GroupKey, Refusal> {
    cx.clients.require(initiator)?;
    participants.centre = centre_for(&participants, position.or(cx.clients.position(initiator)))?;
    let template = cx.directory.ad_hoc_template().filter(|_| is_secured).map(|own| own.id.clone());
    let most = cx.directory.ad_hoc().max_participants;
    if is_secured && template.is_none() {
        return Err(Refusal::NoPreconfiguredGroup);
    }
    let Count { users, is_partial } = search::count(cx, initiator, &participants, None);
    if participants.listed.len() >= most || users > most {
        return Err(Refusal::TooManyParticipants);
    }
    let group = AdHocGroup { initiator, participants, template, is_released: false };
    let mut partners = concerned_partners(cx, &group);
    partners.retain(|&partner| cx.is_up(partner));
    let may_sign_in = group.participants.listed.keys().any(|id| cx.directory.is_taken(id.as_str()));
    if users < 2 && !is_partial && partners.is_empty() && !may_sign_in {
        return Err(Refusal::NobodyMatches);
    }

    // The ID tells nobody which machine made it, or when.
    let token = hex::encode(rand::random::<[u8; 12]>());
    let id = Id::try_from(format!("sip:adhoc-{token}@{}", cx.directory.domain()));
    let definition = cx.directory.ad_hoc_group(id.or(Err(Refusal::NoCapacity))?, is_secured);
    let key = add(cx, definition, group)?;
    partners.into_iter().for_each(|partner| cx.rosters.expect(partner, key));
    reconsider_all(cx, key);
    Ok(key)
}

/// Takes a stored group of ours up. Partners are asked again when they are heard from.
pub(crate) fn restore(cx: &mut Context, id: Id, group: AdHocGroup) -> Result<(), Refusal> {
    let partners = concerned_partners(cx, &group);
    let key = add(cx, cx.directory.ad_hoc_group(id, group.template.is_some()), group)?;
    partners.into_iter().for_each(|partner| cx.rosters.share(partner, key, &mut cx.directory));
    reconsider_all(cx, key);
    Ok(())
}

/// Finds our members of a partner's ad hoc group, and keeps the partner told from now on.
pub(crate) fn host(
    cx: &mut Context,
    partner: PartnerKey,
    id: &Id,
    participants: ParticipantCriteria,
    template: Option<Id>,
) -> Result<(), Refusal> {
    let initiator = cx.directory.trunk_client(partner);
    check_initiator(cx, initiator.user, Tier::Normal)?;
    if cx.directory.partner_of(id) != Some(partner) {
        return Err(Refusal::OutsideDomain);
    }
    let key = match cx.directory.find_group(id.as_str()) {
        Some(key) if cx.directory.group(key).is_ad_hoc() => {
            cx.ad_hoc.set_criteria(key, participants);
            cx.ad_hoc.set_released(key, false);
            key
        }
        _ if cx.directory.is_taken(id.as_str()) => return Err(Refusal::RegroupIdTaken),
        _ => {
            let mut definition = cx.directory.ad_hoc_group(id.clone(), false);
            definition.controlling_system = Some(partner);
            add(
                cx,
                definition,
                AdHocGroup { initiator, participants, template, is_released: false },
            )?
        }
    };
    reconsider_all(cx, key);
    // A search that goes on reports when it ends.
    if cx.ad_hoc.search(key).is_none() {
        cx.rosters.report_whole(key, &cx.clients, &cx.directory, &mut cx.out);
    }
    Ok(())
}

/// Adds and removes participants, or replaces the criteria. Returns those who could not be added (10.19.2.12).
pub(crate) fn modify(
    cx: &mut Context,
    user: UserKey,
    key: GroupKey,
    change: ParticipantCriteria,
) -> Result<Vec<Id>, Refusal> {
    check_manager(cx, user, key)?;
    let group = cx.ad_hoc.get(key).ok_or(Refusal::NoSuchAdHocGroup)?;
    let (mut wanted, most) = (group.participants.clone(), cx.directory.ad_hoc().max_participants);
    if change.criteria.is_some() {
        wanted.criteria = change.criteria;
        wanted.centre = centre_for(&wanted, cx.clients.position(group.initiator))?;
    }
    if wanted.removed.len() + change.removed.len() > MAX_REMOVED_FACTOR * most {
        return Err(Refusal::TooManyParticipants);
    }
    let taken = count_users(cx.clients.affiliated_to(key)).max(wanted.listed.len());
    let mut room = (most + change.removed.len()).saturating_sub(taken);
    wanted.listed.retain(|id, _| !change.removed.contains(id));
    wanted.removed.extend(change.removed);
    let named = Vec::from_iter(change.listed.keys().flat_map(|id| clients_called(cx, id)));
    let mut refused = Vec::new();
    for id in change.listed.into_keys() {
        if room == 0 || !can_take_part(cx, &id) {
            refused.push(id);
            continue;
        }
        room -= 1;
        wanted.removed.remove(&id);
        wanted.listed.insert(id, false);
    }
    if search::count(cx, group.initiator, &wanted, Some(key)).users > most {
        return Err(Refusal::TooManyParticipants);
    }

    revise(cx, key, wanted);
    // Whoever is named is invited again, even after leaving.
    for client in named {
        if let Some(call) = cx.calls.id_of(key) {
            cx.calls[call].left.remove(&client.user);
        }
        cx.out.send(Message::Available(client));
    }
    Ok(refused)
}

/// Follows a client that has moved. Only the groups that care about either place are looked at.
pub(crate) fn follow_move(
    cx: &mut Context,
    client: ClientKey,
    from: Option<Position>,
    to: Option<Position>,
) {
    cx.ad_hoc.move_client(client, from, to);
    let Some(to) = to else { return };
    for key in Vec::from_iter(cx.clients.groups_of(client)) {
        let own = cx.ad_hoc.get(key).filter(|group| group.initiator == client);
        if let Some(group) = own.filter(|group| is_off_centre(&group.participants, to)) {
            revise(cx, key, ParticipantCriteria { centre: Some(to), ..group.participants.clone() });
        }
    }
    for key in cx.ad_hoc.covering(from.into_iter().chain([to])) {
        reconsider(cx, client, key);
    }
}

/// Removes a group once it has no call, and no alert or partner needs it.
pub(crate) fn retire(cx: &mut Context, key: GroupKey) {
    let Some(group) = cx.ad_hoc.get(key).filter(|_| cx.calls.id_of(key).is_none()) else { return };
    let is_needed = match cx.directory.group(key).controlling_system {
        Some(partner) => !group.is_released && cx.is_up(partner),
        None => {
            cx.emergencies.alerts(key).next().is_some() && cx.availability != Availability::Closed
        }
    };
    if !is_needed {
        disband(cx, key);
    }
}

/// Removes a group that has no call.
pub(crate) fn disband(cx: &mut Context, key: GroupKey) {
    for partner in cx.rosters.forget(key, &cx.clients, &cx.directory) {
        let id = cx.directory.group(key).id.clone();
        cx.out.effect(Effect::Ask(partner, PartnerRequest::Release(id)));
    }
    cx.ad_hoc.remove(key);
    remove_group(cx, key);
}

fn add(cx: &mut Context, mut definition: Group, group: AdHocGroup) -> Result<GroupKey, Refusal> {
    if cx.ad_hoc.len() >= MAX_GROUPS + MAX_GROUPS / 8 {
        return Err(Refusal::NoCapacity);
    }
    let initiators = cx.directory.user(group.initiator.user).agency.as_ref();
    definition.agency = group.participants.agency.as_ref().or(initiators).cloned();
    let key = cx.partners.add_group(definition, &mut cx.directory);
    cx.ad_hoc.insert(key, group);
    cx.out.start(Timer::AdHocIdle(key), Duration::ZERO);
    Ok(key)
}

fn revise(cx: &mut Context, key: GroupKey, participants: ParticipantCriteria) {
    cx.ad_hoc.set_criteria(key, participants);
    reconsider_all(cx, key);
    ask_partners(cx, key);
}

/// The centre that criteria need, if they ask where the initiator is.
fn centre_for(
    wanted: &ParticipantCriteria,
    initiator: Option<Position>,
) -> Result<Option<Position>, Refusal> {
    match wanted.criteria.as_ref().and_then(Criteria::radius_around_caller) {
        Some(_) => initiator.map(Some).ok_or(Refusal::CallerNotLocated),
        None => Ok(None),
    }
}

/// Whether an initiator has moved far enough for its circle to follow.
fn is_off_centre(wanted: &ParticipantCriteria, initiator: Position) -> bool {
    let radius = wanted.criteria.as_ref().and_then(Criteria::radius_around_caller);
    wanted.centre.zip(radius).is_some_and(|(centre, radius)| {
        geometry::distance(geometry::point(centre), geometry::point(initiator))
            > CENTRE_STEP * radius
    })
}

fn count_users(clients: impl IntoIterator<Item = ClientKey>) -> usize {
    BTreeSet::from_iter(clients.into_iter().map(|client| client.user)).len()
}

/// Whether a user or alias can be added to a group. Of a partner's, only that partner can tell.
fn can_take_part(cx: &Context, id: &Id) -> bool {
    match cx.directory.find_user(id.as_str()) {
        _ if cx.directory.partner_of(id).is_some() => true,
        Some(user) => !cx.directory.user(user).is_denied(Service::Adhoc),
        None => cx.aliases.holders(id, &cx.directory).next().is_some(),
    }
}
