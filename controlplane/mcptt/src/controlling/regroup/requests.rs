//! Requests to form and cancel regroups, and partners' answers to them.

use super::checks::{check, check_creator, named_partners};
use super::formation::{dissolve, form, notice_of};
use crate::controlling::state::{Context, Proposal};
use crate::effect::{Effect, Notification, PartnerRequest, RegroupNotice, RequestId};
use crate::outbox::Message;
use crate::refusal::Refusal;
use crate::request::RegroupRequest;
use std::sync::Arc;
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, GroupKey, Id, PartnerKey};

/// Takes a request (10.6.2.9.2.1, 10.6.2.9.3.1, 10.6.2.10.2, 10.6.2.12.2.1). One that gets an ID waits for partners.
pub(crate) fn request(
    cx: &mut Context,
    request: RegroupRequest,
) -> Result<Option<RequestId>, Refusal> {
    if let Some(key) = repeated(cx, &request) {
        cx.rosters.report_whole(key, &cx.clients, &cx.directory, &mut cx.out);
        return Ok(None);
    }
    check(cx, &request)?;
    let awaited = named_partners(cx, &request);
    if awaited.is_empty() {
        form(cx, &request, None);
        return Ok(None);
    } else if !awaited.iter().all(|&partner| cx.is_up(partner)) {
        return Err(Refusal::PartnerSilent);
    }
    let pending = cx.out.begin_request();
    let question = PartnerRequest::Regroup {
        notice: Arc::new(notice_of(cx, &request)),
        by: request.client.user,
        broadcast: false,
        merge: request.merge,
        only_check: true,
        request: Some(pending),
    };
    awaited.iter().for_each(|&partner| cx.out.effect(Effect::Ask(partner, question.clone())));
    cx.regroups.propose(pending, Proposal { request, awaited, is_formed: false });
    Ok(Some(pending))
}

/// Takes a partner's answer. Once all would accept the regroup is formed, and once all have it is confirmed.
pub(crate) fn partner_answered(
    cx: &mut Context,
    pending: RequestId,
    partner: PartnerKey,
    outcome: Result<(), Refusal>,
) {
    if let Err(refusal) = outcome {
        return fail(cx, pending, refusal);
    }
    let Some(Proposal { request, is_formed, .. }) = cx.regroups.consent(pending, partner) else {
        return;
    };
    if is_formed {
        return cx.out.conclude(pending, Ok(()));
    }
    // Things may have changed here meanwhile.
    if let Err(refusal) = check(cx, &request) {
        return cx.out.conclude(pending, Err(refusal));
    }
    form(cx, &request, Some(pending));
    let awaited = named_partners(cx, &request);
    cx.regroups.propose(pending, Proposal { request, awaited, is_formed: true });
}

/// Fails a request that waits for partners. One partner's refusal or silence undoes a regroup (10.6.2.9.3.3).
pub(crate) fn fail(cx: &mut Context, pending: RequestId, refusal: Refusal) {
    let formed = cx.regroups.withdraw(pending).filter(|proposal| proposal.is_formed);
    if let Some(key) = formed.and_then(|proposal| find(cx, &proposal.request.id)) {
        dissolve(cx, key);
    }
    cx.out.conclude(pending, Err(refusal));
}

/// Takes a cancellation (10.6.2.9.2.2, 10.6.2.9.3.2, 10.6.2.10.3, 10.6.2.12.2.2).
pub(crate) fn cancel(cx: &mut Context, client: ClientKey, id: &Id) -> Result<(), Refusal> {
    cx.clients.require(client)?;
    check_creator(cx, client).or(Err(Refusal::MayNotCancelRegroup))?;
    let key = find(cx, id).ok_or(Refusal::NoSuchRegroup)?;
    let controlling = cx.directory.group(key).controlling_system;
    let from = cx.directory.partner_behind(client);
    // Our own users may free their groups from a partner that has gone away.
    let is_orphaned = from.is_none() && controlling.is_some_and(|partner| !cx.is_up(partner));
    if controlling != from && !is_orphaned {
        return Err(Refusal::MayNotCancelRegroup);
    } else if from.is_none() && cx.emergencies.priority(key) == Tier::Emergency {
        return Err(Refusal::RegroupInEmergency);
    }
    dissolve(cx, key);
    Ok(())
}

/// Refuses a request for a regroup that was cancelled. Its client has missed the notice, and gets it again
/// (10.6.2.9.5.2).
pub(crate) fn check_not_cancelled(
    cx: &mut Context,
    client: ClientKey,
    id: &str,
) -> Result<(), Refusal> {
    let Some(id) = cx.regroups.cancelled(id) else { return Ok(()) };
    let notice = RegroupNotice::cancelling(id.clone());
    cx.out.notify(client, Notification::Regroup { notice, broadcast: false });
    cx.out.send(Message::Available(client));
    Err(Refusal::NoSuchRegroup)
}

fn find(cx: &Context, id: &Id) -> Option<GroupKey> {
    cx.directory.find_group(id.as_str()).filter(|&key| cx.regroups.contains(key))
}

/// The regroup that a partner tells of again, after the two have lost contact.
fn repeated(cx: &Context, request: &RegroupRequest) -> Option<GroupKey> {
    let key = find(cx, &request.id)?;
    let partner = cx.directory.partner_behind(request.client)?;
    let is_same = cx.partners.is_mirror(partner, key)
        && *cx.regroups.get(key)?.notice == notice_of(cx, request);
    is_same.then_some(key)
}
