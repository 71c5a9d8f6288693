//! A cluster's nodes.

use super::access::Caller;
use super::actions::carry_out;
use super::state::{Api, Routes};
use crate::problem::Problem;
use crate::request::{Command, Query};
use crate::view::Node;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Serialize;
use talkplane_directory::Scope;
use utoipa::ToSchema;
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_nodes)).routes(routes!(drain_node))
}

#[derive(Serialize, ToSchema)]
struct NodeList {
    nodes: Vec<Node>,
}

/// List a cluster's nodes. A single server has none
#[utoipa::path(get, path = "/nodes", tag = "cluster", responses((status = OK, body = NodeList)))]
async fn list_nodes(State(api): State<Api>) -> Result<Json<NodeList>, Problem> {
    Ok(Json(NodeList { nodes: api.control().query(&Scope::SITE, Query::Nodes).await? }))
}

/// Move a node's work to the others and then stop it, as SIGUSR1 does
#[utoipa::path(put, path = "/nodes/{name}/drain", tag = "cluster", responses((status = NO_CONTENT)))]
async fn drain_node(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::DrainNode(name)).await
}
