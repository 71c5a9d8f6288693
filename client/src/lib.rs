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
mod error;
mod event;
mod handset;
mod id;
mod media;
mod notice;
mod options;
mod playout;
mod private;
mod procedures;
mod task;
mod voice;
pub mod wav;
#[doc(hidden)]
pub mod wav_stream;

pub use adhoc::Invitees;
pub use call::Call;
pub use client::Client;
pub use error::Error;
pub use event::{Arrival, Event};
pub use handset::Login;
pub use notice::{CallBackUrgency, Notice, Presence, Urgency};
pub use options::{CallOptions, Options};
#[doc(hidden)]
pub use playout::{Mixdown, Playout};
pub use private::Callee;
pub use procedures::Members;
pub use talkplane_codec::{Format, SAMPLE_RATE};
pub use talkplane_sip::mcptt::{Attendee, Position};
#[doc(hidden)]
pub use voice::VoicePacket;
