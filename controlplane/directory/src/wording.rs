//! An operator's words for what serde says of a wrong value.

/// What serde says that it expected, and the remedy.
const REMEDIES: [(&str, &str); 11] = [
    ("u8", "write a whole number from 0 to 255"),
    ("a nonzero u8", "write a whole number from 1 to 255"),
    ("u16", "write a whole number from 0 to 65535"),
    ("a nonzero u16", "write a whole number from 1 to 65535"),
    ("u32", "write a whole number that is not negative"),
    ("u64", "write a whole number that is not negative"),
    ("usize", "write a whole number that is not negative"),
    ("a boolean", "write true or false"),
    ("a string", "write text, in quotes"),
    ("a sequence", "write a list, in square brackets"),
    ("a map", "write an object, in braces"),
];

/// Rewords a message of serde's that names a Rust type, and leaves any other as it is.
pub(crate) fn plain(message: String) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else { return message };
    let expected = if expected.starts_with("struct ") { "a map" } else { expected };
    match REMEDIES.iter().find(|(words, _)| *words == expected) {
        Some((_, remedy)) => format!("{found}; {remedy}"),
        None => message,
    }
}
