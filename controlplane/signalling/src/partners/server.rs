//! A partner's requests outside any dialog.

use super::foreign;
use super::link::{follow, hear_from, turn_to};
use crate::auth::{authenticate, check_certificate, partner_at};
use crate::bodies::{groups_in, indicators_in, list_part, participants_in, position_in};
use crate::invite::private::{Addressing, is_private};
use crate::invite::server::{call_group, call_private};
use crate::message::{call_back, call_back_in, regroup, signal};
use crate::names::{id_of, parse_id, parse_optional_id, uri_in};
use crate::quota;
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::Context;
use crate::target::{self, GroupTarget, speaker};
use talkplane_directory::{ClientKey, GroupKey, Id, PartnerKey};
use talkplane_mcptt::{Refusal, Roster};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{Body, FUNCTION, Info, Presence, Regroup, ResourceList, Tuple};
use talkplane_sip::{Incoming, Message};

/// The domain of the other system that a request outside any dialog says it is from, if it does.
pub(crate) fn claimed_domain(cx: &Context, request: &Incoming) -> Option<String> {
    let from =
        uri_in(&request.message, "From").ok().filter(|_| request.message.tag("To").is_none())?;
    if from.user == FUNCTION && from.host != cx.settings.domain {
        return Some(from.host);
    }
    // Another vendor's functions have identities of their own, in its domain or below.
    let partner = cx.directory().partner(partner_at(cx, request.flow)?);
    let is_below = from
        .host
        .strip_suffix(&partner.domain.0)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
    let is_identity = partner.identity.as_ref().is_some_and(|own| own.domain() == from.host);
    ((is_below || is_identity) && from.host != cx.settings.domain).then(|| partner.domain.0.clone())
}

/// Handles a request from the system of this domain. Any but a partner is refused.
pub(crate) fn handle(cx: &mut Context, request: &Request, domain: &str) -> Result<(), Rejection> {
    let is_there = |&partner: &PartnerKey| cx.links.is_at(partner, request.flow);
    let unknown =
        || Rejection::new(403, "100 no partner of this system has that domain and address");
    let partner = cx.directory().find_partner(domain).filter(is_there).ok_or_else(unknown)?;
    check_certificate(cx.directory(), request, partner)?;
    let trunk_user = cx.directory().trunk_client(partner).user;
    if cx.directory().partner(partner).password_hash.is_some() {
        authenticate(cx, request, Some(trunk_user))?;
    }
    let message = &request.message;
    turn_to(cx, partner, request.flow);
    hear_from(cx, partner, message);
    if cx.view().is_clustered() {
        follow(cx, partner, request.flow);
    }
    quota::admit(cx, request, trunk_user)?;
    let info = Info::of(message)?;
    let parts = match message.method() {
        "OPTIONS" => Vec::new(),
        "INVITE" if is_private(&info) => {
            let client = speaker(cx, partner, &info, None)?;
            return call_private(cx, request, &info, client, Addressing::Listed);
        }
        "INVITE" => {
            let (client, group) = speaker_on_group(cx, partner, message, &info)?;
            return call_group(cx, request, &info, client, GroupTarget::Existing(group));
        }
        "PUBLISH"
            if cx.view().is_foreign(partner)
                && let Some(response) = foreign::affiliate(cx, partner, message, &info)? =>
        {
            cx.transactions.confirm(request, response);
            return Ok(());
        }
        "PUBLISH" => affiliate(cx, partner, message, &info)?,
        "MESSAGE" => take_message(cx, partner, message, &info).map(|()| Vec::new())?,
        _ => return Err(Rejection::new(403, "100 a partner may not make this request")),
    };
    let response = cx.links.stamp(partner, message.response(200)).with_parts(parts);
    cx.transactions.confirm(request, response);
    Ok(())
}

/// The user that a partner speaks for, and the group that its request is about.
fn speaker_on_group(
    cx: &mut Context,
    partner: PartnerKey,
    message: &Message,
    info: &Info,
) -> Result<(ClientKey, GroupKey), Rejection> {
    if cx.view().is_foreign(partner) {
        return foreign::sender_and_group(cx, partner, message, info);
    }
    let named = info.calling_group.as_deref().or(info.request_uri.as_deref());
    let group = target::group(cx, cx.directory().trunk_client(partner), message, named)?;
    Ok((speaker(cx, partner, info, Some(group))?, group))
}

/// Affiliates a partner's user. The answer lists the groups that it is in, and which of them are chats.
fn affiliate(
    cx: &mut Context,
    partner: PartnerKey,
    message: &Message,
    info: &Info,
) -> Result<Vec<Part>, Rejection> {
    let client = if cx.view().is_foreign(partner) {
        foreign::member(cx, partner, info)?
    } else {
        speaker(cx, partner, info, None)?
    };
    let wanted = groups_in(&message.read::<Presence>()?.unwrap_or_default().tuples);
    cx.system.set_affiliations(client, &[client], &wanted)?;

    let (directory, affiliations) = (cx.directory(), cx.view().affiliations(client));
    let granted = affiliations.into_iter().map(|(id, _)| id).filter(|id| wanted.contains(id));
    let is_chat = |id: &&Id| {
        directory.find_group(id.as_str()).is_some_and(|own| directory.group(own).is_chat())
    };
    let chats = list_part(granted.clone().filter(is_chat));
    let groups = granted.map(|id| (id.to_string(), Some("affiliated".into()))).collect();
    let user = id_of(directory, client.user);
    let tuple = Tuple { client: user.clone(), groups, aliases: Vec::new() };
    Ok(vec![Presence::new(user, vec![tuple]).part(), chats])
}

fn take_message(
    cx: &mut Context,
    partner: PartnerKey,
    message: &Message,
    info: &Info,
) -> Result<(), Rejection> {
    if let Some(body) = message.read::<Regroup>()? {
        let client = speaker(cx, partner, info, None)?;
        return regroup(cx, client, &body, info).map(drop);
    }
    if let Some(step) = call_back_in(info) {
        let client = speaker(cx, partner, info, None)?;
        return call_back(cx, client, step, message, info);
    }
    let group = || parse_id("mcptt-request-uri", info.request_uri.as_deref().unwrap_or_default());
    // TS 24.379 17.4.5.2.1 looks for some of these among the response types.
    let change = match info.new_request_type.as_deref().or(info.new_response_type.as_deref()) {
        Some(Info::USERS) => Roster::Whole,
        Some(Info::USERS_ADDED) => Roster::Added,
        Some(Info::USERS_REMOVED) => Roster::Removed,
        Some(Info::AD_HOC_RELEASED) => {
            return group().map(|group| cx.system.partner_released(partner, &group));
        }
        Some(Info::GET_USERS) => {
            let mut participants = participants_in(message, info)?;
            participants.centre = position_in(message)?;
            let template =
                parse_optional_id("preconfigured-group-id", info.preconfigured_group.as_deref())?;
            return Ok(cx.system.host_ad_hoc(partner, &group()?, participants, template)?);
        }
        Some(_) => return Err(Refusal::AdHocUnsupported.into()),
        None => {
            let (client, group) = speaker_on_group(cx, partner, message, info)?;
            return signal(cx, client, group, indicators_in(info, cx.directory())?, message, info);
        }
    };
    let ResourceList(users) = message.read()?.unwrap_or_default();
    let users: Vec<_> =
        users.iter().map(|user| parse_id("the list", user)).collect::<Result<_, _>>()?;
    Ok(cx.system.take_roster(partner, &group()?, change, &users)?)
}
