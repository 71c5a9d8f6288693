//! Noticing that a browser has gone. It is handed the time.
//!
//! Packets show that the network is there. Only an answer to a ping shows that the page still runs, since a browser
//! goes on sending its microphone when a script hangs.

use std::time::{Duration, Instant};

const PING_EVERY: Duration = Duration::from_secs(1);
/// How long a browser has to open its data channel.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a page may say nothing before it is dropped.
const PAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a page may say nothing while its key is down. It leaves time to send a lost ping again.
const KEYED_PAGE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long no packet may come while the key is down, when one is due every 20 ms.
const KEYED_NETWORK_TIMEOUT: Duration = Duration::from_secs(1);

/// What is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Due {
    Ping,
    /// The key is to be taken for released.
    Release,
    Drop,
}

pub(crate) struct Liveness {
    last_packet: Instant,
    last_message: Instant,
    /// When the next ping is sent, once the data channel is open.
    ping_at: Option<Instant>,
}

impl Liveness {
    pub(crate) fn new(now: Instant) -> Self {
        Self { last_packet: now, last_message: now, ping_at: None }
    }

    pub(crate) fn note_open(&mut self, now: Instant) {
        (self.last_message, self.ping_at) = (now, Some(now + PING_EVERY));
    }

    pub(crate) fn note_packet(&mut self, now: Instant) {
        self.last_packet = now;
    }

    pub(crate) fn note_message(&mut self, now: Instant) {
        self.last_message = now;
    }

    /// What is due next, and when.
    pub(crate) fn next(&self, is_keyed: bool) -> (Instant, Due) {
        let Some(ping_at) = self.ping_at else {
            return (self.last_message + CONNECT_TIMEOUT, Due::Drop);
        };
        let release_at =
            (self.last_packet + KEYED_NETWORK_TIMEOUT).min(self.last_message + KEYED_PAGE_TIMEOUT);
        let silence = if is_keyed {
            (release_at, Due::Release)
        } else {
            (self.last_message + PAGE_TIMEOUT, Due::Drop)
        };
        if ping_at < silence.0 { (ping_at, Due::Ping) } else { silence }
    }

    /// What is due now, if anything.
    pub(crate) fn poll(&mut self, is_keyed: bool, now: Instant) -> Option<Due> {
        let (at, due) = self.next(is_keyed);
        if now >= at && due == Due::Ping {
            self.ping_at = Some(now + PING_EVERY);
        }
        (now >= at).then_some(due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tenth of a second at which the key is released, and that at which the browser is dropped.
    fn fate(is_open: bool, sends_packets: bool, answers: bool) -> [Option<u32>; 2] {
        let start = Instant::now();
        let (mut liveness, mut released) = (Liveness::new(start), None);
        is_open.then(|| liveness.note_open(start));
        for step in 0..600 {
            let now = start + Duration::from_millis(100) * step;
            sends_packets.then(|| liveness.note_packet(now));
            while let Some(due) = liveness.poll(released.is_none(), now) {
                match due {
                    Due::Ping if answers => liveness.note_message(now),
                    Due::Ping => {}
                    Due::Release => released = Some(step),
                    Due::Drop => return [released, Some(step)],
                }
            }
        }
        [released, None]
    }

    #[test]
    fn a_lost_network_or_a_hung_page_loses_the_floor_and_then_its_place() {
        assert_eq!(fate(true, true, true), [None, None]);
        assert_eq!(fate(true, false, false), [Some(10), Some(100)]);
        assert_eq!(fate(true, true, false), [Some(30), Some(100)]);
        assert_eq!(fate(false, true, false), [None, Some(150)]);
    }
}
