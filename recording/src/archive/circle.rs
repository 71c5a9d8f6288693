//! A burst's circle: its agencies and the groups that were patched together for it, as one name in the index.
//!
//! A site has few circles, so a search first finds those that hold what it wants. No name holds a control character.

/// What each circle begins with, which sorts them apart from other names, and what follows each entry.
pub(super) const PARTING: char = '\n';
pub(super) const AGENCY: char = 'a';
pub(super) const GROUP: char = 'g';

/// What a circle holds if it has this entry.
pub(super) fn entry(kind: char, name: &str) -> String {
    format!("{PARTING}{kind}{name}{PARTING}")
}

pub(super) fn write(agencies: &[String], constituents: &[String]) -> Option<String> {
    let lists = [(AGENCY, agencies), (GROUP, constituents)];
    let entries =
        lists.iter().flat_map(|&(kind, names)| names.iter().map(move |name| entry(kind, name)));
    Some(String::from_iter(entries)).filter(|circle| !circle.is_empty())
}

/// A circle's entries of one kind.
pub(super) fn read(circle: &str, kind: char) -> Vec<String> {
    circle.split(PARTING).filter_map(|entry| entry.strip_prefix(kind)).map(Into::into).collect()
}
