//! Keeping an agency's operators to its own calls, users and groups. To them, any other does not exist.

use talkplane_api::{Command, Problem};
use talkplane_dataplane::table::CallId;
use talkplane_directory::{Agency, GroupKey, Id, Scope, UserKey};
use talkplane_mcptt::{DeclarationKey, Refusal, System};
use talkplane_signalling::explain;

/// The refusal of a declaration that does not stand.
pub(super) const NO_DECLARATION: &str =
    "that declaration has ended, or its user has made a new one since";

/// A system as one scope sees it.
#[derive(Clone, Copy)]
pub(super) struct Sight<'a>(pub(super) &'a System, pub(super) &'a Scope);

impl Sight<'_> {
    fn has_any<'a>(self, agencies: impl IntoIterator<Item = Option<&'a Agency>>) -> bool {
        self.1.admits_any(agencies.into_iter().flatten().map(|agency| &**agency))
    }

    pub(super) fn has_user(self, user: UserKey) -> bool {
        self.has_any([self.0.directory().user(user).agency.as_ref()])
    }

    pub(super) fn has_group(self, group: GroupKey) -> bool {
        self.has_any([self.0.directory().group(group).agency.as_ref()])
    }

    pub(super) fn has_call(self, call: CallId) -> bool {
        self.1.is_site() || self.has_any(self.0.view().agencies_of_call(call))
    }

    pub(super) fn has_declaration(self, key: DeclarationKey) -> bool {
        self.1.is_site() || self.has_any(self.0.view().agencies_of_declaration(key))
    }

    /// The user of ours or of a partner's that an operator has named, in any spelling.
    pub(super) fn user_named(self, text: &str) -> Result<UserKey, Problem> {
        let id = Id::try_from(text.to_string()).ok();
        let found = id.and_then(|id| self.0.directory().find_user(id.as_str()));
        found.filter(|&user| self.has_user(user)).ok_or_else(|| Problem::missing("user", text))
    }

    /// The group that an operator has named, in any spelling.
    pub(super) fn group_named(self, text: &str) -> Result<GroupKey, Problem> {
        let id = Id::try_from(text.to_string()).ok();
        let found = id.and_then(|id| self.0.directory().find_group(id.as_str()));
        found.filter(|&group| self.has_group(group)).ok_or_else(|| Problem::missing("group", text))
    }

    /// Refuses a command that reaches beyond the scope.
    pub(super) fn check(self, command: &Command) -> Result<(), Problem> {
        let directory = self.0.directory();
        match command {
            _ if self.1.is_site() => Ok(()),
            Command::EndCall(call, _)
            | Command::RemoveMember(call, ..)
            | Command::RevokeFloor(call, ..)
            | Command::Capture(call, _) => {
                let missing =
                    || Problem::refused(Refusal::NoSuchCall, explain(Refusal::NoSuchCall));
                self.has_call(*call).then_some(()).ok_or_else(missing)?;
                // Each agency of a patch hears its call, and none of them may steer the others.
                let target = self.0.view().target_of(*call);
                match target.and_then(|id| directory.find_group(id.as_str())) {
                    Some(group) if !self.has_group(group) => {
                        Err(Problem::conflict("that call is shared with another agency"))
                    }
                    _ => Ok(()),
                }
            }
            // Of an alias's holders and of whoever meets criteria, only the agency's own are selected.
            Command::StartCall(wanted, ..) => {
                let is_alias = |id: &str| {
                    directory.find_any_alias(id).is_some()
                        || directory.labelled(id).next().is_some()
                };
                let mut users = wanted.listed.keys().map(Id::as_str).filter(|id| !is_alias(id));
                users.try_for_each(|id| self.user_named(id).map(drop))
            }
            Command::CancelEmergency(group) | Command::CancelRegroup(group) => {
                self.group_named(group).map(drop)
            }
            Command::ReportRegroup(group, _) => self.group_named(group.as_str()).map(drop),
            Command::CancelDeclaration(number) => {
                let key = self.0.view().declarations().find(|key| key.number == *number);
                let is_own = key.is_some_and(|key| self.has_declaration(key));
                is_own.then_some(()).ok_or_else(|| Problem::conflict(NO_DECLARATION))
            }
            // Its own user may be put on any group that the site has made it a member of.
            Command::SelectGroup(user, group) => {
                let (user, key) = (self.user_named(user)?, directory.find_group(group.as_str()));
                if key.is_some_and(|key| directory.membership(key, user).is_some()) {
                    return Ok(());
                }
                let found = self.group_named(group.as_str());
                found.map(drop).map_err(|problem| Problem::in_field("group", problem))
            }
            Command::SetAffiliations(user, _) | Command::SignOut(user) => {
                self.user_named(user).map(drop)
            }
            Command::Report(_) => Ok(()),
            _ => Err(Problem::conflict("that concerns the whole site")),
        }
    }
}
