//! The control thread, which joins the SIP service to its sockets, its store, the API, the clock and the data plane.

mod commands;
mod containment;
mod control_plane;
mod core;
pub(crate) mod gateway;
mod handle;
mod io;
mod outgoing;
mod overload;
mod parsers;
mod queries;
mod resolver;
mod restoring;
mod sap;
mod scope;
mod site;
mod sockets;
mod standalone;
mod statistics;
mod tasks;

pub(crate) use control_plane::ControlPlane;
pub use handle::Handle;
pub(crate) use io::{Io, LeaderControl};
pub(crate) use site::{Loader, SiteFile};
pub(crate) use sockets::{Http, listen, listen_for};
pub use standalone::Server;
