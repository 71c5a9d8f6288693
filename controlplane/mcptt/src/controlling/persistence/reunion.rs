//! Taking up what another leader of the cluster has begun while the two were apart.

use super::restore::{caller, group_call, invite_displaced};
use crate::controlling::emergency::reinstate;
use crate::controlling::invitation::invite_all;
use crate::controlling::seating::open_call;
use crate::controlling::state::Context;
use crate::indicators::Indicators;
use crate::stored::{SavedCall, SavedEmergency};
use std::collections::BTreeSet;
use talkplane_dataplane::table::CallId;
use talkplane_directory::{Id, Position};

/// Declares and raises here whatever of a group's emergency state has only been there.
pub(crate) fn emergency(cx: &mut Context, saved: SavedEmergency) {
    let Some(group) = cx.directory.find_group(saved.group.as_str()) else { return };
    let priority = Indicators::of(saved.priority.into(), true);
    for id in &saved.declared {
        let user = cx.directory.recall_user(id);
        reinstate(cx, user, group, priority, None, None);
    }
    for alert in saved.alerts {
        let user = cx.directory.recall_user(&alert.user);
        let position = alert.position.and_then(|[north, east]| Position::from_degrees(north, east));
        reinstate(cx, user, group, Indicators::ALERT, alert.alias, position);
    }
}

/// Invites the members of the other leader's call to their group's call here, which starts if there is none.
pub(crate) fn call(cx: &mut Context, saved: SavedCall, members: BTreeSet<Id>) {
    let group = cx.directory.find_group(saved.group.as_str()).filter(|_| saved.private.is_none());
    let Some(group) = group else { return };
    let users = members.iter().filter_map(|id| cx.directory.find_user(id.as_str()));
    let clients = users.flat_map(|user| cx.clients.of(user));
    let clients = Vec::from_iter(clients.filter(|&client| cx.is_affiliated(client, group)));
    let running = cx.calls.id_of(group);
    if clients.is_empty() || saved.broadcast && running.is_none() {
        return;
    }
    let Some(id) = running.or_else(|| start(cx, &saved)) else {
        return tracing::warn!(group = %saved.group, "a call from isolation cannot be set up again");
    };
    for client in &clients {
        cx.calls[id].left.remove(&client.user);
    }
    cx.calls[id].displaced = clients;
    invite_displaced(cx, id);
    if running.is_none() && cx.calls.get(id).is_some() {
        invite_all(cx, id);
    }
}

pub(crate) fn invite_absentees(cx: &mut Context) {
    for id in cx.calls.ids() {
        // An emergency call's invitations may have pre-empted it.
        if cx.calls.get(id).is_some() {
            invite_all(cx, id);
        }
    }
}

fn start(cx: &mut Context, saved: &SavedCall) -> Option<CallId> {
    let caller = caller(cx, saved);
    let mut call = group_call(cx, saved, caller)?;
    call.importance = saved.importance;
    let plan = cx.planner().root(call.priority).ok()?;
    Some(open_call(cx, call, plan))
}
