//! What is known here of each partner: its users who are signed in, and its groups.

use crate::outbox::Outbox;
use crate::participating::Clients;
use crate::refusal::Refusal;
use std::collections::{BTreeSet, HashMap};
use talkplane_directory::{ClientKey, Directory, Group, GroupKey, Id, Model, PartnerKey, UserKey};

/// The most groups of one partner's that are mirrored.
const MAX_MIRRORS: usize = 20_000;

/// Whether a partner answers. Its trunk client is signed in for as long as it does.
pub(crate) fn is_up(partner: PartnerKey, clients: &Clients, directory: &Directory) -> bool {
    clients.contains(directory.trunk_client(partner))
}

#[derive(Default)]
struct Partner {
    /// Whether it makes one INVITE for each user, in place of a trunk.
    is_foreign: bool,
    /// Whether it has told us of any user's affiliation since it was last reached.
    has_published: bool,
    users: BTreeSet<ClientKey>,
    /// Its users from before it was lost, who wait to be signed out.
    departed: BTreeSet<ClientKey>,
    mirrors: BTreeSet<GroupKey>,
    /// The mirrors of regroups that it has lost in a restart, which wait to be dissolved.
    forgotten: BTreeSet<GroupKey>,
}

/// Every partner's users and mirrors.
#[derive(Default)]
pub(crate) struct Partners(HashMap<PartnerKey, Partner>);

impl Partners {
    /// Signs in the user that a partner speaks for. On one of its own groups that may be anyone.
    ///
    /// Without an ID, or if too many are known already, the partner speaks for itself.
    pub(crate) fn user(
        &mut self,
        partner: PartnerKey,
        id: Option<&Id>,
        group: Option<GroupKey>,
        clients: &mut Clients,
        directory: &mut Directory,
        out: &mut Outbox,
    ) -> Result<ClientKey, Refusal> {
        match group.and_then(|group| directory.group(group).controlling_system) {
            Some(controlling) if controlling != partner => return Err(Refusal::NotItsGroup),
            None if id.is_some_and(|id| directory.partner_of(id) != Some(partner)) => {
                return Err(Refusal::OutsideDomain);
            }
            _ => {}
        }
        let trunk = directory.trunk_client(partner);
        let mut user = id.and_then(|id| directory.partner_user(id, partner));
        if user.is_none() && group.is_some_and(|own| directory.group(own).mirrored_for.is_some()) {
            let ours = id.and_then(|id| directory.find_user(id.as_str()));
            user = ours.map(|ours| directory.stand_in(ours, partner));
        }
        let client = ClientKey { user: user.unwrap_or(trunk.user), ..trunk };
        if client != trunk && self.0.entry(partner).or_default().users.insert(client) {
            clients.sign_in(client, Vec::new(), None, directory, out);
        }
        Ok(client)
    }

    /// Notes a user of a partner's, which the caller signs in.
    pub(crate) fn add_user(&mut self, partner: PartnerKey, client: ClientKey) {
        self.0.entry(partner).or_default().users.insert(client);
    }

    /// Sets whether a partner that has just been reached makes one INVITE for each user.
    pub(crate) fn set_foreign(&mut self, partner: PartnerKey, is_foreign: bool) {
        let own = self.0.entry(partner).or_default();
        (own.is_foreign, own.has_published) = (is_foreign, false);
    }

    pub(crate) fn is_foreign(&self, partner: PartnerKey) -> bool {
        self.0.get(&partner).is_some_and(|own| own.is_foreign)
    }

    pub(crate) fn note_publishing(&mut self, partner: PartnerKey) {
        self.0.entry(partner).or_default().has_published = true;
    }

    /// Whether a partner without a trunk keeps its users' affiliations to itself.
    pub(crate) fn keeps_affiliations(&self, partner: PartnerKey) -> bool {
        self.0.get(&partner).is_some_and(|own| own.is_foreign && !own.has_published)
    }

    /// Takes all of a partner's users for departed. They are then to be signed out.
    pub(crate) fn dismiss_users(&mut self, partner: PartnerKey) {
        let Partner { users, departed, .. } = self.0.entry(partner).or_default();
        departed.append(users);
    }

    /// How many of a partner's users wait to be signed out.
    pub(crate) fn departed(&self, partner: PartnerKey) -> usize {
        self.0.get(&partner).map_or(0, |partner| partner.departed.len())
    }

    /// Forgets the next departed user of a partner's, and returns it.
    pub(crate) fn next_departed(&mut self, partner: PartnerKey) -> Option<ClientKey> {
        self.0.get_mut(&partner)?.departed.pop_first()
    }

    /// Forgets a departed user ahead of its turn. False if the client is not one.
    pub(crate) fn take_departed(&mut self, partner: PartnerKey, client: ClientKey) -> bool {
        self.0.get_mut(&partner).is_some_and(|partner| partner.departed.remove(&client))
    }

    /// How many of the clients that are signed in are partners or their users.
    pub(crate) fn count_clients(&self, clients: &Clients, directory: &Directory) -> usize {
        let users: usize = self.0.values().map(|own| own.users.len() + own.departed.len()).sum();
        users + directory.partners().filter(|(key, _)| is_up(*key, clients, directory)).count()
    }

    /// The mirrors of a partner's groups, and of those that it has forgotten.
    pub(crate) fn mirrors(&self, partner: PartnerKey) -> BTreeSet<GroupKey> {
        self.0
            .get(&partner)
            .map(|partner| &partner.mirrors | &partner.forgotten)
            .unwrap_or_default()
    }

    /// Whether a group mirrors one that a partner still has.
    pub(crate) fn is_mirror(&self, partner: PartnerKey, group: GroupKey) -> bool {
        self.0.get(&partner).is_some_and(|partner| partner.mirrors.contains(&group))
    }

    /// Takes a regroup for one that its partner has forgotten. It is then to be dissolved.
    pub(crate) fn dismiss_regroup(&mut self, partner: PartnerKey, mirror: GroupKey) {
        let Partner { mirrors, forgotten, .. } = self.0.entry(partner).or_default();
        forgotten.extend(mirrors.take(&mirror));
    }

    /// How many of a partner's regroups wait to be dissolved.
    pub(crate) fn forgotten(&self, partner: PartnerKey) -> usize {
        self.0.get(&partner).map_or(0, |partner| partner.forgotten.len())
    }

    /// Takes the next regroup that a partner has forgotten.
    pub(crate) fn next_forgotten(&mut self, partner: PartnerKey) -> Option<GroupKey> {
        self.0.get_mut(&partner)?.forgotten.pop_first()
    }

    /// Adds a group to the directory, and notes it as a mirror if it is a partner's.
    pub(crate) fn add_group(&mut self, group: Group, directory: &mut Directory) -> GroupKey {
        let (partner, key) = (group.controlling_system, directory.add_group(group));
        if let Some(partner) = partner {
            self.0.entry(partner).or_default().mirrors.insert(key);
        }
        key
    }

    /// Forgets a group that is about to be removed, if it is a mirror.
    pub(crate) fn forget_group(&mut self, group: GroupKey, directory: &Directory) {
        if let Some(partner) = directory.group(group).controlling_system {
            let Partner { mirrors, forgotten, .. } = self.0.entry(partner).or_default();
            mirrors.remove(&group);
            forgotten.remove(&group);
        }
    }

    /// Finds or makes the mirror that a user has to itself of a partner's group. Its affiliations bound their number.
    pub(crate) fn mirror_for(
        &mut self,
        user: UserKey,
        id: &Id,
        directory: &mut Directory,
    ) -> Option<GroupKey> {
        let partner = directory.partner_of(id)?;
        if directory.find_mirror_for(user, id.as_str()).is_none() {
            let mut group = Group::modelled_on(id.clone(), None);
            (group.controlling_system, group.mirrored_for) = (Some(partner), Some(user));
            self.add_group(group, directory);
        }
        directory.find_mirror_for(user, id.as_str())
    }

    /// Finds or makes the mirror of one of a partner's configured groups.
    pub(crate) fn mirror(
        &mut self,
        id: &Id,
        is_chat: Option<bool>,
        directory: &mut Directory,
    ) -> Option<GroupKey> {
        let partner = directory.partner_of(id)?;
        let has_room = self.0.entry(partner).or_default().mirrors.len() < MAX_MIRRORS;
        if has_room && !directory.is_taken(id.as_str()) {
            let mut group = Group::modelled_on(id.clone(), None);
            group.controlling_system = Some(partner);
            self.add_group(group, directory);
        }
        let key = directory.find_group(id.as_str()).filter(|&key| !directory.is_temporary(key))?;
        if let Some(is_chat) = is_chat {
            directory.set_model(key, if is_chat { Model::Chat } else { Model::Prearranged });
        }
        Some(key)
    }
}
