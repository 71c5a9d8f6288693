//! A worker's share of an IP host: what comes in is classified, and what goes out is addressed.

mod discovery;
mod interface;
mod neighbours;
mod usual;

pub(crate) use interface::{Arrival, Interface};
pub(crate) use neighbours::{Hop, NeighbourId, Neighbours};
pub(crate) use usual::{FlowKey, UsualDatagram};

use crate::Settings;
use crate::counters::Reason;
use crate::fanout::{Destination, Plaintext, Recipients, Template};
use crate::port::{Burst, Frame, Port};
use crate::table::Millis;
use crate::time::Time;
use crate::transmit::{Hairpin, Transmitter};
use ipnet::IpNet;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use talkplane_wire::ethernet::Mac;

/// How many floor messages may wait for their next hop's address, and for how long.
const HELD: usize = 1024;
const HELD_FOR: Millis = Millis(3000);

pub(crate) struct Network<P: Port> {
    /// The floor messages that wait for their next hop's address. A call's first Floor Granted or
    /// Taken is usually made before the first ARP reply.
    held: VecDeque<(NeighbourId, Time, P::Frame)>,
    pub(crate) tx: Transmitter<P>,
    pub(crate) interface: Interface,
    pub(crate) neighbours: Neighbours,
    /// Scratch space for the packet that is being copied.
    pub(crate) template: Box<Template>,
    /// The time of the current turn.
    pub(crate) now: Time,
}

impl<P: Port> Network<P> {
    /// `interfaces` has each worker's.
    pub(crate) fn new(
        settings: &Settings,
        worker: usize,
        interfaces: &[Interface],
        port: P,
    ) -> Self {
        let interface = interfaces[worker];
        Self {
            held: VecDeque::with_capacity(HELD),
            tx: Transmitter::new(port, Hairpin::new(interface, interfaces, settings.ports)),
            neighbours: Neighbours::new(
                most_neighbours(settings, worker),
                settings.neighbour_timeout,
                interface.capabilities.mac,
            ),
            template: Box::new(Template::new(&interface)),
            interface,
            now: Time(0),
        }
    }

    /// Prepares to send to `remote`. End with [`Network::release`] of its neighbour.
    pub(crate) fn destination(&mut self, local_port: u16, remote: SocketAddr) -> Destination {
        Destination::new(local_port, remote, self.acquire(remote.ip()))
    }

    /// Starts resolving the next hop towards `host`.
    pub(crate) fn acquire(&mut self, host: IpAddr) -> NeighbourId {
        match self.interface.next_hop(host) {
            _ if self.interface.capabilities.routes => NeighbourId::KERNEL,
            _ if self.tx.hairpin.leads_to(host) => {
                self.tx.hairpin.users += 1;
                NeighbourId::OWN
            }
            Some(hop) => self.neighbours.acquire(hop, self.now),
            None => NeighbourId::NO_ROUTE,
        }
    }

    pub(crate) fn release(&mut self, neighbour: NeighbourId) {
        self.tx.hairpin.users -= u32::from(neighbour == NeighbourId::OWN);
        if self.neighbours.release(neighbour, self.now) && self.neighbours.mac(neighbour).is_none()
        {
            let before = self.held.len();
            self.held.retain(|(waiting_for, ..)| *waiting_for != neighbour);
            self.tx.counters.drop(Reason::Unresolved, before - self.held.len());
        }
    }

    /// Sends the template's packet to one destination ahead of voice, holding it if need be.
    pub(crate) fn send_control(&mut self, to: &Destination, word: [u8; 4]) {
        let mac = self.neighbours.mac(to.neighbour);
        if mac.is_none() && (to.neighbour == NeighbourId::NO_ROUTE || self.held.len() == HELD) {
            return self.tx.counters.drop(to.neighbour.why_unknown(), 1);
        }
        let Some(mut frame) = self.tx.frame() else { return };
        self.template.stamp(&mut frame, to, mac.unwrap_or_default(), word);
        match mac {
            Some(_) => self.tx.send_control(frame, self.now),
            None => self.held.push_back((to.neighbour, self.now + HELD_FOR, frame)),
        }
    }

    /// Sends each recipient its own protected copy of a floor message, ahead of voice.
    pub(crate) fn send_protected_control(&mut self, text: Plaintext, recipients: &mut Recipients) {
        let mut frames: Burst<_> = (0..recipients.len()).filter_map(|_| self.tx.frame()).collect();
        let made = recipients.encrypt(text, &mut self.template, &self.interface, &mut frames);
        self.tx.counters.drop(Reason::Oversize, frames.len() - made);
        frames.into_iter().take(made).for_each(|frame| self.tx.send_control(frame, self.now));
    }

    /// Sends a voice packet that is for one destination alone. `marks` are its hop limit and DSCP.
    pub(crate) fn send_voice(
        &mut self,
        to: &Destination,
        marks: (u8, u8),
        packet: &[u8],
    ) -> Result<(), Reason> {
        let mac = self.neighbours.mac(to.neighbour).ok_or(to.neighbour.why_unknown())?;
        let prepared = self.template.prepare(&self.interface, to.is_ipv6(), marks, packet, 0);
        let word = *prepared.and(packet.first_chunk()).ok_or(Reason::Oversize)?;
        let frame = self
            .tx
            .blank_voice(self.now)
            .and_then(|frames| frames.first_mut())
            .ok_or(Reason::NoBuffer)?;
        self.template.stamp(frame, to, mac, word);
        self.tx.wrote(1);
        Ok(())
    }

    /// Asks for the neighbours that are due, and gives up on frames that have waited too long.
    #[inline]
    pub(crate) fn expire(&mut self) {
        while self.held.front().is_some_and(|(_, deadline, _)| *deadline <= self.now) {
            self.held.pop_front();
            self.tx.counters.drop(Reason::Unresolved, 1);
        }
        for _ in 0..8 {
            let Some(address) = self.neighbours.next_to_ask(self.now) else { break };
            self.solicit(address);
        }
    }

    fn send_held(&mut self, neighbour: NeighbourId, mac: Mac) {
        for _ in 0..self.held.len() {
            let Some((waiting_for, deadline, mut frame)) = self.held.pop_front() else { break };
            if waiting_for != neighbour {
                self.held.push_back((waiting_for, deadline, frame));
            } else if let Some(room) = frame.fill(frame.bytes().len()) {
                room[..6].copy_from_slice(&mac.0);
                self.tx.send_control(frame, self.now);
            }
        }
    }
}

/// No more than the link has addresses, with a multicast group for each call, or than legs can use.
fn most_neighbours(settings: &Settings, worker: usize) -> usize {
    let hosts = |network: &IpNet| match network {
        IpNet::V4(network) => 1 << (32 - network.prefix_len()).min(16),
        IpNet::V6(_) => 1 << 16,
    };
    let on_link: usize = settings.nic_of(worker).addresses.iter().map(hosts).sum();
    (on_link + settings.max_calls).min(2 * settings.max_legs)
}
