//! An authorised user changes the group that another user talks on (10.4.3).

use super::{ClientKey, Effect, Notification, Refusal, System, Timer};
use crate::directory::{GroupKey, Permission, UserKey};
use std::time::Duration;

/// As long as a SIP request may take to arrive.
const PATIENCE: Duration = Duration::from_secs(32);

/// A change that its target has not answered yet.
pub(super) struct Selection {
    by: ClientKey,
    group: GroupKey,
    /// The target's clients that were affiliated for it.
    affiliated: Vec<ClientKey>,
}

impl System {
    pub fn check_selector(&self, by: ClientKey) -> Result<(), Refusal> {
        self.clients.get(by)?;
        self.check_permission(by.user, Permission::RemoteSelection)
    }

    pub fn select_group(
        &mut self,
        by: ClientKey,
        target: UserKey,
        group: GroupKey,
    ) -> Result<(), Refusal> {
        self.check_selector(by)?;
        self.directory.membership(group, target).ok_or(Refusal::NotMember)?;
        let mut clients = self.clients.keys_of(target);
        clients.retain(|&client| !self.is_foreign(client));
        self.check_access(*clients.first().ok_or(Refusal::Unreachable)?, group)?;
        self.check_room_to_affiliate(target, group)?;
        if self.is_ad_hoc(group) {
            return Err(Refusal::NoSuchGroup);
        }

        self.conclude_selection(target, false);
        let affiliated: Vec<_> =
            clients.iter().copied().filter(|&client| !self.is_affiliated(client, group)).collect();
        for client in clients {
            let (id, needs_it) =
                (self.directory.group(group).id.clone(), affiliated.contains(&client));
            self.effect(Effect::Notify(
                client,
                Notification::Select { group: id, by: by.user, affiliated: needs_it },
            ));
            if needs_it {
                self.affiliate(client, group);
                self.offer_running_calls(client);
            }
        }
        self.selections.insert(target, Selection { by, group, affiliated });
        self.timers.set(Timer::Selection(target), self.now + PATIENCE);
        Ok(())
    }

    /// The target's answer. The first of its clients to give one decides.
    pub fn group_selected(&mut self, client: ClientKey, success: bool) -> Result<(), Refusal> {
        self.selections.get(&client.user).ok_or(Refusal::NotAsked)?;
        self.conclude_selection(client.user, success);
        Ok(())
    }

    pub(super) fn conclude_selection(&mut self, target: UserKey, success: bool) {
        let Some(Selection { by, group, affiliated }) = self.selections.remove(&target) else {
            return;
        };
        self.timers.set(Timer::Selection(target), None);
        if !success {
            affiliated.into_iter().for_each(|client| self.deaffiliate(client, group));
        }
        self.effect(Effect::Notify(
            by,
            Notification::Selected {
                group: self.directory.group(group).id.clone(),
                target,
                success,
            },
        ));
    }

    /// The group is about to be removed.
    pub(super) fn abandon_selections(&mut self, group: GroupKey) {
        let targets = self
            .selections
            .iter()
            .filter(|(_, selection)| selection.group == group)
            .map(|(target, _)| *target);
        targets
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|target| self.conclude_selection(target, false));
    }
}
