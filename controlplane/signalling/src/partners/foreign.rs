//! The requests of a partner that makes one INVITE for each user, and ours to it (TS 24.379 9.2.2, 10.1.1, 10.1.2).

use crate::bodies::parse_expiry;
use crate::names::{find_group, id_of, parse_id, parse_optional_id, parse_uri, user_in};
use crate::outbound::{self, own_request_to};
use crate::rejection::Rejection;
use crate::state::{Context, Purpose};
use crate::target;
use std::collections::BTreeSet;
use talkplane_directory::{ClientKey, GroupKey, Id, PartnerKey, UserKey};
use talkplane_mcptt::{PartnerRequest, Refusal};
use talkplane_sip::mcptt::{Body, Info, Presence, Tuple};
use talkplane_sip::{Message, random_token};

/// The most of one such partner's groups that one user may be in. Each takes a mirror of its own.
const MAX_GROUPS: usize = 256;

/// Whom such a partner's INVITE or MESSAGE is from, and the group that it is about.
pub(super) fn sender_and_group(
    cx: &mut Context,
    partner: PartnerKey,
    message: &Message,
    info: &Info,
) -> Result<(ClientKey, GroupKey), Rejection> {
    let named = parse_optional_id("mcptt-calling-group-id", info.calling_group.as_deref())?;
    if let Some(id) = named.filter(|id| cx.directory().partner_of(id) == Some(partner)) {
        let invitee = info.request_uri.as_deref().unwrap_or(message.uri());
        let invitee = user_in(cx.directory(), "mcptt-request-uri", invitee)?;
        let mirror = cx.system.mirror_to(partner, &id, invitee)?;
        return Ok((target::speaker(cx, partner, info, Some(mirror))?, mirror));
    }
    let named = info.request_uri.as_deref().or(info.calling_group.as_deref());
    let group = target::group(cx, cx.directory().trunk_client(partner), message, named)?;
    Ok((member(cx, partner, info)?, group))
}

/// Takes a publication of one user's affiliation to one group of ours. `None` if it is not of that form.
pub(super) fn affiliate(
    cx: &mut Context,
    partner: PartnerKey,
    message: &Message,
    info: &Info,
) -> Result<Option<Message>, Rejection> {
    cx.system.note_publishing(partner);
    let named = info.request_uri.as_deref().map(|uri| parse_uri("mcptt-request-uri", uri));
    let Some(group) = named.transpose()?.and_then(|uri| find_group(cx.directory(), &uri)) else {
        return Ok(None);
    };
    let expiry = parse_expiry(message.header("Expires"))?.unwrap_or(Presence::FOREVER);
    let (client, id) = (member(cx, partner, info)?, cx.directory().group(group).id.clone());
    cx.directory().membership(group, client.user).ok_or(Refusal::NotMember)?;
    let others = cx.view().affiliations(client).into_iter().map(|(own, _)| own.clone());
    let mut wanted = Vec::from_iter(others.filter(|own| *own != id));
    wanted.extend((expiry > 0).then_some(id));
    cx.system.set_affiliations(client, &[client], &wanted)?;
    Ok(Some(message.response(200).with("Expires", expiry).with("SIP-ETag", random_token())))
}

/// The partner's user that a request is from, who has legs of its own.
pub(super) fn member(
    cx: &mut Context,
    partner: PartnerKey,
    info: &Info,
) -> Result<ClientKey, Rejection> {
    let missing = || Rejection::new(400, "mcptt-calling-user-id is missing");
    let id = parse_id("mcptt-calling-user-id", info.calling_user.as_deref().ok_or_else(missing)?)?;
    Ok(cx.system.foreign_member(partner, &id)?)
}

/// Tells such a partner of each group that a user has entered or left. Its verdict comes with the user's call.
pub(super) fn publish(cx: &mut Context, partner: PartnerKey, user: UserKey, groups: &BTreeSet<Id>) {
    if groups.len() > MAX_GROUPS {
        let (user, partner) =
            (id_of(cx.directory(), user), &cx.directory().partner(partner).domain);
        tracing::warn!(%user, %partner, "a user is affiliated to only {MAX_GROUPS} of a partner's groups");
    }
    let granted = BTreeSet::from_iter(groups.iter().take(MAX_GROUPS).cloned());
    cx.links.publications(partner).set(user, &granted);
    publish_due(cx, partner);
    let request = PartnerRequest::Affiliate { user, groups: groups.clone() };
    let granted = granted.into_iter().map(|id| (id, false)).collect();
    cx.system.partner_answered(partner, &request, Ok(granted));
}

/// Takes the end of one PUBLISH, and sends the next.
pub(crate) fn published(cx: &mut Context, partner: PartnerKey) {
    if cx.directory().partners().any(|(own, _)| own == partner) {
        cx.links.publications(partner).finish();
        publish_due(cx, partner);
    }
}

fn publish_due(cx: &mut Context, partner: PartnerKey) {
    let trunk = cx.directory().trunk_client(partner);
    while let Some((flow, request)) = own_request_to(cx, "PUBLISH", trunk)
        && let Some((user, group, is_entered)) = cx.links.publications(partner).next()
    {
        let user = id_of(cx.directory(), user);
        let info = Info::with(|info| {
            (info.request_uri, info.calling_user) = (Some(group.to_string()), Some(user.clone()))
        });
        let entered = Vec::from_iter(is_entered.then(|| (group.to_string(), None)));
        let tuple = Tuple { client: user, groups: entered, aliases: Vec::new() };
        let request = outbound::for_mcptt(request)
            .with("Event", "presence")
            .with("Expires", if is_entered { Presence::FOREVER } else { 0 })
            .with_parts([info.part(), Presence::new(group.to_string(), vec![tuple]).part()]);
        outbound::send(cx, flow, request, Purpose::Publication(partner), trunk);
    }
}

/// Whether a client is such a partner, or one of its users.
pub(crate) fn is_foreign(cx: &Context, client: ClientKey) -> bool {
    cx.directory().partner_behind(client).is_some_and(|partner| cx.view().is_foreign(partner))
}

/// Addresses an info about such a partner's own group to that group, as its controlling function expects.
pub(crate) fn address_to_group(cx: &Context, to: ClientKey, info: &mut Info) {
    let partner = cx.directory().partner_behind(to).filter(|_| is_foreign(cx, to));
    let group = info.calling_group.clone().and_then(|id| Id::try_from(id).ok());
    if partner.is_some() && group.is_some_and(|id| cx.directory().partner_of(&id) == partner) {
        info.request_uri = info.calling_group.take();
    }
}
