//! The site file as text: decoding it, and pointing at the line and key of each mistake.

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

    /// One line for each fault.
    pub fn describe(&self, faults: &[Fault]) -> Vec<String> {
        let root = (!faults.is_empty())
            .then(|| DeTable::parse(&self.text).ok())
            .flatten()
            .map(|root| DeValue::Table(root.into_inner()));
        let describe = |fault: &Fault| {
            let (mut value, mut offset) = (root.as_ref(), 0);
            for step in &fault.path {
                let index = step.parse::<usize>().ok();

                let next = value.and_then(|value| {
                    index.map_or_else(|| value.get(&**step), |index| value.get(index))
                });
                (value, offset) = (
                    next.map(|next| next.get_ref()),
                    next.map_or(offset, |next| next.span().start),
                );
            }
            self.locate(offset, &fault.key(), &fault.message)
        };
        let more = (faults.len() > MOST_SHOWN)
            .then(|| format!("{}: and {} more", self.name, faults.len() - MOST_SHOWN));
        faults.iter().take(MOST_SHOWN).map(describe).chain(more).collect()
    }

    fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    fn locate(&self, offset: usize, key: &str, message: &str) -> String {
        let key = if key.is_empty() { String::new() } else { format!("{key}: ") };
        format!("{}, line {}: {key}{message}", self.name, self.line_of(offset))
    }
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
