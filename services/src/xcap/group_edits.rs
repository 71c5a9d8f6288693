//! Creating, changing and deleting a group by XCAP (TS 24.481 6.3.2 to 6.3.12). It is an edit of the directory, as the API's are.

use super::access::{group_at, user_named};
use super::group_document::{self, Listing, MEDIA_TYPE};
use super::path::Resource;
use super::selector::Selector;
use super::stated::{Stated, parse};
use super::{Call, conflict, gmop};
use crate::refusal::Refusal;
use crate::running::Services;
use crate::site::Site;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value};
use std::sync::Arc;
use talkplane_api::Editor;
use talkplane_directory::{Definition, GroupKey, Id, Kind, Permission, UserKey};
use talkplane_sip::mcptt::xml::leaf;

/// How many groups and temporary groups one user may own.
const GROUPS_PER_OWNER: usize = 100;
const LONGEST_NAME: usize = 255;

/// What a request is to make of a group, and the status that says so.
struct Outcome {
    id: Id,
    definition: Option<Definition>,
    status: StatusCode,
}

/// Handles a PUT or a DELETE.
pub(super) async fn serve(services: Arc<Services>, call: Call) -> Result<Response, Refusal> {
    let ends_document = call.method == Method::DELETE && call.path.selector.is_none();
    let temporary =
        if ends_document { gmop::temporary_group(&services.site.read(), &call)? } else { None };
    if let Some(id) = temporary {
        return gmop::tear_down(&services, &call, id).await;
    }
    let editor = services.backend.editor().clone();
    // The editor takes one change at a time, so none comes between the check of an entity tag and its change.
    editor.edit(move |editor| Ok(commit(&services, editor, &call))).await?
}

fn commit(services: &Services, editor: &mut Editor, call: &Call) -> Result<Response, Refusal> {
    let Outcome { id, definition, status } = plan(&services.site.read(), call)?;
    let made = editor.define(
        (Kind::Group, id.to_string()),
        definition,
        &call.user,
        &call.host.to_string(),
    );
    made.map_err(|problem| match problem.status() {
        StatusCode::UNPROCESSABLE_ENTITY => {
            conflict("constraint-failure", &problem.to_string(), "")
        }
        _ => problem.into(),
    })?;
    let site = services.site.read();
    let tag = site
        .directory()
        .find_group(id.as_str())
        .map(|key| group_document::tag(&site, key, Listing::Whole));
    Ok((status, tag.map(|tag| [(header::ETAG, format!("\"{tag}\""))]), ()).into_response())
}

fn plan(site: &Site, call: &Call) -> Result<Outcome, Refusal> {
    let user = user_named(site, &call.user)?;
    if !matches!(call.path.resource, Resource::Group(_) | Resource::OwnGroup { .. }) {
        return Err(Refusal::forbidden("only the site's operators change this document"));
    } else if !site.directory().user(user).may(Permission::ManageGroups) {
        return Err(Refusal::forbidden("the user may not manage groups"));
    }
    let Some(group) = group_at(site, user, &call.path.resource)? else {
        return create(site, user, call);
    };
    if site.regroup(group).is_some() {
        return Err(Refusal::forbidden("a temporary group cannot be changed"));
    } else if !site.is_owner(user, group) {
        return Err(Refusal::forbidden("only its owner changes a group"));
    }
    let (id, old) = (
        site.directory().group(group).id.clone(),
        group_document::document(site, group, Listing::Whole),
    );
    call.check_preconditions(Some(&old.tag))?;
    let selector = call.path.selector.as_deref().map(Selector::parse).transpose()?;
    let (text, is_new) = match (selector, call.method == Method::PUT) {
        (None, false) if site.regroup_over(group).is_some() => {
            return Err(conflict(
                "constraint-failure",
                "the group is part of a temporary group",
                "",
            ));
        }
        (None, false) => return Ok(Outcome { id, definition: None, status: StatusCode::OK }),
        (None, true) => (call.text(MEDIA_TYPE)?.into(), false),
        (Some(selector), false) => (selector.delete(&old.text)?, false),
        (Some(selector), true) => {
            selector.put(&old.text, call.text(selector.media_type())?, &call.query)?
        }
    };
    let definition = changed(site, user, group, &old.text, &text)?;
    Ok(Outcome {
        id,
        definition: Some(definition),
        status: if is_new { StatusCode::CREATED } else { StatusCode::OK },
    })
}

fn changed(
    site: &Site,
    user: UserKey,
    group: GroupKey,
    old: &str,
    new: &str,
) -> Result<Definition, Refusal> {
    let (old, new) =
        (Stated::read(&parse(old.as_bytes())?)?, Stated::read(&parse(new.as_bytes())?)?);
    let group = site.directory().group(group);
    if Id::try_from(new.id.clone()).as_ref() != Ok(&group.id) {
        return Err(conflict("constraint-failure", "a group's ID cannot change", ""));
    } else if new.constituents.is_some() || new.regrouped != old.regrouped {
        return Err(conflict(
            "constraint-failure",
            "only GMOP makes and ends temporary groups",
            "",
        ));
    }
    let Value::Object(keys) = Definition::Group(group.clone()).to_json() else {
        return Err(Refusal::missing("there is no such group"));
    };
    definition(site, user, &old, &new, keys)
}

fn create(site: &Site, user: UserKey, call: &Call) -> Result<Outcome, Refusal> {
    let is_whole_put = call.method == Method::PUT && call.path.selector.is_none();
    let Resource::OwnGroup { name, .. } = &call.path.resource else {
        return Err(Refusal::missing(
            "there is no such group; a new one is put in its creator's tree",
        ));
    };
    if !is_whole_put {
        return Err(Refusal::missing("there is no such group"));
    }
    call.check_preconditions(None)?;
    let stated = Stated::read(&parse(call.text(MEDIA_TYPE)?.as_bytes())?)?;
    if stated.constituents.is_some() || stated.regrouped.is_some() {
        return Err(conflict(
            "constraint-failure",
            "only GMOP makes and ends temporary groups",
            "",
        ));
    }
    let id = new_id(site, user, &stated, name)?;
    let keys = [("id", id.as_str()), ("owner", &call.user), ("document", name)]
        .map(|(key, text)| (key.into(), text.into()));
    let agency = site.directory().user(user).agency.as_deref();
    let keys = keys.into_iter().chain(agency.map(|own| ("agency".into(), own.into())));
    Ok(Outcome {
        definition: Some(definition(
            site,
            user,
            &Stated::default(),
            &stated,
            Map::from_iter(keys),
        )?),
        id,
        status: StatusCode::CREATED,
    })
}

/// The ID of a group that a user may make under this document's name. One that cannot be had is refused with one that can (6.3.2.3).
pub(super) fn new_id(
    site: &Site,
    user: UserKey,
    stated: &Stated,
    document: &str,
) -> Result<Id, Refusal> {
    let directory = site.directory();
    if site.groups_of(user).filter(|&own| site.is_owner(user, own)).count() >= GROUPS_PER_OWNER {
        return Err(conflict(
            "constraint-failure",
            &format!("a user may own {GROUPS_PER_OWNER} groups"),
            "",
        ));
    } else if document.len() > LONGEST_NAME {
        return Err(conflict("constraint-failure", "the document's name is too long", ""));
    }
    let id = Id::try_from(stated.id.clone())
        .ok()
        .filter(|id| id.domain() == directory.domain().0 && !directory.is_taken(id.as_str()));
    id.ok_or_else(|| {
        let free = leaf(
            "alt-value",
            format!("sip:group-{:08x}@{}", rand::random::<u32>(), directory.domain()),
        );
        let exists = format!("<exists field=\"group/list-service/@uri\">{free}</exists>");
        conflict(
            "uniqueness-failure",
            "the group's ID is taken, or is not one of this domain",
            &exists,
        )
    })
}

/// A definition with the changes from one document to the next. Nobody makes a group more important than itself.
fn definition(
    site: &Site,
    user: UserKey,
    old: &Stated,
    new: &Stated,
    mut keys: Map<String, Value>,
) -> Result<Definition, Refusal> {
    let (own, priority) = (site.directory().user(user).priority, new.keys.get("priority"));
    if priority != old.keys.get("priority") && priority.and_then(Value::as_u64) > Some(own.into()) {
        return Err(conflict(
            "constraint-failure",
            &format!("the group's priority may be at most its owner's, which is {own}"),
            "",
        ));
    } else if new
        .keys
        .get("name")
        .and_then(Value::as_str)
        .is_some_and(|name| name.len() > LONGEST_NAME)
    {
        return Err(conflict(
            "constraint-failure",
            &format!("the display-name is longer than {LONGEST_NAME} bytes"),
            "",
        ));
    }
    new.apply(old, &mut keys);
    Definition::from_json(Kind::Group, &keys.into(), site.directory().domain()).map_err(|fault| {
        conflict("constraint-failure", &format!("{}: {}", fault.path.join("."), fault.message), "")
    })
}
