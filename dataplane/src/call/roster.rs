//! A call's legs by seat: their addresses, and the lanes that they listen in.

use super::leg::{Admission, Channel, Latch, Leg, Sources};
use crate::counters::Reason;
use crate::fanout::{Lane, Listener, Stream};
use crate::floor::{Participant, Seat};
use crate::net::Network;
use crate::port::Port;
use crate::prefetch::prefetch;
use std::net::SocketAddr;
use talkplane_wire::ip::widen;

/// Empty tables, made on the control side for a call to move into.
pub(crate) struct Seats {
    listeners: Vec<Listener>,
    legs: Vec<Option<Leg>>,
    pub(super) participants: Vec<Option<Participant>>,
}

impl Seats {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            listeners: Vec::with_capacity(capacity),
            legs: Vec::with_capacity(capacity),
            participants: Vec::with_capacity(capacity),
        }
    }
}

#[repr(C)]
pub(super) struct Roster {
    pub(super) listeners: Vec<Listener>,
    legs: Vec<Option<Leg>>,
    /// One bit for each lane that has a listener.
    occupied: u32,
    /// Every listener gets a continuous stream.
    mix: bool,
    population: [u32; Lane::COUNT],
}

impl Roster {
    /// How much of it forwarding reads.
    pub(super) const HOT_BYTES: usize = std::mem::offset_of!(Self, population);

    pub(super) fn new(mix: bool) -> Self {
        Self {
            listeners: Vec::new(),
            legs: Vec::new(),
            occupied: 0,
            mix,
            population: [0; Lane::COUNT],
        }
    }

    pub(super) fn grow(&mut self, seats: &mut Seats) {
        seats.listeners.append(&mut self.listeners);
        seats.legs.append(&mut self.legs);
        std::mem::swap(&mut self.listeners, &mut seats.listeners);
        std::mem::swap(&mut self.legs, &mut seats.legs);
    }

    #[inline]
    pub(super) fn leg(&self, seat: Seat) -> Option<&Leg> {
        self.legs.get(seat.index())?.as_ref()
    }

    #[inline]
    pub(super) fn leg_mut(&mut self, seat: Seat) -> Option<&mut Leg> {
        self.legs.get_mut(seat.index())?.as_mut()
    }

    #[inline]
    pub(super) fn prefetch_leg(&self, seat: Seat) {
        if let (Some(leg), Some(listener)) =
            (self.legs.get(seat.index()), self.listeners.get(seat.index()))
        {
            prefetch(leg, usize::MAX);
            prefetch(listener, usize::MAX);
        }
    }

    pub(super) fn mixes(&self) -> bool {
        self.mix
    }

    #[inline]
    pub(super) fn is_occupied(&self, lane: Lane) -> bool {
        self.occupied >> lane.index() & 1 == 1
    }

    pub(super) fn population(&self, lane: Lane) -> u32 {
        self.population.get(lane.index()).copied().unwrap_or(0)
    }

    #[inline]
    pub(super) fn sources(&self, seat: Seat) -> Option<Sources> {
        let (leg, audio) = (self.leg(seat)?, &self.listeners.get(seat.index())?.to);
        Some(Sources {
            port: audio.local_port(),
            hosts: [audio.host(), leg.floor.host(), leg.signalling],
        })
    }

    pub(super) fn admit<P: Port>(&mut self, admission: &Admission, net: &mut Network<P>) {
        let Admission { seat, remote, audio, local_port, .. } = *admission;
        if seat.index() >= self.legs.len() {
            self.legs.resize_with(seat.index() + 1, || None);
            self.listeners.resize(seat.index() + 1, Listener::default());
        }
        let (old, listener) = (self.legs[seat.index()].take(), &mut self.listeners[seat.index()]);
        let old = old.as_ref();
        let floor = match old {
            Some(old) if !admission.moved => old.floor,
            _ => {
                // The new hops are acquired first, so one that stays the same is not resolved again.
                let floor = net.destination(
                    local_port + 1,
                    remote.floor.map_or(remote.audio, |floor| floor.address),
                );
                let replaced =
                    std::mem::replace(&mut listener.to, net.destination(local_port, remote.audio));
                old.iter()
                    .flat_map(|old| [&old.floor, &replaced])
                    .for_each(|gone| net.forget(gone));
                floor
            }
        };
        listener.payload_type = audio.payload_type & 0x7f;
        self.legs[seat.index()] = Some(Leg {
            id: admission.id,
            floor,
            signalling: widen(remote.signalling),
            floor_ssrc: remote.floor.and_then(|floor| floor.ssrc),
            told: 0,
            last_key: old.and_then(|old| old.last_key),
            meter: old.map(|old| old.meter).unwrap_or_default(),
            format: audio.format,
            local_payload_type: audio.local_payload_type,
            dtmf_payload_type: audio.dtmf_payload_type,
            latches: old
                .filter(|_| !admission.moved && !admission.reopened)
                .map(|old| old.latches)
                .unwrap_or_default(),
            stated_ports: [
                remote.audio.port(),
                remote.floor.map_or(0, |floor| floor.address.port()),
            ],
            has_floor_stream: remote.floor.is_some(),
            legacy: admission.legacy,
            on_bearer: admission.on_bearer,
            held: admission.held,
            paused: old.is_some_and(|old| old.paused),
            talking: old.is_some_and(|old| old.talking),
        });
        self.change(seat, |leg| leg.told = old.map_or(0, |old| old.told));
    }

    pub(super) fn remove<P: Port>(&mut self, seat: Seat, net: &mut Network<P>) {
        if let Some(leg) = self.legs.get_mut(seat.index()).and_then(Option::take) {
            net.forget(&leg.floor);
            net.forget(&self.listeners[seat.index()].to);
            self.move_to(seat, Lane::NONE);
        }
    }

    /// Edits a leg, and puts it in the lane that then suits it.
    pub(super) fn change(&mut self, seat: Seat, edit: impl FnOnce(&mut Leg)) {
        let mix = self.mix;
        let Some(leg) = self.leg_mut(seat) else { return };
        edit(leg);
        // The bearer carries a talker's own voice, so while it talks it hears the others directly.
        let wants_copy = !leg.paused && !leg.held && (!leg.on_bearer || leg.talking);
        let stream =
            if mix || !leg.has_floor_stream { Stream::Continuous } else { Stream::PerTalker };
        let lane = if wants_copy {
            Lane::new(leg.format, stream, leg.floor.is_ipv6())
        } else {
            Lane::NONE
        };
        self.move_to(seat, lane);
    }

    /// Checks a packet's source against the latch, and sets that. True if the destination moved.
    #[inline]
    pub(super) fn latch<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        firm: bool,
        net: &mut Network<P>,
    ) -> Result<bool, Reason> {
        let (Some(Some(leg)), Some(listener)) =
            (self.legs.get_mut(seat.index()), self.listeners.get_mut(seat.index()))
        else {
            return Err(Reason::UnknownSender);
        };
        let rtcp_port = listener.to.remote_port().wrapping_add(1);
        let to = match channel {
            Channel::Audio => &mut listener.to,
            Channel::Floor if leg.has_floor_stream => &mut leg.floor,
            Channel::Floor => return if firm { Err(Reason::UnexpectedMessage) } else { Ok(false) },
        };
        let (host, latch) = (widen(source.ip()), &mut leg.latches[channel as usize]);
        let moves = host != to.host() || source.port() != to.remote_port();
        if moves {
            // A straggler from an earlier leg of the same host may have got here first.
            let is_stated =
                host == to.host() && source.port() == leg.stated_ports[channel as usize];
            let is_rtcp_port = channel == Channel::Floor && source.port() == rtcp_port;
            let is_foreign = (host != to.host() && host != leg.signalling) || source.port() == 0;
            match (is_stated, firm, *latch) {
                (true, ..) => {}
                (_, false, Latch::Firm) => return Ok(false),
                (_, false, _) if is_rtcp_port => return Ok(false),
                (_, true, Latch::Firm) => return Err(Reason::WrongSource),
                _ if is_foreign => return Err(Reason::WrongSource),
                _ => {}
            }
            let moved = net.destination(to.local_port(), source);
            net.forget(&std::mem::replace(to, moved));
        }
        // A keep-alive from the very port that the SDP gave leaves no doubt either.
        if firm || source.port() == leg.stated_ports[channel as usize] {
            *latch = Latch::Firm;
        }
        Ok(moves)
    }

    fn move_to(&mut self, seat: Seat, lane: Lane) {
        let left = std::mem::replace(&mut self.listeners[seat.index()].lane, lane);
        for (lane, change) in [(left, -1), (lane, 1)] {
            if let Some(population) = self.population.get_mut(lane.index()) {
                *population = population.saturating_add_signed(change);
                self.occupied = self.occupied & !(1 << lane.index())
                    | u32::from(*population > 0) << lane.index();
            }
        }
    }
}
