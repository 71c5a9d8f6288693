//! What only the holder of the master secrets can do: issue an identity's keys, and make a group's.

use crate::refusal::Refusal;
use crate::secrets::Secrets;
use crate::settings::Identities;
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;
use talkplane_mikey::{Certificate, Key, KeyParameters, KeySet, Kms, Purpose};

/// Which key of which group a member is to get.
#[derive(Deserialize, Serialize)]
pub(crate) struct GroupKeyOrder {
    pub(crate) group: String,
    pub(crate) generation: u64,
    pub(crate) activation: Option<SystemTime>,
    pub(crate) member: String,
}

/// A group key that only its member can open.
#[derive(Deserialize, Serialize)]
pub(crate) struct SealedKey {
    /// The GMK-ID.
    pub(crate) id: u32,
    #[serde(with = "hex")]
    pub(crate) message: Vec<u8>,
}

/// The KMS, and the group management server's part in keys.
pub(super) struct Authority {
    kms: Kms,
    identities: Identities,
    group_seed: [u8; 32],
    /// The keys that sign group keys, for the period in which they were last needed.
    signer: Mutex<Option<Arc<KeySet>>>,
}

impl Authority {
    pub(super) fn new(domain: &str, secrets: &Secrets) -> Self {
        let identities = Identities::of(domain);
        let kms = Kms::from_seed(&identities.kms, &secrets.seed_for("KMS"));
        Self {
            kms,
            identities,
            group_seed: secrets.seed_for("group keys"),
            signer: Mutex::default(),
        }
    }

    pub(super) fn certificate(&self) -> &Certificate {
        self.kms.certificate()
    }

    pub(super) fn period_now(&self) -> u64 {
        self.certificate().period_at(SystemTime::now())
    }

    /// Refuses an identity that is a server's, whoever has a token or a membership for it.
    fn check_is_user(&self, id: &str) -> Result<(), Refusal> {
        let is_server =
            id.is_empty() || id == self.identities.server || id == self.identities.groups;
        if is_server { Err(Refusal::forbidden("that is a server's identity")) } else { Ok(()) }
    }

    /// A user's keys for some periods.
    pub(super) fn user_keys(
        &self,
        user: &str,
        periods: impl Iterator<Item = u64>,
    ) -> Result<Vec<KeySet>, Refusal> {
        self.check_is_user(user)
            .map(|()| periods.map(|period| self.kms.issue(user, period)).collect())
    }

    /// The MCPTT server's keys for the last period, this one and the next.
    pub(super) fn server_keys(&self) -> Vec<KeySet> {
        let now = self.period_now();
        (now - 1..=now + 1).map(|period| self.kms.issue(&self.identities.server, period)).collect()
    }

    pub(super) fn group_key(
        &self,
        GroupKeyOrder { group, generation, activation, member }: &GroupKeyOrder,
    ) -> Result<SealedKey, Refusal> {
        self.check_is_user(member)?;
        let now = SystemTime::now();
        let key = Key::from_seed(
            Purpose::Group,
            &self.group_seed,
            &[group.as_bytes(), &generation.to_be_bytes()],
        );
        let parameters = KeyParameters {
            activation: *activation,
            is_revoked: false,
            groups: vec![group.clone()],
        };
        let message = self.signer(self.certificate().period_at(now)).seal(
            &key,
            member,
            Some(&parameters),
            now,
        );
        Ok(SealedKey {
            id: key.id(),
            message: message.ok_or_else(|| Refusal::unavailable("the key could not be sealed"))?,
        })
    }

    fn signer(&self, period: u64) -> Arc<KeySet> {
        let mut signer = self.signer.lock().unwrap_or_else(PoisonError::into_inner);
        signer.take_if(|own| own.period() != period);
        signer.get_or_insert_with(|| self.kms.issue(&self.identities.groups, period).into()).clone()
    }
}
