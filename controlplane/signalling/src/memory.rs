//! Registrations and the state of groups, to and from the store's records.

use super::Service;
use super::registrar::Binding;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use talkplane_directory::{Id, Place, UserKey};
use talkplane_mcptt::{ClientKey, Clocks, SavedAliases, SavedService};
use talkplane_sip::Flow;
use talkplane_sip::mcptt::Position;
use talkplane_store::{Record, Table};

/// A stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct SavedUser {
    clients: Vec<SavedClient>,
    aliases: SavedAliases,
}

#[derive(Serialize, Deserialize)]
struct SavedClient {
    number: Option<u64>,
    contact: String,
    instance: Option<String>,
    client_id: Option<String>,
    path: Vec<String>,
    remote: Place,
    local: SocketAddr,
    listening_port: u16,
    publications: [Option<String>; 3],
    logged_off: bool,
    expires: String,
    service: Option<SavedService>,
}

/// A user that has registered.
pub struct Registration {
    /// The user's MCPTT ID.
    pub user: Id,
    /// The functional aliases that the user holds.
    pub aliases: Vec<Id>,
    /// The user's registered clients.
    pub clients: Vec<RegisteredClient>,
}

/// One client of a [`Registration`].
pub struct RegisteredClient {
    /// The MCPTT client ID, or the nearest thing to one.
    pub name: String,
    /// The address from which the client registered.
    pub address: Place,
    /// The seconds until the registration expires.
    pub expires_seconds: u64,
    /// Whether the client is authorised for MCPTT service.
    pub signed_in: bool,
    /// The groups that the client is affiliated to.
    pub groups: Vec<Id>,
    /// The client's position, in degrees north and east.
    pub position: Option<[f64; 2]>,
}

pub(super) fn parsed<T: DeserializeOwned>(
    records: &[Record],
    table: Table,
) -> impl Iterator<Item = (&str, T)> {
    records.iter().filter(move |((own, _), _)| *own == table).filter_map(move |((_, id), text)| {
        let parsed = serde_json::from_str(text.as_deref()?);
        Some((id.as_str(), parsed.inspect_err(|error| tracing::error!(?table, id, %error, "a stored record is damaged, and is left out")).ok()?))
    })
}

impl Service {
    /// The records that have changed since the last call.
    pub fn changed_records(&mut self, clocks: Clocks) -> Vec<Record> {
        let (mut records, system) = (Vec::new(), &self.system);
        for id in std::mem::take(&mut self.changed_groups) {
            let group = system.directory.find_group(id.as_str());
            let regroup =
                group.and_then(|group| serde_json::to_string(&system.saved_regroup(group)?).ok());
            let urgency = group.and_then(|group| {
                serde_json::to_string(&system.saved_urgency(group, clocks)?).ok()
            });
            if system.is_clustered() {
                let muster = group
                    .and_then(|group| serde_json::to_string(&system.saved_muster(group)?).ok());
                records.push(((Table::AdHocGroups, id.to_string()), muster));
            }
            records.extend([
                ((Table::Regroups, id.to_string()), regroup),
                ((Table::Emergencies, id.to_string()), urgency),
            ]);
        }
        for user in std::mem::take(&mut self.registrar.changed) {
            let profile = system.directory.user(user);
            if !profile.is_partner && user != ClientKey::OPERATOR.user {
                let saved = self
                    .saved_user(user, clocks)
                    .and_then(|saved| serde_json::to_string(&saved).ok());
                records.push(((Table::Presence, profile.id.to_string()), saved));
            }
        }
        records.extend(self.changed_calls(clocks));
        records
    }

    /// For a server that stores nothing.
    pub fn forget_changes(&mut self) {
        self.changed_groups.clear();
        self.registrar.changed.clear();
        self.sessions.touched.clear();
        self.subscriptions.changed.clear();
    }

    fn saved_user(&self, user: UserKey, clocks: Clocks) -> Option<SavedUser> {
        let saved = |(client, binding): (ClientKey, &Binding)| {
            let Binding {
                contact, instance, client_id, path, flow, publications, logged_off, ..
            } = binding.clone();
            Some(SavedClient {
                number: Some(client.number),
                contact,
                instance,
                client_id,
                path,
                publications,
                logged_off,
                remote: Place(flow.protocol, flow.remote),
                local: flow.local,
                listening_port: flow.listening_port,
                expires: clocks.to_text(self.registrar.expiries.get(client)?),
                service: self.system.saved_service(client),
            })
        };
        let saved = SavedUser {
            clients: self.registrar.bindings(user).filter_map(saved).collect(),
            aliases: self.system.saved_aliases(user),
        };
        let exists = self.system.directory.find_user(self.system.directory.user(user).id.as_str())
            == Some(user);
        Some(saved).filter(|saved| {
            exists && (!saved.clients.is_empty() || saved.aliases != SavedAliases::default())
        })
    }

    /// Takes up where an earlier run left off, and tells nobody. Returns the records that no longer hold.
    pub fn restore(&mut self, records: &[Record], clocks: Clocks) -> Vec<Record> {
        let mut stale = Vec::new();
        let mut keep_if = |holds: bool, table, id: &str| {
            stale.extend((!holds).then(|| ((table, id.to_string()), None)))
        };
        for (id, regroup) in parsed(records, Table::Regroups) {
            keep_if(self.system.restore_regroup(regroup), Table::Regroups, id);
        }
        for (id, saved) in parsed::<SavedUser>(records, Table::Presence) {
            let user = self
                .system
                .directory
                .find_user(id)
                .filter(|&user| !self.system.directory.user(user).is_partner);
            keep_if(user.is_some(), Table::Presence, id);
            user.into_iter()
                .zip([saved])
                .for_each(|(user, saved)| self.restore_user(user, saved, clocks));
            while self.system.next_effect().is_some() {}
        }
        self.restore_positions(records);
        for (id, muster) in parsed(records, Table::AdHocGroups) {
            keep_if(self.system.restore_muster(muster), Table::AdHocGroups, id);
        }
        for (id, urgency) in parsed(records, Table::Emergencies) {
            keep_if(self.system.restore_urgency(urgency, clocks), Table::Emergencies, id);
        }
        while self.system.next_effect().is_some() {}
        self.forget_changes();
        stale.extend(self.restore_calls(records, clocks));
        stale
    }

    fn restore_user(&mut self, user: UserKey, saved: SavedUser, clocks: Clocks) {
        for saved in saved.clients {
            let flow = Flow {
                listening_port: saved.listening_port,
                ..Flow::new(saved.remote.0, saved.local, saved.remote.1)
            };
            let mut binding = Binding::new(saved.contact, saved.instance, saved.client_id, flow);
            (binding.path, binding.publications, binding.logged_off) =
                (saved.path, saved.publications, saved.logged_off);
            let hosts = self.hosts_of(&binding);
            saved.number.into_iter().for_each(|number| self.registrar.number_next(number));
            // One that has expired meanwhile goes at the next tick, and its record with it.
            let (client, _) = self.registrar.bind(user, binding, clocks.read(&saved.expires));
            if let Some(service) = saved.service {
                self.system.sign_in(client, hosts, None);
                self.system.restore_service(client, &service);
            }
        }
        self.system.restore_aliases(user, saved.aliases);
    }

    /// The users of this system that have a client.
    pub fn registered_users(&self) -> impl Iterator<Item = UserKey> {
        let mut last = None;
        let users = self
            .registrar
            .clients()
            .map(|client| client.user)
            .filter(move |&user| last.replace(user) != Some(user));
        users.filter(|&user| !self.system.directory.user(user).is_partner)
    }

    /// What the API shows of a user's registrations.
    pub fn registration(&self, user: UserKey) -> Registration {
        let describe = |(client, binding): (_, &Binding)| RegisteredClient {
            name: binding.name().into(),
            address: Place(binding.flow.protocol, binding.flow.remote),
            expires_seconds: self
                .registrar
                .expiries
                .get(client)
                .map_or(0, |expires| (expires - self.now).as_secs()),
            signed_in: self.system.is_signed_in(client),
            groups: self
                .system
                .affiliations(client)
                .into_iter()
                .filter(|(_, is_in)| *is_in)
                .map(|(id, _)| id.clone())
                .collect(),
            position: self
                .system
                .position_of(client)
                .filter(|_| self.system.directory.user(user).shares_location())
                .map(Position::degrees)
                .map(Into::into),
        };
        Registration {
            user: self.system.directory.user(user).id.clone(),
            aliases: self
                .system
                .aliases_of(user)
                .filter(|(_, held)| *held)
                .map(|(id, _)| id.clone())
                .collect(),
            clients: self.registrar.bindings(user).map(describe).collect(),
        }
    }
}
