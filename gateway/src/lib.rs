//! The gateway, which makes a browser an MCPTT client.
//!
//! Towards a browser it speaks WebRTC: Opus in SRTP, and the messages of [`protocol`] on a data channel. Towards the
//! server it is one ordinary client for each browser, signed in with that user's password. It decodes no voice.
//!
//! It runs on one thread of its own. This crate is internal to `talkplane-controlplane`, and no part of the released
//! interface, except for the items that it re-exports.

mod allowance;
mod browser;
mod counters;
mod http;
mod ice;
mod liveness;
mod peer;
pub mod protocol;
mod radio;
mod roster;
mod running;
mod sessions;
mod settings;
mod splicer;
mod tracks;

pub use running::{Bound, Gateway};
pub use settings::{GatewaySettings, SipAccess};
