//! Giving the site's domain to the IDs in a command that were typed without it.

use super::commands::{
    Calls, Command, Editing, Emergencies, Fleet, Members, Registrations, Regroups,
};
use super::http::Http;
use anyhow::Result;

/// Completes each ID that is an argument. Those among a definition's keys are found by its schema.
pub(super) fn complete(http: &Http, command: &mut Command) -> Result<()> {
    ids_in(command).into_iter().try_for_each(|id| http.full_id(id).map(|full| *id = full))
}

fn ids_in(command: &mut Command) -> Vec<&mut String> {
    match command {
        Command::Users(Fleet::Editing(command))
        | Command::Groups(Fleet::Editing(command))
        | Command::Aliases(command) => match command {
            Editing::List(_) => Vec::new(),
            Editing::Show { id, .. } | Editing::Delete { id, .. } => vec![id],
            Editing::Create(keys) | Editing::Change { keys, .. } => vec![&mut keys.id],
        },
        Command::Members(Members::Add { group, user } | Members::Remove { group, user })
        | Command::Registrations(Registrations::Select { user, group }) => vec![group, user],
        Command::Members(Members::List { group: id, .. })
        | Command::Affiliations { group: id, .. }
        | Command::Sdp { group: id }
        | Command::Emergencies(Emergencies::Cancel { group: id })
        | Command::Regroups(Regroups::Cancel { id })
        | Command::Registrations(
            Registrations::Show { user: id } | Registrations::End { user: id },
        ) => {
            vec![id]
        }
        Command::Registrations(Registrations::Affiliate { user, groups }) => {
            groups.iter_mut().chain([user]).collect()
        }
        Command::Regroups(Regroups::Form { id, members, template, .. }) => {
            members.iter_mut().chain(template).chain([id]).collect()
        }
        Command::Calls(Calls::Start { users, .. }) => users.iter_mut().collect(),
        Command::Calls(Calls::End { seen, .. }) => seen.group.iter_mut().collect(),
        Command::Calls(Calls::Remove { user, seen, .. }) => {
            seen.group.iter_mut().chain([user]).collect()
        }
        Command::Calls(Calls::Revoke { user, seen, .. }) => {
            seen.group.iter_mut().chain(user).collect()
        }
        Command::Events { group, .. } => group.iter_mut().collect(),
        Command::History { reading, .. } | Command::Audit { reading, .. } => {
            reading.group.iter_mut().chain(&mut reading.user).collect()
        }
        _ => Vec::new(),
    }
}
