//! What regroups, ad hoc groups and mirrors share: the server chooses their members, and removes them.

use super::journal::note_group_change;
use super::slices;
use super::state::Context;
use crate::effect::{Effect, Notification};
use crate::outbox::{Message, Timer};
use talkplane_directory::{ClientKey, GroupKey};

/// About what a group takes in memory, and what each of its members and of the IDs in its lists does.
const GROUP_BYTES: usize = 1024;
const MEMBER_BYTES: usize = 64;

/// The effect that has a group that was made at run time charged to its creator. `texts` are its lists and criteria.
pub(super) fn weigh<'a>(
    cx: &Context,
    group: GroupKey,
    creator: ClientKey,
    texts: impl Iterator<Item = &'a str>,
) -> Effect {
    let members = cx.clients.affiliated_to(group).count() * MEMBER_BYTES;
    // Each text is kept as it came, and in an index.
    let texts: usize = texts.map(|text| 2 * text.len() + MEMBER_BYTES).sum();
    Effect::GroupHeld { group, creator, bytes: GROUP_BYTES + members + texts }
}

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
pub(super) fn remove_group(cx: &mut Context, group: GroupKey) -> Vec<ClientKey> {
    let members = Vec::from_iter(cx.audience(group));
    cx.selections.forget_group(group, &mut cx.clients, &cx.directory, &mut cx.out);
    for member in Vec::from_iter(cx.clients.affiliated_to(group)) {
        cx.clients.set_affiliated(member, group, false);
    }
    slices::for_each(cx, None, members.clone(), |cx, member| {
        cx.out.effect(Effect::PresenceChanged(member.user));
    });
    cx.aliases.forget_group(group);
    cx.emergencies.forget_group(group);
    cx.partners.forget_group(group, &cx.directory);
    for timer in [Timer::EmergencyDuration, Timer::AdHocIdle, Timer::MirrorIdle, Timer::Roster] {
        cx.out.stop(timer(group));
    }
    note_group_change(cx, group);
    cx.directory.remove_group(group);
    cx.out.effect(Effect::GroupRemoved(group));
    members
}

/// Tells a client of a regroup, if the group is one.
pub(super) fn notify_regroup(cx: &mut Context, client: ClientKey, group: GroupKey) {
    if let Some(regroup) = cx.regroups.get(group) {
        let (notice, broadcast) = (regroup.notice.clone(), cx.directory.group(group).broadcast);
        cx.out.notify(client, Notification::Regroup { notice, broadcast });
    }
}
