//! The recordings: searching, playing and exporting talk bursts, and the holds that keep them.

mod access;
mod bursts;
mod holds;
mod terms;

pub(super) use access::Turns;

use super::state::Routes;

pub(super) fn routes() -> Routes {
    bursts::routes().merge(holds::routes())
}
