//! The KMS's interface to handsets (TS 33.180 annex D).

use super::authority::Authority;
use crate::identity::Verifier;
use crate::pool::Pool;
use crate::refusal::{Refusal, host_in};
use crate::running::Services;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use percent_encoding::percent_decode_str;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use talkplane_api::Peer;
use talkplane_directory::Id;
use talkplane_mikey::{KmsResponse, NTP_TO_UNIX, kms_error};
use talkplane_signalling::Scope;
use talkplane_sip::mcptt::xml;

const ROOT: &str = "/keymanagement/identity/v1/";
const LONGEST_REQUEST: usize = 16 << 10;

/// The state of the KMS's routes.
pub(super) struct Kms {
    pub(super) authority: Arc<Authority>,
    pub(super) verifier: Arc<Verifier>,
    pub(super) pool: Arc<Pool>,
    /// The other services, with the directory. A key server has none, and goes by the token alone.
    pub(super) services: Option<Arc<Services>>,
}

pub(super) fn routes(kms: Kms) -> Router {
    Router::new()
        .route(&format!("{ROOT}{{*request}}"), post(serve))
        .layer(DefaultBodyLimit::max(LONGEST_REQUEST))
        .with_state(Arc::new(kms))
}

async fn serve(
    State(kms): State<Arc<Kms>>,
    Extension(peer): Extension<Peer>,
    uri: Uri,
    headers: HeaderMap,
    body: axum::body::Bytes,
) -> Result<Response, Refusal> {
    let environment = kms.services.as_ref().map(|own| own.environment());
    let user = kms
        .verifier
        .sender(&headers, Scope::Keys, environment.as_ref().map_or(&[], |own| &own.issuers))
        .await?;
    if kms.services.as_ref().is_some_and(|own| own.site.read().user(&user).is_none()) {
        return Err(Refusal::forbidden("the user is not known here"));
    }
    peer.note_token();
    let base = environment.map_or_else(
        || format!("https://{}", host_in(&headers).unwrap_or_default()),
        |own| own.url(host_in(&headers)),
    );
    let (authority, name) = (kms.authority.clone(), user.clone());
    let respond = move || {
        let response = KmsResponse {
            certificate: authority.certificate(),
            user: &user,
            url: &format!("{base}{}", uri.path()),
            now: SystemTime::now(),
        };
        match answer(&authority, &response, uri.path().trim_start_matches(ROOT), &body) {
            Ok(document) => (StatusCode::OK, document),
            Err(Refusal { status, cause, .. }) => {
                (status, response.around(&kms_error(status.as_u16(), &cause)))
            }
        }
    };
    let (status, document) = kms.pool.run(&name, respond).await?;
    Ok((status, [(header::CONTENT_TYPE, "application/xml")], document).into_response())
}

fn answer(
    authority: &Authority,
    response: &KmsResponse,
    path: &str,
    body: &[u8],
) -> Result<String, Refusal> {
    let steps = Vec::from_iter(
        path.trim_end_matches('/')
            .split('/')
            .map(|step| percent_decode_str(step).decode_utf8_lossy()),
    );
    let steps = Vec::from_iter(steps.iter().map(|step| &**step));
    if !body.trim_ascii().is_empty() {
        let named = xml::read(body, talkplane_mikey::KMS_NAMESPACE, "KmsRequest", |root| {
            Ok(root.value("UserUri"))
        });
        named
            .map_err(|cause| Refusal::new(StatusCode::BAD_REQUEST, cause))?
            .iter()
            .try_for_each(|named| check_own(named, response.user))?;
    }
    match steps[..] {
        ["init"] => Ok(response.init()),
        ["certcache"] | ["certcache", _] => Ok(response.empty_cache()),
        ["cert", _] => Err(Refusal::missing("this KMS holds no other domain's certificate")),
        ["keyprov", ref rest @ ..] if rest.len() <= 2 => {
            rest.first().into_iter().try_for_each(|named| check_own(named, response.user))?;
            // With the next period's keys, a handset goes on when this one ends.
            let now = authority.period_now();
            let periods = rest.get(1).map_or(Ok(now..=now + 1), |time| {
                period_named(authority, time).map(|own| own..=own)
            })?;
            Ok(response.keys(&authority.user_keys(response.user, periods)?))
        }
        _ => Err(Refusal::missing("the KMS has init, keyprov, certcache and cert")),
    }
}

fn check_own(named: &str, user: &str) -> Result<(), Refusal> {
    let id = Id::try_from(if named.contains(':') { named.into() } else { format!("sip:{named}") });
    if id.is_ok_and(|id| id.as_str() == user) {
        Ok(())
    } else {
        Err(Refusal::forbidden("a user gets only its own keys"))
    }
}

/// The period of an NTP time in 16 hexadecimal digits. It must be near, so that a stolen token does not give keys for ever.
fn period_named(authority: &Authority, time: &str) -> Result<u64, Refusal> {
    let stamp = u64::from_str_radix(time, 16).ok().filter(|_| time.len() == 16);
    let stamp = stamp.ok_or_else(|| {
        Refusal::new(StatusCode::BAD_REQUEST, "write the time as NTP's 16 hexadecimal digits")
    })?;
    let seconds = ((stamp >> 32) as u32).wrapping_sub(NTP_TO_UNIX as u32);
    let period = authority
        .certificate()
        .period_at(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into()));
    Some(period).filter(|own| own.abs_diff(authority.period_now()) <= 1).ok_or_else(|| {
        Refusal::forbidden("keys are given for the last period, this one and the next")
    })
}
