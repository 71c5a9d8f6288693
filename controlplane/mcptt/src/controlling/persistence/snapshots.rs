//! What is stored of the procedures' state.

use crate::clocks::Clocks;
use crate::controlling::journal::target_id;
use crate::controlling::migration::waiting;
use crate::controlling::state::{Call, Context, Declarations, Leg};
use crate::indicators::EmergencyEvent;
use crate::media::NegotiatedMedia;
use crate::outbox::Timer;
use crate::stored::{
    SavedAdHocGroup, SavedAliases, SavedCall, SavedClientKey, SavedDeclaration, SavedEmergency,
    SavedFloor, SavedLeg, SavedMedia, SavedParticulars, SavedPrivateCall, SavedRegroup,
    SavedService,
};
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_directory::{ClientKey, GroupKey, Id, Position, UserKey};

/// How many of those who have left a call are stored. Its record is written whenever one leaves.
const MAX_STORED_LEAVERS: usize = 1000;

/// A read-only view that gives each thing in its stored format, or `None` if there is nothing to store.
#[derive(Clone, Copy)]
pub struct Snapshots<'a>(pub(crate) &'a Context);

impl Snapshots<'_> {
    pub fn client_key(self, client: ClientKey) -> SavedClientKey {
        SavedClientKey(self.user_id(client.user), client.number)
    }

    /// The client that a stored key names, if it is one of ours and is signed in.
    pub fn find_client(self, SavedClientKey(user, number): &SavedClientKey) -> Option<ClientKey> {
        let client =
            ClientKey { user: self.0.directory.find_user(user.as_str())?, number: *number };
        (self.0.clients.contains(client) && self.0.directory.is_local(client)).then_some(client)
    }

    /// A number that no ID reaches before this is asked for and stored again.
    pub fn id_ceiling(self) -> u64 {
        self.0.out.id_ceiling()
    }

    pub fn service(self, client: ClientKey) -> Option<SavedService> {
        self.0.clients.saved(client, &self.0.directory)
    }

    pub fn aliases(self, user: UserKey) -> SavedAliases {
        self.0.aliases.saved(user, &self.0.directory)
    }

    pub fn regroup(self, key: GroupKey) -> Option<SavedRegroup> {
        let (regroup, group) = (self.0.regroups.get(key)?, self.0.directory.group(key));
        Some(SavedRegroup {
            id: group.id.clone(),
            creator: self.user_id(regroup.creator),
            template: regroup.notice.template.clone(),
            groups: regroup.notice.groups.clone(),
            users: regroup.notice.users.clone(),
            broadcast: group.broadcast,
            importance: group.priority,
            protection: Some(group.protection)
                .filter(|&own| regroup.notice.template.is_none() && own != Default::default()),
        })
    }

    pub fn ad_hoc_group(self, key: GroupKey) -> Option<SavedAdHocGroup> {
        let group = self.0.ad_hoc.get(key)?;
        let participants = &group.participants;
        Some(SavedAdHocGroup {
            id: self.0.directory.group(key).id.clone(),
            initiator: self.client_key(group.initiator),
            template: group.template.clone(),
            criteria: participants.criteria.as_ref().map(|criteria| criteria.text.clone()),
            listed: participants.listed.clone().into_iter().collect(),
            removed: participants.removed.clone(),
            centre: participants.centre.map(Position::to_bytes),
            agency: participants.agency.clone(),
        })
    }

    pub fn emergency(self, group: GroupKey, clocks: Clocks) -> Option<SavedEmergency> {
        let state = self.0.emergencies.get(group)?;
        Some(SavedEmergency {
            group: self.0.directory.group(group).id.clone(),
            priority: state.priority.into(),
            since: clocks.to_text(state.since.unwrap_or(self.0.out.now())),
            cause: state.cause.as_ref().map(|cause| self.declaration(cause)),
            declared: state.declared.iter().map(|&user| self.user_id(user)).collect(),
            alerts: state.alerts.values().map(|alert| self.declaration(alert)).collect(),
            particulars: self.particulars(&state.declarations, clocks),
        })
    }

    /// A running call.
    pub fn call(self, id: CallId, clocks: Clocks) -> Option<SavedCall> {
        let cx = self.0;
        let call = cx.calls.get(id)?;
        let is_mirrored = call.policy.controlling_system.is_some()
            && call.group().is_some_and(|group| !cx.directory.is_temporary(group));
        let left = call.left.iter().take(MAX_STORED_LEAVERS);
        let mirrored_for = call.group().and_then(|group| cx.directory.group(group).mirrored_for);
        let system = cx.directory.partner_behind(call.caller.client);
        Some(SavedCall {
            group: target_id(cx, call).clone(),
            private: call.private().zip(call.private_kind()).map(|(private, kind)| {
                SavedPrivateCall {
                    kind,
                    called_alias: private.called_alias.clone(),
                    declared: private.declared.iter().map(|&user| self.user_id(user)).collect(),
                    alerts: private.alerts.iter().map(|&user| self.user_id(user)).collect(),
                    particulars: self.particulars(&private.declarations, clocks),
                }
            }),
            mirrors_chat: is_mirrored.then_some(call.policy.is_chat),
            mirrored_for: mirrored_for.map(|user| self.user_id(user)),
            originator: self.user_id(call.caller.user),
            origin: self.client_key(
                system.map_or(call.caller.client, |own| cx.directory.trunk_client(own)),
            ),
            alias: call.caller.alias.clone(),
            position: call.caller.position.map(Position::to_bytes),
            answer_mode: call.caller.answer_mode,
            broadcast: call.is_broadcast,
            anonymous: call.caller.is_anonymous,
            importance: call.importance,
            ssrc: call.ssrc,
            bearer_seed: call.bearer_seed,
            security: call.security,
            caller_leg: call.caller_leg,
            worker: cx.placement.root(id).worker,
            branches: cx.placement.branches(id).into(),
            left: left.map(|&user| self.user_id(user)).collect(),
            started: clocks.to_text(call.started),
            ends: cx.out.deadline(Timer::CallDuration(id)).map(|ends| clocks.to_text(ends)),
            highest: call.statistics.highest_priority,
            talk_bursts: call.statistics.talk_bursts,
            most_participants: Some(call.statistics.most_participants),
            traffic: call.statistics.traffic,
            has_lasting_tmgi: call
                .bearer
                .get()
                .zip(call.group())
                .is_some_and(|(own, group)| own.spec != own.as_first_released(group).spec),
            is_in_setup: call.setup.is_some(),
        })
    }

    /// A call's floor, once anyone has had it.
    ///
    /// A cluster needs it only if the leader and the call's media node fail together. etcd could not take a site's
    /// every press, so there it is stored for urgent calls alone.
    pub fn floor(self, id: CallId) -> Option<SavedFloor> {
        let is_stored = |call: &&Call| call.is_urgent() || !self.0.placement.is_clustered();
        let call = self.0.calls.get(id).filter(is_stored)?;
        let saved = SavedFloor {
            talkers: call.floor.talkers.iter().copied().collect(),
            queue: waiting(self.0, id),
            talk_bursts: call.statistics.talk_bursts,
            traffic: call.statistics.traffic,
            sequences: call.floor.sequences.clone().into_iter().collect(),
        };
        (saved != SavedFloor::default()).then_some(saved)
    }

    /// What a session carries.
    pub fn media(self, session: LegId) -> Option<SavedMedia> {
        let (cx, id) = (self.0, self.0.leg_in_session(session));
        let own = cx.sessions.get(session).map(|(client, ..)| client);
        let client = own.or(cx.calls.leg(id).map(|leg| leg.client))?;
        Some(SavedMedia {
            client: self.client_key(client),
            position: cx.clients.position(client).map(Position::to_bytes),
            is_migrating: cx.placement.is_migrating(session),
            pre_established: cx.sessions.saved(session, &cx.placement),
            leg: cx.calls.leg(id).and_then(|leg| self.leg(id, leg)),
        })
    }

    fn leg(self, id: LegId, leg: &Leg) -> Option<SavedLeg> {
        let claim = self.0.placement.claim(leg.session.unwrap_or(id))?;
        Some(SavedLeg {
            id,
            call: leg.call,
            alias: leg.alias.clone(),
            segment: self.0.placement.segment_of(leg.call, id),
            port: claim.port,
            ssrc: leg.ssrc,
            // A request for the floor must not be made a second time.
            media: NegotiatedMedia { implicit_request: false, ..leg.media? },
            hosts: if leg.session.is_some() { Vec::new() } else { claim.hosts.to_vec() },
            offers: leg.offers,
            known_priority: leg.known_priority,
            on_bearer: self.0.calls[leg.call].bearer.has_listener(id),
            latched: leg.latched,
        })
    }

    fn declaration(self, event: &EmergencyEvent) -> SavedDeclaration {
        SavedDeclaration {
            user: self.user_id(event.by.unwrap_or(ClientKey::OPERATOR.user)),
            alias: event.alias.clone(),
            position: event.position.map(|position| position.degrees().into()),
        }
    }

    fn particulars(self, declarations: &Declarations, clocks: Clocks) -> Vec<SavedParticulars> {
        let each = declarations.iter().map(|(user, declaration)| SavedParticulars {
            user: self.user_id(user),
            number: declaration.number,
            since: clocks.to_text(declaration.since),
            alias: declaration.alias.clone(),
            position: declaration.fix.map(|fix| fix.position.to_bytes()),
            reported: declaration.fix.and_then(|fix| fix.reported).map(|at| clocks.to_text(at)),
        });
        each.collect()
    }

    fn user_id(self, user: UserKey) -> Id {
        self.0.directory.user(user).id.clone()
    }
}
