//! One TCP or TLS connection, from its opening to its end.

use super::framer::{Framer, Piece};
use super::inbox::Inbox;
use super::{Certificate, Tls};
use crate::Flow;
use crate::quota::{Charge, Meter};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

/// How long a peer may take to connect, to read, to send its first message or to finish one.
const PEER_TIMEOUT: Duration = Duration::from_secs(32);
const KEEP_ALIVE: Duration = Duration::from_secs(120);
const PONG: &[u8] = b"\r\n";
/// How large a connection's buffer for what it reads may be before it counts against an allowance.
const FREE_BUFFER: usize = 4096;
/// How many bytes a connection reads at once before it lets the others go first.
const LARGE_READ: usize = 2048;

pub(super) enum Opening {
    Accept(TcpStream),
    /// A connection to make, with the name that the peer must prove.
    Connect {
        from: IpAddr,
        name: String,
    },
}

/// What the connections of one host or user may take together.
#[derive(Clone, Debug)]
pub(super) struct Allowance {
    /// The bytes of their unsent and half-read messages.
    meter: Meter,
    most_bytes: usize,
    /// The turn to have a handshake computed, so that hosts share that work evenly.
    handshake: Arc<tokio::sync::Mutex<()>>,
}

impl Allowance {
    pub(super) fn new(most_bytes: usize) -> Self {
        Self { meter: Meter::default(), most_bytes, handshake: Arc::default() }
    }

    pub(super) fn meter(&self) -> &Meter {
        &self.meter
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.meter.bytes() >= self.most_bytes
    }
}

/// What a connection's task and its table both see.
#[derive(Debug)]
pub(super) struct State {
    allowance: Mutex<Allowance>,
    pub(super) certificate: OnceLock<Certificate>,
}

impl State {
    pub(super) fn new(allowance: Allowance) -> Self {
        Self { allowance: Mutex::new(allowance), certificate: OnceLock::new() }
    }

    pub(super) fn allowance(&self) -> Allowance {
        self.allowance.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn set_allowance(&self, allowance: Allowance) {
        *self.allowance.lock().unwrap_or_else(PoisonError::into_inner) = allowance;
    }
}

/// A message that waits to be written.
#[derive(Debug)]
pub(super) struct Outbound {
    pub(super) message: Vec<u8>,
    /// Its size, as its connection and its allowance count it.
    pub(super) _charges: [Charge; 2],
}

pub(super) struct Stream {
    pub(super) flow: Flow,
    pub(super) state: Arc<State>,
    pub(super) outbox: mpsc::Receiver<Outbound>,
    pub(super) inbox: Inbox,
}

async fn connect(from: IpAddr, flow: Flow) -> io::Result<TcpStream> {
    let socket = if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(from, 0))?;
    socket.connect(SocketAddr::new(flow.remote.ip(), flow.listening_port)).await
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    timeout(PEER_TIMEOUT, async { stream.write_all(bytes).await.and(stream.flush().await) }).await?
}

impl Stream {
    pub(super) async fn run(&mut self, opening: Opening, tls: Option<Tls>) -> io::Result<()> {
        let (stream, name) = match opening {
            Opening::Accept(stream) => (stream, None),
            Opening::Connect { from, name } => {
                (timeout(PEER_TIMEOUT, connect(from, self.flow)).await??, Some(name))
            }
        };
        stream.set_nodelay(true)?;
        socket2::SockRef::from(&stream)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEP_ALIVE))?;
        match tls {
            // Boxed, so that a plain connection's task is not as large as this one's.
            Some(tls) => Box::pin(self.run_secured(stream, name, tls)).await,
            None => self.converse(stream).await,
        }
    }

    async fn run_secured(
        &mut self,
        stream: TcpStream,
        name: Option<String>,
        tls: Tls,
    ) -> io::Result<()> {
        let stream = match name {
            Some(name) => timeout(PEER_TIMEOUT, tls.connect(stream, name.clone()))
                .await?
                .inspect_err(|error| {
                    tracing::warn!(peer = %self.flow.remote, name, "TLS failed: {error}");
                }),
            None => {
                let turn = self.state.allowance().handshake;
                timeout(PEER_TIMEOUT, tls.accept_in_turn(stream, &turn)).await?
            }
        }?;
        Certificate::of(&stream)
            .into_iter()
            .for_each(|certificate| _ = self.state.certificate.set(certificate));
        self.converse(stream).await
    }

    /// Frees a buffer that is empty, or charges for a large one. It fails if the peer's allowance is used up.
    fn charge_buffer(&self, buffer: &mut Vec<u8>) -> io::Result<Option<Charge>> {
        if buffer.is_empty() {
            buffer.shrink_to(FREE_BUFFER);
        }
        if buffer.capacity() <= FREE_BUFFER {
            return Ok(None);
        }
        let allowance = self.state.allowance();
        if allowance.is_used_up() {
            return Err(io::Error::other("its peer's connections hold too many bytes"));
        }
        Ok(Some(allowance.meter.charge(buffer.capacity())))
    }

    async fn converse(
        &mut self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let (mut framer, mut _buffer_charge) = (Framer::default(), None);
        let (mut deadline, mut reading) = (Some(Instant::now() + PEER_TIMEOUT), true);
        loop {
            tokio::select! {
                outbound = self.outbox.recv() => {
                    let Some(outbound) = outbound else { return Ok(()) };
                    write(&mut stream, &outbound.message).await?;
                }
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                read = stream.read_buf(&mut framer.buffer), if reading => {
                    let bytes = read?;
                    reading = bytes > 0;
                    while let Some(piece) = framer.next().filter(|_| reading) {
                        let is_last = matches!(piece, Piece::Last(_));
                        let (Piece::Message(message) | Piece::Last(message)) = piece else {
                            write(&mut stream, PONG).await?;
                            continue;
                        };
                        self.inbox.deliver(self.flow, message).await?;
                        (deadline, reading) = (None, !is_last);
                    }
                    _buffer_charge = None;
                    _buffer_charge = self.charge_buffer(&mut framer.buffer)?;
                    if !reading {
                        // Just long enough to answer what has been read.
                        deadline = Some(Instant::now() + Duration::from_millis(100));
                    } else if !framer.buffer.trim_ascii().is_empty() {
                        deadline.get_or_insert(Instant::now() + PEER_TIMEOUT);
                    }
                    // Tokio would let it read megabytes more before another connection has a turn.
                    if bytes >= LARGE_READ {
                        tokio::task::yield_now().await;
                    }
                }
            }
        }
    }
}
