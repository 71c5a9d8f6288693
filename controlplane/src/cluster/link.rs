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
use tokio::time::timeout;

/// The legs of a node with ten million fit.
const LONGEST: usize = 256 << 20;
const HEARTBEAT: [u8; 8] = [0; 8];

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Duplex for S {}

pub(crate) type Stream = Box<dyn Duplex>;

pub(super) fn encode(message: &impl Serialize, body: &[u8]) -> Vec<u8> {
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

/// A frame's JSON and its body, neither of which may be longer than `most`.
pub(super) async fn read(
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

/// Sends without waiting. Dropping it closes the link.
pub(super) struct Outbox {
    frames: mpsc::UnboundedSender<Vec<u8>>,
    /// Their bytes, by which the queue is bounded.
    waiting: Arc<AtomicUsize>,
}

impl Outbox {
    /// False if `most` bytes wait already, or the link is gone.
    pub(super) fn send(&self, message: &impl Serialize, body: &[u8], most: usize) -> bool {
        self.waiting.load(Relaxed) < most && {
            let frame = encode(message, body);
            self.waiting.fetch_add(frame.len(), Relaxed);
            self.frames.send(frame).is_ok()
        }
    }

    /// For what a link cannot do without.
    pub(super) fn tell(&self, message: &impl Serialize) -> bool {
        self.send(message, &[], LONGEST)
    }
}

pub(super) struct Inbox {
    stream: BufReader<ReadHalf<Stream>>,
    silence: Duration,
    pub(super) heard: Instant,
}

impl Inbox {
    /// Passes each message on, until the link ends or nobody takes them.
    pub(super) async fn forward<M: DeserializeOwned, T>(
        &mut self,
        to: &mpsc::Sender<T>,
        wrap: impl Fn(M, Vec<u8>) -> T,
    ) -> io::Result<()> {
        loop {
            let [json, body] = timeout(self.silence, read(&mut self.stream, LONGEST)).await??;
            self.heard = Instant::now();
            if to.is_closed()
                || !json.is_empty()
                    && to.send(wrap(serde_json::from_slice(&json)?, body)).await.is_err()
            {
                return Ok(());
            }
        }
    }

    /// The messages, with their bodies. They end when the link does.
    pub(super) fn spawn<M: DeserializeOwned + Send + 'static>(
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

/// A link that is silent for a whole `lease` has failed.
pub(super) fn open(stream: Stream, lease: Duration) -> (Inbox, Outbox) {
    let ((reader, writer), (frames, mut queue)) =
        (tokio::io::split(stream), mpsc::unbounded_channel::<Vec<u8>>());
    let (mut writer, waiting) =
        (BufWriter::with_capacity(64 << 10, writer), Arc::<AtomicUsize>::default());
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
    (Inbox { stream, silence: lease, heard: Instant::now() }, outbox)
}
