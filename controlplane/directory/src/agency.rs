//! Agencies, and the part of a site that one agency's operators see.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

const LONGEST: usize = 64;

/// The name of an organisation that shares a site with others, such as `fire`. Its case does not matter.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String)]
pub struct Agency(Arc<str>);

impl Agency {
    /// Whether a text names this agency.
    pub fn is(&self, other: &str) -> bool {
        self.0.eq_ignore_ascii_case(other)
            || !self.0.is_ascii() && self.0.to_lowercase() == other.to_lowercase()
    }

    /// The one spelling under which it is looked up.
    pub fn key(&self) -> String {
        self.0.to_lowercase()
    }

    /// The agency that all of some things have, if they have one in common.
    pub fn shared_by<'a>(all: impl IntoIterator<Item = Option<&'a Self>>) -> Option<Self> {
        let mut all = all.into_iter();
        let first = all.next()??;
        all.all(|other| other.is_some_and(|other| first.is(other))).then(|| first.clone())
    }

    /// The agencies that some things have, each once.
    pub fn each_of<'a>(all: impl IntoIterator<Item = Option<&'a Self>>) -> Vec<Self> {
        let mut found = Vec::<Self>::new();
        for agency in all.into_iter().flatten() {
            if !found.iter().any(|known| known.is(agency)) {
                found.push(agency.clone());
            }
        }
        found
    }
}

impl TryFrom<String> for Agency {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let name = String::from_iter(text.trim().nfc());
        if !(1..=LONGEST).contains(&name.chars().count()) || name.contains(char::is_control) {
            return Err(format!("write an agency's name in 1 to {LONGEST} letters, like \"fire\""));
        }
        Ok(Self(name.into()))
    }
}

impl From<Agency> for String {
    fn from(agency: Agency) -> Self {
        agency.to_string()
    }
}

impl Deref for Agency {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Agency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// What an operator may see and change: the whole site, or what belongs to one agency.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope(Option<Agency>);

impl Scope {
    /// The whole site.
    pub const SITE: Self = Self(None);

    /// The scope of an operator who has this agency, or none.
    pub fn of(agency: Option<Agency>) -> Self {
        Self(agency)
    }

    /// The agency that it is confined to.
    pub fn agency(&self) -> Option<&Agency> {
        self.0.as_ref()
    }

    /// Whether it is the whole site.
    pub fn is_site(&self) -> bool {
        self.0.is_none()
    }

    /// Whether it holds what a user has done in a group, given their agencies. Either is enough.
    pub fn admits(&self, group_agency: Option<&str>, user_agency: Option<&str>) -> bool {
        self.admits_any(group_agency.into_iter().chain(user_agency))
    }

    /// Whether it holds something that concerns these agencies. What concerns none is only the whole site's.
    pub fn admits_any<'a>(&self, agencies: impl IntoIterator<Item = &'a str>) -> bool {
        self.0.as_ref().is_none_or(|own| agencies.into_iter().any(|other| own.is(other)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_agency_is_the_same_in_any_case_and_with_its_accents_composed_or_not() {
        let [typed, stored] = [" Se\u{301}curite\u{301} ", "SÉCURITÉ"]
            .map(|text| Agency::try_from(text.to_string()).unwrap());
        let scope = Scope::of(Some(typed));
        assert!(scope.admits(Some("police"), Some(&stored)));
        assert!(!scope.admits(Some("securite"), None) && !scope.admits(None, None));
        assert!(Scope::SITE.admits(None, None));
    }
}
