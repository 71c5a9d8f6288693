//! The control thread, which joins the SIP service to its sockets, its store, the API, the clock and the data plane.

mod control_plane;
mod core;
mod handle;
mod io;
mod overload;
mod sockets;
mod standalone;

pub(crate) use control_plane::ControlPlane;
pub(crate) use core::Core;
pub use handle::Handle;
pub(crate) use handle::{Loader, SiteFile};
pub(crate) use io::{Io, LeaderControl};
pub(crate) use overload::Source;
pub(crate) use sockets::{listen, listen_for};
pub use standalone::Server;
