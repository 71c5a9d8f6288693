//! Searching, playing and exporting talk bursts.

use super::access::{ask, stream};
use super::terms::{Terms, audit_entry, parsed};
use crate::http::access::Caller;
use crate::http::state::{Api, Routes};
use crate::names::Named;
use crate::paging::limit_of;
use crate::problem::Problem;
use crate::view::{Burst, Coverage};
use axum::extract::{Path, RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;
use serde_json::json;
use std::time::SystemTime;
use talkplane_recording::{
    BurstId, Error, Found, Located, millis_of, timestamp, wav_len, write_wav,
};
use utoipa::ToSchema;
use utoipa_axum::routes;

/// The most bursts in one export. Their list is all that it keeps in memory.
const MOST_EXPORTED: usize = 50_000;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_bursts))
        .routes(routes!(export_bursts))
        .routes(routes!(show_burst))
        .routes(routes!(play_burst))
}

#[derive(Serialize, ToSchema)]
struct BurstPage {
    #[schema(value_type = Vec<Burst>)]
    bursts: Vec<Named<Burst>>,
    /// What to give as `after` for the next page, if there is one.
    next: Option<String>,
    /// The media nodes that did not answer, which may have more.
    unreachable: Vec<String>,
}

fn shown(api: &Api, located: &Located) -> Named<Burst> {
    api.names().attach_for(located.into(), Burst::ids)
}

/// Search who spoke when, newest first
#[utoipa::path(get, path = "/bursts", tag = "recordings", responses((status = OK, body = BurstPage)), params(
    Terms,
    ("limit" = Option<usize>, Query, description = "How many to give: 100, unless this says from 1 to 1,000."),
    ("after" = Option<String>, Query, description = "The last page's `next`."),
))]
async fn list_bursts(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    RawQuery(query): RawQuery,
) -> Result<Json<BurstPage>, Problem> {
    let (terms, [limit, after]) = Terms::among(query, ["limit", "after"])?;
    let filter = terms.filter(&api, &caller)?;
    let limit = limit_of(limit.map(|text| parsed("limit", &text, "a number")).transpose()?)?;
    let rank = |text: String| {
        let rank =
            text.split_once('.').and_then(|(time, id)| time.parse().ok().zip(BurstId::parse(id)));
        rank.ok_or_else(|| Problem::in_field("after", "give the last page's `next`"))
    };
    let after = after.map(rank).transpose()?;
    let Found { mut items, unreachable } =
        ask(&api, move |library| library.search(&filter, after.as_ref(), limit + 1)).await?;
    let has_more = items.len() > limit;
    items.truncate(limit);
    let next =
        items.last().filter(|_| has_more).map(|last| format!("{}.{}", last.burst.started, last.id));
    Ok(Json(BurstPage {
        bursts: items.iter().map(|own| shown(&api, own)).collect(),
        next,
        unreachable,
    }))
}

/// Finds a burst. One of another agency's is as if it were not there.
async fn find(api: &Api, caller: &Caller, text: &str) -> Result<Located, Problem> {
    let missing = || Problem::missing("burst", text);
    let id = BurstId::parse(text).ok_or_else(missing)?;
    let found = ask(api, move |library| match library.burst(&id) {
        Err(Error::Missing(_)) => Ok(None),
        outcome => outcome.map(Some),
    });
    let is_seen = |own: &Located| {
        caller.scope().admits_any(own.burst.party.agencies.iter().map(String::as_str))
    };
    found.await?.filter(is_seen).ok_or_else(missing)
}

/// Show one talk burst
#[utoipa::path(get, path = "/bursts/{id}", tag = "recordings", responses((status = OK, body = Burst)))]
async fn show_burst(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<Json<Named<Burst>>, Problem> {
    Ok(Json(shown(&api, &find(&api, &caller, &id).await?)))
}

/// Get a burst's voice as a WAV file of 16 kHz. It is noted in the audit trail
#[utoipa::path(get, path = "/bursts/{id}/audio", tag = "recordings", responses((status = OK, content_type = "audio/wav")))]
async fn play_burst(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<Response, Problem> {
    let located = find(&api, &caller, &id).await?;
    let burst = &located.burst;
    if burst.is_ciphertext {
        let cause = "this voice is protected from end to end, so only its ciphertext is kept; an export has that";
        return Err(Problem::conflict(cause));
    } else if burst.voice.is_none() {
        let cause = "no voice of this burst is kept: the site or the group records none, or the talker sent none";
        return Err(Problem::new(StatusCode::NOT_FOUND, cause));
    }
    let (turn, checked) = (api.recording_turns().for_playback()?, located.clone());
    if !ask(&api, move |library| library.is_whole(&checked)).await? {
        return Err(Problem::conflict(
            "this recording is damaged; an export has what is left of it",
        ));
    }
    let detail = format!("listened to burst {}, of {}", located.id, timestamp(burst.started));
    let about = (Some(&*burst.party.group), Some(&*burst.user), Some(burst.call));
    caller.audit(&api, audit_entry(about, burst.party.agencies.iter(), detail)).await?;
    let headers = [
        (header::CONTENT_TYPE, "audio/wav".into()),
        (header::CONTENT_LENGTH, wav_len(burst).to_string()),
    ];
    let body = stream(&api, turn, move |library, out| write_wav(library, &located, out))?;
    Ok((headers, body).into_response())
}

/// Export bursts as a tar file, with a WAV file for each and a manifest. It is noted in the audit trail
#[utoipa::path(get, path = "/bursts/export", tag = "recordings", responses((status = OK, content_type = "application/x-tar")), params(
    Terms,
    ("partial" = Option<bool>, Query, description = "Whether to do without the media nodes that do not answer."),
))]
async fn export_bursts(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    RawQuery(query): RawQuery,
) -> Result<Response, Problem> {
    let (terms, [partial]) = Terms::among(query, ["partial"])?;
    let may_be_partial =
        partial.map_or(Ok(false), |text| parsed("partial", &text, "true or false"))?;
    let (filter, turn) = (terms.filter(&api, &caller)?, api.recording_turns().for_export()?);
    let wanted = filter.clone();
    let Found { items, unreachable } =
        ask(&api, move |library| library.oldest_first(&wanted, MOST_EXPORTED)).await?;
    if !unreachable.is_empty() && !may_be_partial {
        let cause = format!(
            "{}; ask for a partial export to do without them",
            Error::Unreachable(unreachable)
        );
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause));
    } else if items.is_empty() {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no burst meets those terms"));
    }
    let (coverage, now) = (Coverage::from(&filter), millis_of(SystemTime::now()));
    let detail = format!("exported {}, {} in all", coverage.in_words(), items.len());
    let agencies = items.iter().flat_map(|own| &own.burst.party.agencies);
    let about = (filter.group.as_deref(), filter.user.as_deref(), filter.call);
    caller.audit(&api, audit_entry(about, agencies, detail)).await?;

    let about = json!({
        "domain": api.site().domain(),
        "exported": timestamp(now),
        "by": caller.operator().name,
        "terms": coverage,
        "unreachable": unreachable,
    });
    let names = api.clone();
    let bursts = items.into_iter().map(move |own| {
        let entry = json!(shown(&names, &own));
        (own, entry)
    });
    let body = stream(&api, turn, move |library, out| {
        talkplane_recording::export(library, (about, now), bursts, out)
    })?;
    let headers = [
        (header::CONTENT_TYPE, "application/x-tar"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"recordings.tar\""),
    ];
    Ok((headers, body).into_response())
}
