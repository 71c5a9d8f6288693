//! A cluster's nodes.

use super::access::Caller;
use super::{Api, Routes};
use crate::cluster::NodeStatus;
use crate::journal::{Event, EventKind};
use crate::problem::Problem;
use crate::server::Core;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_nodes)).routes(routes!(drain_node))
}

#[derive(Serialize, ToSchema)]
struct NodeList {
    nodes: Vec<NodeStatus>,
}

/// List a cluster's nodes. A single server has none
#[utoipa::path(get, path = "/nodes", tag = "cluster", responses((status = OK, body = NodeList)))]
async fn list_nodes(State(api): State<Api>) -> Result<Json<NodeList>, Problem> {
    let nodes = |core: &mut Core| core.reach.fleet().map(|fleet| fleet.nodes(&core.service.system));
    Ok(Json(NodeList { nodes: api.handle.ask(nodes).await?.unwrap_or_default() }))
}

/// Move a node's work to the others and then stop it, as SIGUSR1 does
#[utoipa::path(put, path = "/nodes/{name}/drain", tag = "cluster", responses((status = NO_CONTENT)))]
async fn drain_node(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    let drain = move |core: &mut Core| {
        if !core.reach.fleet().is_some_and(|fleet| fleet.drain(&name)) {
            return Err(Problem::missing("linked node", &name));
        }
        Ok((
            StatusCode::NO_CONTENT,
            Event::new(EventKind::Action).with_detail(format!("the node {name} was told to drain")),
        ))
    };
    api.handle.act(caller.from, drain).await
}
