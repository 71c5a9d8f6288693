//! Each user's standing emergency, imminent peril or alert, as operators see it.

use super::journal::target_id;
use super::state::{Context, Declaration};
use crate::indicators::EmergencyEvent;
use std::time::Instant;
use talkplane_dataplane::table::{CallId, Tier};
use talkplane_directory::{ClientKey, GroupKey, Id, Position, UserKey};

/// Where a declaration was made.
#[derive(Clone, Copy, Debug)]
pub(super) enum Scope {
    Group(GroupKey),
    PrivateCall(CallId),
}

/// A declaration that stands. It holds only until the next request.
#[derive(Clone, Copy, Debug)]
pub struct DeclarationKey {
    /// A number that no other has had, and that is higher for a later one.
    pub number: u64,
    /// The priority that its user has declared, which is normal for an alert alone.
    pub priority: Tier,
    pub(super) user: UserKey,
    pub(super) scope: Scope,
}

/// A declaration, with where its user is now.
#[derive(Debug)]
pub struct DeclarationStatus {
    pub number: u64,
    pub priority: Tier,
    pub has_alert: bool,
    pub user: Id,
    pub alias: Option<Id>,
    /// Its group, unless it is in a private call.
    pub group: Option<Id>,
    /// In a private call, the other party.
    pub other_party: Option<Id>,
    /// The private call, or the group's call if one runs.
    pub call: Option<CallId>,
    pub since: Instant,
    pub position: Option<Position>,
    /// How long ago that position was reported, if that is known.
    pub position_seconds: Option<u64>,
}

/// The declaration that a client has just made with an event.
pub(super) fn new(cx: &mut Context, client: ClientKey, event: &EmergencyEvent) -> Declaration {
    Declaration {
        number: cx.out.next_id(),
        since: cx.out.now(),
        alias: event.alias.clone(),
        fix: cx.clients.fix(client).filter(|_| event.position.is_some()),
    }
}

/// Every declaration that stands, in any order.
pub(super) fn all(cx: &Context) -> impl Iterator<Item = DeclarationKey> {
    let groups =
        cx.emergencies.groups().filter_map(|group| Some((group, cx.emergencies.get(group)?)));
    let in_groups = groups.flat_map(|(group, state)| {
        state.declarations.iter().map(move |(user, declaration)| DeclarationKey {
            number: declaration.number,
            priority: if state.declared.contains(&user) { state.priority } else { Tier::Normal },
            user,
            scope: Scope::Group(group),
        })
    });
    let calls = cx.calls.iter().filter_map(|(id, call)| Some((id, call.private()?)));
    let in_calls = calls.flat_map(|(id, private)| {
        private.declarations.iter().map(move |(user, declaration)| DeclarationKey {
            number: declaration.number,
            priority: if private.declared.contains(&user) { Tier::Emergency } else { Tier::Normal },
            user,
            scope: Scope::PrivateCall(id),
        })
    });
    in_groups.chain(in_calls)
}

/// Describes a declaration, with the latest position that any of its user's clients has reported.
pub(super) fn status(cx: &Context, key: DeclarationKey) -> Option<DeclarationStatus> {
    let DeclarationKey { number, priority, user, scope } = key;
    let (declarations, has_alert, group, other_party, call) = match scope {
        Scope::Group(group) => {
            let (state, id) = (cx.emergencies.get(group)?, &cx.directory.group(group).id);
            let has_alert = state.alerts.contains_key(&user);
            (&state.declarations, has_alert, Some(id), None, cx.calls.id_of(group))
        }
        Scope::PrivateCall(id) => {
            let call = cx.calls.get(id)?;
            let (private, caller) = (call.private()?, call.caller.user);
            let other =
                if caller == user { target_id(cx, call) } else { &cx.directory.user(caller).id };
            (&private.declarations, private.alerts.contains(&user), None, Some(other), Some(id))
        }
    };
    let (declaration, profile) = (declarations.get(user)?, cx.directory.user(user));
    // An alert says where its sender is whatever its privacy: that is its purpose.
    let is_followed = has_alert || profile.shares_location();
    let reports = cx.clients.of(user).filter(|_| is_followed).filter_map(|own| cx.clients.fix(own));
    let fix = declaration.fix.into_iter().chain(reports).max_by_key(|fix| fix.reported);
    Some(DeclarationStatus {
        number,
        priority,
        has_alert,
        user: profile.id.clone(),
        alias: declaration.alias.clone(),
        group: group.cloned(),
        other_party: other_party.cloned(),
        call,
        since: declaration.since,
        position: fix.map(|fix| fix.position),
        position_seconds: fix.and_then(|fix| fix.seconds_at(cx.out.now())),
    })
}
