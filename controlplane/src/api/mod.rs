//! The HTTP API and the console, as an adapter onto the procedures and the catalog. It has a thread of its own.

mod access;
mod actions;
mod capture;
mod console;
mod definitions;
mod events;
mod listener;
mod live;
mod metrics;
mod nodes;
mod paging;
mod status;
mod upkeep;

pub(crate) use listener::Connections;

use crate::directory::read;
use crate::problem::Problem;
use crate::server::Handle;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::time::Instant;
use tokio::sync::{Semaphore, oneshot};
use utoipa::PartialSchema;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{ContentBuilder, InfoBuilder, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;

/// A group of 100,000 members fits.
const LONGEST_BODY: usize = 16 << 20;

struct Shared {
    handle: Handle,
    started: Instant,
    /// How far a running import is, from 1 to 100, or else 0.
    import_percent: AtomicU8,
    captures: Semaphore,
}

type Api = Arc<Shared>;
type Routes = OpenApiRouter<Api>;

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

/// Reads a JSON body, whatever its Content-Type says.
fn body<T: DeserializeOwned>(bytes: &Bytes) -> Result<T, Problem> {
    let json = serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes));
    Ok(read(&json.map_err(|error| {
        Problem::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}"))
    })?)?)
}

/// Serves on a new thread, until what it returns is dropped.
pub(crate) fn spawn(
    connections: Connections,
    handle: Handle,
) -> std::io::Result<oneshot::Sender<()>> {
    let api = Arc::new(Shared {
        handle,
        started: Instant::now(),
        import_percent: 0.into(),
        captures: Semaphore::new(1),
    });
    let (stop, stopped) = oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()?;
    let serve = async move {
        tokio::spawn(listener::serve(connections, router(api.clone()), api));
        let _ = stopped.await;
    };
    std::thread::Builder::new().name("api".into()).spawn(move || runtime.block_on(serve))?;
    Ok(stop)
}

fn router(api: Api) -> Router {
    let parts = [
        definitions::routes(),
        live::routes(),
        actions::routes(),
        events::routes(),
        capture::routes(),
        status::routes(),
        nodes::routes(),
        upkeep::routes(),
    ];
    let guarded = parts
        .into_iter()
        .fold(Routes::new(), Routes::merge)
        .route_layer(middleware::from_fn_with_state(api.clone(), access::guard));
    let (router, document) =
        Routes::new().nest("/api/v1", guarded).merge(metrics::routes()).split_for_parts();
    let document = Json(Arc::new(described(document)));
    router
        .route("/openapi.json", get(move || async move { Json(&*document.0).into_response() }))
        .merge(console::routes())
        .layer(DefaultBodyLimit::max(LONGEST_BODY))
        .layer(middleware::map_response(uniform))
        .with_state(api)
}

/// Adds what holds for every route.
fn described(mut document: OpenApi) -> OpenApi {
    let about = "Users, groups, aliases and partners have the keys of the site file. A read-only token may only GET, and not the backup.";
    document.info = InfoBuilder::new()
        .title("talkplane")
        .version(env!("CARGO_PKG_VERSION"))
        .description(Some(about))
        .build();
    let components = document.components.get_or_insert_default();
    components
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.schemas.insert("Problem".into(), Problem::schema());
    let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let refusal = ResponseBuilder::new()
        .description("The request was refused")
        .content("application/json", problem)
        .build();
    for (_, item) in document.paths.paths.iter_mut().filter(|(path, _)| path.starts_with("/api/")) {
        for operation in
            [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete]
                .into_iter()
                .flatten()
        {
            operation.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
            operation.responses.responses.insert("default".into(), refusal.clone().into());
        }
    }
    document
}

/// Gives the framework's own refusals the form of ours, and keeps browsers from guessing or caching.
async fn uniform(mut response: Response) -> Response {
    let status = response.status();
    if status.is_client_error()
        && response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_none_or(|kind| kind != "application/json")
    {
        let (parts, body) = response.into_parts();
        let text = axum::body::to_bytes(body, 4096).await.unwrap_or_default();
        let text = if text.is_empty() {
            "there is no such route or method; /openapi.json lists them".into()
        } else {
            String::from_utf8_lossy(&text)
        };
        response = Problem::new(status, text).into_response();
        parts
            .headers
            .get(header::ALLOW)
            .into_iter()
            .for_each(|methods| _ = response.headers_mut().insert(header::ALLOW, methods.clone()));
    }
    let headers =
        [(header::X_CONTENT_TYPE_OPTIONS, "nosniff"), (header::CACHE_CONTROL, "no-store")];
    (headers, response).into_response()
}
