//! A PulseAudio server of our own, whose speaker and microphone are pipes. It carries 16 kHz mono.

use crate::machine::Child;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tempfile::TempDir;

const FORMAT: &str = "format=s16le rate=16000 channels=1";
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A sound card for the programs that are [connected](SoundCard::connect) to it.
pub struct SoundCard {
    played: Arc<Mutex<Vec<i16>>>,
    _server: Child,
    folder: TempDir,
}

impl SoundCard {
    /// Starts the server, which listens only on a socket in its own folder.
    pub fn start() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let at = folder.path().display();
        let modules = [
            format!("module-pipe-sink file={at}/speaker use_system_clock_for_timing=yes {FORMAT}"),
            format!("module-pipe-source file={at}/microphone {FORMAT}"),
            format!(
                "module-native-protocol-unix socket={at}/socket auth-anonymous=1 auth-cookie-enabled=0"
            ),
        ];
        let mut command = Command::new("pulseaudio");
        command.args([
            "-n",
            "--exit-idle-time=-1",
            "--use-pid-file=no",
            "--high-priority=no",
            "--realtime=no",
        ]);
        command
            .args(modules.map(|module| format!("--load={module}")))
            .stdin(Stdio::null())
            .stderr(Stdio::null());
        command.env("HOME", folder.path()).env("XDG_RUNTIME_DIR", folder.path());
        let mut server = Child(
            command.spawn().context("cannot run pulseaudio; try `apt-get install pulseaudio`")?,
        );
        let started = Instant::now();
        while !folder.path().join("socket").exists() {
            ensure!(
                server.0.try_wait()?.is_none() && started.elapsed() < START_TIMEOUT,
                "pulseaudio did not start"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        let (mut speaker, played) =
            (File::open(folder.path().join("speaker"))?, Arc::<Mutex<Vec<i16>>>::default());
        let sink = played.clone();
        std::thread::spawn(move || {
            let mut bytes = [0; 320];
            while speaker.read_exact(&mut bytes).is_ok() {
                let samples = bytes.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair));
                sink.lock().unwrap_or_else(PoisonError::into_inner).extend(samples);
            }
        });
        Ok(Self { played, _server: server, folder })
    }

    /// Has a program, and those that it starts, use this card.
    pub fn connect<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("PULSE_SERVER", format!("unix:{}", self.socket().display()))
    }

    /// Where its server listens.
    pub fn socket(&self) -> std::path::PathBuf {
        self.folder.path().join("socket")
    }

    /// Takes what has been played since this was last called.
    pub fn take_played(&self) -> Vec<i16> {
        std::mem::take(&mut self.played.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// The pipe whose samples the microphone hears. They must be written in real time, and while nobody listens it refuses them.
    pub fn microphone(&self) -> Result<File> {
        let path = self.folder.path().join("microphone");
        Ok(File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path)?)
    }
}
