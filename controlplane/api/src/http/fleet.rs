//! Importing and exporting users and groups as CSV.

use super::access::Caller;
use super::state::{Api, Routes};
use crate::accounts::secrets::new_password;
use crate::editor::Editor;
use crate::problem::Problem;
use crate::view::ImportReport;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use talkplane_directory::catalog::Source;
use talkplane_directory::catalog::csv::{self, ImportOptions};
use talkplane_directory::{Kind, Name};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

const LONGEST_CSV: usize = 128 << 20;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(export_csv, import_csv)).layer(DefaultBodyLimit::max(LONGEST_CSV))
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
    /// The keys that headings stand for, such as `Badge=id,Unit=tags`. A heading without a key is ignored.
    map: Option<String>,
    /// Affiliate each user to the groups of its `groups` column, and to no other of the site's.
    affiliate: Option<bool>,
    /// Make a password for each user of the file who has none. Only this answer has them.
    generate_passwords: Option<bool>,
}

/// Export users or groups, without passwords
#[utoipa::path(get, path = "/csv/{sheet}", tag = "upkeep", params(("sheet" = inline(Sheet), Path)), responses((status = OK, content_type = "text/csv", body = String)))]
async fn export_csv(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(sheet): Path<Sheet>,
) -> Result<Response, Problem> {
    let text = api.editor().edit(move |editor| {
        csv::export(editor.catalog(), sheet.into(), caller.scope()).map_err(Problem::internal)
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
    let for_users = [("affiliate", how.affiliate), ("generate_passwords", how.generate_passwords)];
    let asked = for_users.into_iter().find(|(_, is_asked)| *is_asked == Some(true));
    if let (Sheet::Groups, Some((key, _))) = (sheet, asked) {
        return Err(Problem::in_field(key, "it applies only to a file of users"));
    }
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
    let options = ImportOptions {
        encoding: how.encoding.as_deref(),
        mapping: how.map.as_deref().unwrap_or_default(),
        affiliate: how.affiliate == Some(true),
        new_password: (how.generate_passwords == Some(true)).then_some(new_password),
        scope: caller.scope(),
    };
    // Reading the rows is about half of the work.
    let progress = |share: f64| api.set_import_percent(Some((1.0 + 44.0 * share) as u8));
    let mut import = csv::import(editor.catalog(), kind, bytes, &options, progress)?;
    let changes = std::mem::take(&mut import.changes);
    let row_of = |name: &Name| import.rows.get(name).map(|row| Some(format!("row {row}")));
    editor.catalog().check_scope(&changes, caller.scope(), &|name| row_of(name).flatten())?;
    let plan = editor.plan(changes, Source::Request(&row_of))?;
    api.set_import_percent(Some(60));
    let is_dry_run = how.dry_run == Some(true);
    let report =
        ImportReport::new(editor.catalog(), (kind, caller.scope()), import, &plan, is_dry_run);
    if !is_dry_run {
        editor.commit(plan, "an import", &caller.actor())?;
    }
    Ok(report)
}
