//! The SIP side of the common services: what it asks them, and what it does with their answers.
//!
//! They run on other threads. A request that needs their word is put aside, and judged again once that has come.

pub(crate) mod csk;
pub(crate) mod xml;

use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::{Context, Question};
use talkplane_directory::UserKey;

/// Puts a user's request aside until the services have answered a question about it. Nothing may have been changed yet.
pub(crate) fn consult(
    cx: &mut Context,
    request: &Request,
    user: UserKey,
    question: Question,
) -> Rejection {
    if cx.consultations.hold(request, user, request.findings.clone(), question) {
        Rejection::PENDING
    } else {
        Rejection::new(503, "too many clients are signing in")
            .with("Retry-After", rand::random_range(2..10))
    }
}
