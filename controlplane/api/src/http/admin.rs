//! Administration: import and export, backup and restore, reload, restart and drain.

use super::access::Caller;
use super::actions::carry_out;
use super::state::{Api, Routes};
use crate::editor::Editor;
use crate::problem::Problem;
use crate::request::{Command, Drain};
use crate::view::ImportReport;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use talkplane_directory::catalog::Source;
use talkplane_directory::catalog::csv::{self, Import};
use talkplane_directory::{Kind, Name};
use talkplane_store::{Sqlite, Store};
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
    csv.merge(backups)
        .routes(routes!(reload))
        .routes(routes!(restart))
        .routes(routes!(begin_draining, end_draining))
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
    let text = api
        .editor()
        .edit(move |editor| csv::export(editor.catalog(), sheet.into()).map_err(Problem::internal));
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
    let progress = api.clone();
    let work = move |editor: &mut Editor| {
        let report = import(editor, &progress, sheet.into(), &bytes, &how, &caller);
        progress.set_import_percent(None);
        report
    };
    api.editor().edit(work).await.map(Json)
}

/// Reads, checks and commits a CSV file, and tells `api` how far it is.
fn import(
    editor: &mut Editor,
    api: &Api,
    kind: Kind,
    bytes: &[u8],
    how: &Importing,
    caller: &Caller,
) -> Result<ImportReport, Problem> {
    // Reading the rows is about half of the work.
    let progress = |share: f64| api.set_import_percent(Some((1.0 + 44.0 * share) as u8));
    let Import { changes, rows, counts } =
        csv::import(editor.catalog(), kind, bytes, how.encoding.as_deref(), progress)?;
    let row_of = |name: &Name| rows.get(name).map(|row| Some(format!("row {row}")));
    let plan = editor.plan(changes, Source::Request(&row_of))?;
    api.set_import_percent(Some(60));
    let warnings = plan.warnings().lines();
    let is_dry_run = how.dry_run == Some(true);
    if !is_dry_run {
        editor.commit(plan, "an import", &caller.address())?;
    }
    Ok(ImportReport::new(counts, warnings, is_dry_run))
}

/// Copy the whole database, as it is at one moment. It holds password hashes, so it takes the full token
#[utoipa::path(get, path = "/backup", tag = "upkeep", responses((status = OK, content_type = "application/vnd.sqlite3")))]
async fn back_up(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<Response, Problem> {
    api.control().command(caller.address(), Command::ReportBackup).await?;
    let file = api.store().backup().await?;
    Ok(([(header::CONTENT_TYPE, "application/vnd.sqlite3")], file).into_response())
}

/// Bring back a backup's users, groups, aliases and partners. Registrations, calls and history stay as they are
#[utoipa::path(put, path = "/backup", tag = "upkeep", request_body(content_type = "application/vnd.sqlite3"), responses((status = OK, body = RestoreReport)))]
async fn restore(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<Json<RestoreReport>, Problem> {
    api.editor()
        .edit(move |editor| {
            let changes = Sqlite::from_backup(bytes.into())
                .and_then(|mut backup| editor.recall(&backup.records()?));
            let changes = changes.map_err(|error| {
                Problem::unprocessable(format!("the backup cannot be used: {error}"))
            })?;
            let plan = editor.plan(changes, Source::Memory)?;
            let changed = plan.edits().len();
            editor
                .commit(plan, "a restore", &caller.address())
                .map(|()| Json(RestoreReport { changed }))
        })
        .await
}

/// Read the site file again, as SIGHUP does
#[utoipa::path(post, path = "/reload", tag = "upkeep", responses((status = NO_CONTENT)))]
async fn reload(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, Problem> {
    api.reload(caller.address()).await.map(|()| StatusCode::NO_CONTENT)
}

/// Start the program anew, as it is now installed, and keep the calls. The answer comes first
#[utoipa::path(post, path = "/restart", tag = "restart", responses((status = NO_CONTENT)))]
async fn restart(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, Problem> {
    api.check_restart().await?;
    carry_out(&api, &caller, Command::Restart).await
}

/// Refuse new calls, except emergency calls. Running ones go on, and can be joined
#[utoipa::path(put, path = "/drain", tag = "upkeep", params(Draining), responses((status = NO_CONTENT)))]
async fn begin_draining(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(how): Query<Draining>,
) -> Result<StatusCode, Problem> {
    let drain = if how.stop == Some(true) { Drain::ThenStop } else { Drain::On };
    carry_out(&api, &caller, Command::Drain(drain)).await
}

/// Take new calls again
#[utoipa::path(delete, path = "/drain", tag = "upkeep", responses((status = NO_CONTENT)))]
async fn end_draining(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::Drain(Drain::Off)).await
}
