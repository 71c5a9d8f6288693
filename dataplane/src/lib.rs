//! The data plane: floor control, fan-out and mixing on pinned workers.
//!
//! A control plane sends [`table::Command`]s through a [`Controller`] and reads [`table::Event`]s
//! back. Each worker runs an [`Engine`] over a [`port::Port`]. An engine takes no lock, allocates
//! nothing and reads no clock.

mod backlog;
mod call;
mod capture;
mod controller;
mod counters;
mod engine;
mod fanout;
mod floor;
mod index;
mod load;
mod mix;
mod net;
mod plane;
pub mod port;
mod prefetch;
#[doc(hidden)]
pub mod recording;
mod schedule;
mod settings;
mod srtp_context;
pub mod table;
mod threads;
mod time;
mod transmit;

pub use capture::Capture;
pub use controller::{CommandError, Controller};
pub use counters::{Count, Counters, Reason};
pub use engine::Engine;
pub use load::{Load, Loads};
pub use mix::{Mixer, MixerCounters};
pub use plane::{DataPlane, Monitor, Parts, StartError};
pub use settings::{Dscp, Nic, Settings};
#[doc(hidden)]
pub use threads::defer_to_others;
#[doc(hidden)]
pub use threads::outweigh_others;
pub use threads::usable_cores;
pub use time::Time;
