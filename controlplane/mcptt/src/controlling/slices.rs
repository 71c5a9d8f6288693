//! Doing something for each member of a group: at once for a few, and in slices for many.
//!
//! A step may be taken long after it was planned, so each checks that it still applies.

use super::state::{Context, Job, Urgency};
use std::collections::VecDeque;
use std::ops::ControlFlow;
use talkplane_directory::{GroupKey, Id};

/// Takes a step for each item until one breaks off. The first slice is done at once.
///
/// The job is urgent while `group` has an emergency, an imminent peril or an alert.
pub(super) fn try_for_each<T: Send + 'static>(
    cx: &mut Context,
    group: Option<GroupKey>,
    items: Vec<T>,
    step: impl FnMut(&mut Context, T) -> ControlFlow<()> + Send + 'static,
) {
    start(cx, group, None, items, step);
}

/// Takes a step for each item, as [`try_for_each`] does.
pub(super) fn for_each<T: Send + 'static>(
    cx: &mut Context,
    group: Option<GroupKey>,
    items: Vec<T>,
    step: impl FnMut(&mut Context, T) + Send + 'static,
) {
    start(cx, group, None, items, unbroken(step));
}

/// Takes a step for each item, once all earlier news of the group with this ID has been told.
pub(super) fn tell_each<T: 'static>(
    cx: &mut Context,
    id: &Id,
    items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator + Send + 'static>,
    step: impl FnMut(&mut Context, T) + Send + 'static,
) {
    start(cx, cx.directory.find_group(id.as_str()), Some(id), items, unbroken(step));
}

/// Does work that finds its own steps. It is told how many it may take, and returns how many it knows to be left.
pub(super) fn until_done(
    cx: &mut Context,
    group: Option<GroupKey>,
    work: impl FnMut(&mut Context, usize) -> usize + Send + 'static,
) {
    start_job(cx, group, None, work);
}

/// Takes a step for each item, in work that belongs to no group or user.
pub(super) fn for_each_as<T: Send + 'static>(
    cx: &mut Context,
    urgency: Urgency,
    mut items: VecDeque<T>,
    mut step: impl FnMut(&mut Context, T) + Send + 'static,
) {
    until_done_as(cx, urgency, move |cx, most| {
        items.drain(..most.min(items.len())).for_each(|item| step(cx, item));
        items.len()
    });
}

/// Does as [`until_done`] does, with work that belongs to no group or user.
pub(super) fn until_done_as(
    cx: &mut Context,
    urgency: Urgency,
    mut work: impl FnMut(&mut Context, usize) -> usize + Send + 'static,
) {
    let steps_left = work(cx, cx.backlog.slice());
    if steps_left > 0 {
        let (group, sequence, payer) = (None, None, None);
        cx.backlog.add(Job { work: Box::new(work), steps_left, urgency, group, sequence, payer });
    }
}

/// Does one slice of the job whose turn it is. False if there is no job of this urgency.
pub(crate) fn work(cx: &mut Context, urgency: Urgency) -> bool {
    let Some(mut job) = cx.backlog.take(urgency) else { return false };
    cx.backlog.set_payer(job.payer);
    let steps_left = (job.work)(cx, cx.backlog.slice());
    cx.backlog.put_back(job, steps_left);
    true
}

fn unbroken<T>(
    mut step: impl FnMut(&mut Context, T),
) -> impl FnMut(&mut Context, T) -> ControlFlow<()> {
    move |cx, item| {
        step(cx, item);
        ControlFlow::Continue(())
    }
}

fn start<T>(
    cx: &mut Context,
    group: Option<GroupKey>,
    sequence: Option<&Id>,
    items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator + Send + 'static>,
    mut step: impl FnMut(&mut Context, T) -> ControlFlow<()> + Send + 'static,
) {
    let mut items = items.into_iter();
    start_job(cx, group, sequence, move |cx, most| {
        let outcome = items.by_ref().take(most).try_for_each(|item| step(cx, item));
        if outcome.is_break() { 0 } else { items.len() }
    });
}

fn start_job(
    cx: &mut Context,
    group: Option<GroupKey>,
    sequence: Option<&Id>,
    mut work: impl FnMut(&mut Context, usize) -> usize + Send + 'static,
) {
    let must_wait = sequence.is_some_and(|id| cx.backlog.is_telling(id));
    let steps_left = work(cx, if must_wait { 0 } else { cx.backlog.slice() });
    if steps_left > 0 {
        let is_urgent = group.is_some_and(|group| cx.emergencies.get(group).is_some());
        cx.backlog.add(Job {
            work: Box::new(work),
            steps_left,
            urgency: if is_urgent { Urgency::Urgent } else { Urgency::Routine },
            group,
            sequence: sequence.cloned(),
            payer: cx.backlog.payer(),
        });
    }
}
