//! SIP over UDP, TCP and TLS (RFC 3261 section 18), on Tokio. Every queue is bounded.

mod connections;
mod framer;
mod stream;
mod tls;

pub use tls::{Certificate, Tls};

use crate::{Flow, MAX_MESSAGE, Protocol};
use connections::Connections;
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

const QUEUE: usize = 1024;
/// The size of a UDP socket's receive buffer. A large group's answers all come at once.
const UDP_BUFFER: usize = 4 << 20;

/// What the network has for us.
#[derive(Debug)]
pub enum Delivery {
    /// One message, well-formed or not.
    Received(Flow, Vec<u8>),
    /// A message of ours that could not be sent.
    Undeliverable(Vec<u8>),
}

/// Listening sockets and connections. Dropping it closes them.
#[derive(Debug)]
pub struct Transport {
    udp: Vec<(SocketAddr, UdpSocket)>,
    connections: Arc<Connections>,
    inbox: mpsc::Receiver<Delivery>,
    to_inbox: mpsc::Sender<Delivery>,
    tasks: JoinSet<()>,
    /// Room for a datagram that is read at once.
    buffer: Vec<u8>,
}

impl Transport {
    /// A transport that listens nowhere yet, and keeps at most `max_connections` open.
    pub fn new(max_connections: usize) -> Self {
        let (to_inbox, inbox) = mpsc::channel(QUEUE);
        let connections = Arc::new(Connections::new(max_connections, to_inbox.clone()));
        Self {
            udp: Vec::new(),
            connections,
            inbox,
            to_inbox,
            tasks: JoinSet::new(),
            buffer: Vec::new(),
        }
    }

    /// Sets what new TLS connections use.
    pub fn secure(&mut self, tls: Option<Tls>) {
        self.connections.secure(tls);
    }

    /// What the peer of a TLS connection has shown, if one of our authorities signed it.
    pub fn certificate(&self, flow: Flow) -> Option<Certificate> {
        self.connections.certificate(flow)
    }

    /// Keeps a connection from being closed to make room for unauthenticated peers. Each `owner` may have 16 such.
    pub fn vouch(&mut self, flow: Flow, owner: Option<usize>) {
        self.connections.vouch(flow, owner);
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.connections.len()
    }

    /// Starts listening, and returns the address with its port filled in.
    pub fn listen(&mut self, protocol: Protocol, address: SocketAddr) -> io::Result<SocketAddr> {
        let kind = if protocol == Protocol::Udp { Type::DGRAM } else { Type::STREAM };
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        socket.set_reuse_address(protocol != Protocol::Udp)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        if protocol == Protocol::Udp {
            socket.set_recv_buffer_size(UDP_BUFFER)?;
            socket.set_send_buffer_size(UDP_BUFFER)?;
            self.udp.push((address, socket.try_clone()?.into()));
            self.tasks.spawn(receive_datagrams(
                tokio::net::UdpSocket::from_std(socket.into())?,
                address,
                self.to_inbox.clone(),
            ));
        } else {
            socket.listen(1024)?;
            self.tasks.spawn(
                self.connections
                    .clone()
                    .accept(protocol, tokio::net::TcpListener::from_std(socket.into())?),
            );
        }
        Ok(address)
    }

    /// Sends without waiting. A datagram that the kernel has no room for is left to be retransmitted.
    pub fn send(&mut self, flow: Flow, message: Vec<u8>) {
        self.send_to(flow, None, message);
    }

    /// Sends as [`Transport::send`] does, with the name that the peer must prove if a TLS
    /// connection has to be made. Without one, none is.
    pub fn send_to(&mut self, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        if flow.protocol != Protocol::Udp {
            return self.connections.send(flow, name, message);
        }
        let serves = |bound: &SocketAddr| {
            let is_wildcard =
                bound.ip().is_unspecified() && bound.is_ipv4() == flow.local.is_ipv4();
            *bound == flow.local || (is_wildcard && bound.port() == flow.local.port())
        };
        let socket = self.udp.iter().find(|(bound, _)| serves(bound));
        match socket
            .map(|(_, socket)| socket.send_to(&message, (flow.remote.ip(), flow.listening_port)))
        {
            Some(Ok(_)) => {}
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => _ = self.to_inbox.try_send(Delivery::Undeliverable(message)),
        }
    }

    /// A delivery that is waiting. A busy server reads ahead with this, so that it chooses what is lost, and not the kernel.
    pub fn try_receive(&mut self) -> Option<Delivery> {
        self.inbox.try_recv().ok().or_else(|| {
            self.buffer.resize(MAX_MESSAGE, 0);
            self.udp.iter().find_map(|(bound, socket)| {
                let (len, remote) = socket.recv_from(&mut self.buffer).ok()?;
                delivery_of(&self.buffer[..len], *bound, remote)
            })
        })
    }

    /// Waits for the next delivery. Nothing is lost if the wait is abandoned.
    pub async fn receive(&mut self) -> Delivery {
        match self.inbox.recv().await {
            Some(delivery) => delivery,
            None => std::future::pending().await,
        }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.connections.close_all();
    }
}

/// The local address that the kernel would send to `remote` from. No packet is sent.
pub fn local_address_towards(remote: SocketAddr) -> io::Result<IpAddr> {
    let socket = Socket::new(Domain::for_address(remote), Type::DGRAM, None)?;
    socket.connect(&remote.into())?;
    Ok(UdpSocket::from(socket).local_addr()?.ip())
}

async fn receive_datagrams(
    socket: tokio::net::UdpSocket,
    bound: SocketAddr,
    inbox: mpsc::Sender<Delivery>,
) {
    let mut buffer = vec![0; MAX_MESSAGE];
    loop {
        let Ok((len, remote)) = socket.recv_from(&mut buffer).await else { continue };
        if let Some(delivery) = delivery_of(&buffer[..len], bound, remote)
            && inbox.send(delivery).await.is_err()
        {
            return;
        }
    }
}

/// What a datagram delivers, or `None` for a keep-alive.
fn delivery_of(datagram: &[u8], mut local: SocketAddr, remote: SocketAddr) -> Option<Delivery> {
    if local.ip().is_unspecified() {
        local.set_ip(local_address_towards(remote).unwrap_or(local.ip()));
    }
    (!datagram.trim_ascii().is_empty())
        .then(|| Delivery::Received(Flow::new(Protocol::Udp, local, remote), datagram.into()))
}
