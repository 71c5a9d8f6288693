//! Ad hoc groups (TS 23.379 10.19). Each ad hoc call or alert has a group of its own, which goes when it is over.

mod lifecycle;
mod members;
mod search;
mod sharing;

pub(crate) use lifecycle::{check_initiator, check_room, form, host, modify, retire};
pub(super) use lifecycle::{disband, follow_move, restore};
pub(super) use members::reconsider_names;
pub(super) use sharing::ask_partner;
pub(crate) use sharing::ask_partners;
