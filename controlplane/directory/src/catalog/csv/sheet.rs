//! A CSV file as people save it: its encoding, its separator and where its headings are.

use super::cells::Column;
use crate::fault::{Fault, Finding};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use csv::StringRecord;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How many rows of titles and notes may come before the headings.
const MOST_TITLE_ROWS: usize = 20;

/// The most headings, empty ones included. It is the width of a spreadsheet.
const MOST_COLUMNS: usize = 16_384;

pub(super) struct Sheet {
    pub(super) encoding: &'static str,
    /// Each heading's column, with `None` where there is no heading.
    pub(super) columns: Vec<Option<Column>>,
    text: String,
    separator: u8,
    /// How many rows come before the first definition.
    heading_rows: usize,
}

fn finding(row: Option<usize>, message: String) -> Finding {
    (row.map(|row| format!("row {row}")), Fault { path: Vec::new(), message })
}

fn row_of(text: &str, is_odd: impl Fn(char) -> bool) -> Option<usize> {
    text.lines().position(|line| line.contains(&is_odd)).map(|index| index + 1)
}

/// Decodes a file, which never says which code page it is in. Western European is taken where the text reads like
/// that, and any other must be named.
fn decode(bytes: &[u8], label: Option<&str>) -> Result<(&'static Encoding, String), Finding> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(finding(None, "this is a workbook; save it as CSV".into()));
    }
    let named = label
        .map(|label| Encoding::for_label_no_replacement(label.as_bytes()).ok_or(label))
        .transpose();
    let named = named.map_err(|label| {
        finding(None, format!("{label:?} is not an encoding; name one like windows-1250"))
    })?;
    let encoding =
        Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(named).unwrap_or_else(|| {
            match bytes {
                [1..=255, 0, ..] => UTF_16LE,
                [0, 1..=255, ..] => UTF_16BE,
                _ if str::from_utf8(bytes).is_ok() => UTF_8,
                _ => WINDOWS_1252,
            }
        });
    let (text, is_damaged) = encoding.decode_with_bom_removal(bytes);
    let text_as_read = text.replace("\r\n", "\n").replace('\r', "\n");
    if is_damaged {
        let row = row_of(&text_as_read, |c| c == char::REPLACEMENT_CHARACTER);
        return Err(finding(
            row,
            format!("it is not valid {}; save the file as UTF-8", encoding.name()),
        ));
    } else if encoding == WINDOWS_1252 && named.is_none() {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(bytes, true);
        let guess = detector.guess(Some(b"de"), Utf8Detection::Deny);
        let has_utf_8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
        if has_utf_8 || guess.decode_without_bom_handling(bytes).0 != text {
            let message = format!(
                "the file is not all UTF-8, and may be {}; save it as UTF-8, or name its encoding",
                guess.name()
            );
            return Err(finding(
                row_of(&String::from_utf8_lossy(bytes), |c| c == char::REPLACEMENT_CHARACTER),
                message,
            ));
        }
    }
    Ok((encoding, text_as_read.trim_end_matches(['\u{1a}', '\0']).into()))
}

/// The key that a heading stands for: `Max calls` and `max-calls` are both `max_calls`.
fn key_of(heading: &str) -> String {
    let words = heading
        .split(|c: char| c.is_whitespace() || "-_\"\u{feff}\u{200b}".contains(c))
        .filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    // Text in memory, with rows of any length, cannot fail to be read.
    let records = reader
        .into_records()
        .flatten()
        .filter(|cells| cells.iter().any(|cell| !cell.trim().is_empty()));
    records.map(move |cells| {
        let (line, byte) = cells
            .position()
            .map_or((1, 0), |position| (position.line() as usize, position.byte() as usize));
        (line + text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count(), cells)
    })
}

impl Sheet {
    pub(super) fn read(
        bytes: &[u8],
        encoding: Option<&str>,
        known: &[Column],
    ) -> Result<Self, Finding> {
        let (encoding, text) = decode(bytes, encoding)?;
        let candidates = b",;\t|".iter().filter_map(|&separator| {
            let mut first = rows(&text, separator).take(MOST_TITLE_ROWS).enumerate();
            let (at, headings) =
                first.find(|(_, (_, cells))| cells.iter().any(|cell| key_of(cell) == "id"))?;
            Some((separator, at, headings))
        });
        let (separator, at, (row, headings)) = candidates
            .min_by_key(|(_, _, (row, cells))| (*row, std::cmp::Reverse(cells.len())))
            .ok_or_else(|| {
                finding(None, "there is no row of headings; one of them must be `id`".into())
            })?;

        if headings.len() > MOST_COLUMNS {
            return Err(finding(Some(row), format!("there are more than {MOST_COLUMNS} columns")));
        }
        let keys: Vec<_> = headings.iter().map(key_of).collect();
        let column =
            |(index, key): (usize, &String)| match known.iter().find(|column| column.key == *key) {
                _ if key.is_empty() => Ok(None),
                _ if keys[..index].contains(key) => {
                    Err(format!("there are two columns {key:?}; keep one of them"))
                }
                Some(column) => Ok(Some(column.clone())),
                None => {
                    let names: Vec<_> = known.iter().map(|column| &*column.key).collect();
                    Err(format!(
                        "there is no column {key:?}; remove it, or make it one of {}",
                        names.join(", ")
                    ))
                }
            };
        let columns = keys
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<_, _>>()
            .map_err(|message| finding(Some(row), message))?;
        Ok(Self { encoding: encoding.name(), columns, text, separator, heading_rows: at + 1 })
    }

    /// The rows that are not empty, each with its line number. They are read one at a time.
    pub(super) fn rows(&self) -> impl Iterator<Item = (usize, StringRecord)> {
        rows(&self.text, self.separator).skip(self.heading_rows)
    }

    /// The share of the file that comes before a row.
    pub(super) fn share_before(&self, row: &StringRecord) -> f64 {
        row.position().map_or(0.0, |position| position.byte() as f64 / self.text.len() as f64)
    }
}
