//! `--record`: what is heard in every call, into a file at the end or into a pipe as it comes.

use super::speaking::is_pipe;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use talkplane_client::{Mixdown, Options, Playout, wav_stream};
use talkplane_codec::FRAME;
use tokio::sync::oneshot;

const FRAME_TIME: Duration = Duration::from_millis(20);
/// How long a pipe has to take the last of the sound.
const LAST_WORD: Duration = Duration::from_secs(1);

pub enum Recording {
    File(PathBuf, Mixdown),
    /// What is played into a pipe, and how the thread that does so has ended.
    Pipe(Playout, oneshot::Receiver<std::io::Result<()>>),
}

impl Recording {
    /// Tries the file, so that nothing that is said is lost to a typing error, or begins to write the pipe.
    pub fn open(path: &Path) -> Result<Self> {
        if !is_pipe(path) {
            let file = File::options().append(true).create(true).open(path);
            file.with_context(|| format!("cannot write {}", path.display()))?;
            return Ok(Self::File(path.into(), Mixdown::default()));
        }
        let (playout, (end, ended)) = (Playout::for_pipe(), oneshot::channel());
        let (source, path) = (playout.clone(), path.to_owned());
        std::thread::spawn(move || {
            end.send(match path.to_str() {
                Some("-") => stream(&source, std::io::stdout()),
                _ => File::options().write(true).open(path).and_then(|pipe| stream(&source, pipe)),
            })
        });
        Ok(Self::Pipe(playout, ended))
    }

    /// Has a client with these options give it what it hears.
    pub fn connect(&self, options: &mut Options) {
        match self {
            Self::File(_, mixdown) => options.mixdown = Some(mixdown.clone()),
            Self::Pipe(playout, _) => options.playouts.push(playout.clone()),
        }
    }

    /// Completes when a pipe takes no more. It is no error that its reader has had enough.
    pub async fn closed(&mut self) -> Result<()> {
        let Self::Pipe(_, ended) = self else { return std::future::pending().await };
        match ended.await? {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(error).context("cannot write the sound")
            }
            _ => Ok(()),
        }
    }

    /// Waits until a pipe has been given what was heard last.
    pub async fn drain(&self) {
        let start = Instant::now();
        while let Self::Pipe(playout, _) = self
            && start.elapsed() < LAST_WORD
        {
            let is_last = !playout.has_backlog();
            tokio::time::sleep(FRAME_TIME).await;
            if is_last {
                break;
            }
        }
    }
}

/// Writes a frame in each 20 ms in which someone is heard, until the pipe fails.
fn stream(playout: &Playout, mut pipe: impl Write) -> std::io::Result<()> {
    pipe.write_all(&wav_stream::header()).and_then(|()| pipe.flush())?;
    let (mut due, mut frame) = (Instant::now(), [0; FRAME]);
    loop {
        if playout.fill(&mut frame) {
            pipe.write_all(frame.map(i16::to_le_bytes).as_flattened())
                .and_then(|()| pipe.flush())?;
        }
        due += FRAME_TIME;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}
