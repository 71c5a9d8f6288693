//! The channels of one page, and which of them the page has yet to be told of.

use super::channel::Channel;
use crate::protocol::{ChannelId, ChannelKind, Person, Profile, Report};
use crate::roster::Roster;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;
use talkplane_client::{Call, Urgency, VoicePacket};

/// The most channels. A user may have 64 groups by default, and a few private calls beside them.
const MAX_CHANNELS: usize = 128;

#[derive(Default)]
pub(super) struct Channels {
    all: BTreeMap<ChannelId, Channel>,
    /// The channels that may have changed, and those that have gone, each with its cause.
    touched: BTreeSet<ChannelId>,
    gone: BTreeMap<ChannelId, Option<String>>,
    /// What was told of emergencies that have no channel yet: an invitation tells of its own before it is answered,
    /// and a sign-in of those on the user's default groups before the page has asked for any.
    early: VecDeque<(String, Urgency, bool, Person)>,
    /// Each patch's groups.
    patches: BTreeMap<ChannelId, Vec<ChannelId>>,
}

impl Channels {
    pub(super) fn get(&self, id: &str) -> Option<&Channel> {
        self.all.get(id)
    }

    /// A channel that is about to change.
    pub(super) fn change(&mut self, id: &ChannelId) -> Option<&mut Channel> {
        self.all.get_mut(id).inspect(|_| _ = self.touched.insert(id.clone()))
    }

    /// The channel of a group.
    pub(super) fn of_group(&self, group: &str) -> Option<ChannelId> {
        self.all
            .iter()
            .find(|(_, own)| own.group().is_some_and(|own| **own == *group))
            .map(|(id, _)| id.clone())
    }

    /// Follows an emergency on a group, or in the private call with a user.
    pub(super) fn note_urgency(
        &mut self,
        subject: &str,
        kind: Urgency,
        is_active: bool,
        by: Person,
    ) {
        let is_with = |call: &Arc<Call>| call.is_private() && call.other_party() == Some(subject);
        let private = self
            .all
            .iter()
            .find(|(_, own)| own.call().is_some_and(is_with))
            .map(|(id, _)| id.clone());
        if let Some(channel) =
            private.or_else(|| self.of_group(subject)).and_then(|id| self.change(&id))
        {
            channel.note_urgency(kind, is_active, by);
        } else {
            self.early.drain(..(self.early.len() + 1).saturating_sub(MAX_CHANNELS));
            self.early.push_back((subject.into(), kind, is_active, by));
        }
    }

    /// Gives the channels that have been added the emergencies that were told of before them.
    pub(super) fn take_up_early_urgencies(&mut self) {
        for (subject, kind, is_active, by) in std::mem::take(&mut self.early) {
            self.note_urgency(&subject, kind, is_active, by);
        }
    }

    /// The channel that is talked on in place of this one.
    pub(super) fn effective(&self, id: ChannelId) -> ChannelId {
        self.get(&id).and_then(Channel::patched_into).cloned().unwrap_or(id)
    }

    /// A channel, which is made if there is none and there is room.
    pub(super) fn get_or_add(
        &mut self,
        id: &ChannelId,
        make: impl FnOnce() -> Channel,
    ) -> Option<&mut Channel> {
        if !self.all.contains_key(id) && self.all.len() < MAX_CHANNELS {
            self.gone.remove(id);
            self.all.insert(id.clone(), make());
        }
        self.change(id)
    }

    pub(super) fn remove(&mut self, id: &ChannelId, cause: Option<String>) -> Option<Channel> {
        self.all.remove(id).inspect(|_| _ = self.gone.insert(id.clone(), cause))
    }

    /// The groups that are listened to.
    pub(super) fn listened(&self) -> impl Iterator<Item = &ChannelId> {
        self.all
            .iter()
            .filter(|(_, own)| own.is_standing() && own.kind() == ChannelKind::Group)
            .map(|(id, _)| id)
    }

    /// Has a channel for each of the `wanted` groups that the user has. Returns those to affiliate to, and the calls
    /// of the groups that are no longer listened to. The `first` list also ends the calls that came before it.
    pub(super) fn listen(
        &mut self,
        wanted: &[ChannelId],
        (profile, roster): (&Profile, &Roster),
        is_first: bool,
        now: Instant,
    ) -> (Vec<ChannelId>, Vec<Arc<Call>>) {
        let wanted = BTreeSet::from_iter(wanted);
        let groups =
            Vec::from_iter(profile.groups.iter().filter(|group| wanted.contains(&group.id)));
        let is_left = |(id, own): &(&ChannelId, &Channel)| {
            let is_kept = groups.iter().any(|group| {
                group.id == **id && (group.obstacle.is_none() || own.call().is_none())
            });
            own.kind() == ChannelKind::Group && (own.is_standing() || is_first) && !is_kept
        };
        let left = Vec::from_iter(self.all.iter().filter(is_left).map(|(id, _)| id.clone()));
        let left = left.iter().filter_map(|id| self.remove(id, None)?.leave(now)).collect();
        let mut audible = Vec::new();
        for group in groups {
            let (id, patch) = (&group.id, self.patch_over(&group.id));
            let make =
                || Channel::new(id.clone(), ChannelKind::Group, String::new(), Some(id.clone()));
            let Some(channel) = self.get_or_add(id, make) else { break };
            channel.stand(ChannelKind::Group, group.name.clone(), roster.group(id), now);
            channel.reset(patch, now);
            match &group.obstacle {
                Some(obstacle) => channel.give_up(obstacle.clone()),
                None => audible.push(id.clone()),
            }
        }
        // A patch is heard through its groups.
        let is_deserted = |groups: &Vec<ChannelId>| {
            !groups.is_empty() && !groups.iter().any(|id| self.all.contains_key(id))
        };
        let deserted = Vec::from_iter(
            self.patches.iter().filter(|(_, own)| is_deserted(own)).map(|(id, _)| id.clone()),
        );
        deserted.iter().for_each(|id| _ = self.unpatch(id, now));
        self.take_up_early_urgencies();
        // Nothing would tell of the end of the others. The server tells of them again if their groups are wanted.
        self.early.clear();
        (audible, left)
    }

    fn patch_over(&self, group: &ChannelId) -> Option<ChannelId> {
        self.patches.iter().find(|(_, groups)| groups.contains(group)).map(|(id, _)| id.clone())
    }

    /// Adds a regroup, which takes the place of its groups.
    pub(super) fn patch(
        &mut self,
        id: ChannelId,
        template: Option<&str>,
        groups: Vec<ChannelId>,
        roster: &Roster,
        now: Instant,
    ) {
        let names = Vec::from_iter(groups.iter().map(|group| roster.name(group)));
        let name = if names.is_empty() { roster.name(&id) } else { names.join(" + ") };
        let make = || Channel::new(id.clone(), ChannelKind::Patch, String::new(), Some(id.clone()));
        let Some(channel) = self.get_or_add(&id, make) else { return };
        channel.stand(
            ChannelKind::Patch,
            name,
            template.and_then(|template| roster.group(template)),
            now,
        );
        for group in &groups {
            self.change(group).into_iter().for_each(|channel| channel.reset(Some(id.clone()), now));
        }
        self.patches.insert(id, groups);
    }

    /// Removes a regroup, and gives its groups their own places again.
    pub(super) fn unpatch(&mut self, id: &ChannelId, now: Instant) -> Option<Channel> {
        for group in self.patches.remove(id).unwrap_or_default() {
            self.change(&group).into_iter().for_each(|channel| channel.reset(None, now));
        }
        self.remove(id, None)
    }

    /// Whether one of a patch's groups has a call, which the server may have made the patch's own.
    pub(super) fn has_call_below(&self, patch: &ChannelId) -> bool {
        self.patches
            .get(patch)
            .into_iter()
            .flatten()
            .any(|group| self.get(group).and_then(Channel::call).is_some())
    }

    /// The chat that is to be joined next, and when.
    pub(super) fn next_join(&self) -> Option<(Instant, &ChannelId)> {
        self.all.iter().filter_map(|(id, own)| Some((own.join_at()?, id))).min()
    }

    /// Sends a channel's call a packet.
    pub(super) fn speak(&mut self, id: &str, packet: VoicePacket, now: Instant) {
        self.all
            .get_mut(id)
            .into_iter()
            .zip([packet])
            .for_each(|(channel, packet)| channel.speak(packet, now));
    }

    /// The next change that the page has yet to be told of.
    pub(super) fn poll_report(&mut self) -> Option<Report> {
        if let Some((channel, cause)) = self.gone.pop_first() {
            return Some(Report::Gone { channel, cause });
        }
        let all = &mut self.all;
        std::iter::from_fn(|| self.touched.pop_first())
            .find_map(|id| all.get_mut(&id)?.poll_view())
            .map(Report::Channel)
    }
}
