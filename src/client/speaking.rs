//! Saying a file, a pipe or a microphone in a call.

use super::calls::Calls;
use anyhow::{Context, Result};
use std::cell::Cell;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;
use std::time::Duration;
use talkplane_client::{Call, Error, wav, wav_stream};
use talkplane_codec::FRAME;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

const FRAME_TIME: Duration = Duration::from_millis(20);
/// How much lateness is made up for by sending sooner.
const CATCH_UP: Duration = Duration::from_millis(80);
/// How long a pipe may bring nothing before the floor is given up.
const PAUSE: Duration = Duration::from_secs(2);
/// How many of a pipe's frames are read ahead.
const READ_AHEAD: usize = 25;

type Frame = [i16; FRAME];

/// What is to be said.
pub enum Speech {
    Whole(Vec<i16>),
    /// The frames of a pipe, as they come.
    Stream(mpsc::Receiver<Result<Frame, Error>>),
}

/// Whether a path stands for standard input or output, or names a pipe.
pub fn is_pipe(path: &Path) -> bool {
    use std::os::unix::fs::FileTypeExt;
    path == Path::new("-")
        || path.metadata().is_ok_and(|own| own.file_type().is_fifo() || own.file_type().is_socket())
}

impl Speech {
    /// Reads a file, or begins to read a pipe.
    pub fn open(path: &Path) -> Result<Self> {
        if !is_pipe(path) {
            return Ok(Self::Whole(wav::read(path)?));
        }
        let (path, (frames, stream)) = (path.to_owned(), mpsc::channel(READ_AHEAD));
        // Opening a pipe waits for its writer, and Tokio's own reader would hold up the exit.
        std::thread::spawn(move || {
            let input: std::io::Result<Box<dyn Read>> = match path.to_str() {
                Some("-") => Ok(Box::new(std::io::stdin())),
                _ => File::open(&path).map(|file| Box::new(BufReader::new(file)) as _),
            };
            let input = input.map_err(|error| {
                Error::Invalid(format!("cannot read {}: {error}", path.display()))
            });
            let outcome = input.and_then(|input| {
                wav_stream::read(input, |frame| frames.blocking_send(Ok(frame)).is_ok())
            });
            if let Err(error) = outcome {
                let _ = frames.blocking_send(Err(error));
            }
        });
        Ok(Self::Stream(stream))
    }

    /// Takes the floor, speaks and releases. A pipe has the floor only while it brings sound.
    pub async fn say(self, call: &Call) -> Result<()> {
        match self {
            Self::Whole(samples) => {
                call.take_floor().await?;
                call.speak(samples).await.context("the file was cut short")?;
                call.release().await;
            }
            Self::Stream(mut frames) => {
                while let Some(first) = frames.recv().await {
                    let mut next = Some(first?);
                    call.take_floor().await?;
                    let mut pace = Pace::every(FRAME_TIME);
                    while let Some(frame) = next {
                        pace.wait().await;
                        call.say(frame).await.context("the sound was cut short")?;
                        next = timeout(PAUSE, frames.recv()).await.ok().flatten().transpose()?;
                    }
                    call.release().await;
                }
            }
        }
        Ok(())
    }
}

/// Keeps frames from leaving faster than one in each period.
struct Pace {
    period: Duration,
    due: Instant,
}

impl Pace {
    fn every(period: Duration) -> Self {
        Self { period, due: Instant::now() }
    }

    async fn wait(&mut self) {
        let now = Instant::now();
        if self.due > now {
            sleep_until(self.due).await;
        }
        self.due = self.due.max(now - CATCH_UP) + self.period;
    }
}

/// Says a microphone's frames in each call whose floor is ours. `peak` gets their loudest sample, until it is taken.
pub async fn relay(microphone: Option<mpsc::Receiver<Frame>>, calls: &Calls, peak: &Cell<u16>) {
    let Some(mut microphone) = microphone else { return std::future::pending().await };
    // A card's clock may be a little fast, and a device that has none must not flood the server.
    let mut pace = Pace::every(FRAME_TIME * 3 / 4);
    while let Some(frame) = microphone.recv().await {
        pace.wait().await;
        peak.set(frame.iter().map(|sample| sample.unsigned_abs()).fold(peak.get(), u16::max));
        for call in calls.running().iter().filter(|call| call.has_floor()) {
            // The loss of the floor or of the call is an event of its own.
            if let Err(error @ Error::Invalid(_)) = call.say(frame).await {
                calls.output().problem(error);
                call.release().await;
            }
        }
    }
}
