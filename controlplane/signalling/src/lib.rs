//! SIP (TS 24.379) as an adapter onto the procedures. It is handed bytes and the time.
//!
//! `state` holds what the adapter owns, in parts. Each later module handles one kind of request or effect, and
//! uses only modules that come before it here.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface.

mod quirks;
mod rejection;
mod settings;
mod tokens;

mod bodies;
mod names;
mod request;
mod routing;
mod state;

mod quota;
mod services;

mod auth;

mod attempts;
mod classify;
mod outbound;
mod parsing;
mod sdp;

mod mbms;
mod nat;
mod notify;
mod target;

mod invite;
mod message;
mod register;

mod partners;
mod publish;
mod subscribe;

mod answers;
mod contact;
mod dispatch;
mod dns;
mod persistence;

mod background;
mod service;
#[cfg(test)]
mod tests;

pub use classify::{Account, Class, Sender};
pub use parsing::{Parsing, Prepared};
pub use persistence::{Recovery, Successor};
pub use register::{RegisteredClient, Registration};
pub use rejection::explain;
pub use request::{Receipt, Shortage};
pub use service::{Regrouping, Service};
pub use settings::{ServicesPolicy, Settings};
pub use state::{
    Answer, Lookup, Question, Refusals, Resolution, StoreWait, Ticket, Told, Transmit, Verdict,
};
pub use tokens::{Grant, Issuer, Scope};
