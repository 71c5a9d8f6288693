//! Talkers who send to another process as clients do, and what their copies cost it.

use crate::{machine, veth};
use anyhow::{Result, ensure};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How many calls talk. That is well within what rtpengine can take, so none of its time goes on
/// packets that it drops.
pub(crate) const CALLS: usize = 60;
pub(crate) const LISTENERS: usize = 32;
/// The payload of a frame of 116 bytes.
pub(crate) const PAYLOAD: [u8; 62] = [0xd5; 62];
/// The time between two talkers' packets. Each talker sends one every 20 ms.
const GAP: Duration = Duration::from_nanos(20_000_000 / CALLS as u64);

/// What a server made of the talkers' packets.
pub(crate) struct Forwarded {
    pub(crate) copies_per_cpu_second: f64,
    pub(crate) delivered_percent: f64,
}

/// Has the calls' talkers `say` their packets in turn, and counts the copies at the far end of the veth.
///
/// `say` gets the call and the packet's number within it. All of the `server` process's time counts.
pub(crate) fn measure(
    server: u32,
    length: Duration,
    mut say: impl FnMut(usize, u32) -> Result<()>,
) -> Result<Forwarded> {
    let (frames, used) = (veth::frames_at_far_end()?, machine::cpu_seconds(server)?);
    let (start, packets) = (Instant::now(), length.div_duration_f64(GAP) as u32);
    for packet in 0..packets {
        say(packet as usize % CALLS, packet / CALLS as u32)?;
        sleep((GAP * (packet + 1)).saturating_sub(start.elapsed()));
    }
    let copies = (veth::frames_at_far_end()? - frames) as f64;
    ensure!(copies > 0.0, "the server forwarded nothing");
    Ok(Forwarded {
        copies_per_cpu_second: copies / (machine::cpu_seconds(server)? - used),
        delivered_percent: 100.0 * copies / (f64::from(packets) * LISTENERS as f64),
    })
}
