//! The least role that each route needs, and whether an agency's operators may use it.

use crate::accounts::Role::{Administrator, Dispatcher, Viewer};
use crate::accounts::{Operator, Role};
use crate::problem::Problem;
use Reach::{Agency, Site};
use axum::http::StatusCode;

/// Whose operators a route is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// Any agency's too, since the route keeps to its caller's scope.
    Agency,
    /// Only the whole site's.
    Site,
}

/// Methods, a route below `/api/v1/`, and what they need. Whatever is not here takes an administrator of the whole site.
const ROUTES: &[(&str, &str, Role, Reach)] = &[
    ("GET", "status", Viewer, Agency),
    ("DELETE", "session", Viewer, Agency),
    ("PUT", "session/password", Viewer, Agency),
    ("GET POST", "accounts", Administrator, Agency),
    ("GET PATCH DELETE", "accounts/{name}", Administrator, Agency),
    ("POST", "accounts/{name}/tokens", Administrator, Agency),
    ("DELETE", "accounts/{name}/tokens/{token}", Administrator, Agency),
    ("GET", "users", Viewer, Agency),
    ("POST", "users", Administrator, Agency),
    ("GET", "users/{id}", Viewer, Agency),
    ("PUT PATCH DELETE", "users/{id}", Administrator, Agency),
    ("GET", "users/{id}/dependents", Viewer, Agency),
    ("GET", "groups", Viewer, Agency),
    ("POST", "groups", Administrator, Agency),
    ("GET", "groups/{id}", Viewer, Agency),
    ("PUT PATCH DELETE", "groups/{id}", Administrator, Agency),
    ("GET", "groups/{id}/dependents", Viewer, Agency),
    ("GET", "groups/{id}/affiliations", Viewer, Agency),
    ("GET", "groups/{id}/sdp", Viewer, Agency),
    ("GET", "groups/{id}/members", Viewer, Agency),
    ("PUT DELETE", "groups/{id}/members/{user}", Administrator, Agency),
    ("GET", "csv/{sheet}", Viewer, Agency),
    ("POST", "csv/{sheet}", Administrator, Agency),
    ("GET", "aliases", Viewer, Site),
    ("GET", "aliases/{id}", Viewer, Site),
    ("GET", "aliases/{id}/dependents", Viewer, Site),
    ("GET", "partners", Viewer, Site),
    ("GET", "partners/{id}", Viewer, Site),
    ("GET", "partners/{id}/dependents", Viewer, Site),
    ("GET", "calls", Viewer, Agency),
    ("POST", "calls", Dispatcher, Agency),
    ("GET", "calls/{id}", Viewer, Agency),
    ("DELETE", "calls/{id}", Dispatcher, Agency),
    ("DELETE", "calls/{id}/floor", Dispatcher, Agency),
    ("DELETE", "calls/{id}/members/{user}", Dispatcher, Agency),
    ("POST", "calls/{id}/capture", Administrator, Agency),
    ("GET", "registrations", Viewer, Agency),
    ("GET", "registrations/{user}", Viewer, Agency),
    ("DELETE", "registrations/{user}", Dispatcher, Agency),
    ("PUT", "registrations/{user}/affiliations", Dispatcher, Agency),
    ("PUT", "registrations/{user}/selected-group", Dispatcher, Agency),
    ("GET", "emergencies", Viewer, Agency),
    ("DELETE", "emergencies/{group}", Dispatcher, Agency),
    ("GET", "declarations", Viewer, Agency),
    ("DELETE", "declarations/{id}", Dispatcher, Agency),
    ("GET", "regroups", Viewer, Agency),
    ("POST", "regroups", Dispatcher, Agency),
    ("DELETE", "regroups/{id}", Dispatcher, Agency),
    ("GET", "events", Viewer, Agency),
    ("GET", "events/recent", Viewer, Agency),
    ("GET", "history", Viewer, Agency),
    ("GET", "audit", Viewer, Agency),
    ("GET", "bursts", Viewer, Agency),
    ("GET", "bursts/{id}", Viewer, Agency),
    ("GET", "bursts/{id}/audio", Dispatcher, Agency),
    ("GET", "bursts/export", Administrator, Agency),
    ("GET", "holds", Viewer, Agency),
    ("PUT", "holds/{name}", Dispatcher, Agency),
    ("DELETE", "holds/{name}", Administrator, Agency),
    ("GET", "nodes", Viewer, Site),
];

/// What a route needs of its caller.
pub(super) struct Need(Role, Reach);

/// What a method needs at a route, which is given as in the OpenAPI document.
pub(super) fn need(method: &str, route: &str) -> Need {
    let method = if method == "HEAD" { "GET" } else { method };
    let row = ROUTES.iter().find(|(methods, path, ..)| {
        route.strip_prefix("/api/v1/") == Some(path) && methods.split(' ').any(|own| own == method)
    });
    row.map_or(Need(Administrator, Site), |&(.., role, reach)| Need(role, reach))
}

impl Need {
    /// Refuses an operator who does not meet it.
    pub(super) fn check(&self, operator: &Operator) -> Result<(), Problem> {
        let Operator { name, role, agency } = operator;
        let cause = match agency {
            _ if *role < self.0 => {
                format!("this takes the role {}, and {name} is a {}", self.0.name(), role.name())
            }
            Some(agency) if self.1 == Site => {
                format!("this concerns the whole site, and {name} is confined to {agency}")
            }
            _ => return Ok(()),
        };
        Err(Problem::new(StatusCode::FORBIDDEN, cause))
    }

    /// A sentence for the OpenAPI document.
    pub(super) fn describe(&self) -> String {
        let reach = if self.1 == Site { ", without an agency" } else { "" };
        format!("It takes at least the role {}{reach}.", self.0.name())
    }
}
