//! What regroups, ad hoc groups and mirrors share: the server chooses their members, and removes them.

use super::journal::note_group_change;
use super::state::Context;
use crate::effect::{Effect, Notification};
use crate::outbox::{Message, Timer};
use std::collections::BTreeSet;
use talkplane_directory::{ClientKey, GroupKey};

/// Makes a client a member, and has it brought into the group's call.
pub(super) fn enrol(cx: &mut Context, client: ClientKey, group: GroupKey, is_required: bool) {
    cx.directory.add_member(group, client.user, is_required);
    cx.clients.affiliate(client, group, &cx.directory, &mut cx.out);
    cx.out.send(Message::Available(client));
}

/// Takes a client out of a group. Its user stays a member while it has another client there.
pub(super) fn disenrol(cx: &mut Context, client: ClientKey, group: GroupKey) {
    cx.clients.deaffiliate(client, group, &cx.directory, &mut cx.out);
    if cx.clients.of(client.user).all(|other| !cx.clients.is_in(other, group)) {
        cx.directory.remove_member(group, client.user);
    }
}

/// Removes a group that has no call from every part. Returns the clients that were in it.
pub(super) fn remove_group(cx: &mut Context, group: GroupKey) -> BTreeSet<ClientKey> {
    let members = cx.audience(group);
    cx.selections.forget_group(group, &mut cx.clients, &cx.directory, &mut cx.out);
    for &member in &members {
        cx.clients.set_affiliated(member, group, false);
        cx.out.effect(Effect::PresenceChanged(member.user));
    }
    cx.aliases.forget_group(group);
    cx.emergencies.forget_group(group);
    cx.partners.forget_group(group, &cx.directory);
    for timer in [Timer::EmergencyDuration, Timer::AdHocIdle, Timer::Roster] {
        cx.out.stop(timer(group));
    }
    note_group_change(cx, group);
    cx.directory.remove_group(group);
    members
}

/// Tells a client of a regroup, if the group is one.
pub(super) fn notify_regroup(cx: &mut Context, client: ClientKey, group: GroupKey) {
    if let Some(regroup) = cx.regroups.get(group) {
        let (notice, broadcast) = (regroup.notice.clone(), cx.directory.group(group).broadcast);
        cx.out.notify(client, Notification::Regroup { notice, broadcast });
    }
}
