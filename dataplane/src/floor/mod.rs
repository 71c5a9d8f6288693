//! Floor control for one call (TS 24.380 6.3.4 to 6.3.6). It is handed messages and the time.
//!
//! The standard's states are not stored, but follow from three lists. The general machine is Idle
//! without `talkers`, and Pending Revoke while a talker is being revoked. A participant is
//! Permitted while in `talkers`, Sends Media while in `unpermitted`, and otherwise Not Permitted.
//! Each input edits the lists, and `settle` then grants, revokes and denies until they obey the policy.

mod arbitration;
mod messages;
mod non_controlling;
mod participant;
mod probes;
mod requests;
mod supervision;
mod timers;
mod trunks;

pub(crate) use arbitration::LongerQueue;
pub(crate) use participant::Participant;
use participant::Traits;
pub(crate) use trunks::{Link, MAX_TRUNKS, PROXIES};

use crate::prefetch::prefetch;
use crate::recording;
use crate::table::{CallSpec, FloorPolicy, Happening, LegId, Ssrc, Tier};
use crate::time::{Repeat, Time};
use arrayvec::ArrayVec;
use talkplane_wire::app::Message;
use talkplane_wire::app::floor::{Kind, Location, NOT_QUEUED, RevokeCause};
use talkplane_wire::floor_field;

/// A leg's place in its call's tables, which it keeps while it stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Seat(pub(crate) u32);

impl Seat {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// How a message for everyone may be delivered, given that a large call is served in slices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// The message tells the floor's whole state as of this serial number, so anything newer
    /// replaces it.
    State(u32),
    /// The message tells of a change, and must reach everyone but this seat.
    Change(Option<Seat>),
}

/// What the rest of the call needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    TalkStarted(Seat),
    TalkEnded(Seat),
    /// A request has to wait, and is told its first position.
    Queued(Seat),
    Inactive,
    BroadcastIdle,
    IgnoresRevoke(Seat),
    Unreachable(Seat),
    Queue(u8),
    Sequence(u16),
    About(Seat, Remark),
}

/// What operators are shown of one leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remark {
    Waiting,
    Denied(u16),
    Revoked(u16),
}

impl Remark {
    pub(crate) fn about(self, leg: LegId) -> Happening {
        match self {
            Self::Waiting => Happening::Waiting(leg),
            Self::Denied(cause) => Happening::Denied(leg, cause),
            Self::Revoked(cause) => Happening::Revoked(leg, cause),
        }
    }
}

/// Where the machine's output goes. Messages have a zero SSRC, which the sender fills in.
pub(crate) trait Output {
    /// Sends to one participant. `state` is set if this tells it the state as of that serial number.
    fn send(&mut self, to: Seat, message: &[u8], state: Option<u32>);
    fn announce(&mut self, message: &[u8], scope: Scope);
    fn notify(&mut self, notice: Notice);
    /// Tells the recorder of a talk burst. Its seat is the talker's own, where a notice's is that of its leg.
    fn begin_burst(&mut self, seat: Seat, talker: recording::Talker);
    fn end_burst(&mut self, seat: Seat);
}

/// How much a request matters: first its tier, then its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    tier: Tier,
    priority: u8,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    seat: Seat,
    rank: Rank,
    location: Location,
    /// The SSRC that an older client uses for its voice.
    own_ssrc: Option<Ssrc>,
    /// Whether the request's talk burst is to be a broadcast (TS 23.379 10.6.2.5.2, NOTE 1).
    broadcast: bool,
    /// Whether the client may not be waiting for the answer, so that a grant is repeated (T20).
    unattended: bool,
    /// The position that the client was last told, or 0.
    told_position: u8,
    /// Whether the request has been sent to the system that controls the floor.
    relayed: bool,
    /// Whether the request came with a join on a branch, and has yet to be judged as a late entry.
    implicit: bool,
}

#[derive(Clone, Copy, Debug)]
struct Talker {
    request: Request,
    ssrc: Ssrc,
    /// The serial number of the talker's grant.
    burst: u32,
    /// Whether the talker talks over another, on a dual floor.
    overriding: bool,
    /// Whether the talker's rank has changed since the controlling system last granted it.
    reranked: bool,
    /// When silence ends the talk burst (T1 or T11).
    silence: Time,
    /// When the talk burst has lasted too long (T2 or T12).
    limit: Time,
    /// The repeats of Floor Granted (T20).
    grant_repeat: Repeat,
    revocation: Option<Revocation>,
}

#[derive(Clone, Copy, Debug)]
struct Revocation {
    cause: RevokeCause,
    /// When the revoked talker is no longer heard (T3).
    grace: Time,
    /// The repeats of Floor Revoke (T8).
    repeat: Repeat,
}

/// A participant that sends voice without the floor.
#[derive(Clone, Copy, Debug)]
struct UnpermittedSender {
    seat: Seat,
    /// The repeats of Floor Revoke (T8).
    repeat: Repeat,
    sent_since_revoke: bool,
}

/// Permission to forward one voice packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Permission {
    /// The SSRC that Floor Taken announced.
    pub(crate) ssrc: Ssrc,
    /// A number that differs from one talk burst to the next.
    pub(crate) burst: u32,
}

/// The floor control server of one call. Fields are laid out as written, with those that forwarding
/// reads at the front.
#[repr(C)]
pub(crate) struct Floor {
    talkers: Vec<Talker>,
    trunks: Vec<trunks::Trunk>,
    /// The trunk to the system that controls this floor, if it is not ours.
    uplink: Option<Seat>,
    /// When unanswered requests are next sent up the uplink again.
    resend: Time,
    /// The inactivity timer (T4), which runs exactly while everyone has been told that the floor is
    /// idle.
    inactivity: Time,
    /// The repeats of Floor Idle (T7).
    idle_repeat: Repeat,
    policy: FloorPolicy,
    tier: Tier,
    initialising: bool,
    /// The participants that send voice without the floor. When it is full, the voice of further
    /// ones is only dropped.
    unpermitted: ArrayVec<UnpermittedSender, 2>,
    /// The requests that wait: best first, and in order of arrival within a rank.
    queue: Vec<Request>,
    participants: Vec<Option<Participant>>,
    /// Until when voice may trail the last talk burst.
    excused_until: Time,
    /// The SSRC of the call's only stream, if the server mixes.
    mixed_ssrc: Option<Ssrc>,
    /// A hash of the queue as it was last reported.
    reported_queue: u32,
    population: u32,
    /// Whether there may be listeners who are no participants.
    has_players: bool,
    /// The Message Sequence Number, widened so that it does not wrap in practice.
    serial: u32,
    /// The serial number of the last [`Scope::State`] announcement.
    state_serial: u32,
}

impl Floor {
    /// How many bytes of a floor forwarding reads, which end with the number of unpermitted
    /// senders.
    pub(crate) const HOT_BYTES: usize = std::mem::offset_of!(Self, unpermitted) + 4;

    /// Allocates all that the machine will need, apart from seats. It starts as initialising.
    pub(crate) fn new(policy: FloorPolicy, mixed_ssrc: Option<Ssrc>) -> Self {
        let policy =
            FloorPolicy { queue_size: policy.queue_size.min(FloorPolicy::MAX_QUEUE), ..policy };
        let places = policy.mode.places();
        Self {
            talkers: Vec::with_capacity(places),
            queue: Vec::with_capacity(usize::from(policy.queue_size) + places + 1),
            participants: Vec::new(),
            trunks: Vec::new(),
            uplink: None,
            resend: Time::NEVER,
            population: 0,
            has_players: false,
            reported_queue: 0,
            policy,
            tier: Tier::Normal,
            initialising: true,
            mixed_ssrc,
            serial: 0,
            state_serial: 0,
            inactivity: Time::NEVER,
            idle_repeat: Repeat::STOPPED,
            excused_until: Time(0),
            unpermitted: ArrayVec::new(),
        }
    }

    /// Has the messages numbered on from `last`.
    pub(crate) fn counting_from(self, last: u16) -> Self {
        Self { serial: last.into(), state_serial: last.into(), ..self }
    }

    /// Takes the next Message Sequence Number, and reports it now and then, for a restart to go on from.
    fn next_serial(&mut self, out: &mut impl Output) {
        self.serial += 1;
        if (self.serial as u16).is_multiple_of(CallSpec::SEQUENCE_STEP) {
            out.notify(Notice::Sequence(self.serial as u16));
        }
    }

    /// Moves the participants to a larger, empty table, and leaves the old one in its place.
    pub(crate) fn grow(&mut self, table: &mut Vec<Option<Participant>>) {
        table.append(&mut self.participants);
        std::mem::swap(table, &mut self.participants);
    }

    pub(crate) fn update(
        &mut self,
        tier: Tier,
        initialising: bool,
        now: Time,
        out: &mut impl Output,
    ) {
        self.tier = tier;
        self.initialising &= initialising;
        self.settle(now, out);
    }

    /// Says whether players may listen to the call's multicast, so that one participant is enough.
    pub(crate) fn set_players(&mut self, has_players: bool) {
        self.has_players = has_players;
    }

    /// Seats a participant. One that was there already keeps its turn, and its old record is returned.
    pub(crate) fn join(
        &mut self,
        seat: Seat,
        participant: Participant,
        implicit_request: bool,
        now: Time,
        out: &mut impl Output,
    ) -> Option<Participant> {
        let rank = participant.rank;
        let is_trunk = participant.has(Traits::TRUNK);
        let replaced = self.place(seat).replace(participant);
        self.population += u32::from(replaced.is_none());
        // Whoever is in an emergency no more keeps the floor, but can be pre-empted again.
        if let (Some(old), Some(at)) = (&replaced, self.talker_at(seat))
            && old.rank.tier != rank.tier
        {
            let talker = &mut self.talkers[at];
            talker.rerank(Rank { tier: rank.tier, ..talker.request.rank });
            self.settle(now, out);
        }

        let asked = implicit_request.then(|| self.implicit_request(seat, rank)).flatten();
        // A new member is first told the floor's state, unless its own request is about to end the idle floor.
        let is_new_member = replaced.is_none() && !is_trunk;
        let asks_for_idle_floor = asked.is_some() && self.talkers.is_empty();
        if is_new_member && !asks_for_idle_floor {
            self.tell_state(seat, now, out);
        }
        if let Some(request) = asked {
            self.request(request, now, out);
            if self.talkers.is_empty() {
                self.tell_state(seat, now, out);
            }
        }
        replaced
    }

    pub(crate) fn leave(
        &mut self,
        seat: Seat,
        now: Time,
        out: &mut impl Output,
    ) -> Option<Participant> {
        self.withdraw(seat, now, out);
        let participant = self.participants.get_mut(seat.index())?.take()?;
        self.population -= 1;
        if self.population == 1
            && !self.has_players
            && self.talkers.first().is_some_and(|talker| talker.revocation.is_none())
        {
            self.revoke(0, RevokeCause::OnlyParticipant, now, out);
        }
        self.settle(now, out);
        Some(participant)
    }

    /// Handles a participant's message. False if it is not one that this participant may send.
    pub(crate) fn receive(
        &mut self,
        seat: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) -> bool {
        if self.is_trunk(seat) {
            return if self.receive_probe(seat, message, out) {
                true
            } else if self.uplink == Some(seat) {
                self.receive_from_controlling(seat, message, now, out)
            } else {
                self.receive_relayed(seat, message, now, out)
            };
        }
        let (Some(participant), Some(kind)) = (self.participant(seat), message.floor_kind()) else {
            return false;
        };
        if message.ack_required
            && matches!(kind, Kind::Release | Kind::FlowControl | Kind::QueuedRequests)
        {
            self.send_ack(seat, kind, out);
        }
        match kind {
            Kind::Request => self.receive_request(seat, message, now, out),
            Kind::Release => self.release(seat, now, out),
            Kind::QueuedRequests | Kind::RevokeRequest
                if self.uplink.is_some() && participant.has(Traits::SUPERVISOR) =>
            {
                return self.pass_up(kind, seat, message, out);
            }
            Kind::QueuePositionRequest => match self.queued_at(seat) {
                Some(_) if self.uplink.is_some() => self.send_up(kind, seat, |_| (), out),
                Some(at) => {
                    self.send_position(seat, at as u8 + 1, self.queue[at].rank.priority, out)
                }
                None => self.send_position(seat, NOT_QUEUED, 0, out),
            },
            Kind::Ack if floor_field!(message, MessageType) == Some(Kind::Granted as u8) => {
                if let Some(at) = self.talker_at(seat) {
                    self.talkers[at].grant_repeat = Repeat::STOPPED;
                }
            }
            Kind::Ack | Kind::FlowControl => {}
            Kind::QueuedRequests => return self.cancel_queued(seat, message, now, out),
            Kind::RevokeRequest => return self.revoke_for(seat, message, now, out),
            _ => return false,
        }
        true
    }

    pub(crate) fn release(&mut self, seat: Seat, now: Time, out: &mut impl Output) {
        let talked = self.withdraw(seat, now, out);
        let announced = self.state_serial;
        self.settle(now, out);
        // Every release is answered, by the announcement that it causes or else in person.
        if !talked || announced == self.state_serial {
            self.tell_state(seat, now, out);
        }
    }

    /// Decides on one voice packet.
    #[inline]
    pub(crate) fn voice(
        &mut self,
        seat: Seat,
        now: Time,
        out: &mut impl Output,
    ) -> Option<Permission> {
        let Some(talker) = self.talkers.iter_mut().find(|talker| talker.request.seat == seat)
        else {
            self.receive_unpermitted_voice(seat, now, out);
            return None;
        };
        let timers = &self.policy.timers;
        let (silence, limit) =
            if talker.overriding { (timers.t11, timers.t12) } else { (timers.t1, timers.t2) };
        talker.silence = now + silence;
        talker.grant_repeat = Repeat::STOPPED;
        if talker.limit == Time::NEVER && talker.revocation.is_none() {
            talker.limit = now + limit;
        }
        Some(Permission { ssrc: talker.ssrc, burst: talker.burst })
    }

    /// Does as [`Floor::voice`] does, for a talker who is past its first packet. That brings no
    /// deadline forward and sends nothing. `None` for anyone else, and then nothing has changed.
    #[inline(always)]
    pub(crate) fn further_voice(&mut self, seat: Seat, now: Time) -> Option<Permission> {
        let timers = &self.policy.timers;
        let talker = self.talkers.iter_mut().find(|talker| talker.request.seat == seat)?;
        let silence = now + if talker.overriding { timers.t11 } else { timers.t1 };
        if talker.limit == Time::NEVER || silence < talker.silence {
            return None;
        }
        (talker.silence, talker.grant_repeat) = (silence, Repeat::STOPPED);
        Some(Permission { ssrc: talker.ssrc, burst: talker.burst })
    }

    /// Tells one participant how things stand, as when its earlier messages may have gone astray.
    pub(crate) fn tell_state(&mut self, seat: Seat, now: Time, out: &mut impl Output) {
        match self.talker_at(seat) {
            _ if self.initialising => {}
            Some(at) => self.send_verdict(at, now, out),
            None => self.send_state(seat, out),
        }
    }

    #[inline]
    pub(crate) fn talkers(&self) -> impl ExactSizeIterator<Item = Seat> {
        self.talkers.iter().map(|talker| talker.request.seat)
    }

    /// Whether this seat alone has the floor, for its own voice, and [`Floor::further_voice`] is all
    /// that its next packets need.
    #[inline]
    pub(crate) fn is_sole_talker(&self, seat: Seat) -> bool {
        matches!(&self.talkers[..], [only] if only.request.seat == seat && only.limit != Time::NEVER)
            && self.trunks().all(|trunk| trunk != seat)
    }

    /// The priority of what is being said: the call's, or a more urgent talker's.
    #[inline]
    pub(crate) fn tier(&self) -> Tier {
        self.talkers.iter().map(|talker| talker.request.rank.tier).fold(self.tier, Tier::max)
    }

    #[inline]
    pub(crate) fn prefetch_talkers(&self) {
        prefetch(&self.talkers[..], usize::MAX);
    }

    /// What a recording says of whoever has a seat.
    pub(crate) fn describe(&self, seat: Seat) -> Option<recording::Talker<'_>> {
        let participant = self.participant(seat)?;
        let request = self.talker_at(seat).map(|at| &self.talkers[at].request);
        Some(recording::Talker {
            user: participant.user(),
            alias: participant.alias(),
            tier: request.map_or(participant.rank, |own| own.rank).tier.max(self.tier),
            position: request.and_then(|own| own.location.coordinates()).or(participant.position()),
        })
    }

    pub(crate) fn is_receive_only(&self, seat: Seat) -> bool {
        self.has(seat, Traits::RECEIVE_ONLY)
    }

    pub(crate) fn state_serial(&self) -> u32 {
        self.state_serial
    }

    /// Ends whatever the seat has or wants. True if it was talking.
    fn withdraw(&mut self, seat: Seat, now: Time, out: &mut impl Output) -> bool {
        if let Some(at) = self.queued_at(seat) {
            self.queue.remove(at);
            self.send_up(Kind::Release, seat, |_| (), out);
        }
        self.unpermitted.retain(|sender| sender.seat != seat);
        self.talker_at(seat).map(|at| self.end_talk(at, now, out)).is_some()
    }

    /// Handles voice from someone without the floor, who may be sent Floor Revoke (6.3.5).
    #[cold]
    fn receive_unpermitted_voice(&mut self, seat: Seat, now: Time, out: &mut impl Output) {
        if let Some(sender) = self.unpermitted.iter_mut().find(|sender| sender.seat == seat) {
            sender.sent_since_revoke = true;
            return;
        }
        let offends = self.participant(seat).is_some_and(|participant| {
            let is_wrong = if participant.has(Traits::HAS_TALKED) {
                now >= self.excused_until
            } else {
                !self.talkers.is_empty()
            };
            is_wrong && participant.has(Traits::FLOOR_STREAM)
        });
        let sender = UnpermittedSender {
            seat,
            repeat: Repeat::start(now, self.policy.timers.t8),
            sent_since_revoke: false,
        };
        if offends && self.unpermitted.try_push(sender).is_ok() {
            self.send_revoke(seat, RevokeCause::NoPermission, false, out);
        }
    }

    fn participant(&self, seat: Seat) -> Option<&Participant> {
        self.participants.get(seat.index())?.as_ref()
    }

    /// A seat's entry in the table of participants. The controller has made room for every seat
    /// that it hands out.
    fn place(&mut self, seat: Seat) -> &mut Option<Participant> {
        if seat.index() >= self.participants.len() {
            self.participants.resize_with(seat.index() + 1, || None);
        }
        &mut self.participants[seat.index()]
    }

    fn queued_at(&self, seat: Seat) -> Option<usize> {
        self.queue.iter().position(|queued| queued.seat == seat)
    }

    fn has(&self, seat: Seat, traits: Traits) -> bool {
        self.participant(seat).is_some_and(|participant| participant.has(traits))
    }

    fn talker_at(&self, seat: Seat) -> Option<usize> {
        self.talkers().position(|talker| talker == seat)
    }
}

impl Talker {
    /// Gives the talker another rank, and returns whether that is a change. One who is being
    /// revoked goes anyway, and must not shut its pre-emptor out.
    fn rerank(&mut self, rank: Rank) -> bool {
        let changes = rank != self.request.rank && self.revocation.is_none();
        if changes {
            (self.request.rank, self.request.relayed, self.reranked) = (rank, false, true);
        }
        changes
    }

    fn awaits_verdict(&self) -> bool {
        self.reranked && self.revocation.is_none()
    }
}

impl Request {
    fn new(seat: Seat, rank: Rank) -> Self {
        Self {
            seat,
            rank,
            location: Location::default(),
            own_ssrc: None,
            broadcast: false,
            unattended: false,
            told_position: 0,
            relayed: false,
            implicit: false,
        }
    }
}
