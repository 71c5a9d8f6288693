//! Going on with whatever has waited for the common services.

use crate::rejection::Rejection;
use crate::request::Request;
use crate::services::csk;
use crate::state::{Answer, Asker, Context, Findings, Ticket};
use crate::{dispatch, mbms, subscribe};
use talkplane_directory::UserKey;
use talkplane_sip::{Incoming, Message};

/// Takes one answer.
pub(crate) fn take(cx: &mut Context, ticket: Ticket, answer: Answer) {
    cx.consultations.note_answer(ticket);
    match (ticket.0, answer) {
        (Asker::Request(request), answer) => resume(cx, request, answer),
        (Asker::Subscription(id), Answer::Difference { body, told, has_more }) => {
            subscribe::documents::tell(cx, id, body, told, has_more);
        }
        (Asker::Subscription(id), _) => cx.subscriptions.remove(id),
        (Asker::Session(id), Answer::BearerKeys(messages)) => _ = mbms::send_key(cx, id, messages),
        // Its listener stays on unicast.
        (Asker::Session(_), _) => {}
    }
}

/// Judges a request again, with what has been found.
fn resume(cx: &mut Context, request: u64, answer: Answer) {
    let Some((mut incoming, user, mut findings)) = cx.consultations.release(request) else {
        return;
    };
    let outcome = note(cx, user, &mut incoming, &mut findings, answer);
    let mut request = Request::new(&incoming);
    request.findings = Findings { user: Some(user), ..findings };
    match outcome {
        Ok(()) => dispatch::request(cx, &request),
        Err(rejection) => dispatch::refuse(cx, &request, rejection),
    }
}

fn note(
    cx: &mut Context,
    user: UserKey,
    request: &mut Incoming,
    findings: &mut Findings,
    answer: Answer,
) -> Result<(), Rejection> {
    if cx.directory().find_user(cx.directory().user(user).id.as_str()) != Some(user) {
        return Err(Rejection::new(403, "101 the user is not known here"));
    } else if cx.directory().user(user).disabled {
        return Err(Rejection::user_disabled());
    }
    match answer {
        Answer::Token(grant) => findings.grant = Some(grant),
        Answer::Entries(entries) => findings.entries = Some(entries),
        Answer::Csk(key) => {
            let nested =
                request.message.part("message/sip")?.filter(|_| cx.settings.trusts(request.flow));
            let mut nested = nested.map(|bytes| Message::parse(bytes).0);
            let csk = csk::opened(cx, user, &key, nested.as_mut().unwrap_or(&mut request.message))?;
            request.protect_responses(csk.xml_keys.clone(), csk.xml);
            findings.csk = Some(csk.into());
        }
        Answer::Refused(warning) => return Err(Rejection::new(403, warning)),
        // This is no overload, so a client should tell its user and not just wait.
        Answer::Unavailable(cause) => return Err(Rejection::new(500, cause).with("Retry-After", 5)),
        Answer::Difference { .. } | Answer::BearerKeys(_) => {}
    }
    Ok(())
}
