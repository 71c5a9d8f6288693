//! Our users' affiliation to partners' groups (TS 23.379 10.6.2.4.3).
//!
//! Only a group's controlling system says who is a member, so each change is published to it.

use super::partners::{Partners, is_up};
use crate::effect::{Effect, GrantedGroups, PartnerRequest, RequestId};
use crate::outbox::{Message, Outbox, Timer};
use crate::participating::Clients;
use crate::refusal::Refusal;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::time::Duration;
use talkplane_directory::{Directory, GroupKey, Id, PartnerKey, UserKey};

/// How many users' publications are under way to one partner at once, and how many inquiries one user has.
const MAX_IN_FLIGHT: usize = 32;
/// How long after a publication has gone unanswered the next is sent.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// What one partner knows, and has yet to be told.
#[derive(Default)]
struct Publications {
    /// The users who want any of its groups.
    published: BTreeSet<UserKey>,
    /// The users whose publication is out of date.
    stale: BTreeSet<UserKey>,
    /// The users whose publication is under way. Each has one at most, so none can overtake another.
    in_flight: BTreeSet<UserKey>,
    /// The requests that wait to hear whether their sender is a member of a group.
    inquiries: BTreeMap<(UserKey, RequestId), Id>,
}

fn inquiries_of(user: UserKey) -> RangeInclusive<(UserKey, RequestId)> {
    (user, RequestId(0))..=(user, RequestId(u64::MAX))
}

/// The publications to every partner.
#[derive(Default)]
pub(crate) struct RemoteAffiliations(HashMap<PartnerKey, Publications>);

impl RemoteAffiliations {
    /// Has a user's groups published, once the present request is complete.
    pub(crate) fn mark_stale(&mut self, partner: PartnerKey, user: UserKey, out: &mut Outbox) {
        self.of(partner).stale.insert(user);
        out.start(Timer::RemoteAffiliation(partner), Duration::ZERO);
    }

    /// Asks a partner whether a user is a member of its group, unless that is known or the group is ours.
    pub(crate) fn inquire(
        &mut self,
        user: UserKey,
        id: &Id,
        clients: &Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<Option<RequestId>, Refusal> {
        let Some(partner) = directory.partner_of(id) else { return Ok(None) };
        let is_known =
            |group| directory.is_temporary(group) || directory.membership(group, user).is_some();
        if directory.find_group_for(user, id.as_str()).is_some_and(is_known) {
            return Ok(None);
        } else if !is_up(partner, clients, directory) {
            return Err(Refusal::PartnerSilent);
        }
        let publications = self.of(partner);
        if publications.inquiries.range(inquiries_of(user)).count() >= MAX_IN_FLIGHT {
            return Err(Refusal::NoCapacity);
        }
        let request = out.begin_request();
        publications.inquiries.insert((user, request), id.clone());
        publications.stale.insert(user);
        self.publish(partner, clients, directory, out);
        Ok(Some(request))
    }

    /// Sends a partner as many of the stale publications as may be under way.
    pub(crate) fn publish(
        &mut self,
        partner: PartnerKey,
        clients: &Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        if !is_up(partner, clients, directory) {
            return;
        }
        let Publications { published, stale, in_flight, inquiries } = self.of(partner);
        while in_flight.len() < MAX_IN_FLIGHT
            && let Some(&user) = stale.iter().find(|user| !in_flight.contains(user))
        {
            let wanted = clients.of(user).flat_map(|client| clients.remote_groups_of(client));
            let wanted = wanted.filter(|id| directory.partner_of(id) == Some(partner));
            let inquired = inquiries.range(inquiries_of(user)).map(|(_, id)| id);
            let groups: BTreeSet<_> = wanted.chain(inquired).cloned().collect();
            stale.remove(&user);
            in_flight.insert(user);
            if groups.is_empty() {
                published.remove(&user)
            } else {
                published.insert(user)
            };
            out.effect(Effect::Ask(partner, PartnerRequest::Affiliate { user, groups }));
        }
    }

    /// Tells everything again to a partner that has come back.
    pub(crate) fn republish(
        &mut self,
        partner: PartnerKey,
        clients: &Clients,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let Publications { published, stale, .. } = self.of(partner);
        stale.extend(published.iter().copied());
        self.publish(partner, clients, directory, out);
    }

    /// Gives up what is under way to a partner that has gone.
    pub(crate) fn abandon(&mut self, partner: PartnerKey, out: &mut Outbox) {
        let Publications { stale, in_flight, inquiries, .. } = self.of(partner);
        stale.append(in_flight);
        for (_, request) in std::mem::take(inquiries).into_keys() {
            out.conclude(request, Err(Refusal::PartnerSilent));
        }
    }

    /// Takes a partner's answer to a publication of the groups that were `asked` for.
    pub(crate) fn answered(
        &mut self,
        partner: PartnerKey,
        user: UserKey,
        asked: &BTreeSet<Id>,
        outcome: &Result<GrantedGroups, Refusal>,
        out: &mut Outbox,
    ) {
        let is_silent = *outcome == Err(Refusal::PartnerSilent);
        let Publications { stale, in_flight, inquiries, .. } = self.of(partner);
        in_flight.remove(&user);
        let answered = inquiries.extract_if(inquiries_of(user), |_, id| asked.contains(id));
        let answered = Vec::from_iter(answered);
        // What was only inquired after is taken back, unless the request then affiliates.
        if is_silent || !answered.is_empty() {
            stale.insert(user);
        }
        for ((_, request), id) in answered {
            let verdict = match outcome {
                Ok(granted) if granted.contains_key(&id) => Ok(()),
                Ok(_) => Err(Refusal::NotMember),
                Err(refusal) => Err(*refusal),
            };
            out.conclude(request, verdict);
        }
        let pause = if is_silent { RETRY_INTERVAL } else { Duration::ZERO };
        out.start(Timer::RemoteAffiliation(partner), pause);
    }

    /// Lets a user into the mirror of a partner's group, or turns it away if `is_chat` is not given.
    pub(crate) fn apply_verdict(
        user: UserKey,
        id: &Id,
        is_chat: Option<bool>,
        partners: &mut Partners,
        clients: &mut Clients,
        directory: &mut Directory,
        out: &mut Outbox,
    ) {
        let wants_it = |&client: &_| clients.wants_remote_group(client, id);
        let wanting = Vec::from_iter(clients.of(user).filter(wants_it));
        let mirror = match directory.partner_of(id) {
            _ if is_chat.is_none() => None,
            Some(partner) if partners.is_foreign(partner) => {
                partners.mirror_for(user, id, directory)
            }
            _ => partners.mirror(id, is_chat, directory),
        };
        if let Some(mirror) = mirror {
            directory.add_member(mirror, user, false);
            for client in wanting {
                clients.affiliate(client, mirror, directory, out);
                out.send(Message::Available(client));
            }
            return;
        }
        let is_configured = |&mirror: &GroupKey| !directory.is_temporary(mirror);
        let mirror = directory.find_group_for(user, id.as_str()).filter(is_configured);
        for client in wanting {
            clients.want_remote_group(client, id, false, directory, out);
            if let Some(mirror) = mirror {
                clients.deaffiliate(client, mirror, directory, out);
            }
        }
        if let Some(mirror) = mirror {
            directory.remove_member(mirror, user);
        }
    }

    fn of(&mut self, partner: PartnerKey) -> &mut Publications {
        self.0.entry(partner).or_default()
    }
}
