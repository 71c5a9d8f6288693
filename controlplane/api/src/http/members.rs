//! A group's members, one at a time, so that two operators' changes never undo each other.

use super::access::Caller;
use super::definitions::{commit, find, missing, name_in_path};
use super::entity_tag::IfMatch;
use super::page::page;
use super::state::{Api, Routes};
use crate::editor::Editor;
use crate::paging::Paging;
use crate::problem::Problem;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use serde::Serialize;
use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_directory::{Definition, Fault, Group, Id, Kind, Name, User, check_one_id};
use utoipa::ToSchema;
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_members)).routes(routes!(add_member, remove_member))
}

/// A member of a group.
#[derive(Serialize, ToSchema)]
struct Member {
    user: Id,
    /// What people call it.
    name: Option<String>,
    /// Whether it can neither call the group nor be invited until its handset affiliates.
    needs_affiliation: bool,
}

page!(MemberPage, members: Member);

fn group_of(editor: &Editor, caller: &Caller, name: &Name) -> Result<Arc<Group>, Problem> {
    match find(editor, caller, name)? {
        Definition::Group(group) => Ok(group.clone()),
        _ => Err(missing(name)),
    }
}

fn user_of<'a>(editor: &'a Editor, id: &Id) -> Option<&'a User> {
    match editor.catalog().get(&(Kind::User, id.to_string()))? {
        Definition::User(user) => Some(user),
        _ => None,
    }
}

/// List a group's members
#[utoipa::path(get, path = "/groups/{id}/members", tag = "groups", params(Paging), responses((status = OK, body = MemberPage)))]
async fn list_members(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<MemberPage>, Problem> {
    let name = name_in_path(Kind::Group, &id)?;
    let list = move |editor: &mut Editor| {
        let (group, mut cutter) = (group_of(editor, &caller, &name)?, paging.cutter()?);
        for id in BTreeSet::from_iter(&group.members) {
            let labels =
                user_of(editor, id).map(|own| [own.name.as_deref(), own.agency.as_deref()]);
            cutter.offer(id.as_str(), labels.unwrap_or_default(), id);
        }
        let describe = |id: &Id| {
            let user = user_of(editor, id);
            Member {
                user: id.clone(),
                name: user.and_then(|own| own.name.clone()),
                needs_affiliation: user.is_some_and(|own| group.awaits_affiliation_of(own)),
            }
        };
        Ok(Json(cutter.finish().map(describe).into()))
    };
    api.editor().edit(list).await
}

/// Add one member to a group. One that is a member already stays one
#[utoipa::path(put, path = "/groups/{id}/members/{user}", tag = "groups", operation_id = "add_group_member", params(("If-Match" = Option<String>, Header, description = "The group's `ETag`. The answer is 412 if it has another now")), responses((status = NO_CONTENT)))]
async fn add_member(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(ids): Path<(String, String)>,
    condition: IfMatch,
) -> Result<(StatusCode, HeaderMap), Problem> {
    change(api, caller, ids, condition, |group, spellings| {
        if !group.members.iter().any(|member| spellings.contains(member)) {
            group.members.extend(spellings.first().cloned());
        }
        Ok(())
    })
    .await
}

/// Remove one member from a group, and from its other lists of members
#[utoipa::path(delete, path = "/groups/{id}/members/{user}", tag = "groups", operation_id = "remove_group_member", params(("If-Match" = Option<String>, Header, description = "The group's `ETag`. The answer is 412 if it has another now")), responses((status = NO_CONTENT)))]
async fn remove_member(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(ids): Path<(String, String)>,
    condition: IfMatch,
) -> Result<(StatusCode, HeaderMap), Problem> {
    let user = ids.1.clone();
    change(api, caller, ids, condition, move |group, spellings| {
        let before = group.members.len();
        group.keep_members(|member| !spellings.contains(member));
        if group.members.len() < before { Ok(()) } else { Err(Problem::missing("member", &user)) }
    })
    .await
}

/// Changes a group's members. `edit` is given each ID that the user may be listed by, and first the one in the path.
async fn change(
    api: Api,
    caller: Caller,
    (group, user): (String, String),
    condition: IfMatch,
    edit: impl FnOnce(&mut Group, &[Id]) -> Result<(), Problem> + Send + 'static,
) -> Result<(StatusCode, HeaderMap), Problem> {
    let name = name_in_path(Kind::Group, &group)?;
    let user = check_one_id(&user).and_then(|()| Id::try_from(user));
    let user = user.map_err(|message| Problem::in_field("members", message))?;
    let work = move |editor: &mut Editor| {
        condition.check(find(editor, &caller, &name).ok())?;
        let mut group = Arc::unwrap_or_clone(group_of(editor, &caller, &name)?);
        edit(&mut group, &spellings(editor, user.clone()))?;
        let lacks_affiliation = group.members.contains(&user)
            && user_of(editor, &user).is_some_and(|own| group.awaits_affiliation_of(own));
        let warnings = Vec::from_iter(lacks_affiliation.then(|| Fault {
            path: vec!["members".into()],
            message: group.affiliation_notice(user.as_str()),
        }));
        let group = Some(Definition::Group(Arc::new(group)));
        Ok((StatusCode::NO_CONTENT, commit(editor, &caller, name, group, warnings)?))
    };
    api.editor().edit(work).await
}

/// An ID, and then the MCPTT ID and the public user identity of the user that it names.
fn spellings(editor: &Editor, id: Id) -> Vec<Id> {
    let ids = editor.catalog().all(Kind::User).find_map(|(_, definition)| match definition {
        Definition::User(user) if user.id == id || user.sip_id.as_ref() == Some(&id) => {
            Some([Some(user.id.clone()), user.sip_id.clone()])
        }
        _ => None,
    });
    [id].into_iter().chain(ids.into_iter().flatten().flatten()).collect()
}
