//! A CSV file as people save it: its encoding, its separator and where its headings are.

use super::headings::{Headings, Purpose};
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
    /// What was guessed of its headings, and which are ignored.
    pub(super) notices: Vec<String>,
    columns: Vec<Purpose>,
    text: String,
    separator: u8,
    /// How many rows come before the first definition.
    heading_rows: usize,
}

pub(super) fn finding(row: Option<usize>, message: String) -> Finding {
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
        known: &Headings,
    ) -> Result<Self, Finding> {
        let (encoding, text) = decode(bytes, encoding)?;
        let candidates = b",;\t|".iter().filter_map(|&separator| {
            let mut first = rows(&text, separator).take(MOST_TITLE_ROWS).enumerate();
            let (at, headings) =
                first.find(|(_, (_, cells))| cells.iter().any(|cell| known.is_id(cell)))?;
            Some((separator, at, headings))
        });
        let (separator, at, (row, headings)) = candidates
            .min_by_key(|(_, _, (row, cells))| (*row, std::cmp::Reverse(cells.len())))
            .ok_or_else(|| {
                finding(
                    None,
                    "there is no row of headings; one of them must be `id`, or be mapped to it"
                        .into(),
                )
            })?;

        if headings.len() > MOST_COLUMNS {
            return Err(finding(Some(row), format!("there are more than {MOST_COLUMNS} columns")));
        }
        let (columns, notices) = known
            .read(&Vec::from_iter(&headings))
            .map_err(|message| finding(Some(row), message))?;
        let (encoding, heading_rows) = (encoding.name(), at + 1);
        Ok(Self { encoding, columns, notices, text, separator, heading_rows })
    }

    /// What each column is for, and what parts the cells.
    pub(super) fn layout(&self) -> (&[Purpose], u8) {
        (&self.columns, self.separator)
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
