//! What the release, commit 7b48c18, offers and every later binary must offer too.
//!
//! The files in `fixtures` are what the released binary said and stored. They are never rewritten:
//! a test that fails here has found something that was removed, renamed or given another type.
//! Additions pass.
//!
//! With `TALKPLANE_PIN` set to the path of a binary, the tests run that one, and record from it the
//! fixtures that are missing.

mod api;
mod commands;
mod link;
mod pin;
mod scene;
mod site;
mod store;
mod tap;
mod upgrade;

pub use commands::benchmark_keeps_its_keys;
pub use pin::choose_binary;
