//! Finding users, groups and entries by some of their text.

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// The most words of a search. Whatever follows is taken as one.
const MOST_WORDS: usize = 8;

/// A text in lower case and without its accents, whether those were composed or not.
pub(crate) fn folded(text: &str) -> String {
    text.nfd().filter(|letter| !is_combining_mark(*letter)).flat_map(char::to_lowercase).collect()
}

/// The words that are searched for, in any case and with or without accents.
///
/// So `JOSÉ`, `jose` and `jos%C3%A9` all find `sip:jos%C3%A9@example.org`.
pub(crate) struct Search(Vec<String>);

impl Search {
    pub(crate) fn new(text: Option<&str>) -> Self {
        let text = folded(text.unwrap_or_default());
        let words = text.splitn(MOST_WORDS, char::is_whitespace).filter(|word| !word.is_empty());
        Self(words.map(Into::into).collect())
    }

    /// Whether it finds everything.
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether each word is in one of some texts.
    pub(crate) fn finds<'a>(&self, texts: impl IntoIterator<Item = &'a str> + Clone) -> bool {
        self.0.iter().all(|word| texts.clone().into_iter().any(|text| holds(text, word)))
    }
}

/// Whether a text holds a word, as it is spelt or as it is read.
fn holds(text: &str, word: &str) -> bool {
    let mut parts = text.as_bytes().windows(word.len());
    parts.any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
        || (text.contains('%') || !text.is_ascii())
            && folded(&percent_decode_str(text).decode_utf8_lossy()).contains(word)
}
