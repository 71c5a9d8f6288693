//! An MCPTT client. It runs on Tokio, and all speech is 16 kHz mono.
//!
//! ```no_run
//! use talkplane_client::{CallOptions, Client, Options, wav};
//!
//! # async fn example() -> Result<(), talkplane_client::Error> {
//! let server = ([127, 0, 0, 1], 5060).into();
//! let client = Client::register(Options::new(server, "sip:engine1@example.org", "secret")).await?;
//! let call = client.call("sip:fire@example.org", CallOptions::default()).await?;
//! call.take_floor().await?;
//! call.speak(wav::read("report.wav".as_ref())?).await?;
//! call.release().await;
//! call.hang_up().await;
//! # Ok(())
//! # }
//! ```

mod adhoc;
mod agent;
mod call;
mod client;
mod media;
mod notice;
mod procedures;
pub mod wav;

pub use adhoc::Invitees;
pub use call::{Arrival, Call, Event};
pub use client::{CallOptions, Client, Options};
pub use notice::{Notice, Presence, Urgency};
pub use procedures::Members;
pub use talkplane_codec::{Format, SAMPLE_RATE};
pub use talkplane_sip::mcptt::{Attendee, Position};

/// Why something could not be done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused a request.
    #[error("the server refused: {status} {reason}")]
    Refused {
        /// The SIP status.
        status: u16,
        /// The reason phrase, and the warning if there is one.
        reason: String,
    },
    /// The server cannot be reached, or does not answer.
    #[error("the server does not answer")]
    NoAnswer,
    /// The floor was not granted.
    #[error("the floor was denied: {}", call::deny_cause(*.0))]
    FloorDenied(u16),
    /// Speech was cut short, or not begun, for want of the floor.
    #[error("the floor is not ours")]
    NoFloor,
    /// The call, or the client, has ended.
    #[error("the call has ended")]
    Ended,
    /// An argument, a file or an answer is not as it must be.
    #[error("{0}")]
    Invalid(String),
    /// A socket could not be opened.
    #[error("cannot open a socket: {0}")]
    Socket(#[from] std::io::Error),
}

impl From<talkplane_sip::Malformed> for Error {
    fn from(cause: talkplane_sip::Malformed) -> Self {
        Self::Invalid(format!("the server's message cannot be used: {cause}"))
    }
}
