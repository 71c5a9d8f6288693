//! One call's packets as a pcap file.

use super::access::Caller;
use super::actions::call_event;
use super::{Api, Routes};
use crate::problem::Problem;
use axum::Extension;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::CallId;
use utoipa::IntoParams;
use utoipa_axum::routes;

const LONGEST: u64 = 300;
const LARGEST: usize = 64 << 20;
const POLL: Duration = Duration::from_millis(5);
/// Times in nanoseconds, version 2.4, frames of up to 65,535 bytes, Ethernet.
const FILE_HEADER: [u32; 6] = [0xa1b2_3c4d, 0x0004_0002, 0, 0, 65_535, 1];

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(capture_call))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Bounds {
    /// For how long: 10, unless this says from 1 to 300.
    seconds: Option<u64>,
    /// Stop after this many packets.
    packets: Option<usize>,
}

/// Capture a call's voice and floor control. It stops at its bounds, at 64 MiB, or when the call ends
#[utoipa::path(post, path = "/calls/{id}/capture", tag = "calls", params(Bounds), responses((status = OK, content_type = "application/vnd.tcpdump.pcap")))]
async fn capture_call(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
    Query(bounds): Query<Bounds>,
) -> Result<Response, Problem> {
    let seconds =
        Some(bounds.seconds.unwrap_or(10)).filter(|seconds| (1..=LONGEST).contains(seconds));
    let seconds = seconds.ok_or_else(|| {
        Problem::in_field("seconds", format!("write a number from 1 to {LONGEST}"))
    })?;
    let _turn = api.captures.try_acquire().map_err(|_| {
        Problem::new(StatusCode::CONFLICT, "another capture is running; wait for it")
    })?;
    let start = api.handle.act(caller.from, move |core| {
        let event =
            call_event(&core.service.system, "a call's packets were captured", CallId(id), None)?;
        let capture = core.io.capture(&core.service.system, CallId(id));
        Ok((capture.map_err(|error| Problem::new(StatusCode::CONFLICT, error))?, event))
    });
    let (mut capture, end) = (start.await?, Instant::now() + Duration::from_secs(seconds));

    let (mut file, mut room) =
        (FILE_HEADER.map(u32::to_le_bytes).concat(), bounds.packets.unwrap_or(usize::MAX));
    while room > 0 && file.len() < LARGEST && Instant::now() < end && !capture.is_finished() {
        let Some((time, frame)) = capture.next_frame() else {
            tokio::time::sleep(POLL).await;
            continue;
        };
        let len = frame.len() as u32;
        file.extend(
            [time.as_secs() as u32, time.subsec_nanos(), len, len]
                .into_iter()
                .flat_map(u32::to_le_bytes)
                .chain(frame),
        );
        room -= 1;
        tokio::task::coop::consume_budget().await;
    }
    Ok(([(header::CONTENT_TYPE, "application/vnd.tcpdump.pcap")], file).into_response())
}
