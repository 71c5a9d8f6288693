//! Finding IDs by some of their text.

use percent_encoding::percent_decode_str;

/// Whether an ID holds the text that is searched for, in either case, as it is spelt or as it is read.
///
/// So both `JOSÉ` and `jos%C3%A9` find `sip:jos%C3%A9@example.org`.
pub(crate) fn holds(id: &str, search: Option<&str>) -> bool {
    let Some(search) = search.filter(|search| !search.is_empty()) else { return true };
    let mut parts = id.as_bytes().windows(search.len());
    parts.any(|part| part.eq_ignore_ascii_case(search.as_bytes()))
        || id.contains('%')
            && percent_decode_str(id)
                .decode_utf8_lossy()
                .to_lowercase()
                .contains(&search.to_lowercase())
}
