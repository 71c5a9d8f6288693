//! Keeping an ad hoc group's members in step with its list and criteria (TR 23.700-76 7.4.3.2).

use crate::controlling::emergency::withdraw_alerts;
use crate::controlling::groups::{disenrol, enrol};
use crate::controlling::state::Context;
use crate::criteria::geometry::{self, Point};
use crate::criteria::{ParticipantCriteria, Subject, Term};
use talkplane_directory::{Agency, ClientKey, GroupKey, Id, Service};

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
pub(super) fn lasting_group(cx: &Context, id: &Id) -> Option<GroupKey> {
    cx.directory.find_group(id.as_str()).filter(|&group| !cx.directory.is_temporary(group))
}

/// The clients of a user, or of an alias's holders.
pub(super) fn clients_called(cx: &Context, id: &Id) -> Vec<ClientKey> {
    let user = cx.directory.find_user(id.as_str());
    let users = user.into_iter().chain(cx.aliases.holders(id, &cx.directory));
    users.flat_map(|user| cx.clients.of(user)).collect()
}

/// Whether a list or criteria select a client. One that `is_in` the group already is given some leeway.
pub(super) fn selects(
    cx: &Context,
    wanted: &ParticipantCriteria,
    client: ClientKey,
    is_in: bool,
) -> bool {
    let user = cx.directory.user(client.user);
    let is_foreign = |own: &Agency| !user.agency.as_ref().is_some_and(|other| own.is(other));
    if user.is_partner
        || user.is_denied(Service::Adhoc)
        || wanted.agency.as_ref().is_some_and(is_foreign)
    {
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
