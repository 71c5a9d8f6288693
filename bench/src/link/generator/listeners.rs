//! The listeners on one of the generator's cores. They count every copy, and time and check a sample.

use super::Stamps;
use crate::link::trial::Heard;
use crate::link::workload::{STAMP, Workload};
use crate::site::{self, PAYLOAD_TYPE, Site};
use std::net::{Ipv4Addr, SocketAddr};
use talkplane_dataplane::Dscp;
use talkplane_dataplane::table::Multicast;
use talkplane_srtp::{Kind, Receiver};
use talkplane_wire::udp::{self, Datagram};
use talkplane_wire::{ethernet, rtp};

/// One stream in this many is timed, without SRTP and with it. Both are prime, so that every seat has its turn.
const PROBE_EVERY: [usize; 2] = [61, 509];
/// One copy in this many is checked byte for byte. With SRTP, one timed copy in [`CHECK_PROBES_EVERY`] is.
const CHECK_EVERY: u64 = 1021;
const CHECK_PROBES_EVERY: u64 = 16;
/// How far back a sequence number may lie before the stream counts as having jumped ahead (RFC 3550 A.1).
const MAX_MISORDER: u16 = 100;

/// The last sequence number of a stream, and which of the 16 up to it have come.
#[derive(Clone, Copy, Default)]
struct Window {
    last: u16,
    seen: u16,
}

#[derive(Debug, PartialEq, Eq)]
enum Order {
    Next,
    Late,
    Repeated,
}

impl Window {
    #[inline(always)]
    fn admit(&mut self, sequence: u16) -> Order {
        let behind = self.last.wrapping_sub(sequence);
        if behind > MAX_MISORDER || self.seen == 0 {
            let ahead = sequence.wrapping_sub(self.last);
            *self = Self { last: sequence, seen: self.seen.unbounded_shl(ahead.into()) | 1 };
            return Order::Next;
        }
        let bit = 1_u16.unbounded_shl(behind.into());
        let order = if self.seen & bit == 0 { Order::Late } else { Order::Repeated };
        self.seen |= bit;
        order
    }
}

/// A stream that is timed.
struct Probe {
    keys: Option<Box<Receiver>>,
    last_latency: Option<u64>,
}

/// A stream is a listener's leg, or with multicast a call. RSS keeps each on one core.
pub(super) struct Listeners {
    workload: Workload,
    blocks: Vec<Site>,
    /// The last block as if over IPv4, which finds a leg by the end of its address.
    finder: Site,
    frame_len: usize,
    udp_at: usize,
    windows: Vec<Window>,
    probes: Vec<Probe>,
    pub(super) heard: Heard,
}

impl Listeners {
    pub(super) fn new(workload: Workload, blocks: &[Site], frame_len: usize) -> Self {
        let mut finder = blocks[blocks.len() - 1];
        finder.is_ipv6 = false;
        let streams =
            if workload.multicast { finder.number_of(finder.calls) } else { finder.end_leg() };
        // The first leg is a talker's, so the probes begin with the second.
        let first = usize::from(!workload.multicast);
        let probe = |leg| Probe {
            keys: finder.voice_keys(leg).map(|keys| Box::new(Receiver::new(&keys.send, Kind::Rtp))),
            last_latency: None,
        };
        let probes =
            (first..streams).step_by(PROBE_EVERY[usize::from(workload.srtp)]).map(probe).collect();
        let (windows, udp_at) = (vec![Window::default(); streams], workload.udp_at());
        Self {
            workload,
            blocks: blocks.into(),
            finder,
            frame_len,
            udp_at,
            windows,
            probes,
            heard: Heard::default(),
        }
    }

    /// Forgets all that came before a trial.
    pub(super) fn begin(&mut self) {
        self.windows.fill(Window::default());
        self.probes.iter_mut().for_each(|probe| probe.last_latency = None);
        self.heard = Heard::default();
    }

    /// Takes in a frame that came at `now`. False if it is no copy of voice.
    #[inline(always)]
    pub(super) fn hear(&mut self, frame: &[u8], now: u32) -> bool {
        let Some(&[a, b, c, d, _, _, high, low, _, _, _, _, _, kind, e, f]) =
            frame.get(self.udp_at - 4..).and_then(<[u8]>::first_chunk)
        else {
            return false;
        };
        let (host, port) = (Ipv4Addr::new(a, b, c, d), u16::from_be_bytes([high, low]));
        let (stream, payload_type) = if self.workload.multicast {
            (site::call_at(host, port), Multicast::PAYLOAD_TYPE)
        } else {
            (self.finder.leg_at((host, port).into()), PAYLOAD_TYPE)
        };
        let Some(stream) =
            stream.filter(|&stream| stream < self.windows.len() && kind & 0x7f == payload_type)
        else {
            return false;
        };
        match self.windows[stream].admit(u16::from_be_bytes([e, f])) {
            Order::Next => {}
            Order::Late => self.heard.reordered += 1,
            Order::Repeated => {
                self.heard.duplicates += 1;
                return true;
            }
        }
        let place = stream.wrapping_sub(usize::from(!self.workload.multicast));
        if self.workload.srtp {
            if place.is_multiple_of(PROBE_EVERY[1]) {
                self.probe(place / PROBE_EVERY[1], stream, frame, now);
            }
        } else {
            if place.is_multiple_of(PROBE_EVERY[0]) {
                self.probe(place / PROBE_EVERY[0], stream, frame, now);
            }
            if self.heard.copies.is_multiple_of(CHECK_EVERY) {
                self.check(stream, frame, frame.get(self.udp_at + udp::HEADER..));
            }
        }
        self.heard.copies += 1;
        true
    }

    /// Times a copy, after decrypting it if need be.
    #[inline(never)]
    fn probe(&mut self, index: usize, stream: usize, frame: &[u8], now: u32) {
        let Some(probe) = self.probes.get_mut(index) else { return };
        let (mut packet, mut buffer) = (frame.get(self.udp_at + udp::HEADER..), Vec::new());
        if let Some(keys) = &probe.keys {
            buffer.extend(packet.unwrap_or_default());
            packet = keys.unprotect(&mut buffer).ok();
        }
        let stamp =
            packet.and_then(|packet| packet.get(rtp::HEADER + STAMP.start..)?.first_chunk());
        let needs_check =
            self.workload.srtp && self.heard.latency.len().is_multiple_of(CHECK_PROBES_EVERY);
        if let Some(&stamp) = stamp {
            let latency = Stamps::nanos_between(u32::from_be_bytes(stamp), now);
            self.heard.latency.saturating_record(latency);
            if let Some(last) = probe.last_latency.replace(latency) {
                self.heard.jitter.saturating_record(latency.abs_diff(last));
            }
        }
        if needs_check || stamp.is_none() {
            self.check(stream, frame, packet);
        }
    }

    #[cold]
    fn check(&mut self, stream: usize, frame: &[u8], packet: Option<&[u8]>) {
        self.heard.checked += 1;
        self.heard.wrong +=
            u64::from(packet.and_then(|packet| self.is_right(stream, frame, packet)) != Some(true));
    }

    /// Whether a copy's headers, checksums and words are what its listener should get. `packet` is its plain RTP.
    fn is_right(&self, stream: usize, frame: &[u8], packet: &[u8]) -> Option<bool> {
        let (link, (ip, datagram)) =
            (ethernet::Header::parse(frame).ok()?.0, Datagram::parse_frame(frame, true).ok()?);
        let (block, leg) = if self.workload.multicast {
            let block = self.blocks.iter().find(|block| stream < block.number_of(block.calls))?;
            (block, block.leg(stream - block.number_of(0), 1))
        } else {
            (self.blocks.iter().find(|block| stream < block.end_leg())?, stream)
        };
        let (call, seat) = block.place_of(leg);
        let server = self.workload.server_of(block, leg);
        let ends = if self.workload.multicast {
            [SocketAddr::new(server.ip(), datagram.source.port()), block.bearer(call)]
        } else {
            [server, block.client(leg)]
        };
        let mut words = rtp::Header::parse(packet).ok()?.1.to_vec();
        words.get_mut(STAMP)?.fill(0);
        Some(
            frame.len() == self.frame_len
                && link.vlan.map(|tag| tag.id) == self.workload.vlan
                && ip.dscp == Dscp::default().normal
                && [datagram.source, datagram.destination] == ends
                && seat > 0
                && words == self.workload.words_of(leg - seat, self.frame_len),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::Order::*;
    use super::*;

    #[test]
    fn late_and_repeated_copies_are_told_apart_across_a_wrap() {
        let mut window = Window::default();
        let orders =
            [65534, 0, 65535, 65535, 0, 1, 40_000, 40_001].map(|sequence| window.admit(sequence));
        assert_eq!(orders, [Next, Next, Late, Repeated, Repeated, Next, Next, Next]);
    }
}
