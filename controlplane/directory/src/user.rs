//! A user, with the keys of the site file.

use crate::agency::Agency;
use crate::partner::Partner;
use crate::permission::Permission;
use crate::secrets::{FloorSecret, PasswordHash, Secret};
use crate::values::{Domain, Id};
use serde::{Deserialize, Serialize};
use std::num::NonZeroU16;
use subtle::ConstantTimeEq;
use talkplane_sip::digest::Key;
use utoipa::ToSchema;

/// The most groups that a user may be affiliated to by default (N2). It also keeps a user's presence document
/// within one message.
const DEFAULT_AFFILIATIONS: usize = 64;

/// The most private calls that a user may be in by default.
const DEFAULT_PRIVATE_CALLS: usize = 8;

/// Someone who may register.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    #[doc(hidden)]
    pub id: Id,
    /// What people call it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub name: Option<String>,
    /// The organisation that it belongs to, whose operators see it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub agency: Option<Agency>,
    /// Whether it is cut off, as after the theft of its radio.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[doc(hidden)]
    pub disabled: bool,
    /// The public user identity under which a SIP core knows it, if that is not its ID.
    #[doc(hidden)]
    pub sip_id: Option<Id>,
    /// The user's password. Without one, the user can come only through a trusted core.
    #[schema(write_only)]
    password: Option<Secret>,
    /// What is stored in place of the password.
    #[schema(write_only)]
    #[doc(hidden)]
    pub password_hash: Option<PasswordHash>,
    /// The key of its floor control, which must then be SRTCP.
    #[schema(write_only)]
    #[doc(hidden)]
    pub floor_key: Option<FloorSecret>,
    #[serde(default)]
    #[doc(hidden)]
    pub priority: u8,
    #[serde(default)]
    allow: Vec<Permission>,
    #[serde(default)]
    deny: Vec<Service>,
    #[serde(default)]
    #[doc(hidden)]
    pub affiliate: Vec<Id>,
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub(crate) max_affiliations: Option<NonZeroU16>,
    #[schema(value_type = Option<u16>, minimum = 1)]
    max_calls: Option<NonZeroU16>,
    // A node of the first release refuses keys that it does not know, so these four are left out unless set.
    #[schema(value_type = Option<u16>, minimum = 1)]
    #[serde(skip_serializing_if = "Option::is_none")]
    max_private_calls: Option<NonZeroU16>,
    /// The only users whom it may call privately. Without it, it may call anyone.
    #[serde(skip_serializing_if = "Option::is_none")]
    private_call_to: Option<Vec<Id>>,
    /// The only users who may call it privately. Without it, anyone may.
    #[serde(skip_serializing_if = "Option::is_none")]
    private_call_from: Option<Vec<Id>>,
    /// The only users whose selected group it may change, if it has `remote-selection`. Without it, anyone's.
    #[serde(skip_serializing_if = "Option::is_none")]
    remote_selection_of: Option<Vec<Id>>,
    #[doc(hidden)]
    pub alias: Option<Id>,
    #[serde(default)]
    #[doc(hidden)]
    pub private: bool,
    #[serde(default)]
    #[doc(hidden)]
    pub profile: Profile,
    #[serde(default)]
    #[doc(hidden)]
    pub tags: Vec<String>,
    /// Whether it is a partner system, or one of its users.
    #[serde(skip)]
    #[doc(hidden)]
    pub is_partner: bool,
}

#[doc(hidden)]
impl User {
    fn plain(id: Id) -> Self {
        Self {
            id,
            name: None,
            agency: None,
            disabled: false,
            sip_id: None,
            password: None,
            password_hash: None,
            floor_key: None,
            priority: 0,
            allow: Vec::new(),
            deny: Vec::new(),
            affiliate: Vec::new(),
            max_affiliations: Some(NonZeroU16::MAX),
            max_calls: None,
            max_private_calls: None,
            private_call_to: None,
            private_call_from: None,
            remote_selection_of: None,
            alias: None,
            private: false,
            profile: Profile::default(),
            tags: Vec::new(),
            is_partner: false,
        }
    }

    /// A partner system or one of its users, with the rights that the whole system has here.
    pub(crate) fn of_partner(id: Id, partner: &Partner) -> Self {
        Self {
            priority: partner.priority,
            allow: partner.allow.clone(),
            floor_key: partner.floor_key.clone(),
            is_partner: true,
            ..Self::plain(id)
        }
    }

    /// The user of whoever acts through the API.
    pub(crate) fn operator(id: Id) -> Self {
        use Permission::*;
        let allow =
            vec![Emergency, CancelEmergency, Adhoc, Regroup, RemoteSelection, RemoteAffiliation];
        Self { priority: u8::MAX, allow, ..Self::plain(id) }
    }

    /// Replaces the password by hashes: for the user part of the ID, for the whole public identity, and for its user part.
    pub(crate) fn hashed(mut self, domain: &Domain) -> Self {
        if let Some(password) = self.password.take() {
            let names = [&self.id.name(), self.public_id().trim_start_matches("sip:")];
            let mut hash = PasswordHash::new(&password, names.map(|name| (name, &*domain.0)));
            let sip_name = self.sip_id.as_ref().map(Id::name).filter(|name| name != names[0]);
            hash.sip_name_key =
                sip_name.map(|name| Box::new(Key::new(&name, &domain.0, password.reveal())));
            self.password_hash = Some(hash);
        }
        self
    }

    /// The user's tags, and the alias that it always has.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.tags.iter().map(String::as_str).chain(self.alias.as_ref().map(Id::as_str))
    }

    /// Whether a password is the user's. It takes the same time for any.
    pub fn has_password(&self, domain: &Domain, password: &str) -> bool {
        let tried = Key::new(&self.id.name(), &domain.0, password);
        self.password_hash.as_ref().is_some_and(|hash| hash.keys[0].0.ct_eq(&tried.0).into())
    }

    /// Whether this version of a user ends the sign-ins that an earlier one had.
    pub fn signs_out(&self, earlier: &Self) -> bool {
        let key = |user: &Self| user.password_hash.as_ref().map(|hash| hash.keys[0]);
        self.disabled && !earlier.disabled || key(earlier).is_some_and(|old| Some(old) != key(self))
    }

    /// A number that nearly always changes with the password, and is too short to sign in with.
    pub fn password_mark(&self) -> Option<u32> {
        let key = self.password_hash.as_ref()?.keys[0].0;
        key.first_chunk()
            .map(|[first, second, third]| u32::from_be_bytes([0, *first, *second, *third]))
    }

    /// The only users whom it may call privately, unless it may call anyone.
    pub fn private_callees(&self) -> Option<&[Id]> {
        self.private_call_to.as_deref()
    }

    /// Whether the user has a permission.
    pub fn may(&self, permission: Permission) -> bool {
        self.allow.contains(&permission)
    }

    /// Whether a service is denied to the user.
    pub fn is_denied(&self, service: Service) -> bool {
        self.deny.contains(&service)
    }

    /// Whether others may learn where the user is.
    pub fn shares_location(&self) -> bool {
        !self.private && !self.is_denied(Service::ShareLocation)
    }

    /// The user's public user identity in SIP.
    pub fn public_id(&self) -> &str {
        self.sip_id.as_ref().unwrap_or(&self.id).as_str()
    }

    /// The most groups that the user may be affiliated to (N2).
    pub fn max_affiliations(&self) -> usize {
        self.max_affiliations
            .map_or(DEFAULT_AFFILIATIONS.max(self.affiliate.len()), |most| most.get().into())
    }

    /// The most group calls that the user may be in at once (N6).
    pub fn max_calls(&self) -> usize {
        self.max_calls.map_or(usize::MAX, |most| most.get().into())
    }

    /// The most private calls that the user may be in at once.
    pub fn max_private_calls(&self) -> usize {
        self.max_private_calls.map_or(DEFAULT_PRIVATE_CALLS, |most| most.get().into())
    }

    /// Whether the user's list lets it call another privately. An empty list is none.
    pub fn may_call(&self, callee: &Id) -> bool {
        self.private_call_to.as_ref().is_none_or(|list| list.contains(callee))
    }

    /// Whether the user's list lets another call it privately. An empty list is none.
    pub fn takes_calls_from(&self, caller: &Id) -> bool {
        self.private_call_from.as_ref().is_none_or(|list| list.contains(caller))
    }

    /// Whether the user's list lets it change another's selected group (TS 23.379 10.4.3).
    pub fn may_select_for(&self, target: &Id) -> bool {
        self.remote_selection_of.as_ref().is_none_or(|list| list.contains(target))
    }

    /// The lists of other users that limit what it may do, each with its key.
    pub(crate) fn user_lists(&self) -> [(&'static str, &[Id]); 3] {
        [
            ("private_call_to", &self.private_call_to),
            ("private_call_from", &self.private_call_from),
            ("remote_selection_of", &self.remote_selection_of),
        ]
        .map(|(key, list)| (key, list.as_deref().unwrap_or_default()))
    }

    /// Those lists' keys, each with its length unless it is left out.
    pub(crate) fn restrictions(&self) -> [(&'static str, Option<usize>); 3] {
        [
            ("private_call_to", &self.private_call_to),
            ("private_call_from", &self.private_call_from),
            ("remote_selection_of", &self.remote_selection_of),
        ]
        .map(|(key, list)| (key, list.as_ref().map(Vec::len)))
    }

    /// Takes everyone else out of those lists. One that is left empty admits nobody.
    pub(crate) fn keep_listed_users(&mut self, is_kept: impl Fn(&Id) -> bool) {
        for list in
            [&mut self.private_call_to, &mut self.private_call_from, &mut self.remote_selection_of]
                .into_iter()
                .flatten()
        {
            list.retain(&is_kept);
        }
    }
}

/// What a user may do unless it is denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Service {
    /// Starting prearranged group calls.
    Prearranged,
    /// Joining chat group calls.
    Chat,
    /// Having its location shown to others.
    ShareLocation,
    /// Subscribing to a call's participants.
    SeeParticipants,
    /// Binding a functional alias to a group.
    BindAlias,
    /// Taking part in ad hoc calls.
    Adhoc,
    /// Starting ad hoc emergency calls.
    AdhocEmergency,
    /// Starting ad hoc imminent peril calls.
    AdhocImminentPeril,
    /// Asking for a private call to be answered automatically.
    PrivateAutomatic,
    /// Asking for a private call to be answered by hand.
    PrivateManual,
    /// Making emergency private calls.
    PrivateEmergency,
    /// Sending an emergency alert with a private call.
    PrivateAlert,
    /// Being called privately.
    ReceivePrivate,
    /// Making first-to-answer calls.
    FirstToAnswer,
    /// Asking to be called back.
    CallBack,
    /// Withdrawing a request to be called back.
    CancelCallBack,
}

/// What the user's client understands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Profile {
    /// MCPTT, as the current release has it.
    #[default]
    Mcptt,
    /// Release 13 floor control.
    Legacy,
    /// MCPTT, with what openMCX's clients need.
    Openmcx,
    /// Plain SIP and SDP.
    Phone,
}
