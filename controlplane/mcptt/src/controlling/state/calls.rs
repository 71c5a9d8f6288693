//! The running calls and their legs, and the indexes that find them.

use super::bearer::CallBearer;
use super::policy::CallPolicy;
use super::private::PrivateCall;
use crate::indicators::EmergencyEvent;
use crate::journal::PrivateKind;
use crate::media::{MediaPolicy, NegotiatedMedia, SecurityPolicy};
use crate::placement::{Owners, Rank};
use crate::refusal::ReleaseCause;
use crate::request::AnswerMode;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::Reason;
use talkplane_dataplane::table::{CallId, LegId, Quality, Remote, Ssrc, Tier, Traffic};
use talkplane_directory::{Bearer, ClientKey, GroupKey, Id, Position, UserKey};
use talkplane_mikey::{Key, Purpose};

/// How many of a call's users its line in the history names.
pub(crate) const MAX_NAMED_USERS: usize = 1000;

/// Whom a call is for.
pub(crate) enum Target {
    Group(GroupKey),
    /// One user, or the first of several.
    Private(Box<PrivateCall>),
}

/// The kind of a call, with the group of a group call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionType {
    Group(GroupKey),
    Private,
    FirstToAnswer,
}

impl SessionType {
    pub fn group(self) -> Option<GroupKey> {
        match self {
            Self::Group(group) => Some(group),
            Self::Private | Self::FirstToAnswer => None,
        }
    }
}

/// Who started a call, and what the others are told of that.
pub(crate) struct Caller {
    pub(crate) user: UserKey,
    /// The client whose leg the caller has: its own, or its system's trunk client.
    pub(crate) client: ClientKey,
    pub(crate) alias: Option<Id>,
    pub(crate) position: Option<Position>,
    /// Whether the caller asked for privacy.
    pub(crate) is_anonymous: bool,
    pub(crate) answer_mode: AnswerMode,
}

/// One running call.
pub(crate) struct Call {
    target: Target,
    pub(crate) policy: CallPolicy,
    pub(crate) security: SecurityPolicy,
    pub(crate) caller: Caller,
    /// The caller's leg, until it leaves.
    pub(crate) caller_leg: Option<LegId>,
    pub(crate) priority: Tier,
    /// What last changed the priority.
    pub(crate) cause: Option<Arc<EmergencyEvent>>,
    pub(crate) is_broadcast: bool,
    /// Among calls of one priority, the least important is the first to be pre-empted.
    pub(crate) importance: u8,
    pub(crate) ssrc: Ssrc,
    pub(crate) bearer: CallBearer,
    /// What its bearer's keys follow from, if it has one and its voice is protected from end to end.
    pub(crate) bearer_seed: Option<[u8; 16]>,
    /// What the call waits for, until its caller is answered.
    pub(crate) setup: Option<Setup>,
    /// How many rounds of invitations have yet to reach their last member.
    pub(crate) invitation_rounds: usize,
    /// Whether the log has said that a member could not be invited.
    pub(crate) has_warned: bool,
    /// After a migration, the legs that its floor waits for.
    pub(crate) migrating_legs: BTreeSet<LegId>,
    /// The legs that wait for their turn to be moved. If the root has moved, no worker has them meanwhile.
    pub(crate) unmoved_legs: BTreeSet<LegId>,
    /// The members whose sessions a restart has not kept, until they are invited again.
    pub(crate) displaced: Vec<ClientKey>,
    /// The users who left or declined, and so get no late entry.
    pub(crate) left: HashSet<UserKey>,
    pub(crate) floor: FloorState,
    pub(crate) started: Instant,
    pub(crate) statistics: Statistics,
    legs: BTreeMap<ClientKey, LegId>,
    participants: usize,
}

/// What a call that is being set up still waits for.
#[derive(Default)]
pub(crate) struct Setup {
    /// Everyone who was invited.
    pub(crate) invited: BTreeSet<UserKey>,
    /// The required members who may still answer.
    pub(crate) awaited: BTreeSet<UserKey>,
    /// Whether a required member will not answer.
    pub(crate) lacks_required: bool,
    /// Whether TNG1 has expired.
    pub(crate) is_overdue: bool,
    /// Whether the controlling system has yet to answer.
    pub(crate) awaits_uplink: bool,
}

/// A call's floor, as its workers have reported it.
#[derive(Default)]
pub(crate) struct FloorState {
    pub(crate) talkers: BTreeSet<LegId>,
    pub(crate) last_talker: Option<UserKey>,
    /// Each segment's queue. The root's has a branch's members as its trunk.
    pub(crate) queues: BTreeMap<CallId, Queue>,
    /// The legs whose requests a merge, a migration or a restart has carried over, in their order, until they are made anew.
    pub(crate) carried: VecDeque<LegId>,
    /// The last Message Sequence Number that each segment has reported.
    pub(crate) sequences: BTreeMap<CallId, u16>,
}

/// The floor requests that wait in one segment.
#[derive(Default)]
pub(crate) struct Queue {
    pub(crate) first: Vec<LegId>,
    /// The legs that operators have been told wait in it.
    pub(crate) announced: Vec<LegId>,
    pub(crate) length: u8,
}

/// What a call's line in the history will say.
#[derive(Default)]
pub(crate) struct Statistics {
    pub(crate) highest_priority: Tier,
    pub(crate) talk_bursts: u32,
    pub(crate) most_participants: usize,
    pub(crate) users: BTreeSet<UserKey>,
    pub(crate) traffic: Traffic,
    /// The most legs that its bearer has served at once.
    pub(crate) most_on_bearer: usize,
}

impl Call {
    /// A call of normal priority that has no legs, and waits for nothing.
    pub(crate) fn new(
        target: Target,
        policy: CallPolicy,
        security: SecurityPolicy,
        caller: Caller,
        started: Instant,
    ) -> Self {
        Self {
            target,
            policy,
            security,
            caller,
            caller_leg: None,
            priority: Tier::Normal,
            cause: None,
            is_broadcast: false,
            importance: 0,
            ssrc: Ssrc(rand::random()),
            bearer: CallBearer::default(),
            bearer_seed: None,
            setup: None,
            invitation_rounds: 0,
            has_warned: false,
            migrating_legs: BTreeSet::new(),
            unmoved_legs: BTreeSet::new(),
            displaced: Vec::new(),
            left: HashSet::new(),
            floor: FloorState::default(),
            started,
            statistics: Statistics::default(),
            legs: BTreeMap::new(),
            participants: 0,
        }
    }

    /// Gives the call a bearer, or none. One that is protected from end to end gets keys for it, unless it has those.
    pub(crate) fn take_bearer(&mut self, bearer: Option<Arc<Bearer>>) {
        if bearer.is_some() && matches!(self.security, SecurityPolicy::EndToEnd(_)) {
            self.bearer_seed.get_or_insert_with(rand::random);
        }
        self.bearer.set(bearer);
    }

    /// Whether ordinary players may be listening, of whom nothing is known.
    pub(crate) fn has_players(&self) -> bool {
        self.bearer.get().is_some_and(|bearer| bearer.threshold == 0) && self.bearer_seed.is_none()
    }

    /// The MuSiK and the MSCCK, if its bearer is protected.
    pub(crate) fn bearer_keys(&self) -> Option<[Key; 2]> {
        let seed = self.bearer_seed?;
        Some(
            [Purpose::MulticastSignalling, Purpose::Subchannel]
                .map(|purpose| Key::from_seed(purpose, &seed, &[])),
        )
    }

    pub(crate) fn target(&self) -> &Target {
        &self.target
    }

    pub(crate) fn session_type(&self) -> SessionType {
        match &self.target {
            Target::Group(group) => SessionType::Group(*group),
            Target::Private(private) if private.is_first_to_answer => SessionType::FirstToAnswer,
            Target::Private(_) => SessionType::Private,
        }
    }

    pub(crate) fn private(&self) -> Option<&PrivateCall> {
        if let Target::Private(private) = &self.target { Some(private) } else { None }
    }

    pub(crate) fn private_mut(&mut self) -> Option<&mut PrivateCall> {
        if let Target::Private(private) = &mut self.target { Some(private) } else { None }
    }

    /// What kind of private call it is, if it is one.
    pub(crate) fn private_kind(&self) -> Option<PrivateKind> {
        let full_duplex = !self.policy.has_floor_control;
        self.private()
            .map(|private| PrivateKind { first_to_answer: private.is_first_to_answer, full_duplex })
    }

    pub(crate) fn group(&self) -> Option<GroupKey> {
        self.session_type().group()
    }

    /// Whether it is an emergency or imminent peril call.
    pub(crate) fn is_urgent(&self) -> bool {
        self.priority > Tier::Normal
    }

    /// Whether the server invites members, or they join by themselves.
    pub(crate) fn invites(&self) -> bool {
        !self.policy.is_chat || self.policy.has_right_of_way || self.is_urgent()
    }

    pub(crate) fn rank(&self, id: CallId) -> Rank {
        Rank::new(id, self.priority, self.importance)
    }

    pub(crate) fn media_policy(&self) -> MediaPolicy {
        let queueing = self.policy.floor.queue_size > 0;
        let CallPolicy { codecs, has_floor_control, .. } = self.policy;
        MediaPolicy { codecs, security: self.security, queueing, has_floor_control }
    }

    /// The legs, invited ones included, each with its client.
    pub(crate) fn legs(&self) -> impl ExactSizeIterator<Item = (ClientKey, LegId)> + use<'_> {
        self.legs.iter().map(|(client, leg)| (*client, *leg))
    }

    /// The legs from this client's on.
    pub(crate) fn legs_from(
        &self,
        first: ClientKey,
    ) -> impl Iterator<Item = (ClientKey, LegId)> + use<'_> {
        self.legs.range(first..).map(|(client, leg)| (*client, *leg))
    }

    pub(crate) fn leg_ids(&self) -> Vec<LegId> {
        self.legs.values().copied().collect()
    }

    pub(crate) fn leg_of(&self, client: ClientKey) -> Option<LegId> {
        self.legs.get(&client).copied()
    }

    /// The legs of a user's clients.
    pub(crate) fn legs_of(&self, user: UserKey) -> impl Iterator<Item = LegId> + use<'_> {
        self.legs.range(ClientKey::all_of(user)).map(|(_, leg)| *leg)
    }

    pub(crate) fn has_user(&self, user: UserKey) -> bool {
        self.legs_of(user).next().is_some()
    }

    /// How many of the legs have media.
    pub(crate) fn participants(&self) -> usize {
        self.participants
    }

    /// How many floor requests wait at the root, whose ID is the call's.
    pub(crate) fn queue_length(&self, id: CallId) -> u8 {
        self.floor.queues.get(&id).map_or(0, |queue| queue.length)
    }
}

/// One client's part in a call.
pub(crate) struct Leg {
    pub(crate) call: CallId,
    pub(crate) client: ClientKey,
    pub(crate) alias: Option<Id>,
    pub(crate) ssrc: Ssrc,
    /// Its media, unless it is only invited. [`Calls::set_media`] sets it.
    pub(crate) media: Option<NegotiatedMedia>,
    /// The pre-established session that carries it.
    pub(crate) session: Option<LegId>,
    /// How many new offers its client has made.
    pub(crate) offers: u32,
    /// The call's priority, as its client knows it.
    pub(crate) known_priority: Tier,
    /// Whether its user was asked to answer by hand.
    pub(crate) rings: bool,
    /// When a packet last came from its client, and the quality then.
    pub(crate) heard: Option<(Instant, Quality)>,
    /// Why its client's packets are all being dropped, if they are.
    pub(crate) dropping: Option<Reason>,
    /// Whether the log has said so.
    pub(crate) has_warned: bool,
    /// Whether it was talking when it migrated, and so asks for the floor again.
    pub(crate) resumes_talking: bool,
    /// The number of its latest talk burst, which no other has had.
    pub(crate) burst: u64,
    /// Where its worker has found its media, if that is not where its SDP says.
    pub(crate) latched: Option<Remote>,
    /// Where it was found before a restart, which its new worker is told in place of the SDP's word.
    pub(crate) restored_latch: Option<Remote>,
}

impl Leg {
    /// A leg that has no media yet.
    pub(crate) fn new(call: CallId, client: ClientKey, session: Option<LegId>) -> Self {
        Self {
            call,
            client,
            alias: None,
            ssrc: Ssrc(rand::random()),
            media: None,
            session,
            offers: 0,
            known_priority: Tier::Normal,
            rings: false,
            heard: None,
            dropping: None,
            has_warned: false,
            resumes_talking: false,
            burst: 0,
            latched: None,
            restored_latch: None,
        }
    }
}

/// Every running call and its legs.
///
/// Indexing is for an ID that the same procedure has just found here, and so cannot fail. Only indexing and the
/// methods that say so find a call that has ended, whose legs are still being freed.
#[derive(Default)]
pub(crate) struct Calls {
    calls: BTreeMap<CallId, Box<Call>>,
    legs: BTreeMap<LegId, Box<Leg>>,
    /// Why each call that has ended did.
    ended: BTreeMap<CallId, ReleaseCause>,
    by_group: HashMap<GroupKey, CallId>,
    by_client: BTreeSet<(ClientKey, LegId)>,
}

impl Calls {
    /// How many calls there are, and how many legs.
    pub(crate) fn size(&self) -> (usize, usize) {
        (self.calls.len() - self.ended.len(), self.legs.len())
    }

    /// The calls, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (CallId, &Call)> {
        self.calls.iter().map(|(id, call)| (*id, &**call)).filter(|(id, _)| !self.has_ended(*id))
    }

    /// The calls' IDs, oldest first.
    pub(crate) fn ids(&self) -> BTreeSet<CallId> {
        self.iter().map(|(id, _)| id).collect()
    }

    pub(crate) fn get(&self, id: CallId) -> Option<&Call> {
        self.calls.get(&id).filter(|_| !self.has_ended(id)).map(Box::as_ref)
    }

    pub(crate) fn get_mut(&mut self, id: CallId) -> Option<&mut Call> {
        self.calls.get_mut(&id).filter(|_| !self.ended.contains_key(&id)).map(Box::as_mut)
    }

    pub(crate) fn leg(&self, id: LegId) -> Option<&Leg> {
        self.legs.get(&id).filter(|leg| !self.has_ended(leg.call)).map(Box::as_ref)
    }

    pub(crate) fn leg_mut(&mut self, id: LegId) -> Option<&mut Leg> {
        self.legs.get_mut(&id).filter(|leg| !self.ended.contains_key(&leg.call)).map(Box::as_mut)
    }

    pub(crate) fn leg_and_call(&self, id: LegId) -> Option<(&Leg, &Call)> {
        self.leg(id).map(|leg| (leg, &self[leg.call]))
    }

    /// A group's call.
    pub(crate) fn id_of(&self, group: GroupKey) -> Option<CallId> {
        self.by_group.get(&group).copied()
    }

    pub(crate) fn of_group(&self, group: GroupKey) -> Option<(CallId, &Call)> {
        self.id_of(group).map(|id| (id, &self[id]))
    }

    /// A client's leg in a group's call.
    pub(crate) fn leg_in(&self, group: GroupKey, client: ClientKey) -> Option<LegId> {
        self.of_group(group)?.1.leg_of(client)
    }

    /// A client's legs in every call.
    pub(crate) fn legs_of_client(
        &self,
        client: ClientKey,
    ) -> impl Iterator<Item = LegId> + use<'_> {
        self.legs_between(client, client).filter(|&leg| self.is_running(leg))
    }

    /// The legs of all of a user's clients in every call.
    pub(crate) fn legs_of_user(
        &self,
        user: UserKey,
    ) -> impl DoubleEndedIterator<Item = LegId> + use<'_> {
        let (first, last) = ClientKey::all_of(user).into_inner();
        self.legs_between(first, last).filter(|&leg| self.is_running(leg))
    }

    fn legs_between(
        &self,
        first: ClientKey,
        last: ClientKey,
    ) -> impl DoubleEndedIterator<Item = LegId> + use<'_> {
        self.by_client.range((first, LegId(0))..=(last, LegId(u64::MAX))).map(|(_, leg)| *leg)
    }

    fn is_running(&self, leg: LegId) -> bool {
        self.ended.is_empty() || self.leg(leg).is_some()
    }

    fn has_ended(&self, id: CallId) -> bool {
        self.ended.contains_key(&id)
    }

    /// The calls that have ended, and still have legs.
    pub(crate) fn ended(&self) -> impl Iterator<Item = CallId> {
        self.ended.keys().copied()
    }

    /// Why a leg's call has ended, if it has and the leg is still there.
    pub(crate) fn cause_of_end(&self, leg: LegId) -> Option<ReleaseCause> {
        self.ended.get(&self.legs.get(&leg)?.call).copied()
    }

    /// A client's legs in calls that have ended.
    pub(crate) fn ended_legs_of(&self, client: ClientKey) -> Vec<LegId> {
        if self.ended.is_empty() {
            return Vec::new();
        }
        self.legs_between(client, client).filter(|&leg| !self.is_running(leg)).collect()
    }

    /// The session that carries a leg: a pre-established one, or else the one of the same ID.
    pub(crate) fn session_of(&self, id: LegId) -> LegId {
        self.legs.get(&id).and_then(|leg| leg.session).unwrap_or(id)
    }

    /// Adds a call, which from now on is its group's.
    pub(crate) fn insert(&mut self, id: CallId, call: Call) {
        self.by_group.extend(call.group().map(|group| (group, id)));
        self.calls.insert(id, Box::new(call));
    }

    /// Hides a call and its legs, which are then freed one by one.
    pub(crate) fn end(&mut self, id: CallId, cause: ReleaseCause) {
        self.ended.insert(id, cause);
        self.vacate_group(id);
    }

    fn vacate_group(&mut self, id: CallId) {
        let group = self.calls.get(&id).and_then(|call| call.group());
        if let Some(group) = group.filter(|&group| self.id_of(group) == Some(id)) {
            self.by_group.remove(&group);
        }
    }

    /// Removes a call whose legs have been removed.
    pub(crate) fn remove(&mut self, id: CallId) -> Option<Call> {
        self.vacate_group(id);
        self.ended.remove(&id);
        self.calls.remove(&id).map(|call| *call)
    }

    /// Gives a call another target.
    pub(crate) fn retarget(&mut self, id: CallId, target: Target) {
        if let Some(call) = self.remove(id) {
            self.insert(id, Call { target, ..call });
        }
    }

    /// Adds a leg without media, which from now on is its client's in that call.
    pub(crate) fn insert_leg(&mut self, id: LegId, leg: Leg) {
        self[leg.call].legs.insert(leg.client, id);
        self.by_client.insert((leg.client, id));
        self.legs.insert(id, Box::new(leg));
    }

    pub(crate) fn remove_leg(&mut self, id: LegId) -> Option<Leg> {
        let leg = self.legs.remove(&id)?;
        self.by_client.remove(&(leg.client, id));
        let call = &mut self[leg.call];
        if call.leg_of(leg.client) == Some(id) {
            call.legs.remove(&leg.client);
        }
        call.caller_leg.take_if(|caller| *caller == id);
        call.floor.talkers.remove(&id);
        call.bearer.set_listening(id, false);
        call.participants -= usize::from(leg.media.is_some());
        Some(*leg)
    }

    /// Sets a leg's media. True if that makes it a participant.
    pub(crate) fn set_media(&mut self, id: LegId, media: NegotiatedMedia) -> bool {
        let leg = &mut self[id];
        if leg.media.is_some_and(|old| old.remote.audio != media.remote.audio) {
            (leg.latched, leg.restored_latch) = (None, None);
        }
        let (is_new, call, user) = (leg.media.replace(media).is_none(), leg.call, leg.client.user);
        if is_new {
            let Call { participants, statistics, .. } = &mut self[call];
            *participants += 1;
            statistics.most_participants = statistics.most_participants.max(*participants);
            if statistics.users.len() < MAX_NAMED_USERS {
                statistics.users.insert(user);
            }
        }
        is_new
    }
}

impl Owners for Calls {
    fn owner_of(&self, leg: LegId) -> Option<UserKey> {
        self.legs.get(&leg).map(|leg| leg.client.user)
    }
}

impl Index<CallId> for Calls {
    type Output = Call;

    fn index(&self, id: CallId) -> &Call {
        &self.calls[&id]
    }
}

impl IndexMut<CallId> for Calls {
    fn index_mut(&mut self, id: CallId) -> &mut Call {
        self.calls.get_mut(&id).expect("legs and indexes are removed with their call")
    }
}

impl Index<LegId> for Calls {
    type Output = Leg;

    fn index(&self, id: LegId) -> &Leg {
        &self.legs[&id]
    }
}

impl IndexMut<LegId> for Calls {
    fn index_mut(&mut self, id: LegId) -> &mut Leg {
        self.legs.get_mut(&id).expect("the procedure has found or made the leg")
    }
}
