//! TCP connections, and finding where one message ends and the next begins.

use super::Delivery;
use crate::message::{content_length, head_length, parse_headers};
use crate::{Flow, MAX_MESSAGE, Protocol};
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// Messages that may wait for one peer. A SIP core carries a whole group's invitations.
const QUEUE: usize = 4096;
/// How long a peer may take to connect, to read, to send its first message or to finish one.
const PATIENCE: Duration = Duration::from_secs(32);
const KEEP_ALIVE: Duration = Duration::from_secs(120);
const PING: &[u8] = b"\r\n\r\n";
const PONG: &[u8] = b"\r\n";

type Senders = HashMap<(SocketAddr, SocketAddr), mpsc::Sender<Vec<u8>>>;

#[derive(Debug)]
pub(super) struct Connections {
    open: Mutex<Senders>,
    limit: usize,
    inbox: mpsc::Sender<Delivery>,
}

impl Connections {
    pub(super) fn new(limit: usize, inbox: mpsc::Sender<Delivery>) -> Self {
        Self { open: Mutex::default(), limit, inbox }
    }

    pub(super) async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener
                .accept()
                .await
                .and_then(|(stream, remote)| Ok((stream.local_addr()?, remote, stream)))
            {
                Ok((local, remote, stream)) => {
                    _ = self.start(Flow::new(Protocol::Tcp, local, remote), Some(stream))
                }
                // Out of descriptors, most likely. Trying again at once would only spin.
                Err(_) => sleep(Duration::from_millis(50)).await,
            }
        }
    }

    /// Uses the flow's connection, or makes a new one to the peer's listening port.
    pub(super) fn send(self: &Arc<Self>, flow: Flow, message: Vec<u8>) {
        let existing = self.table().get(&(flow.local, flow.remote)).cloned();
        let refused = match existing.or_else(|| self.start(flow, None)) {
            Some(sender) => sender.try_send(message).err().map(|error| error.into_inner()),
            None => Some(message),
        };
        if let Some(message) = refused {
            let _ = self.inbox.try_send(Delivery::Undeliverable(message));
        }
    }

    pub(super) fn close_all(&self) {
        self.table().clear();
    }

    fn table(&self) -> MutexGuard<'_, Senders> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(
        self: &Arc<Self>,
        flow: Flow,
        stream: Option<TcpStream>,
    ) -> Option<mpsc::Sender<Vec<u8>>> {
        let (sender, mut outbox) = mpsc::channel(QUEUE);
        let mut table = Some(self.table()).filter(|table| table.len() < self.limit)?;
        table.insert((flow.local, flow.remote), sender.clone());
        let this = self.clone();
        tokio::spawn(async move {
            if let Err(error) = this.converse(flow, stream, &mut outbox).await {
                tracing::debug!(peer = %flow.remote, "a SIP connection ended: {error}");
            }
            outbox.close();
            // A newer connection between the same ports may have taken the entry over.
            if let std::collections::hash_map::Entry::Occupied(entry) =
                this.table().entry((flow.local, flow.remote))
                && entry.get().is_closed()
            {
                entry.remove();
            }
            while let Some(message) = outbox.recv().await {
                let _ = this.inbox.send(Delivery::Undeliverable(message)).await;
            }
        });
        Some(sender)
    }

    async fn converse(
        &self,
        flow: Flow,
        stream: Option<TcpStream>,
        outbox: &mut mpsc::Receiver<Vec<u8>>,
    ) -> io::Result<()> {
        let mut stream = match stream {
            Some(stream) => stream,
            None => timeout(PATIENCE, connect(flow)).await??,
        };
        stream.set_nodelay(true)?;
        socket2::SockRef::from(&stream)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEP_ALIVE))?;
        let mut framer = Framer::default();
        let (mut deadline, mut reading) = (Some(Instant::now() + PATIENCE), true);
        loop {
            tokio::select! {
                message = outbox.recv() => match message {
                    Some(message) => timeout(PATIENCE, stream.write_all(&message)).await??,
                    None => return Ok(()),
                },
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                read = stream.read_buf(&mut framer.buffer), if reading => {
                    reading = read? > 0;
                    while let Some(piece) = framer.next().filter(|_| reading) {
                        let (Piece::Message(message) | Piece::Last(message)) = &piece else {
                            timeout(PATIENCE, stream.write_all(PONG)).await??;
                            continue;
                        };
                        self.inbox.send(Delivery::Received(flow, message.clone())).await.map_err(io::Error::other)?;
                        (deadline, reading) = (None, matches!(piece, Piece::Message(_)));
                    }
                    if !reading {
                        // Just long enough to answer what has been read.
                        deadline = Some(Instant::now() + Duration::from_millis(100));
                    } else if !framer.buffer.trim_ascii().is_empty() {
                        deadline.get_or_insert(Instant::now() + PATIENCE);
                    }
                }
            }
        }
    }
}

async fn connect(flow: Flow) -> io::Result<TcpStream> {
    let socket = if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(flow.local.ip(), 0))?;
    socket.connect(SocketAddr::new(flow.remote.ip(), flow.listening_port)).await
}

#[derive(Debug, PartialEq, Eq)]
enum Piece {
    Message(Vec<u8>),
    /// A keep-alive (RFC 5626 section 3.5.1).
    Ping,
    /// The start of a message whose end cannot be found, so nothing after it can be read.
    Last(Vec<u8>),
}

#[derive(Default)]
struct Framer {
    buffer: Vec<u8>,
    /// How much has been searched in vain, so that a trickle of bytes costs no more than a flood.
    searched: usize,
    /// The length of the current message, once its headers are in.
    length: Option<usize>,
}

impl Framer {
    fn next(&mut self) -> Option<Piece> {
        if self.length.is_none() {
            if self.buffer.starts_with(PING) {
                self.buffer.drain(..PING.len());
                return Some(Piece::Ping);
            } else if PING.starts_with(&self.buffer) {
                return None;
            }
            self.buffer.drain(..self.buffer.len() - self.buffer.trim_ascii_start().len());
            let Some(head) =
                head_length(&self.buffer[self.searched..]).map(|rest| self.searched + rest)
            else {
                self.searched = self.buffer.len().saturating_sub(2);
                return (self.buffer.len() > MAX_MESSAGE)
                    .then(|| Piece::Last(std::mem::take(self).buffer));
            };
            match content_length(&parse_headers(&String::from_utf8_lossy(&self.buffer[..head])).0) {
                Ok(body) => self.length = Some(head + body.unwrap_or(0)),
                Err(_) => return Some(Piece::Last(std::mem::take(self).buffer)),
            }
        }
        let length = self.length.take_if(|length| *length <= self.buffer.len())?;
        self.searched = 0;
        Some(Piece::Message(self.buffer.drain(..length).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_found_however_the_stream_is_cut() {
        let (first, second) =
            ("OPTIONS sip:a SIP/2.0\r\nl: 6\r\n\r\n\r\n\r\nab", "SIP/2.0 200 OK\nVia: x\n\n");
        let endless = "BYE sip:a SIP/2.0\r\nContent-Length: -1\r\n\r\n";
        let stream = format!("\r\n{first}\r\n\r\n{second}{endless}");
        let expected = [
            Piece::Message(first.into()),
            Piece::Ping,
            Piece::Message(second.into()),
            Piece::Last(endless.into()),
        ];
        for size in 1..=stream.len() {
            let (mut framer, mut pieces) = (Framer::default(), Vec::new());
            for chunk in stream.as_bytes().chunks(size) {
                framer.buffer.extend(chunk);
                pieces.extend(std::iter::from_fn(|| framer.next()));
            }
            assert_eq!(pieces, expected, "in chunks of {size}");
        }
    }

    #[test]
    fn any_stream_leaves_the_buffer_bounded() {
        let mut rng = fastrand::Rng::with_seed(10);
        for alphabet in [&b"\r\nl: 19"[..], b"\r\n ", b"ab\r"] {
            let mut framer = Framer::default();
            for _ in 0..400 {
                framer.buffer.extend((0..rng.usize(..900)).map(|_| rng.choice(alphabet).unwrap()));
                while framer.next().is_some() {}
                assert!(framer.buffer.len() <= 2 * MAX_MESSAGE);
            }
        }
    }
}
