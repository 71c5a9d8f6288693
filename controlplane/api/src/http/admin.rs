//! Administration: backup and restore, reload, restart and drain.

use super::access::Caller;
use super::actions::carry_out;
use super::state::{Api, Routes};
use crate::problem::Problem;
use crate::request::{Command, Drain};
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use talkplane_directory::catalog::Source;
use talkplane_store::{Sqlite, Store};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

const LONGEST_BACKUP: usize = 2 << 30;

pub(super) fn routes() -> Routes {
    let backups = Routes::new()
        .routes(routes!(back_up, restore))
        .layer(DefaultBodyLimit::max(LONGEST_BACKUP));
    backups
        .routes(routes!(reload))
        .routes(routes!(restart))
        .routes(routes!(begin_draining, end_draining))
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

/// Copy the whole database, as it is at one moment. It holds password hashes
#[utoipa::path(get, path = "/backup", tag = "upkeep", responses((status = OK, content_type = "application/vnd.sqlite3")))]
async fn back_up(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<Response, Problem> {
    api.control().command(caller.actor(), Command::ReportBackup).await?;
    let file = api.store().backup().await?;
    Ok(([(header::CONTENT_TYPE, "application/vnd.sqlite3")], file).into_response())
}

/// Bring back a backup's users, groups, aliases and partners. Accounts, registrations, calls and history stay as they are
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
                .commit(plan, "a restore", &caller.actor())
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
    api.reload(caller.actor()).await.map(|()| StatusCode::NO_CONTENT)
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
