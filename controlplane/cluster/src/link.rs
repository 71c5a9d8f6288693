//! Frames on a connection between two nodes: two lengths, then JSON, then a body. An empty one is a heartbeat.

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::io::{
    AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter, ReadHalf,
};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

/// The most bytes of JSON or of body in a frame. The legs of a node with ten million fit.
pub(crate) const LONGEST_FRAME: usize = 256 << 20;
/// From this many bytes a message is read on a thread of its own, since SIP is relayed on the one that reads links.
const LONG_MESSAGE: usize = 256 << 10;
const HEARTBEAT: [u8; 8] = [0; 8];

/// A stream that can be read and written.
pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Duplex for S {}

/// A connection between two nodes, inside TLS.
pub type Stream = Box<dyn Duplex>;

pub(crate) fn encode(message: &impl Serialize, body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(256 + body.len());
    frame.extend(HEARTBEAT);
    // Each message is plain data, which always has a JSON form.
    let _ = serde_json::to_writer(&mut frame, message);
    let lengths =
        [frame.len() - HEARTBEAT.len(), body.len()].map(|length| (length as u32).to_be_bytes());
    frame[..HEARTBEAT.len()].copy_from_slice(lengths.as_flattened());
    frame.extend(body);
    frame
}

/// Reads a frame's JSON and its body, neither of which may be longer than `most`.
pub(crate) async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    most: usize,
) -> io::Result<[Vec<u8>; 2]> {
    let lengths =
        [stream.read_u32().await?, stream.read_u32().await?].map(|length| length as usize);
    if lengths.iter().any(|&length| length > most) {
        return Err(io::Error::other("a frame is too long"));
    }
    let mut parts = lengths.map(|length| vec![0; length]);
    for part in &mut parts {
        stream.read_exact(part).await?;
    }
    Ok(parts)
}

/// The sending half of a link, which never waits. Dropping it closes the link.
pub(crate) struct Outbox {
    frames: mpsc::UnboundedSender<Vec<u8>>,
    /// The bytes of the queued frames, by which the queue is bounded.
    waiting: Arc<AtomicUsize>,
}

impl Outbox {
    /// Queues a frame. False if `most` bytes wait already, or the link is gone.
    pub(crate) fn send(&self, message: &impl Serialize, body: &[u8], most: usize) -> bool {
        if self.waiting.load(Relaxed) >= most {
            return false;
        }
        self.queue(encode(message, body))
    }

    /// Queues a message that may be long, once a thread of its own has encoded it.
    pub(crate) async fn tell_at_length(&self, message: impl Serialize + Send + 'static) -> bool {
        spawn_blocking(move || encode(&message, &[])).await.is_ok_and(|frame| self.queue(frame))
    }

    fn queue(&self, frame: Vec<u8>) -> bool {
        self.waiting.fetch_add(frame.len(), Relaxed);
        self.frames.send(frame).is_ok()
    }

    /// Queues a message that the link cannot do without, behind the longest backlog that is allowed.
    pub(crate) fn tell(&self, message: &impl Serialize) -> bool {
        self.send(message, &[], LONGEST_FRAME)
    }
}

/// The receiving half of a link.
pub(crate) struct Inbox {
    stream: BufReader<ReadHalf<Stream>>,
    silence_timeout: Duration,
    heard: Instant,
}

impl Inbox {
    /// When the last frame came.
    pub(crate) fn heard(&self) -> Instant {
        self.heard
    }

    /// Passes each message on, until the link ends or nobody takes them.
    pub(crate) async fn forward<M: DeserializeOwned + Send + 'static, T>(
        &mut self,
        to: &mpsc::Sender<T>,
        wrap: impl Fn(M, Vec<u8>) -> T,
    ) -> io::Result<()> {
        loop {
            let [json, body] =
                timeout(self.silence_timeout, read(&mut self.stream, LONGEST_FRAME)).await??;
            self.heard = Instant::now();
            if to.is_closed() {
                return Ok(());
            }
            let is_heartbeat = json.is_empty();
            if is_heartbeat {
                continue;
            }
            let message = if json.len() < LONG_MESSAGE {
                serde_json::from_slice(&json)?
            } else {
                spawn_blocking(move || serde_json::from_slice(&json)).await??
            };
            if to.send(wrap(message, body)).await.is_err() {
                return Ok(());
            }
        }
    }

    /// Reads the link in a task of its own. The messages come with their bodies, and end when the link does.
    pub(crate) fn spawn<M: DeserializeOwned + Send + 'static>(
        mut self,
    ) -> mpsc::Receiver<(M, Vec<u8>)> {
        let (to, messages) = mpsc::channel(64);
        tokio::spawn(async move {
            if let Err(error) = self.forward(&to, |message, body| (message, body)).await {
                tracing::debug!("a link to the owner ended: {error}");
            }
        });
        messages
    }
}

/// Splits a connection into a link's halves. A link that is silent for a whole `lease` has failed.
pub(crate) fn open(stream: Stream, lease: Duration) -> (Inbox, Outbox) {
    let (reader, writer) = tokio::io::split(stream);
    let (frames, mut queue) = mpsc::unbounded_channel::<Vec<u8>>();
    let mut writer = BufWriter::with_capacity(64 << 10, writer);
    let waiting = Arc::<AtomicUsize>::default();
    let outbox = Outbox { frames, waiting: waiting.clone() };
    tokio::spawn(async move {
        loop {
            let frame = match timeout(lease / 6, queue.recv()).await {
                Ok(Some(frame)) => frame,
                Ok(None) => return timeout(lease, writer.shutdown()).await?,
                Err(_) => HEARTBEAT.into(),
            };
            timeout(2 * lease, writer.write_all(&frame)).await??;
            waiting.fetch_sub(if frame == HEARTBEAT { 0 } else { frame.len() }, Relaxed);
            if queue.is_empty() {
                timeout(2 * lease, writer.flush()).await??;
            }
        }
    });
    let stream = BufReader::with_capacity(64 << 10, reader);
    (Inbox { stream, silence_timeout: lease, heard: Instant::now() }, outbox)
}
