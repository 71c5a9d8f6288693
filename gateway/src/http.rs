//! A browser's sign-in, which is the one route of the gateway. It is served beside the API.

use crate::browser::Browser;
use crate::protocol::{Admission, SIGN_IN_PATH, SignIn};
use crate::running::Shared;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Extension, Json, Router};
use std::sync::Arc;
use talkplane_api::{LoginRefusal, Peer, Problem};

/// The most bytes in a sign-in. Chromium's offer of 64 tracks takes under half of that.
const LONGEST_BODY: usize = 256 << 10;
const LONGEST_PAGE_NAME: usize = 64;

pub(crate) fn routes(shared: Arc<Shared>) -> Router {
    let sign_in = async |State(shared): State<Arc<Shared>>, Extension(peer), Json(request)| {
        let outcome = sign_in(&shared, &peer, request).await;
        let counters = &shared.counters;
        if outcome.is_ok() { &counters.sign_ins } else { &counters.refused_sign_ins }.add_one();
        outcome.map(Json)
    };
    Router::new()
        .route(SIGN_IN_PATH, post(sign_in))
        .layer(DefaultBodyLimit::max(LONGEST_BODY))
        .with_state(shared)
}

/// Checks the password here, by the browser's own address. At the SIP server all browsers share one, so a guesser
/// there would lock everyone out.
async fn sign_in(shared: &Arc<Shared>, peer: &Peer, request: SignIn) -> Result<Admission, Problem> {
    let unavailable = |cause: &str| Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause);
    if request.page.len() > LONGEST_PAGE_NAME {
        return Err(Problem::in_field("page", format!("it is over {LONGEST_PAGE_NAME} bytes")));
    }
    let domain = shared.roster.directory().map(|directory| directory.domain().clone());
    let domain = domain.ok_or_else(|| unavailable("The server is starting."))?;
    let (user, typed) = (shared.roster.user(&request.user), (&*request.user, &*request.password));
    let user =
        shared.throttle.check(peer.host(), typed, user, &domain).await.map_err(|refusal| {
            match refusal {
                LoginRefusal::WrongPassword => {
                    Problem::new(StatusCode::FORBIDDEN, "The name or the password is wrong.")
                }
                LoginRefusal::Disabled => {
                    Problem::new(StatusCode::FORBIDDEN, "This user is disabled.")
                }
                LoginRefusal::TooManyTries => Problem::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    "Too many wrong passwords have been tried. Wait for a minute.",
                ),
            }
        })?;
    peer.note_token();
    let place =
        shared.sessions.admit(user.id.as_str(), &request.page, shared.settings.max_browsers);
    let place = place.ok_or_else(|| {
        tracing::warn!(user = %user.id, "a browser is refused; raise gateway.max_browsers");
        unavailable("The server has as many browsers as it takes.")
    })?;
    let starting =
        shared.runtime.spawn(Browser::start(shared.clone(), user, request, peer.host(), place));
    let answer = starting.await.map_err(|_| unavailable("The session could not be started."))??;
    Ok(Admission { answer })
}
