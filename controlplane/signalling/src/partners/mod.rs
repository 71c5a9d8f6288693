//! SIP between this system and its partners, outside the dialogs of calls.

pub(crate) mod client;
pub(crate) mod foreign;
pub(crate) mod link;
pub(crate) mod server;
