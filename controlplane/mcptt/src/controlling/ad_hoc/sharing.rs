//! Asking partners for their members of our ad hoc groups (TS 23.379 10.19.2.18, 10.19.2.20a).

use crate::controlling::state::{AdHocGroup, Context};
use crate::criteria::{Criteria, ParticipantCriteria};
use crate::effect::{Effect, PartnerRequest};
use talkplane_directory::{GroupKey, Id, PartnerKey};

/// The criteria that partners may be told. A circle around the initiator would give its location away.
fn shared_criteria<'a>(cx: &Context, group: &'a AdHocGroup) -> Option<&'a Criteria> {
    let may_locate = cx.directory.user(group.initiator.user).shares_location();
    group
        .participants
        .criteria
        .as_ref()
        .filter(|_| group.participants.centre.is_none() || may_locate)
}

/// The partners in which a group's list or criteria could find someone.
pub(super) fn concerned_partners(cx: &Context, group: &AdHocGroup) -> Vec<PartnerKey> {
    let is_named = |partner| {
        group.participants.listed.keys().any(|id| cx.directory.partner_of(id) == Some(partner))
    };
    let partners = cx.directory.partners().map(|(partner, _)| partner);
    let partners = partners.filter(|_| group.participants.agency.is_none());
    partners.filter(|&partner| shared_criteria(cx, group).is_some() || is_named(partner)).collect()
}

/// Asks each partner that is concerned, or has been asked before.
pub(crate) fn ask_partners(cx: &mut Context, key: GroupKey) {
    let Some(group) = cx.ad_hoc.get(key) else { return };
    let concerned = concerned_partners(cx, group);
    for partner in Vec::from_iter(cx.directory.partners().map(|(partner, _)| partner)) {
        if cx.is_up(partner) && (concerned.contains(&partner) || cx.rosters.is_shared(partner, key))
        {
            ask_partner(cx, partner, key);
        }
    }
}

/// Tells a partner what of a group's list and criteria is its concern. Each request replaces the one before.
pub(crate) fn ask_partner(cx: &mut Context, partner: PartnerKey, key: GroupKey) {
    let Some(group) = cx.ad_hoc.get(key) else { return };
    let is_theirs = |id: &Id| cx.directory.partner_of(id) == Some(partner);
    let mut criteria: ParticipantCriteria = group.participants.clone();
    criteria.listed.retain(|id, _| is_theirs(id));
    criteria.removed.retain(is_theirs);
    if shared_criteria(cx, group).is_none() {
        (criteria.criteria, criteria.centre) = (None, None);
    }
    let (id, template) = (cx.directory.group(key).id.clone(), group.template.clone());
    cx.rosters.share(partner, key, &mut cx.directory);
    let request = PartnerRequest::AdHocParticipants { group: id, criteria, template };
    cx.out.effect(Effect::Ask(partner, request));
}
