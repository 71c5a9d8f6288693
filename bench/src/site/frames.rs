//! The frames that the made-up site's clients send, and the copies that they should get.

use super::srtp::{self, TAG};
use super::{
    FORMAT, GATEWAY, GATEWAY_MAC, HEADERS, PAYLOAD_TYPE, SERVER, Site, call_at, next_hop_of,
};
use std::net::{Ipv4Addr, SocketAddr};
use talkplane_dataplane::port::{Capabilities, Frame};
use talkplane_dataplane::table::Multicast;
use talkplane_srtp::Sender;
use talkplane_wire::amr::NO_MODE_REQUEST;
use talkplane_wire::app::Builder;
use talkplane_wire::app::floor::Kind;
use talkplane_wire::checksum::Sum;
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::rtp::{self, Ssrc};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Writer, arp};

const UDP_CHECKSUM: usize = 40;
const RTP_AT: usize = 42;
const SEQUENCE_AND_TIMESTAMP: std::ops::Range<usize> = 44..50;

pub(crate) fn emitted(emit: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; ethernet::MAX_FRAME];
    let mut out = Writer::new(&mut buffer);
    emit(&mut out);
    out.finish().map(|bytes| bytes.to_vec()).unwrap_or_default()
}

pub(crate) fn floor_message(kind: Kind) -> Vec<u8> {
    emitted(|out| _ = Builder::floor(out, kind, Ssrc(0)))
}

pub(crate) fn voice_packet(leg: usize, index: u16, payload: &[u8]) -> Vec<u8> {
    let timestamp = u32::from(index) * FORMAT.frame_ticks();
    let header = rtp::Header {
        marker: false,
        payload_type: PAYLOAD_TYPE,
        sequence: index,
        timestamp,
        ssrc: Ssrc(leg as u32),
    };
    [&emitted(|out| header.emit(out)), payload].concat()
}

/// Makes up a talker's payload. Each talker says something else, so a copy that reaches the wrong
/// call is noticed.
pub(crate) fn words(talker: usize, len: usize) -> Vec<u8> {
    let mut words = vec![0; len];
    fastrand::Rng::with_seed(talker as u64).fill(&mut words);
    // A mode request would not be passed on.
    words.iter_mut().take(1).for_each(|first| *first |= NO_MODE_REQUEST << 4);
    words
}

impl Site {
    fn words_of(&self, talker: usize, frame_len: usize) -> Vec<u8> {
        words(talker, frame_len.saturating_sub(HEADERS + self.tag_len()))
    }

    fn tag_len(&self) -> usize {
        if self.has_srtp { TAG } else { 0 }
    }

    /// The frame that carries a talker's `index`th packet.
    pub(crate) fn voice_frame(
        &self,
        leg: usize,
        index: u16,
        payload: &[u8],
        server: Mac,
    ) -> Vec<u8> {
        let datagram = Datagram {
            source: self.client(leg),
            destination: self.server(leg),
            payload: &voice_packet(leg, index, payload),
        };
        emitted(|out| datagram.emit_frame(GATEWAY_MAC, server, out))
    }

    pub(crate) fn floor_frame(
        &self,
        leg: usize,
        kind: Kind,
        server: Mac,
        keys: Option<&Sender>,
    ) -> Vec<u8> {
        let mut message = floor_message(kind);
        if let Some(keys) = keys {
            let len = message.len();
            message.resize(len + talkplane_srtp::OVERHEAD, 0);
            message = keys.protect(&mut message, len, 1).unwrap_or_default().into();
        }
        self.control_frame(leg, &message, server)
    }

    /// The frame that carries a talker's first packet.
    #[cfg(feature = "dpdk")]
    pub(crate) fn first_frame<const LEN: usize>(&self, talker: usize, server: Mac) -> [u8; LEN] {
        let frame = self.voice_frame(talker, 0, &self.words_of(talker, LEN), server);
        frame.try_into().unwrap_or([0; LEN])
    }

    /// The frame that carries a leg's RTCP receiver report, once it has heard packet `index`.
    #[cfg(feature = "dpdk")]
    pub(crate) fn report_frame(&self, leg: usize, index: u16, server: Mac) -> Vec<u8> {
        use talkplane_wire::rtcp::{Report, emit_receiver_report};
        let ssrc = Ssrc((leg - self.place_of(leg).1) as u32);
        let report = Report { ssrc, highest_sequence: index.into(), ..Default::default() };
        let packet = emitted(|out| emit_receiver_report(Ssrc(leg as u32), Some(report), out));
        self.control_frame(leg, &packet, server)
    }

    /// A frame between a leg's odd ports, which floor control and RTCP share.
    fn control_frame(&self, leg: usize, payload: &[u8], server: Mac) -> Vec<u8> {
        let [source, destination] = [self.client(leg), self.server(leg)]
            .map(|voice| SocketAddr::new(voice.ip(), voice.port() + 1));
        emitted(|out| {
            Datagram { source, destination, payload }.emit_frame(GATEWAY_MAC, server, out)
        })
    }

    /// Compares a copy of a [`Talkers`] frame with one built from nothing, by other code than the worker's.
    ///
    /// `None` if the frame is not for a voice socket in this block. No talker has sent more than
    /// `rounds` packets.
    #[cold]
    pub(crate) fn judge_copy(
        &self,
        frame: &[u8],
        frame_len: usize,
        server: Capabilities,
        dscp: u8,
        rounds: u64,
    ) -> Option<bool> {
        let Ok((_, datagram)) = Datagram::parse_frame(frame, false) else { return Some(false) };
        if datagram.destination.ip().is_multicast() {
            return self.judge_multicast(frame, &datagram, frame_len, server, dscp);
        }
        let leg = self
            .leg_at(datagram.destination)
            .filter(|leg| (self.first_leg..self.end_leg()).contains(leg))?;
        let header = rtp::Header::parse(datagram.payload).unwrap_or_default().0;
        // The second seat talks where the floor changes hands.
        let first = leg - self.place_of(leg).1;
        let talker = if header.ssrc == Ssrc(first as u32 + 1) { first + 1 } else { first };
        let words = self.words_of(talker, frame_len);
        let packet = match self.voice_keys(leg) {
            None => voice_packet(talker, header.sequence, &words),
            // Such a listener gets the call's continuous stream, whose clock is the server's.
            Some(keys) => {
                let ssrc = Ssrc(self.place_of(leg).0 as u32);
                let own = rtp::Header { payload_type: PAYLOAD_TYPE, ssrc, ..header };
                let plain = [emitted(|out| own.emit(out)), words].concat();
                srtp::expected_copy(&keys.send, plain, header.sequence, rounds)
            }
        };
        let copy =
            Datagram { source: self.server(leg), destination: self.client(leg), payload: &packet };
        Some(frame == frame_from(server, &copy, dscp) && leg != talker)
    }

    /// Does the same for a copy on a bearer, whose stream has the server's numbers.
    fn judge_multicast(
        &self,
        frame: &[u8],
        datagram: &Datagram,
        frame_len: usize,
        server: Capabilities,
        dscp: u8,
    ) -> Option<bool> {
        let SocketAddr::V4(group) = datagram.destination else { return None };
        let call = call_at(*group.ip(), group.port())?
            .checked_sub(self.number_of(0))
            .filter(|&call| call < self.calls)?;
        let header = rtp::Header::parse(datagram.payload).unwrap_or_default().0;
        let own = rtp::Header {
            payload_type: Multicast::PAYLOAD_TYPE,
            ssrc: Ssrc(self.leg(call, 0) as u32),
            ..header
        };
        let packet =
            [emitted(|out| own.emit(out)), self.words_of(self.leg(call, 0), frame_len)].concat();
        let source = SocketAddr::new(SERVER.into(), datagram.source.port());
        Some(
            frame
                == frame_from(
                    server,
                    &Datagram { source, destination: self.bearer(call), payload: &packet },
                    dscp,
                ),
        )
    }
}

/// The frame in which the server should send a datagram.
fn frame_from(server: Capabilities, datagram: &Datagram, dscp: u8) -> Vec<u8> {
    let destination = match datagram.destination.ip() {
        group if group.is_multicast() => Mac::of_multicast(group),
        _ if server.routes => Mac::default(),
        host => next_hop_of(host),
    };
    emitted(|out| {
        ethernet::Header {
            destination,
            source: server.mac,
            vlan: None,
            ether_type: ethernet::IPV4,
        }
        .emit(out);
        datagram.emit(64, dscp, out);
    })
}

/// The made-up gateway's ARP reply.
pub(crate) fn gateway_frame(server: Mac) -> Vec<u8> {
    arp_frame((GATEWAY_MAC, GATEWAY), server)
}

/// The reply to the server's ARP request, from the gateway or a neighbour.
#[cfg(feature = "dpdk")]
pub(crate) fn arp_reply(request: &[u8]) -> Option<Vec<u8>> {
    let request = arp::Packet::parse(ethernet::Header::parse(request).ok()?.1).ok()?;
    let (host, server) = (request.target.1, request.sender.0);
    Some(arp_frame((next_hop_of(host.into()), host), server))
}

fn arp_frame(sender: (Mac, Ipv4Addr), server: Mac) -> Vec<u8> {
    emitted(|out| {
        let (source, ether_type) = (sender.0, ethernet::ARP);
        ethernet::Header { destination: server, source, vlan: None, ether_type }.emit(out);
        arp::Packet { operation: arp::Operation::Reply, sender, target: (server, SERVER) }
            .emit(out);
    })
}

/// Turns a talker's first frame into the one that carries its `index`th packet.
#[inline]
pub(crate) fn number_frame(frame: &mut [u8], index: u16) {
    let numbers = numbers_of(index);
    frame[SEQUENCE_AND_TIMESTAMP].copy_from_slice(&numbers);
    add_to_checksum(frame, Sum::of(&numbers));
}

/// The sequence number and timestamp of a talker's `index`th packet.
#[inline]
fn numbers_of(index: u16) -> [u8; 6] {
    let ([a, b], [c, d, e, f]) =
        (index.to_be_bytes(), (u32::from(index) * FORMAT.frame_ticks()).to_be_bytes());
    [a, b, c, d, e, f]
}

#[inline]
fn add_to_checksum(frame: &mut [u8], change: Sum) {
    let unchanged = Sum::of(&[!frame[UDP_CHECKSUM], !frame[UDP_CHECKSUM + 1]]);
    frame[UDP_CHECKSUM..][..2].copy_from_slice(&(unchanged + change).udp_checksum());
}

/// Some calls' talkers, who take turns in a shuffled order for ever.
pub(crate) struct Talkers {
    /// Each talker's first frame, end to end.
    frames: Vec<u8>,
    frame_len: usize,
    /// Each talker's key, if the site has SRTP.
    senders: Vec<Sender>,
    next: usize,
    round: u64,
}

impl Talkers {
    pub(crate) fn new(
        site: &Site,
        calls: impl Iterator<Item = usize>,
        frame_len: usize,
        server: Mac,
    ) -> Self {
        let mut talkers: Vec<_> = calls.map(|call| site.leg(call, 0)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut talkers);
        let frame = |&talker: &usize| {
            let payload = [site.words_of(talker, frame_len), vec![0; site.tag_len()]].concat();
            site.voice_frame(talker, 0, &payload, server)
        };
        let keys = talkers.iter().filter_map(|&talker| site.voice_keys(talker));
        Self {
            frames: talkers.iter().flat_map(frame).collect(),
            frame_len,
            senders: keys
                .map(|keys| Sender::new(&keys.receive, talkplane_srtp::Kind::Rtp))
                .collect(),
            next: 0,
            round: 0,
        }
    }

    /// The most packets that any talker has sent.
    pub(crate) fn rounds(&self) -> u64 {
        self.round + 1
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    #[inline]
    pub(crate) fn write_next(&mut self, frame: &mut impl Frame) {
        let Some(bytes) = frame.fill(self.frame_len) else { return };
        let first = &self.frames[self.next * self.frame_len..][..self.frame_len];
        bytes[..first.len()].copy_from_slice(first);
        match self.senders.get(self.next) {
            None => number_frame(bytes, self.round as u16),
            Some(sender) => {
                bytes[SEQUENCE_AND_TIMESTAMP].copy_from_slice(&numbers_of(self.round as u16));
                let change = srtp::protect(sender, &mut bytes[RTP_AT..], &first[RTP_AT..]);
                add_to_checksum(bytes, change);
            }
        }

        self.next += 1;
        if self.next * self.frame_len == self.frames.len() {
            (self.next, self.round) = (0, self.round + 1);
        }
    }
}
