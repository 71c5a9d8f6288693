//! What a leader has done without etcd, on its way to the next one.

use crate::log::{Line, Log};
use crate::record::{Record, Table};
use serde::{Deserialize, Serialize};

/// What an isolated leader leaves behind.
#[derive(Debug)]
pub struct Handover {
    /// The records that it could not store.
    pub changes: Vec<Record>,
    /// The entries of the history and the audit trail that it could not store.
    pub lines: Vec<Line>,
    /// The records of all its calls and sessions, changed or not.
    pub running: Vec<Record>,
}

/// A record under its table's name.
type Named = (String, String, Option<String>);

/// A handover between nodes. A key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct Sent {
    changes: Vec<Named>,
    lines: Vec<(String, String)>,
    running: Vec<Named>,
}

impl Handover {
    /// Writes it for another node.
    pub fn to_json(&self) -> Vec<u8> {
        let named = |records: &[Record]| {
            let named =
                |((table, id), json): &Record| (table.name().into(), id.clone(), json.clone());
            records.iter().map(named).collect()
        };
        let lines = self.lines.iter().map(|line| (line.log.name().into(), line.json.clone()));
        let sent = Sent {
            changes: named(&self.changes),
            lines: lines.collect(),
            running: named(&self.running),
        };
        // It is plain data, which always has a JSON form.
        serde_json::to_vec(&sent).unwrap_or_default()
    }

    /// Reads another node's. Tables and logs of a later release are left out.
    pub fn from_json(json: &[u8]) -> Result<Self, serde_json::Error> {
        let Sent { changes, lines, running } = serde_json::from_slice(json)?;
        let records = |named: Vec<Named>| {
            let record = |(name, id, json): Named| Some(((Table::named(&name)?, id), json));
            named.into_iter().filter_map(record).collect()
        };
        let line = |(name, json): (String, String)| {
            Some(Line::read(Log::ALL.into_iter().find(|log| log.name() == name)?, json))
        };
        Ok(Self {
            changes: records(changes),
            lines: lines.into_iter().filter_map(line).collect(),
            running: records(running),
        })
    }
}
