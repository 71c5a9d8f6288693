//! Reading and writing the JSON of records.

use crate::state::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;
use talkplane_store::{Record, Table};

/// A record's text, or `None` for one that is to be deleted.
pub(super) fn json(saved: Option<impl Serialize>) -> Option<String> {
    serde_json::to_string(&saved?).ok()
}

/// The records of one table, each with its ID. One that is damaged is logged, and left out.
pub(super) fn parsed<T: DeserializeOwned>(
    records: &[Record],
    table: Table,
) -> impl Iterator<Item = (&str, T)> {
    records.iter().filter(move |((own, _), _)| *own == table).filter_map(move |((_, id), text)| {
        let parsed = serde_json::from_str(text.as_deref()?).inspect_err(|error| {
            tracing::error!(?table, id, %error, "a stored record is damaged, and is left out");
        });
        Some((id.as_str(), parsed.ok()?))
    })
}

/// The records of a table whose IDs are numbers.
pub(super) fn numbered<T: DeserializeOwned>(
    records: &[Record],
    table: Table,
) -> impl Iterator<Item = (u64, T)> {
    parsed(records, table).filter_map(|(id, saved)| Some((id.parse().ok()?, saved)))
}

/// Drops the effects of restoring. Clients and workers know all of it already.
pub(super) fn discard_effects(cx: &mut Context) {
    while cx.system.next_effect().is_some() {}
}
