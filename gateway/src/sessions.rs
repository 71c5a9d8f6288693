//! Which browsers have a session, and how many may.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio::sync::oneshot;

/// The most sessions of one user. Its oldest makes room, since that may be one whose page has gone.
const MAX_PER_USER: usize = 8;

struct Entry {
    number: u64,
    page: String,
    /// Tells the session that it has lost its place, and whether that is to its own page.
    displace: oneshot::Sender<bool>,
}

#[derive(Default)]
struct Table {
    by_user: HashMap<String, Vec<Entry>>,
    len: usize,
    last_number: u64,
}

/// Every session.
#[derive(Default)]
pub(crate) struct Sessions(Mutex<Table>);

impl Sessions {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn len(&self) -> usize {
        self.lock().len
    }

    /// Gives a page a place, which may be that of its last session. `None` if `most` are taken.
    pub(crate) fn admit(self: &Arc<Self>, user: &str, page: &str, most: usize) -> Option<Place> {
        let table = &mut *self.lock();
        if let Some(own) = table.by_user.get_mut(user) {
            let same = own.iter().position(|entry| entry.page == page);
            if let Some(at) = same.or((own.len() >= MAX_PER_USER).then_some(0)) {
                let _ = own.remove(at).displace.send(same.is_some());
                table.len -= 1;
            }
        }
        if table.len >= most {
            return None;
        }
        let (displace, displaced) = oneshot::channel();
        (table.len, table.last_number) = (table.len + 1, table.last_number + 1);
        let number = table.last_number;
        table.by_user.entry(user.into()).or_default().push(Entry {
            number,
            page: page.into(),
            displace,
        });
        Some(Place { sessions: self.clone(), user: user.into(), number, displaced })
    }
}

/// One session's place, which is free again when it is dropped.
pub(crate) struct Place {
    sessions: Arc<Sessions>,
    user: String,
    number: u64,
    displaced: oneshot::Receiver<bool>,
}

impl Place {
    /// Waits until a newer session has taken the place. True if that is of the same page.
    pub(crate) async fn displaced(&mut self) -> bool {
        (&mut self.displaced).await.unwrap_or(false)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let table = &mut *self.sessions.lock();
        let Some(own) = table.by_user.get_mut(&self.user) else { return };
        table.len -= own.extract_if(.., |entry| entry.number == self.number).count();
        if own.is_empty() {
            table.by_user.remove(&self.user);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_cannot_take_every_place_and_a_page_gets_its_own_back_when_all_are_taken() {
        let sessions = Arc::new(Sessions::default());
        let admit = |user, page: usize| sessions.admit(user, &page.to_string(), MAX_PER_USER + 1);
        let mut greedy = Vec::from_iter((0..100).map(|page| admit("bob", page).unwrap()));
        assert_eq!((sessions.len(), greedy[0].displaced.try_recv()), (MAX_PER_USER, Ok(false)));
        let mut first = admit("alice", 1).unwrap();
        assert!(admit("carol", 1).is_none() && admit("alice", 2).is_none());
        let second = admit("alice", 1);
        assert_eq!((second.is_some(), first.displaced.try_recv()), (true, Ok(true)));
        drop((greedy, first));
        assert_eq!(sessions.len(), 1);
        drop(second);
        assert!(sessions.lock().by_user.is_empty());
    }
}
