//! The site file as text: decoding it, and pointing at the line and key of each mistake.

use super::pieces;
use super::schema::File;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;
use talkplane_controlplane::directory::Fault;
use toml::de::{DeTable, DeValue};

/// The most mistakes that are shown. One mistake can cause thousands more, such as a misspelt group
/// that every user affiliates to.
const MOST_SHOWN: usize = 20;

/// Serde's words for types, and ours.
const PLAIN_WORDS: [(&str, &str); 12] = [
    ("expected a nonzero u16", "write a whole number from 1 to 65535, without quotes"),
    ("expected u8", "write a whole number from 0 to 255, without quotes"),
    ("expected a nonzero u8", "write a whole number from 1 to 255, without quotes"),
    ("expected u16", "write a whole number from 0 to 65535, without quotes"),
    ("expected usize", "write a whole number that is not negative, without quotes"),
    ("expected a boolean", "write true or false, without quotes"),
    ("expected a string", "write it in quotes"),
    (
        "map, expected a sequence",
        "a single table; give each one a heading in double brackets, like [[user]]",
    ),
    ("expected a sequence", "write a list in square brackets"),
    ("unknown field", "unknown key"),
    ("unknown variant", "unknown value"),
    ("missing field", "add the missing key"),
];

pub fn fault(path: &[&str], message: &str) -> Fault {
    Fault { path: path.iter().map(ToString::to_string).collect(), message: message.into() }
}

pub struct Report<'a> {
    name: &'a str,
    text: String,
}

impl<'a> Report<'a> {
    /// Reads UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn new(name: &'a str, bytes: &[u8]) -> Result<Self, String> {
        let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
            [1..=255, 0, ..] => (UTF_16LE, 0),
            [0, 1..=255, ..] => (UTF_16BE, 0),
            _ => (UTF_8, 0),
        });
        let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
        let report = Self { name, text: text.replace("\r\n", "\n").replace('\r', "\n") };
        match report.text.find(char::REPLACEMENT_CHARACTER).filter(|_| is_damaged) {
            Some(at) => Err(report.locate(
                at,
                "",
                &format!("this line is not valid {}; save the file as UTF-8", encoding.name()),
            )),
            None => Ok(report),
        }
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, String> {
        let offset = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let line = self.text.lines().nth(self.line_of(offset(&error)) - 1).unwrap_or_default();
            let hint = match line.chars().find(|c| "“”‘’\u{a0}".contains(*c)) {
                Some(odd) => format!("replace the {odd:?} with a plain quote or space"),
                None => "correct the TOML syntax".into(),
            };
            let key = line.split_once('=').map_or("", |(key, _)| key.trim());
            self.locate(offset(&error), key, &format!("{}; {hint}", error.message()))
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            let key = error.path().to_string();
            self.locate(
                offset(error.inner()),
                key.trim_start_matches('.'),
                &reword(error.inner().message()),
            )
        })
    }

    /// Reads a whole site. Only a file with a mistake, or of an odd order, is parsed at once.
    pub fn read_site(&self) -> Result<File, String> {
        pieces::read(&self.text).map_or_else(|| self.deserialize(), Ok)
    }

    /// One line for each fault.
    pub fn describe(&self, faults: &[Fault]) -> Vec<String> {
        let shown = &faults[..faults.len().min(MOST_SHOWN)];
        let offsets = offsets_in(&pieces::cut(&self.text), shown)
            .or_else(|| offsets_in(&[(0, &self.text)], shown))
            .unwrap_or_else(|| vec![0; shown.len()]);
        let describe =
            |(fault, offset): (&Fault, usize)| self.locate(offset, &fault.key(), &fault.message);
        let more = (faults.len() > MOST_SHOWN)
            .then(|| format!("{}: and {} more", self.name, faults.len() - MOST_SHOWN));
        shown.iter().zip(offsets).map(describe).chain(more).collect()
    }

    fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    fn locate(&self, offset: usize, key: &str, message: &str) -> String {
        let key = if key.is_empty() { String::new() } else { format!("{key}: ") };
        format!("{}, line {}: {key}{message}", self.name, self.line_of(offset))
    }
}

/// Where in a text's pieces each fault's key is, or else the nearest key above it. `None` if a piece does not parse.
fn offsets_in(pieces: &[(usize, &str)], faults: &[Fault]) -> Option<Vec<usize>> {
    let mut paths = Vec::from_iter(faults.iter().map(|fault| fault.path.clone()));
    // For each fault, how much of its path has been found, and where that ends.
    let mut found = vec![(0, 0); faults.len()];
    for (start, piece) in pieces.iter().take_while(|_| !faults.is_empty()) {
        let root = DeValue::Table(DeTable::parse(piece).ok()?.into_inner());
        for (path, found) in paths.iter_mut().zip(&mut found) {
            let (depth, offset) = follow(&root, path);
            if depth > found.0 {
                *found = (depth, start + offset);
            }
            // The next piece's tables count on from this one's.
            if let [key, index, ..] = &mut path[..]
                && let Some(list) = root.get(&**key).and_then(|list| list.get_ref().as_array())
                && let Ok(place) = index.parse::<usize>()
            {
                *index = place.checked_sub(list.len()).unwrap_or(usize::MAX).to_string();
            }
        }
    }
    Some(found.into_iter().map(|(_, offset)| offset).collect())
}

/// How many steps of a path a document has, and where the last of them is.
fn follow(root: &DeValue, path: &[String]) -> (usize, usize) {
    let (mut value, mut found) = (root, (0, 0));
    for step in path {
        let index = step.parse::<usize>().ok();
        let Some(next) = index.map_or_else(|| value.get(&**step), |index| value.get(index)) else {
            break;
        };
        (value, found) = (next.get_ref(), (found.0 + 1, next.span().start));
    }
    found
}

fn reword(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let nearest = names.next().filter(|_| message.starts_with("unknown")).and_then(|wrong| {
        let distance = |name: &&str| strsim::damerau_levenshtein(&wrong.to_lowercase(), name);
        names.min_by_key(distance).filter(|name| distance(name) <= 2)
    });
    let message = PLAIN_WORDS
        .iter()
        .fold(message.to_string(), |message, (theirs, ours)| message.replace(theirs, ours));
    match (nearest, message.split_once(", expected")) {
        (Some(nearest), Some((unknown, _))) => format!("{unknown}; did you mean `{nearest}`?"),
        _ => message,
    }
}
