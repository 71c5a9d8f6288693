//! What the demo's scenes are played with: voices, a timeline, and the check of each recording.

use super::capture::Capture;
use anyhow::{Context, Result, ensure};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_client::{Call, Error, Event, wav};
use talkplane_codec::signal::likeness;

/// The likeness above which a recording holds a passage. The right speech scores above 0.9 through
/// any of our codecs.
const ALIKE: f32 = 0.8;

pub struct Stage {
    folder: PathBuf,
    lines: usize,
    started: Instant,
}

/// One client in one call.
#[derive(Clone)]
pub struct Actor {
    name: &'static str,
    pub call: Arc<Call>,
    started: Instant,
}

/// Something to say.
#[derive(Clone)]
pub struct Line {
    text: &'static str,
    pub speech: Vec<i16>,
}

impl Stage {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), lines: 0, started: Instant::now() }
    }

    /// Synthesises a line in one of eSpeak's voices.
    pub fn line(&mut self, voice: &str, text: &'static str) -> Result<Line> {
        self.lines += 1;
        let path = self.folder.join(format!("said-{}.wav", self.lines));
        let status =
            Command::new("espeak-ng").args(["-v", voice, "-z", "-w"]).arg(&path).arg(text).status();
        ensure!(
            status.is_ok_and(|status| status.success()),
            "the demo speaks with espeak-ng, which did not run; try `apt-get install espeak-ng`"
        );
        Ok(Line { text, speech: wav::read(&path)? })
    }

    pub fn begin(&mut self, title: &str) {
        println!("\n{title}");
        self.started = Instant::now();
    }

    /// Brings a client on, and puts what it is told about its own requests on the timeline.
    pub fn enter(&self, name: &'static str, call: Call, how: &str) -> Actor {
        let actor = Actor { name, call: Arc::new(call), started: self.started };
        actor.note(how);
        let watcher = actor.clone();
        tokio::spawn(async move {
            while let Some(event) = watcher.call.next_event().await {
                if !matches!(event, Event::Taken(_) | Event::Idle | Event::TalkerLeft(_)) {
                    watcher.note(&event.to_string());
                }
            }
        });
        actor
    }

    /// Has the server capture a group's call, until that ends.
    pub fn capture(&self, api: SocketAddr, group: &'static str, file: &'static str) -> Capture {
        Capture::start(api, group, self.folder.join(file))
    }

    /// Saves what a client heard, and checks that each passage is in it or, if so marked, is not.
    pub fn check(
        &self,
        scene: &str,
        actor: &Actor,
        passages: &[(&str, &[i16], bool)],
    ) -> Result<()> {
        let (recording, file) = (actor.call.recording(), format!("{scene}-{}.wav", actor.name));
        wav::write(&self.folder.join(&file), &recording)?;
        let mut verdicts = Vec::new();
        for &(what, speech, expected) in passages {
            let score = likeness(speech, &recording);
            let verdict = if score >= ALIKE {
                format!("{what} (match {score:.2})")
            } else {
                format!("not {what}")
            };
            ensure!(
                (score >= ALIKE) == expected,
                "{} has {verdict}, with a match of {score:.2}",
                self.folder.join(&file).display()
            );
            verdicts.push(verdict);
        }
        println!("  {file:<20} holds {}", verdicts.join(", "));
        Ok(())
    }
}

impl Actor {
    pub fn note(&self, what: &str) {
        println!("  {:5.2} s  {:<8} {what}", self.started.elapsed().as_secs_f32(), self.name);
    }

    /// Presses after `delay`, says the line, and releases. False if it was cut off.
    pub async fn say(&self, delay: Duration, line: &Line) -> Result<bool> {
        tokio::time::sleep(delay).await;
        self.note("presses to talk");
        self.call
            .take_floor()
            .await
            .with_context(|| format!("{} did not get the floor", self.name))?;
        self.note(&format!("says \"{}\"", line.text));
        match self.call.speak(line.speech.clone()).await {
            Err(Error::NoFloor) => return Ok(false),
            outcome => outcome?,
        }
        self.note("releases");
        self.call.release().await;
        Ok(true)
    }
}
