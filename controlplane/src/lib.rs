//! The control plane: who may do what, and the procedures that set calls up and end them.
//!
//! The `procedures` know nothing of SIP. `sip` and `api` are adapters onto them.
//! Only [`Server`] touches sockets or the clock.

mod api;
mod catalog;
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
