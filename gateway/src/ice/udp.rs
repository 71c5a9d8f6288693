//! The port's UDP socket.

use super::{Inbound, Path, Routes};
use socket2::{Domain, Type};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use talkplane_sip::transport::wildcard;
use tokio::io::Interest;

/// The size of each of the socket's buffers. A talker's packet leaves for every browser at once.
const KERNEL_BUFFER: usize = 4 << 20;
/// Expedited forwarding, as for voice (RFC 8837 5).
const TRAFFIC_CLASS: u32 = 46 << 2;
/// The most bytes in a datagram that is read whole.
const LONGEST: usize = 2000;
/// How many datagrams are read before the browsers' tasks have their turn.
const BURST: usize = 32;

pub(super) fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket =
        socket2::Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv4() {
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    socket.set_recv_buffer_size(KERNEL_BUFFER)?;
    socket.set_send_buffer_size(KERNEL_BUFFER)?;
    socket.bind(&address.into())?;
    let socket = socket.into();
    wildcard::prepare(&socket, address.is_ipv4()).and(Ok(socket))
}

/// A socket whose replies leave from the address that was asked, as ICE demands (RFC 8445 7.2.5.2.1).
pub(crate) struct Socket {
    socket: UdpSocket,
    /// The same socket, as the runtime watches it.
    watched: tokio::net::UdpSocket,
}

impl Socket {
    pub(super) fn new(socket: UdpSocket) -> io::Result<Self> {
        Ok(Self { watched: tokio::net::UdpSocket::from_std(socket.try_clone()?)?, socket })
    }

    pub(super) fn send(&self, packet: &[u8], from: IpAddr, to: SocketAddr) -> io::Result<usize> {
        wildcard::send(&self.socket, packet, from, to)
    }
}

/// Hands each datagram to its browser. One that is nobody's, or that has no room, is dropped.
pub(super) async fn serve(socket: Arc<Socket>, routes: Arc<Routes>) {
    let mut buffer = [0; LONGEST];
    loop {
        for _ in 0..BURST {
            let read = socket
                .watched
                .async_io(Interest::READABLE, || wildcard::receive(&socket.socket, &mut buffer));
            let Ok((len, remote, local)) = read.await else { continue };
            if let Some(inbox) = routes.find(&buffer[..len], remote) {
                let path = Path::Udp { socket: socket.clone(), local, remote };
                let _ = inbox.packets.try_send(Inbound { path, bytes: buffer[..len].into() });
            }
        }
        tokio::task::yield_now().await;
    }
}
