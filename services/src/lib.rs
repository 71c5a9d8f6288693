//! The common services, which a handset uses before and beside SIP: identity, configuration, groups and keys
//! (TS 24.482, 24.484, 24.481, 33.180).
//!
//! They run on threads of their own, at a low priority. Their documents are views of the directory.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports.

mod identity;
mod keys;
mod link;
mod pool;
mod questions;
mod refusal;
mod running;
mod secrets;
mod settings;
mod site;
mod xcap;

pub use keys::{KeyServer, KeyServerSettings};
pub use link::{Link, News};
pub use running::Starting;
pub use secrets::Secrets;
pub use settings::{Environment, KeyServerAddress, LoginClient, ProviderAddress, ServicesSettings};
#[doc(hidden)]
pub use xcap::fuzz;
