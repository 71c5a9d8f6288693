//! The frames that the made-up site's clients send, and the copies that they should get.

use super::srtp::{self, TAG};
use super::{FORMAT, GATEWAY, GATEWAY_MAC, HEADERS, PAYLOAD_TYPE, SERVER, Site};
use std::net::SocketAddr;
use talkplane_dataplane::port::{Capabilities, Frame};
use talkplane_srtp::Sender;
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

fn emitted(emit: impl FnOnce(&mut Writer)) -> Vec<u8> {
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

impl Site {
    /// Makes up a talker's payload. Each talker says something else, so a copy that reaches the wrong
    /// call is noticed.
    fn words_of(&self, talker: usize, frame_len: usize) -> Vec<u8> {
        let mut rng = fastrand::Rng::with_seed(talker as u64);
        (HEADERS + self.tag_len()..frame_len).map(|_| rng.u8(..)).collect()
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
        let [source, destination] = [self.client(leg), self.server(leg)]
            .map(|voice| SocketAddr::new(voice.ip(), voice.port() + 1));
        let mut message = floor_message(kind);
        if let Some(keys) = keys {
            let len = message.len();
            message.resize(len + talkplane_srtp::OVERHEAD, 0);
            message = keys.protect(&mut message, len, 1).unwrap_or_default().into();
        }
        emitted(|out| {
            Datagram { source, destination, payload: &message }.emit_frame(GATEWAY_MAC, server, out)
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
        let leg = self
            .leg_at(datagram.destination)
            .filter(|leg| (self.first_leg..self.end_leg()).contains(leg))?;
        let talker = leg - (leg - self.first_leg) % self.legs_per_call();
        let header = rtp::Header::parse(datagram.payload).unwrap_or_default().0;
        let words = self.words_of(talker, frame_len);
        let packet = match self.voice_keys(leg) {
            None => voice_packet(talker, header.sequence, &words),
            // Such a listener gets the call's continuous stream, whose clock is the server's.
            Some(keys) => {
                let ssrc = Ssrc(((leg - self.first_leg) / self.legs_per_call()) as u32);
                let own = rtp::Header { payload_type: PAYLOAD_TYPE, ssrc, ..header };
                let plain = [emitted(|out| own.emit(out)), words].concat();
                srtp::expected_copy(&keys.send, plain, header.sequence, rounds)
            }
        };
        let expected = emitted(|out| {
            let destination = if server.routes { Mac::default() } else { GATEWAY_MAC };
            ethernet::Header {
                destination,
                source: server.mac,
                vlan: None,
                ether_type: ethernet::IPV4,
            }
            .emit(out);
            Datagram { source: self.server(leg), destination: self.client(leg), payload: &packet }
                .emit(64, dscp, out);
        });
        Some(frame == expected && leg != talker)
    }
}

/// The made-up gateway's ARP reply.
pub(crate) fn gateway_frame(server: Mac) -> Vec<u8> {
    gateway_frame_from(GATEWAY_MAC, Some(server))
}

/// A gateway's ARP reply to the server, or its request if it does not know the server yet.
pub(crate) fn gateway_frame_from(gateway: Mac, server: Option<Mac>) -> Vec<u8> {
    emitted(|out| {
        let operation =
            if server.is_some() { arp::Operation::Reply } else { arp::Operation::Request };
        ethernet::Header {
            destination: server.unwrap_or(Mac::BROADCAST),
            source: gateway,
            vlan: None,
            ether_type: ethernet::ARP,
        }
        .emit(out);
        arp::Packet {
            operation,
            sender: (gateway, GATEWAY),
            target: (server.unwrap_or_default(), SERVER),
        }
        .emit(out);
    })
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
        let index = self.round as u16;
        let ([a, b], [c, d, e, f]) =
            (index.to_be_bytes(), (u32::from(index) * FORMAT.frame_ticks()).to_be_bytes());
        bytes[SEQUENCE_AND_TIMESTAMP].copy_from_slice(&[a, b, c, d, e, f]);
        let unchanged = Sum::of(&[!first[UDP_CHECKSUM], !first[UDP_CHECKSUM + 1]]);
        let change = match self.senders.get(self.next) {
            None => Sum::of(&[a, b, c, d, e, f]),
            Some(sender) => srtp::protect(sender, &mut bytes[RTP_AT..], &first[RTP_AT..]),
        };
        bytes[UDP_CHECKSUM..][..2].copy_from_slice(&(unchanged + change).udp_checksum());

        self.next += 1;
        if self.next * self.frame_len == self.frames.len() {
            (self.next, self.round) = (0, self.round + 1);
        }
    }
}
