//! One TCP or TLS connection, from its opening to its end.

use super::framer::{Framer, Piece};
use super::{Certificate, Delivery, Tls};
use crate::Flow;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

/// How long a peer may take to connect, to read, to send its first message or to finish one.
const PEER_TIMEOUT: Duration = Duration::from_secs(32);
const KEEP_ALIVE: Duration = Duration::from_secs(120);
const PONG: &[u8] = b"\r\n";

pub(super) enum Opening {
    Accept(TcpStream),
    /// A connection to make, with the name that the peer must prove.
    Connect(String),
}

/// What a connection's task and its table both see.
#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) waiting_bytes: AtomicUsize,
    pub(super) certificate: OnceLock<Certificate>,
}

pub(super) struct Stream {
    pub(super) flow: Flow,
    pub(super) state: Arc<State>,
    pub(super) outbox: mpsc::Receiver<Vec<u8>>,
    pub(super) inbox: mpsc::Sender<Delivery>,
}

async fn connect(flow: Flow) -> io::Result<TcpStream> {
    let socket = if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(flow.local.ip(), 0))?;
    socket.connect(SocketAddr::new(flow.remote.ip(), flow.listening_port)).await
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    timeout(PEER_TIMEOUT, async { stream.write_all(bytes).await.and(stream.flush().await) }).await?
}

impl Stream {
    pub(super) async fn run(&mut self, opening: Opening, tls: Option<Tls>) -> io::Result<()> {
        let (stream, name) = match opening {
            Opening::Accept(stream) => (stream, None),
            Opening::Connect(name) => {
                (timeout(PEER_TIMEOUT, connect(self.flow)).await??, Some(name))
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
            None => timeout(PEER_TIMEOUT, tls.accept(stream, true)).await?,
        }?;
        Certificate::of(&stream)
            .into_iter()
            .for_each(|certificate| _ = self.state.certificate.set(certificate));
        self.converse(stream).await
    }

    async fn converse(
        &mut self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let mut framer = Framer::default();
        let (mut deadline, mut reading) = (Some(Instant::now() + PEER_TIMEOUT), true);
        loop {
            tokio::select! {
                message = self.outbox.recv() => {
                    let Some(message) = message else { return Ok(()) };
                    write(&mut stream, &message).await?;
                    self.state.waiting_bytes.fetch_sub(message.len(), Relaxed);
                }
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                read = stream.read_buf(&mut framer.buffer), if reading => {
                    reading = read? > 0;
                    while let Some(piece) = framer.next().filter(|_| reading) {
                        let (Piece::Message(message) | Piece::Last(message)) = &piece else {
                            write(&mut stream, PONG).await?;
                            continue;
                        };
                        self.inbox.send(Delivery::Received(self.flow, message.clone())).await.map_err(io::Error::other)?;
                        (deadline, reading) = (None, matches!(piece, Piece::Message(_)));
                    }
                    if !reading {
                        // Just long enough to answer what has been read.
                        deadline = Some(Instant::now() + Duration::from_millis(100));
                    } else if !framer.buffer.trim_ascii().is_empty() {
                        deadline.get_or_insert(Instant::now() + PEER_TIMEOUT);
                    }
                }
            }
        }
    }
}
