//! Group management operations: reading a group without its members, and temporary groups (TS 24.481 6.3.14 to 6.3.16, TS 23.379 10.6.2.10).

use super::access::{check_tree, group_at, readable_group, user_named};
use super::group_document::{self, Listing};
use super::group_edits::new_id;
use super::path::Resource;
use super::stated::{Stated, parse};
use super::{Call, Document, conflict};
use crate::refusal::Refusal;
use crate::running::Services;
use crate::site::Site;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_api::{Command, Problem, Request};
use talkplane_directory::{ClientKey, Id, Permission, Protection};
use talkplane_mcptt::RegroupRequest;
use talkplane_sip::mcptt::xml::{Element, PROLOGUE, branch, leaf};

const MEDIA_TYPE: &str = "application/vnd.3gpp.GMOP+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttGMOP:1.0";

enum Operation {
    Read(Document),
    /// A temporary group, and its document's name.
    Form(Box<RegroupRequest>, String),
}

/// Handles a POST.
pub(super) async fn serve(services: Arc<Services>, call: Call) -> Result<Response, Refusal> {
    let (own, from, user) = (services.clone(), call.origin(), call.user.clone());
    let (request, name) =
        match services.pool.run(&user, move || read(&own.site.read(), &call)).await?? {
            Operation::Read(document) => return Ok(document.into_response()),
            Operation::Form(request, name) => (*request, name),
        };
    let (id, control) = (request.id.clone(), services.backend.control());
    control.ask(|reply| Request::FormRegroup(request, reply)).await?.map_err(refused)?;
    control.command_for(from, |reply| Command::ReportRegroup(id.clone(), reply)).await?;
    services.site.until_regroup(&id, true).await;

    let site = services.site.read();
    let key = site
        .directory()
        .find_group(id.as_str())
        .ok_or_else(|| Refusal::missing("the temporary group has been ended already"))?;
    site.regroup(key).map(|own| own.document.set(name));
    let listing = site
        .user(&user)
        .and_then(|(user, _)| Listing::for_reader(&site, user, key))
        .unwrap_or(Listing::Absent);
    let tag = group_document::tag(&site, key, listing);
    let response = branch(
        "response",
        branch(
            "group-regroup-creation-response",
            leaf("temporary-group-document-ETag", format!("\"{tag}\"")),
        ),
    );
    Ok(Document {
        media_type: MEDIA_TYPE,
        text: format!("{PROLOGUE}<document xmlns=\"{NAMESPACE}\">{response}</document>"),
        tag,
    }
    .into_response())
}

/// The procedures' refusal of a temporary group is a 403 (6.3.14.3).
fn refused(problem: Problem) -> Refusal {
    if problem.status().is_client_error() { Refusal::forbidden(problem) } else { problem.into() }
}

fn read(site: &Site, call: &Call) -> Result<Operation, Refusal> {
    let user = user_named(site, &call.user)?;
    let document = parse(call.text(MEDIA_TYPE)?.as_bytes())?;
    let has = |operation| {
        Element::top(&document, NAMESPACE)
            .find("request")
            .and_then(|own| own.child(operation))
            .is_some()
    };
    match &call.path.resource {
        Resource::Group(_) | Resource::OwnGroup { .. } if has("get-excluding-memberlist") => {
            let (group, listing) = readable_group(site, user, &call.path.resource)?;
            Ok(Operation::Read(Document {
                tag: group_document::tag(site, group, listing),
                ..group_document::document(site, group, Listing::Absent)
            }))
        }
        Resource::OwnGroup { tree, name } if has("group-regroup-creation") => {
            check_tree(site, user, tree)?;
            if !site.directory().user(user).may(Permission::Regroup) {
                return Err(Refusal::forbidden("the user may not form temporary groups"));
            } else if group_at(site, user, &call.path.resource)?.is_some() {
                return Err(conflict(
                    "constraint-failure",
                    "the user has a document of this name already",
                    "",
                ));
            }
            let stated = Stated::read(&document)?;
            let id = new_id(site, user, &stated, name)?;
            Ok(Operation::Form(request(site, call, id, &stated)?.into(), name.clone()))
        }
        _ if has("group-regroup-check") || has("group-regroup-notification") => {
            Err(Refusal::forbidden("only a group management server may ask that"))
        }
        _ => Err(conflict(
            "schema-validation-error",
            "the operation is not one that this document takes",
            "",
        )),
    }
}

/// The request for a temporary group. It is as well protected as the best of its constituents.
fn request(site: &Site, call: &Call, id: Id, stated: &Stated) -> Result<RegroupRequest, Refusal> {
    let directory = site.directory();
    let groups: Result<BTreeSet<_>, _> =
        stated.constituents.iter().flatten().map(|own| Id::try_from(own.clone())).collect();
    let groups = groups.ok().filter(|own| !own.is_empty()).ok_or_else(|| {
        conflict("constraint-failure", "on-network-temporary must list the groups' IDs", "")
    })?;
    let is_asked = stated.keys.get("protection").is_some_and(|own| !own.is_null());
    let has = |wanted| {
        groups
            .iter()
            .filter_map(|id| directory.find_group(id.as_str()))
            .any(|own| directory.group(own).protection == wanted)
    };
    let protection =
        [Protection::EndToEnd, Protection::Hop].into_iter().find(|&own| has(own) || is_asked);
    if protection.is_some() && groups.iter().any(|id| directory.partner_of(id).is_some()) {
        return Err(Refusal::forbidden(
            "a protected temporary group cannot have a partner's group",
        ));
    }
    let user = directory.user(user_named(site, &call.user)?);
    let importance = stated
        .keys
        .get("priority")
        .and_then(serde_json::Value::as_u64)
        .unwrap_or(0)
        .min(user.priority.into()) as u8;
    Ok(RegroupRequest {
        client: ClientKey::OPERATOR,
        id,
        template: None,
        groups,
        users: BTreeSet::new(),
        broadcast: false,
        importance,
        merge: false,
        protection,
        requestor: Some(user.id.clone()),
    })
}

/// The temporary group that a DELETE is for, if it is for one.
pub(super) fn temporary_group(site: &Site, call: &Call) -> Result<Option<Id>, Refusal> {
    let user = user_named(site, &call.user)?;
    let Some(group) =
        group_at(site, user, &call.path.resource)?.filter(|&own| site.regroup(own).is_some())
    else {
        return Ok(None);
    };
    if !site.directory().user(user).may(Permission::Regroup)
        || matches!(call.path.resource, Resource::Keys(_))
    {
        return Err(Refusal::forbidden("the user may not end temporary groups"));
    }
    call.check_preconditions(Some(&group_document::tag(
        site,
        group,
        Listing::for_reader(site, user, group).unwrap_or(Listing::Absent),
    )))?;
    Ok(Some(site.directory().group(group).id.clone()))
}

pub(super) async fn tear_down(
    services: &Services,
    call: &Call,
    id: Id,
) -> Result<Response, Refusal> {
    services
        .backend
        .control()
        .command(call.origin(), Command::CancelRegroup(id.to_string()))
        .await
        .map_err(refused)?;
    services.site.until_regroup(&id, false).await;
    Ok(StatusCode::OK.into_response())
}
