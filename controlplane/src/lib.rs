//! The control plane: who may do what, and the procedures that set calls up and end them.
//!
//! The `procedures` know nothing of SIP. `sip` and `api` are adapters onto them.
//! Only [`Server`] and the [`cluster`] touch sockets or the clock.

mod api;
mod catalog;
pub mod cluster;
mod deadlines;
pub mod directory;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod journal;
mod problem;
mod procedures;
mod server;
mod settings;
mod sip;
mod store;
mod tokens;

pub use server::{Handle, Server, ServerError};
pub use settings::{ApiSettings, Retention, Settings};
pub use tokens::Issuer;
