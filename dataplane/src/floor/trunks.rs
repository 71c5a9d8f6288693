//! Legs to other systems, each of which speaks for many users (TS 24.380 6.5).
//!
//! A trunk comes with a few spare seats. A user behind it borrows one of these proxies while it talks
//! or waits, so the rest of the floor treats it like anyone else.

use super::messages::render;
use super::probes::Probes;
use super::{Floor, Output, Participant, Request, Seat, Talker, Traits};
use crate::table::{FloorMode, FloorPolicy, LegSpec, Role, Ssrc, VoiceProtection};
use crate::time::Time;
use arrayvec::ArrayVec;
use talkplane_wire::app::floor::{DenyCause, Field, Kind};
use talkplane_wire::app::{self, Message};
use talkplane_wire::floor_field;

/// How many users of one system can talk or wait at once.
pub(crate) const PROXIES: usize = 32;
/// The most trunks in a call: one for each partner, and as many for the branches of a cascaded
/// call.
pub(crate) const MAX_TRUNKS: usize = 32;
pub(super) const TRACK_INFO: u8 = 11;
// Fields of our own in a Floor Request, which only an inner trunk carries.
/// The ID of the field that holds the requester's [`Traits::STATED`].
pub(super) const STATED_TRAITS: u8 = 191;
/// The ID of the field that marks a request that came with a join. The value is spare.
pub(super) const IMPLICIT: u8 = 190;

/// A Track Info's value, which is echoed as it came.
type Track = ArrayVec<u8, 64>;

/// The end of a Track Info's value, which names its user. What comes before may change while that user talks.
fn references(track: &[u8]) -> Option<&[u8]> {
    track.get(2 + usize::from(*track.get(1)?).next_multiple_of(4)..)
}

pub(super) struct Trunk {
    pub(super) seat: Seat,
    /// Whether the trunk leads to another of our own workers.
    is_inner: bool,
    /// Whether it is an uplink that stands for the call's one member.
    for_one_user: bool,
    pub(super) probes: Probes,
    proxies: Vec<(Seat, Track)>,
}

/// The memory of a trunk, on its way to a worker or back.
pub(crate) struct Link {
    is_uplink: bool,
    trunks: Vec<Trunk>,
    participants: Vec<Participant>,
    /// Room for as many talkers as another system's policy can need.
    talkers: Vec<Talker>,
    queue: Vec<Request>,
}

impl Link {
    pub(crate) fn new(seat: Seat, spec: &LegSpec, proxies: &[Seat]) -> Self {
        let mut trunks = Vec::with_capacity(MAX_TRUNKS);
        trunks.push(Trunk {
            seat,
            is_inner: matches!(spec.protection.voice, VoiceProtection::Tunnel(_)),
            for_one_user: spec.for_one_user,
            probes: Probes::NONE,
            proxies: proxies.iter().map(|&proxy| (proxy, Track::new())).collect(),
        });
        Self {
            is_uplink: spec.role == Role::Uplink,
            trunks,
            participants: (1..=proxies.len() as u32)
                .map(|index| Participant::proxy(spec, index))
                .collect(),
            talkers: Vec::with_capacity(FloorMode::MAX_TALKERS),
            queue: Vec::with_capacity(
                usize::from(FloorPolicy::MAX_QUEUE) + FloorMode::MAX_TALKERS + 1,
            ),
        }
    }

    /// A link with room for all that [`Floor::unlink`] gives back.
    pub(crate) fn empty() -> Self {
        let (talkers, queue) = Default::default();
        Self {
            is_uplink: false,
            trunks: Vec::with_capacity(1),
            participants: Vec::with_capacity(PROXIES),
            talkers,
            queue,
        }
    }
}

/// Moves a list into a larger one, and leaves the old memory in that one's place.
fn enlarge<T>(list: &mut Vec<T>, larger: &mut Vec<T>) {
    larger.append(list);
    std::mem::swap(list, larger);
}

impl Floor {
    /// Makes a trunk of a leg that has just joined.
    pub(crate) fn link(&mut self, link: &mut Link, now: Time, out: &mut impl Output) {
        let Some(trunk) = link.trunks.first_mut() else { return };
        for (&(seat, _), participant) in trunk.proxies.iter().zip(link.participants.drain(..)) {
            *self.place(seat) = Some(participant);
        }
        if trunk.is_inner && !link.is_uplink {
            trunk.probes = Probes::start(now);
        }
        let seat = trunk.seat;
        enlarge(&mut self.trunks, &mut link.trunks);
        // Two of its users may talk to each other with nobody else here.
        self.population += 1;
        if link.is_uplink {
            enlarge(&mut self.talkers, &mut link.talkers);
            enlarge(&mut self.queue, &mut link.queue);
            self.become_non_controlling(seat);
            // What it said of its floor may have overtaken its 200.
            self.ask_for_state(now, out);
        } else {
            self.tell_state(seat, now, out);
        }
        self.settle(now, out);
    }

    /// Ends all that a trunk's users have or want. Its own leave must follow.
    pub(crate) fn unlink(&mut self, seat: Seat, link: &mut Link, now: Time, out: &mut impl Output) {
        let Some(at) = self.trunks.iter().position(|trunk| trunk.seat == seat) else { return };
        if self.uplink == Some(seat) {
            self.become_controlling(now);
        }
        for index in 0..self.trunks[at].proxies.len() {
            let proxy = self.trunks[at].proxies[index].0;
            self.withdraw(proxy, now, out);
            link.participants.extend(self.place(proxy).take());
        }
        link.trunks.push(self.trunks.swap_remove(at));
        self.population -= 1;
    }

    /// Whose voice a packet is. A trunk carries several talkers, and tells them apart by SSRC.
    #[inline]
    pub(crate) fn speaker(
        &mut self,
        seat: Seat,
        ssrc: Ssrc,
        now: Time,
        out: &mut impl Output,
    ) -> Option<Seat> {
        if self.trunks.is_empty() || !self.is_trunk(seat) {
            return Some(seat);
        }
        // Before Release 14, Floor Taken need not give the SSRC of the talker's voice.
        let is_any = self.is_for_one_user() && self.talkers.len() == 1;
        let talker = self
            .talkers
            .iter()
            .find(|talker| is_any || talker.ssrc == ssrc)
            .map(|talker| talker.request.seat);
        let speaker = talker.filter(|&talker| self.leg_of(talker) == seat);
        if speaker.is_none() && self.uplink == Some(seat) {
            self.ask_for_state(now, out);
        }
        speaker
    }

    pub(crate) fn trunks(&self) -> impl Iterator<Item = Seat> {
        self.trunks.iter().map(|trunk| trunk.seat)
    }

    pub(super) fn is_trunk(&self, seat: Seat) -> bool {
        self.trunks.iter().any(|trunk| trunk.seat == seat)
    }

    fn is_inner(&self, seat: Seat) -> bool {
        self.trunks.iter().any(|trunk| trunk.seat == seat && trunk.is_inner)
    }

    /// The value of one of our own fields, which count only on an inner trunk.
    pub(super) fn own_field<'a>(
        &self,
        from: Seat,
        message: &Message<'a>,
        id: u8,
    ) -> Option<&'a [u8]> {
        let mut fields = self.is_inner(from).then(|| message.raw_fields())?;
        fields.find(|(own, _)| *own == id).map(|(_, value)| value)
    }

    /// Whether another of our own workers arbitrates.
    pub(super) fn is_branch(&self) -> bool {
        self.uplink.is_some_and(|uplink| self.is_inner(uplink))
    }

    /// Whether the controlling system takes this floor for one participant, whose messages pass as they are.
    pub(super) fn is_for_one_user(&self) -> bool {
        self.trunks.iter().any(|trunk| trunk.for_one_user && Some(trunk.seat) == self.uplink)
    }

    fn proxy(&self, seat: Seat) -> Option<(Seat, &Track)> {
        self.trunks.iter().find_map(|trunk| {
            Some((trunk.seat, &trunk.proxies.iter().find(|(proxy, _)| *proxy == seat)?.1))
        })
    }

    /// The leg that a seat's packets travel on.
    pub(super) fn leg_of(&self, seat: Seat) -> Seat {
        self.proxy(seat).map_or(seat, |(trunk, _)| trunk)
    }

    /// Sends to one participant, wherever it is. The controlling system is told nothing of its own floor.
    pub(super) fn send(&self, to: Seat, message: &[u8], state: Option<u32>, out: &mut impl Output) {
        match (self.proxy(to), app::messages(message).next()) {
            _ if self.uplink == Some(self.leg_of(to)) => {}
            (Some((trunk, track)), Some(message)) => {
                let Some(kind) = message.floor_kind() else { return };
                let fields = |copy: &mut app::Builder| {
                    _ = message
                        .raw_fields()
                        .fold(copy, |copy, (id, value)| copy.raw(id, value))
                        .raw(TRACK_INFO, track)
                };
                render(kind, fields, |message| out.send(trunk, message, None));
            }
            _ => out.send(to, message, state),
        }
    }

    /// Lends a proxy to a user: the one that it has under this track, or else a free one.
    pub(super) fn lend_proxy(
        &mut self,
        trunk: Seat,
        track: &[u8],
        user: Option<&str>,
        alias: Option<&str>,
    ) -> Option<Seat> {
        let at = self.trunks.iter().position(|other| other.seat == trunk)?;
        let is_busy = |seat| {
            self.talker_at(seat).is_some() || self.queue.iter().any(|queued| queued.seat == seat)
        };
        let proxies = &self.trunks[at].proxies;
        let own = proxies
            .iter()
            .position(|(seat, known)| is_busy(*seat) && references(known) == references(track));
        let index = own.or_else(|| proxies.iter().position(|(seat, _)| !is_busy(*seat)))?;
        let (seat, rights) =
            (proxies[index].0, self.participant(trunk).map(|trunk| (trunk.traits, trunk.rank))?);
        self.trunks[at].proxies[index].1 = track.try_into().ok()?;
        if own.is_none() {
            let proxy = self.place(seat).as_mut()?;
            proxy.rename(user.unwrap_or_default(), alias.unwrap_or_default());
            (proxy.traits, proxy.rank) = (rights.0 - Traits::CHOOSES_SSRC, rights.1);
            proxy.traits.set(Traits::PRIVATE, user.is_none());
        }
        Some(seat)
    }

    /// Handles a message that a non-controlling system relays for one of its users.
    pub(super) fn receive_relayed(
        &mut self,
        trunk: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) -> bool {
        let Some((_, track)) = message.raw_fields().find(|(id, _)| *id == TRACK_INFO) else {
            // In its own name it can only ask how things stand.
            let asks = message.floor_kind() == Some(Kind::Release);
            asks.then(|| self.tell_state(trunk, now, out));
            return asks;
        };
        let (user, info) = (floor_field!(message, UserId), floor_field!(message, TrackInfo));
        let domain = |id| str::rsplit_once(id, '@').map(|(_, domain)| domain);
        let own = self.participant(trunk).and_then(|trunk| domain(trunk.user()));
        let is_its_own = own.is_none() || user.is_none_or(|user| domain(user) == own);
        let proxy =
            is_its_own.then(|| self.lend_proxy(trunk, track, user, floor_field!(message, Alias)));
        if let Some(Some(proxy)) = proxy {
            let stated = self
                .own_field(trunk, message, STATED_TRAITS)
                .and_then(|bits| Some(u16::from_be_bytes(*bits.first_chunk()?)))
                .map(Traits::from_bits_truncate);
            if let Some(Participant { traits, .. }) = self.place(proxy) {
                traits.set(Traits::QUEUEING, info.is_some_and(|info| info.queueing));
                if let Some(stated) = stated {
                    *traits = (*traits - Traits::STATED) | (stated & Traits::STATED);
                }
            }
            return self.receive(proxy, message, now, out);
        }
        let cause = if is_its_own { DenyCause::QueueFull } else { DenyCause::Other };
        let fields = |deny: &mut app::Builder| {
            _ = deny.with(Field::RejectCause(cause as u16, "")).raw(TRACK_INFO, track)
        };
        render(Kind::Deny, fields, |message| out.send(trunk, message, None));
        is_its_own
    }
}
