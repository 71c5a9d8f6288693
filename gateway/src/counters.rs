//! What the gateway counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use talkplane_api::Sample;

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) sign_ins: Counter,
    pub(crate) refused_sign_ins: Counter,
    pub(crate) dropped_browsers: Counter,
    pub(crate) dropped_packets: Counter,
}

impl Counters {
    pub(crate) fn samples(&self) -> [Sample; 4] {
        [
            ("browser_sign_ins", "Browsers that have signed in at the gateway", &self.sign_ins),
            (
                "browser_refused_sign_ins",
                "Browsers' sign-ins that were refused",
                &self.refused_sign_ins,
            ),
            (
                "dropped_browsers",
                "Browsers that were dropped for being slow or silent, or for breaking the protocol",
                &self.dropped_browsers,
            ),
            (
                "browser_dropped_packets",
                "Packets from and to browsers that were over a limit, or had no room",
                &self.dropped_packets,
            ),
        ]
        .map(|(name, meaning, counter)| (name, meaning, counter.0.load(Relaxed)))
    }
}
