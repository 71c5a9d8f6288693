//! Users, groups, aliases and partners: the same routes for each.

use super::access::Caller;
use super::body::read_json;
use super::entity_tag::{IfMatch, entity_tag};
use super::state::{Api, Routes};
use crate::editor::Editor;
use crate::paging::{Page, Paging};
use crate::problem::Problem;
use axum::Json;
use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value};
use talkplane_directory::catalog::Source;
use talkplane_directory::{Definition, Fault, Kind, Name};

/// Declares a kind's routes, which only hand on to the functions below.
macro_rules! routes_of {
    ($($plural:ident: $kind:ident, $page:ident, $list:literal, $one:literal, $dependents:literal;)*) => {
        $(mod $plural {
            use super::*;
            use talkplane_directory::$kind;
            use axum::Extension;
            use axum::extract::{Path, Query, State};

            crate::http::page::page!($page, $plural: Value, as $kind);

            /// List them
            #[utoipa::path(get, path = $list, tag = stringify!($plural), operation_id = concat!("list_", stringify!($plural)), params(Paging), responses((status = OK, body = $page)))]
            async fn list(State(api): State<Api>, Extension(caller): Extension<Caller>, Query(paging): Query<Paging>) -> Result<Json<$page>, Problem> {
                Ok(Json(super::list(api, caller, Kind::$kind, paging).await?.into()))
            }

            /// Create one
            #[utoipa::path(post, path = $list, tag = stringify!($plural), operation_id = concat!("create_", stringify!($plural)), request_body = $kind, responses((status = CREATED, body = $kind)))]
            async fn create(State(api): State<Api>, Extension(caller): Extension<Caller>, condition: IfMatch, body: Bytes) -> Result<Response, Problem> {
                write(api, caller, Kind::$kind, Write::Create, None, condition, body).await
            }

            /// Show one, with its `ETag`
            #[utoipa::path(get, path = $one, tag = stringify!($plural), operation_id = concat!("show_", stringify!($plural)), responses((status = OK, body = $kind)))]
            async fn show(State(api): State<Api>, Extension(caller): Extension<Caller>, Path(id): Path<String>) -> Result<(HeaderMap, Json<Value>), Problem> {
                super::show(api, caller, name_in_path(Kind::$kind, &id)?).await
            }

            /// Create or replace one. A password or floor key that is left out stays
            #[utoipa::path(put, path = $one, tag = stringify!($plural), operation_id = concat!("replace_", stringify!($plural)), params(("If-Match" = Option<String>, Header, description = "The `ETag` that was read. The answer is 412 if it has another now")), request_body = $kind, responses((status = OK, body = $kind), (status = CREATED, body = $kind)))]
            async fn replace(State(api): State<Api>, Extension(caller): Extension<Caller>, Path(id): Path<String>, condition: IfMatch, body: Bytes) -> Result<Response, Problem> {
                write(api, caller, Kind::$kind, Write::Replace, Some(id), condition, body).await
            }

            /// Change some keys, by a merge patch (RFC 7396). Null restores a key's default
            #[utoipa::path(patch, path = $one, tag = stringify!($plural), operation_id = concat!("change_", stringify!($plural)), params(("If-Match" = Option<String>, Header, description = "The `ETag` that was read. The answer is 412 if it has another now")), request_body = Object, responses((status = OK, body = $kind)))]
            async fn change(State(api): State<Api>, Extension(caller): Extension<Caller>, Path(id): Path<String>, condition: IfMatch, body: Bytes) -> Result<Response, Problem> {
                write(api, caller, Kind::$kind, Write::Change, Some(id), condition, body).await
            }

            /// Delete one, and take it out of every list that names it
            #[utoipa::path(delete, path = $one, tag = stringify!($plural), operation_id = concat!("delete_", stringify!($plural)), params(("If-Match" = Option<String>, Header, description = "The `ETag` that was read. The answer is 412 if it has another now")), responses((status = NO_CONTENT)))]
            async fn delete(State(api): State<Api>, Extension(caller): Extension<Caller>, Path(id): Path<String>, condition: IfMatch) -> Result<(StatusCode, HeaderMap), Problem> {
                super::delete(api, caller, name_in_path(Kind::$kind, &id)?, condition).await
            }

            /// Show what deleting one would change besides
            #[utoipa::path(get, path = $dependents, tag = stringify!($plural), operation_id = concat!("dependents_of_", stringify!($plural)), responses((status = OK, body = Dependents)))]
            async fn dependents(State(api): State<Api>, Extension(caller): Extension<Caller>, Path(id): Path<String>) -> Result<Json<Dependents>, Problem> {
                super::dependents(api, caller, name_in_path(Kind::$kind, &id)?).await
            }

            pub(super) fn routes() -> Routes {
                Routes::new().routes(utoipa_axum::routes!(list, create)).routes(utoipa_axum::routes!(show, replace, change, delete)).routes(utoipa_axum::routes!(dependents))
            }
        })*

        pub(super) fn routes() -> Routes {
            Routes::new()$(.merge($plural::routes()))*
        }
    };
}

routes_of! {
    users: User, UserPage, "/users", "/users/{id}", "/users/{id}/dependents";
    groups: Group, GroupPage, "/groups", "/groups/{id}", "/groups/{id}/dependents";
    aliases: Alias, AliasPage, "/aliases", "/aliases/{id}", "/aliases/{id}/dependents";
    partners: Partner, PartnerPage, "/partners", "/partners/{id}", "/partners/{id}/dependents";
}

/// How many of a definition's dependents are named.
const MOST_DEPENDENTS: usize = 100;

/// What deleting a definition would change besides.
#[derive(serde::Serialize, utoipa::ToSchema)]
struct Dependents {
    /// The IDs of the first 100 definitions that it would be taken out of.
    dependents: Vec<String>,
    /// How many of those there are.
    total: usize,
    /// The warnings that deleting it would give.
    warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Write {
    Create,
    Replace,
    Change,
}

pub(super) fn name_in_path(kind: Kind, text: &str) -> Result<Name, Problem> {
    kind.named(text).map_err(|message| Problem::new(StatusCode::NOT_FOUND, message))
}

pub(super) fn missing((kind, id): &Name) -> Problem {
    Problem::missing(kind.name(), id)
}

/// The definition of a name. To a caller, another agency's is missing.
pub(super) fn find<'a>(
    editor: &'a Editor,
    caller: &Caller,
    name: &Name,
) -> Result<&'a Definition, Problem> {
    editor.catalog().get_in(name, caller.scope()).ok_or_else(|| missing(name))
}

async fn list(
    api: Api,
    caller: Caller,
    kind: Kind,
    paging: Paging,
) -> Result<Page<Value>, Problem> {
    api.editor()
        .edit(move |editor| {
            let mut cutter = paging.cutter()?;
            for (id, own) in editor.catalog().all(kind).filter(|(_, own)| own.is_in(caller.scope()))
            {
                cutter.offer(id, [own.display_name(), own.agency().map(|agency| &**agency)], id);
            }
            let page = cutter.finish();
            let get = |id: &&str| editor.catalog().get(&(kind, id.to_string()));
            let items = page.items.iter().filter_map(get).map(Definition::to_public_json).collect();
            Ok(page.with_items(items))
        })
        .await
}

async fn show(api: Api, caller: Caller, name: Name) -> Result<(HeaderMap, Json<Value>), Problem> {
    api.editor()
        .edit(move |editor| {
            let definition = find(editor, &caller, &name)?;
            Ok((headers(Some(definition), &[]), Json(definition.to_public_json())))
        })
        .await
}

async fn dependents(api: Api, caller: Caller, name: Name) -> Result<Json<Dependents>, Problem> {
    api.editor()
        .edit(move |editor| {
            find(editor, &caller, &name)?;
            let (names, warnings) = editor.catalog().dependents(&name, caller.scope());
            let total = names.len();
            let dependents = names.into_iter().take(MOST_DEPENDENTS).map(|(_, id)| id).collect();
            Ok(Json(Dependents { dependents, total, warnings: warnings.lines() }))
        })
        .await
}

/// The headers of an answer about a definition: its entity tag if it exists, and each warning.
fn headers(definition: Option<&Definition>, warnings: &[String]) -> HeaderMap {
    let tag = definition.map(|definition| (header::ETAG, entity_tag(definition)));
    let warnings = warnings.iter().map(|text| (header::WARNING, format!("299 talkplane {text:?}")));
    let all = tag.into_iter().chain(warnings);
    all.filter_map(|(name, text)| Some((name, HeaderValue::try_from(text).ok()?))).collect()
}

/// Makes a name stand for a definition or for none, and returns the answer's headers.
///
/// `warnings` are those that reading the request has given.
pub(super) fn commit(
    editor: &mut Editor,
    caller: &Caller,
    name: Name,
    definition: Option<Definition>,
    warnings: Vec<Fault>,
) -> Result<HeaderMap, Problem> {
    let is_deleted = definition.is_none();
    let place = |other: &Name| (*other == name && !is_deleted).then_some(None);
    let changes = [(name.clone(), definition)].into();
    editor.catalog().check_scope(&changes, caller.scope(), &|_| None)?;
    // What a deletion does to other agencies' definitions is not the caller's to see.
    let within_scope = (is_deleted && !caller.scope().is_site())
        .then(|| editor.catalog().dependents(&name, caller.scope()).1.lines());
    let plan = editor.plan(changes, Source::Request(&place));
    let plan =
        plan.map_err(
            |problem| {
                if is_deleted { problem.with_status(StatusCode::CONFLICT) } else { problem }
            },
        )?;
    let own = warnings.iter().map(|warning| format!("{}: {}", warning.key(), warning.message));
    let warnings =
        Vec::from_iter(own.chain(within_scope.unwrap_or_else(|| plan.warnings().lines())));
    editor.commit(plan, "the API", &caller.actor())?;
    Ok(headers(editor.catalog().get(&name), &warnings))
}

fn merge(keys: &mut Map<String, Value>, patch: Map<String, Value>) {
    for (key, value) in patch {
        match (keys.get_mut(&key), value) {
            (_, Value::Null) => _ = keys.remove(&key),
            (Some(Value::Object(inner)), Value::Object(patch)) => merge(inner, patch),
            (_, value) => _ = keys.insert(key, value),
        }
    }
}

/// The keys that a request leaves a definition with.
fn keys_after(
    how: Write,
    old: Option<&Definition>,
    id: Option<&Name>,
    mut given: Map<String, Value>,
) -> Value {
    let mut keys = if let Some(Value::Object(keys)) = old.map(Definition::to_json) {
        keys
    } else {
        Map::new()
    };
    // The API never shows secrets, so even a replacement keeps those that it does not give.
    keys.retain(|key, _| match key.as_str() {
        "password_hash" => !given.contains_key("password"),
        "floor_key" => true,
        _ => how == Write::Change,
    });
    if let Some((kind, id)) = id {
        given.entry(kind.id_key()).or_insert(id.as_str().into());
    }
    merge(&mut keys, given);
    keys.into()
}

async fn write(
    api: Api,
    caller: Caller,
    kind: Kind,
    how: Write,
    id: Option<String>,
    condition: IfMatch,
    body: Bytes,
) -> Result<Response, Problem> {
    let (named, given) = (id.map(|id| name_in_path(kind, &id)).transpose()?, read_json(&body)?);
    api.editor()
        .edit(move |editor| {
            let old = named.as_ref().and_then(|name| find(editor, &caller, name).ok());
            if named.is_some() {
                condition.check(old)?;
            }
            if let Some(name) = named.as_ref().filter(|_| how == Write::Change && old.is_none()) {
                return Err(missing(name));
            }
            let mut keys = keys_after(how, old, named.as_ref(), given);
            if let Some(agency) = caller.scope().agency().filter(|_| keys["agency"].is_null()) {
                keys["agency"] = (**agency).into();
            }
            let (definition, warnings) =
                Definition::from_request(kind, &keys, editor.catalog().domain())?;
            let (name, json, is_new) =
                (definition.name(), definition.to_public_json(), old.is_none());
            if named.is_some_and(|named| named != name) {
                return Err(Problem::in_field(
                    kind.id_key(),
                    "it differs from the one in the path; to rename, create a new one",
                ));
            } else if how == Write::Create && editor.catalog().get(&name).is_some() {
                return Err(Problem::in_field(kind.id_key(), format!("{} exists already", name.1))
                    .with_status(StatusCode::CONFLICT));
            }
            let headers = commit(editor, &caller, name, Some(definition), warnings)?;
            let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
            Ok((status, headers, Json(json)).into_response())
        })
        .await
}

async fn delete(
    api: Api,
    caller: Caller,
    name: Name,
    condition: IfMatch,
) -> Result<(StatusCode, HeaderMap), Problem> {
    api.editor()
        .edit(move |editor| {
            condition.check(find(editor, &caller, &name).ok())?;
            find(editor, &caller, &name)?;
            Ok((StatusCode::NO_CONTENT, commit(editor, &caller, name, None, Vec::new())?))
        })
        .await
}
