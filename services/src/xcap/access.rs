//! Which document a user's path stands for, and whether the user may read it.

use super::group_document::{self, Listing};
use super::path::Resource;
use super::{Document, configuration};
use crate::refusal::Refusal;
use crate::settings::Environment;
use crate::site::Site;
use talkplane_directory::{GroupKey, UserKey};

/// The user that a token names.
pub(super) fn user_named(site: &Site, id: &str) -> Result<UserKey, Refusal> {
    site.user(id)
        .map(|(key, _)| key)
        .ok_or_else(|| Refusal::forbidden("the user is not known here"))
}

/// Refuses a tree that is another user's. The server's own identity, which is the group creation XUI, stands for the sender's.
pub(super) fn check_tree(site: &Site, user: UserKey, tree: &str) -> Result<(), Refusal> {
    let directory = site.directory();
    let is_own = directory.find_user(tree) == Some(user) || tree == directory.own_id().as_str();
    if is_own { Ok(()) } else { Err(Refusal::forbidden("a user may use only its own tree")) }
}

/// The group that a path names, if there is one. In a user's tree, that is one of its own by its document's name or its ID.
pub(super) fn group_at(
    site: &Site,
    user: UserKey,
    resource: &Resource,
) -> Result<Option<GroupKey>, Refusal> {
    let directory = site.directory();
    match resource {
        Resource::Group(Some(id)) | Resource::Keys(Some(id)) => Ok(directory.find_group(id)),
        Resource::OwnGroup { tree, name } => {
            check_tree(site, user, tree)?;
            let is_named = |&key: &GroupKey| {
                let group = directory.group(key);
                let given =
                    site.regroup(key).map_or(group.document.as_ref(), |own| own.document.get());
                group.id.as_str() == name
                    || given.map_or_else(
                        || group.id.name() == name.trim_end_matches(".xml"),
                        |given| given == name,
                    )
            };
            Ok(site.groups_of(user).filter(|&key| site.is_owner(user, key)).find(is_named))
        }
        _ => Ok(None),
    }
}

/// The group that a path names, with what its reader may see of it.
pub(super) fn readable_group(
    site: &Site,
    user: UserKey,
    resource: &Resource,
) -> Result<(GroupKey, Listing), Refusal> {
    let group = group_at(site, user, resource)?
        .ok_or_else(|| Refusal::missing("there is no such group"))?;
    let listing = Listing::for_reader(site, user, group)
        .ok_or_else(|| Refusal::forbidden("the user is not a member of this group"))?;
    Ok((group, listing))
}

/// A document that only a user who has logged in may read.
pub(super) fn read(
    site: &Site,
    environment: &Environment,
    user: UserKey,
    resource: &Resource,
) -> Result<Document, Refusal> {
    let is_anothers = |tree: &str| site.directory().find_user(tree).is_some_and(|own| own != user);
    match resource {
        // The tree may be a handset's, which has no name here.
        Resource::Ue(Some(tree)) if is_anothers(tree) => {
            Err(Refusal::forbidden("a user may read only its own configuration"))
        }
        Resource::Ue(_) => Ok(configuration::ue(site, user)),
        Resource::Profile(Some(tree)) if site.directory().find_user(tree) != Some(user) => {
            Err(Refusal::forbidden("a user may read only its own profile"))
        }
        Resource::Profile(_) => Ok(configuration::profile(site, user)),
        Resource::Service => Ok(configuration::service(environment)),
        Resource::Group(_) | Resource::OwnGroup { .. } => readable_group(site, user, resource)
            .map(|(group, listing)| group_document::document(site, group, listing)),
        Resource::Keys(_) => Err(Refusal::forbidden("group keys come only by subscription")),
        Resource::Capabilities | Resource::Initial | Resource::DefaultProfile => {
            Err(Refusal::missing("there is no such document"))
        }
    }
}
