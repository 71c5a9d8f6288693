//! The recorder's two threads. One empties the workers' rings and never waits for the disk, and the other does.

use crate::archive::{Order, Reader, Writer};
use crate::collector::{Batch, Collector, Losses};
use crate::{Error, RecordingSettings, millis_of};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{
    Receiver, RecvTimeoutError, SyncSender, TrySendError, channel, sync_channel,
};
use std::time::{Duration, Instant, SystemTime};
use talkplane_dataplane::recording::{Feed, RecordingCounters};
use tempfile::TempDir;

const READ_EVERY: Duration = Duration::from_millis(10);
/// How often what has come is written. With the disk's own time, that is what a crash loses.
const WRITE_EVERY: Duration = Duration::from_millis(400);
/// How much voice makes a batch that is written at once.
const FULL_BATCH: usize = 8 << 20;
/// How many batches wait for the disk: ten seconds' worth. Then voice is given up, and only who spoke when waits.
const MAX_BATCHES: usize = 25;
const LOOK_EVERY: Duration = Duration::from_millis(100);
const EXPIRE_EVERY: Duration = Duration::from_secs(1);
/// How long after its last loss a recorder still counts as failing, so that a scrape sees it.
const FAILING_FOR: Duration = Duration::from_secs(60);
/// How long a server that stops waits for the disk.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A running recorder. Dropping it writes what is left, and stops it.
pub struct Recorder {
    reader: Reader,
    stop: Arc<AtomicBool>,
    /// Ends when the disk's thread does.
    stopped: Receiver<()>,
    _temporary: Option<TempDir>,
}

fn now() -> u64 {
    millis_of(SystemTime::now())
}

fn count(counters: &RecordingCounters, losses: Losses) {
    counters.lost_packets.fetch_add(losses.packets, Relaxed);
    counters.lost_bursts.fetch_add(losses.bursts, Relaxed);
}

impl Recorder {
    /// Starts its threads, which have the cores of the calling one. A folder that cannot be used stops nothing: it is
    /// reported in the feed's counters, and tried again.
    pub fn start(settings: RecordingSettings, feed: Feed) -> io::Result<Self> {
        let temporary = settings
            .folder
            .is_none()
            .then(|| tempfile::Builder::new().prefix("talkplane-bursts-").tempdir());
        let temporary = temporary.and_then(Result::ok);
        let unmade =
            || std::env::temp_dir().join(format!("talkplane-bursts-{}", std::process::id()));
        let folder = settings
            .folder
            .clone()
            .or(temporary.as_ref().map(|own| own.path().into()))
            .unwrap_or_else(unmade);
        let ((batches, waiting), (orders, ordered)) = (sync_channel(MAX_BATCHES), sync_channel(16));
        let (stop, (running, stopped)) = (Arc::<AtomicBool>::default(), channel::<()>());
        let disk = Disk::new(folder.clone(), settings, feed.counters());
        std::thread::Builder::new()
            .name("archive".into())
            .spawn(move || (disk.run(&waiting, &ordered), running))?;
        let is_stopping = stop.clone();
        std::thread::Builder::new()
            .name("recorder".into())
            .spawn(move || collect(feed, &batches, &is_stopping))?;
        Ok(Self { reader: Reader::beside(folder, orders), stop, stopped, _temporary: temporary })
    }

    /// The way to read its archive.
    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if self.stopped.recv_timeout(STOP_TIMEOUT) == Err(RecvTimeoutError::Timeout) {
            tracing::error!("the disk did not take the last recordings in time");
        }
    }
}

fn collect(mut feed: Feed, batches: &SyncSender<Batch>, stop: &AtomicBool) {
    let (mut collector, mut unsent, counters) =
        (Collector::default(), Batch::default(), feed.counters());
    let (mut write_at, mut bytes) = (Instant::now() + WRITE_EVERY, 0);
    loop {
        let is_stopping = stop.load(Relaxed);
        // The wall clock may be set while the server runs, and the workers' never is.
        let epoch = now().saturating_sub(feed.now_ms());
        bytes += feed
            .drain(|worker, slot, at_ms, entry| collector.take(worker, slot, at_ms, entry, epoch));
        if is_stopping || bytes >= FULL_BATCH || Instant::now() >= write_at {
            (write_at, bytes) = (Instant::now() + WRITE_EVERY, 0);
            let (batch, orphans) = collector.take_batch(feed.now_ms());
            count(&counters, Losses { packets: orphans, bursts: 0 });
            unsent.updates.extend(batch.updates);
            if is_stopping {
                return drop(batches.send(unsent));
            } else if !unsent.updates.is_empty()
                && let Err(TrySendError::Full(batch) | TrySendError::Disconnected(batch)) =
                    batches.try_send(std::mem::take(&mut unsent))
            {
                unsent = batch;
                count(&counters, unsent.shed());
                counters.set_failure(Some("the disk is too slow, so voice is being lost".into()));
            }
        }
        std::thread::sleep(READ_EVERY);
    }
}

/// The thread that writes the archive, and says how that goes.
struct Disk {
    folder: PathBuf,
    settings: RecordingSettings,
    counters: Arc<RecordingCounters>,
    writer: Option<Writer>,
    /// What the disk has refused, without its voice.
    unwritten: Batch,
    /// The last trouble, and when it was last seen.
    trouble: Option<(String, Instant)>,
    known_losses: u64,
}

impl Disk {
    fn new(folder: PathBuf, settings: RecordingSettings, counters: Arc<RecordingCounters>) -> Self {
        Self {
            folder,
            settings,
            counters,
            writer: None,
            unwritten: Batch::default(),
            trouble: None,
            known_losses: 0,
        }
    }

    fn run(mut self, batches: &Receiver<Batch>, orders: &Receiver<Order>) {
        let mut expire_at = Instant::now();
        loop {
            if Instant::now() >= expire_at {
                expire_at = Instant::now() + EXPIRE_EVERY;
                self.upkeep();
            }
            for Order { name, hold, reply } in orders.try_iter() {
                let _ = reply.send(self.writer().and_then(|writer| writer.set_hold(&name, hold)));
            }
            match batches.recv_timeout(LOOK_EVERY) {
                Ok(batch) => self.write(batch),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn writer(&mut self) -> Result<&mut Writer, Error> {
        let writer = self
            .writer
            .take()
            .map_or_else(|| Writer::open(&self.folder, self.settings.clone(), now()), Ok)?;
        Ok(self.writer.insert(writer))
    }

    fn write(&mut self, batch: Batch) {
        let mut all = std::mem::take(&mut self.unwritten);
        all.updates.extend(batch.updates);
        if all.updates.is_empty() {
            return;
        }
        let packets = all
            .updates
            .iter()
            .flat_map(|update| &update.voice)
            .map(|(_, packets)| u64::from(*packets))
            .sum();
        let bursts = all.updates.iter().filter(|update| update.beginning.is_some()).count() as u64;
        let outcome =
            self.writer().and_then(|writer| writer.write(&mut all, now())).and_then(|()| {
                self.counters.packets.fetch_add(packets, Relaxed);
                self.counters.bursts.fetch_add(bursts, Relaxed);
                self.writer()?.index_all()
            });
        if let Err(error) = outcome {
            count(&self.counters, all.shed());
            self.unwritten = all;
            self.complain(format!("cannot write to {}: {error}", self.folder.display()));
        }
    }

    fn upkeep(&mut self) {
        // A site that has not asked for a folder gets it with its first talker.
        let is_wanted = self.writer.is_some()
            || self.settings.keeps_voice
            || self.folder.join("index").exists();
        match is_wanted.then(|| self.writer()?.expire(now())) {
            Some(Err(error)) => {
                self.complain(format!("cannot write to {}: {error}", self.folder.display()))
            }
            Some(Ok(true)) => self.complain(
                "holds keep the recordings over their size, so others expire at once".into(),
            ),
            Some(Ok(false)) | None => {}
        }
        self.write(Batch::default());
        let losses =
            self.counters.lost_packets.load(Relaxed) + self.counters.lost_bursts.load(Relaxed);
        if std::mem::replace(&mut self.known_losses, losses) < losses {
            let known = self.trouble.as_ref().map(|(cause, _)| cause.clone());
            self.complain(
                known.unwrap_or(
                    "the recorder or its disk is too slow, so voice is being lost".into(),
                ),
            );
        }
        if self.trouble.take_if(|(_, seen)| seen.elapsed() >= FAILING_FOR).is_some() {
            tracing::info!("recording works again");
            self.counters.set_failure(None);
        }
    }

    fn complain(&mut self, cause: String) {
        if self.trouble.as_ref().is_none_or(|(known, _)| *known != cause) {
            tracing::error!("recording: {cause}");
        }
        self.counters.set_failure(Some(cause.clone()));
        self.trouble = Some((cause, Instant::now()));
    }
}
