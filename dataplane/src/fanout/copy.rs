//! The innermost loop: a plain copy of one packet for each listener.

use super::envelope::{Envelope, Ipv4Stamp, Stamp, TAGGED, UNTAGGED};
use super::job::MAX_VOICE_OVER_IPV6;
use super::{Delivery, Listener, Packet};
use crate::counters::{Counters, Reason};
use crate::floor::Seat;
use crate::net::{Hop, Network};
use crate::port::{Frame, Port};
use talkplane_wire::rtp;

/// Copies the next slice of a delivery to those of `listeners` that it is for. True when there is
/// none left to copy, and false if the budget ran out or the port is full.
#[inline(always)]
pub(crate) fn copy_voice<P: Port>(
    net: &mut Network<P>,
    listeners: &mut [Listener],
    hop_limit: u8,
    job: &mut Delivery,
    budget: &mut usize,
) -> bool {
    let Network { tx, neighbours, template, interface, now, .. } = net;
    let Some(envelope) = template.envelope(interface, job.lane.is_ipv6(), (hop_limit, job.dscp))
    else {
        tx.counters.drop(Reason::NoRoute, copies_left(listeners, job));
        return true;
    };
    if job.lane.is_ipv6() && job.packet.len() > rtp::HEADER + MAX_VOICE_OVER_IPV6 {
        tx.counters.drop(Reason::Oversize, copies_left(listeners, job));
        return true;
    }
    loop {
        let seats = job.audience.next_run(job.cursor, listeners.len());
        if seats.is_empty() {
            return true;
        } else if *budget == 0 || tx.blank_voice(*now).is_none() {
            return false;
        }
        let listeners = &mut listeners[seats.start..seats.end.min(seats.start + *budget)];
        let (frames, counters) = tx.unwritten_voice();
        let mut run = Run { delivery: job, listeners, hops: neighbours.hops(), frames, counters };
        let (done, copies) = match envelope.stamp_offset() {
            Some(UNTAGGED) => run.over_ipv4::<UNTAGGED>(envelope),
            Some(TAGGED) => run.over_ipv4::<TAGGED>(envelope),
            _ => run.enclose(envelope),
        };
        tx.wrote(copies);
        (job.cursor, *budget) = (seats.start + done, *budget - done);
    }
}

/// How many of `listeners` a delivery is still owed to.
#[cold]
fn copies_left(listeners: &[Listener], job: &Delivery) -> usize {
    let seats = (0..).map(Seat).zip(listeners).skip(job.cursor);
    seats
        .filter(|(seat, listener)| listener.lane == job.lane && job.audience.includes(*seat))
        .count()
}

/// Some listeners of one delivery, and blank frames for them.
struct Run<'a, F> {
    delivery: &'a Delivery,
    listeners: &'a mut [Listener],
    hops: &'a [Hop],
    frames: &'a mut [F],
    counters: &'a mut Counters,
}

impl<F: Frame> Run<'_, F> {
    /// Makes the copies in the quickest way that the packet's length allows.
    #[inline(always)]
    fn over_ipv4<const IP_AT: usize>(&mut self, envelope: Envelope) -> (usize, usize) {
        match (self.delivery.packet.tail(), self.delivery.packet.tail()) {
            (Some(tail), _) => self.stamp::<IP_AT, { Packet::SHORT_TAIL }>(envelope, tail),
            (_, Some(tail)) => self.stamp::<IP_AT, { Packet::MEDIUM_TAIL }>(envelope, tail),
            _ => self.enclose(envelope),
        }
    }

    /// Makes the usual copies. On its own the loop has every register.
    #[inline(never)]
    fn stamp<const IP_AT: usize, const TAIL: usize>(
        &mut self,
        envelope: Envelope,
        tail: &[u8; TAIL],
    ) -> (usize, usize) {
        let stamp = Ipv4Stamp::<IP_AT, TAIL>::new(envelope, &self.delivery.packet, tail);
        match self.delivery.step {
            0 => self.for_each_listener(0, &stamp),
            step => self.for_each_listener(step, &stamp),
        }
    }

    /// Makes copies of any length, over either IP version, with or without checksum offload.
    #[inline(never)]
    fn enclose(&mut self, envelope: Envelope) -> (usize, usize) {
        let (packet, layout) = (&self.delivery.packet, &envelope.layout.clone());
        let envelope = Envelope { layout, ..envelope };
        self.for_each_listener(self.delivery.step, &(envelope, packet))
    }

    /// Makes each listener's copy. Returns how many listeners were dealt with, and how many copies
    /// were made.
    #[inline(always)]
    fn for_each_listener(&mut self, step: u16, stamp: &impl Stamp) -> (usize, usize) {
        let (lane, first_word) = (self.delivery.lane, self.delivery.packet.first_word());
        let (listeners, frames, hops) = (&mut *self.listeners, &mut *self.frames, self.hops);
        if frames.is_empty() {
            std::hint::cold_path();
            for listener in listeners.iter_mut().filter(|listener| listener.lane == lane) {
                listener.next_sequence(step);
                self.counters.drop(Reason::NoBuffer, 1);
            }
            return (listeners.len(), 0);
        }
        let (all, room) = (listeners.len(), frames.len());
        let (mut listeners, mut frames) = (listeners.iter_mut(), frames.iter_mut());
        while frames.len() > 0
            && let Some(listener) = listeners.next()
        {
            if listener.lane != lane {
                continue;
            }
            let mut word = first_word | u32::from(listener.payload_type) << 8;
            if step != 0 {
                word = word & 0xffff | u32::from(listener.next_sequence(step).swap_bytes()) << 16;
            }
            let hop = hops.get(listener.to.neighbour.index()).filter(|hop| hop.is_known());
            let Some(&hop) = hop else {
                std::hint::cold_path();
                self.counters.drop(listener.to.neighbour.why_unknown(), 1);
                continue;
            };
            if let Some(frame) = frames.next() {
                stamp.apply(frame, word, &listener.to, hop);
            }
        }
        (all - listeners.len(), room - frames.len())
    }
}
