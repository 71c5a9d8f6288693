//! Remote group selection: an authorised user changes the group that another talks on (TS 23.379 10.4.3).

use super::clients::Clients;
use crate::effect::Notification;
use crate::outbox::{Message, Outbox, Timer};
use crate::refusal::Refusal;
use crate::rights::require;
use std::collections::HashMap;
use std::time::Duration;
use talkplane_directory::{ClientKey, Directory, GroupKey, Permission, UserKey};

/// How long the target has to answer: as long as a SIP request may take to arrive.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(32);

struct Selection {
    by: ClientKey,
    group: GroupKey,
    /// The target's clients that were affiliated for it.
    affiliated: Vec<ClientKey>,
}

/// The selections that their targets have not answered yet.
#[derive(Default)]
pub(crate) struct Selections(HashMap<UserKey, Selection>);

impl Selections {
    /// Whether a client may select groups for others at all, which it is told before anything else.
    pub(crate) fn check_selector(
        by: ClientKey,
        clients: &Clients,
        directory: &Directory,
    ) -> Result<(), Refusal> {
        clients.require(by)?;
        require(directory.user(by.user), Permission::RemoteSelection)
    }

    /// Asks each of the target's clients to select a group, and affiliates those that need it.
    pub(crate) fn select(
        &mut self,
        by: ClientKey,
        target: UserKey,
        group: GroupKey,
        clients: &mut Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<(), Refusal> {
        Self::check_selector(by, clients, directory)?;
        if !directory.user(by.user).may_select_for(&directory.user(target).id) {
            return Err(Refusal::TargetNotPermitted);
        }
        directory.membership(group, target).ok_or(Refusal::NotMember)?;
        let targets = Vec::from_iter(clients.of(target).filter(|&own| directory.is_local(own)));
        let definition = directory.group(group);
        if targets.is_empty() {
            return Err(Refusal::Unreachable);
        } else if definition.template {
            return Err(Refusal::Template);
        } else if definition.disabled {
            return Err(Refusal::Disabled);
        }
        clients.check_room_to_affiliate(target, group, directory)?;
        if definition.is_ad_hoc() {
            return Err(Refusal::NoSuchGroup);
        }

        self.conclude(target, false, clients, directory, out);
        let mut affiliated = Vec::new();
        for client in targets {
            let needs_it = !clients.is_affiliated(client, group, directory);
            let id = definition.id.clone();
            out.notify(
                client,
                Notification::Select { group: id, by: by.user, affiliated: needs_it },
            );
            if needs_it {
                clients.affiliate(client, group, directory, out);
                out.send(Message::Available(client));
                affiliated.push(client);
            }
        }
        self.0.insert(target, Selection { by, group, affiliated });
        out.start(Timer::Selection(target), ANSWER_TIMEOUT);
        Ok(())
    }

    /// Tells the selector the outcome, and undoes a selection that failed. False if none is waiting.
    pub(crate) fn conclude(
        &mut self,
        target: UserKey,
        success: bool,
        clients: &mut Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) -> bool {
        let Some(Selection { by, group, affiliated }) = self.0.remove(&target) else {
            return false;
        };
        out.stop(Timer::Selection(target));
        if !success {
            for client in affiliated {
                clients.deaffiliate(client, group, directory, out);
            }
        }
        let group = directory.group(group).id.clone();
        out.notify(by, Notification::Selected { group, target, success });
        true
    }

    /// Fails the selections of a group that is about to be removed.
    pub(crate) fn forget_group(
        &mut self,
        group: GroupKey,
        clients: &mut Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let waiting = self.0.iter().filter(|(_, selection)| selection.group == group);
        for target in Vec::from_iter(waiting.map(|(target, _)| *target)) {
            self.conclude(target, false, clients, directory, out);
        }
    }
}
