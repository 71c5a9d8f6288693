//! SIP (TS 24.379) as an adapter onto the procedures. It is handed bytes and the time.
//!
//! `state` holds what the adapter owns, in parts. Each later module handles one kind of request or effect, and
//! uses only modules that come before it here.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface.

mod rejection;
mod settings;
mod tokens;

mod bodies;
mod names;
mod request;
mod state;

mod auth;
mod outbound;
mod sdp;

mod mbms;
mod notify;
mod target;

mod invite;
mod message;
mod register;

mod partners;
mod publish;
mod subscribe;

mod dispatch;
mod persistence;
mod service;
#[cfg(test)]
mod tests;

pub use auth::Source;
pub use register::{RegisteredClient, Registration};
pub use rejection::explain;
pub use service::Service;
pub use settings::Settings;
pub use state::{StoreWait, Transmit, Verdict};
pub use tokens::Issuer;
