//! Kernel UDP sockets. Datagrams are wrapped in frames on the way in, and unwrapped on the way out.

mod batch;
mod kernel;

pub use kernel::device;

use super::heap::HeapPool;
use super::{BURST, Burst, Capabilities, Frame, HeapFrame, Port, ROOM};
use crate::{Settings, StartError};
use batch::{Inbox, Outgoing};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use talkplane_wire::Writer;
use talkplane_wire::ethernet::Mac;
use talkplane_wire::udp::Datagram;

/// How many buffers a port has: enough for a burst in each direction, and the spares.
const BUFFERS: usize = 8 * BURST;
/// The size of a socket's send buffer. One socket carries a whole call's copies, and those for
/// unreachable hosts linger in it.
const SEND_BUFFER: usize = 4 << 20;
/// The size of a socket's receive buffer. A flood shares its socket with the call, whose voice must
/// outlast a pause of the worker.
const RECEIVE_BUFFER: usize = 4 << 20;

/// The fewest datagrams that a socket which is ready is asked for.
const LEAST_SHARE: usize = 4;

/// One worker's sockets: one for each of its ports and addresses.
pub struct SocketPort {
    /// The sockets, sorted by address.
    sockets: Vec<(SocketAddr, Socket)>,
    /// Each socket's count of receive drops, as it was last read.
    drops: Vec<u32>,
    /// The sockets that have had a backlog since then, and so may have overflowed.
    backlogged: Vec<usize>,
    /// How many datagrams were read and found no buffer, since the drops were last taken.
    unbuffered: usize,
    epoll: Epoll,
    pool: HeapPool,
    inbox: Box<Inbox>,
    /// What the sockets mark packets with unless they are told otherwise.
    dscp: u8,
}

/// Binds every media port, and returns each worker's share.
pub fn open(settings: &Settings) -> Result<Vec<SocketPort>, StartError> {
    (0..settings.ports.workers()).map(|worker| SocketPort::open(settings, worker)).collect()
}

impl SocketPort {
    fn open(settings: &Settings, worker: usize) -> Result<Self, StartError> {
        let ports = settings.ports.pairs_of(worker).flat_map(|even| [even, even + 1]);
        let mut addresses: Vec<_> = ports
            .flat_map(|port| {
                settings.addresses.iter().map(move |net| SocketAddr::new(net.addr(), port))
            })
            .collect();
        addresses.sort();
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(io::Error::from)?;
        let mut sockets = Vec::new();
        let ipv6_interface =
            addresses.last().and_then(|address| Some(kernel::interface_of(address.ip())?.0));
        for (index, address) in addresses.into_iter().enumerate() {
            let socket = bind(address, ipv6_interface, settings.dscp.normal)
                .map_err(|error| StartError::Bind(address, error))?;
            epoll
                .add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))
                .map_err(io::Error::from)?;
            sockets.push((address, socket));
        }
        Ok(Self {
            drops: vec![0; sockets.len()],
            backlogged: Vec::with_capacity(sockets.len()),
            unbuffered: 0,
            sockets,
            epoll,
            pool: HeapPool::new(BUFFERS),
            inbox: Box::default(),
            dscp: settings.dscp.normal,
        })
    }

    /// Reads up to `most` of one socket's datagrams. True if more may be waiting.
    fn read(&mut self, index: usize, most: usize, burst: &mut Burst<HeapFrame>) -> bool {
        let ((destination, socket), mut count) = (&self.sockets[index], 0);
        for (source, payload) in self.inbox.receive(socket, most) {
            count += 1;
            let Some(mut frame) = self.pool.take() else {
                self.unbuffered += 1;
                continue;
            };
            let datagram = Datagram { source, destination: *destination, payload };
            // One that does not fit becomes an empty frame, which is counted as malformed.
            let len = frame.fill(ROOM).and_then(|room| {
                let mut out = Writer::new(room);
                datagram.emit_frame(Mac::default(), Mac::default(), &mut out);
                out.finish().map(|written| written.len())
            });
            frame.fill(len.unwrap_or(0));
            burst.push(frame);
        }
        if count == most && !self.backlogged.contains(&index) {
            self.backlogged.push(index);
        }
        count == most
    }

    /// Sends datagrams that share a source, and returns how many failed.
    fn send(&self, mut datagrams: &[Outgoing]) -> usize {
        let source = datagrams.first().map(|first| first.datagram.source);
        let Ok(index) = self.sockets.binary_search_by_key(&source, |(address, _)| Some(*address))
        else {
            return datagrams.len();
        };
        let mut failed = 0;
        while !datagrams.is_empty() {
            // Waiting for one socket would hold up the others, so a refused datagram is dropped.
            let sent = batch::send(&self.sockets[index].1, datagrams);
            failed += usize::from(sent == 0);
            datagrams = &datagrams[sent.max(1)..];
        }
        failed
    }
}

/// The result of setting an option that Linux always has, and that qemu's user mode may lack.
fn unless_emulated(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => Ok(()),
        result => result,
    }
}

fn bind(address: SocketAddr, ipv6_interface: Option<u32>, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.bind(&address.into())?;
    // Only a privileged process may exceed the system's limit.
    if setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER).is_err() {
        socket.set_send_buffer_size(SEND_BUFFER)?;
    }
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    match address.ip() {
        IpAddr::V4(address) => {
            unless_emulated(socket.set_multicast_if_v4(&address))?;
            socket.set_tos_v4(u32::from(dscp) << 2)?;
            batch::never_fragment(&socket);
        }
        IpAddr::V6(_) => {
            unless_emulated(socket.set_multicast_if_v6(ipv6_interface.unwrap_or(0)))?;
            unless_emulated(socket.set_tclass_v6(u32::from(dscp) << 2))?;
        }
    }
    Ok(socket)
}

impl Port for SocketPort {
    type Frame = HeapFrame;

    fn capabilities(&self) -> Capabilities {
        Capabilities { mac: Mac::default(), computes_checksums: true, routes: true }
    }

    /// Reads until the sockets are empty or the burst is nearly full, so that a short burst shows
    /// that nothing waits.
    fn receive(&mut self, burst: &mut Burst<HeapFrame>) {
        while burst.remaining_capacity() >= BURST / 4 {
            // Asking for no more sockets than the burst can serve makes epoll take them in turn.
            let (mut events, room) =
                ([EpollEvent::empty(); BURST / LEAST_SHARE], burst.remaining_capacity());
            let events = &mut events[..room / LEAST_SHARE];
            let ready = self.epoll.wait(events, EpollTimeout::ZERO).unwrap_or(0);
            let share = (room / ready.max(1)).min(Inbox::CAPACITY);
            let mut has_more = ready == events.len();
            for event in &events[..ready] {
                has_more |= self.read(event.data() as usize, share, burst);
            }
            if !has_more || burst.remaining_capacity() == room {
                return;
            }
        }
    }

    fn take_receive_drops(&mut self) -> usize {
        let mut dropped = std::mem::take(&mut self.unbuffered);
        for index in self.backlogged.drain(..) {
            if let Some(total) = batch::receive_drops(&self.sockets[index].1) {
                dropped +=
                    total.wrapping_sub(std::mem::replace(&mut self.drops[index], total)) as usize;
            }
        }
        dropped
    }

    /// Does nothing. Each worker binds its own ports, so nothing arrives at the wrong one.
    fn receive_handed_over(&mut self, _: &mut Burst<HeapFrame>) {}

    fn hand_over(&mut self, _: usize, _: HeapFrame) -> bool {
        false
    }

    fn allocate(&mut self, burst: &mut Burst<HeapFrame>, count: usize) {
        self.pool.allocate(burst, count);
    }

    fn transmit(&mut self, burst: &mut Burst<HeapFrame>) -> usize {
        let frames = std::mem::take(burst);
        let parsed =
            frames.iter().filter_map(|frame| Datagram::parse_frame(frame.bytes(), false).ok());
        let datagrams: Burst<_> = parsed
            .map(|(ip, datagram)| {
                let is_usual = ip.dscp == self.dscp && !ip.destination.is_multicast();
                Outgoing { datagram, marks: (!is_usual).then_some((ip.hops, ip.dscp)) }
            })
            .collect();
        let runs = datagrams.chunk_by(|a, b| a.datagram.source == b.datagram.source);
        frames.len() - datagrams.len() + runs.map(|run| self.send(run)).sum::<usize>()
    }

    fn wait(&mut self, longest: Duration) {
        let millis = u8::try_from(longest.as_millis()).unwrap_or(u8::MAX).max(1);
        // Whether a datagram, the time or a signal ends the wait, the worker polls next.
        let _ = self.epoll.wait(&mut [EpollEvent::empty()], millis);
    }
}
