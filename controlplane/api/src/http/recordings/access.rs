//! Reading the recordings from a route. That waits for disks and other nodes, so it is done on threads of its own.

use crate::http::state::Api;
use crate::problem::Problem;
use axum::body::Body;
use axum::http::StatusCode;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use talkplane_recording::{Error, Library};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

/// How many bytes of a file are sent at a time, and how many such pieces may wait for the client.
const PIECE: usize = 64 << 10;
const WAITING_PIECES: usize = 8;
const RETRY_AFTER: Duration = Duration::from_millis(5);
/// How long a client may read nothing before its file is cut off.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(60);

/// How many of each kind of work run at once. They are apart, so that no export keeps a dispatcher from a replay.
pub(in crate::http) struct Turns {
    questions: Arc<Semaphore>,
    playbacks: Arc<Semaphore>,
    exports: Arc<Semaphore>,
}

impl Default for Turns {
    fn default() -> Self {
        let [questions, playbacks, exports] = [16, 64, 2].map(|most| Semaphore::new(most).into());
        Self { questions, playbacks, exports }
    }
}

impl Turns {
    pub(super) fn for_playback(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.playbacks
            .clone()
            .try_acquire_owned()
            .map_err(|_| busy("too many bursts are being played"))
    }

    pub(super) fn for_export(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.exports.clone().try_acquire_owned().map_err(|_| busy("two exports are running"))
    }
}

fn busy(cause: &str) -> Problem {
    Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("{cause}; try again soon"))
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Storage(_) => {
                return Self::internal(format!("the recordings cannot be used: {error}"));
            }
            Error::Missing(_) => StatusCode::NOT_FOUND,
            Error::Unreachable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::Refused(_) => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self::new(status, error)
    }
}

fn spawn(
    api: &Api,
    turn: OwnedSemaphorePermit,
    work: impl FnOnce(Library) + Send + 'static,
) -> Result<(), Problem> {
    let absent = || Problem::new(StatusCode::NOT_FOUND, "this server has no recorder");
    let library = api.library().ok_or_else(absent)?.clone();
    let thread = std::thread::Builder::new().name("recordings".into());
    thread.spawn(move || (work(library), turn)).map(drop).map_err(Problem::internal)
}

/// Puts a question to the recordings.
pub(super) async fn ask<T: Send + 'static>(
    api: &Api,
    question: impl FnOnce(&Library) -> Result<T, Error> + Send + 'static,
) -> Result<T, Problem> {
    let turn = api.recording_turns().questions.clone().acquire_owned().await;
    let (reply, answer) = oneshot::channel();
    spawn(api, turn.map_err(Problem::internal)?, move |library| {
        drop(reply.send(question(&library)))
    })?;
    Ok(answer.await.map_err(Problem::internal)??)
}

/// A response's body, as its writer's thread has it.
struct Pieces(mpsc::Sender<Vec<u8>>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let deadline = Instant::now() + UNREAD_TIMEOUT;
        // The runtime's own timers would panic here once it has stopped.
        while !self.0.is_closed() && Instant::now() < deadline {
            match self.0.try_reserve() {
                Ok(room) => {
                    room.send(bytes.into());
                    return Ok(bytes.len());
                }
                Err(_) => std::thread::sleep(RETRY_AFTER),
            }
        }
        Err(io::Error::other("the client has gone"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A body that is sent as it is written. If that fails, the connection breaks, so that no client takes it for whole.
pub(super) fn stream(
    api: &Api,
    turn: OwnedSemaphorePermit,
    write: impl FnOnce(&Library, &mut dyn Write) -> Result<(), Error> + Send + 'static,
) -> Result<Body, Problem> {
    let (sender, pieces) = mpsc::channel(WAITING_PIECES);
    let is_whole = Arc::new(AtomicBool::new(false));
    let has_finished = is_whole.clone();
    spawn(api, turn, move |library| {
        // Decoding is long work, which must not slow SIP.
        talkplane_dataplane::defer_to_others();
        let mut out = BufWriter::with_capacity(PIECE, Pieces(sender));
        match write(&library, &mut out).and_then(|()| Ok(out.flush()?)) {
            Ok(()) => has_finished.store(true, Ordering::Release),
            Err(error) => tracing::warn!("a recording was not sent whole: {error}"),
        }
    })?;
    let end = std::iter::from_fn(move || {
        (!is_whole.load(Ordering::Acquire)).then(|| Err(io::Error::other("it is not whole")))
    });
    Ok(Body::from_stream(ReceiverStream::new(pieces).map(Ok).chain(tokio_stream::iter(end))))
}
