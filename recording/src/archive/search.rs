//! Finding bursts in the index.

use super::circle::{self, AGENCY, GROUP};
use super::index::{CUT_OFF, RUNNING, State, open_to_read, stored_state, unpack};
use crate::{Burst, Error, Filter, Party};
use rusqlite::{Connection, OptionalExtension, Row};
use std::path::Path;
use talkplane_dataplane::table::Tier;

/// The columns that [`burst`] reads.
const COLUMNS: &str =
    "number, started, millis, call, tier, position, voice, ciphertext, lost, state,
    (SELECT text FROM names WHERE id = target), (SELECT text FROM names WHERE id = caller),
    (SELECT text FROM names WHERE id = user), (SELECT text FROM names WHERE id = alias),
    (SELECT text FROM names WHERE id = circle)";

fn burst(row: &Row) -> rusqlite::Result<Burst> {
    let wide = |at| row.get::<_, i64>(at).map(|value| value as u64);
    let circle = row.get::<_, Option<String>>(14)?.unwrap_or_default();
    let [agencies, constituents] = [AGENCY, GROUP].map(|kind| circle::read(&circle, kind));
    let state: u8 = row.get(9)?;
    Ok(Burst {
        number: wide(0)?,
        started: wide(1)?,
        millis: row.get(2)?,
        call: wide(3)?,
        tier: match row.get(4)? {
            0 => Tier::Normal,
            1 => Tier::ImminentPeril,
            _ => Tier::Emergency,
        },
        position: row.get(5)?,
        voice: row.get::<_, Option<i64>>(6)?.map(unpack),
        is_ciphertext: row.get(7)?,
        lost_packets: row.get(8)?,
        is_running: state == RUNNING,
        is_cut_off: state == CUT_OFF,
        party: Party { group: row.get(10)?, private_caller: row.get(11)?, agencies, constituents },
        user: row.get(12)?,
        alias: row.get(13)?,
    })
}

fn signed(value: u64) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

/// An index, to be read.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a>(pub(crate) &'a Connection);

impl Search<'_> {
    /// Reads a folder's index as it is at one moment. `None` if it has none yet.
    pub(crate) fn within<T>(
        folder: &Path,
        read: impl FnOnce(Search) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let Some(database) = open_to_read(folder)? else { return Ok(None) };
        database.execute_batch("BEGIN")?;
        read(Search(&database)).map(Some)
    }

    pub(crate) fn state(self) -> Result<State, Error> {
        stored_state(self.0)
    }

    pub(crate) fn burst(self, number: u64) -> Result<Option<Burst>, Error> {
        let query = format!("SELECT {COLUMNS} FROM bursts WHERE number = ?1");
        Ok(self.0.query_row(&query, [signed(number)], burst).optional()?)
    }

    /// The next bursts from a number on, in the order of their numbers.
    pub(crate) fn bursts_from(self, number: u64, most: usize) -> Result<Vec<Burst>, Error> {
        self.all(&format!(
            "SELECT {COLUMNS} FROM bursts WHERE number >= {} ORDER BY number LIMIT {most}",
            signed(number)
        ))
    }

    /// The newest bursts of a filter that come before a start and a number.
    ///
    /// Each name becomes its number first, so no text of a user's goes into the query.
    pub(crate) fn newest(
        self,
        filter: &Filter,
        before: Option<(u64, u64)>,
        most: usize,
    ) -> Result<Vec<Burst>, Error> {
        let number_of = |text: &String| {
            let found = self.0.query_row("SELECT id FROM names WHERE text = ?1", [text], |row| {
                row.get::<_, i64>(0)
            });
            found.optional().map(|id| id.unwrap_or(-1))
        };
        let [group, user] =
            [&filter.group, &filter.user].map(|own| own.as_ref().map(number_of).transpose());
        let circles = |kind, name: &Option<String>| {
            name.as_ref().map(|name| self.circles_with(kind, name)).transpose()
        };
        let (group, user) = (group?, user?);
        let (patches, of_agency) =
            (circles(GROUP, &filter.group)?.unwrap_or_default(), circles(AGENCY, &filter.agency)?);
        // SQLite refuses to use a named index for a condition that it can see is false, as with an empty list.
        let listed = |circles: &[i64]| {
            Vec::from_iter(circles.iter().chain(&[-1, -2]).map(i64::to_string)).join(", ")
        };
        let longest = u64::from(self.state()?.longest_millis);
        let conditions = [
            group.map(|id| format!("(+target = {id} OR +circle IN ({}))", listed(&patches))),
            of_agency.as_ref().map(|circles| format!("+circle IN ({})", listed(circles))),
            user.map(|id| format!("user = {id}")),
            filter.call.map(|call| format!("call = {}", signed(call))),
            filter.is_emergency.then(|| "tier = 2".into()),
            filter.until.map(|until| format!("started < {}", signed(until))),
            filter.since.map(|since| {
                format!(
                    "started >= {} AND started + millis >= {}",
                    signed(since.saturating_sub(longest)),
                    signed(since)
                )
            }),
            before.map(|(started, number)| {
                format!(
                    "started <= {0} AND (started < {0} OR number < {1})",
                    signed(started),
                    signed(number)
                )
            }),
        ];
        let conditions =
            String::from_iter(conditions.into_iter().flatten().map(|own| format!(" AND {own}")));
        // Without statistics the planner cannot know which is the narrowest.
        let narrowest = [
            filter.call.and(Some("by_call")),
            filter.is_emergency.then_some("emergencies"),
            user.and(Some("by_user")),
        ];
        let by_circle = |id: &i64| ("by_circle", format!("circle = {id}"));
        let ways = match (narrowest.into_iter().flatten().next(), group, &of_agency) {
            (Some(index), ..) => vec![(index, "1".into())],
            (None, Some(id), _) => patches
                .iter()
                .map(by_circle)
                .chain([("by_group", format!("target = {id}"))])
                .collect(),
            (None, None, Some(circles)) => circles.iter().map(by_circle).collect(),
            (None, None, None) => vec![("by_time", "1".into())],
        };
        let mut found = Vec::new();
        for (index, condition) in ways {
            found.extend(self.all(&format!(
                "SELECT {COLUMNS} FROM bursts INDEXED BY {index} WHERE {condition}{conditions}
                 ORDER BY started DESC, number DESC LIMIT {most}"
            ))?);
        }
        found.sort_by_key(|own| std::cmp::Reverse((own.started, own.number)));
        found.dedup_by_key(|own| own.number);
        found.truncate(most);
        Ok(found)
    }

    /// The numbers of the circles that have an entry.
    fn circles_with(self, kind: char, name: &str) -> Result<Vec<i64>, Error> {
        let query =
            "SELECT id FROM names WHERE text >= char(10) AND text < char(11) AND instr(text, ?1)";
        let mut query = self.0.prepare(query)?;
        Ok(query
            .query_map([circle::entry(kind, name)], |row| row.get(0))?
            .collect::<Result<_, _>>()?)
    }

    fn all(self, query: &str) -> Result<Vec<Burst>, Error> {
        Ok(self.0.prepare(query)?.query_map([], burst)?.collect::<Result<_, _>>()?)
    }
}
