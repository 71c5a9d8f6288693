//! The control plane: who may do what, and the procedures that set calls up and end them.
//!
//! This crate starts the control plane's parts, and runs the control thread that joins them. The parts are
//! crates of their own, which are internal: what is released of them is re-exported here.

pub mod cluster;
pub mod directory;
mod error;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod server;
mod settings;

pub use error::ServerError;
pub use server::{Handle, Server};
pub use settings::Settings;
pub use talkplane_api::{ApiSettings, OperatorProvider, Tiles};
pub use talkplane_gateway::GatewaySettings;
pub use talkplane_services::{KeyServerAddress, LoginClient, ProviderAddress, ServicesSettings};
pub use talkplane_signalling::Issuer;
pub use talkplane_store::Retention;
