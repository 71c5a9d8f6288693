//! Import and export, backup and restore, reload and drain.

use super::access::Caller;
use super::{Api, Routes};
use crate::catalog::Source;
use crate::catalog::csv::{Import, ImportReport};
use crate::directory::Kind;
use crate::journal::{Event, EventKind};
use crate::problem::{Problem, describe};
use crate::store::{Sqlite, Store};
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::Relaxed;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

const LONGEST_CSV: usize = 128 << 20;
const LONGEST_BACKUP: usize = 2 << 30;

pub(super) fn routes() -> Routes {
    let csv = Routes::new()
        .routes(routes!(export_csv, import_csv))
        .layer(DefaultBodyLimit::max(LONGEST_CSV));
    let backups = Routes::new()
        .routes(routes!(back_up, restore))
        .layer(DefaultBodyLimit::max(LONGEST_BACKUP));
    csv.merge(backups).routes(routes!(reload)).routes(routes!(begin_draining, end_draining))
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Sheet {
    Users,
    Groups,
}

impl From<Sheet> for Kind {
    fn from(sheet: Sheet) -> Self {
        if matches!(sheet, Sheet::Users) { Self::User } else { Self::Group }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Importing {
    /// Check everything, and change nothing.
    dry_run: Option<bool>,
    /// The code page, such as `windows-1250`, if it is neither Unicode nor Western European.
    encoding: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Draining {
    /// Stop the server once no call is left.
    stop: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct RestoreReport {
    /// How many users, groups, aliases and partners were created, changed or deleted.
    changed: usize,
}

/// Export users or groups, without passwords
#[utoipa::path(get, path = "/csv/{sheet}", tag = "upkeep", params(("sheet" = inline(Sheet), Path)), responses((status = OK, content_type = "text/csv", body = String)))]
async fn export_csv(State(api): State<Api>, Path(sheet): Path<Sheet>) -> Result<Response, Problem> {
    let text = api.handle.edit(move |editor| {
        editor
            .catalog
            .export(sheet.into())
            .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))
    });
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], text.await?).into_response())
}

/// Import users or groups: all of them, or none
#[utoipa::path(post, path = "/csv/{sheet}", tag = "upkeep", params(("sheet" = inline(Sheet), Path), Importing), request_body(content = String, content_type = "text/csv"), responses((status = OK, body = ImportReport)))]
async fn import_csv(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(sheet): Path<Sheet>,
    Query(how): Query<Importing>,
    bytes: Bytes,
) -> Result<Json<ImportReport>, Problem> {
    api.handle
        .clone()
        .edit(move |editor| {
            // Reading the rows is about half of the work.
            let reach = |percent: f64| api.import_percent.store(percent as u8, Relaxed);
            let mut work = || {
                let Import { changes, rows, mut report } = editor.catalog.read_csv(
                    sheet.into(),
                    &bytes,
                    how.encoding.as_deref(),
                    |share| reach(1.0 + 44.0 * share),
                )?;
                let plan = editor.catalog.plan(
                    changes,
                    Source::Request(&|name| rows.get(name).map(|row| Some(format!("row {row}")))),
                )?;
                reach(60.0);
                (report.warnings, report.dry_run) =
                    (describe(&plan.warnings), how.dry_run == Some(true));
                if !report.dry_run {
                    editor.commit(plan, "an import", &caller.from)?;
                }
                Ok(Json(report))
            };
            let outcome = work();
            reach(0.0);
            outcome
        })
        .await
}

/// Copy the whole database, as it is at one moment. It holds password hashes, so it takes the full token
#[utoipa::path(get, path = "/backup", tag = "upkeep", responses((status = OK, content_type = "application/vnd.sqlite3")))]
async fn back_up(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<Response, Problem> {
    api.handle
        .act(caller.from, |_| {
            Ok(((), Event::new(EventKind::Action).with_detail("a backup was asked for")))
        })
        .await?;
    let file = api.handle.store_handle().backup().await?;
    Ok(([(header::CONTENT_TYPE, "application/vnd.sqlite3")], file).into_response())
}

/// Bring back a backup's users, groups, aliases and partners. Registrations, calls and history stay as they are
#[utoipa::path(put, path = "/backup", tag = "upkeep", request_body(content_type = "application/vnd.sqlite3"), responses((status = OK, body = RestoreReport)))]
async fn restore(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<Json<RestoreReport>, Problem> {
    api.handle
        .edit(move |editor| {
            let changes = Sqlite::from_backup(bytes.into()).and_then(|mut backup| {
                crate::overrides::recall(editor.catalog, &backup.records()?)
            });
            let changes = changes.map_err(|error| {
                Problem::new(
                    StatusCode::UNPROCESSABLE_ENTITY,
                    format!("the backup cannot be used: {error}"),
                )
            })?;
            let plan = editor.catalog.plan(changes, Source::Memory)?;
            let changed = plan.edits.len();
            editor.commit(plan, "a restore", &caller.from).map(|()| Json(RestoreReport { changed }))
        })
        .await
}

/// Read the site file again, as SIGHUP does
#[utoipa::path(post, path = "/reload", tag = "upkeep", responses((status = NO_CONTENT)))]
async fn reload(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, Problem> {
    api.handle.reload_for(caller.from).await.map(|()| StatusCode::NO_CONTENT)
}

/// Refuse new calls, except calls for help. Running ones go on, and can be joined
#[utoipa::path(put, path = "/drain", tag = "upkeep", params(Draining), responses((status = NO_CONTENT)))]
async fn begin_draining(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(how): Query<Draining>,
) -> Result<StatusCode, Problem> {
    api.handle
        .drain(caller.from, true, how.stop == Some(true))
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

/// Take new calls again
#[utoipa::path(delete, path = "/drain", tag = "upkeep", responses((status = NO_CONTENT)))]
async fn end_draining(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, Problem> {
    api.handle.drain(caller.from, false, false).await.map(|()| StatusCode::NO_CONTENT)
}
