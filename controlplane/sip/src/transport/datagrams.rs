//! One UDP socket. Its datagrams wait in the kernel until the transport's owner reads them.

use super::{Delivery, PublicAddresses, stun, wildcard};
use crate::{Flow, MAX_MESSAGE, Protocol};
use socket2::{Domain, Socket, Type};
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::task::{Context, Poll, ready};
use tokio::io::Interest;

/// The size of each of the socket's buffers. A large group's answers all come at once.
const KERNEL_BUFFER: usize = 4 << 20;
/// How many keep-alives are passed over in one look for a message.
const MAX_KEEP_ALIVES: usize = 256;

/// How many peers' addresses of ours are remembered. For any other, the kernel's routes choose one.
const MAX_PEERS: usize = 100_000;

#[derive(Debug)]
pub(super) struct Datagrams {
    bound: SocketAddr,
    public: PublicAddresses,
    socket: UdpSocket,
    /// The same socket, as the runtime watches it. That learns of a datagram only when the thread is idle.
    watched: tokio::net::UdpSocket,
    buffer: Vec<u8>,
    /// On a wildcard behind a public address, which the flow names in its place: the address that each peer sent to.
    asked_at: HashMap<SocketAddr, IpAddr>,
}

impl Datagrams {
    pub(super) fn new(
        socket: Socket,
        bound: SocketAddr,
        public: PublicAddresses,
    ) -> io::Result<Self> {
        socket.set_recv_buffer_size(KERNEL_BUFFER)?;
        socket.set_send_buffer_size(KERNEL_BUFFER)?;
        let watched = tokio::net::UdpSocket::from_std(socket.try_clone()?.into())?;
        let socket = socket.into();
        if bound.ip().is_unspecified() {
            wildcard::prepare(&socket, bound.is_ipv4())?;
        }
        Ok(Self {
            bound,
            public,
            socket,
            watched,
            buffer: vec![0; MAX_MESSAGE],
            asked_at: HashMap::new(),
        })
    }

    /// Whether this is the socket at a flow's near end.
    pub(super) fn serves(&self, flow: Flow) -> bool {
        let (bound, local) = (self.bound, self.public.inward(flow.local));
        let is_wildcard = bound.ip().is_unspecified() && bound.is_ipv4() == local.is_ipv4();
        bound == local || (is_wildcard && bound.port() == local.port())
    }

    pub(super) fn send(&self, flow: Flow, message: &[u8]) -> io::Result<usize> {
        let to = SocketAddr::new(flow.remote.ip(), flow.listening_port);
        if self.bound.ip().is_unspecified() {
            let from = self.public.inward(flow.local).ip();
            let asked_at = self.asked_at.get(&flow.remote).filter(|_| from.is_unspecified());
            wildcard::send(&self.socket, message, *asked_at.unwrap_or(&from), to)
        } else {
            self.socket.send_to(message, to)
        }
    }

    pub(super) fn try_receive(&mut self) -> Option<Delivery> {
        for _ in 0..MAX_KEEP_ALIVES {
            let (len, flow) = read(&self.socket, self.bound, &mut self.buffer).ok()?;
            if let Some(delivery) = self.delivery(len, flow) {
                return Some(delivery);
            }
        }
        None
    }

    pub(super) fn poll_receive(&mut self, cx: &mut Context) -> Poll<Delivery> {
        // Readiness fails only when the runtime is shutting down.
        for _ in 0..MAX_KEEP_ALIVES {
            if ready!(self.watched.poll_recv_ready(cx)).is_err() {
                return Poll::Pending;
            }
            let read = || read(&self.socket, self.bound, &mut self.buffer);
            if let Ok((len, flow)) = self.watched.try_io(Interest::READABLE, read)
                && let Some(delivery) = self.delivery(len, flow)
            {
                return Poll::Ready(delivery);
            }
        }
        // A flood of keep-alives must not keep the thread from its timers.
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// What the datagram in the buffer delivers, or `None` for a keep-alive.
    fn delivery(&mut self, len: usize, flow: Flow) -> Option<Delivery> {
        let datagram = &self.buffer[..len];
        if datagram.trim_ascii().is_empty() {
            return None;
        }
        if let Some(response) = stun::response(datagram, flow.remote) {
            // The client asks again if this is lost.
            let _ = self.send(flow, &response);
            return None;
        }
        let local = self.public.outward(flow.local);
        if self.bound.ip().is_unspecified() && local != flow.local {
            if self.asked_at.len() >= MAX_PEERS {
                self.asked_at.clear();
            }
            self.asked_at.insert(flow.remote, flow.local.ip());
        }
        let flow = Flow { local, ..flow };
        Some(Delivery::Received(flow, datagram.into()))
    }
}

/// Reads a datagram from a socket that is `bound` to an address. Returns its length and its flow.
fn read(socket: &UdpSocket, bound: SocketAddr, buffer: &mut [u8]) -> io::Result<(usize, Flow)> {
    let (len, remote, local) = if bound.ip().is_unspecified() {
        wildcard::receive(socket, buffer)?
    } else {
        socket.recv_from(buffer).map(|(len, remote)| (len, remote, bound.ip()))?
    };
    Ok((len, Flow::new(Protocol::Udp, SocketAddr::new(local, bound.port()), remote)))
}

/// The index of the interface that has one of this host's addresses.
#[doc(hidden)]
pub fn interface_of(address: IpAddr) -> Option<u32> {
    let has_it = |own: &nix::ifaddrs::InterfaceAddress| {
        let ipv4 = own.address.and_then(|own| Some(IpAddr::from(own.as_sockaddr_in()?.ip())));
        ipv4.or_else(|| Some(own.address?.as_sockaddr_in6()?.ip().into())) == Some(address)
    };
    nix::net::if_::if_nametoindex(&*nix::ifaddrs::getifaddrs().ok()?.find(has_it)?.interface_name)
        .ok()
}

/// The local address that the kernel would send to `remote` from. No packet is sent.
pub fn local_address_towards(remote: SocketAddr) -> io::Result<IpAddr> {
    let socket = Socket::new(Domain::for_address(remote), Type::DGRAM, None)?;
    socket.connect(&remote.into())?;
    Ok(UdpSocket::from(socket).local_addr()?.ip())
}
