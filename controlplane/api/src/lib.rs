//! The operators' API: typed queries and commands, the editing of definitions, HTTP and the console.
//!
//! It runs on a thread of its own. Whatever it needs of the control thread it asks for with a [`Request`],
//! and what it shows are the types of [`view`].
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports.

mod accounts;
mod actor;
mod audit;
mod backend;
mod control;
mod editor;
mod feed;
mod http;
mod names;
mod overrides;
mod paging;
mod problem;
mod readings;
mod request;
mod search;
mod settings;
mod throttle;
mod time;
pub mod view;

pub use accounts::{Accounts, OperatorProvider};
pub use actor::Actor;
pub use backend::{Backend, Site};
pub use control::ControlHandle;
pub use editor::{Editor, EditorHandle};
pub use feed::Feed;
pub use http::{Connections, Peer, serve, spawn};
pub use overrides::StoredCatalog;
pub use paging::{CallPaging, DeclarationPaging, Page, PageCutter, Paging};
pub use problem::Problem;
pub use readings::{Family, FrameSource, PlaneReading, Readings, Sample};
pub use request::{Change, Command, Drain, Query, Reply, Request, Seen};
pub use settings::{ApiSettings, Tiles};
pub use throttle::{LoginRefusal, Throttle};
