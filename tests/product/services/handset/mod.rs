//! A handset's part in each protocol, written from the standards.

mod login;
mod mikey;
mod sip;
mod web;

pub use login::*;
pub use mikey::{Identity, Key};
pub use sip::*;
pub use web::*;
