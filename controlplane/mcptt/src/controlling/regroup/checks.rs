//! Whether a regroup may be formed.

use crate::controlling::state::Context;
use crate::refusal::Refusal;
use crate::request::RegroupRequest;
use crate::rights::require;
use std::collections::BTreeSet;
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, Id, PartnerKey, Permission};

/// The partners that a regroup of ours names groups or users of.
pub(super) fn named_partners(cx: &Context, request: &RegroupRequest) -> BTreeSet<PartnerKey> {
    if !cx.directory.is_local(request.client) {
        return BTreeSet::new();
    }
    let named = request.groups.iter().chain(&request.users);
    named.filter_map(|id| cx.directory.partner_of(id)).collect()
}

/// Whether a client may form regroups at all, which it is told before anything else.
pub(crate) fn check_creator(cx: &Context, client: ClientKey) -> Result<(), Refusal> {
    cx.clients.require(client)?;
    require(cx.directory.user(client.user), Permission::Regroup)
}

/// Whether this system would form a regroup.
pub(crate) fn check(cx: &Context, request: &RegroupRequest) -> Result<(), Refusal> {
    check_creator(cx, request.client)?;
    let (directory, from) = (&cx.directory, cx.directory.partner_behind(request.client));
    let is_in_our_domain = |id: &Id| id.domain() == directory.domain().0;
    let is_elsewhere =
        |id: &Id| directory.partner_of(id).is_some() || from.is_some() && !is_in_our_domain(id);

    // A partner finds a regroup's controlling system by its domain.
    let spans_systems = !named_partners(cx, request).is_empty();
    if directory.partner_of(&request.id) != from || spans_systems && !is_in_our_domain(&request.id)
    {
        return Err(Refusal::OutsideDomain);
    } else if directory.is_taken(request.id.as_str()) || cx.regroups.is_proposed(&request.id) {
        return Err(Refusal::RegroupIdTaken);
    } else if cx.regroups.is_full() {
        return Err(Refusal::NoCapacity);
    }
    if from.is_none() {
        let exists = |id: &Id| is_elsewhere(id) || directory.find_user(id.as_str()).is_some();
        if request.template.as_ref().is_some_and(|id| directory.find_group(id.as_str()).is_none()) {
            return Err(Refusal::NoSuchTemplate);
        } else if request.groups.is_empty() && !request.users.iter().any(exists) {
            return Err(Refusal::Unreachable);
        }
    }
    request.groups.iter().try_for_each(|id| check_constituent(cx, id, is_elsewhere(id)))
}

fn check_constituent(cx: &Context, id: &Id, is_elsewhere: bool) -> Result<(), Refusal> {
    let Some(key) = cx.directory.find_group(id.as_str()) else {
        return if is_elsewhere { Ok(()) } else { Err(Refusal::NoSuchGroup) };
    };
    let group = cx.directory.group(key);
    if group.template {
        Err(Refusal::Template)
    } else if group.disabled {
        Err(Refusal::Disabled)
    } else if cx.directory.is_temporary(key) || cx.regroups.containing(key).is_some() {
        Err(Refusal::Regrouped)
    } else if cx.emergencies.priority(key) == Tier::Emergency {
        Err(Refusal::ConstituentInEmergency)
    } else {
        Ok(())
    }
}
