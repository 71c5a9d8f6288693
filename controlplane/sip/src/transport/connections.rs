//! The open connections, and which of them makes room. Unauthenticated peers can only ever displace each other.

use super::stream::{Opening, State, Stream};
use super::{Certificate, Delivery, Tls};
use crate::{Flow, Protocol};
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

/// Messages that may wait for one peer. A SIP core carries a whole group's invitations.
const QUEUE: usize = 16_384;
/// How many bytes may wait for one peer, by [`Standing`].
const WAITING_BYTES: [usize; 3] = [128 << 10, 4 << 20, 64 << 20];
const MAX_UNAUTHENTICATED: usize = 4096;
const PER_OWNER: usize = 16;

type Key = (SocketAddr, SocketAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Standing {
    /// A connection over which nobody has proved anything, from this host.
    Unauthenticated(IpAddr),
    Owned(usize),
    /// A connection that we made, or a SIP core's.
    Kept,
}

#[derive(Debug)]
struct Entry {
    sender: mpsc::Sender<Vec<u8>>,
    state: Arc<State>,
    task: AbortHandle,
    standing: Standing,
}

#[derive(Debug, Default)]
struct Table {
    open: HashMap<Key, Entry>,
    /// The unauthenticated connections of each host, oldest first.
    unauthenticated: HashMap<Standing, VecDeque<Key>>,
    owned: HashMap<Standing, VecDeque<Key>>,
    unauthenticated_count: usize,
    tls: Option<Tls>,
}

impl Table {
    fn lists(&mut self, standing: Standing) -> Option<&mut HashMap<Standing, VecDeque<Key>>> {
        match standing {
            Standing::Unauthenticated(_) => Some(&mut self.unauthenticated),
            Standing::Owned(_) => Some(&mut self.owned),
            Standing::Kept => None,
        }
    }

    fn insert(&mut self, key: Key, entry: Entry) {
        self.unauthenticated_count +=
            usize::from(matches!(entry.standing, Standing::Unauthenticated(_)));
        self.lists(entry.standing)
            .into_iter()
            .for_each(|lists| lists.entry(entry.standing).or_default().push_back(key));
        self.open.insert(key, entry);
    }

    fn remove(&mut self, key: Key) -> Option<Entry> {
        let entry = self.open.remove(&key)?;
        self.unauthenticated_count -=
            usize::from(matches!(entry.standing, Standing::Unauthenticated(_)));
        if let Some(lists) = self.lists(entry.standing)
            && let Some(list) = lists.get_mut(&entry.standing)
        {
            list.iter().position(|other| *other == key).map(|at| list.remove(at));
            if list.is_empty() {
                lists.remove(&entry.standing);
            }
        }
        Some(entry)
    }

    fn rank(&mut self, key: Key, standing: Standing) {
        self.remove(key)
            .into_iter()
            .for_each(|entry| self.insert(key, Entry { standing, ..entry }));
    }

    /// Closes the oldest connection of the host that has the most unauthenticated ones. False if there is none.
    fn evict(&mut self) -> bool {
        let oldest = self
            .unauthenticated
            .values()
            .max_by_key(|list| list.len())
            .and_then(|list| list.front().copied());
        oldest.and_then(|key| self.remove(key)).map(|entry| entry.task.abort()).is_some()
    }
}

#[derive(Debug)]
pub(super) struct Connections {
    table: Mutex<Table>,
    limit: usize,
    inbox: mpsc::Sender<Delivery>,
}

impl Connections {
    pub(super) fn new(limit: usize, inbox: mpsc::Sender<Delivery>) -> Self {
        Self { table: Mutex::default(), limit, inbox }
    }

    pub(super) async fn accept(self: Arc<Self>, protocol: Protocol, listener: TcpListener) {
        loop {
            match listener
                .accept()
                .await
                .and_then(|(stream, remote)| Ok((stream.local_addr()?, remote, stream)))
            {
                Ok((local, remote, stream)) => {
                    self.start(Flow::new(protocol, local, remote), Opening::Accept(stream))
                }
                // Out of descriptors, most likely.
                Err(_) if self.table().evict() => tokio::task::yield_now().await,
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }

    /// Sends a message over the flow's connection, or over a new one to the peer's listening port.
    pub(super) fn send(self: &Arc<Self>, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        let key = (flow.local, flow.remote);
        if !self.table().open.contains_key(&key)
            && (flow.protocol == Protocol::Tcp || name.is_some())
        {
            self.start(flow, Opening::Connect(name.unwrap_or_default().into()));
        }
        let (table, len) = (self.table(), message.len());
        let has_room = |entry: &&Entry| {
            let [unauthenticated, owned, kept] = WAITING_BYTES;
            entry.state.waiting_bytes.load(Relaxed)
                < match entry.standing {
                    Standing::Unauthenticated(_) => unauthenticated,
                    Standing::Owned(_) => owned,
                    Standing::Kept => kept,
                }
        };
        match table
            .open
            .get(&key)
            .filter(has_room)
            .and_then(|entry| Some((entry.sender.try_reserve().ok()?, &entry.state)))
        {
            Some((permit, state)) => {
                state.waiting_bytes.fetch_add(len, Relaxed);
                permit.send(message);
            }
            None => _ = self.inbox.try_send(Delivery::Undeliverable(message)),
        }
    }

    pub(super) fn vouch(&self, flow: Flow, owner: Option<usize>) {
        let (mut table, key, standing) = (
            self.table(),
            (flow.local, flow.remote),
            owner.map_or(Standing::Kept, Standing::Owned),
        );
        if table.open.get(&key).is_some_and(|entry| entry.standing != Standing::Kept) {
            table.rank(key, standing);
        }
        if let Some(&oldest) = table
            .owned
            .get(&standing)
            .filter(|list| list.len() > PER_OWNER)
            .and_then(VecDeque::front)
        {
            table.rank(oldest, Standing::Unauthenticated(oldest.1.ip()));
        }
    }

    pub(super) fn secure(&self, tls: Option<Tls>) {
        self.table().tls = tls;
    }

    pub(super) fn certificate(&self, flow: Flow) -> Option<Certificate> {
        self.table().open.get(&(flow.local, flow.remote))?.state.certificate.get().cloned()
    }

    pub(super) fn len(&self) -> usize {
        self.table().open.len()
    }

    pub(super) fn close_all(&self) {
        *self.table() = Table::default();
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(self: &Arc<Self>, flow: Flow, opening: Opening) {
        let (mut table, key) = (self.table(), (flow.local, flow.remote));
        let tls = table.tls.clone().filter(|_| flow.protocol == Protocol::Tls);
        // A newer connection between the same ports takes the entry over.
        table.remove(key);
        let is_full =
            table.open.len() >= self.limit || table.unauthenticated_count >= MAX_UNAUTHENTICATED;
        if flow.protocol == Protocol::Tls && tls.is_none() {
            return;
        }
        if is_full && !table.evict() {
            return;
        }
        let standing = if matches!(opening, Opening::Accept(_)) {
            Standing::Unauthenticated(flow.remote.ip())
        } else {
            Standing::Kept
        };
        let ((sender, outbox), state, this) =
            (mpsc::channel(QUEUE), Arc::<State>::default(), self.clone());
        let mut stream = Stream { flow, state: state.clone(), outbox, inbox: self.inbox.clone() };
        let task = tokio::spawn(async move {
            if let Err(error) = stream.run(opening, tls).await {
                tracing::debug!(peer = %flow.remote, "a SIP connection ended: {error}");
            }
            stream.outbox.close();
            {
                let mut table = this.table();
                if table.open.get(&key).is_some_and(|entry| entry.sender.is_closed()) {
                    table.remove(key);
                }
            }
            while let Some(message) = stream.outbox.recv().await {
                let _ = this.inbox.send(Delivery::Undeliverable(message)).await;
            }
        });
        table.insert(key, Entry { sender, state, task: task.abort_handle(), standing });
    }
}
