//! Who gets in, as whom, and what an outsider can read or forge.

mod identity;
mod media;
mod tls;
mod tokens;
