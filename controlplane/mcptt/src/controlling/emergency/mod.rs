//! A group's emergency, imminent peril and alerts (TS 23.379 10.6.2.6).

mod changes;
mod checks;
mod notify;

pub(crate) use changes::{adopt, signal, time_out};
pub(super) use changes::{cancel, cancel_alerts, cancel_declaration, declare, reinstate};
pub(super) use checks::{check_cancellation, check_declaration, correction};
pub(super) use notify::{cause_of, notify_newcomer, notify_priority, withdraw_alerts};
