//! Voice between the workers of a cascaded call.
//!
//! Each talker's RTP packet travels whole, as the payload of the trunk's one encrypted stream. That stream's
//! contributing source names the talker, and its payload type the format. So voice is converted and mixed only
//! once, on the worker that has the listener.

use super::leg::{Channel, Leg};
use super::voice::split_end_to_end;
use super::{Call, Shared, protected};
use crate::counters::Reason;
use crate::fanout::{Delivery, Label, Lane, Template};
use crate::floor::Seat;
use crate::net::Network;
use crate::port::{Port, ROOM};
use crate::table::{Format, Ssrc};
use std::net::SocketAddr;
use talkplane_wire::{Writer, rtp};

/// The first byte of a tunnel's packets: version 2, with one contributing source.
const FIRST: u8 = 0x81;
/// The formats, by payload type. Nodes of different releases share calls, so a format keeps its
/// place for good.
const FORMATS: [Format; Format::SUPPORTED.len()] = [
    Format::AmrWb,
    Format::AmrWbAligned,
    Format::Opus,
    Format::Pcma,
    Format::Pcmu,
    Format::G722,
    Format::AmrNb,
    Format::AmrNbAligned,
];
/// The payload type's bit for voice that is protected end to end.
const END_TO_END: u8 = 0x20;

/// Writes a delivery as a tunnel's packet, and returns its length. The sequence number and the
/// timestamp are left to the key's sender.
fn wrap(job: &Delivery, ssrc: Ssrc, buffer: &mut [u8; ROOM]) -> usize {
    let Label { talker, format, end_to_end } = job.label;
    let number = FORMATS.iter().take_while(|&&other| other != format).count() as u8;
    let (payload_type, mut out) =
        (number | if end_to_end { END_TO_END } else { 0 }, Writer::new(buffer));
    rtp::Header { payload_type, ssrc, ..Default::default() }.emit(&mut out);
    let len = out.u32(talker.0).bytes(job.packet.bytes()).position();
    buffer[0] = FIRST;
    len
}

fn unwrap(packet: &[u8]) -> Option<(Label, &[u8])> {
    let (&[FIRST, number, .., a, b, c, d], inner) =
        packet.split_first_chunk::<{ rtp::HEADER + 4 }>()?
    else {
        return None;
    };
    let format = *FORMATS.get(usize::from(number & !END_TO_END))?;
    let talker = Ssrc(u32::from_be_bytes([a, b, c, d]));
    Some((Label { talker, format, end_to_end: number & END_TO_END != 0 }, inner))
}

impl Call {
    /// Handles a packet from a tunnel, which has been checked and decrypted.
    pub(super) fn receive_tunnelled<P: Port>(
        &mut self,
        seat: Seat,
        source: SocketAddr,
        packet: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let (label, inner) = unwrap(packet).ok_or(Reason::MalformedRtp)?;
        self.accept(seat, Channel::Audio, (source, label.talker), shared)?;
        if label.end_to_end {
            return self.forward_end_to_end(
                seat,
                label.talker,
                label.format,
                split_end_to_end(inner)?,
                shared,
            );
        }
        let (header, payload) = rtp::Header::parse(inner).map_err(|_| Reason::MalformedRtp)?;
        self.receive_speech(seat, label.format, header, payload, shared)
    }

    /// Sends a delivery down the next few tunnels. True when there is none left.
    pub(super) fn deliver_tunnelled<P: Port>(
        &self,
        job: &mut Delivery,
        net: &mut Network<P>,
        budget: &mut usize,
    ) -> bool {
        let (roster, mut buffer) = (&self.media.roster, [0; ROOM]);
        while let Some(seat) = self.floor.trunks().filter(|seat| seat.index() >= job.cursor).min() {
            let keys = roster.leg(seat).and_then(Leg::srtp).and_then(|keys| keys.tunnel.as_ref());
            let listener = roster
                .listeners
                .get(seat.index())
                .filter(|listener| listener.lane == Lane::TUNNEL && job.audience.includes(seat));
            if let Some((keys, listener)) = keys.zip(listener) {
                if *budget == 0 || net.tx.blank_voice(net.now).is_none() {
                    return false;
                }
                let len = wrap(job, self.media.ssrc, &mut buffer);
                let packet = keys.sender.protect(&mut buffer, len, 1).ok_or(Reason::Oversize);
                if let Err(reason) = packet.and_then(|packet| {
                    net.send_voice(&listener.to, (Template::HOPS, job.dscp), packet)
                }) {
                    net.tx.counters.drop(reason, 1);
                }
                *budget = budget.saturating_sub(protected::COST);
            }
            job.cursor = seat.index() + 1;
        }
        true
    }
}
