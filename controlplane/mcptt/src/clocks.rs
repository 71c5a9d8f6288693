//! Conversion between the monotonic clock that timers run on and the times that are stored.

use crate::journal::timestamp;
use std::time::{Duration, Instant, SystemTime};

/// One moment on both clocks.
#[derive(Clone, Copy)]
pub struct Clocks(pub Instant, pub SystemTime);

impl Clocks {
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    /// Writes an instant in RFC 3339's form.
    pub fn to_text(self, at: Instant) -> String {
        timestamp(if at > self.0 { self.1 + (at - self.0) } else { self.1 - (self.0 - at) })
    }

    /// Reads such a text. One that cannot be read stands for this moment.
    pub fn read(self, text: &str) -> Instant {
        let time = humantime::parse_rfc3339(text).unwrap_or(self.1);
        let instant = match time.duration_since(self.1) {
            Ok(ahead) => self.0.checked_add(ahead.min(Duration::from_secs(u32::MAX.into()))),
            Err(behind) => self.0.checked_sub(behind.duration()),
        };
        instant.unwrap_or(self.0)
    }
}
