//! The control plane: who may do what, and the procedures that set calls up and end them.
//!
//! The `procedures` know nothing of SIP. `sip` and `api` are adapters onto them.
//! Only [`Server`] touches sockets or the clock.

mod api;
mod deadlines;
pub mod directory;
mod procedures;
mod server;
mod settings;
mod sip;

pub use server::{Server, StartError};
pub use settings::{ApiSettings, Settings};
