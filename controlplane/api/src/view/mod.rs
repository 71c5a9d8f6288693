//! What the API shows: its JSON, and the schemas of the OpenAPI document.
//!
//! These are released formats, apart from what is stored and what crosses a cluster's links. A key may be
//! added, and none changed. Their doc comments are the document's descriptions.

mod burst;
mod call;
mod declaration;
mod event;
mod group;
mod import;
mod node;
mod overload;
mod priority;
mod private;
mod registration;
mod traffic;

pub(crate) use burst::{Burst, Coverage, Hold};
pub use call::Call;
pub use declaration::Declaration;
pub(crate) use event::PastCall;
pub use event::{Event, RecentEvents};
pub use group::{Emergency, Regroup};
pub(crate) use import::ImportReport;
pub use node::Node;
pub use overload::{Overload, OverloadKind};
pub(crate) use priority::Priority;
pub use registration::{Affiliation, RegisteredClient, Registration};
pub(crate) use traffic::Traffic;
