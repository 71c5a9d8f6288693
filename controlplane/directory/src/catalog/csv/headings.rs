//! Which key each column of a sheet is for.

use super::cells::Column;

/// The headings that personnel and radio systems write for a key. Each counts only if no other column has that key.
const SYNONYMS: [(&str, &str); 5] = [
    ("employee_id", "id"),
    ("user_id", "id"),
    ("group_id", "id"),
    ("talkgroups", "groups"),
    ("talk_groups", "groups"),
];
const MOST_MAPPED: usize = 100;

/// The key that a heading stands for: `Max calls` and `max-calls` are both `max_calls`.
fn key_of(heading: &str) -> String {
    let words = heading
        .split(|c: char| c.is_whitespace() || "-_\"\u{feff}\u{200b}".contains(c))
        .filter(|word| !word.is_empty());
    let key = words.collect::<Vec<_>>().join("_").to_lowercase();
    unicode_normalization::UnicodeNormalization::nfc(&*key).collect()
}

/// What a column is for.
pub(super) enum Purpose {
    Key(Column),
    Ignored,
    /// It has no heading, so it must be empty.
    Unnamed,
}

/// The columns that a kind of sheet can have, and the headings that an operator has mapped onto them.
pub(super) struct Headings {
    known: Vec<Column>,
    /// Each mapped heading, with its key unless it is to be ignored.
    mapped: Vec<(String, Option<String>)>,
}

impl Headings {
    /// Reads a mapping such as `Badge=id,Unit=tags,Priority=`. A heading may hold commas itself.
    pub(super) fn new(known: Vec<Column>, mapping: &str) -> Result<Self, String> {
        let (mut mapped, mut rest) = (Vec::new(), mapping.trim());
        while !rest.is_empty() {
            let pair = rest.split_once('=').filter(|_| mapped.len() < MOST_MAPPED);
            let (heading, after) = pair.ok_or("map a heading like this: \"Badge=id\"")?;
            let (key, others) = after.split_once(',').unwrap_or((after, ""));
            let key = Some(key_of(key)).filter(|key| !key.is_empty());
            if let Some(key) = key.as_ref().filter(|key| !known.iter().any(|own| own.key == **key))
            {
                let names = Vec::from_iter(known.iter().map(|column| &*column.key)).join(", ");
                return Err(format!("there is no key {key:?} to map to; name one of {names}"));
            }
            mapped.push((key_of(heading), key));
            rest = others.trim();
        }
        Ok(Self { known, mapped })
    }

    /// Whether a row that has this cell is the row of headings.
    pub(super) fn is_id(&self, cell: &str) -> bool {
        let heading = key_of(cell);
        match self.mapped.iter().find(|(_, key)| key.as_deref() == Some("id")) {
            Some((mapped, _)) => *mapped == heading,
            None => heading == "id" || SYNONYMS.contains(&(&heading, "id")),
        }
    }

    /// What each column is for, and a notice for whatever was guessed or is ignored.
    pub(super) fn read(&self, row: &[&str]) -> Result<(Vec<Purpose>, Vec<String>), String> {
        let headings = Vec::from_iter(row.iter().map(|cell| key_of(cell)));
        if let Some((absent, _)) = self.mapped.iter().find(|(own, _)| !headings.contains(own)) {
            return Err(format!("there is no column {absent:?} to map"));
        }
        let column = |key: &str| self.known.iter().find(|column| column.key == key);
        let is_target = |key: &str| self.mapped.iter().any(|(_, own)| own.as_deref() == Some(key));
        let (mut purposes, mut notices, mut ignored) = (Vec::new(), Vec::new(), Vec::new());
        let mut used = Vec::new();
        for (heading, written) in headings.iter().zip(row) {
            let written = String::from_iter(written.trim().chars().take(40));
            let synonym = SYNONYMS.iter().find(|(own, key)| {
                own == heading && !is_target(key) && !headings.iter().any(|other| other == key)
            });
            let found = match (self.mapped.iter().find(|(own, _)| own == heading), synonym) {
                (Some((_, key)), _) => key.as_deref().and_then(column),
                (None, Some((_, key))) => column(key)
                    .inspect(|_| notices.push(format!("the column {written:?} is read as {key}"))),
                (None, None) => column(heading).filter(|_| !is_target(heading)),
            };
            purposes.push(match found {
                Some(column) if used.contains(&&column.key) => {
                    return Err(format!(
                        "there are two columns {:?}; keep one of them, or map the one that counts",
                        column.key
                    ));
                }
                Some(column) => {
                    used.push(&column.key);
                    Purpose::Key(column.clone())
                }
                None if heading.is_empty() => Purpose::Unnamed,
                None => {
                    ignored.push(format!("{written:?}"));
                    Purpose::Ignored
                }
            });
        }
        if !used.iter().any(|key| *key == "id") {
            return Err("no column is left for `id`; map one to it".into());
        }
        if !ignored.is_empty() {
            let names = super::some_of(ignored.iter(), 20);
            notices
                .push(format!("these columns are ignored, unless you map them to a key: {names}"));
        }
        Ok((purposes, notices))
    }
}
