//! Who may make a private call, and whom it reaches (TS 24.379 11.1.1.3, 11.1.1.4.2).

use crate::controlling::state::Context;
use crate::media::{Codecs, MediaPolicy, SecurityPolicy};
use crate::refusal::Refusal;
use crate::request::{AnswerMode, Callees};
use crate::rights::{require, require_service};
use std::collections::BTreeSet;
use talkplane_directory::{ClientKey, Id, Permission, Protection, Service, UserKey};

/// The most users that one first-to-answer call rings.
const MAX_CALLEES: usize = 64;

/// Whom a request reaches.
pub(super) struct Reach {
    /// The users who are called, or a partner's functional alias.
    pub(super) callees: Vec<Id>,
    /// The clients to invite: ours, and partners' trunk clients.
    pub(super) clients: Vec<ClientKey>,
    /// The functional alias by which they are called.
    pub(super) alias: Option<Id>,
}

/// What a new private call allows its caller to negotiate.
pub(crate) fn media_policy(cx: &Context, has_floor_control: bool) -> MediaPolicy {
    let security = match cx.private_policy.protection {
        Protection::None => SecurityPolicy::Open,
        Protection::Hop => SecurityPolicy::Hop,
        Protection::EndToEnd => SecurityPolicy::EndToEnd(None),
    };
    MediaPolicy { codecs: Codecs::ALL, security, queueing: true, has_floor_control }
}

/// The checks of the caller's own profile, in the standard's order (11.1.1.3.1.1).
pub(crate) fn check_caller(
    cx: &Context,
    client: ClientKey,
    callees: &Callees,
    mode: AnswerMode,
) -> Result<(), Refusal> {
    cx.clients.require(client)?;
    let caller = cx.directory.user(client.user);
    let most = if callees.is_first_to_answer && !callees.is_alias { MAX_CALLEES } else { 1 };
    if !(1..=most).contains(&callees.ids.len()) || callees.ids.iter().all(|id| *id == caller.id) {
        return Err(Refusal::CalleeUndetermined);
    }
    require(caller, Permission::PrivateCall)?;
    if callees.is_first_to_answer {
        require_service(caller, Service::FirstToAnswer)?;
    }
    match mode.manual_answer {
        Some(false) => require_service(caller, Service::PrivateAutomatic)?,
        Some(true) => require_service(caller, Service::PrivateManual)?,
        None => {}
    }
    let is_by_alias = callees.is_alias || confirmed_alias(cx, callees).is_some();
    if !is_by_alias && !callees.ids.iter().any(|id| caller.may_call(id)) {
        let is_several = callees.is_first_to_answer;
        return Err(if is_several {
            Refusal::NoPermittedCallee
        } else {
            Refusal::CalleeNotPermitted
        });
    }
    if mode.force_answer {
        require(caller, Permission::ForceAnswer)?;
    }
    Ok(())
}

/// The holder of one of our functional aliases that a private call goes to: the one who has had it longest.
pub(crate) fn alias_holder(cx: &Context, caller: UserKey, alias: &Id) -> Result<Id, Refusal> {
    holders(cx, caller, alias).next().ok_or(Refusal::CalleeUndetermined)
}

/// Whether a user is in as many private calls as it may be, beside any with `other`, which a new one replaces.
pub(super) fn is_at_limit(cx: &Context, user: UserKey, other: &Id) -> bool {
    let calls = cx.calls.legs_of_user(user).map(|leg| cx.calls[leg].call);
    let counted = calls.filter(|&id| {
        let call = &cx.calls[id];
        let is_with =
            |callee: &Id| callee == other || cx.directory.user(call.caller.user).id == *other;
        call.private().is_some_and(|private| !is_with(private.callee()))
    });
    BTreeSet::from_iter(counted).len() >= cx.directory.user(user).max_private_calls()
}

/// Whom a request reaches. A first-to-answer call leaves out whoever cannot be called.
pub(super) fn reach(
    cx: &Context,
    client: ClientKey,
    callees: &Callees,
    is_emergency: bool,
) -> Result<Reach, Refusal> {
    let caller = cx.directory.user(client.user);
    let (mut ids, mut alias) = (callees.ids.clone(), confirmed_alias(cx, callees).cloned());
    if callees.is_alias
        && let [named] = &callees.ids[..]
    {
        alias = Some(named.clone());
        if cx.directory.partner_of(named).is_none() {
            let most = if callees.is_first_to_answer { MAX_CALLEES } else { 1 };
            ids = holders(cx, client.user, named).take(most).collect();
        }
    }
    let mut seen = BTreeSet::new();
    ids.retain(|id| {
        *id != caller.id && (alias.is_some() || caller.may_call(id)) && seen.insert(id.clone())
    });

    let mut reach = Reach { callees: Vec::new(), clients: Vec::new(), alias };
    let mut refusal = Refusal::CalleeUndetermined;
    for id in ids {
        match clients_of(cx, client, &id, is_emergency) {
            Ok(clients) => {
                reach.callees.push(id);
                let new =
                    Vec::from_iter(clients.into_iter().filter(|own| !reach.clients.contains(own)));
                reach.clients.extend(new);
            }
            Err(_) if callees.is_first_to_answer => refusal = Refusal::Unreachable,
            Err(cause) => refusal = cause,
        }
    }
    if reach.clients.is_empty() { Err(refusal) } else { Ok(reach) }
}

/// The clients through which a sender reaches a user: the user's own, or its system's trunk client.
///
/// A partner reaches only our own users, so nothing passes through to a third system.
pub(super) fn route(cx: &Context, sender: ClientKey, id: &Id) -> Result<Vec<ClientKey>, Refusal> {
    if let Some(partner) = cx.directory.partner_of(id).filter(|_| cx.directory.is_local(sender)) {
        let trunk = vec![cx.directory.trunk_client(partner)];
        return if cx.is_up(partner) { Ok(trunk) } else { Err(Refusal::PartnerSilent) };
    }
    let user = cx.directory.find_user(id.as_str()).into_iter();
    let is_callable =
        |&client: &ClientKey| client != ClientKey::OPERATOR && cx.directory.is_local(client);
    let clients = Vec::from_iter(user.flat_map(|user| cx.clients.of(user)).filter(is_callable));
    if clients.is_empty() { Err(Refusal::CalleeAbsent) } else { Ok(clients) }
}

/// The clients to invite for one callee, after the checks of its profile (11.1.1.3.2). A partner checks its own.
fn clients_of(
    cx: &Context,
    caller: ClientKey,
    id: &Id,
    is_emergency: bool,
) -> Result<Vec<ClientKey>, Refusal> {
    let clients = route(cx, caller, id)?;
    if let Some(client) = clients.first().filter(|&&client| cx.directory.is_local(client)) {
        let (callee, from) = (cx.directory.user(client.user), &cx.directory.user(caller.user).id);
        require_service(callee, Service::ReceivePrivate)?;
        if !callee.takes_calls_from(from) {
            return Err(Refusal::CallerNotAccepted);
        } else if !is_emergency && is_at_limit(cx, client.user, from) {
            return Err(Refusal::CalleeBusy);
        }
    }
    Ok(clients)
}

/// The users who hold one of our functional aliases and are signed in, but for the caller.
fn holders<'a>(cx: &'a Context, caller: UserKey, alias: &Id) -> impl Iterator<Item = Id> + use<'a> {
    let holders = cx.aliases.holders(alias, &cx.directory);
    let present =
        holders.filter(move |&user| user != caller && cx.clients.of(user).next().is_some());
    present.map(|user| cx.directory.user(user).id.clone())
}

/// The alias by which a request says it has found its callee, if the callee does hold it.
///
/// Only a partner can tell that of its own users, so there the caller must be allowed to call the callee anyway.
fn confirmed_alias<'a>(cx: &Context, callees: &'a Callees) -> Option<&'a Id> {
    let (alias, [callee]) = (callees.called_alias.as_ref()?, &callees.ids[..]) else { return None };
    let mut holders = cx.aliases.holders(alias, &cx.directory);
    holders.any(|user| cx.directory.user(user).id == *callee).then_some(alias)
}
