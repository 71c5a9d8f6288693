//! Packets to and from legs that use SRTP or SRTCP.

use super::leg::{Channel, Leg};
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{Delivery, Lane, Template};
use crate::floor::Seat;
use crate::net::Network;
use crate::port::{Port, ROOM};
use crate::srtp_context::SrtpContext;
use std::net::SocketAddr;
use talkplane_srtp::{Error, Receiver};
use talkplane_wire::{Writer, rtcp, rtp};

/// The cost of encrypting for one listener, in plain copies.
pub(super) const COST: usize = 8;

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
        let (roster, mut buffer) = (&self.media.roster, [0; ROOM]);
        loop {
            let Some(seat) = job.audience.next_run(job.cursor, roster.listeners.len()).next()
            else {
                return true;
            };
            let (listener, leg) = (&roster.listeners[seat], roster.leg(Seat(seat as u32)));
            if let Some((voice, _)) = leg
                .and_then(Leg::srtp)
                .and_then(|srtp| srtp.voice.as_ref())
                .filter(|_| listener.lane == job.lane)
            {
                if *budget == 0 || net.tx.blank_voice(net.now).is_none() {
                    return false;
                }
                roster.prefetch_keys(seat, |srtp| srtp.voice.as_ref().map(|(voice, _)| voice));
                let mut out = Writer::new(&mut buffer);
                rtp::Header { payload_type: listener.payload_type, ..job.header }.emit(&mut out);
                let len = out.bytes(&job.payload).position();
                let packet =
                    voice.sender.protect(&mut buffer, len, job.step).ok_or(Reason::Oversize);
                if let Err(reason) = packet.and_then(|packet| {
                    net.send_voice(&listener.to, (Template::HOPS, job.dscp), packet)
                }) {
                    net.tx.counters.drop(reason, 1);
                }
                *budget = budget.saturating_sub(COST);
            }
            job.cursor = seat + 1;
        }
    }
}
