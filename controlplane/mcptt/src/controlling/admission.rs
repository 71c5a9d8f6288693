//! Who may start or join a group's call (TS 23.379 10.6.2.3.1.1.2 step 3, TS 24.379 10.1.1.4.2).

use super::access::check_may_start;
use super::broadcast::{check_broadcaster, must_give_way};
use super::emergency::check_declaration;
use super::invitation::has_room_for_call;
use super::state::{Call, Context};
use crate::refusal::Refusal;
use crate::request::GroupCallRequest;
use crate::rights::{require, require_service};
use std::collections::BTreeSet;
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, GroupKey, Id, Model, Permission, Service, UserKey};

/// Judges a request that would join the `running` call, or else start one.
pub(super) fn admit(
    cx: &Context,
    request: &GroupCallRequest,
    running: Option<&Call>,
) -> Result<(), Refusal> {
    let (client, key, indicators) = (request.call.client, request.group, request.call.indicators);
    let (user, group) = (cx.directory.user(client.user), cx.directory.group(key));
    let starts = running.is_none();
    if starts {
        check_may_start(cx, indicators.priority().max(cx.emergencies.priority(key)))?;
    }
    if cx.directory.is_from_controlling_system(client, key) {
        let has_uplink = cx.calls.leg_in(key, cx.directory.serving_client(client)).is_some();
        return if has_uplink { Err(Refusal::Crossed) } else { Ok(()) };
    }
    if group.is_ad_hoc() {
        if !user.is_partner && !cx.is_affiliated(client, key) {
            return Err(Refusal::NotAffiliated);
        }
    } else if request.model.is_some_and(|model| model != group.model) {
        return Err(Refusal::WrongModel(group.model));
    }
    check_declaration(cx, client.user, key, indicators)?;
    if request.call.answer_mode.force_answer {
        require(user, Permission::ForceAnswer)?;
    }
    if request.broadcast || starts && group.broadcast {
        check_broadcaster(cx, client.user, key, starts)?;
    }
    // An emergency or imminent peril call affiliates by itself, and no limit or criterion stands in its way.
    if indicators.priority() > Tier::Normal {
        return Ok(());
    }
    check_member(cx, client, key, request.call.alias.as_ref())?;
    match running {
        Some(call) => check_room(cx, call, client),
        None => check_start(cx, client.user, key),
    }
}

/// Whether a group has the affiliated members that its call needs, to start and to go on.
pub(super) fn has_enough_affiliated(cx: &Context, key: GroupKey, caller: Option<UserKey>) -> bool {
    let group = cx.directory.group(key);
    let is_there = |user: UserKey| {
        Some(user) == caller || cx.clients.of(user).any(|client| cx.is_affiliated(client, key))
    };
    let mut needed = group.must_be_affiliated.iter().map(|id| cx.directory.find_user(id.as_str()));
    if !needed.all(|user| user.is_some_and(is_there)) {
        return false;
    }
    // This is asked whenever a member goes, so it counts no further than it must.
    let mut users = BTreeSet::from_iter(caller);
    users.len() >= group.min_affiliated
        || cx.clients.members(key, &cx.directory).any(|client| {
            users.insert(client.user);
            users.len() >= group.min_affiliated
        })
}

/// The checks of a user's own profile, alias and affiliation.
fn check_member(
    cx: &Context,
    client: ClientKey,
    key: GroupKey,
    alias: Option<&Id>,
) -> Result<(), Refusal> {
    let (user, group) = (cx.directory.user(client.user), cx.directory.group(key));
    let service = match group.model {
        _ if group.is_ad_hoc() => Service::Adhoc,
        Model::Chat => Service::Chat,
        Model::Prearranged => Service::Prearranged,
    };
    require_service(user, service)?;
    if alias.is_some_and(|alias| !cx.aliases.is_active(client.user, alias, &cx.directory)) {
        return Err(Refusal::AliasNotActive);
    }
    if !user.is_partner && !cx.is_affiliated(client, key) {
        let affiliates_implicitly = group.is_chat() || group.broadcast;
        if !affiliates_implicitly {
            return Err(Refusal::NotAffiliated);
        }
        cx.clients.check_room_to_affiliate(client.user, key, &cx.directory)?;
    }
    if has_room_for_call(cx, client.user, key) { Ok(()) } else { Err(Refusal::TooManyCalls) }
}

fn check_room(cx: &Context, call: &Call, client: ClientKey) -> Result<(), Refusal> {
    let has_leg = call.leg_of(cx.directory.serving_client(client)).is_some();
    let is_full = call.legs().len() >= call.policy.max_participants;
    if is_full && !has_leg { Err(Refusal::CallIsFull) } else { Ok(()) }
}

fn check_start(cx: &Context, user: UserKey, group: GroupKey) -> Result<(), Refusal> {
    if !cx.directory.membership(group, user).is_some_and(|membership| membership.initiator) {
        Err(Refusal::NotInitiator)
    } else if cx.emergencies.priority(group) > Tier::Normal {
        Ok(())
    } else if must_give_way(cx, group) {
        Err(Refusal::BroadcastRuns)
    } else if !has_enough_affiliated(cx, group, Some(user)) {
        Err(Refusal::StartCriteria)
    } else {
        Ok(())
    }
}
