//! What signalling, the API and the cluster may read of the procedures' state.

use super::declarations::{self, DeclarationKey, DeclarationStatus};
use super::emergency::{cause_of, correction};
use super::journal::{agencies_of, agencies_of_group, is_public, target_id};
use super::publish::declared_priority;
use super::release::check_manager;
use super::state::{Availability, Call, Context, Leg, SessionType, Target, Urgency};
use super::status::{BearerStatus, CallStatus, LegStatus, bearer_status, call_status, leg_status};
use super::{ad_hoc, group_call, private, regroup};
use crate::indicators::Indicators;
use crate::media::{Codecs, MediaPolicy, NegotiatedMedia, NodeId};
use crate::participating::Selections;
use crate::placement::{Capacity, Segment};
use crate::refusal::Refusal;
use crate::request::{AnswerMode, Callees, RegroupRequest};
use crate::rights::require_service;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;
use talkplane_dataplane::table::{CallId, LegId, Ssrc, Tier, Traffic};
use talkplane_directory::{
    Agency, Bearer, ClientKey, GroupKey, GroupService, Id, PartnerKey, Position, Service, UserKey,
};

/// How many of a user's legs are looked at to tell whether an emergency waits for it.
const NEWEST_LEGS: usize = 16;

/// What every message about a call says of it.
#[derive(Clone, Copy, Debug)]
pub struct CallSummary {
    pub id: CallId,
    pub session_type: SessionType,
    pub priority: Tier,
    pub is_broadcast: bool,
}

/// Whom a private call is to.
#[derive(Clone, Copy)]
pub struct PrivateParties<'a> {
    /// The users who are called or, once the call is answered, the one who has.
    pub callees: &'a [Id],
    /// Whether the one callee is a functional alias, which its own system has yet to resolve.
    pub calls_alias: bool,
    /// The functional alias by which they are called.
    pub called_alias: Option<&'a Id>,
}

/// Our end of a session, which is what SDP describes.
#[derive(Clone, Copy)]
pub struct MediaEnd {
    pub client: ClientKey,
    pub is_pre_established: bool,
    pub policy: MediaPolicy,
    pub node: NodeId,
    pub port: u16,
    pub voice_ssrc: Ssrc,
    pub floor_ssrc: Ssrc,
    /// What has been negotiated, unless the client is only invited.
    pub media: Option<NegotiatedMedia>,
}

/// What an invited client is told.
pub struct Invitation {
    pub call: CallSummary,
    pub invitee: ClientKey,
    /// The session of the caller, while it is in the call.
    pub caller_session: Option<LegId>,
    /// Whether it asks the group's controlling system for the uplink, which is judged as a member's request.
    pub is_uplink: bool,
    /// The user who started the call or made it urgent, unless that is withheld.
    pub from: Option<UserKey>,
    /// Whether the caller asked for privacy.
    pub is_anonymous: bool,
    pub alias: Option<Id>,
    pub position: Option<Position>,
    pub indicators: Indicators,
    pub answer_mode: AnswerMode,
    /// Whether the invitee is to answer by hand.
    pub rings: bool,
    /// Whether the call waits for the invitee's answer.
    pub is_required: bool,
}

/// A user, as the others in a call may see it.
pub struct Attendee {
    pub alias: Option<Id>,
    /// Whether the user is in the call. One that asked for privacy never is.
    pub is_present: bool,
}

/// A read-only view of the procedures' state.
#[derive(Clone, Copy)]
pub struct View<'a>(pub(crate) &'a Context);

/// Clients and groups.
impl<'a> View<'a> {
    pub fn is_signed_in(self, client: ClientKey) -> bool {
        self.0.clients.contains(client)
    }

    /// A user's clients that are signed in.
    pub fn clients_of(self, user: UserKey) -> impl Iterator<Item = ClientKey> + use<'a> {
        self.0.clients.of(user)
    }

    pub fn answers_manually(self, client: ClientKey) -> bool {
        self.0.clients.answers_manually(client)
    }

    pub fn position_of(self, client: ClientKey) -> Option<Position> {
        self.0.clients.position(client)
    }

    /// How many seconds ago a client reported its position, if that is known.
    pub fn position_seconds(self, client: ClientKey) -> Option<u64> {
        self.0.clients.fix(client)?.seconds_at(self.0.out.now())
    }

    /// A client's groups, regroups included. False marks one that a partner has yet to confirm.
    pub fn affiliations(self, client: ClientKey) -> Vec<(&'a Id, bool)> {
        self.0.clients.affiliations(client, &self.0.directory)
    }

    /// The clients that are affiliated to a group, or to one below it.
    pub fn affiliates(self, group: GroupKey) -> BTreeSet<ClientKey> {
        self.0.audience(group)
    }

    /// A user's functional aliases: true if it has one, and false if it could take it over.
    pub fn aliases_of(self, user: UserKey) -> impl Iterator<Item = (&'a Id, bool)> {
        self.0.aliases.of(user, &self.0.directory)
    }

    /// Whether a partner makes one INVITE for each user, in place of a trunk.
    pub fn is_foreign(self, partner: PartnerKey) -> bool {
        self.0.partners.is_foreign(partner)
    }

    /// Whether a partner answers.
    pub fn is_up(self, partner: PartnerKey) -> bool {
        self.0.is_up(partner)
    }

    pub fn priority_of(self, group: GroupKey) -> Tier {
        self.0.emergencies.priority(group)
    }

    /// The groups that have an emergency, an imminent peril or an alert.
    pub fn emergency_groups(self) -> impl Iterator<Item = GroupKey> {
        self.0.emergencies.groups()
    }

    /// Each user's standing emergency, imminent peril or alert, in groups and private calls, in any order.
    pub fn declarations(self) -> impl Iterator<Item = DeclarationKey> + use<'a> {
        declarations::all(self.0)
    }

    /// The agencies that one of those concerns: its user's, and those of its group or private call.
    pub fn agencies_of_declaration(self, key: DeclarationKey) -> Vec<Option<&'a Agency>> {
        let mut agencies = match key.scope {
            declarations::Scope::Group(group) => agencies_of_group(self.0, group),
            declarations::Scope::PrivateCall(call) => self.agencies_of_call(call),
        };
        agencies.push(self.0.directory.user(key.user).agency.as_ref());
        agencies
    }

    /// Describes one of those.
    pub fn declaration(self, key: DeclarationKey) -> Option<DeclarationStatus> {
        declarations::status(self.0, key)
    }

    pub fn regroups(self) -> impl Iterator<Item = GroupKey> {
        self.0.regroups.keys()
    }

    /// An ad hoc group's criteria and its preconfigured group, which its participants are told.
    pub fn ad_hoc_details(self, group: GroupKey) -> Option<(Option<&'a str>, Option<&'a Id>)> {
        let group = self.0.ad_hoc.get(group)?;
        let criteria = group.participants.criteria.as_ref();
        Some((criteria.map(|criteria| &*criteria.text), group.template.as_ref()))
    }

    /// The template whose key a regroup's voice is protected with, if it is (TS 33.180 7.3.11).
    pub fn key_lender(self, regroup: GroupKey) -> Option<&'a Id> {
        let is_protected =
            self.0.directory.group(regroup).protection == talkplane_directory::Protection::EndToEnd;
        self.0.regroups.get(regroup)?.notice.template.as_ref().filter(|_| is_protected)
    }

    /// What a group's running call allows, or else what a new one would begin with.
    pub fn media_policy(self, group: GroupKey) -> MediaPolicy {
        group_call::media_policy(self.0, group)
    }

    /// What a new private call allows its caller to negotiate.
    pub fn private_media_policy(self, has_floor_control: bool) -> MediaPolicy {
        private::media_policy(self.0, has_floor_control)
    }

    /// The holder of one of our functional aliases that a user's private call goes to.
    pub fn alias_holder(self, caller: UserKey, alias: &Id) -> Result<Id, Refusal> {
        private::alias_holder(self.0, caller, alias)
    }
}

/// The checks that come before a request is read in full, so that a refusal names the first fault.
impl View<'_> {
    /// Whether a client may see and change a user's affiliations.
    pub fn check_presence_access(self, by: ClientKey, user: UserKey) -> Result<(), Refusal> {
        self.0.clients.check_presence_access(by, user, &self.0.directory)
    }

    /// Whether a client may select groups for others.
    pub fn check_selector(self, by: ClientKey) -> Result<(), Refusal> {
        Selections::check_selector(by, &self.0.clients, &self.0.directory)
    }

    /// Whether a client may make such a private call.
    pub fn check_private_caller(
        self,
        client: ClientKey,
        callees: &Callees,
        mode: AnswerMode,
    ) -> Result<(), Refusal> {
        private::check_caller(self.0, client, callees, mode)
    }

    /// Whether a client may form regroups.
    pub fn check_regroup_creator(self, client: ClientKey) -> Result<(), Refusal> {
        regroup::check_creator(self.0, client)
    }

    /// Whether this system would form a regroup.
    pub fn check_regroup(self, request: &RegroupRequest) -> Result<(), Refusal> {
        regroup::check(self.0, request)
    }

    /// Whether a user may start an ad hoc call or alert of this priority.
    pub fn check_ad_hoc_initiator(self, user: UserKey, priority: Tier) -> Result<(), Refusal> {
        ad_hoc::check_initiator(self.0, user, priority)?;
        ad_hoc::check_room(self.0, priority)
    }

    /// Whether a user may change an ad hoc call's participants.
    pub fn check_ad_hoc_manager(self, user: UserKey, group: GroupKey) -> Result<(), Refusal> {
        check_manager(self.0, user, group)
    }

    /// Whether a user may follow who is in a call (TS 24.379 10.1.3). Returns the call's group.
    pub fn check_conference_subscriber(
        self,
        user: UserKey,
        id: CallId,
    ) -> Result<GroupKey, Refusal> {
        let cx = self.0;
        let call = cx.calls.get(id).ok_or(Refusal::NoSuchCall)?;
        require_service(cx.directory.user(user), Service::SeeParticipants)?;
        let key = call.group().ok_or(Refusal::Denied(Service::SeeParticipants))?;
        let group = cx.directory.group(key);
        let is_hidden = group.is_ad_hoc()
            && !cx.directory.ad_hoc().show_participants
            && check_manager(cx, user, key).is_err();
        if is_hidden || group.denies(GroupService::SeeParticipants) {
            Err(Refusal::Denied(Service::SeeParticipants))
        } else if call.legs_of(user).all(|leg| cx.calls[leg].media.is_none()) {
            Err(Refusal::NotParticipant)
        } else if call.is_broadcast {
            Err(Refusal::IsBroadcast)
        } else {
            Ok(key)
        }
    }
}

/// Calls.
impl<'a> View<'a> {
    pub fn call(self, id: CallId) -> Option<CallSummary> {
        self.0.calls.get(id).map(|call| summary(id, call))
    }

    /// Whom a call is for: its group, or a private call's callee.
    pub fn target_of(self, id: CallId) -> Option<&'a Id> {
        self.0.calls.get(id).map(|call| target_id(self.0, call))
    }

    /// The agencies whose operators see a call: its group's, or those of a private call's parties.
    pub fn agencies_of_call(self, id: CallId) -> Vec<Option<&'a Agency>> {
        self.0.calls.get(id).map_or(Vec::new(), |call| agencies_of(self.0, call))
    }

    /// Whom a call is to, if it is a private one.
    pub fn private_parties(self, id: CallId) -> Option<PrivateParties<'a>> {
        let private = self.0.calls.get(id)?.private()?;
        let (callees, called_alias) = (&private.callees[..], private.called_alias.as_ref());
        Some(PrivateParties { callees, calls_alias: private.calls_alias(), called_alias })
    }

    /// A group's running call.
    pub fn call_of(self, group: GroupKey) -> Option<CallId> {
        self.0.calls.id_of(group)
    }

    /// Whether a client, or the partner that it is behind, has a leg in a group's call.
    pub fn is_in_call(self, client: ClientKey, group: GroupKey) -> bool {
        self.0.calls.leg_in(group, self.0.directory.serving_client(client)).is_some()
    }

    /// The running calls that pass a test of whom they are for, oldest first.
    pub fn call_ids(self, is_wanted: impl Fn(&Id) -> bool) -> Vec<CallId> {
        let calls = self.0.calls.iter().filter(|(_, call)| is_wanted(target_id(self.0, call)));
        calls.map(|(id, _)| id).collect()
    }

    /// A call's status, with at most `most_legs` of its legs.
    pub fn status(self, id: CallId, most_legs: usize) -> Option<CallStatus> {
        call_status(self.0, id, most_legs)
    }

    /// A call's legs from this client's on, each with its status unless it is only invited.
    pub fn leg_statuses(
        self,
        id: CallId,
        first: ClientKey,
    ) -> impl Iterator<Item = (ClientKey, Option<LegStatus>)> + use<'a> {
        let legs = self.0.calls.get(id).into_iter().flat_map(move |call| call.legs_from(first));
        legs.map(move |(client, leg)| (client, leg_status(self.0, leg)))
    }

    /// The users whom the others in a call may know to be in it, in order, beginning with `first` if that is given.
    pub fn attendees(
        self,
        id: CallId,
        first: Option<UserKey>,
    ) -> impl Iterator<Item = UserKey> + use<'a> {
        let (cx, mut last) = (self.0, None);
        let first = first.map_or(ClientKey::OPERATOR, |user| *ClientKey::all_of(user).start());
        let legs = cx.calls.get(id).into_iter().flat_map(move |call| call.legs_from(first));
        let users =
            legs.filter(|&(_, leg)| is_public(cx, &cx.calls[leg])).map(|(client, _)| client.user);
        users.filter(move |&user| last.replace(user) != Some(user))
    }

    pub fn attendee(self, id: CallId, user: UserKey) -> Attendee {
        let legs = self.0.calls.get(id).into_iter().flat_map(|call| call.legs_of(user));
        let leg = legs.map(|leg| &self.0.calls[leg]).find(|leg| is_public(self.0, leg));
        Attendee { alias: leg.and_then(|leg| leg.alias.clone()), is_present: leg.is_some() }
    }
}

/// Sessions. Each is a leg's own or a pre-established one.
impl<'a> View<'a> {
    /// A client's legs and pre-established sessions.
    pub fn sessions_of(self, client: ClientKey) -> Vec<LegId> {
        self.0.calls.legs_of_client(client).chain(self.0.sessions.of(client)).collect()
    }

    /// Whether the caller of an emergency or imminent peril call waits for a user's answer.
    pub fn is_urgently_awaited(self, user: UserKey) -> bool {
        // A partner has a leg in many calls, and one that is being set up is among the newest.
        let newest = self.0.calls.legs_of_user(user).rev().take(NEWEST_LEGS);
        let mut legs = newest.filter_map(|leg| self.0.calls.leg_and_call(leg));
        legs.any(|(leg, call)| leg.media.is_none() && call.is_urgent() && call.setup.is_some())
    }

    /// The session that carries a leg.
    pub fn session_of(self, leg: LegId) -> LegId {
        self.0.calls.session_of(leg)
    }

    /// The call that a session is in.
    pub fn call_in(self, session: LegId) -> Option<CallSummary> {
        self.leg(session).map(|(leg, call)| summary(leg.call, call))
    }

    /// Those of a policy's codecs that every node can carry.
    pub fn usable_codecs(self, policy: MediaPolicy) -> Codecs {
        if self.0.has_older_nodes { policy.codecs.of_first_release() } else { policy.codecs }
    }

    pub fn media_end(self, session: LegId) -> Option<MediaEnd> {
        let claim = self.0.placement.claim(session)?;
        let (client, policy, [voice_ssrc, floor_ssrc], media) = match self.0.sessions.get(session) {
            Some((client, ssrc, media)) => (client, MediaPolicy::ANY, [ssrc; 2], Some(media)),
            None => {
                let (leg, call) = self.leg(session)?;
                (leg.client, call.media_policy(), [leg.ssrc, call.ssrc], leg.media)
            }
        };
        Some(MediaEnd {
            client,
            is_pre_established: self.0.sessions.contains(session),
            policy,
            node: claim.worker.node,
            port: claim.port,
            voice_ssrc,
            floor_ssrc,
            media,
        })
    }

    /// When a packet last came from a session's client in its present call.
    pub fn last_heard(self, session: LegId) -> Option<Instant> {
        self.leg(session)?.0.heard.map(|(at, _)| at)
    }

    /// Whether a session's client has yet to answer an offer of another node.
    pub fn is_migrating(self, session: LegId) -> bool {
        self.0.placement.is_migrating(session)
    }

    /// Whether a session's client has started a call, and has not been answered yet.
    pub fn is_waiting(self, session: LegId) -> bool {
        let is_caller = |call: &Call| call.caller_leg == Some(session);
        self.leg(session).is_some_and(|(_, call)| call.setup.is_some() && is_caller(call))
    }

    /// The session whose caller is given this session's refusal, if that ends its call.
    pub fn caller_behind(self, session: LegId) -> Option<LegId> {
        let (leg, call) = self.leg(session)?;
        let is_called = call.private().is_some() || self.0.is_uplink(call, leg.client);
        let caller = call.caller_leg.filter(|&caller| is_called && caller != session)?;
        Some(self.0.calls.session_of(caller))
    }

    /// The true state, if a session's request with these indicators was granted only in part.
    pub fn correction(self, session: LegId, asked: Indicators) -> Option<Indicators> {
        let (leg, call) = self.leg(session)?;
        match call.group() {
            Some(group) => correction(self.0, leg.client.user, group, asked),
            None => private::correction(call, leg.client.user, asked),
        }
    }

    /// What a session's client is told when it is invited.
    pub fn invitation(self, session: LegId) -> Option<Invitation> {
        let (cx, (leg, call)) = (self.0, self.leg(session)?);
        let awaited = call.setup.as_ref().map(|setup| &setup.awaited);
        let mut invitation = Invitation {
            call: summary(leg.call, call),
            invitee: leg.client,
            caller_session: call.caller_leg.map(|leg| cx.calls.session_of(leg)),
            is_uplink: cx.is_uplink(call, leg.client),
            from: Some(call.caller.user).filter(|_| !call.caller.is_anonymous),
            is_anonymous: call.caller.is_anonymous,
            alias: call.caller.alias.clone(),
            position: call.caller.position,
            indicators: Indicators::of(call.priority, true),
            answer_mode: call.caller.answer_mode,
            rings: leg.rings,
            is_required: awaited.is_some_and(|awaited| awaited.contains(&leg.client.user)),
        };
        // A partner judges a private call by its caller, and withholds the name itself.
        if call.private().is_some() && !cx.directory.is_local(leg.client) {
            invitation.from = Some(call.caller.user);
        }
        // Our own members have been told of an emergency that is older than the call.
        let cause = if cx.directory.is_local(leg.client) {
            call.cause.as_ref()
        } else {
            cause_of(cx, call)
        };
        let cause = cause.filter(|_| call.is_urgent());
        if invitation.is_uplink {
            let user = spokesperson(cx, call);
            invitation.from = Some(user);
            invitation.indicators = declaration_of(cx, call, user);
            if user != call.caller.user {
                (invitation.alias, invitation.position) = (None, None);
                invitation.call.is_broadcast = false;
            }
            if let Some(cause) = cause.filter(|cause| cause.by == Some(user)) {
                invitation.position = cause.position;
            }
        } else if let Some(cause) = cause {
            let alert_stands = cause.by.is_some_and(|user| has_alert(cx, call, user));
            let alert = cause.indicators.alert.map(|alert| alert && alert_stands);
            invitation.indicators = Indicators { alert, ..cause.indicators };
            invitation.from = cause.by;
            invitation.alias = cause.alias.clone();
            invitation.position = cause.position;
        }
        Some(invitation)
    }

    fn leg(self, session: LegId) -> Option<(&'a Leg, &'a Call)> {
        self.0.calls.leg_and_call(self.0.leg_in_session(session))
    }
}

/// Media nodes, and the sizes of things.
impl<'a> View<'a> {
    pub fn is_clustered(self) -> bool {
        self.0.placement.is_clustered()
    }

    /// Whether new calls of normal priority are refused, on an operator's word.
    pub fn is_draining(self) -> bool {
        self.0.availability == Availability::Draining
    }

    /// Whether the caller of any call still waits for its answer.
    pub fn has_calls_in_setup(self) -> bool {
        self.0.calls.iter().any(|(_, call)| call.setup.is_some())
    }

    /// Whether the cluster has a node of the first release.
    pub fn has_older_nodes(self) -> bool {
        self.0.has_older_nodes
    }

    /// A call's multicast bearer, if it has one.
    pub fn bearer(self, id: CallId) -> Option<&'a Bearer> {
        self.0.calls.get(id)?.bearer.get().map(|bearer| &**bearer)
    }

    /// The bearer of each call that has one, with what that call has sent.
    pub fn bearers(self) -> impl Iterator<Item = (BearerStatus, Traffic)> + use<'a> {
        self.0
            .calls
            .iter()
            .filter_map(|(_, call)| Some((bearer_status(call)?, call.statistics.traffic)))
    }

    /// The addresses that multicast to `group` may come from. That of the worker with this `call` is the first.
    pub fn multicast_sources(self, group: IpAddr, call: Option<CallId>) -> Vec<IpAddr> {
        let root = call.and_then(|call| self.segment(call)).map(|root| root.worker);
        let first = root.and_then(|root| self.node(root.node)?.address(root.index, group));
        let all = self.nodes().flat_map(|(_, node)| node.links().map(|link| link.addr()));
        let others = all.filter(|own| own.is_ipv4() == group.is_ipv4() && Some(*own) != first);
        first.into_iter().chain(others).collect()
    }

    /// The MuSiK and the MSCCK of a call whose bearer is protected.
    pub fn bearer_keys(self, id: CallId) -> Option<[talkplane_mikey::Key; 2]> {
        self.0.calls.get(id)?.bearer_keys().filter(|_| !self.0.has_older_nodes)
    }

    pub fn nodes(self) -> impl Iterator<Item = (NodeId, &'a Capacity)> {
        self.0.placement.nodes()
    }

    pub fn node(self, id: NodeId) -> Option<&'a Capacity> {
        self.0.placement.node(id)
    }

    /// The sessions that a node's loss silences: those on it, and all of a call whose floor it has.
    pub fn sessions_relying_on(self, node: NodeId) -> BTreeSet<LegId> {
        let (placement, calls) = (&self.0.placement, &self.0.calls);
        let is_there = |segment: Segment| segment.worker.node == node;
        let mut sessions = BTreeSet::from_iter(
            placement
                .idle_sessions()
                .filter(|&id| placement.idle_segment(id).is_some_and(is_there)),
        );
        for id in placement.segments_on(node).into_iter().map(|segment| placement.call_of(segment))
        {
            let legs = calls.get(id).into_iter().flat_map(Call::leg_ids);
            let relies = |leg: &LegId| {
                is_there(placement.root(id)) || is_there(placement.segment_of(id, *leg))
            };
            sessions.extend(legs.filter(relies).map(|leg| calls.session_of(leg)));
        }
        sessions
    }

    /// The call that a session carries.
    pub fn call_id_in(self, session: LegId) -> Option<CallId> {
        self.0.calls.leg(self.0.leg_in_session(session)).map(|leg| leg.call)
    }

    /// How many calls a node has, and how many legs.
    pub fn load(self, id: NodeId) -> (usize, usize) {
        self.0.placement.load(id)
    }

    /// Every worker and mixer that is overloaded now, on any media node.
    pub fn media_overloads(self) -> Vec<crate::MediaOverload> {
        self.0.placement.overloads()
    }

    /// Where the data plane has the call with this ID.
    pub fn segment(self, id: CallId) -> Option<Segment> {
        self.0.placement.segment(id)
    }

    /// How many calls there are, and how many legs.
    pub fn size(self) -> (usize, usize) {
        self.0.calls.size()
    }

    /// Whether work of this urgency waits.
    pub fn has_backlog(self, urgency: Urgency) -> bool {
        self.0.backlog.has_ready(urgency)
    }

    /// The user on whose account the present work goes.
    pub fn payer(self) -> Option<UserKey> {
        self.0.backlog.payer()
    }

    /// How many steps of the backlog a user's requests have left.
    pub fn steps_owed_by(self, user: UserKey) -> usize {
        self.0.backlog.owed_by(user)
    }

    /// What has become of calls since the start.
    pub fn call_counts(self) -> &'a crate::statistics::CallCounts {
        &self.0.counts
    }

    /// How many timers run.
    pub fn timers(self) -> usize {
        self.0.out.timers()
    }

    /// Whether no worker has anything, and no port is claimed.
    pub fn holds_no_media(self) -> bool {
        self.0.placement.is_empty()
    }

    /// What there is of each kind, with the name and meaning of its gauge.
    pub fn gauges(self) -> [(&'static str, &'static str, usize); 12] {
        let cx = self.0;
        let ((users, groups), (calls, legs)) = (cx.directory.size(), cx.calls.size());
        let ports = cx.placement.claimed_ports();
        // The operator is always signed in.
        let clients = cx.clients.len() - 1 - cx.partners.count_clients(&cx.clients, &cx.directory);
        let sessions = cx.sessions.len();
        let down = cx.directory.partners().filter(|(partner, _)| !cx.is_up(*partner)).count();
        let is_in_emergency = |&group: &GroupKey| self.priority_of(group) == Tier::Emergency;
        let emergencies = self.emergency_groups().filter(is_in_emergency).count();
        let draining = usize::from(cx.availability == Availability::Draining);
        [
            ("users", "Users of this system", users),
            ("groups", "Groups, those made at run time included", groups),
            ("calls", "Running calls", calls),
            ("legs", "Legs, invited ones included", legs),
            ("media_ports", "Pairs of a media port and a host that legs have claimed", ports),
            ("clients", "This system's clients that are signed in", clients),
            (
                "pre_established_sessions",
                "Pre-established sessions, with or without a call",
                sessions,
            ),
            ("ad_hoc_groups", "Ad hoc groups, ours and partners'", cx.ad_hoc.len()),
            ("partners_down", "Partners that do not answer", down),
            ("emergency_groups", "Groups that are in an emergency", emergencies),
            (
                "multicast_listeners",
                "Legs that hear their call by multicast",
                cx.calls.iter().map(|(_, call)| call.bearer.served()).sum(),
            ),
            ("draining", "Whether new calls are refused", draining),
        ]
    }
}

fn summary(id: CallId, call: &Call) -> CallSummary {
    let (session_type, priority) = (call.session_type(), call.priority);
    CallSummary { id, session_type, priority, is_broadcast: call.is_broadcast }
}

fn has_alert(cx: &Context, call: &Call, user: UserKey) -> bool {
    match call.target() {
        Target::Group(group) => cx.emergencies.has_alert(user, *group),
        Target::Private(private) => private.alerts.contains(&user),
    }
}

/// The participant of ours in whose name a call's uplink is asked for: one who is in trouble, or the caller.
fn spokesperson(cx: &Context, call: &Call) -> UserKey {
    let is_own_participant = |&(client, leg): &(ClientKey, LegId)| {
        cx.directory.is_local(client) && cx.calls[leg].media.is_some()
    };
    let users = call.legs().filter(is_own_participant).map(|(client, _)| client.user);
    let user =
        users.max_by_key(|&user| (declared_priority(cx, call, user), user == call.caller.user));
    user.unwrap_or(call.caller.user)
}

/// What a user has itself declared in a call.
fn declaration_of(cx: &Context, call: &Call, user: UserKey) -> Indicators {
    let priority = declared_priority(cx, call, user);
    let alert = (priority == Tier::Emergency).then(|| has_alert(cx, call, user));
    Indicators { alert, ..Indicators::of(priority, true) }
}
