//! One key's value, to and from the text of a cell.

use crate::definition::Kind;
use crate::group::Group;
use crate::user::User;
use crate::values::{Domain, Id};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

/// The characters with which a spreadsheet would run a cell, so an export puts an apostrophe before them.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];
/// The words for true. Spreadsheets write truth values in their user's language.
const YES: [&str; 9] = ["true", "yes", "y", "1", "wahr", "vrai", "verdadero", "vero", "waar"];
const NO: [&str; 8] = ["false", "no", "n", "0", "falsch", "faux", "falso", "onwaar"];
/// What begins a row of sums.
const SUMS: [&str; 4] = ["total", "totals", "subtotal", "sum"];
/// The longest cell of JSON. Parsed, it takes a hundred times its size.
const MAX_JSON_BYTES: usize = 4096;
/// The least that the IDs of a long list take on average, each with its separator, as in `123 `.
const SHORTEST_ITEM: usize = 4;
/// The most items of a list. Bare IDs take far more memory than their text.
const LONGEST_LIST: usize = 1_000_000;
/// How many items a list may have, however short they are. No list of words is longer.
const SHORT_LIST: usize = 256;

#[derive(Clone, Copy)]
pub(super) enum Form {
    Text,
    /// One of a fixed set.
    Word,
    Number,
    Truth,
    /// A list. If it may be unset, an empty one is written `none`.
    List {
        may_be_unset: bool,
        of_words: bool,
    },
    Json,
}

#[derive(Clone)]
pub(super) struct Column {
    pub(super) key: String,
    pub(super) form: Form,
    /// Whether its value is an ID or a list of them, which may be written without the site's domain.
    pub(super) has_ids: bool,
}

/// The columns of users or of groups. They come from the same schema as the OpenAPI document, so a new key gets its
/// column by itself.
pub(super) fn columns(kind: Kind) -> Vec<Column> {
    fn of<T: ToSchema>() -> Vec<Column> {
        let mut named = Vec::new();
        T::schemas(&mut named);
        let resolve = |schema: &Value| {
            let reference = [schema]
                .into_iter()
                .chain(schema["oneOf"].as_array().into_iter().flatten())
                .find_map(|schema| schema["$ref"].as_str());
            let found = named.iter().find(|(name, _)| {
                reference.and_then(|reference| reference.rsplit('/').next()) == Some(name)
            });
            found
                .and_then(|(_, schema)| serde_json::to_value(schema).ok())
                .unwrap_or(schema.clone())
        };
        let column = |(key, schema): (&String, &Value)| {
            let has_ids = schema.to_string().contains("/schemas/Id\"");
            let schema = resolve(schema);
            let form = match schema["type"].as_str().or(schema["type"][0].as_str()) {
                Some("array") => Form::List {
                    may_be_unset: schema["type"].is_array(),
                    of_words: resolve(&schema["items"])["enum"].is_array(),
                },
                Some("integer") => Form::Number,
                Some("boolean") => Form::Truth,
                Some("object") => Form::Json,
                _ if schema["enum"].is_array() => Form::Word,
                _ => Form::Text,
            };
            Column { key: key.clone(), form, has_ids }
        };
        let schema = serde_json::to_value(T::schema()).unwrap_or_default();
        schema["properties"].as_object().into_iter().flatten().map(column).collect()
    }
    if kind == Kind::User { of::<User>() } else { of::<Group>() }
}

/// The items of a list, which are parted by spaces, commas or semicolons. An ID may hold the last two itself.
fn items(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split_whitespace().map(|word| word.trim_matches([',', ';']));
    words.flat_map(|word| {
        let are_alike =
            word.split([',', ';']).all(|piece| piece.contains(':') == word.contains(':'));
        word.split(move |c| are_alike && [',', ';'].contains(&c)).filter(|item| !item.is_empty())
    })
}

/// Whether a spreadsheet has taken some digits for a number, and has written that its own way.
fn is_rounded(text: &str) -> bool {
    text.to_lowercase().contains("e+") && text.replace(',', ".").parse::<f64>().is_ok()
}

const ROUNDED: &str = "a spreadsheet has turned it into a rounded number; format the column as text, and type it again";

/// An ID, with the scheme and the domain if it was written without them.
fn full_id(typed: &str, domain: &Domain) -> Result<Value, String> {
    let digits = [".0", ".00"].into_iter().find_map(|zero| typed.strip_suffix(zero));
    if is_rounded(typed) || digits.is_some_and(|own| own.parse::<u64>().is_ok()) {
        return Err(ROUNDED.into());
    }
    if typed.contains(':') {
        return Ok(typed.into());
    }
    let bare =
        String::from_iter(typed.nfc().filter(|letter| !['\u{feff}', '\u{200b}'].contains(letter)));
    // Almost any text would make an ID, a sheet's last line too.
    let is_plain = bare.contains(char::is_alphanumeric)
        && bare.chars().all(|letter| letter.is_alphanumeric() || "-_.+'@".contains(letter));
    if !is_plain || SUMS.contains(&&*bare.to_lowercase()) {
        return Err(format!(
            "{typed:?} does not look like an ID; remove it, or write it in full, with `sip:`"
        ));
    }
    Ok(Id::completed(&bare, &domain.0).into())
}

/// A name with its accents composed, and with plain spaces.
fn plain_name(text: &str) -> Result<Value, String> {
    let letters = text.trim_end_matches('\0').nfc();
    let name =
        String::from_iter(letters.map(|letter| if letter.is_whitespace() { ' ' } else { letter }));
    if name.contains(char::is_control) {
        return Err("it holds a control character; type it again".into());
    }
    Ok(name.into())
}

impl Column {
    /// Reads a cell of the site that has this domain. An empty one gives null.
    pub(super) fn read(&self, cell: &str, domain: &Domain) -> Result<Value, String> {
        let cell = cell.trim();
        let is_password = self.key == "password";
        let text = cell
            .strip_prefix('\'')
            .filter(|rest| rest.starts_with(FORMULA_STARTS) && !is_password)
            .unwrap_or(cell);
        let word = text.to_lowercase();
        Ok(match self.form {
            _ if text.is_empty() => Value::Null,
            Form::List { may_be_unset: true, .. } if word == "none" => Value::Array(Vec::new()),
            // Collected, they would take far more memory than any valid list of this length.
            Form::List { .. }
                if items(text).count()
                    > LONGEST_LIST.min(SHORT_LIST + text.len() / SHORTEST_ITEM) =>
            {
                return Err("it has very many items that are too short to be right".into());
            }
            Form::List { .. } if self.has_ids => {
                items(text).map(|item| full_id(item, domain)).collect::<Result<_, _>>()?
            }
            Form::List { of_words, .. } => items(if of_words { &word } else { text })
                .map(|item| String::from_iter(item.nfc()))
                .collect(),
            _ if text.contains('\n') => {
                return Err(
                    "it runs over several lines; look for a quote that is not closed".into()
                );
            }
            Form::Text if is_password && is_rounded(text) => return Err(ROUNDED.into()),
            Form::Text if self.has_ids => full_id(text, domain)?,
            Form::Text if ["name", "agency"].contains(&&*self.key) => plain_name(text)?,
            Form::Text => text.into(),
            Form::Word => word.into(),
            Form::Number => {
                let whole = [".0", ".00", ",0", ",00"]
                    .into_iter()
                    .find_map(|zero| text.strip_suffix(zero))
                    .unwrap_or(text);
                whole
                    .parse::<u64>()
                    .or(Err(format!("{text:?} is not a whole number; write only digits")))?
                    .into()
            }
            Form::Truth if YES.contains(&&*word) || NO.contains(&&*word) => {
                YES.contains(&&*word).into()
            }
            Form::Truth => return Err(format!("{text:?} is neither true nor false")),
            Form::Json if text.len() > MAX_JSON_BYTES => {
                return Err(format!("it is longer than {MAX_JSON_BYTES} bytes"));
            }
            Form::Json => serde_json::from_str(text).map_err(|error| {
                format!("write it as JSON, such as {{\"t2\": \"1m\"}}: {error}")
            })?,
        })
    }

    pub(super) fn write(&self, value: &Value) -> String {
        let text = match (value, self.form) {
            (Value::Array(items), Form::List { may_be_unset: true, .. }) if items.is_empty() => {
                "none".into()
            }
            (Value::Array(items), _) => {
                items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
            }
            (Value::Object(keys), _) if keys.is_empty() => String::new(),
            (Value::Null, _) => String::new(),
            (Value::String(text), _) => text.clone(),
            (other, _) => other.to_string(),
        };
        if text.starts_with(FORMULA_STARTS) { format!("'{text}") } else { text }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_cell_is_refused_before_it_is_parsed_unless_it_may_be_right() {
        let read = |key: &str, cell: String| {
            columns(Kind::Group)
                .iter()
                .find(|own| own.key == key)
                .unwrap()
                .read(&cell, &Domain("b".into()))
        };
        let timers = read("timers", format!("[{}0]", "[0],".repeat(2000)));
        assert_eq!(timers, Err("it is longer than 4096 bytes".into()));
        assert!(read("members", "x ".repeat(10_000)).unwrap_err().contains("too short"));
        let members = read("members", "sip:a@b ".repeat(10_000)).unwrap();
        assert_eq!(members.as_array().map(Vec::len), Some(10_000));
    }
}
