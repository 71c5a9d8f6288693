//! Ending a user's tokens before their time: when it is disabled or deleted, or gets a new password.

use super::tokens::{REFRESH_SECONDS, now};
use crate::secrets::{Secrets, fingerprint};
use crate::site::SharedSite;
use aws_lc_rs::hmac;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use talkplane_directory::{Definition, Edit, Kind, User};
use talkplane_signalling::Grant;
use talkplane_store::{Record, StoreHandle, Table};

/// Which tokens are void although they are signed and have not expired.
pub(crate) struct Revocations {
    site: SharedSite,
    key: hmac::Key,
    /// For each user whose sign-ins were ended, the second from which tokens count. It goes when the older ones have.
    epochs: Mutex<HashMap<String, u64>>,
}

impl Revocations {
    /// Takes up the revocations among a store's records.
    pub(crate) fn new(site: SharedSite, secrets: &Secrets, records: &[Record]) -> Self {
        let own = records.iter().filter(|((table, _), _)| *table == Table::Revocations);
        let epochs =
            own.filter_map(|((_, id), json)| Some((id.clone(), json.as_deref()?.parse().ok()?)));
        let key = hmac::Key::new(hmac::HMAC_SHA256, &secrets.seed_for("password stamps"));
        Self { site, key, epochs: Mutex::new(epochs.collect()) }
    }

    fn epochs(&self) -> MutexGuard<'_, HashMap<String, u64>> {
        self.epochs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The function that is given each change of definitions, before the site is.
    pub(crate) fn observer(
        self: &Arc<Self>,
        store: StoreHandle,
    ) -> impl Fn(&[Edit]) + Send + use<> {
        let this = Arc::downgrade(self);
        move |edits| {
            let records = this.upgrade().map(|own| own.follow(edits)).unwrap_or_default();
            if !records.is_empty()
                && let Err(error) = store.commit(records, Vec::new())
            {
                tracing::error!(%error, "the end of some users' tokens will not outlast a restart");
            }
        }
    }

    /// Voids the tokens of the users whom some edits sign out, and returns the records to store.
    fn follow(&self, edits: &[Edit]) -> Vec<Record> {
        let (site, now, mut records) = (self.site.read(), now(), Vec::new());
        let mut epochs = self.epochs();
        for ((kind, id), new) in edits {
            let is_signed_out = site.user(id).is_some_and(|(_, old)| match new {
                Some(Definition::User(new)) => new.signs_out(old),
                _ => *kind == Kind::User,
            });
            if is_signed_out {
                let epoch = epochs.entry(id.clone()).or_default();
                *epoch = now.max(*epoch).saturating_add(1);
                records.push(((Table::Revocations, id.clone()), Some(epoch.to_string())));
            }
        }
        if !records.is_empty() {
            let spent = epochs.extract_if(|_, epoch| epoch.saturating_add(REFRESH_SECONDS) < now);
            records.extend(spent.map(|(id, _)| ((Table::Revocations, id), None)));
        }
        records
    }

    /// The second from which a user's tokens count.
    pub(super) fn epoch(&self, user: &str) -> u64 {
        self.epochs().get(user).copied().unwrap_or(0)
    }

    /// What ties an access token to a password, which the site file may change while the server is stopped.
    pub(super) fn stamp(&self, user: &User) -> String {
        let password = user.password_hash.as_ref().map_or(&[][..], |hash| &hash.keys[0].0);
        fingerprint(hmac::sign(&self.key, password).as_ref())
    }

    /// Says what is wrong with a token that has been revoked.
    pub(super) fn check(&self, grant: &Grant) -> Result<(), &'static str> {
        let Some(user) = self.site.read().user(&grant.user).map(|(_, user)| user.clone()) else {
            return Ok(());
        };
        if user.disabled {
            tracing::debug!(user = %user.id, "a disabled user's access token was shown");
            return Err("is of a user who is disabled");
        }
        let is_older = grant.issued.is_some_and(|time| time < self.epoch(&grant.user));
        if is_older
            || grant.password_stamp.as_ref().is_some_and(|stamp| *stamp != self.stamp(&user))
        {
            return Err("has been revoked; log in again");
        }
        Ok(())
    }
}
