//! What operators are shown of each user who has an emergency, an imminent peril or an alert.

use crate::participating::Fix;
use std::collections::BTreeMap;
use std::time::Instant;
use talkplane_directory::{Id, UserKey};

/// One user's emergency, imminent peril or alert in one group or private call.
#[derive(Clone)]
pub(crate) struct Declaration {
    /// A number that no other has had. It is new whenever the user declares more, or repeats an alert.
    pub(crate) number: u64,
    /// When the user first declared anything of what stands.
    pub(crate) since: Instant,
    pub(crate) alias: Option<Id>,
    /// Where the user was, if that may be shown.
    pub(crate) fix: Option<Fix>,
}

/// The declarations in one group or private call.
#[derive(Default)]
pub(crate) struct Declarations(BTreeMap<UserKey, Declaration>);

impl Declarations {
    pub(crate) fn get(&self, user: UserKey) -> Option<&Declaration> {
        self.0.get(&user)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (UserKey, &Declaration)> {
        self.0.iter().map(|(user, declaration)| (*user, declaration))
    }

    /// Takes a user's declaration. It keeps the time of one that stands, and whatever only that says.
    pub(crate) fn renew(&mut self, user: UserKey, mut new: Declaration) {
        if let Some(old) = self.0.remove(&user) {
            new.since = old.since;
            new.alias = new.alias.or(old.alias);
            new.fix = new.fix.or(old.fix);
        }
        self.0.insert(user, new);
    }

    pub(crate) fn remove(&mut self, user: UserKey) {
        self.0.remove(&user);
    }

    /// Forgets the users who no longer have anything standing.
    pub(crate) fn retain(&mut self, stands: impl Fn(&UserKey) -> bool) {
        self.0.retain(|user, _| stands(user));
    }
}
