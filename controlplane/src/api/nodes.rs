//! A cluster's nodes.

use super::access::Caller;
use super::{Api, Routes};
use crate::journal::{Event, EventKind};
use crate::problem::Problem;
use crate::server::Core;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Serialize;
use talkplane_cluster::NodeStatus;
use utoipa::ToSchema;
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_nodes)).routes(routes!(drain_node))
}

#[derive(Serialize, ToSchema)]
struct NodeList {
    nodes: Vec<Node>,
}

/// A node of the cluster.
#[derive(Serialize, ToSchema)]
struct Node {
    name: String,
    version: Option<String>,
    control: bool,
    media: bool,
    /// Whether it is the leader, which owns the groups.
    owner: bool,
    /// Whether it has a lease in etcd.
    leased: bool,
    /// Whether the leader hears from it.
    linked: bool,
    draining: bool,
    sip_connections: usize,
    /// How many calls are on its workers, branches and trunks included.
    calls: usize,
    legs: usize,
}

fn node(status: NodeStatus) -> Node {
    Node {
        name: status.name,
        version: status.version,
        control: status.is_control,
        media: status.is_media,
        owner: status.is_leader,
        leased: status.is_leased,
        linked: status.is_linked,
        draining: status.is_draining,
        sip_connections: status.sip_connections,
        calls: status.calls,
        legs: status.legs,
    }
}

/// List a cluster's nodes. A single server has none
#[utoipa::path(get, path = "/nodes", tag = "cluster", responses((status = OK, body = NodeList)))]
async fn list_nodes(State(api): State<Api>) -> Result<Json<NodeList>, Problem> {
    let nodes = |core: &mut Core| core.io.leader().map(|leader| leader.nodes(&core.service.system));
    Ok(Json(NodeList {
        nodes: api.handle.ask(nodes).await?.unwrap_or_default().into_iter().map(node).collect(),
    }))
}

/// Move a node's work to the others and then stop it, as SIGUSR1 does
#[utoipa::path(put, path = "/nodes/{name}/drain", tag = "cluster", responses((status = NO_CONTENT)))]
async fn drain_node(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    let drain = move |core: &mut Core| {
        if !core.io.leader().is_some_and(|leader| leader.drain(&name)) {
            return Err(Problem::missing("linked node", &name));
        }
        Ok((
            StatusCode::NO_CONTENT,
            Event::new(EventKind::Action).with_detail(format!("the node {name} was told to drain")),
        ))
    };
    api.handle.act(caller.from, drain).await
}
