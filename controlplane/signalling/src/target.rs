//! Whom a request is for: which group, which new ad hoc group (TS 24.379 clause 17), and whom a partner speaks for.

use crate::bodies::{participants_in, position_in};
use crate::names::{find_group, is_ours, parse_id, parse_optional_id, parse_uri};
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::{Context, Deferred};
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, GroupKey, PartnerKey};
use talkplane_mcptt::{Refusal, call_named};
use talkplane_sip::mcptt::{Body, Info, ResourceList};
use talkplane_sip::{Message, Uri};

/// The group of a call or an alert.
#[derive(Clone, Copy)]
pub(crate) enum GroupTarget {
    Existing(GroupKey),
    /// An ad hoc group that the request has just formed, and of which partners have yet to be told.
    NewAdHoc(GroupKey),
}

impl GroupTarget {
    pub(crate) fn key(self) -> GroupKey {
        let (Self::Existing(group) | Self::NewAdHoc(group)) = self;
        group
    }
}

/// Finds or forms the group of a client's call or alert, of which `message` is the part that names it.
///
/// `None` means that the request now waits for a partner to say whether the client is a member.
pub(crate) fn resolve(
    cx: &mut Context,
    request: &Request,
    client: ClientKey,
    message: &Message,
    info: &Info,
    priority: Tier,
) -> Result<Option<GroupTarget>, Rejection> {
    if let Some(target) = ad_hoc_target(cx, client, message, info, priority)? {
        return Ok(Some(target));
    }
    let named = parse_id("mcptt-request-uri", info.request_uri.as_deref().unwrap_or(message.uri()));
    if let (Ok(id), None) = (named, request.resumed_for)
        && let Some(pending) = cx.system.inquire(client.user, &id)?
    {
        cx.transactions.respond(request, request.message.response(100));
        cx.deferred.insert(pending, Deferred::Inquiry((**request).clone(), client));
        return Ok(None);
    }
    Ok(Some(GroupTarget::Existing(group(cx, client, message, info.request_uri.as_deref())?)))
}

/// The group that a request is for: by session identity, by the URI that its info has `named`, or by Request-URI.
pub(crate) fn group(
    cx: &mut Context,
    client: ClientKey,
    message: &Message,
    named: Option<&str>,
) -> Result<GroupKey, Rejection> {
    let request_uri = parse_uri("the Request-URI", message.uri())?;
    if let Some(call) = call_named(&request_uri.user) {
        let group = cx.view().call(call).and_then(|call| call.session_type.group());
        return Ok(group.ok_or(Refusal::NoSuchCall)?);
    }
    let uri = named.map_or(Ok(request_uri), |text| parse_uri("mcptt-request-uri", text))?;
    let mirror = cx.directory().find_mirror_for(client.user, &uri.identity());
    if let Some(group) = mirror.or_else(|| find_group(cx.directory(), &uri)) {
        return Ok(group);
    }
    cx.system.check_not_cancelled(client, &uri.identity())?;
    if is_ours(cx.directory(), &uri) {
        return Err(Refusal::NoSuchGroup.into());
    }
    Err(Rejection::new(404, "142 the group is not in a domain that this server knows"))
}

/// The user that a partner speaks for, or else the partner itself.
pub(crate) fn speaker(
    cx: &mut Context,
    partner: PartnerKey,
    info: &Info,
    group: Option<GroupKey>,
) -> Result<ClientKey, Rejection> {
    let id = parse_optional_id("mcptt-calling-user-id", info.calling_user.as_deref())?;
    Ok(cx.system.partner_user(partner, id.as_ref(), group)?)
}

/// The refusal of an ad hoc request that selects its participants in two ways.
pub(crate) fn both_list_and_criteria() -> Rejection {
    Rejection::new(403, "187 the request has both a list and criteria")
}

/// The ad hoc group that a request forms or names, if it is about one.
fn ad_hoc_target(
    cx: &mut Context,
    client: ClientKey,
    message: &Message,
    info: &Info,
    priority: Tier,
) -> Result<Option<GroupTarget>, Rejection> {
    let uri = info.request_uri.as_deref().and_then(|uri| Uri::parse(uri).ok());
    let named = uri.and_then(|uri| find_group(cx.directory(), &uri));
    let says_ad_hoc = info.session_type.as_deref() == Some("adhoc")
        || info.adhoc_alert.or(info.adhoc_emergency).is_some();
    let has_list = message.part(ResourceList::MEDIA_TYPE).is_ok_and(|part| part.is_some());
    let selects = has_list || info.criteria.is_some();

    // Some clients call it prearranged, but then it has a list and no group.
    if selects && (says_ad_hoc || named.is_none()) {
        cx.view().check_ad_hoc_initiator(client.user, priority)?;
        if has_list && info.criteria.is_some() {
            return Err(both_list_and_criteria());
        }
        let (participants, position) = (participants_in(message, info)?, position_in(message));
        let is_secured = info.end_to_end_security == Some(true);
        let group = cx.system.form_ad_hoc(
            client,
            participants,
            position.unwrap_or_default(),
            is_secured,
        )?;
        return Ok(Some(GroupTarget::NewAdHoc(group)));
    }
    let rejoins = Uri::parse(message.uri()).is_ok_and(|uri| call_named(&uri.user).is_some());
    if !says_ad_hoc || rejoins {
        return Ok(None);
    }
    match named.filter(|&group| cx.directory().group(group).is_ad_hoc()) {
        Some(group) => Ok(Some(GroupTarget::Existing(group))),
        None if info.request_uri.is_some() => Err(Refusal::NoSuchAdHocGroup.into()),
        None => {
            cx.view().check_ad_hoc_initiator(client.user, priority)?;
            Err(Refusal::NobodyMatches.into())
        }
    }
}
