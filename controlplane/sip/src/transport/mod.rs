//! SIP over UDP, TCP and TLS (RFC 3261 section 18), on Tokio. Every queue is bounded.

mod connections;
mod datagrams;
mod framer;
mod inbox;
mod public;
mod stream;
mod stun;
mod thread;
mod tls;
pub mod wildcard;

#[doc(hidden)]
pub use datagrams::interface_of;
pub use datagrams::local_address_towards;
#[doc(hidden)]
pub use public::PublicAddresses;
pub use tls::{Certificate, Tls};

use crate::{Flow, Protocol};
use connections::Connections;
use datagrams::Datagrams;
use inbox::{Inbox, Queued};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use thread::IoThread;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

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
    udp: Vec<Datagrams>,
    listeners: Vec<(Protocol, TcpListener)>,
    connections: Arc<Connections>,
    inbox: mpsc::Receiver<Queued>,
    to_inbox: Inbox,
    accepting: JoinSet<io::Result<()>>,
    thread: Option<IoThread>,
    public: PublicAddresses,
    /// Which source is read first next time: a UDP socket by its index, or else the connections.
    turn: usize,
}

impl Transport {
    /// A transport that listens nowhere yet, and keeps at most `max_connections` open.
    pub fn new(max_connections: usize) -> Self {
        let (to_inbox, inbox) = Inbox::new();
        Self {
            udp: Vec::new(),
            listeners: Vec::new(),
            connections: Arc::new(Connections::new(max_connections, to_inbox.clone())),
            inbox,
            to_inbox,
            accepting: JoinSet::new(),
            thread: None,
            public: PublicAddresses::default(),
            turn: 0,
        }
    }

    /// Moves accepting, TLS and framing to threads of their own. It is called once the transport listens.
    #[doc(hidden)]
    pub fn start_threads(&mut self) -> io::Result<()> {
        let runtime = self.thread.insert(IoThread::start()?).runtime();
        self.connections.run_on(runtime.clone());
        self.accepting.abort_all();
        for (protocol, listener) in self.listeners.drain(..) {
            self.accepting.spawn_on(self.connections.clone().accept(protocol, listener), runtime);
        }
        Ok(())
    }

    /// Has flows name our end as peers see it through a NAT. It is called before the transport listens.
    #[doc(hidden)]
    pub fn set_public_addresses(&mut self, public: PublicAddresses) {
        self.connections.set_public_addresses(public.clone());
        self.public = public;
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

    /// What is notified whenever a connection has ended, or could not be made.
    #[doc(hidden)]
    pub fn closures(&self) -> Arc<tokio::sync::Notify> {
        self.connections.closures()
    }

    /// Starts listening, and returns the address with its port filled in.
    pub fn listen(&mut self, protocol: Protocol, address: SocketAddr) -> io::Result<SocketAddr> {
        self.open(protocol, address, false)
    }

    /// Starts listening at an address that this host does not have yet, such as a floating one.
    #[doc(hidden)]
    pub fn listen_ahead(
        &mut self,
        protocol: Protocol,
        address: SocketAddr,
    ) -> io::Result<SocketAddr> {
        self.open(protocol, address, true)
    }

    fn open(
        &mut self,
        protocol: Protocol,
        address: SocketAddr,
        may_be_absent: bool,
    ) -> io::Result<SocketAddr> {
        let kind = if protocol == Protocol::Udp { Type::DGRAM } else { Type::STREAM };
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        socket.set_reuse_address(protocol != Protocol::Udp)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if may_be_absent {
            // Linux takes this option for both IP versions.
            socket.set_freebind_v4(true)?;
        }
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        if protocol == Protocol::Udp {
            self.udp.push(Datagrams::new(socket, address, self.public.clone())?);
        } else {
            socket.listen(1024)?;
            self.listeners.push((protocol, socket.try_clone()?.into()));
            self.accepting.spawn(self.connections.clone().accept(protocol, socket.into()));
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
        let socket = self.udp.iter().find(|socket| socket.serves(flow));
        match socket.map(|socket| socket.send(flow, &message)) {
            Some(Ok(_)) => {}
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => self.to_inbox.give_back(message),
        }
    }

    /// A delivery that is waiting. A busy server reads ahead with this, so that it chooses what is lost, and not the kernel.
    pub fn try_receive(&mut self) -> Option<Delivery> {
        self.sources().find_map(|source| match self.udp.get_mut(source) {
            Some(socket) => socket.try_receive(),
            None => self.inbox.try_recv().ok().map(|(delivery, _)| delivery),
        })
    }

    /// Waits for the next delivery. Nothing is lost if the wait is abandoned.
    pub async fn receive(&mut self) -> Delivery {
        std::future::poll_fn(|cx| {
            let mut polls = self.sources().map(|source| self.poll_source(source, cx));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }

    /// Every source, beginning with the next in turn, so that a flood of one does not keep the others from being read.
    fn sources(&mut self) -> impl Iterator<Item = usize> + use<> {
        let count = self.udp.len() + 1;
        self.turn = (self.turn + 1) % count;
        (self.turn..count).chain(0..self.turn)
    }

    fn poll_source(&mut self, source: usize, cx: &mut Context) -> Poll<Delivery> {
        if let Some(socket) = self.udp.get_mut(source) {
            return socket.poll_receive(cx);
        }
        let queued = ready!(self.inbox.poll_recv(cx));
        queued.map_or(Poll::Pending, |(delivery, _)| Poll::Ready(delivery))
    }
}

// The first release promised these. A panic leaves the runtime's handle, which lacks them, as usable as before.
impl std::panic::UnwindSafe for Transport {}
impl std::panic::RefUnwindSafe for Transport {}

impl Drop for Transport {
    fn drop(&mut self) {
        self.connections.close_all();
    }
}
