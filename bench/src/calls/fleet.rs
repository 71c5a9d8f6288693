//! A large site: how soon it starts, how much memory it takes, and whether its size slows a call down.

use super::adhoc::{self, AdHoc};
use super::core::Core;
use super::server::Server;
use super::site::{CALLERS, Tables, callers_among};
use anyhow::Result;
use serde::Serialize;
use std::time::Duration;
use talkplane_sip::Protocol;

#[derive(Serialize)]
pub(super) struct Fleet {
    users: usize,
    groups: usize,
    /// The seconds from the server's start until the first REGISTER is answered.
    start_seconds: f64,
    /// The set-up rate with every user registered and a call in every group.
    pub(super) legs_per_second: f64,
    pub(super) peak_megabytes: f64,
}

pub(super) async fn measure(
    users: usize,
    groups: usize,
    length: Duration,
) -> Result<(Fleet, AdHoc)> {
    let server = Server::start(&Tables::for_fleet(users, groups))?;
    let mut core = Core::new(Protocol::Udp, server.sip)?;
    core.register(0..1).await?;
    let start_seconds = server.started.elapsed().as_secs_f64();
    core.register(1..users.max(CALLERS)).await?;
    // The callers' own hosts are left free for their chats.
    let callers = callers_among(users);
    core.join_teams((users - groups).max(callers)..users, groups).await?;
    let legs_per_second = core.churn(callers, length).await?;
    let fleet = Fleet {
        users,
        groups,
        start_seconds,
        legs_per_second,
        peak_megabytes: server.peak_megabytes()?,
    };
    Ok((fleet, adhoc::measure(&mut core, users.max(CALLERS)).await?))
}
