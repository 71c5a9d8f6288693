//! Holds, which keep an incident's bursts from expiring.

use super::access::ask;
use super::terms::{Terms, audit_entry};
use crate::editor::Editor;
use crate::http::access::Caller;
use crate::http::body::read_json;
use crate::http::state::{Api, Routes};
use crate::problem::Problem;
use crate::view::{self, Coverage};
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Serialize;
use std::time::SystemTime;
use talkplane_directory::Kind;
use talkplane_recording::{Error, Filter, Found, Hold, Library, millis_of};
use utoipa::ToSchema;
use utoipa_axum::routes;

const LONGEST_NAME: usize = 100;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_holds)).routes(routes!(place_hold, release_hold))
}

#[derive(Serialize, ToSchema)]
struct Holds {
    holds: Vec<view::Hold>,
    /// The media nodes that did not answer.
    unreachable: Vec<String>,
}

/// The holds that the caller may see.
async fn holds_of(api: &Api, caller: &Caller) -> Result<Found<(Hold, Vec<String>)>, Problem> {
    let mut found = ask(api, Library::holds).await?;
    found.items.retain(|(hold, _)| caller.scope().admits_any(hold.filter.agency.as_deref()));
    Ok(found)
}

/// A hold's whole name. An agency's begin with the agency, so that none stands in the way of another's.
fn whole_name(caller: &Caller, name: &str) -> String {
    let prefix = caller.scope().agency().map(|own| format!("{}: ", own.key())).unwrap_or_default();
    let name = name.trim();
    format!("{prefix}{}", name.strip_prefix(&prefix).unwrap_or(name))
}

/// Places a hold or releases it on every node, and notes that. It fails if some node has not done so.
async fn carry_out(api: &Api, caller: &Caller, hold: Hold, is_placed: bool) -> Result<(), Problem> {
    let (verb, Filter { group, user, call, agency, .. }) =
        (if is_placed { "placed" } else { "released" }, &hold.filter);
    let detail =
        format!("{verb} the hold {:?} on {}", hold.name, Coverage::from(&hold.filter).in_words());
    let entry = audit_entry((group.as_deref(), user.as_deref(), *call), agency.iter(), detail);
    let absent = ask(api, move |library| {
        match library.set_hold(&hold.name, Some(&hold).filter(|_| is_placed)) {
            Err(absent @ Error::Unreachable(_)) => Ok(Some(absent)),
            outcome => outcome.map(|()| None),
        }
    });
    let absent = absent.await?;
    caller.audit(api, entry).await?;
    absent.map_or(Ok(()), |cause| {
        let cause = format!("{cause}. The others have {verb} it; ask again when those are back");
        Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause))
    })
}

/// Refuses a group or a user that the caller has neither a definition nor a burst of. A mistyped hold would keep nothing.
async fn check_names(api: &Api, caller: &Caller, filter: &Filter) -> Result<(), Problem> {
    let any = || Filter { agency: filter.agency.clone(), ..Filter::default() };
    let each = [
        ("group", &filter.group, Filter { group: filter.group.clone(), ..any() }),
        ("user", &filter.user, Filter { user: filter.user.clone(), ..any() }),
    ];
    for (key, id, alone) in each {
        let Some(id) = id else { continue };
        let (names, scope) =
            ([Kind::Group, Kind::User].map(|kind| (kind, id.clone())), caller.scope().clone());
        let look_up = move |editor: &mut Editor| {
            Ok(names.iter().any(|name| editor.catalog().get_in(name, &scope).is_some()))
        };
        if !api.editor().edit(look_up).await?
            && ask(api, move |library| library.search(&alone, None, 1)).await?.items.is_empty()
        {
            return Err(Problem::in_field(key, format!("there is no {id}, and no burst of it")));
        }
    }
    Ok(())
}

/// List the holds
#[utoipa::path(get, path = "/holds", tag = "recordings", responses((status = OK, body = Holds)))]
async fn list_holds(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Holds>, Problem> {
    let Found { items, unreachable } = holds_of(&api, &caller).await?;
    let holds = items.into_iter().map(|(hold, missing_on)| view::Hold::new(&hold, missing_on));
    Ok(Json(Holds { holds: holds.collect(), unreachable }))
}

/// Keep the bursts that meet some terms, among them any still to come, until the hold is released
#[utoipa::path(put, path = "/holds/{name}", tag = "recordings", request_body = Terms, responses((status = OK, body = view::Hold)))]
async fn place_hold(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<Json<view::Hold>, Problem> {
    if !(1..=LONGEST_NAME).contains(&name.trim().chars().count()) || name.contains(char::is_control)
    {
        return Err(Problem::in_field("name", format!("write 1 to {LONGEST_NAME} letters")));
    }
    let (name, terms) = (whole_name(&caller, &name), read_json::<Terms>(&body)?);
    let filter = terms.filter(&api, &caller)?;
    if filter == (Filter { agency: filter.agency.clone(), ..Filter::default() }) {
        return Err(Problem::unprocessable(
            "that would keep everything for ever; name a group, a user, a call or a time",
        ));
    }
    let known = holds_of(&api, &caller).await?.items.into_iter().find(|(own, _)| own.name == name);
    if known.is_none() {
        check_names(&api, &caller, &filter).await?;
    }
    let hold = match known {
        Some((own, _)) if own.filter == filter => own,
        // Narrowing a hold would release a part of it.
        Some(_) => {
            return Err(Problem::conflict(format!(
                "the hold {name:?} has other terms; give this one another name"
            )));
        }
        None => Hold {
            name,
            filter,
            by: caller.operator().name.clone(),
            placed: millis_of(SystemTime::now()),
        },
    };
    let shown = view::Hold::new(&hold, Vec::new());
    carry_out(&api, &caller, hold, true).await.map(|()| Json(shown))
}

/// Release a hold. Those of its bursts that are past their time expire at once
#[utoipa::path(delete, path = "/holds/{name}", tag = "recordings", responses((status = NO_CONTENT)))]
async fn release_hold(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    let name = whole_name(&caller, &name);
    let known = holds_of(&api, &caller).await?.items.into_iter().find(|(own, _)| own.name == name);
    let (hold, _) = known.ok_or_else(|| Problem::missing("hold", &name))?;
    carry_out(&api, &caller, hold, false).await.map(|()| StatusCode::NO_CONTENT)
}
