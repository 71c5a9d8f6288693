//! The directory as the gateway sees it: who may sign in, each user's groups, and what people are called.

use crate::protocol::{GroupView, Person, Profile};
use std::sync::{Arc, PoisonError, RwLock};
use talkplane_client::Format;
use talkplane_directory::{Directory, Domain, Edit, Group, Id, Permission, Protection, User};
use tokio::sync::watch;

/// The permissions that a page has controls for.
const SHOWN: [Permission; 6] = [
    Permission::Emergency,
    Permission::CancelEmergency,
    Permission::Broadcast,
    Permission::Adhoc,
    Permission::Regroup,
    Permission::PrivateCall,
];

/// A copy of the definitions, which follows the control plane's. It outlasts a node's term as the leader.
#[derive(Default)]
pub(crate) struct Roster {
    /// Readers hold the lock only to clone the pointer, so a large import does not stop anyone's voice.
    current: RwLock<Option<Arc<Directory>>>,
    changes: watch::Sender<()>,
}

/// What people call a user or group: its name, or else its ID without what all of ours have in common.
fn name_of(id: &Id, name: Option<&String>, domain: &Domain) -> String {
    match name {
        Some(name) => name.clone(),
        None if id.domain() == domain.0 || id.domain().is_empty() => id.name(),
        None => format!("{}@{}", id.name(), id.domain()),
    }
}

/// Why a browser cannot take part in a group's calls.
fn obstacle(group: &Group) -> Option<&'static str> {
    if group.protection == Protection::EndToEnd {
        Some("This group is protected from end to end, so it cannot be heard in a browser.")
    } else if !group.accepts(Format::Opus) {
        Some("This group's codecs leave out Opus, so it cannot be heard in a browser.")
    } else {
        group.disabled.then_some("This group is disabled.")
    }
}

impl Roster {
    /// The definitions as they are now.
    pub(crate) fn directory(&self) -> Option<Arc<Directory>> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn replace(&self, directory: Directory) {
        let mut current = self.current.write().unwrap_or_else(PoisonError::into_inner);
        let old = current.replace(directory.into());
        drop((current, old));
        self.changes.send_replace(());
    }

    /// Follows a change. It runs on the editor's thread, which may take its time.
    pub(crate) fn apply(&self, edits: &[Edit]) {
        if let Some(mut directory) = self.directory().as_deref().cloned() {
            directory.apply_checked(edits);
            self.replace(directory);
        }
    }

    /// The receiver that is told of each change.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(crate) fn user(&self, typed: &str) -> Option<Arc<User>> {
        self.directory()?.find_login(typed).filter(|user| !user.is_partner).cloned()
    }

    pub(crate) fn group(&self, id: &str) -> Option<Arc<Group>> {
        let directory = self.directory()?;
        directory.find_group(id).map(|key| directory.group(key).clone())
    }

    /// The ID that a typed name stands for, whether or not anyone has it.
    pub(crate) fn complete(&self, typed: &str) -> String {
        let typed = typed.trim();
        match (self.user(typed), self.directory()) {
            (Some(user), _) => user.id.to_string(),
            _ if typed.contains(':') => typed.into(),
            (_, Some(directory)) if !typed.contains('@') => {
                format!("sip:{typed}@{}", directory.domain())
            }
            _ => format!("sip:{typed}"),
        }
    }

    /// What people call whatever an ID stands for.
    pub(crate) fn name(&self, id: &str) -> String {
        let (Some(directory), Ok(parsed)) = (self.directory(), Id::try_from(id.to_string())) else {
            return id.into();
        };
        let user = directory.find_user(id).and_then(|key| directory.user(key).name.as_ref());
        let group = directory.find_group(id).and_then(|key| directory.group(key).name.as_ref());
        name_of(&parsed, user.or(group), directory.domain())
    }

    pub(crate) fn person(&self, id: Option<&str>) -> Person {
        let name = id.map_or("Someone".into(), |id| self.name(id));
        Person { id: id.unwrap_or_default().into(), name, alias: None }
    }

    /// A user's profile, as long as it exists, is not disabled and has this password. It looks at every group.
    pub(crate) fn profile(&self, id: &str, password: &str) -> Option<Profile> {
        let directory = self.directory()?;
        let key = directory.find_user(id)?;
        let user = Some(directory.user(key))
            .filter(|user| !user.disabled && user.has_password(directory.domain(), password))?;
        let view = |own| {
            let (group, membership) = (directory.group(own), directory.membership(own, key)?);
            (!group.template).then(|| GroupView {
                id: group.id.as_str().into(),
                name: name_of(&group.id, group.name.as_ref(), directory.domain()),
                is_default: user.affiliate.contains(&group.id),
                receive_only: membership.receive_only,
                obstacle: obstacle(group).map(Into::into),
            })
        };
        let mut groups = Vec::from_iter(directory.group_keys().filter_map(view));
        let is_partners = |id: &&Id| directory.partner_of(id).is_some();
        groups.extend(user.affiliate.iter().filter(is_partners).map(|id| GroupView {
            id: id.as_str().into(),
            name: name_of(id, None, directory.domain()),
            is_default: true,
            receive_only: false,
            obstacle: None,
        }));
        groups.sort_by_cached_key(|group| (group.name.to_lowercase(), group.id.clone()));
        let may = SHOWN.into_iter().filter(|&permission| user.may(permission)).collect();
        Some(Profile { user: self.person(Some(id)), groups, may })
    }
}
