//! The order in which SIP messages are handled when they come faster than that can be done, and which are refused.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_sip::Flow;
use talkplane_sip::overload::{self, SHORT_BACKLOG};

/// A queue is late when its oldest has waited this long. At twice that, clients over UDP would send again.
const LATE: Duration = Duration::from_millis(200);
const MAX_BYTES: usize = 32 << 20;
/// What a message takes beyond its own bytes.
const OVERHEAD: usize = 128;

/// How well a message's source is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// A core or a partner.
    Relay,
    Registered,
    Stranger,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Urgent,
    /// It finishes work that has begun.
    Continuing,
    New,
    Unknown,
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

#[derive(Default)]
pub(super) struct Triage {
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
    // Anyone can claim an emergency, so a stranger's claim only puts it among the known.
    match (source, overload::calls_for_help(message)) {
        (Source::Stranger, true) => Class::New,
        (Source::Stranger, false) => Class::Unknown,
        (_, true) => Class::Urgent,
        _ if continues() => Class::Continuing,
        _ => Class::New,
    }
}

impl Triage {
    pub(super) fn len(&self) -> usize {
        self.queues.iter().map(|queue| queue.messages.len()).sum()
    }

    /// Gives a message back if it is to be refused. A late queue still takes those who have less than their share of it.
    pub(super) fn offer(
        &mut self,
        flow: Flow,
        message: Vec<u8>,
        source: Source,
        now: Instant,
    ) -> Result<(), Vec<u8>> {
        let class = class_of(&message, source);
        let (queue, sender) = (
            &mut self.queues[class as usize],
            if source == Source::Stranger { (flow.remote.ip(), 0).into() } else { flow.remote },
        );
        let wait = queue
            .messages
            .front()
            .filter(|_| queue.messages.len() > SHORT_BACKLOG)
            .map_or(Duration::ZERO, |oldest| now - oldest.since);
        let has_its_share = || {
            queue
                .shares
                .get(&sender)
                .is_some_and(|count| count * queue.shares.len() >= queue.messages.len() / 2)
        };
        let is_refused = match class {
            _ if queue.bytes + message.len() > MAX_BYTES => true,
            Class::Urgent | Class::Continuing if source == Source::Relay => false,
            Class::Urgent | Class::Continuing => queue.shares.get(&sender) >= Some(&SHORT_BACKLOG),
            Class::New | Class::Unknown => {
                wait > 2 * LATE && queue.shares.len() > SHORT_BACKLOG
                    || (wait > LATE || queue.bytes > MAX_BYTES / 4) && has_its_share()
            }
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

    /// The most important, except that one turn in eight goes to the oldest, so that no class starves.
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
    const HELP: &str = "INVITE sip:x SIP/2.0\r\n\r\n<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>";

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
        let (mut triage, start, mut sent) = (Triage::default(), Instant::now(), 0);
        for turn in 0..60_000 {
            let now = start + Duration::from_micros(100 * turn as u64);
            for _ in 0..10 {
                sent += 1;
                let _ = triage.offer(flow(1 + sent % hosts), flood.into(), source, now);
            }
            if turn == 30_000 {
                triage.offer(flow(0), own.into(), own_source, now).ok()?;
            }
            assert!(triage.len() < 50_000);
            if triage.next().is_some_and(|(from, _)| from == flow(0)) {
                return Some(turn - 30_000);
            }
        }
        None
    }

    #[test]
    fn only_a_long_backlog_is_refused_for_its_wait() {
        let flow = Flow::new(Protocol::Tcp, ([0; 4], 0).into(), ([1; 4], 5060).into());
        let (mut triage, start) = (Triage::default(), Instant::now());
        let refused = (0..2 * SHORT_BACKLOG as u32).position(|turn| {
            triage.offer(flow, CALL.into(), Source::Relay, start + turn * LATE).is_err()
        });
        assert_eq!(refused, Some(SHORT_BACKLOG + 1));
    }

    #[test]
    fn a_call_for_help_passes_every_flood_and_an_ordinary_call_a_strangers() {
        let (help, call) = ((HELP, Source::Registered), (CALL, Source::Registered));
        for (flood, source, hosts, own, most_turns) in [
            (CALL, Source::Relay, 1, (HELP, Source::Relay), 1),
            (CALL, Source::Registered, 100_000, help, 1),
            (HELP, Source::Stranger, 100_000, help, 1),
            (HELP, Source::Registered, 1, help, SHORT_BACKLOG + 40),
            (CALL, Source::Stranger, 100_000, call, 1),
            (CALL, Source::Registered, 1, call, 30_000),
            (CALL, Source::Stranger, 3, (CALL, Source::Stranger), 30_000),
        ] {
            let turns = wait_behind(flood, source, hosts, own);
            assert!(
                turns.is_some_and(|turns| turns <= most_turns),
                "{turns:?} behind {source:?} {hosts} {flood}"
            );
        }
    }
}
