//! Being found on the link, and finding others: ARP, neighbour discovery and echo.

use super::{Arrival, Network};
use crate::counters::Reason;
use crate::port::Port;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use talkplane_wire::arp::{self, Operation};
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::{Writer, icmp};

impl<P: Port> Network<P> {
    /// Takes in what a frame says of its sender. True if it says anything, so other workers want it.
    pub(crate) fn learn_from(&mut self, arrival: &Arrival) -> bool {
        let (address, mac) = match *arrival {
            Arrival::Arp(arp::Packet { sender: (mac, address), .. }) => (address.into(), mac),
            Arrival::Icmp(_, header, icmp::Message::Solicitation { mac: Some(mac), .. }) => {
                (header.source, mac)
            }
            Arrival::Icmp(_, _, icmp::Message::Advertisement { target, mac: Some(mac), .. }) => {
                (target.into(), mac)
            }
            _ => return false,
        };
        if let Some(resolved) = self.neighbours.learn(address, mac, self.now) {
            self.send_held(resolved, mac);
        }
        true
    }

    /// Answers a question for us. Answers go to the asker's own hardware address, and need no table.
    pub(crate) fn answer(&mut self, arrival: &Arrival) -> Result<(), Reason> {
        let ours = Some(self.interface.capabilities.mac);
        match *arrival {
            Arrival::Arp(arp::Packet { operation, sender, target: (_, target) })
                if self.interface.owns(target.into()) =>
            {
                if operation == Operation::Request {
                    self.send_arp(Operation::Reply, sender.0, sender);
                }
            }
            Arrival::Icmp(from, header, icmp::Message::EchoRequest(data))
                if self.interface.owns(header.destination) =>
            {
                self.send_icmp(from, header.source, icmp::Message::EchoReply(data));
            }
            Arrival::Icmp(from, header, icmp::Message::Solicitation { target, .. })
                if self.interface.owns(target.into()) =>
            {
                // A host that is testing whether the address is free has none yet (RFC 4861 7.2.4).
                let solicited = !header.source.is_unspecified();
                let to = if solicited { header.source } else { icmp::ALL_NODES.into() };
                self.send_icmp(
                    from,
                    to,
                    icmp::Message::Advertisement { target, mac: ours, solicited },
                );
            }
            Arrival::Icmp(_, _, icmp::Message::Advertisement { .. }) => {}
            Arrival::Icmp(_, _, icmp::Message::ListenerQuery) => self.report_listening(),
            _ => return Err(Reason::NotForUs),
        }
        Ok(())
    }

    pub(super) fn solicit(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => {
                self.send_arp(Operation::Request, Mac::BROADCAST, (Mac::default(), address))
            }
            IpAddr::V6(target) => {
                let message = icmp::Message::Solicitation {
                    target,
                    mac: Some(self.interface.capabilities.mac),
                };
                self.send_icmp(Mac::BROADCAST, icmp::solicited_node(target).into(), message);
            }
        }
    }

    /// Tells switches and hosts where our addresses are (RFC 5227 section 2.3, RFC 4861 7.2.6).
    pub(crate) fn announce_addresses(&mut self) {
        if self.interface.capabilities.routes {
            return;
        }
        if let Some(address) = self.interface.address(false) {
            self.solicit(address);
        }
        if let Some(IpAddr::V6(target)) = self.interface.address(true) {
            self.report_listening();
            let mac = Some(self.interface.capabilities.mac);
            self.send_icmp(
                Mac::BROADCAST,
                icmp::ALL_NODES.into(),
                icmp::Message::Advertisement { target, mac, solicited: false },
            );
        }
    }

    fn report_listening(&mut self) {
        let Some(IpAddr::V6(address)) = self.interface.address(true) else { return };
        // The source must be link-local (RFC 3810 5.2.13), so one is made from our hardware address.
        let [a, b, c, d, e, f] = self.interface.capabilities.mac.0;
        let source =
            Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        self.send(Mac::of_multicast(icmp::ALL_MLD_ROUTERS.into()), ethernet::IPV6, |out| {
            icmp::emit_listener_report(source, icmp::solicited_node(address), out);
        });
    }

    fn send_arp(&mut self, operation: Operation, to: Mac, target: (Mac, Ipv4Addr)) {
        if let Some(IpAddr::V4(address)) = self.interface.address(false) {
            let packet = arp::Packet {
                operation,
                sender: (self.interface.capabilities.mac, address),
                target,
            };
            self.send(to, ethernet::ARP, |out| packet.emit(out));
        }
    }

    /// Sends an ICMP message. `mac` is used unless `to` is a multicast group, which has its own.
    fn send_icmp(&mut self, mac: Mac, to: IpAddr, message: icmp::Message) {
        if let Some(source) = self.interface.address(to.is_ipv6()) {
            let mac = if to.is_multicast() { Mac::of_multicast(to) } else { mac };
            self.send(mac, ethernet::type_for(to), |out| message.emit(source, to, out));
        }
    }

    fn send(&mut self, to: Mac, ether_type: u16, packet: impl FnOnce(&mut Writer)) {
        let header = self.interface.link_header(to, ether_type, 0);
        let frame = self.tx.build(|out| {
            header.emit(out);
            packet(out);
        });
        if let Some(frame) = frame {
            self.tx.send_control(frame, self.now);
        }
    }
}
