//! Packets to and from legs that use SRTP or SRTCP.

use super::leg::Channel;
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{Delivery, Lane, MAX_VOICE, Plaintext, Recipient, Recipients, Template};
use crate::floor::Seat;
use crate::net::Network;
use crate::port::{Port, ROOM};
use crate::srtp_context::SrtpContext;
use crate::transmit::VOICE_BURST;
use arrayvec::ArrayVec;
use std::net::SocketAddr;
use talkplane_srtp::{Error, Kind, Receiver};
use talkplane_wire::{Writer, rtcp, rtp};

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
                opened(reports, datagram, &mut [0; _])?,
                shared,
            ),
            _ if leg.is_end_to_end() => {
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
        let mut packet = ArrayVec::<u8, { rtp::HEADER + MAX_VOICE }>::new();
        let mut header = [0; rtp::HEADER];
        job.header.emit(&mut Writer::new(&mut header));
        let _ =
            packet.try_extend_from_slice(&header).and(packet.try_extend_from_slice(&job.payload));
        let text = Plaintext {
            kind: Kind::Rtp,
            packet: &packet,
            step: job.step,
            ipv6: job.lane.is_ipv6(),
            marks: (Template::HOPS, job.dscp),
        };
        let (roster, mut recipients) = (&self.media.roster, Recipients::default());
        while !job.audience.next_run(job.cursor, roster.listeners.len()).is_empty() {
            let Network { tx, neighbours, template, interface, now, .. } = net;
            if *budget == 0 {
                return false;
            }
            let Some(room) = tx.blank_voice(*now).map(|frames| frames.len()) else { return false };
            // With an empty pool, a burst's worth of listeners lose their copies.
            let most = if room == 0 { VOICE_BURST } else { room };
            while recipients.len() < most
                && *budget > 0
                && let Some(seat) = job.audience.next_run(job.cursor, roster.listeners.len()).next()
            {
                (job.cursor, *budget) = (seat + 1, *budget - 1);
                let Some((listener, sender)) = roster.encrypted_listener(seat, job.lane) else {
                    continue;
                };
                let Some(mac) = neighbours.mac(listener.to.neighbour) else {
                    tx.counters.drop(listener.to.neighbour.why_unknown(), 1);
                    continue;
                };
                let [first, second, .., a, b, c, d, _, _, _, _] = header;
                let prefix = [first, second & 0x80 | listener.payload_type, 0, 0, a, b, c, d];
                recipients.push(Recipient { to: listener.to, mac, sender, prefix });
                *budget = budget.saturating_sub(BATCHED_COST - 1);
            }
            let (owed, frames) = (recipients.len(), tx.unwritten_voice());
            let made = recipients.encrypt(text, template, interface, frames);
            tx.wrote(made);
            tx.counters
                .drop(if room == 0 { Reason::NoBuffer } else { Reason::Oversize }, owed - made);
        }
        true
    }
}
