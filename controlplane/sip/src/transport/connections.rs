//! The open connections, and which of them makes room. Unauthenticated peers can only ever displace each other.

use super::inbox::{Inbox, is_response};
use super::stream::{Allowance, Opening, Outbound, State, Stream};
use super::{Certificate, PublicAddresses, Tls};
use crate::quota::Meter;
use crate::{Flow, Protocol};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc};
use tokio::task::AbortHandle;

/// Messages that may wait for one peer. A SIP core carries a whole group's invitations.
const QUEUE: usize = 16_384;
/// How many bytes may wait for a SIP core, or of requests for a peer that we have connected to.
const MOST_FOR_RELAY: usize = 64 << 20;
/// How many bytes may wait for a peer that has connected to us, and has proved nothing.
const MOST_FOR_STRANGER: usize = 128 << 10;
/// How many bytes may wait in all the connections of one user, or in all the unauthenticated ones of one host.
const MOST_FOR_HOLDER: usize = 4 << 20;
const MAX_UNAUTHENTICATED: usize = 4096;
const PER_OWNER: usize = 16;
/// How many of a host's connections are looked through for a core's. Thousands of clients may share a NAT's address.
const MAX_STAND_INS: usize = 64;

type Key = (SocketAddr, SocketAddr);

/// Whose a connection is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Standing {
    /// A connection over which nobody has proved anything, with this host.
    Unauthenticated(IpAddr),
    Owned(usize),
    /// A SIP core's connection.
    Kept,
}

#[derive(Debug)]
struct Entry {
    sender: mpsc::Sender<Outbound>,
    state: Arc<State>,
    task: AbortHandle,
    standing: Standing,
    /// The bytes that wait to be written.
    unsent: Meter,
    /// Whether we made the connection for a request, which goes only to a peer that we know.
    is_ours: bool,
}

impl Entry {
    /// Whether one more message may wait.
    fn has_room(&self, message: &[u8], allowance: &Allowance) -> bool {
        let is_limited = self.standing != Standing::Kept && (!self.is_ours || is_response(message));
        let is_stranger = matches!(self.standing, Standing::Unauthenticated(_)) && !self.is_ours;
        let most = if is_stranger { MOST_FOR_STRANGER } else { MOST_FOR_RELAY };
        self.unsent.bytes() < most && !(is_limited && allowance.is_used_up())
    }
}

/// The connections of one host or user, and what they share.
#[derive(Debug)]
struct Holder {
    /// The oldest first.
    connections: VecDeque<Key>,
    allowance: Allowance,
}

#[derive(Debug, Default)]
struct Table {
    open: BTreeMap<Key, Entry>,
    unauthenticated: HashMap<Standing, Holder>,
    owned: HashMap<Standing, Holder>,
    unauthenticated_count: usize,
    tls: Option<Tls>,
    public: PublicAddresses,
    /// Where the connections' tasks run, unless that is where they are opened.
    runtime: Option<Handle>,
}

impl Table {
    fn holders(&mut self, standing: Standing) -> Option<&mut HashMap<Standing, Holder>> {
        match standing {
            Standing::Unauthenticated(_) => Some(&mut self.unauthenticated),
            Standing::Owned(_) => Some(&mut self.owned),
            Standing::Kept => None,
        }
    }

    /// Adds a connection to those of its holder, and returns their allowance.
    fn enrol(&mut self, key: Key, standing: Standing) -> Allowance {
        self.unauthenticated_count += usize::from(matches!(standing, Standing::Unauthenticated(_)));
        let Some(holders) = self.holders(standing) else { return Allowance::new(usize::MAX) };
        let new =
            || Holder { connections: VecDeque::new(), allowance: Allowance::new(MOST_FOR_HOLDER) };
        let holder = holders.entry(standing).or_insert_with(new);
        holder.connections.push_back(key);
        holder.allowance.clone()
    }

    fn remove(&mut self, key: Key) -> Option<Entry> {
        let entry = self.open.remove(&key)?;
        self.unauthenticated_count -=
            usize::from(matches!(entry.standing, Standing::Unauthenticated(_)));
        if let Some(holders) = self.holders(entry.standing)
            && let Some(Holder { connections, .. }) = holders.get_mut(&entry.standing)
        {
            connections.iter().position(|other| *other == key).map(|at| connections.remove(at));
            if connections.is_empty() {
                holders.remove(&entry.standing);
            }
        }
        Some(entry)
    }

    /// The connection that serves a flow. Only a core can open one over TLS, so any of its others stands in for one
    /// that has closed.
    fn key_for(&self, flow: Flow) -> Key {
        let key = (flow.local, flow.remote);
        if flow.protocol != Protocol::Tls || self.open.contains_key(&key) {
            return key;
        }
        let [first, last] =
            [0, u16::MAX].map(|port| (flow.local, SocketAddr::new(flow.remote.ip(), port)));
        let mut others = self.open.range(first..=last).take(MAX_STAND_INS);
        others.find(|(_, entry)| entry.standing == Standing::Kept).map_or(key, |(other, _)| *other)
    }

    fn rank(&mut self, key: Key, standing: Standing) {
        if let Some(entry) = self.remove(key) {
            entry.state.set_allowance(self.enrol(key, standing));
            self.open.insert(key, Entry { standing, ..entry });
        }
    }

    /// Closes the oldest connection of the host that has the most unauthenticated ones. False if there is none.
    fn evict(&mut self) -> bool {
        let hosts = self.unauthenticated.values().map(|holder| &holder.connections);
        let oldest = hosts.max_by_key(|list| list.len()).and_then(|list| list.front().copied());
        oldest.and_then(|key| self.remove(key)).map(|entry| entry.task.abort()).is_some()
    }
}

#[derive(Debug)]
pub(super) struct Connections {
    table: Mutex<Table>,
    limit: usize,
    inbox: Inbox,
    closed: Arc<Notify>,
}

impl Connections {
    pub(super) fn new(limit: usize, inbox: Inbox) -> Self {
        Self { table: Mutex::default(), limit, inbox, closed: Arc::default() }
    }

    pub(super) fn closures(&self) -> Arc<Notify> {
        self.closed.clone()
    }

    /// Has new connections run on another runtime.
    pub(super) fn run_on(&self, runtime: Handle) {
        self.table().runtime = Some(runtime);
    }

    pub(super) async fn accept(
        self: Arc<Self>,
        protocol: Protocol,
        listener: std::net::TcpListener,
    ) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        loop {
            match listener
                .accept()
                .await
                .and_then(|(stream, remote)| Ok((stream.local_addr()?, remote, stream)))
            {
                Ok((local, remote, stream)) => {
                    let local = self.table().public.outward(local);
                    self.start(Flow::new(protocol, local, remote), Opening::Accept(stream), false)
                }
                // Out of descriptors, most likely.
                Err(_) if self.table().evict() => tokio::task::yield_now().await,
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }

    /// Sends a message over the flow's connection, or over a new one to the peer's listening port.
    pub(super) fn send(self: &Arc<Self>, flow: Flow, name: Option<&str>, message: Vec<u8>) {
        let key = self.table().key_for(flow);
        if !self.table().open.contains_key(&key)
            && (flow.protocol == Protocol::Tcp || name.is_some())
        {
            let from = self.table().public.inward(flow.local).ip();
            let opening = Opening::Connect { from, name: name.unwrap_or_default().into() };
            self.start(flow, opening, !is_response(&message));
        }
        let table = self.table();
        let Some(entry) = table.open.get(&key) else { return self.inbox.give_back(message) };
        let allowance = entry.state.allowance();
        match entry.sender.try_reserve() {
            Ok(permit) if entry.has_room(&message, &allowance) => {
                let bytes = message.capacity();
                let charges = [entry.unsent.charge(bytes), allowance.meter().charge(bytes)];
                permit.send(Outbound { message, _charges: charges });
            }
            _ => self.inbox.give_back(message),
        }
    }

    pub(super) fn vouch(&self, flow: Flow, owner: Option<usize>) {
        let (mut table, key) = (self.table(), (flow.local, flow.remote));
        let standing = owner.map_or(Standing::Kept, Standing::Owned);
        if table
            .open
            .get(&key)
            .is_some_and(|entry| ![Standing::Kept, standing].contains(&entry.standing))
        {
            table.rank(key, standing);
        }
        let own = table.owned.get(&standing).map(|holder| &holder.connections);
        if let Some(&oldest) = own.filter(|list| list.len() > PER_OWNER).and_then(VecDeque::front) {
            table.rank(oldest, Standing::Unauthenticated(oldest.1.ip()));
        }
    }

    pub(super) fn set_public_addresses(&self, public: PublicAddresses) {
        self.table().public = public;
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

    /// Starts a connection's task. Whoever opened it, it can be evicted until someone is vouched for over it.
    fn start(self: &Arc<Self>, flow: Flow, opening: Opening, is_ours: bool) {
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
        let standing = Standing::Unauthenticated(flow.remote.ip());
        let state = Arc::new(State::new(table.enrol(key, standing)));
        let (sender, outbox) = mpsc::channel(QUEUE);
        let stream = Stream { flow, state: state.clone(), outbox, inbox: self.inbox.clone() };
        let runtime = table.runtime.clone().unwrap_or_else(Handle::current);
        let task = runtime.spawn(self.clone().serve(stream, opening, tls)).abort_handle();
        let unsent = Meter::default();
        table.open.insert(key, Entry { sender, state, task, standing, unsent, is_ours });
    }

    /// Runs a connection to its end, and gives back what it had yet to send.
    async fn serve(self: Arc<Self>, mut stream: Stream, opening: Opening, tls: Option<Tls>) {
        let key = (stream.flow.local, stream.flow.remote);
        if let Err(error) = stream.run(opening, tls).await {
            tracing::debug!(peer = %stream.flow.remote, "a SIP connection ended: {error}");
        }
        stream.outbox.close();
        {
            let mut table = self.table();
            if table.open.get(&key).is_some_and(|entry| entry.sender.is_closed()) {
                table.remove(key);
            }
        }
        self.closed.notify_one();
        while let Some(Outbound { message, .. }) = stream.outbox.recv().await {
            self.inbox.give_back_in_turn(message).await;
        }
    }
}
