//! The directory as the services see it, and whose documents each change touches.

mod generations;
mod view;

pub(crate) use generations::Generation;
pub(crate) use view::Site;

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};
use talkplane_directory::{Definition, Directory, Edit, Id};
use talkplane_signalling::Regrouping;
use talkplane_store::{Record, StoreHandle};
use tokio::sync::{Notify, watch};
use view::Changes;

/// How many users the control thread is told of at once.
const USERS_AT_ONCE: usize = 128;

/// The one [`Site`], which the editor's and the services' threads share.
#[derive(Clone)]
pub(crate) struct SharedSite(Arc<Shared>);

struct Shared {
    site: RwLock<Site>,
    /// It is locked for the whole of a change, so that records are stored in the order of their changes.
    store: Mutex<StoreHandle>,
    waiting: Mutex<Waiting>,
    stirred: Notify,
    regroups_taken: watch::Sender<()>,
}

/// What has yet to be taken up, stored and told.
#[derive(Default)]
struct Waiting {
    regroups: VecDeque<(Id, Option<Regrouping>)>,
    records: Vec<Record>,
    users: BTreeSet<Id>,
}

impl SharedSite {
    /// The view of a directory, whose groups' keys go on from their stored generations.
    pub(crate) fn new(directory: Directory, generations: &[Record], store: StoreHandle) -> Self {
        let (site, records) = Site::new(directory, generations);
        let waiting = Waiting { records, ..Waiting::default() }.into();
        Self(Arc::new(Shared {
            site: site.into(),
            store: store.into(),
            waiting,
            stirred: Notify::new(),
            regroups_taken: watch::Sender::new(()),
        }))
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Site> {
        self.0.site.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.0.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The function that is given each change of definitions, on a thread that may block.
    pub(crate) fn observer(&self) -> impl Fn(&[Edit]) + Send + use<> {
        let this = Arc::downgrade(&self.0);
        move |edits| {
            this.upgrade().into_iter().for_each(|own| Self(own).change(|site| site.apply(edits)))
        }
    }

    /// Makes a change, and stores the keys' new generations before anyone is told.
    fn change(&self, change: impl FnOnce(&mut Site) -> Changes) {
        let store = self.0.store.lock().unwrap_or_else(PoisonError::into_inner);
        let Changes { users, records } =
            change(&mut self.0.site.write().unwrap_or_else(PoisonError::into_inner));
        let records = [std::mem::take(&mut self.waiting().records), records].concat();
        if !records.is_empty()
            && let Err(error) = store.commit(records, Vec::new())
        {
            tracing::error!(%error, "a group key's generation was not stored, so the key will change again at the next start");
        }
        if !users.is_empty() {
            self.waiting().users.extend(users);
            self.0.stirred.notify_one();
        }
    }

    /// Notes that a regroup has been formed, or without its details cancelled.
    pub(crate) fn note_regroup(&self, id: Id, details: Option<Regrouping>) {
        self.waiting().regroups.push_back((id, details));
        self.0.stirred.notify_one();
    }

    /// Puts the regroups that have been noted into the view. It blocks.
    pub(crate) fn take_up_regroups(&self) {
        let regroups = std::mem::take(&mut self.waiting().regroups);
        self.change(|site| site.apply_regroups(regroups));
        self.0.regroups_taken.send_replace(());
    }

    /// Waits until the view has a regroup, or no longer has it.
    pub(crate) async fn until_regroup(&self, id: &Id, exists: bool) {
        let is_so = |_: &()| self.read().directory().find_group(id.as_str()).is_some() == exists;
        let mut taken = self.0.regroups_taken.subscribe();
        let _ =
            tokio::time::timeout(std::time::Duration::from_secs(5), taken.wait_for(is_so)).await;
    }

    /// Has a user's subscriptions looked at again.
    pub(crate) fn note_user(&self, user: Id) {
        self.waiting().users.insert(user);
        self.0.stirred.notify_one();
    }

    /// Has every subscription looked at again.
    pub(crate) fn note_everyone(&self) {
        let id = |definition| {
            if let Definition::User(user) = definition { Some(user.id.clone()) } else { None }
        };
        let users = Vec::from_iter(self.read().directory().definitions().filter_map(id));
        self.waiting().users.extend(users);
    }

    /// Waits until there may be something to take up or to tell.
    pub(crate) async fn stirred(&self) {
        self.0.stirred.notified().await;
    }

    /// Some of the users whose documents may have changed.
    pub(crate) fn take_changed(&self) -> Option<Vec<Id>> {
        let mut waiting = self.waiting();
        Some(Vec::from_iter(std::iter::from_fn(|| waiting.users.pop_first()).take(USERS_AT_ONCE)))
            .filter(|own| !own.is_empty())
    }
}
