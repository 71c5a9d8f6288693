//! What it costs to select users by location, and to keep ad hoc groups current as they move.

use super::core::Core;
use super::site::most_participants;
use anyhow::{Context, Result};
use serde::Serialize;
use std::time::Instant;
use talkplane_sip::mcptt::{Body, Info, Location, Position};

/// The scale of the spiral on which users are placed, in metres. User `n` is `SPACING * sqrt(n)`
/// metres from the origin, so a circle holds a known number.
const SPACING: f64 = 500.0;
const GOLDEN_ANGLE: f64 = 2.399_963;
const METRES_A_DEGREE: f64 = 111_195.0;
const SELECTIONS: usize = 15;
const REPORTS: usize = 1000;

#[derive(Serialize)]
pub(super) struct AdHoc {
    selected_users: usize,
    /// The round trip of a request that selects one user too many, and so is refused before anyone is told.
    select_ms: f64,
    /// The round trip of a location report: with no ad hoc group, with many elsewhere, and within some.
    pub(super) report_us: f64,
    pub(super) groups_elsewhere: usize,
    pub(super) report_beside_them_us: f64,
    pub(super) groups_around: usize,
    pub(super) report_within_them_us: f64,
}

fn degrees_of(user: usize) -> (f64, f64) {
    let (radius, (sine, cosine)) =
        (SPACING * (user as f64).sqrt() / METRES_A_DEGREE, (GOLDEN_ANGLE * user as f64).sin_cos());
    (radius * sine, radius * cosine)
}

async fn locate(core: &mut Core, user: usize, metres_north: f64) -> Result<()> {
    let (north, east) = degrees_of(user);
    let position = Position::from_degrees(north + metres_north / METRES_A_DEGREE, east)
        .context("a user is off the map")?;
    core.message(user, Location::report(position, false).part(), None).await
}

/// Raises an alert on everyone within `metres` of a user, which makes an ad hoc group that stays.
async fn alert(
    core: &mut Core,
    sender: usize,
    around: usize,
    metres: f64,
    refusal: Option<&str>,
) -> Result<()> {
    let (north, east) = degrees_of(around);
    let criteria = format!("near {north:.6} {east:.6} {metres:.0}m");
    core.message(
        sender,
        Info::with(|info| (info.criteria, info.adhoc_alert) = (Some(criteria), Some(true))).part(),
        refusal,
    )
    .await
}

async fn median_seconds(
    rounds: usize,
    mut act: impl AsyncFnMut(usize) -> Result<()>,
) -> Result<f64> {
    let mut times = Vec::new();
    for round in 0..rounds {
        let start = Instant::now();
        act(round).await?;
        times.push(start.elapsed().as_secs_f64());
    }
    Ok(crate::percentile(&mut times, 0.5))
}

async fn report_us(core: &mut Core) -> Result<f64> {
    Ok(1e6
        * median_seconds(REPORTS, async |round| locate(core, 1, (round % 2 * 20) as f64).await)
            .await?)
}

pub(super) async fn measure(core: &mut Core, users: usize) -> Result<AdHoc> {
    for user in 0..users {
        locate(core, user, 0.0).await?;
    }
    let selected_users = most_participants(users);
    let radius = SPACING * (selected_users as f64 + 0.5).sqrt();
    let select_ms = 1e3
        * median_seconds(SELECTIONS, async |_| alert(core, 0, 0, radius, Some("189")).await)
            .await?;
    let (alone, groups_elsewhere, groups_around) =
        (report_us(core).await?, selected_users, selected_users.div_ceil(10));
    for user in 2..2 + groups_elsewhere {
        // One user may hold only so many groups, so each is formed by a neighbour.
        alert(core, user + 1, user, 100.0, None).await?;
    }
    let report_beside_them_us = report_us(core).await?;
    for _ in 0..groups_around {
        alert(core, 0, 1, 100.0, None).await?;
    }
    let report_within_them_us = report_us(core).await?;
    Ok(AdHoc {
        selected_users,
        select_ms,
        report_us: alone,
        groups_elsewhere,
        report_beside_them_us,
        groups_around,
        report_within_them_us,
    })
}
