//! A group's members, one at a time, so that two operators' changes never undo each other.

use super::access::Caller;
use super::definitions::{commit, missing, name_in_path};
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
use talkplane_directory::{Definition, Group, Id, Kind, Name, check_one_id};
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
}

page!(MemberPage, members: Member);

fn group_of(editor: &Editor, name: &Name) -> Result<Arc<Group>, Problem> {
    match editor.catalog().get(name) {
        Some(Definition::Group(group)) => Ok(group.clone()),
        _ => Err(missing(name)),
    }
}

/// List a group's members
#[utoipa::path(get, path = "/groups/{id}/members", tag = "groups", params(Paging), responses((status = OK, body = MemberPage)))]
async fn list_members(
    State(api): State<Api>,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<MemberPage>, Problem> {
    let name = name_in_path(Kind::Group, &id)?;
    let list = move |editor: &mut Editor| {
        let (group, mut cutter) = (group_of(editor, &name)?, paging.cutter()?);
        BTreeSet::from_iter(&group.members)
            .into_iter()
            .for_each(|id| cutter.offer(id.as_str(), id));
        let describe = |&user: &&Id| {
            let name = match editor.catalog().get(&(Kind::User, user.to_string())) {
                Some(Definition::User(user)) => user.name.clone(),
                _ => None,
            };
            Member { user: user.clone(), name }
        };
        let page = cutter.finish();
        let members = page.items.iter().map(describe).collect();
        Ok(Json(page.with_items(members).into()))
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
        condition.check(editor.catalog().get(&name))?;
        let mut group = Arc::unwrap_or_clone(group_of(editor, &name)?);
        edit(&mut group, &spellings(editor, user))?;
        let group = Some(Definition::Group(Arc::new(group)));
        Ok((StatusCode::NO_CONTENT, commit(editor, &caller, name, group, Vec::new())?))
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
