//! The control plane: who may do what, and the procedures that set calls up and end them.
//!
//! The `procedures` know nothing of SIP. `sip` and `api` are adapters onto them.
//! Only [`Server`] and the [`cluster`] touch sockets or the clock.

mod api;
pub mod cluster;
pub mod directory;
mod error;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod journal;
mod overrides;
mod problem;
mod server;
mod settings;
mod sip;
mod tokens;

pub use error::ServerError;
pub use server::{Handle, Server};
pub use settings::{ApiSettings, Settings};
pub use talkplane_store::Retention;
pub use tokens::Issuer;

use talkplane_directory::catalog;
use talkplane_mcptt::{self as procedures, deadlines};
use talkplane_store as store;
