//! The work on large groups that has yet to be done. It is done in slices, between which other requests are served.

use super::Context;
use std::collections::{HashMap, VecDeque};
use talkplane_directory::{GroupKey, Id, UserKey};

/// How many members are dealt with at a time. Each may cost a SIP message, so this is well under a millisecond.
const SLICE: usize = 32;

/// Which of the two queues a job waits in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    /// The work of an emergency, an imminent peril or an alert.
    Urgent,
}

/// A job's steps, as [`Job::work`] takes them.
type Work = Box<dyn FnMut(&mut Context, usize) -> usize + Send>;

/// The same step for each of many members.
pub(crate) struct Job {
    /// Takes at most this many steps, and returns how many are left.
    pub(crate) work: Work,
    pub(crate) steps_left: usize,
    pub(crate) urgency: Urgency,
    /// The group whose emergency would make the job urgent.
    pub(crate) group: Option<GroupKey>,
    /// The group that it tells members of, if it must not overtake earlier news of that group.
    pub(crate) sequence: Option<Id>,
    /// The user whose request caused it.
    pub(crate) payer: Option<UserKey>,
}

/// Every job. Those of one urgency take turns, so a small one never waits for a large one to end.
pub(crate) struct Backlog {
    ready: [VecDeque<Job>; 2],
    /// For each group whose news is being told, the later news that waits for that.
    sequences: HashMap<Id, VecDeque<Job>>,
    /// How many steps wait on each user's account.
    owed: HashMap<UserKey, usize>,
    /// The user on whose account new jobs go.
    payer: Option<UserKey>,
    slice: usize,
}

impl Default for Backlog {
    fn default() -> Self {
        let (ready, sequences, owed) = Default::default();
        Self { ready, sequences, owed, payer: None, slice: SLICE }
    }
}

impl Backlog {
    /// How many steps are taken at a time.
    pub(crate) fn slice(&self) -> usize {
        self.slice
    }

    /// Makes even a small group's work wait.
    #[cfg(test)]
    pub(crate) fn set_slice(&mut self, slice: usize) {
        self.slice = slice;
    }

    pub(crate) fn payer(&self) -> Option<UserKey> {
        self.payer
    }

    pub(crate) fn set_payer(&mut self, payer: Option<UserKey>) {
        self.payer = payer;
    }

    /// How many steps wait on a user's account.
    pub(crate) fn owed_by(&self, user: UserKey) -> usize {
        self.owed.get(&user).copied().unwrap_or(0)
    }

    pub(crate) fn has_ready(&self, urgency: Urgency) -> bool {
        !self.ready[urgency as usize].is_empty()
    }

    /// Whether earlier news of a group is still being told.
    pub(crate) fn is_telling(&self, group: &Id) -> bool {
        self.sequences.contains_key(group)
    }

    /// Adds a job. The earlier news that it waits for becomes as urgent as it is.
    pub(crate) fn add(&mut self, job: Job) {
        if let Some(payer) = job.payer {
            *self.owed.entry(payer).or_default() += job.steps_left;
        }
        let Some(sequence) = job.sequence.clone() else { return self.enqueue(job) };
        if job.urgency == Urgency::Urgent {
            self.promote_if(|earlier| earlier.sequence == job.sequence);
        }
        match self.sequences.get_mut(&sequence) {
            Some(later) => later.push_back(job),
            None => {
                self.sequences.insert(sequence, VecDeque::new());
                self.enqueue(job);
            }
        }
    }

    /// Makes the jobs of a group urgent.
    pub(crate) fn promote(&mut self, group: GroupKey) {
        self.promote_if(|job| job.group == Some(group));
    }

    /// Takes the job whose turn it is, which [`Self::put_back`] must be given afterwards.
    pub(crate) fn take(&mut self, urgency: Urgency) -> Option<Job> {
        self.ready[urgency as usize].pop_front()
    }

    /// Takes back a job that has had its turn.
    pub(crate) fn put_back(&mut self, mut job: Job, steps_left: usize) {
        let before = std::mem::replace(&mut job.steps_left, steps_left);
        if let Some(payer) = job.payer {
            match (self.owed_by(payer) + steps_left).saturating_sub(before) {
                0 => self.owed.remove(&payer),
                owed => self.owed.insert(payer, owed),
            };
        }
        if steps_left > 0 {
            return self.enqueue(job);
        }
        let Some(sequence) = job.sequence else { return };
        let later = self.sequences.get_mut(&sequence);
        let is_urgent =
            later.iter().flat_map(|own| own.iter()).any(|own| own.urgency == Urgency::Urgent);
        match later.and_then(VecDeque::pop_front) {
            Some(next) if is_urgent => self.enqueue(Job { urgency: Urgency::Urgent, ..next }),
            Some(next) => self.enqueue(next),
            None => _ = self.sequences.remove(&sequence),
        }
    }

    fn enqueue(&mut self, job: Job) {
        self.ready[job.urgency as usize].push_back(job);
    }

    fn promote_if(&mut self, is_urgent: impl Fn(&Job) -> bool) {
        if !self.ready[Urgency::Routine as usize].iter().any(&is_urgent) {
            return;
        }
        for job in std::mem::take(&mut self.ready[Urgency::Routine as usize]) {
            let urgency = if is_urgent(&job) { Urgency::Urgent } else { Urgency::Routine };
            self.enqueue(Job { urgency, ..job });
        }
    }
}
