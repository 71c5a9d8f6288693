//! Reading a large site file a piece at a time. Parsed whole, its text takes thirty times its size in memory.
//!
//! A piece begins at a line such as `[[user]]`. If that line was inside a string or a list, the piece before it does
//! not parse. So a wrong cut is found, and the file is then read whole.

use super::schema::File;
use serde::Deserialize;
use toml::de::{DeTable, Deserializer, ValueDeserializer};

/// About how many bytes a piece has.
const PIECE: usize = 64 << 10;
/// The headings before which a file is cut.
const HEADINGS: [&str; 3] = ["[[user]]", "[[group]]", "[[alias]]"];

/// The pieces of a text, each with where it begins. The first is all that comes before any such heading.
pub fn cut(text: &str) -> Vec<(usize, &str)> {
    let (mut starts, mut at) = (vec![0], 0);
    for line in text.split_inclusive('\n') {
        let is_due = starts.len() == 1 || starts.last().is_some_and(|start| at - start >= PIECE);
        if is_due && HEADINGS.iter().any(|heading| line.trim_start().starts_with(heading)) {
            starts.push(at);
        }
        at += line.len();
    }
    let ends = starts.iter().copied().skip(1).chain([text.len()]);
    starts.iter().zip(ends).map(|(&start, end)| (start, &text[start..end])).collect()
}

/// Reads a file, unless it has a mistake or its pieces depend on each other.
pub fn read(text: &str) -> Option<File> {
    let mut pieces = cut(text).into_iter().map(|(_, piece)| DeTable::parse(piece).ok());
    let mut root = pieces.next()??;
    let (mut users, mut groups, mut aliases) = (Vec::new(), Vec::new(), Vec::new());
    if ["user", "group", "alias"].iter().any(|&key| root.get_ref().contains_key(key)) {
        return None;
    }
    for piece in pieces {
        for (key, value) in piece?.into_inner() {
            match &**key.get_ref() {
                "user" => users.extend(Vec::deserialize(ValueDeserializer::from(value)).ok()?),
                "group" => groups.extend(Vec::deserialize(ValueDeserializer::from(value)).ok()?),
                "alias" => aliases.extend(Vec::deserialize(ValueDeserializer::from(value)).ok()?),
                _ if root.get_ref().contains_key(&key) => return None,
                _ => _ = root.get_mut().insert(key, value),
            }
        }
    }
    let file = File::deserialize(Deserializer::from(root)).ok()?;
    Some(File { user: users, group: groups, alias: aliases, ..file })
}

#[cfg(test)]
mod tests {
    use super::super::Site;
    use super::*;

    const HEAD: &str =
        "domain = 'x'\n[sip]\nlisten = ['udp:127.0.0.1:5060']\n[media]\naddress = '127.0.0.1'\n";

    /// Enough users for several pieces, on two lines each.
    fn users(from: usize) -> String {
        (from..from + 4000).map(|at| format!("[[user]]\nid = 'sip:user{at}@x'\n")).collect()
    }

    #[test]
    fn a_file_means_the_same_in_pieces_or_is_read_whole() {
        let group = "[[group]]\nid = 'sip:g@x'\nmembers = ['sip:user1@x']\n";
        let in_string = format!("[[user]]\nid = 'sip:a@x'\npassword = '''\n{}'''\n", users(9000));
        for (middle, end, is_in_pieces) in [
            (group, "[adhoc]\nmax_participants = 7", true),
            (group, "[group.timers]\nt1 = '2s'", false),
            ("", "[sip.resource_priority]\nnormal = 'mcpttp.1'", false),
            (&in_string, "", false),
        ] {
            let text = [HEAD, &users(0), middle, &users(4000), end].concat();
            let summary = |file: File| (file.user, file.group, file.adhoc);
            let whole = summary(toml::from_str(&text).unwrap());
            assert!(read(&text).map(summary) == is_in_pieces.then_some(whole), "{end}");
            assert!(Site::parse("site.toml", text.as_bytes()).is_ok(), "{end}");
        }
        assert!(read(&["user = []\n", HEAD, &users(0)].concat()).is_none());
    }

    #[test]
    fn a_mistake_in_a_late_piece_is_given_its_own_line() {
        for (end, mistake) in [
            (
                "[[user]]\nid = 'sip:a@x'\naffiliate = ['sip:none@x']",
                "line 8008: user[4000].affiliate[0]: ",
            ),
            ("[[user]]\nid = 'sip:a@x'\npriority = 'high'", "line 8008: user[4000].priority: "),
            ("[adhoc]\n\ntemplate = 'sip:none@x'", "line 8008: adhoc.template: "),
        ] {
            let text = [HEAD, &users(0), end].concat();
            let mistakes = Site::parse("site.toml", text.as_bytes()).err().unwrap();
            assert!(mistakes[0].contains(mistake), "{mistakes:?}");
        }
    }
}
