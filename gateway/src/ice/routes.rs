//! Whose a packet is: a connectivity check names its session, and any other datagram goes by its source.

use super::Inbound;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use str0m::ice::StunMessage;
use tokio::sync::{Semaphore, mpsc};

/// How many packets wait for one browser's task.
const INBOX: usize = 256;
/// How many TCP connections one browser may have. It opens one for each pair of addresses that it tries.
const MAX_CONNECTIONS: usize = 16;

/// Where one browser's packets go.
#[derive(Clone)]
pub(super) struct Inbox {
    pub(super) packets: mpsc::Sender<Inbound>,
    pub(super) connections: Arc<Semaphore>,
}

#[derive(Default)]
struct Tables {
    by_ufrag: HashMap<String, Inbox>,
    by_source: HashMap<SocketAddr, Inbox>,
}

/// Every browser's inbox.
#[derive(Default)]
pub(crate) struct Routes(Mutex<Tables>);

impl Routes {
    fn lock(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes the inbox of the session that has this ICE username fragment.
    pub(crate) fn open(self: &Arc<Self>, ufrag: String) -> (Route, mpsc::Receiver<Inbound>) {
        let (packets, received) = mpsc::channel(INBOX);
        let inbox = Inbox { packets, connections: Semaphore::new(MAX_CONNECTIONS).into() };
        self.lock().by_ufrag.insert(ufrag.clone(), inbox.clone());
        (Route { routes: self.clone(), inbox, ufrag, sources: Vec::new() }, received)
    }

    /// The inbox of the session that a connectivity check names (RFC 8445 7.2.2). Its integrity is not checked here.
    pub(super) fn named_by(&self, packet: &[u8]) -> Option<Inbox> {
        let check = StunMessage::parse(packet).ok()?;
        self.lock().by_ufrag.get(check.split_username()?.0).cloned()
    }

    /// The inbox for a datagram. STUN is told from DTLS and SRTP by the first byte (RFC 7983).
    pub(super) fn find(&self, packet: &[u8], source: SocketAddr) -> Option<Inbox> {
        match packet.first()? {
            0..=3 => self.named_by(packet),
            _ => self.lock().by_source.get(&source).cloned(),
        }
    }
}

/// One session's entries, which go when it is dropped.
pub(crate) struct Route {
    routes: Arc<Routes>,
    inbox: Inbox,
    ufrag: String,
    sources: Vec<SocketAddr>,
}

impl Route {
    /// Has a source's datagrams come to this session. False if it is another's, which a forged source must not take.
    pub(crate) fn claim(&mut self, source: SocketAddr) -> bool {
        if let Entry::Vacant(entry) = self.routes.lock().by_source.entry(source) {
            entry.insert(self.inbox.clone());
            self.sources.push(source);
        }
        self.sources.contains(&source)
    }

    pub(crate) fn give_up(&mut self, source: SocketAddr) {
        if self.sources.extract_if(.., |own| *own == source).count() > 0 {
            self.routes.lock().by_source.remove(&source);
        }
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        let mut tables = self.routes.lock();
        tables.by_ufrag.remove(&self.ufrag);
        self.sources.iter().for_each(|source| _ = tables.by_source.remove(source));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_stays_with_the_first_session_that_proves_it_until_that_ends() {
        let (routes, source) = (Arc::new(Routes::default()), ([192, 0, 2, 1], 5000).into());
        let [(mut first, _one), (mut second, _other)] =
            ["a", "b"].map(|own| routes.open(own.into()));
        assert!(first.claim(source) && !second.claim(source));
        second.give_up(source);
        assert!(routes.find(&[0x80], source).unwrap().packets.same_channel(&first.inbox.packets));
        drop(first);
        assert!(routes.find(&[0x80], source).is_none() && second.claim(source));
    }
}
