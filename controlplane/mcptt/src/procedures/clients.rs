//! The clients that are signed in: their settings, and where they are.

use super::{Effect, LeaveReason, Refusal, System};
use crate::directory::{ClientKey, GroupKey, Id, UserKey};
use crate::journal::EventKind;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use talkplane_dataplane::table::LegId;
use talkplane_sip::mcptt::Position;

#[derive(Default)]
pub(super) struct Client {
    /// The hosts that its media will probably come from.
    pub(super) hosts: Vec<IpAddr>,
    pub(super) manual_answer: bool,
    pub(super) groups: BTreeSet<GroupKey>,
    /// The partners' groups that it wants, whether or not it has been let in yet.
    pub(super) visits: BTreeSet<Id>,
    pub(super) position: Option<Position>,
    pub(super) legs: BTreeSet<LegId>,
    pub(super) presets: Vec<LegId>,
    /// It is signing out, so no criteria may bring it into anything.
    pub(super) is_leaving: bool,
}

pub(super) struct Clients {
    all: BTreeMap<ClientKey, Client>,
    by_group: HashMap<GroupKey, BTreeSet<ClientKey>>,
}

impl Clients {
    pub(super) fn new() -> Self {
        Self { all: [(ClientKey::OPERATOR, Client::default())].into(), by_group: HashMap::new() }
    }

    /// The groups that anyone is affiliated to.
    pub(super) fn groups(&self) -> impl Iterator<Item = GroupKey> {
        self.by_group.keys().copied()
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn get(&self, key: ClientKey) -> Result<&Client, Refusal> {
        self.all.get(&key).ok_or(Refusal::NotSignedIn)
    }

    pub(super) fn edit(&mut self, key: ClientKey, edit: impl FnOnce(&mut Client)) {
        if let Some(client) = self.all.get_mut(&key) {
            edit(client);
        }
    }

    pub(super) fn of(&self, user: UserKey) -> impl Iterator<Item = (ClientKey, &Client)> {
        self.all.range(ClientKey::all_of(user)).map(|(key, client)| (*key, client))
    }

    pub(super) fn keys_of(&self, user: UserKey) -> Vec<ClientKey> {
        self.of(user).map(|(key, _)| key).collect()
    }

    pub(super) fn legs(&self, key: ClientKey) -> Vec<LegId> {
        self.all.get(&key).into_iter().flat_map(|client| &client.legs).copied().collect()
    }

    /// Those that are affiliated to this very group.
    pub(super) fn affiliated_to(&self, group: GroupKey) -> impl Iterator<Item = ClientKey> {
        self.by_group.get(&group).into_iter().flatten().copied()
    }

    /// True if that is a change.
    pub(super) fn set_affiliated(
        &mut self,
        key: ClientKey,
        group: GroupKey,
        affiliated: bool,
    ) -> bool {
        let Some(client) = self.all.get_mut(&key) else { return false };
        let clients = self.by_group.entry(group).or_default();
        let changed = if affiliated {
            client.groups.insert(group) & clients.insert(key)
        } else {
            client.groups.remove(&group) & clients.remove(&key)
        };
        if clients.is_empty() {
            self.by_group.remove(&group);
        }
        changed
    }
}

impl System {
    /// A client is authorised, or is heard from again: perhaps it is back in coverage.
    pub fn sign_in(&mut self, key: ClientKey, hosts: Vec<IpAddr>, manual_answer: Option<bool>) {
        let is_new = !self.is_signed_in(key);
        let client = self.clients.all.entry(key).or_default();
        (client.hosts, client.manual_answer) =
            (hosts, manual_answer.unwrap_or(client.manual_answer));
        if is_new {
            let user = self.directory.user(key.user).clone();
            self.note(self.event(EventKind::SignedIn, None, key.user));
            self.affiliate_to_each(key, &user.affiliate);
            self.regroups
                .of_user(key.user)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|regroup| self.affiliate(key, regroup));
            let aliases: Vec<_> = self.aliases_of(key.user).map(|(id, _)| id.clone()).collect();
            let names = aliases
                .iter()
                .chain([&user.id])
                .map(Id::as_str)
                .chain(user.tags.iter().map(String::as_str));
            self.reconsider_names(key, &names.collect::<Vec<_>>());
            self.effect(Effect::PresenceChanged(key.user));
        }
        self.offer_running_calls(key);
    }

    /// A client logs off, or its registration ends.
    pub fn sign_out(&mut self, key: ClientKey) {
        let Ok(client) = self.clients.get(key) else { return };
        let (presets, position) = (client.presets.clone(), client.position);
        self.clients.legs(key).into_iter().for_each(|leg| self.leave(leg, LeaveReason::Lost));
        presets.into_iter().for_each(|preset| self.end_preset(preset));
        self.clients.edit(key, |client| client.is_leaving = true);
        self.set_visits(key, &BTreeSet::new());
        while let Some(&group) = self.clients.get(key).ok().and_then(|client| client.groups.first())
        {
            self.deaffiliate(key, group);
        }
        self.note_move(key, position, None);
        self.clients.all.remove(&key);
        self.note(self.event(EventKind::SignedOut, None, key.user));
        if self.clients.of(key.user).next().is_none() {
            self.drop_aliases(key.user);
        }
        self.effect(Effect::PresenceChanged(key.user));
    }

    pub fn is_signed_in(&self, key: ClientKey) -> bool {
        self.clients.get(key).is_ok()
    }

    /// The legs and pre-established sessions of a client.
    pub fn sessions_of(&self, key: ClientKey) -> Vec<LegId> {
        let sessions = self
            .clients
            .get(key)
            .into_iter()
            .flat_map(|client| client.legs.iter().chain(&client.presets));
        sessions.copied().collect()
    }

    /// A location report. It shows in the client's next Floor Taken (10.6.2.7).
    pub fn locate(&mut self, key: ClientKey, position: Option<Position>) {
        let before = self.position_of(key);
        if position.is_some() && position != before && self.is_signed_in(key) {
            self.clients.edit(key, |client| client.position = position);
            self.clients.legs(key).into_iter().for_each(|leg| self.publish_leg(leg));
            self.note_move(key, before, position);
        }
    }

    pub fn position_of(&self, key: ClientKey) -> Option<Position> {
        self.clients.get(key).ok()?.position
    }
}
