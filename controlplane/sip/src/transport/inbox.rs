//! The queue from the connections' tasks to the transport's owner, bounded in messages and in bytes.

use super::Delivery;
use crate::Flow;
use std::io;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

const MAX_MESSAGES: usize = 1024;
const MAX_BYTES: usize = 2 << 20;

/// A delivery, with its share of the queue's bytes.
pub(super) type Queued = (Delivery, Option<OwnedSemaphorePermit>);

/// The queue's sending end.
#[derive(Clone, Debug)]
pub(super) struct Inbox {
    sender: mpsc::Sender<Queued>,
    room: Arc<Semaphore>,
}

impl Inbox {
    pub(super) fn new() -> (Self, mpsc::Receiver<Queued>) {
        let (sender, receiver) = mpsc::channel(MAX_MESSAGES);
        (Self { sender, room: Arc::new(Semaphore::new(MAX_BYTES)) }, receiver)
    }

    /// Queues a message that has come. Connections wait for room in turn, so none can keep another out.
    pub(super) async fn deliver(&self, flow: Flow, message: Vec<u8>) -> io::Result<()> {
        let bytes = message.len().min(MAX_BYTES) as u32;
        let room = self.room.clone().acquire_many_owned(bytes).await.map_err(io::Error::other)?;
        let queued = (Delivery::Received(flow, message), Some(room));
        self.sender.send(queued).await.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// Gives back a request that could not be sent. If there is no room, its transaction times out instead.
    ///
    /// Nothing follows from a response's loss, so a peer that does not read cannot fill the queue with those.
    pub(super) fn give_back(&self, message: Vec<u8>) {
        if !is_response(&message) {
            let _ = self.sender.try_send((Delivery::Undeliverable(message), None));
        }
    }

    /// Gives back a request as [`Inbox::give_back`] does, and waits for room.
    pub(super) async fn give_back_in_turn(&self, message: Vec<u8>) {
        if !is_response(&message) {
            let _ = self.sender.send((Delivery::Undeliverable(message), None)).await;
        }
    }
}

pub(super) fn is_response(message: &[u8]) -> bool {
    message.starts_with(b"SIP/")
}
