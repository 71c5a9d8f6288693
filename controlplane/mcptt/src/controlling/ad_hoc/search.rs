//! Searching for all the clients that an ad hoc group's list and criteria select.
//!
//! Criteria may have a whole site for candidates. So only some thousands are judged at once, and the others in slices,
//! to join the group's call by late entry.

use super::members::{clients_called, lasting_group, reconsider, selects};
use crate::controlling::groups::weigh;
use crate::controlling::journal::note_group_change;
use crate::controlling::slices;
use crate::controlling::state::{AdHocGroup, Context};
use crate::criteria::geometry;
use crate::criteria::{ParticipantCriteria, Term};
use crate::outbox::Message;
use std::collections::BTreeSet;
use talkplane_directory::{ClientKey, GroupKey, Id, UserKey};

/// How many candidates are judged for each step of a slice: when a search begins, and later.
const JUDGED_AT_FIRST: usize = 128;
const JUDGED_LATER: usize = 8;
/// How many clients are enrolled for each step of the first slice, in a group that has nothing to tell them yet.
const ENROLLED_AT_FIRST: usize = 64;
/// How many bytes of criteria make a candidate count once more.
const TEXT_PER_JUDGEMENT: usize = 128;
/// How many waiting candidates are charged as one step. Each takes that share of a step's memory.
const CANDIDATES_PER_STEP: usize = 4;

/// Whom criteria might select. A user stands for all its clients, which are looked up in its turn.
#[derive(Clone, Copy)]
enum Candidate {
    Client(ClientKey),
    User(UserKey),
}

impl Candidate {
    fn clients(self, cx: &Context) -> impl Iterator<Item = ClientKey> {
        let (client, user) = match self {
            Self::Client(client) => (Some(client), None),
            Self::User(user) => (None, Some(user)),
        };
        client.into_iter().chain(user.into_iter().flat_map(|user| cx.clients.of(user)))
    }
}

/// The terms whose indexes hold every match of some criteria.
fn anchors(wanted: &ParticipantCriteria) -> impl Iterator<Item = &Term> {
    wanted.criteria.iter().filter_map(|own| own.expression.anchors()).flatten()
}

/// The clients that a list names.
fn listed<'a>(cx: &'a Context, wanted: &'a ParticipantCriteria) -> impl Iterator<Item = Candidate> {
    wanted.listed.keys().flat_map(|id| clients_called(cx, id)).map(Candidate::Client)
}

/// Those for whom a term could hold.
fn candidates<'a>(
    cx: &'a Context,
    wanted: &ParticipantCriteria,
    term: &'a Term,
) -> Box<dyn Iterator<Item = Candidate> + 'a> {
    match (term, term.bounds(wanted.centre.map(geometry::point))) {
        (_, Some(bounds)) => Box::new(cx.ad_hoc.clients_in(bounds).map(Candidate::Client)),
        (Term::Alias(id), _) => Box::new(clients_called(cx, id).into_iter().map(Candidate::Client)),
        (Term::Group(id), _) => {
            let group = lasting_group(cx, id).into_iter();
            let members = group.flat_map(|group| cx.clients.members(group, &cx.directory));
            Box::new(members.map(Candidate::Client))
        }
        (Term::Tag(tag), _) => Box::new(cx.directory.labelled(tag).copied().map(Candidate::User)),
        (Term::Near(..) | Term::Inside(_), None) => Box::new(std::iter::empty()),
    }
}

/// How many candidates may be judged in place of `ordinary` ones. Long criteria take longer for each.
fn allowance(wanted: &ParticipantCriteria, ordinary: usize) -> usize {
    let length = wanted.criteria.as_ref().map_or(0, |criteria| criteria.text.len());
    ordinary.div_ceil(1 + length / TEXT_PER_JUDGEMENT)
}

/// What can be told at once of how many users a list and criteria select.
pub(super) struct Count {
    /// How many have been found, with the initiator. The count stops once it is past the most that a group may have.
    pub(super) users: usize,
    /// Whether candidates are left that were not judged.
    pub(super) is_partial: bool,
}

/// Counts our own users who belong in a group with this initiator, list and criteria. `group` is it, if it exists.
pub(super) fn count(
    cx: &Context,
    initiator: ClientKey,
    wanted: &ParticipantCriteria,
    group: Option<GroupKey>,
) -> Count {
    let mut users = BTreeSet::from_iter(cx.directory.is_local(initiator).then_some(initiator.user));
    let anchored = anchors(wanted).flat_map(|term| candidates(cx, wanted, term));
    let mut all = listed(cx, wanted).chain(anchored);
    for candidate in all.by_ref().take(allowance(wanted, JUDGED_AT_FIRST * cx.backlog.slice())) {
        let is_selected = |&client: &ClientKey| {
            selects(cx, wanted, client, group.is_some_and(|group| cx.clients.is_in(client, group)))
        };
        users.extend(candidate.clients(cx).find(is_selected).map(|client| client.user));
        if users.len() > cx.directory.ad_hoc().max_participants {
            break;
        }
    }
    Count { users: users.len(), is_partial: all.next().is_some() }
}

/// Brings all of a group's members in line with its list and criteria. It replaces any search that is under way.
pub(super) fn reconsider_all(cx: &mut Context, key: GroupKey) {
    note_group_change(cx, key);
    let Some(AdHocGroup { initiator, participants, .. }) = cx.ad_hoc.get(key) else { return };
    let mut waiting = Vec::from_iter(listed(cx, participants));
    waiting.push(Candidate::Client(*initiator));
    let mut search = Search {
        group: key,
        number: cx.out.next_id(),
        waiting,
        next_anchor: 0,
        earlier_members: cx.clients.affiliated_to(key).map(Candidate::Client).collect(),
        room: cx.directory.ad_hoc().max_participants,
        is_first_slice: true,
    };
    cx.ad_hoc.set_search(key, Some(search.number));
    slices::until_done(cx, Some(key), move |cx, steps| search.take_slice(cx, steps));
}

/// One search. Newcomers go first, so that the call does not end for want of members in between.
struct Search {
    group: GroupKey,
    /// What tells it from a later search for the same group.
    number: u64,
    /// The candidates of the list, or of one anchor.
    waiting: Vec<Candidate>,
    next_anchor: usize,
    /// Those who were in the group before.
    earlier_members: Vec<Candidate>,
    /// How many more users it may add.
    room: usize,
    is_first_slice: bool,
}

impl Search {
    /// Judges some candidates, and returns how many steps are known to be left.
    fn take_slice(&mut self, cx: &mut Context, steps: usize) -> usize {
        let is_current = cx.ad_hoc.search(self.group) == Some(self.number);
        let Some(group) = cx.ad_hoc.get(self.group).filter(|_| is_current) else { return 0 };
        let is_first = std::mem::take(&mut self.is_first_slice);
        let is_quiet =
            cx.calls.id_of(self.group).is_none() && cx.emergencies.get(self.group).is_none();
        let per_step = if is_first { JUDGED_AT_FIRST } else { JUDGED_LATER };
        let mut judgements = allowance(&group.participants, per_step * steps);
        let mut changes = if is_first && is_quiet { ENROLLED_AT_FIRST * steps } else { steps };
        while judgements > 0 && changes > 0 {
            if let Some(candidate) = self.waiting.pop() {
                judgements -= 1;
                changes = changes.saturating_sub(self.judge(cx, candidate));
            } else if !self.refill(cx) {
                self.finish(cx, is_first);
                return 0;
            }
        }
        1 + (self.waiting.len() + self.earlier_members.len()) / CANDIDATES_PER_STEP
    }

    /// Takes the next anchor's candidates, and at last the earlier members. False if there are no more.
    fn refill(&mut self, cx: &Context) -> bool {
        let Some(AdHocGroup { participants, .. }) = cx.ad_hoc.get(self.group) else { return false };
        if let Some(term) = anchors(participants).nth(self.next_anchor).filter(|_| self.room > 0) {
            self.next_anchor += 1;
            self.waiting.extend(candidates(cx, participants, term));
            return true;
        }
        self.waiting = std::mem::take(&mut self.earlier_members);
        !self.waiting.is_empty()
    }

    /// Reconsiders a candidate's clients, and returns how many have come or gone.
    fn judge(&mut self, cx: &mut Context, candidate: Candidate) -> usize {
        let mut changes = 0;
        for client in Vec::from_iter(candidate.clients(cx)) {
            let is_member =
                |cx: &Context| cx.directory.membership(self.group, client.user).is_some();
            let (was_member, was_in) = (is_member(cx), cx.clients.is_in(client, self.group));
            if was_member || self.room > 0 {
                reconsider(cx, client, self.group);
                self.room -= usize::from(!was_member && is_member(cx));
                changes += usize::from(was_in != cx.clients.is_in(client, self.group));
            }
        }
        changes
    }

    /// Charges the group to its initiator, and tells whoever has waited for the search.
    fn finish(&self, cx: &mut Context, is_first_slice: bool) {
        let key = self.group;
        cx.ad_hoc.set_search(key, None);
        let Some(AdHocGroup { initiator, participants, .. }) = cx.ad_hoc.get(key) else { return };
        let ids = participants.listed.keys().chain(&participants.removed).map(Id::as_str);
        let texts = ids.chain(participants.criteria.iter().map(|criteria| &*criteria.text));
        cx.out.effect(weigh(cx, key, *initiator, texts));
        if self.room == 0 {
            let group = &cx.directory.group(key).id;
            tracing::warn!(%group, "an ad hoc group has adhoc.max_participants, and any other match is left out");
        }
        if !is_first_slice {
            cx.out.send(Message::RosterSettled(key));
            cx.rosters.report_whole(key, &cx.clients, &cx.directory, &mut cx.out);
        }
    }
}
