//! The HTTP server: its routes, the OpenAPI document and the console.

mod access;
mod accounts;
mod actions;
mod admin;
mod body;
mod capture;
mod console;
mod definitions;
mod entity_tag;
mod events;
mod fleet;
mod listener;
mod live;
mod logs;
mod members;
mod metrics;
mod nodes;
mod page;
mod policy;
mod recordings;
mod sessions;
mod state;
mod status;

pub use listener::{Connections, Peer, serve};

use crate::backend::Backend;
use crate::problem::Problem;
use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use state::{Api, Routes};
use std::sync::Arc;
use tokio::sync::oneshot;
use utoipa::PartialSchema;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    ContentBuilder, InfoBuilder, ObjectBuilder, OpenApi, Ref, RefOr, ResponseBuilder, Schema,
};

/// The most bytes in a request's body. A group of 100,000 members fits.
const LONGEST_BODY: usize = 16 << 20;
const MAX_CONNECTIONS: usize = 512;
/// The schemas of what is answered with `names`.
const NAMED: [&str; 7] =
    ["Call", "Declaration", "Emergency", "Event", "PastCall", "Registration", "Regroup"];

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status(), Json(self)).into_response()
    }
}

/// Serves on a new thread, until what it returns is dropped. The `gateway`'s route is served beside the API's.
pub fn spawn(
    connections: Connections,
    backend: Backend,
    gateway: Option<Router>,
) -> std::io::Result<oneshot::Sender<()>> {
    let api = Api::new(backend);
    let (stop, stopped) = oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()?;
    let serve = async move {
        let (routes, is_secure) =
            (router(api.clone(), gateway), api.site().api().is_some_and(|own| own.tls));
        tokio::spawn(listener::serve(
            connections,
            routes,
            is_secure.then_some(move || api.site().tls()),
            MAX_CONNECTIONS,
        ));
        let _ = stopped.await;
    };
    std::thread::Builder::new().name("api".into()).spawn(move || runtime.block_on(serve))?;
    Ok(stop)
}

fn router(api: Api, gateway: Option<Router>) -> Router {
    let parts = [
        accounts::routes(),
        sessions::routes(),
        fleet::routes(),
        logs::routes(),
        recordings::routes(),
        definitions::routes(),
        members::routes(),
        live::routes(),
        actions::routes(),
        events::routes(),
        capture::routes(),
        status::routes(),
        nodes::routes(),
        admin::routes(),
    ];
    let guarded = parts
        .into_iter()
        .fold(Routes::new(), Routes::merge)
        .route_layer(middleware::from_fn_with_state(api.clone(), access::guard))
        .merge(sessions::open_routes());
    let (router, document) =
        Routes::new().nest("/api/v1", guarded).merge(metrics::routes()).split_for_parts();
    let document = Json(Arc::new(described(document)));
    router
        .route("/openapi.json", get(move || async move { Json(&*document.0).into_response() }))
        .merge(console::routes())
        .layer(DefaultBodyLimit::max(LONGEST_BODY))
        .with_state(api)
        .merge(gateway.unwrap_or_else(without_gateway))
        .layer(middleware::map_response(uniform))
}

/// The route that tells a page why it cannot have voice.
fn without_gateway() -> Router {
    let cause = "This server has no voice for browsers. Add a [gateway] table to its site file.";
    Router::new()
        .route("/gateway/sessions", post(async move || Problem::new(StatusCode::NOT_FOUND, cause)))
}

/// Adds what holds for every route.
fn described(mut document: OpenApi) -> OpenApi {
    let about = "Users, groups, aliases and partners have the keys of the site file. An operator with an agency sees and changes only what is that agency's.";
    document.info = InfoBuilder::new()
        .title("talkplane")
        .version(env!("CARGO_PKG_VERSION"))
        .description(Some(about))
        .build();
    let components = document.components.get_or_insert_default();
    components
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.schemas.insert("Problem".into(), Problem::schema());
    let names = ObjectBuilder::new()
        .description(Some("The names of the users and groups in it that have one, by their IDs."))
        .additional_properties(Some(String::schema()))
        .build();
    for name in NAMED {
        if let Some(RefOr::T(Schema::Object(object))) = components.schemas.get_mut(name) {
            object.properties.insert("names".into(), names.clone().into());
        }
    }
    let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let refusal = ResponseBuilder::new()
        .description("The request was refused")
        .content("application/json", problem)
        .build();
    for (path, item) in
        document.paths.paths.iter_mut().filter(|(path, _)| path.starts_with("/api/"))
    {
        let operations =
            [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete];
        for (method, operation) in ["GET", "POST", "PUT", "PATCH", "DELETE"].iter().zip(operations)
        {
            let Some(operation) = operation else { continue };
            operation.responses.responses.insert("default".into(), refusal.clone().into());
            if !path.starts_with(sessions::OPEN_ROUTES) {
                operation.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
                let more = operation.description.take().map(|text| text + "\n\n");
                operation.description =
                    Some(more.unwrap_or_default() + &policy::need(method, path).describe());
            }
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
