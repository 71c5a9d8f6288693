//! A cluster that has had two leaders: what each leaves to the other while they are apart, and how they become one.
//!
//! What either has begun is kept. What only one has ended, such as an emergency, stays until it is ended again.

use super::casualties::{self, media_in, texts};
use super::failover::saved_session;
use super::records::{json, numbered, parsed};
use super::users;
use crate::invite::reoffer;
use crate::state::{Context, Reoffer};
use std::collections::{BTreeMap, BTreeSet};
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_mcptt::{Clocks, LeaveReason, NodeId};
use talkplane_store::{Record, Table};

/// Forgets the sessions on a media node. They go first, so that their calls' ends find nobody to tell.
pub(crate) fn abandon(cx: &mut Context, node: NodeId) {
    let sessions = cx.view().sessions_relying_on(node);
    sessions.iter().for_each(|&id| _ = cx.sessions.remove(id));
    sessions.into_iter().for_each(|id| cx.system.leave(id, LeaveReason::Lost));
}

pub(crate) fn running_records(cx: &Context, clocks: Clocks) -> Vec<Record> {
    let calls = BTreeSet::from_iter(cx.sessions.ids().filter_map(|id| cx.view().call_id_in(id)));
    let call = |id: CallId| {
        ((Table::Calls, id.0.to_string()), json(cx.system.snapshots().call(id, clocks)))
    };
    let session = |id: LegId| ((Table::Sessions, id.0.to_string()), json(saved_session(cx, id)));
    calls.into_iter().map(call).chain(cx.sessions.ids().map(session)).collect()
}

/// Takes up the other leader's regroups, registrations, ad hoc groups and emergencies.
pub(crate) fn merge_state(cx: &mut Context, changes: &[Record], clocks: Clocks) {
    for (_, ceiling) in parsed(changes, Table::Counters) {
        cx.system.skip_ids(ceiling);
    }
    for (_, saved) in parsed(changes, Table::Regroups) {
        cx.system.restore_regroup(saved);
    }
    for (id, saved) in parsed(changes, Table::Presence) {
        users::merge(cx, id, saved, clocks);
    }
    for (_, saved) in parsed(changes, Table::AdHocGroups) {
        cx.system.restore_ad_hoc_group(saved);
    }
    for (_, saved) in parsed(changes, Table::Emergencies) {
        cx.system.merge_emergency(saved);
    }
}

/// Ends the other leader's own sessions, and invites their users to the one call of each group.
pub(crate) fn merge_calls(
    cx: &mut Context,
    changes: &[Record],
    running: &[Record],
    clocks: Clocks,
) {
    let mut members = BTreeMap::<CallId, BTreeSet<_>>::new();
    for (_, json) in
        texts(running, Table::Sessions).filter(|(id, _)| cx.sessions.get(LegId(*id)).is_none())
    {
        if let Some((call, media)) = media_in(json).and_then(|media| Some((media.call()?, media))) {
            members.entry(call).or_default().insert(media.user().clone());
        }
    }
    casualties::write_off(cx, running, clocks.0, clocks);
    for (id, saved) in numbered(running, Table::Calls) {
        cx.system.merge_call(saved, members.remove(&CallId(id)).unwrap_or_default());
    }
    // A client that both have had may have been told of the other's media last.
    for (id, _) in texts(changes, Table::Sessions) {
        reoffer::request(cx, LegId(id), Reoffer::default());
    }
    // The other half's clients have been out of reach. Our requests to them have backed off, or have timed out.
    cx.transactions.repeat_unanswered();
    cx.system.invite_absentees();
}
