//! A control node's copy of the records in etcd, from which it serves if it is cut off.

use super::connection::{Etcd, EtcdError, EtcdSettings};
use super::fence::Lineage;
use super::records_in;
use crate::backend::{Batch, Store};
use crate::error::StoreError;
use crate::log::Log;
use crate::record::Record;
use etcd_client::{EventType, GetOptions, KeyValue, WatchOptions};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use talkplane_directory::Id;
use tokio::sync::oneshot;
use tokio::time::timeout;

/// The keys that are copied: the records, `format`, and `head`, whose revision is that of the last write.
const KEYS: [&str; 2] = ["data/record/", "head\0"];
const PAGE: i64 = 5000;
const READ_TIMEOUT: Duration = Duration::from_secs(16);
/// How long a watch may be silent before it is made anew, since its member may have died without a word.
const WATCH_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(250);

/// Keys without the prefix, as they were at one revision.
#[derive(Default)]
struct Keys {
    revision: i64,
    values: BTreeMap<String, String>,
}

/// The copy, which a thread keeps up to date until this is dropped.
pub struct Replica {
    keys: Arc<Mutex<Keys>>,
    _stop: oneshot::Sender<()>,
}

fn lock(keys: &Mutex<Keys>) -> MutexGuard<'_, Keys> {
    keys.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Replica {
    /// Begins to copy.
    pub fn start(settings: EtcdSettings) -> std::io::Result<Self> {
        let (keys, (stop, stopped)) = (Arc::<Mutex<Keys>>::default(), oneshot::channel());
        let mut follower = Follower {
            prefix: settings.prefix.clone(),
            etcd: Etcd::new(settings),
            keys: keys.clone(),
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("replica".into()).spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    () = follower.run() => {}
                    _ = stopped => {}
                }
            })
        })?;
        Ok(Self { keys, _stop: stop })
    }

    /// The records as they were last seen, unless none of this release's format have been.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let Keys { revision, values } = &*lock(&self.keys);
        let is_readable = values.get("format") == Some(&super::FORMAT.to_string());
        is_readable.then(|| Snapshot { revision: *revision, records: records_in(values.iter()) })
    }
}

struct Follower {
    etcd: Etcd,
    prefix: String,
    keys: Arc<Mutex<Keys>>,
}

impl Follower {
    async fn run(&mut self) {
        let mut can_follow = false;
        loop {
            let outcome =
                if can_follow { self.follow().await } else { self.read().await.map(|()| true) };
            match outcome {
                Ok(is_whole) => can_follow = is_whole,
                Err(error) => {
                    tracing::debug!("the copy of etcd's records falls behind: {error}");
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    fn pair(&self, key: &KeyValue) -> (String, String) {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        (text(key.key().get(self.prefix.len()..).unwrap_or_default()), text(key.value()))
    }

    /// Reads every key. The old copy stays until the new one is whole.
    async fn read(&mut self) -> Result<(), EtcdError> {
        let ([mut from, to], mut copy) =
            (KEYS.map(|key| self.prefix.clone() + key), Keys::default());
        loop {
            let options =
                GetOptions::new().with_range(&*to).with_limit(PAGE).with_revision(copy.revision);
            let page = self.etcd.ask(READ_TIMEOUT, async |client| {
                let mut keys = client.kv_client().max_decoding_message_size(i32::MAX as usize);
                keys.get(&*from, Some(options)).await
            });
            let page = page.await?;
            if copy.revision == 0 {
                copy.revision = page.header().map_or(0, |header| header.revision());
            }
            copy.values.extend(page.kvs().iter().map(|key| self.pair(key)));
            match copy.values.last_key_value().filter(|_| page.more()) {
                Some((last, _)) => from = format!("{}{last}\0", self.prefix),
                None => break,
            }
        }
        *lock(&self.keys) = copy;
        tracing::debug!("etcd's records have been copied");
        Ok(())
    }

    /// Applies changes for as long as they come. False if etcd no longer has all since the copy's revision.
    async fn follow(&mut self) -> Result<bool, EtcdError> {
        let [from, to] = KEYS.map(|key| self.prefix.clone() + key);
        let options =
            WatchOptions::new().with_range(to).with_start_revision(lock(&self.keys).revision + 1);
        let watch = self.etcd.ask(WATCH_TIMEOUT, async |client| {
            let mut watches = client.watch_client().max_decoding_message_size(i32::MAX as usize);
            watches.watch(from, Some(options)).await
        });
        let mut watch = watch.await?;
        while let Ok(news) = timeout(WATCH_TIMEOUT, watch.message()).await {
            let news = news?.ok_or(EtcdError::Silent)?;
            if news.canceled() {
                tokio::time::sleep(RETRY_AFTER).await;
                return Ok(false);
            }
            // etcd never splits a transaction's events.
            let mut copy = lock(&self.keys);
            for (kind, key) in
                news.events().iter().filter_map(|own| Some((own.event_type(), own.kv()?)))
            {
                let (name, value) = self.pair(key);
                copy.revision = key.mod_revision();
                match kind {
                    EventType::Put => copy.values.insert(name, value),
                    EventType::Delete => copy.values.remove(&name),
                };
            }
        }
        Ok(true)
    }
}

/// The records of one revision, as a store that takes no changes. They can be read once.
pub struct Snapshot {
    revision: i64,
    records: Vec<Record>,
}

impl Snapshot {
    /// What a state that is restored from it has grown from.
    pub fn lineage(&self) -> Lineage {
        Lineage::Revision(self.revision)
    }
}

impl Store for Snapshot {
    fn records(&mut self) -> Result<Vec<Record>, StoreError> {
        Ok(std::mem::take(&mut self.records))
    }

    fn commit(&mut self, _: &Batch) -> Result<(), StoreError> {
        Err(StoreError::Isolated)
    }

    fn lines(
        &mut self,
        _: Log,
        _: Option<&Id>,
        _: u64,
        _: usize,
    ) -> Result<Vec<(u64, String)>, StoreError> {
        Err(StoreError::Isolated)
    }

    fn backup(&mut self) -> Result<Vec<u8>, StoreError> {
        Err(StoreError::Isolated)
    }
}
