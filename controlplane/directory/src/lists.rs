//! The lists in definitions: entries that repeat, entries that have run together, and lists that are left empty.

use crate::definition::Definition;
use crate::fault::Fault;
use crate::values::Id;
use serde_json::Value;
use std::collections::HashSet;

/// The lists that allow everyone or everything if they are left out, and what it means that one is empty.
const RESTRICTIONS: [(&str, &str); 6] = [
    ("initiators", "nobody may start a call"),
    ("multi_talkers", "nobody may talk beside others"),
    ("codecs", "no codec is allowed, so nobody can call"),
    ("private_call_to", "the user may call nobody privately"),
    ("private_call_from", "nobody may call the user privately"),
    ("remote_selection_of", "the user may change nobody's selected group"),
];

/// Takes the repeats out of each list in a definition's JSON, and returns a warning for each list that had any.
pub(crate) fn drop_repeats(json: &mut Value) -> Vec<Fault> {
    let mut warnings = Vec::new();
    for (key, value) in json.as_object_mut().into_iter().flatten() {
        let Value::Array(items) = value else { continue };
        let (mut seen, mut repeat) = (HashSet::new(), None);
        items.retain(|item| {
            let is_first = seen.insert(item.clone());
            if !is_first {
                repeat.get_or_insert_with(|| item.as_str().unwrap_or_default().to_string());
            }
            is_first
        });
        warnings.extend(repeat.map(|repeat| Fault {
            path: vec![key.clone()],
            message: format!("{repeat} was listed more than once; each entry is kept once"),
        }));
    }
    warnings
}

/// A warning for each restriction that a change leaves empty, which unlike none at all allows nothing.
pub(crate) fn emptied(old: Option<&Definition>, new: &Definition) -> Vec<Fault> {
    let before = old.map(Definition::empty_restrictions).unwrap_or_default();
    let keys =
        Vec::from_iter(new.empty_restrictions().into_iter().filter(|key| !before.contains(key)));
    let warning = |(key, effect): (&str, &str)| Fault {
        path: vec![key.into()],
        message: format!("the list is left empty, so {effect}; add to it, or restore its default"),
    };
    RESTRICTIONS.into_iter().filter(|(key, _)| keys.contains(key)).map(warning).collect()
}

/// Refuses an ID that has another behind a semicolon. To SIP that is a parameter, which would be dropped unseen.
pub fn check_one_id(text: &str) -> Result<(), String> {
    let Some((first, rest)) = text.split_once(';') else { return Ok(()) };
    let is_another = |parameter: &str| {
        let name = parameter.split('=').next().unwrap_or_default();
        name.contains(':') || name.contains('@') && first.contains('@')
    };
    if rest.split(';').any(is_another) && Id::try_from(first.to_string()).is_ok() {
        return Err(format!("{text:?} has several IDs; give each as an entry of its own"));
    }
    Ok(())
}

/// Refuses a request's JSON if an entry of one of its lists has several IDs.
pub fn check_lists(json: &Value) -> Result<(), Fault> {
    for (key, value) in json.as_object().into_iter().flatten() {
        for (at, item) in value.as_array().into_iter().flatten().enumerate() {
            check_one_id(item.as_str().unwrap_or_default())
                .map_err(|message| Fault { path: vec![key.clone(), at.to_string()], message })?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_id_is_told_from_a_parameter() {
        for text in
            ["sip:a@x;sip:b@x", "sip:a@x;b@x", "tel:+1;tel:+2", "sip:a@x;user=phone;sip:b@x"]
        {
            assert!(check_one_id(text).is_err(), "{text}");
        }
        for text in
            ["sip:+1@x;user=phone", "sip:a;b@x", "sip:a@x;gr=urn:uuid:1", "sip:a@x;", "a;b:c"]
        {
            assert_eq!(check_one_id(text), Ok(()));
        }
    }
}
