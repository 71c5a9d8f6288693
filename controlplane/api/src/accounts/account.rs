//! One operator's account. It is a stored format: a key may be added, and none changed.

use super::secrets;
use crate::problem::Problem;
use serde::{Deserialize, Serialize};
use talkplane_directory::{Agency, Scope};
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

const LONGEST_NAME: usize = 64;
/// The most tokens of one account, and the most sessions.
const MAX_CREDENTIALS: usize = 32;
/// How long a session lasts without a request, in seconds.
const IDLE_SECONDS: u64 = 12 * 3600;
/// How long a session lasts at most, in seconds.
const SESSION_SECONDS: u64 = 30 * 86_400;
/// How many seconds later a session's end must have become for that to be worth storing.
const EXTENSION_STEP: u64 = 3600;

/// What an operator may do. Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Looks, and changes nothing.
    Viewer,
    /// Steers calls, emergencies, regroups and registrations.
    Dispatcher,
    /// Changes definitions and accounts, and looks after the server.
    Administrator,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        ["viewer", "dispatcher", "administrator"][self as usize]
    }
}

/// Whoever has shown a token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub(crate) struct Operator {
    /// The account's name, or `api.token` or `api.read_token`.
    pub(crate) name: String,
    pub(crate) role: Role,
    /// The only agency that it sees, unless it sees the whole site.
    pub(crate) agency: Option<Agency>,
}

/// A bearer token, of which only the digest is kept. Times are in seconds since 1970.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Credential {
    /// What its owner calls it. A session has no name.
    pub(crate) name: Option<String>,
    pub(crate) digest: String,
    pub(crate) created: u64,
    pub(crate) expires: Option<u64>,
}

impl Credential {
    pub(crate) fn is_valid(&self, now: u64) -> bool {
        self.expires.is_none_or(|end| now < end)
    }

    /// Puts off the end of a session that is in use. True if it has moved.
    pub(super) fn extend(&mut self, now: u64) -> bool {
        let end = (now + IDLE_SECONDS).min(self.created.saturating_add(SESSION_SECONDS));
        let is_due = self.name.is_none()
            && self.expires.is_some_and(|old| end.saturating_sub(old) >= EXTENSION_STEP);
        if is_due {
            self.expires = Some(end);
        }
        is_due
    }
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Account {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) agency: Option<Agency>,
    pub(crate) disabled: bool,
    /// What the site's provider calls its holder.
    pub(crate) subject: Option<String>,
    /// An Argon2id hash, as a PHC string.
    pub(crate) password_hash: Option<String>,
    /// Its tokens and sessions, oldest first.
    pub(crate) credentials: Vec<Credential>,
}

/// The one spelling of a name that was typed.
pub(crate) fn spelling(typed: &str) -> String {
    typed.trim().to_lowercase().nfc().collect()
}

/// The spelling of a new account's or token's name, which must be fit for a path and a log.
pub(crate) fn new_name(typed: &str) -> Result<String, Problem> {
    let name = spelling(typed);
    let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || "-_.@".contains(letter));
    if !is_plain || !name.starts_with(char::is_alphanumeric) || name.len() > LONGEST_NAME {
        let remedy = format!("write up to {LONGEST_NAME} letters, digits, `-`, `_`, `.` and `@`");
        return Err(Problem::in_field("name", remedy));
    } else if name.starts_with("api.") {
        return Err(Problem::in_field("name", "the site file's tokens go by such names"));
    }
    Ok(name)
}

impl Account {
    pub(crate) fn new(name: String, role: Role) -> Self {
        let (agency, disabled, subject, password_hash, credentials) = Default::default();
        Self { name, role, agency, disabled, subject, password_hash, credentials }
    }

    pub(crate) fn operator(&self) -> Operator {
        Operator { name: self.name.clone(), role: self.role, agency: self.agency.clone() }
    }

    pub(crate) fn is_in(&self, scope: &Scope) -> bool {
        scope.admits_any(self.agency.as_deref())
    }

    /// Its named tokens.
    pub(crate) fn tokens(&self) -> impl Iterator<Item = (&str, &Credential)> {
        self.credentials.iter().filter_map(|own| Some((own.name.as_deref()?, own)))
    }

    /// Adds a named token, and returns it.
    pub(crate) fn add_token(
        &mut self,
        name: String,
        now: u64,
        expires: Option<u64>,
    ) -> Result<String, Problem> {
        if self.tokens().any(|(own, _)| own == name) {
            return Err(Problem::conflict(format!("the account has a token {name} already")));
        } else if self.tokens().count() >= MAX_CREDENTIALS {
            return Err(Problem::conflict(format!(
                "an account can have {MAX_CREDENTIALS} tokens; revoke one"
            )));
        }
        Ok(self.add(Some(name), now, expires))
    }

    /// Adds a session, in place of the least used if there are too many. Returns its token.
    pub(crate) fn add_session(&mut self, now: u64) -> String {
        self.credentials.retain(|own| own.name.is_some() || own.is_valid(now));
        let sessions = self.credentials.iter().enumerate().filter(|(_, own)| own.name.is_none());
        let is_full = sessions.clone().count() >= MAX_CREDENTIALS;
        if let Some((idlest, _)) = sessions.min_by_key(|(_, own)| own.expires).filter(|_| is_full) {
            self.credentials.remove(idlest);
        }
        self.add(None, now, Some(now + IDLE_SECONDS))
    }

    /// Ends its sessions, except the one that has this digest.
    pub(crate) fn end_sessions(&mut self, kept: &str) {
        self.credentials.retain(|own| own.name.is_some() || own.digest == kept);
    }

    fn add(&mut self, name: Option<String>, created: u64, expires: Option<u64>) -> String {
        let token = secrets::new_token();
        self.credentials.push(Credential {
            name,
            digest: secrets::digest(&token),
            created,
            expires,
        });
        token
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;

    #[test]
    fn a_session_lasts_while_it_is_used_but_not_beyond_30_days() {
        let mut account = Account::new("desk".into(), Role::Viewer);
        account.add_session(0);
        let session = &mut account.credentials[0];
        assert!(session.is_valid(12 * HOUR - 1) && !session.is_valid(12 * HOUR));
        let mut now = 0;
        while session.is_valid(now) {
            session.extend(now);
            now += HOUR;
        }
        assert_eq!(now, 30 * 24 * HOUR);
    }

    #[test]
    fn many_sign_ins_displace_the_idlest_session_and_no_token() {
        let mut account = Account::new("desk".into(), Role::Viewer);
        let mut kept = vec![account.add_token("script".into(), 0, None).unwrap()];
        kept.push(account.add_session(0));
        account.credentials[1].extend(5 * HOUR);
        (0..100).for_each(|_| _ = account.add_session(HOUR));
        let digests = Vec::from_iter(account.credentials.iter().map(|own| own.digest.clone()));
        assert_eq!(digests.len(), 33);
        assert!(kept.iter().all(|token| digests.contains(&secrets::digest(token))));
    }
}
