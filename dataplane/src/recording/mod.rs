//! Talk bursts on their way from the workers to a recorder, over one ring of bytes for each worker.
//!
//! A worker's [`Tape`] writes entries, and the recorder's [`Feed`] reads them. A full ring costs a worker nothing: what
//! does not fit is counted. Voice is given up first, so that who spoke when is still known.

mod entry;
mod feed;
mod tape;

pub(crate) use entry::Label;
pub use entry::{Entry, Talker};
pub use feed::Feed;
pub(crate) use tape::Tape;

use crate::time::Clock;
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

/// What a data plane hands to its recorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recorded {
    /// Who spoke when.
    Bursts,
    /// That, and their voice.
    Voice,
}

impl Recorded {
    /// The size of each worker's ring. With voice, it holds a second of 3,000 talkers.
    fn ring_bytes(self) -> usize {
        match self {
            Self::Bursts => 1 << 20,
            Self::Voice => 16 << 20,
        }
    }
}

/// What has been recorded on one data plane, and what has not.
#[derive(Debug, Default)]
pub struct RecordingCounters {
    /// Voice packets that are on the disk.
    pub packets: AtomicU64,
    /// Talk bursts that are.
    pub bursts: AtomicU64,
    /// Voice packets that were heard and not recorded.
    pub lost_packets: AtomicU64,
    /// Talk bursts that left no record.
    pub lost_bursts: AtomicU64,
    /// No worker touches this.
    failure: Mutex<Option<String>>,
}

/// The [`RecordingCounters`] at one moment. It crosses a cluster's links, so fields may only be added.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[expect(missing_docs, reason = "each is the counter of the same name")]
pub struct RecordingReading {
    pub packets: u64,
    pub bursts: u64,
    pub lost_packets: u64,
    pub lost_bursts: u64,
    /// Why recording fails, if it does or lately has.
    pub failure: Option<String>,
}

impl RecordingCounters {
    /// Reads them all.
    pub fn read(&self) -> RecordingReading {
        RecordingReading {
            packets: self.packets.load(Relaxed),
            bursts: self.bursts.load(Relaxed),
            lost_packets: self.lost_packets.load(Relaxed),
            lost_bursts: self.lost_bursts.load(Relaxed),
            failure: self.failure.lock().unwrap_or_else(PoisonError::into_inner).clone(),
        }
    }

    /// Says why recording fails, or that it works again.
    pub fn set_failure(&self, cause: Option<String>) {
        *self.failure.lock().unwrap_or_else(PoisonError::into_inner) = cause;
    }
}

/// Makes the tapes of a data plane's workers, and their feed if anything is recorded.
pub(crate) fn connect(
    settings: &crate::Settings,
    workers: usize,
    counters: &Arc<RecordingCounters>,
    clock: Clock,
) -> (Vec<Tape>, Option<Feed>) {
    let Some(recorded) = settings.recorded else {
        return ((0..workers).map(|_| Tape::unconnected()).collect(), None);
    };
    let (mut tapes, mut rings) = (Vec::new(), Vec::new());
    for _ in 0..workers {
        let (mut producer, mut consumer) = rtrb::RingBuffer::new(recorded.ring_bytes());
        // Its pages are touched now, so that no worker waits for the kernel to find them.
        let mut page = [0; 4096];
        while producer.push_entire_slice(&page).is_ok() {}
        while consumer.pop_entire_slice(&mut page).is_ok() {}
        tapes.push(Tape::new(producer, settings.max_calls, counters.clone()));
        rings.push(consumer);
    }
    (tapes, Some(Feed::new(rings, counters.clone(), clock)))
}
