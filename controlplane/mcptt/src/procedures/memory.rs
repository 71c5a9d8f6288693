//! What outlives a restart, as plain data. These are stored formats: a key may be added, and none changed.

use super::{ClientKey, Effect, EmergencyEvent, Indicators, RegroupRequest, System};
use crate::directory::{GroupKey, Id, UserKey};
use crate::journal::Priority;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime};
use talkplane_sip::mcptt::Position;

/// One moment on both clocks.
#[derive(Clone, Copy)]
pub struct Clocks(pub Instant, pub SystemTime);

impl Clocks {
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub fn to_text(self, at: Instant) -> String {
        crate::journal::timestamp(if at > self.0 {
            self.1 + (at - self.0)
        } else {
            self.1 - (self.0 - at)
        })
    }

    pub fn read(self, text: &str) -> Instant {
        let time = humantime::parse_rfc3339(text).unwrap_or(self.1);
        let instant = match time.duration_since(self.1) {
            Ok(ahead) => self.0.checked_add(ahead.min(Duration::from_secs(u32::MAX.into()))),
            Err(behind) => self.0.checked_sub(behind.duration()),
        };
        instant.unwrap_or(self.0)
    }
}

/// A client that is signed in.
#[derive(Serialize, Deserialize)]
pub struct SavedService {
    pub manual_answer: bool,
    pub groups: BTreeSet<Id>,
}

/// A user's functional aliases, and the groups that each is bound to.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct SavedAliases {
    pub active: Vec<Id>,
    pub bound: Vec<(Id, Id)>,
}

/// A regroup or temporary group of ours.
#[derive(Serialize, Deserialize)]
pub struct SavedRegroup {
    pub id: Id,
    pub creator: Id,
    pub template: Option<Id>,
    pub groups: BTreeSet<Id>,
    pub users: BTreeSet<Id>,
    pub broadcast: bool,
    pub importance: u8,
}

/// A group's calls for help.
#[derive(Serialize, Deserialize)]
pub struct SavedEmergency {
    pub group: Id,
    /// It is `normal` if there are only alerts.
    pub priority: Priority,
    /// When it took that priority, or had its first alert.
    pub since: String,
    /// The first declaration.
    pub cause: Option<Plea>,
    /// Everyone who has declared it.
    pub declared: Vec<Id>,
    pub alerts: Vec<Plea>,
}

/// Who called for help, and from where.
#[derive(Serialize, Deserialize)]
pub struct Plea {
    pub user: Id,
    pub alias: Option<Id>,
    /// Degrees north and east.
    pub position: Option<[f64; 2]>,
}

impl System {
    pub fn saved_service(&self, key: ClientKey) -> Option<SavedService> {
        let client = self.clients.get(key).ok()?;
        let groups = client
            .groups
            .iter()
            .filter(|&&group| !self.is_managed(group))
            .map(|&group| &self.directory.group(group).id);
        Some(SavedService {
            manual_answer: client.manual_answer,
            groups: groups.chain(&client.visits).cloned().collect(),
        })
    }

    /// The client has just signed in, with the groups that any new one has.
    pub fn restore_service(&mut self, client: ClientKey, saved: &SavedService) {
        self.clients.edit(client, |client| client.manual_answer = saved.manual_answer);
        // If the user's limit has fallen since, it keeps those of a new client.
        let _ =
            self.set_affiliations(client, &[client], &Vec::from_iter(saved.groups.iter().cloned()));
    }

    pub fn saved_aliases(&self, user: UserKey) -> SavedAliases {
        let own = self.directory.user(user).alias.as_ref();
        SavedAliases {
            active: self
                .aliases_of(user)
                .filter(|&(id, held)| held && Some(id) != own)
                .map(|(id, _)| id.clone())
                .collect(),
            bound: self
                .bindings_of(user)
                .map(|(alias, group)| (alias.clone(), group.clone()))
                .collect(),
        }
    }

    /// Whatever the user may no longer have is left out.
    pub fn restore_aliases(&mut self, user: UserKey, saved: SavedAliases) {
        let active: Vec<_> = saved
            .active
            .into_iter()
            .filter(|id| self.directory.find_alias(id.as_str(), user).is_some())
            .collect();
        if let Some(&client) = self.clients.keys_of(user).first() {
            let _ = self.set_aliases(client, &active, false);
        }
        for (alias, group) in saved.bound {
            let found = self
                .directory
                .find_alias(alias.as_str(), user)
                .zip(self.directory.find_group(group.as_str()));
            found.into_iter().for_each(|(alias, group)| self.aliases.bind(user, group, alias));
        }
    }

    /// A user of ours or of a partner's, or else the server itself.
    pub(super) fn remembered(&mut self, id: &Id) -> UserKey {
        let guest = self
            .directory
            .partner_of(id)
            .and_then(|partner| self.directory.partner_user(id, partner));
        guest.or(self.directory.find_user(id.as_str())).unwrap_or(ClientKey::OPERATOR.user)
    }

    /// False if its ID has been taken since, or a constituent has gone.
    pub fn restore_regroup(&mut self, saved: SavedRegroup) -> bool {
        let SavedRegroup { id, creator, template, groups, users, broadcast, importance } = saved;
        let client = ClientKey { user: self.remembered(&creator), number: 0 };
        let exists = |id: &Id| {
            self.directory.partner_of(id).is_some()
                || self.directory.find_group(id.as_str()).is_some()
        };
        let is_possible = !self.directory.is_taken(id.as_str())
            && !self.is_foreign(client)
            && groups.iter().all(exists);
        if is_possible {
            self.form(
                &RegroupRequest {
                    client,
                    id,
                    template,
                    groups,
                    users,
                    broadcast,
                    importance,
                    merge: false,
                },
                None,
            );
        }
        is_possible
    }

    pub(super) fn plea_of(&self, signal: &EmergencyEvent) -> Plea {
        let user = self.directory.user(signal.by.unwrap_or(ClientKey::OPERATOR.user)).id.clone();
        Plea {
            user,
            alias: signal.alias.clone(),
            position: signal.position.map(|position| position.degrees().into()),
        }
    }

    pub(super) fn signal_of(
        &mut self,
        plea: Plea,
        group: GroupKey,
        indicators: Indicators,
    ) -> EmergencyEvent {
        let (by, position) = (
            Some(self.remembered(&plea.user)),
            plea.position.and_then(|[north, east]| Position::from_degrees(north, east)),
        );
        EmergencyEvent {
            group: self.directory.group(group).id.clone(),
            by,
            alias: plea.alias,
            indicators,
            position,
        }
    }

    /// A group's regroup or urgency has changed. A partner's group is remembered by the partner.
    pub(super) fn note_state(&mut self, group: GroupKey) {
        let group = self.directory.group(group);
        if group.home.is_none() && (!group.is_ad_hoc() || self.is_clustered()) {
            self.effect(Effect::StateChanged(group.id.clone()));
        }
    }
}
