//! The API's requests that may be large. Each is done in steps, between which SIP is served.

use std::collections::VecDeque;
use talkplane_api::{Page, PageCutter, Paging, Problem, Reply, view};
use talkplane_dataplane::table::CallId;
use talkplane_directory::{AdHoc, ClientKey, Edit, Scope};
use talkplane_mcptt::CallStatus;
use talkplane_signalling::Service;

/// How many IDs of a list are looked at in one step, and how many entries or legs are described.
const SCANNED: usize = 1024;
const DESCRIBED: usize = 128;

/// A request under way. It takes one step each time that it is called, and is true once it has replied.
pub(super) type Task = Box<dyn FnMut(&mut Service) -> bool + Send>;

/// The tasks under way. Reads are done one at a time, so only one holds a copy of a list's keys.
#[derive(Default)]
pub(super) struct Tasks {
    reads: VecDeque<Task>,
    changes: VecDeque<Change>,
}

/// A change of definitions that is being put in force.
struct Change {
    steps: VecDeque<Vec<Edit>>,
    ad_hoc: AdHoc,
    reply: Reply<()>,
}

impl Tasks {
    pub(super) fn read(&mut self, task: Task) {
        self.reads.push_back(task);
    }

    pub(super) fn change(&mut self, steps: Vec<Vec<Edit>>, ad_hoc: AdHoc, reply: Reply<()>) {
        self.changes.push_back(Change { steps: steps.into(), ad_hoc, reply });
    }

    /// Takes a step of the first read, and of the first change. False if neither had one to take.
    pub(super) fn step(&mut self, service: &mut Service) -> bool {
        let has_read = !self.reads.is_empty();
        self.reads.pop_front_if(|read| read(service));
        self.step_change(service) || has_read
    }

    fn step_change(&mut self, service: &mut Service) -> bool {
        let Some(change) = self.changes.front_mut() else { return false };
        if !change.steps.is_empty() {
            change.steps.pop_front_if(|edits| service.reconfigure(edits, &change.ad_hoc));
            return true;
        }
        // The change is in force only once the calls of large groups have followed it.
        let is_in_force = service.system().view().steps_owed_by(ClientKey::OPERATOR.user) == 0;
        self.changes.pop_front_if(|_| is_in_force).map(|change| change.reply.send(())).is_some()
    }
}

type Keys<K> = Box<dyn Fn(&Service) -> Vec<K> + Send>;
type Describe<K, T> = Box<dyn Fn(&Service, K) -> Option<T> + Send>;

/// An entry's ID, by which it is sorted, and its name and agency. It is found by any of them.
pub(super) type Labels<'a> = (&'a str, [Option<&'a str>; 2]);

/// How to read one kind of list.
pub(super) struct List<K, T> {
    /// Copies the keys of all its entries, in any order.
    pub(super) keys: Keys<K>,
    /// What its reader may see.
    pub(super) scope: Scope,
    /// An entry's labels, unless it is not to be listed after all.
    pub(super) labels: for<'a> fn(&'a Service, &Scope, K) -> Option<Labels<'a>>,
    /// Describes an entry, unless it has gone meanwhile.
    pub(super) describe: Describe<K, T>,
}

/// How far the reading of a page is.
enum Progress<K, T> {
    Waiting(Paging),
    Scanning(std::vec::IntoIter<K>, PageCutter<K>),
    Describing(Page<K>, Vec<T>),
    Done(Result<Page<T>, Problem>),
}

impl<K: Copy + Ord + Send + 'static, T: Send + 'static> List<K, T> {
    /// The task that replies with one page of the list.
    pub(super) fn page(self, paging: Paging, reply: Reply<Result<Page<T>, Problem>>) -> Task {
        let mut state = Some((Progress::Waiting(paging), reply));
        Box::new(move |service| {
            let Some((progress, reply)) = state.take().filter(|(_, own)| !own.is_abandoned())
            else {
                return true;
            };
            match self.advance(progress, service) {
                Progress::Done(page) => reply.send(page),
                progress => state = Some((progress, reply)),
            }
            state.is_none()
        })
    }

    fn advance(&self, progress: Progress<K, T>, service: &Service) -> Progress<K, T> {
        match progress {
            Progress::Waiting(paging) => match paging.cutter() {
                Ok(cutter) => Progress::Scanning((self.keys)(service).into_iter(), cutter),
                Err(problem) => Progress::Done(Err(problem)),
            },
            Progress::Scanning(keys, cutter) if keys.len() == 0 => {
                Progress::Describing(cutter.finish(), Vec::new())
            }
            Progress::Scanning(mut keys, mut cutter) => {
                for key in keys.by_ref().take(SCANNED) {
                    if let Some((id, labels)) = (self.labels)(service, &self.scope, key) {
                        cutter.offer(id, labels, key);
                    }
                }
                Progress::Scanning(keys, cutter)
            }
            Progress::Describing(mut page, mut items) => {
                let keys = page.take_items(DESCRIBED);
                if keys.is_empty() {
                    return Progress::Done(Ok(page.with_items(items)));
                }
                items.extend(keys.into_iter().filter_map(|key| (self.describe)(service, key)));
                Progress::Describing(page, items)
            }
            done @ Progress::Done(_) => done,
        }
    }
}

/// The reading of some calls, each with at most `most_legs` of its legs. A call that ends meanwhile is left out.
pub(super) struct CallReader {
    ids: VecDeque<CallId>,
    most_legs: usize,
    /// The call that is being read, with the client of its next leg.
    current: Option<(CallStatus, ClientKey)>,
    calls: Vec<view::Call>,
}

impl CallReader {
    /// The task that reads the calls, and then hands them to `finish`.
    pub(super) fn task(
        ids: Vec<CallId>,
        most_legs: usize,
        finish: impl FnOnce(Vec<view::Call>) + Send + 'static,
    ) -> Task {
        let mut reader = Self { ids: ids.into(), most_legs, current: None, calls: Vec::new() };
        let mut finish = Some(finish);
        Box::new(move |service| {
            let is_done = !reader.step(service);
            finish
                .take_if(|_| is_done)
                .into_iter()
                .for_each(|finish| finish(std::mem::take(&mut reader.calls)));
            is_done
        })
    }

    /// Reads a call without its legs, or some of those. False once there is no more to read.
    fn step(&mut self, service: &Service) -> bool {
        let view = service.system().view();
        let Some((mut status, first)) = self.current.take() else {
            let Some(id) = self.ids.pop_front() else { return false };
            self.current = view.status(id, 0).map(|status| (status, ClientKey::OPERATOR));
            return true;
        };
        let mut legs = view.leg_statuses(CallId(status.id), first);
        let wanted = DESCRIBED.min(self.most_legs - status.legs.len());
        status.legs.extend(legs.by_ref().take(wanted).filter_map(|(_, leg)| leg));
        match legs.next().filter(|_| status.legs.len() < self.most_legs) {
            Some((next, _)) => self.current = Some((status, next)),
            None => self.calls.push(status.into()),
        }
        true
    }
}
