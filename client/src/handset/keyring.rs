//! The keys that one client has shared or been given, which its SIP task and its media tasks use together.

use super::Account;
use crate::Error;
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};
use talkplane_mikey::{Key, KeyParameters, Opened, Purpose};
use talkplane_sip::mcptt::XmlKeys;
use talkplane_srtp::Master;

/// How many of a group's keys are kept: the next one, the one in use, and the one before for a talker who is late.
const KEYS_PER_GROUP: usize = 3;
/// How many private calls' keys, bearers' keys and regroups are remembered.
const REMEMBERED: usize = 256;
/// How far the time of a private call's key may be from ours.
const CLOCK_SKEW: Duration = Duration::from_secs(300);

/// What follows from the key that a client shares with its server.
#[derive(Clone)]
pub(crate) struct Csk {
    pub(crate) floor: Master,
    pub(crate) xml: XmlKeys,
}

struct GroupKey {
    key: Key,
    activation: Option<SystemTime>,
}

#[derive(Default)]
struct Held {
    csk: Option<Csk>,
    /// The keys of each protected group, oldest first.
    groups: HashMap<String, Vec<GroupKey>>,
    /// The keys of groups that are protected no longer. An urgent call goes on under them.
    former: VecDeque<(String, Vec<GroupKey>)>,
    /// Regroups and ad hoc groups, each with the template whose key it uses (TS 33.180 7.3.11).
    templates: VecDeque<(String, String)>,
    /// The floor keys of groups' bearers.
    bearers: VecDeque<(String, Master)>,
    /// The IDs of private calls' keys. One that came again would have us repeat nonces.
    private: VecDeque<u32>,
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    list.truncate(REMEMBERED - 1);
    list.push_front(item);
}

impl Held {
    /// The keys that a group's running call uses.
    fn keys_in_use(&self, group: &str) -> Option<&[GroupKey]> {
        self.keys_of(group).or_else(|| Some(&self.former.iter().find(|(own, _)| own == group)?.1))
    }

    /// The keys that a group's new calls use, if it is protected.
    fn keys_of(&self, group: &str) -> Option<&[GroupKey]> {
        let template = || self.templates.iter().find(|(own, _)| own == group);
        self.groups.get(group).or_else(|| self.groups.get(&template()?.1)).map(Vec::as_slice)
    }
}

pub(crate) struct Keyring {
    account: Arc<Account>,
    held: Mutex<Held>,
}

impl Keyring {
    /// A keyring that has no key yet, and knows which groups need one.
    pub(crate) fn new(account: Arc<Account>) -> Self {
        let groups =
            account.protected_groups().into_iter().map(|group| (group, Vec::new())).collect();
        Self { account, held: Held { groups, ..Held::default() }.into() }
    }

    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.account
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open(
        &self,
        message: &[u8],
        sender: &str,
        purpose: Purpose,
    ) -> Result<(Opened, SystemTime), Error> {
        let (opened, time) = self.account.unseal(message, sender).map_err(Error::Invalid)?;
        if !opened.key.is_for(purpose) {
            return Err(Error::Invalid("the MIKEY message has a key for another purpose".into()));
        }
        Ok((opened, time))
    }

    /// Replaces the CSK, and returns the message that gives the server the new one.
    pub(crate) fn renew_csk(&self) -> Result<Vec<u8>, Error> {
        let key = Key::random(Purpose::ClientServer);
        let message = self.account.seal(&key, self.account.server()).map_err(Error::SignIn)?;
        self.held().csk =
            Some(Csk { floor: key.signalling(), xml: key.xml_keys(&self.account.user()) });
        Ok(message)
    }

    pub(crate) fn csk(&self) -> Option<Csk> {
        self.held().csk.clone()
    }

    /// Takes a group's key from the group management server's message, as the newest of that group.
    pub(crate) fn take_group_key(&self, message: &[u8]) -> Result<(), Error> {
        let (Opened { key, parameters }, _) =
            self.open(message, self.account.group_server(), Purpose::Group)?;
        let (KeyParameters { activation, is_revoked, groups }, mut held) =
            (parameters, self.held());
        for group in groups {
            let keys = held.groups.entry(group).or_default();
            keys.retain(|own| own.key.id() != key.id());
            keys.extend((!is_revoked).then(|| GroupKey { key: key.clone(), activation }));
            keys.drain(..keys.len().saturating_sub(KEYS_PER_GROUP));
        }
        Ok(())
    }

    /// Sets aside the keys of a group that the user has left, or that is protected no longer.
    pub(crate) fn forget_group(&self, group: &str) {
        let mut held = self.held();
        if let Some(keys) = held.groups.remove_entry(group) {
            remember(&mut held.former, keys);
        }
    }

    pub(crate) fn note_template(&self, group: &str, template: &str) {
        remember(&mut self.held().templates, (group.into(), template.into()));
    }

    pub(crate) fn is_protected(&self, group: &str) -> bool {
        self.held().keys_of(group).is_some()
    }

    /// Whether each protected group has a key.
    pub(crate) fn is_complete(&self) -> bool {
        self.held().groups.values().all(|keys| !keys.is_empty())
    }

    /// The key to talk under: the newest whose time has come, or else the first that will.
    pub(crate) fn talking_key(&self, group: &str, now: SystemTime) -> Option<Key> {
        let held = self.held();
        let keys = held.keys_in_use(group)?;
        keys.iter()
            .rfind(|own| own.activation <= Some(now))
            .or(keys.first())
            .map(|own| own.key.clone())
    }

    /// The group's key that has this GMK-ID.
    pub(crate) fn group_key(&self, group: &str, id: u32) -> Option<Key> {
        self.held()
            .keys_in_use(group)?
            .iter()
            .find(|own| own.key.id() == id)
            .map(|own| own.key.clone())
    }

    /// A new key for a private call, and the message that gives it to the other party.
    pub(crate) fn make_private_key(&self, other: &str) -> Result<(Key, Vec<u8>), Error> {
        let key = Key::random(Purpose::PrivateCall);
        let message = self.account.seal(&key, other).map_err(Error::Invalid)?;
        Ok((key, message))
    }

    /// The key in a message from a private call's other party. It must be fresh.
    pub(crate) fn take_private_key(&self, message: &[u8], other: &str) -> Result<Key, Error> {
        let (Opened { key, .. }, time) = self.open(message, other, Purpose::PrivateCall)?;
        let (age, mut held) =
            (time.elapsed().unwrap_or_else(|early| early.duration()), self.held());
        if age > CLOCK_SKEW || held.private.contains(&key.id()) {
            return Err(Error::Invalid("the call's key is old, or was used before".into()));
        }
        remember(&mut held.private, key.id());
        Ok(key)
    }

    /// Takes the MuSiK in a message from the server.
    pub(crate) fn take_bearer_key(&self, message: &[u8]) -> Result<(), Error> {
        let (Opened { key, parameters }, _) =
            self.open(message, self.account.server(), Purpose::MulticastSignalling)?;
        parameters
            .groups
            .into_iter()
            .for_each(|group| remember(&mut self.held().bearers, (group, key.signalling())));
        Ok(())
    }

    /// The key of floor control on a group's bearer.
    pub(crate) fn bearer_key(&self, group: &str) -> Option<Master> {
        self.held().bearers.iter().find(|(own, _)| own == group).map(|&(_, master)| master)
    }

    /// The key of a bearer's Map messages, from the MIKEY message in its announcement.
    pub(crate) fn subchannel_key(&self, message: &[u8]) -> Result<Master, Error> {
        Ok(self.open(message, self.account.server(), Purpose::Subchannel)?.0.key.signalling())
    }
}
