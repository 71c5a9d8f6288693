//! One call's packets as a pcap file.

use super::access::Caller;
use super::state::{Api, Routes};
use crate::problem::Problem;
use crate::request::Command;
use axum::Extension;
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::CallId;
use utoipa::IntoParams;
use utoipa_axum::routes;

const DEFAULT_SECONDS: u64 = 10;
const MAX_SECONDS: u64 = 300;
const MAX_BYTES: usize = 64 << 20;
const POLL: Duration = Duration::from_millis(5);
/// A pcap file's header: times in nanoseconds, version 2.4, frames of up to 65,535 bytes, Ethernet.
const FILE_HEADER: [u32; 6] = [0xa1b2_3c4d, 0x0004_0002, 0, 0, 65_535, 1];

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(capture_call))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Bounds {
    /// How many seconds to capture: 10, unless this says from 1 to 300.
    seconds: Option<u64>,
    /// The most packets to capture.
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
    let seconds = bounds.seconds.unwrap_or(DEFAULT_SECONDS);
    if !(1..=MAX_SECONDS).contains(&seconds) {
        return Err(Problem::in_field(
            "seconds",
            format!("write a number from 1 to {MAX_SECONDS}"),
        ));
    }
    let _turn = api
        .capture_turn()
        .ok_or_else(|| Problem::conflict("another capture is running; wait for it"))?;
    let start = |reply| Command::Capture(CallId(id), reply);
    let mut capture = api.control().command_for(caller.actor(), start).await?;
    let end = Instant::now() + Duration::from_secs(seconds);

    let mut file = FILE_HEADER.map(u32::to_le_bytes).concat();
    let mut packets_left = bounds.packets.unwrap_or(usize::MAX);
    while packets_left > 0
        && file.len() < MAX_BYTES
        && Instant::now() < end
        && !capture.is_finished()
    {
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
        packets_left -= 1;
        tokio::task::coop::consume_budget().await;
    }
    Ok(([(header::CONTENT_TYPE, "application/vnd.tcpdump.pcap")], file).into_response())
}
