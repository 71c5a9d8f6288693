//! What DPDK's `net_af_packet` driver does not tell of the frames that the kernel loses.
//!
//! The driver counts a frame as sent once it is in the socket's ring. The kernel may drop it after that,
//! or leave it there until the next frame is sent.

use crate::port::DeviceStatus;
use nix::net::if_::if_indextoname;
use nix::sys::socket::{MsgFlags, send};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The least time between two looks at the interface, in which a frame that is on its way leaves.
const SAMPLE_EVERY: Duration = Duration::from_millis(40);
/// How long frames must be missing to count as lost. Some kernel drivers update their counters only
/// every 2 s.
const LOST_AFTER: Duration = Duration::from_millis(2500);

/// The frames that a driver has taken and its interface has not sent.
struct Shortfall {
    /// The interface's count when the driver had taken none.
    base: u64,
    /// The driver's count at the last sample.
    taken: u64,
    /// How many were missing at each sample. The first is the last that is older than [`LOST_AFTER`].
    samples: VecDeque<(Instant, u64)>,
    lost: u64,
}

impl Shortfall {
    fn new(sent: u64, now: Instant) -> Self {
        Self { base: sent, taken: 0, samples: [(now, 0)].into(), lost: 0 }
    }

    fn is_due(&self, now: Instant) -> bool {
        self.samples.back().is_none_or(|&(at, _)| now >= at + SAMPLE_EVERY)
    }

    /// Takes in both counts. True if frames are missing, and the driver has had no more since.
    fn sample(&mut self, taken: u64, sent: u64, now: Instant) -> bool {
        let taken_before = std::mem::replace(&mut self.taken, taken);
        let missing = taken_before.saturating_sub(sent.saturating_sub(self.base));
        self.samples.push_back((now, missing));
        while self.samples.get(1).is_some_and(|&(at, _)| now >= at + LOST_AFTER) {
            self.samples.pop_front();
        }
        let lasting = self.samples.iter().map(|&(_, missing)| missing).min();
        self.lost = self.lost.max(lasting.unwrap_or(0));
        missing > 0 && taken == taken_before
    }
}

/// The kernel's view of a `net_af_packet` device.
pub(super) struct AfPacket {
    interface: u32,
    /// The driver's sockets, which are open for as long as the device is.
    sockets: Vec<RawFd>,
    /// The frames that were lost on their way out, and how many were on their way in.
    losses: Mutex<(Shortfall, u64)>,
}

impl AfPacket {
    /// Follows a device that has sent nothing yet, and sits on the interface of this index.
    pub(super) fn new(interface: u32) -> Self {
        let shortfall = Shortfall::new(frames_sent(interface).unwrap_or(0), Instant::now());
        let sockets = packet_sockets(interface);
        Self { interface, sockets, losses: Mutex::new((shortfall, 0)) }
    }

    /// Adds the kernel's losses to the driver's counters. It also has the kernel send any frames
    /// that it has left in a ring.
    pub(super) fn add_losses(&self, status: &mut DeviceStatus) {
        let now = Instant::now();
        let (shortfall, missed) = &mut *self.losses.lock().unwrap_or_else(PoisonError::into_inner);
        *missed +=
            self.sockets.iter().map(|&socket| u64::from(take_ring_drops(socket))).sum::<u64>();
        if shortfall.is_due(now)
            && let Some(sent) = frames_sent(self.interface)
            && shortfall.sample(status.transmitted, sent, now)
        {
            // What this cannot send is counted as lost.
            self.sockets.iter().for_each(|&socket| _ = send(socket, &[], MsgFlags::MSG_DONTWAIT));
        }
        status.receive_drops += *missed;
        status.transmit_drops += shortfall.lost;
    }
}

/// This process's packet sockets on an interface.
fn packet_sockets(interface: u32) -> Vec<RawFd> {
    let table = std::fs::read_to_string("/proc/thread-self/net/packet").unwrap_or_default();
    let name_of = |row: &str| match Vec::from_iter(row.split_whitespace())[..] {
        [_, _, _, _, index, .., inode] if index.parse() == Ok(interface) => {
            Some(PathBuf::from(format!("socket:[{inode}]")))
        }
        _ => None,
    };
    let names: Vec<_> = table.lines().filter_map(name_of).collect();
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let own = entries.filter(|entry| entry.path().read_link().is_ok_and(|to| names.contains(&to)));
    own.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// How many frames an interface has sent, by the kernel's count.
fn frames_sent(interface: u32) -> Option<u64> {
    let name = if_indextoname(interface).ok()?.into_string().ok()?;
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").ok()?;
    let mut rows = table.lines().filter_map(|line| line.split_once(':'));
    let (_, counts) = rows.find(|(own, _)| own.trim() == name)?;
    counts.split_whitespace().nth(9)?.parse().ok()
}

/// How many frames found a socket's receive ring full, since anyone last asked.
#[allow(unsafe_code)]
fn take_ring_drops(socket: RawFd) -> u32 {
    let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
    let mut len = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the struct has the stated size, and it and the length outlive the call. Failure leaves zeros.
    unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_PACKET,
            libc::PACKET_STATISTICS,
            (&raw mut counts).cast(),
            &mut len,
        )
    };
    counts.tp_drops
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_lost_only_once_an_interface_that_counts_late_has_had_its_time() {
        let start = Instant::now();
        let mut shortfall = Shortfall::new(7, start);
        let mut run = |ticks: std::ops::Range<u64>, lost: u64| {
            let stranded = ticks.filter(|&tick| {
                // The driver takes 100 frames a tick for 10 s, and the interface tells of them every 2 s.
                let (taken, told) = (100 * tick.min(200), 100 * (tick / 40 * 40).min(200));
                shortfall.sample(taken, 7 + told - lost, start + Duration::from_millis(50 * tick))
            });
            (stranded.count() > 0, shortfall.lost)
        };
        assert_eq!(run(1..200, 0), (false, 0));
        assert_eq!(run(200..240, 30), (true, 0));
        assert_eq!(run(240..260, 30).1, 30);
        assert_eq!(run(260..400, 30), (true, 30));
    }
}
