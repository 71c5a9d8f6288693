//! Packets to and from legs that use SRTP or SRTCP.

use super::leg::Channel;
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{Delivery, Lane, Plaintext, Recipient, Recipients, Template};
use crate::floor::Seat;
use crate::net::Network;
use crate::port::{Port, ROOM};
use crate::srtp_context::SrtpContext;
use crate::table::Ssrc;
use crate::transmit::VOICE_BURST;
use std::net::SocketAddr;
use talkplane_srtp::{Error, Kind, Receiver};
use talkplane_wire::rtcp;

/// The cost of encrypting for one listener alone, in plain copies.
pub(super) const COST: usize = 8;
/// The cost of encrypting for one listener of a burst, in plain copies.
pub(super) const BATCHED_COST: usize = 4;

fn opened<'a>(
    receiver: &Receiver,
    datagram: &[u8],
    buffer: &'a mut [u8; ROOM],
) -> Result<&'a [u8], Reason> {
    let packet = buffer.get_mut(..datagram.len()).ok_or(Reason::Oversize)?;
    packet.copy_from_slice(datagram);
    receiver.unprotect(packet).map_err(|error| {
        if error == Error::Replayed { Reason::Replayed } else { Reason::Unauthentic }
    })
}

impl Call {
    /// Handles RTP or RTCP from a leg that has keys, or whose voice is protected end to end.
    #[inline(never)]
    pub(super) fn receive_protected<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        datagram: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let leg = self.media.roster.leg(seat).ok_or(Reason::UnknownSender)?;
        let is_voice = channel == Channel::Audio && !rtcp::is_rtcp(datagram);
        // Before its keys are looked at, which would cost a cache miss.
        if is_voice && leg.is_end_to_end() {
            return self.receive_end_to_end(seat, source, datagram, shared);
        }
        let SrtpContext { floor, voice, tunnel } = leg.srtp().unwrap_or(SrtpContext::NONE);
        if is_voice {
            return match (voice, tunnel) {
                (_, Some(tunnel)) => self.receive_tunnelled(
                    seat,
                    source,
                    opened(&tunnel.receiver, datagram, &mut [0; _])?,
                    shared,
                ),
                (Some((voice, _)), _) => self.receive_voice(
                    seat,
                    source,
                    opened(&voice.receiver, datagram, &mut [0; _])?,
                    shared,
                ),
                _ => self.receive_voice(seat, source, datagram, shared),
            };
        }
        // Floor control shares its port with the voice's reports, which have another key or none.
        let is_message = datagram.get(1) == Some(&rtcp::APP);
        match (floor, voice) {
            (Some(floor), _) if is_message || floor.receiver.is_named_by(datagram) => self
                .receive_rtcp(
                    seat,
                    channel,
                    source,
                    opened(&floor.receiver, datagram, &mut [0; _])?,
                    shared,
                ),
            (None, _) if is_message => self.receive_rtcp(seat, channel, source, datagram, shared),
            // As if on the voice's port, where no floor message counts.
            (_, Some((_, reports))) => self.receive_rtcp(
                seat,
                Channel::Audio,
                source,
                opened(&reports.receiver, datagram, &mut [0; _])?,
                shared,
            ),
            _ if leg.is_end_to_end() => {
                // SRTCP leaves the sender's SSRC in the clear.
                let reporter = datagram.get(4..).and_then(<[u8]>::first_chunk);
                let reporter = reporter.map(|&ssrc| Ssrc(u32::from_be_bytes(ssrc)));
                self.media.note_report_source(seat, source, reporter, shared.net.now);
                shared.net.tx.counters.add(Count::Reports, 1);
                self.media.heard_from(seat, shared);
                Ok(())
            }
            _ => self.receive_rtcp(seat, Channel::Audio, source, datagram, shared),
        }
    }

    /// Encrypts the next slice of a delivery for each of its listeners. True when there is none left.
    #[inline(never)]
    pub(super) fn deliver_encrypted<P: Port>(
        &mut self,
        job: &mut Delivery,
        net: &mut Network<P>,
        budget: &mut usize,
    ) -> bool {
        if job.lane == Lane::TUNNEL {
            return self.deliver_tunnelled(job, net, budget);
        }
        let text = Plaintext {
            kind: Kind::Rtp,
            packet: job.packet.bytes(),
            step: job.step,
            ipv6: job.lane.is_ipv6(),
            marks: (Template::HOPS, job.dscp),
        };
        let (roster, mut recipients) = (&self.media.roster, Recipients::default());
        while let Some(span) = roster.next_unicast_span(job.cursor) {
            let seats = job.audience.next_run(span.start, span.end);
            if seats.is_empty() {
                job.cursor = span.end;
                continue;
            }
            let Network { tx, neighbours, template, interface, now, .. } = net;
            if *budget == 0 {
                return false;
            }
            let Some(room) = tx.blank_voice(*now).map(|frames| frames.len()) else { return false };
            // With an empty pool, a burst's worth of listeners lose their copies.
            let most = if room == 0 { VOICE_BURST } else { room };
            job.cursor = seats.start;
            for (listener, sender) in roster.keyed_listeners(seats) {
                if recipients.len() == most || *budget == 0 {
                    break;
                }
                let sender = sender.filter(|_| listener.lane == job.lane);
                let cost = sender.map_or(1, |_| BATCHED_COST);
                (job.cursor, *budget) = (job.cursor + 1, budget.saturating_sub(cost));
                let (to, prefix) = (listener.to, job.packet.prefix(listener.payload_type));
                match (sender, neighbours.hop(to.neighbour)) {
                    (Some(sender), Some(hop)) => {
                        recipients.push(Recipient { to, hop, sender, prefix })
                    }
                    (Some(_), None) => tx.counters.drop(to.neighbour.why_unknown(), 1),
                    (None, _) => {}
                }
            }
            let (owed, (frames, _)) = (recipients.len(), tx.unwritten_voice());
            let made = recipients.encrypt(text, template, interface, frames);
            tx.wrote(made);
            tx.counters
                .drop(if room == 0 { Reason::NoBuffer } else { Reason::Oversize }, owed - made);
        }
        true
    }
}
