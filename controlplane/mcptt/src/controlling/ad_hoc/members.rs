//! Keeping an ad hoc group's members in step with its list and criteria (TR 23.700-76 7.4.3.2).

use crate::controlling::emergency::withdraw_alerts;
use crate::controlling::groups::{disenrol, enrol, weigh};
use crate::controlling::journal::note_group_change;
use crate::controlling::state::{AdHocGroup, Context};
use crate::criteria::geometry::{self, Point};
use crate::criteria::{ParticipantCriteria, Subject, Term};
use std::collections::{BTreeSet, HashSet};
use talkplane_directory::{ClientKey, GroupKey, Id, Service};

/// A client, as criteria see it.
struct Candidate<'a> {
    cx: &'a Context,
    client: ClientKey,
    caller: Option<Point>,
}

impl Subject for Candidate<'_> {
    fn place(&self) -> Option<Point> {
        self.cx.clients.position(self.client).map(geometry::point)
    }

    fn caller(&self) -> Option<Point> {
        self.caller
    }

    fn has(&self, term: &Term) -> bool {
        let Self { cx, client, .. } = *self;
        match term {
            Term::Alias(id) => {
                cx.aliases.of(client.user, &cx.directory).any(|own| own == (id, true))
            }
            Term::Group(id) => {
                lasting_group(cx, id).is_some_and(|own| cx.is_affiliated(client, own))
            }
            Term::Tag(tag) => cx.directory.user(client.user).tags.contains(tag),
            Term::Near(..) | Term::Inside(_) => false,
        }
    }
}

/// A group that criteria name. Temporary ones do not count, or ad hoc groups could chase each other.
fn lasting_group(cx: &Context, id: &Id) -> Option<GroupKey> {
    cx.directory.find_group(id.as_str()).filter(|&group| !cx.directory.is_temporary(group))
}

/// The clients of a user, or of an alias's holders.
pub(super) fn clients_called(cx: &Context, id: &Id) -> Vec<ClientKey> {
    let user = cx.directory.find_user(id.as_str());
    let users = user.into_iter().chain(cx.aliases.holders(id, &cx.directory));
    users.flat_map(|user| cx.clients.of(user)).collect()
}

/// Whether a list or criteria select a client. One that `is_in` the group already is given some leeway.
fn selects(cx: &Context, wanted: &ParticipantCriteria, client: ClientKey, is_in: bool) -> bool {
    let user = cx.directory.user(client.user);
    if user.is_partner || user.is_denied(Service::Adhoc) {
        return false;
    }
    let aliases = cx.aliases.of(client.user, &cx.directory).filter(|(_, is_held)| *is_held);
    let names = Vec::from_iter(aliases.map(|(id, _)| id).chain([&user.id]));
    if names.iter().any(|name| wanted.removed.contains(name)) {
        return false;
    }
    let candidate = Candidate { cx, client, caller: wanted.centre.map(geometry::point) };
    let leeway = u8::from(is_in).into();
    names.iter().any(|name| wanted.listed.contains_key(name))
        || wanted.criteria.as_ref().is_some_and(|own| own.expression.holds(&candidate, leeway))
}

/// Our own clients that belong in a group with this initiator, list and criteria. `group` is it, if it exists.
///
/// They are found as they are asked for, so that criteria which select a whole site cost no more than a full group.
pub(super) fn selected<'a>(
    cx: &'a Context,
    initiator: ClientKey,
    wanted: &'a ParticipantCriteria,
    group: Option<GroupKey>,
) -> impl Iterator<Item = ClientKey> {
    let listed = wanted.listed.keys().flat_map(|id| clients_called(cx, id));
    let anchors = wanted.criteria.iter().filter_map(|own| own.expression.anchors()).flatten();
    let anchored =
        anchors.flat_map(|term| candidates(cx, term, wanted.centre.map(geometry::point)));
    let mut judged = HashSet::new();
    let found = listed.chain(anchored).filter(move |&client| {
        let is_in = group.is_some_and(|group| cx.clients.is_in(client, group));
        judged.insert(client) && selects(cx, wanted, client, is_in)
    });
    found.chain(cx.directory.is_local(initiator).then_some(initiator))
}

/// The clients that a term could hold for.
fn candidates<'a>(
    cx: &'a Context,
    term: &'a Term,
    caller: Option<Point>,
) -> Box<dyn Iterator<Item = ClientKey> + 'a> {
    match (term, term.bounds(caller)) {
        (_, Some(bounds)) => Box::new(cx.ad_hoc.clients_in(bounds)),
        (Term::Alias(id), _) => Box::new(clients_called(cx, id).into_iter()),
        (Term::Group(id), _) => {
            let group = lasting_group(cx, id).into_iter();
            Box::new(group.flat_map(|group| cx.clients.members(group, &cx.directory)))
        }
        (Term::Tag(tag), _) => {
            Box::new(cx.directory.labelled(tag).flat_map(|&user| cx.clients.of(user)))
        }
        (Term::Near(..) | Term::Inside(_), None) => Box::new(std::iter::empty()),
    }
}

/// Brings all of a group's members in line with its list and criteria.
pub(super) fn reconsider_all(cx: &mut Context, key: GroupKey) {
    note_group_change(cx, key);
    let Some(group) = cx.ad_hoc.get(key) else { return };
    // Newcomers go first, so that the call does not end for want of members in between.
    let selected =
        BTreeSet::from_iter(selected(cx, group.initiator, &group.participants, Some(key)));
    for client in Vec::from_iter(selected.into_iter().chain(cx.clients.affiliated_to(key))) {
        reconsider(cx, client, key);
    }
    let Some(AdHocGroup { initiator, participants, .. }) = cx.ad_hoc.get(key) else { return };
    let ids = participants.listed.keys().chain(&participants.removed).map(Id::as_str);
    let texts = ids.chain(participants.criteria.iter().map(|criteria| &*criteria.text));
    cx.out.effect(weigh(cx, key, *initiator, texts));
}

/// Reconsiders a client for the groups that have any of these names in their list or criteria.
pub(crate) fn reconsider_names<'a>(
    cx: &mut Context,
    client: ClientKey,
    names: impl IntoIterator<Item = &'a str>,
) {
    cx.ad_hoc.naming(names).into_iter().for_each(|group| reconsider(cx, client, group));
}

/// Enrols a client of ours in a group or takes it out, as the list and criteria now have it.
pub(super) fn reconsider(cx: &mut Context, client: ClientKey, key: GroupKey) {
    let Some(group) = cx.ad_hoc.get(key) else { return };
    if !cx.clients.contains(client) || !cx.directory.is_local(client) {
        return;
    }
    let is_in = cx.clients.is_in(client, key);
    let belongs = client == group.initiator || selects(cx, &group.participants, client, is_in);
    if belongs && !is_in {
        let aliases = cx.aliases.of(client.user, &cx.directory).map(|(id, _)| id);
        let is_required = aliases
            .chain([&cx.directory.user(client.user).id])
            .any(|name| group.participants.listed.get(name) == Some(&true));
        enrol(cx, client, key, is_required);
    } else if is_in && !belongs {
        withdraw_alerts(cx, client, key);
        disenrol(cx, client, key);
    }
}
