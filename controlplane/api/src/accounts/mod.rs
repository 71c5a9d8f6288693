//! Operators' named accounts, with their passwords, tokens and sessions.

mod account;
mod provider;
pub(crate) mod secrets;

pub use account::Role;
pub(crate) use account::{Account, Operator, new_name, spelling};
pub(crate) use provider::Authorisation;
pub use provider::OperatorProvider;

use crate::editor::Editor;
use crate::problem::Problem;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;
use talkplane_mcptt::journal::Event;
use talkplane_store::{Record, Table};

const MAX_ACCOUNTS: usize = 10_000;

/// The time in seconds since 1970.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// Every account. Reading one never waits for the store. Changing one takes the [`Editor`], so changes come in turn.
#[derive(Clone)]
pub struct Accounts(Arc<Mutex<Index>>);

#[derive(Default)]
struct Index {
    by_name: BTreeMap<String, Account>,
    /// The account of each token and session, by its digest.
    holders: HashMap<String, String>,
}

impl Index {
    fn put(&mut self, name: &str, account: Option<Account>) {
        for old in self.by_name.remove(name).into_iter().flat_map(|old| old.credentials) {
            self.holders.remove(&old.digest);
        }
        if let Some(account) = account {
            let digests = account.credentials.iter().map(|own| (own.digest.clone(), name.into()));
            self.holders.extend(digests);
            self.by_name.insert(name.into(), account);
        }
    }
}

fn record(name: &str, account: Option<&Account>) -> Record {
    ((Table::Accounts, name.into()), account.and_then(|own| serde_json::to_string(own).ok()))
}

impl Accounts {
    /// Takes up the accounts among a store's records. A damaged one is left out, since calls must go on.
    pub fn restore(records: &[Record]) -> Self {
        let mut index = Index::default();
        for ((_, name), json) in records.iter().filter(|((own, _), _)| *own == Table::Accounts) {
            match serde_json::from_str(json.as_deref().unwrap_or_default()) {
                Ok(account) => index.put(name, Some(account)),
                Err(_) => tracing::error!(name, "an account cannot be read; create it again"),
            }
        }
        Self(Arc::new(index.into()))
    }

    fn index(&self) -> MutexGuard<'_, Index> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn get(&self, name: &str) -> Option<Account> {
        self.index().by_name.get(name).cloned()
    }

    /// Reads all of them, by their names.
    pub(crate) fn read<T>(&self, reader: impl FnOnce(&BTreeMap<String, Account>) -> T) -> T {
        reader(&self.index().by_name)
    }

    /// The operator whose token has this digest, and whether its use has extended a session that should be saved.
    pub(crate) fn holder(&self, digest: &str, now: u64) -> Option<(Operator, bool)> {
        let Index { by_name, holders } = &mut *self.index();
        let account = by_name.get_mut(holders.get(digest)?).filter(|own| !own.disabled)?;
        let credential = account.credentials.iter_mut().find(|own| own.digest == digest);
        let is_extended = credential.filter(|own| own.is_valid(now))?.extend(now);
        Some((account.operator(), is_extended))
    }

    /// Stores an account or its removal with a line of the audit trail, and only then puts that in force.
    pub(crate) fn commit(
        &self,
        editor: &mut Editor,
        name: &str,
        account: Option<Account>,
        event: Event,
    ) -> Result<(), Problem> {
        let is_full = self.read(|all| all.len() >= MAX_ACCOUNTS && !all.contains_key(name));
        if is_full {
            return Err(Problem::conflict(format!("a site can have {MAX_ACCOUNTS} accounts")));
        }
        editor.store(record(name, account.as_ref()), Some(event))?;
        self.index().put(name, account);
        Ok(())
    }

    /// Changes an account's sessions. That holds even while the store fails, so a full disk locks nobody out.
    pub(crate) fn change_sessions<T>(
        &self,
        editor: &mut Editor,
        name: &str,
        change: impl FnOnce(&mut Account) -> Option<T>,
    ) -> Option<T> {
        let mut account = self.get(name)?;
        let outcome = change(&mut account)?;
        let record = record(name, Some(&account));
        self.index().put(name, Some(account));
        if let Err(error) = editor.store(record, None) {
            tracing::warn!(operator = name, %error, "a change of sessions will not outlast a restart");
        }
        Some(outcome)
    }
}
