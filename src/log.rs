//! The log. Lines that its reader has no room for wait in a queue, so that a reader which stalls holds up no call.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tracing_subscriber::EnvFilter;

/// How many bytes may wait for the reader. Further lines are lost, and counted.
const BACKLOG: usize = 4 << 20;
/// The longest line that a pipe with any room takes without blocking.
const PIPE_BUF: usize = 4096;
/// How long a command that ends waits for the reader to take its last lines.
const LAST_LINES_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { lines: Vec::new(), lost_lines: 0, has_writer: false });
static EMPTIED: Condvar = Condvar::new();

struct Queue {
    lines: Vec<u8>,
    lost_lines: u64,
    /// Whether a thread is writing the queue. Until it has ended, later lines wait too.
    has_writer: bool,
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Standard error, as far as it takes a line at once.
struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if !queue.has_writer && line.len() <= PIPE_BUF && !would_block() {
            return io::stderr().write(line);
        }
        if queue.lines.len() < BACKLOG {
            queue.lines.extend(line);
        } else {
            queue.lost_lines += 1;
        }
        let start_writer = || std::thread::Builder::new().name("log".into()).spawn(write_queue);
        queue.has_writer = queue.has_writer || start_writer().is_ok();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn would_block() -> bool {
    let stderr = io::stderr();
    poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(0)
}

/// Writes the queue until it is empty.
fn write_queue() {
    loop {
        let (lines, lost) = {
            let mut queue = queue();
            if queue.lines.is_empty() {
                queue.has_writer = false;
                return EMPTIED.notify_all();
            }
            (std::mem::take(&mut queue.lines), std::mem::take(&mut queue.lost_lines))
        };
        let _ = io::stderr().write_all(&lines);
        if lost > 0 {
            tracing::warn!(lines = lost, "the log was read too slowly, and lines were lost");
        }
    }
}

/// Starts the log, at `level` unless the environment says otherwise.
pub fn start(level: &str, is_json: bool) {
    let mut filter = EnvFilter::try_from_env("TALKPLANE_LOG").unwrap_or_else(|_| level.into());
    // These would log each frame of each request to etcd.
    for library in ["h2", "hyper", "hyper_util", "rustls", "tonic", "tower"] {
        filter =
            format!("{library}=error").parse().into_iter().fold(filter, EnvFilter::add_directive);
    }
    // A log that cannot be written, as on a full disk, must not stop the server.
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(|| Log);
    if is_json {
        log.json().flatten_event(true).init();
    } else {
        log.with_ansi(io::stderr().is_terminal()).init();
    }
}

/// Waits a little for the lines that are still in the queue.
pub fn finish() {
    drop(EMPTIED.wait_timeout_while(queue(), LAST_LINES_TIMEOUT, |queue| queue.has_writer));
}
