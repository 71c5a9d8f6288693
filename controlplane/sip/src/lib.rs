//! The SIP, SDP and XML that an MCPTT server and client share.
//!
//! Only [`transport`] performs I/O. The [`Endpoint`] is handed bytes and the time, so that
//! retransmissions and time-outs can be tested without waiting for them.

pub mod body;
mod dialog;
pub mod digest;
mod endpoint;
mod flow;
pub mod header;
mod header_list;
pub mod mcptt;
mod message;
pub mod overload;
#[doc(hidden)]
pub mod quota;
mod read_ahead;
pub mod sdp;
pub mod transport;
mod uri;

pub use dialog::Dialog;
pub use endpoint::{Endpoint, Event, Incoming, Outgoing, Parsed};
pub use flow::{Flow, Protocol};
#[doc(hidden)]
pub use message::Portable;
pub use message::{MAX_MESSAGE, Message};
pub use uri::Uri;

/// Why some input cannot be understood, in words that can be sent back to its author.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize)]
#[error("{0}")]
pub struct Malformed(pub std::borrow::Cow<'static, str>);

impl From<&'static str> for Malformed {
    fn from(cause: &'static str) -> Self {
        Self(cause.into())
    }
}

impl From<String> for Malformed {
    fn from(cause: String) -> Self {
        Self(cause.into())
    }
}

/// An unguessable word for a tag, branch, Call-ID or boundary.
pub fn random_token() -> String {
    hex::encode(rand::random::<[u8; 12]>())
}

/// The User-Agent of the clients that our gateway runs for browsers.
pub const GATEWAY_AGENT: &str = "talkplane-gateway";

/// The text of the Reason with which our server ends a session that a failure has cut off.
#[doc(hidden)]
pub const SESSION_LOST: &str = "the session did not outlast a failure of the server";
