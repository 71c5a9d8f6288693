//! Why something has failed, as a sentence for the person at the browser.

use talkplane_client::{Error, Event};

/// Begins with a capital, and ends with a full stop.
pub(super) fn sentence(text: &str) -> String {
    let mut letters = text.trim_end_matches('.').chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

/// The cause of an error. Of a refusal it is the warning's text, without SIP's numbers.
pub(super) fn cause_of(error: &Error) -> String {
    let Error::Refused { reason, .. } = error else { return sentence(&error.to_string()) };
    let warning = reason.split_once(" (").and_then(|(_, rest)| rest.strip_suffix(')'));
    let text = warning.unwrap_or(reason).trim_start_matches(|c: char| c.is_ascii_digit()).trim();
    if text.contains("protected end to end") {
        return "This call is protected from end to end, so it cannot be heard in a browser."
            .into();
    }
    sentence(&text.replace("the user may", "you may").replace("the user is", "you are"))
}

/// The cause of a Floor Deny or a Floor Revoke.
pub(super) fn verdict_of(event: &Event) -> String {
    match event {
        Event::Denied(5) => "You may only listen.".into(),
        Event::Revoked(2) => "You have talked for too long.".into(),
        Event::Revoked(4) => "Someone has cut in.".into(),
        Event::Revoked(1) | Event::Denied(_) => {
            let text = event.to_string();
            sentence(text.split_once(": ").map_or(&text, |(_, cause)| cause))
        }
        _ => "The floor was taken from you.".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_told_without_its_numbers() {
        let refused =
            |reason: &str| cause_of(&Error::Refused { status: 403, reason: reason.into() });
        assert_eq!(
            refused("Forbidden (107 the user may not make private calls)"),
            "You may not make private calls."
        );
        assert_eq!(refused("Busy Here"), "Busy Here.");
        assert_eq!(verdict_of(&Event::Denied(3)), "Nobody else is in the call.");
    }
}
