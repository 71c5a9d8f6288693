//! The made-up site that benchmarks run in: calls, their legs, and the frames that talkers send.
//!
//! Every address is in a range that is reserved for documentation or benchmarks (RFC 5737, RFC 2544).

use anyhow::{Context, Result};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use talkplane_dataplane::table::*;
use talkplane_dataplane::{Controller, Settings, usable_cores};
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Writer, arp, rtp};

pub(crate) const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub(crate) const GATEWAY_MAC: Mac = Mac([0x02, 0, 0, 0, 0, 0xfe]);
pub(crate) const FORMAT: Format = Format::AmrWbAligned;
pub(crate) const PAYLOAD_TYPE: u8 = 96;
const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 254);
const FIRST_CLIENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
/// Legs beyond this many share addresses, and differ in their ports.
const CLIENT_HOSTS: usize = 1 << 17;
const FIRST_CLIENT_PORT: u16 = 10_000;
const FOR_EVER: Millis = Millis(u32::MAX);

/// Calls of equal size, dealt to the workers in turn. Legs are numbered across all of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    pub(crate) calls: usize,
    /// The first legs of each call, who hold the floor throughout.
    pub(crate) talkers: usize,
    pub(crate) listeners: usize,
    pub(crate) ports: PortPlan,
}

pub(crate) fn emitted(emit: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut buffer = [0; ethernet::MAX_FRAME];
    let mut out = Writer::new(&mut buffer);
    emit(&mut out);
    out.finish().map(|bytes| bytes.to_vec()).unwrap_or_default()
}

impl Site {
    pub(crate) fn new(
        calls: usize,
        talkers: usize,
        listeners: usize,
        workers: usize,
    ) -> Result<Self> {
        let ports =
            PortPlan::new(20_000..=29_999, workers).context("there are too many workers")?;
        Ok(Self { calls, talkers, listeners, ports })
    }

    pub(crate) fn legs_per_call(&self) -> usize {
        self.talkers + self.listeners
    }

    /// Workers take the last cores, as the server's does by default.
    pub(crate) fn settings(&self) -> Result<Settings> {
        let (usable, workers) = (usable_cores(), self.ports.workers());
        let first = usable.len().checked_sub(workers).with_context(|| {
            format!("this machine has cores for at most {} workers", usable.len())
        })?;
        let mut settings = Settings::new(
            vec![format!("{SERVER}/24").parse()?],
            self.ports,
            usable[first..].into(),
        );
        settings.max_calls = self.calls.div_ceil(workers);
        settings.max_legs = settings.max_calls * self.legs_per_call();
        (settings.gateways, settings.neighbour_timeout) = (vec![GATEWAY.into()], FOR_EVER);
        Ok(settings)
    }

    /// Opens one call, seats its legs and gives its talkers the floor.
    pub(crate) fn open(&self, call: usize, mix: bool, controller: &mut Controller) -> Result<()> {
        let mut spec = CallSpec::new(call % self.ports.workers(), Ssrc(call as u32));
        (spec.expected_legs, spec.mix, spec.initialising) = (self.legs_per_call(), mix, true);
        spec.floor.mode = if self.talkers > 1 {
            FloorMode::MultiTalker(self.talkers as u8)
        } else {
            FloorMode::Single
        };
        let timers = &mut spec.floor.timers;
        (timers.t1, timers.t2, timers.t4, timers.c7, timers.c20) =
            (FOR_EVER, FOR_EVER, FOR_EVER, 1, 1);
        let legs = (0..self.legs_per_call()).map(|seat| {
            let leg = call * self.legs_per_call() + seat;
            let audio = self.client(leg);
            let floor = FloorStream {
                address: SocketAddr::new(audio.ip(), audio.port() + 1),
                ssrc: Some(Ssrc(leg as u32)),
            };
            let remote = Remote { audio, floor: Some(floor), signalling: audio.ip() };
            let stream = Audio::new(FORMAT, PAYLOAD_TYPE, Ssrc(leg as u32));
            let mut spec = LegSpec::new(
                LegId(leg as u64),
                format!("sip:user{leg}@example.org"),
                self.server(leg).port(),
                remote,
                stream,
            );
            spec.implicit_request = seat < self.talkers;
            Change::Join(spec)
        });
        let mut started = spec.clone();
        started.initialising = false;
        for change in [Change::Open(spec)].into_iter().chain(legs).chain([Change::Open(started)]) {
            controller.apply(&Command {
                generation: controller.generation() + 1,
                call: CallId(call as u64),
                change,
            })?;
        }
        Ok(())
    }

    /// A leg's voice socket.
    pub(crate) fn client(&self, leg: usize) -> SocketAddr {
        let host = Ipv4Addr::from_bits(FIRST_CLIENT.to_bits() + (leg % CLIENT_HOSTS) as u32);
        SocketAddr::new(host.into(), FIRST_CLIENT_PORT + 2 * (leg / CLIENT_HOSTS) as u16)
    }

    /// The leg whose voice socket this is.
    pub(crate) fn leg_at(&self, address: SocketAddr) -> Option<usize> {
        let IpAddr::V4(host) = address.ip() else { return None };
        let (host, port) = (
            host.to_bits().checked_sub(FIRST_CLIENT.to_bits())?,
            address.port().checked_sub(FIRST_CLIENT_PORT)?,
        );
        Some(usize::from(port / 2) * CLIENT_HOSTS + host as usize)
            .filter(|&leg| self.client(leg) == address)
    }

    /// The server's end of a leg.
    pub(crate) fn server(&self, leg: usize) -> SocketAddr {
        let mut ports = self.ports.pairs_of(leg / self.legs_per_call() % self.ports.workers());
        SocketAddr::new(SERVER.into(), ports.nth(leg / CLIENT_HOSTS).unwrap_or_default())
    }

    /// The frame that carries a talker's `index`th packet.
    pub(crate) fn voice_frame(
        &self,
        leg: usize,
        index: u16,
        payload: &[u8],
        server_mac: Mac,
    ) -> Vec<u8> {
        let datagram = Datagram {
            source: self.client(leg),
            destination: self.server(leg),
            payload: &voice_packet(leg, index, payload),
        };
        emitted(|out| datagram.emit_frame(GATEWAY_MAC, server_mac, out))
    }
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

/// The gateway's ARP reply.
pub(crate) fn gateway_frame(server_mac: Mac) -> Vec<u8> {
    emitted(|out| {
        ethernet::Header {
            destination: server_mac,
            source: GATEWAY_MAC,
            vlan: None,
            ether_type: ethernet::ARP,
        }
        .emit(out);
        arp::Packet {
            operation: arp::Operation::Reply,
            sender: (GATEWAY_MAC, GATEWAY),
            target: (server_mac, SERVER),
        }
        .emit(out);
    })
}
