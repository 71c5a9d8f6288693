//! Overload control: the order in which SIP messages are handled when they come faster than that can be done, and which are refused.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_signalling::Source;
use talkplane_sip::Flow;
use talkplane_sip::overload::{self, SHORT_BACKLOG};

/// How long a queue's oldest message has waited when the queue is late. At twice that, clients over UDP would send
/// again.
const LATE: Duration = Duration::from_millis(200);
const MAX_BYTES: usize = 32 << 20;
/// What a message takes beyond its own bytes.
const OVERHEAD: usize = 128;

/// The queues, most important first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Emergency,
    /// Messages that finish work that has begun.
    Continuing,
    New,
    Unauthenticated,
}

struct Waiting {
    since: Instant,
    serial: u64,
    /// Whose share it counts against.
    sender: SocketAddr,
    flow: Flow,
    message: Vec<u8>,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Waiting>,
    bytes: usize,
    shares: HashMap<SocketAddr, usize>,
}

impl Queue {
    fn waiting_from(&self, sender: SocketAddr) -> usize {
        self.shares.get(&sender).copied().unwrap_or(0)
    }

    /// How long the oldest message has waited, which counts only in a long backlog.
    fn delay(&self, now: Instant) -> Duration {
        match self.messages.front() {
            Some(oldest) if self.messages.len() > SHORT_BACKLOG => now - oldest.since,
            _ => Duration::ZERO,
        }
    }

    /// Whether a sender has at least half as many messages waiting as the average one.
    fn has_its_share(&self, sender: SocketAddr) -> bool {
        self.shares
            .get(&sender)
            .is_some_and(|count| count * self.shares.len() >= self.messages.len() / 2)
    }

    /// Whether a sender's new request is refused. A congested queue still takes those who have less than their share.
    fn refuses_new_work(&self, sender: SocketAddr, now: Instant) -> bool {
        let delay = self.delay(now);
        let is_swamped_by_many = delay > 2 * LATE && self.shares.len() > SHORT_BACKLOG;
        let is_congested = delay > LATE || self.bytes > MAX_BYTES / 4;
        is_swamped_by_many || (is_congested && self.has_its_share(sender))
    }
}

/// The SIP messages that wait to be handled, in a queue for each class.
#[derive(Default)]
pub(super) struct OverloadControl {
    queues: [Queue; 4],
    serial: u64,
    turn: u8,
}

fn class_of(message: &[u8], source: Source) -> Class {
    let continues = || {
        [&b"SIP/"[..], b"ACK ", b"BYE ", b"UPDATE ", b"INFO "]
            .iter()
            .any(|start| message.starts_with(start))
    };
    // Anyone can claim an emergency, so the claim of an unauthenticated source only puts it among the known.
    match (source, overload::claims_emergency(message)) {
        (Source::Unauthenticated, true) => Class::New,
        (Source::Unauthenticated, false) => Class::Unauthenticated,
        (_, true) => Class::Emergency,
        _ if continues() => Class::Continuing,
        _ => Class::New,
    }
}

impl OverloadControl {
    pub(super) fn len(&self) -> usize {
        self.queues.iter().map(|queue| queue.messages.len()).sum()
    }

    /// Queues a message, or gives it back if it is to be refused.
    pub(super) fn offer(
        &mut self,
        flow: Flow,
        message: Vec<u8>,
        source: Source,
        now: Instant,
    ) -> Result<(), Vec<u8>> {
        let class = class_of(&message, source);
        let queue = &mut self.queues[class as usize];
        // Anyone can vary its port, so an unauthenticated host has one share.
        let sender = if source == Source::Unauthenticated {
            (flow.remote.ip(), 0).into()
        } else {
            flow.remote
        };
        let is_refused = match class {
            _ if queue.bytes + message.len() > MAX_BYTES => true,
            Class::Emergency | Class::Continuing if source == Source::Relay => false,
            Class::Emergency | Class::Continuing => queue.waiting_from(sender) >= SHORT_BACKLOG,
            Class::New | Class::Unauthenticated => queue.refuses_new_work(sender, now),
        };
        if is_refused {
            return Err(message);
        }
        self.serial += 1;
        queue.bytes += message.len() + OVERHEAD;
        *queue.shares.entry(sender).or_default() += 1;
        queue.messages.push_back(Waiting {
            since: now,
            serial: self.serial,
            sender,
            flow,
            message,
        });
        Ok(())
    }

    /// Takes the most important message. One turn in eight goes to the oldest instead, so that no class starves.
    pub(super) fn next(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.turn = self.turn.wrapping_add(1);
        let by_age = self.len() <= SHORT_BACKLOG || self.turn.is_multiple_of(8);
        let waiting = self.queues.iter_mut().filter(|queue| !queue.messages.is_empty());
        let queue = waiting.min_by_key(|queue| {
            queue.messages.front().filter(|_| by_age).map(|oldest| oldest.serial)
        })?;
        let Waiting { sender, flow, message, .. } = queue.messages.pop_front()?;
        queue.bytes -= message.len() + OVERHEAD;
        match queue.shares.get_mut(&sender) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = queue.shares.remove(&sender),
        }
        Some((flow, message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use talkplane_sip::Protocol;

    const CALL: &str = "INVITE sip:x SIP/2.0\r\n\r\n<emergency-ind>false</emergency-ind><broadcast-ind>true</broadcast-ind>";
    const EMERGENCY: &str = "INVITE sip:x SIP/2.0\r\n\r\n<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>";

    /// Ten messages of a flood come for each that is handled, in 100 µs. Returns how many turns one of another client's then waits.
    fn wait_behind(
        flood: &str,
        source: Source,
        hosts: u32,
        (own, own_source): (&str, Source),
    ) -> Option<usize> {
        let flow = |host: u32| {
            Flow::new(Protocol::Udp, ([0; 4], 0).into(), (host.to_be_bytes(), 5060).into())
        };
        let (mut control, start, mut sent) = (OverloadControl::default(), Instant::now(), 0);
        for turn in 0..60_000 {
            let now = start + Duration::from_micros(100 * turn as u64);
            for _ in 0..10 {
                sent += 1;
                let _ = control.offer(flow(1 + sent % hosts), flood.into(), source, now);
            }
            if turn == 30_000 {
                control.offer(flow(0), own.into(), own_source, now).ok()?;
            }
            assert!(control.len() < 50_000);
            if control.next().is_some_and(|(from, _)| from == flow(0)) {
                return Some(turn - 30_000);
            }
        }
        None
    }

    #[test]
    fn only_a_long_backlog_is_refused_for_its_wait() {
        let flow = Flow::new(Protocol::Tcp, ([0; 4], 0).into(), ([1; 4], 5060).into());
        let (mut control, start) = (OverloadControl::default(), Instant::now());
        let refused = (0..2 * SHORT_BACKLOG as u32).position(|turn| {
            control.offer(flow, CALL.into(), Source::Relay, start + turn * LATE).is_err()
        });
        assert_eq!(refused, Some(SHORT_BACKLOG + 1));
    }

    #[test]
    fn an_emergency_call_passes_every_flood_and_an_ordinary_call_an_unauthenticated_one() {
        let (emergency, call) = ((EMERGENCY, Source::Registered), (CALL, Source::Registered));
        for (flood, source, hosts, own, most_turns) in [
            (CALL, Source::Relay, 1, (EMERGENCY, Source::Relay), 1),
            (CALL, Source::Registered, 100_000, emergency, 1),
            (EMERGENCY, Source::Unauthenticated, 100_000, emergency, 1),
            (EMERGENCY, Source::Registered, 1, emergency, SHORT_BACKLOG + 40),
            (CALL, Source::Unauthenticated, 100_000, call, 1),
            (CALL, Source::Registered, 1, call, 30_000),
            (CALL, Source::Unauthenticated, 3, (CALL, Source::Unauthenticated), 30_000),
        ] {
            let turns = wait_behind(flood, source, hosts, own);
            assert!(
                turns.is_some_and(|turns| turns <= most_turns),
                "{turns:?} behind {source:?} {hosts} {flood}"
            );
        }
    }
}
