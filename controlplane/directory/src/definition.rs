//! One user, group, alias or partner, as the site file, the API and the store all write it.

use crate::agency::{Agency, Scope};
use crate::alias::Alias;
use crate::fault::Fault;
use crate::group::Group;
use crate::partner::Partner;
use crate::secrets::SECRET_KEYS;
use crate::user::User;
use crate::values::{Domain, Id};
use crate::{lists, wording};
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::sync::Arc;

/// The kinds of definition, in the order in which they can depend on each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A `[[user]]`.
    User,
    /// A `[[partner]]`.
    Partner,
    /// A `[[group]]`.
    Group,
    /// An `[[alias]]`.
    Alias,
}

impl Kind {
    /// Every kind, in order.
    pub const ALL: [Self; 4] = [Self::User, Self::Partner, Self::Group, Self::Alias];

    /// The name of the kind's table in the site file, and in the store.
    pub fn name(self) -> &'static str {
        ["user", "partner", "group", "alias"][self as usize]
    }

    /// The key that tells its definitions apart.
    pub fn id_key(self) -> &'static str {
        if self == Self::Partner { "domain" } else { "id" }
    }

    /// Names a definition by an ID, or by a partner's domain, in any spelling.
    pub fn named(self, text: &str) -> Result<Name, String> {
        let spelt = match self {
            Self::Partner => Domain::try_from(text.to_string())?.0,
            _ => Id::try_from(text.to_string())?.to_string(),
        };
        Ok((self, spelt))
    }
}

/// A definition's kind, and its ID or a partner's domain.
pub type Name = (Kind, String);

/// What a name is to stand for from now on, if anything.
pub type Edit = (Name, Option<Definition>);

/// One definition, whose password has been replaced by hashes.
#[derive(Clone, Debug, PartialEq)]
pub enum Definition {
    /// A user.
    User(Arc<User>),
    /// A partner system.
    Partner(Arc<Partner>),
    /// A group.
    Group(Arc<Group>),
    /// A functional alias.
    Alias(Arc<Alias>),
}

/// Reads JSON, and names the key that is wrong.
pub fn read<T: DeserializeOwned>(json: &Value) -> Result<T, Fault> {
    serde_path_to_error::deserialize(json).map_err(|error| {
        let message = error.inner().to_string();
        let missing = message
            .strip_prefix("missing field `")
            .map(|key| key.trim_end_matches('`').to_string());
        let steps =
            error.path().iter().map(|step| step.to_string().trim_matches(['[', ']']).to_string());
        Fault { path: steps.chain(missing).collect(), message: wording::plain(message) }
    })
}

fn strip_nulls(json: &mut Value) {
    if let Value::Object(keys) = json {
        keys.retain(|_, value| !value.is_null());
        keys.values_mut().for_each(strip_nulls);
    }
}

impl Definition {
    /// Reads a definition of the system that serves `domain`.
    pub fn from_json(kind: Kind, json: &Value, domain: &Domain) -> Result<Self, Fault> {
        // Serde would take a list for the keys in their order.
        if !json.is_object() {
            return Err(Fault {
                path: Vec::new(),
                message: format!("a {} is an object, in braces", kind.name()),
            });
        }
        Ok(match kind {
            Kind::User => Self::User(Arc::new(read::<User>(json)?.hashed(domain))),
            Kind::Partner => Self::Partner(Arc::new(read::<Partner>(json)?.hashed(domain))),
            Kind::Group => Self::Group(Arc::new(read(json)?)),
            Kind::Alias => Self::Alias(Arc::new(read(json)?)),
        })
    }

    /// Reads a definition that an operator has written. Repeats in its lists are dropped, with a warning.
    pub fn from_request(
        kind: Kind,
        json: &Value,
        domain: &Domain,
    ) -> Result<(Self, Vec<Fault>), Fault> {
        lists::check_lists(json)?;
        if let Some(id) = json["id"].as_str() {
            lists::check_one_id(id)
                .map_err(|message| Fault { path: vec!["id".into()], message })?;
        }
        let definition = Self::from_json(kind, json, domain)?;
        let mut values = json.as_object().into_iter().flat_map(|keys| keys.values());
        if !values.any(|value| value.as_array().is_some_and(|list| list.len() > 1)) {
            return Ok((definition, Vec::new()));
        }
        // Only once they have been read do two spellings of one ID look alike.
        let mut json = definition.to_json();
        let warnings = lists::drop_repeats(&mut json);
        if warnings.is_empty() {
            return Ok((definition, warnings));
        }
        Ok((Self::from_json(kind, &json, domain)?, warnings))
    }

    /// The keys of the lists that are there but empty, and so allow nothing.
    pub(crate) fn empty_restrictions(&self) -> Vec<&'static str> {
        let lists = match self {
            Self::User(user) => user.restrictions(),
            Self::Group(group) => group.restrictions(),
            Self::Partner(_) | Self::Alias(_) => return Vec::new(),
        };
        lists.into_iter().filter(|(_, length)| *length == Some(0)).map(|(key, _)| key).collect()
    }

    /// The definition as JSON, with its `password_hash` and without the keys that are not set.
    pub fn to_json(&self) -> Value {
        let json = match self {
            Self::User(user) => serde_json::to_value(&**user),
            Self::Partner(partner) => serde_json::to_value(&**partner),
            Self::Group(group) => serde_json::to_value(&**group),
            Self::Alias(alias) => serde_json::to_value(&**alias),
        };
        let mut json = json.expect("every key is a string, and every value plain data");
        strip_nulls(&mut json);
        json
    }

    /// The definition as the API shows it, without its secrets.
    pub fn to_public_json(&self) -> Value {
        let mut json = self.to_json();
        json.as_object_mut()
            .into_iter()
            .for_each(|keys| keys.retain(|key, _| !SECRET_KEYS.contains(&&**key)));
        json
    }

    /// The name that the definition is known by.
    pub fn name(&self) -> Name {
        match self {
            Self::User(user) => (Kind::User, user.id.to_string()),
            Self::Partner(partner) => (Kind::Partner, partner.domain.to_string()),
            Self::Group(group) => (Kind::Group, group.id.to_string()),
            Self::Alias(alias) => (Kind::Alias, alias.id.to_string()),
        }
    }

    /// What people call it, if it is a user or a group that has a `name`.
    pub fn display_name(&self) -> Option<&str> {
        match self {
            Self::User(user) => user.name.as_deref(),
            Self::Group(group) => group.name.as_deref(),
            Self::Partner(_) | Self::Alias(_) => None,
        }
    }

    /// The agency that it belongs to. Partners and aliases are the whole site's.
    pub fn agency(&self) -> Option<&Agency> {
        match self {
            Self::User(user) => user.agency.as_ref(),
            Self::Group(group) => group.agency.as_ref(),
            Self::Partner(_) | Self::Alias(_) => None,
        }
    }

    /// Whether an operator with this scope sees it.
    pub fn is_in(&self, scope: &Scope) -> bool {
        scope.admits_any(self.agency().map(|agency| &**agency))
    }

    /// A copy without the users and groups that do not exist, if it names any.
    pub fn pruned(&self, exists: impl Fn(Kind, &Id) -> bool) -> Option<Self> {
        let is_user = |id: &Id| exists(Kind::User, id);
        match self {
            Self::Group(group)
                if !group.members.iter().chain(&group.owner).all(is_user)
                    || !group.subgroups.iter().all(|id| exists(Kind::Group, id)) =>
            {
                let mut group = Group::clone(group);
                group.keep_members(is_user);
                group.owner.take_if(|owner| !is_user(owner));
                group.subgroups.retain(|id| exists(Kind::Group, id));
                Some(Self::Group(Arc::new(group)))
            }
            Self::User(user)
                if !user.user_lists().iter().all(|(_, list)| list.iter().all(is_user)) =>
            {
                let mut user = User::clone(user);
                user.keep_listed_users(is_user);
                Some(Self::User(Arc::new(user)))
            }
            Self::Alias(alias) if !alias.users.iter().all(is_user) => {
                let mut alias = Alias::clone(alias);
                alias.users.retain(is_user);
                Some(Self::Alias(Arc::new(alias)))
            }
            _ => None,
        }
    }
}
