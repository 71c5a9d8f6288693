//! INVITE sessions: the legs of calls, and pre-established sessions.
//!
//! Each module uses only those before it here.

pub(crate) mod release;

pub(crate) mod liveness;
pub(crate) mod reoffer;

mod answers;
pub(crate) mod preconditions;
pub(crate) mod private;
pub(crate) mod ringing;
mod success;

pub(crate) mod client;
pub(crate) mod in_dialog;
pub(crate) mod server;

pub(crate) mod reconnection;
pub(crate) mod refer;
