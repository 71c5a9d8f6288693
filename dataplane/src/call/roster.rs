//! A call's legs by seat: their addresses, and the lanes that they listen in.

use super::latch::{Evidence, Latch, Verdict};
use super::leg::{Admission, Channel, Control, FloorChannel, Leg, Sources};
use super::reports::Unreported;
use super::seat_set::SeatSet;
use super::succession::Succession;
use crate::counters::Reason;
use crate::fanout::{
    self, Coding, CodingId, CodingTable, Codings, Destination, Lane, Listener, PREFETCHED_SEATS,
    Stream,
};
use crate::floor::{Participant, Seat};
use crate::net::{NeighbourId, Network};
use crate::port::Port;
use crate::prefetch::{prefetch, prefetch_lines};
use crate::srtp_context::{AlignedSender, SrtpContext};
use crate::table::{Alternative, Alternatives, Format, ModeSets, Ssrc};
use crate::time::Time;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use talkplane_srtp::Sender;
use talkplane_wire::amr::{Band, NO_MODE_REQUEST};
use talkplane_wire::ip::widen;

/// Empty tables, made on the control side for a call to move into.
pub(crate) struct Seats {
    listeners: Vec<Listener>,
    legs: Vec<Option<Leg>>,
    unreported: Vec<Unreported>,
    successions: Vec<[Succession; 2]>,
    alternatives: Vec<(Alternatives, ModeSets)>,
    voice_senders: Vec<Option<Arc<AlignedSender>>>,
    unicast: SeatSet,
    pub(super) participants: Vec<Option<Participant>>,
}

impl Seats {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            listeners: Vec::with_capacity(capacity),
            legs: Vec::with_capacity(capacity),
            unreported: Vec::with_capacity(capacity),
            successions: Vec::with_capacity(capacity),
            alternatives: Vec::with_capacity(capacity),
            voice_senders: Vec::with_capacity(capacity),
            unicast: SeatSet::new(capacity),
            participants: Vec::with_capacity(capacity),
        }
    }
}

#[repr(C)]
pub(super) struct Roster {
    population: [u32; Lane::COUNT],
    codings: CodingTable,
    /// The seats that are in a lane.
    unicast: SeatSet,
    pub(super) unreported: Vec<Unreported>,
    /// What the keep-alives of each seat have shown, by [`Channel`].
    successions: Vec<[Succession; 2]>,
    /// What else each seat may send, and the modes that it takes. It is apart from the leg, since few packets need it.
    alternatives: Vec<(Alternatives, ModeSets)>,
    /// Each seat's key for hop-by-hop voice, a pointer nearer than in its leg. The leg's context
    /// has it too and is freed elsewhere, so a worker never drops the last reference.
    voice_senders: Vec<Option<Arc<AlignedSender>>>,
    /// Each seat's listener. There are none while the call's flow has borrowed them.
    pub(super) listeners: Vec<Listener>,
    legs: Vec<Option<Leg>>,
    /// One bit for each lane that has a listener.
    occupied: u128,
    /// How many legs listen to the bearer.
    on_bearer: u32,
    /// The mode request in each AMR payload that listeners are sent, by [`Band`].
    mode_requests: [u8; 2],
    /// Whether every listener gets a continuous stream.
    mix: bool,
}

impl Roster {
    /// The offset from which forwarding reads a roster.
    pub(super) const HOT_FROM: usize = std::mem::offset_of!(Self, voice_senders);

    pub(super) fn new(mix: bool) -> Self {
        Self {
            listeners: Vec::new(),
            legs: Vec::new(),
            unreported: Vec::new(),
            successions: Vec::new(),
            alternatives: Vec::new(),
            voice_senders: Vec::new(),
            unicast: SeatSet::default(),
            occupied: 0,
            on_bearer: 0,
            mode_requests: [NO_MODE_REQUEST; 2],
            codings: CodingTable::default(),
            mix,
            population: [0; Lane::COUNT],
        }
    }

    pub(super) fn grow(&mut self, seats: &mut Seats) {
        self.unicast.grow(&mut seats.unicast);
        seats.listeners.append(&mut self.listeners);
        seats.legs.append(&mut self.legs);
        seats.unreported.append(&mut self.unreported);
        seats.successions.append(&mut self.successions);
        seats.alternatives.append(&mut self.alternatives);
        seats.voice_senders.append(&mut self.voice_senders);
        std::mem::swap(&mut self.voice_senders, &mut seats.voice_senders);
        std::mem::swap(&mut self.unreported, &mut seats.unreported);
        std::mem::swap(&mut self.successions, &mut seats.successions);
        std::mem::swap(&mut self.alternatives, &mut seats.alternatives);
        std::mem::swap(&mut self.listeners, &mut seats.listeners);
        std::mem::swap(&mut self.legs, &mut seats.legs);
    }

    #[inline]
    pub(super) fn leg(&self, seat: Seat) -> Option<&Leg> {
        self.legs.get(seat.index())?.as_ref()
    }

    #[inline]
    pub(super) fn leg_mut(&mut self, seat: Seat) -> Option<&mut Leg> {
        self.legs.get_mut(seat.index())?.as_mut()
    }

    #[inline]
    pub(super) fn prefetch_leg(&self, seat: Seat) {
        self.legs.get(seat.index()).into_iter().for_each(|leg| prefetch(leg, usize::MAX));
        self.listeners.get(seat.index()).into_iter().for_each(prefetch_lines::<1>);
    }

    /// Prefetches the first listeners, and their keys if any has one.
    #[inline(always)]
    pub(super) fn prefetch_listeners(&self) {
        fanout::prefetch_listeners(&self.listeners);
        let senders = self.first_voice_senders().iter().flatten();
        senders.for_each(|sender| prefetch_lines::<1>(&**sender));
    }

    /// Prefetches the table that says where the first listeners' keys are.
    #[inline]
    pub(super) fn prefetch_key_table(&self) {
        prefetch(self.first_voice_senders(), usize::MAX);
    }

    /// The keys of the seats that are prefetched, unless no listener has one.
    #[inline(always)]
    fn first_voice_senders(&self) -> &[Option<Arc<AlignedSender>>] {
        let seats = if self.occupied & Lane::ENCRYPTED_BITS == 0 { 0 } else { PREFETCHED_SEATS };
        &self.voice_senders[..seats.min(self.voice_senders.len())]
    }

    /// Prefetches the key with which a seat's voice is decrypted, once its context has been.
    #[inline]
    pub(super) fn prefetch_receiver(&self, seat: Seat) {
        if let Some((voice, _)) = self.leg(seat).and_then(|leg| leg.srtp()?.voice.as_ref()) {
            prefetch(&*voice.receiver, usize::MAX);
        }
    }

    /// Prefetches the SRTP context of a seat that a walk will soon reach.
    #[inline]
    pub(super) fn prefetch_srtp(&self, seat: Seat) {
        self.leg(seat).and_then(Leg::srtp).into_iter().for_each(|srtp| prefetch(srtp, usize::MAX));
    }

    /// The listeners in some seats, each with the key for its voice if it has one.
    #[inline]
    pub(super) fn keyed_listeners(
        &self,
        seats: Range<usize>,
    ) -> impl Iterator<Item = (&Listener, Option<&Sender>)> {
        let senders = self.voice_senders.get(seats.clone()).unwrap_or_default();
        self.listeners
            .get(seats)
            .unwrap_or_default()
            .iter()
            .zip(senders.iter().map(|sender| sender.as_deref().map(|aligned| &**aligned)))
    }

    pub(super) fn mixes(&self) -> bool {
        self.mix
    }

    /// One bit for each of a stream's lanes that has a listener.
    #[inline]
    pub(super) fn occupied(&self, coding: CodingId, stream: Stream) -> u128 {
        self.occupied & Lane::bits(coding, stream)
    }

    pub(super) fn codings(&self) -> Codings {
        self.codings.codings()
    }

    #[inline]
    pub(super) fn mode_request(&self, band: Band) -> u8 {
        self.mode_requests[band as usize]
    }

    #[inline]
    pub(super) fn has_tunnel(&self) -> bool {
        self.occupied & 1 << Lane::TUNNEL.index() != 0
    }

    /// Whether anyone listens to anything but the talkers' own streams in this format.
    #[inline]
    pub(super) fn has_other_than(&self, format: Format) -> bool {
        self.occupied
            & !(Lane::bits(CodingId::of(format), Stream::PerTalker) | 1 << Lane::TUNNEL.index())
            != 0
    }

    /// Whether all who listen do so to this stream, in this format.
    #[inline]
    pub(super) fn has_only(&self, format: Format, stream: Stream) -> bool {
        self.occupied & !Lane::bits(CodingId::of(format), stream) == 0
    }

    #[inline]
    pub(super) fn legs_on_bearer(&self) -> usize {
        self.on_bearer as usize
    }

    /// The next seats from `from` on that a delivery must look at. Where most listen to the bearer, those are few.
    #[inline]
    pub(super) fn next_unicast_span(&self, from: usize) -> Option<Range<usize>> {
        let seats = self.listeners.len();
        if self.legs_on_bearer() <= seats / 2 {
            return (from < seats).then_some(from..seats);
        }
        self.unicast.next_span(from).filter(|span| span.end <= seats)
    }

    pub(super) fn population(&self, lane: Lane) -> u32 {
        self.population.get(lane.index()).copied().unwrap_or(0)
    }

    #[inline]
    pub(super) fn sources(&self, seat: Seat) -> Option<Sources> {
        let (leg, audio) = (self.leg(seat)?, &self.listeners.get(seat.index())?.to);
        Some(Sources { port: audio.local_port(), hosts: [audio.host(), leg.other_host] })
    }

    /// A leg's floor channel, and where messages on it go.
    #[inline]
    pub(super) fn floor_of(&self, seat: Seat) -> Option<(&FloorChannel, Destination)> {
        let (leg, audio) = (self.leg(seat)?, &self.listeners.get(seat.index())?.to);
        let channel = leg.floor()?;
        let host = if channel.apart { leg.other_host } else { audio.host() };
        let remote = SocketAddr::new(host.to_canonical(), channel.port);
        Some((channel, Destination::new(audio.local_port() + 1, remote, channel.neighbour)))
    }

    /// Seats a leg, or describes it anew. `ssrc` is the call's, for a client that names none.
    /// `srtp` is exchanged for the leg's last one.
    pub(super) fn admit<P: Port>(
        &mut self,
        admission: &Admission,
        srtp: &mut Option<Box<SrtpContext>>,
        ssrc: Ssrc,
        net: &mut Network<P>,
    ) {
        let Admission { seat, remote, mut audio, local_port, legacy, end_to_end, .. } = *admission;
        if seat.index() >= self.legs.len() {
            self.legs.resize_with(seat.index() + 1, || None);
            self.listeners.resize(seat.index() + 1, Listener::default());
            self.unreported.resize(seat.index() + 1, Unreported::default());
            self.alternatives.resize(seat.index() + 1, Default::default());
            self.voice_senders.resize(seat.index() + 1, None);
            self.successions.resize(seat.index() + 1, Default::default());
        }
        if admission.moved || admission.reopened {
            self.successions[seat.index()] = Default::default();
        }
        // A leg keeps the codec that it has chosen, for as long as it has the same choice.
        let choices = (admission.alternatives, admission.mode_sets);
        let (earlier, _) = std::mem::replace(&mut self.alternatives[seat.index()], choices);
        if let Some(old) =
            self.leg(seat).filter(|_| !earlier.is_empty() && earlier == admission.alternatives)
        {
            (audio.format, audio.local_payload_type) = (old.format, old.local_payload_type);
            audio.payload_type = self.listeners[seat.index()].payload_type;
        }
        let modes = if end_to_end { ModeSets::default() } else { admission.mode_sets };
        let coding = self.recode(seat, audio.format, modes);
        let (mut old, listener) =
            (self.legs[seat.index()].take(), &mut self.listeners[seat.index()]);
        let srtp = std::mem::replace(srtp, old.as_mut().and_then(|old| old.srtp.take()));
        let voice = srtp.as_ref().and_then(|srtp| srtp.voice.as_ref());
        self.voice_senders[seat.index()] = voice.map(|(voice, _)| voice.sender.clone());
        let (old, old_voice) = (old.as_ref(), listener.to.neighbour);
        self.on_bearer += u32::from(admission.on_bearer);
        self.on_bearer -= u32::from(old.is_some_and(|old| old.on_bearer));
        let settled = old.filter(|_| !admission.moved);
        let latches = latches_for(admission, old, listener.to.remote_port());
        let control = match remote.floor {
            Some(floor) => {
                let ssrc = floor.ssrc.unwrap_or(ssrc);
                let channel =
                    settled.and_then(Leg::floor).copied().unwrap_or_else(|| FloorChannel {
                        port: floor.address.port(),
                        neighbour: net.acquire(floor.address.ip()),
                        apart: floor.address.ip() != remote.audio.ip(),
                        told: old.and_then(Leg::floor).map_or(0, |old| old.told),
                        legacy,
                        trunk: admission.trunk,
                        end_to_end,
                        ssrc,
                    });
                Control::Messages(FloorChannel { legacy, end_to_end, ssrc, ..channel })
            }
            None => Control::Keypad {
                payload_type: audio.dtmf_payload_type,
                last_key: match old.map(|old| old.control) {
                    Some(Control::Keypad { last_key, .. }) => last_key,
                    _ => None,
                },
                end_to_end,
            },
        };
        if settled.is_none() {
            listener.to = net.destination(local_port, remote.audio);
            // The new hops were acquired first, so one that stays the same is not resolved again.
            old.iter().for_each(|old| forget(old, old_voice, net));
        }
        listener.payload_type = audio.payload_type & 0x7f;
        self.legs[seat.index()] = Some(Leg {
            id: admission.id,
            other_host: settled.map_or(widen(remote.hosts()[1]), |old| old.other_host),
            srtp,
            statistics: old.map(|old| old.statistics).unwrap_or_default(),
            control,
            format: audio.format,
            coding,
            local_payload_type: audio.local_payload_type,
            skipped: old.map_or(0, |old| old.skipped),
            latches,
            rtcp_port: settled.map_or(0, |old| old.rtcp_port),
            overrides_broadcast: admission.overrides_broadcast,
            on_bearer: admission.on_bearer,
            held: admission.held,
            paused: old.is_some_and(|old| old.paused),
            talking: old.is_some_and(|old| old.talking),
            hears_tone: old.is_some_and(|old| old.hears_tone),
        });
        self.change(seat, |_| ());
    }

    /// Removes a leg, and returns its SRTP context to be freed elsewhere.
    pub(super) fn remove<P: Port>(
        &mut self,
        seat: Seat,
        net: &mut Network<P>,
    ) -> Option<Box<SrtpContext>> {
        let leg = self.legs.get_mut(seat.index())?.take()?;
        self.on_bearer -= u32::from(leg.on_bearer);
        self.codings.leave(leg.coding);
        self.update_mode_requests();
        forget(&leg, self.listeners[seat.index()].to.neighbour, net);
        self.unreported[seat.index()] = Unreported::default();
        self.successions[seat.index()] = Default::default();
        self.voice_senders[seat.index()] = None;
        self.move_to(seat, Lane::NONE);
        leg.srtp
    }

    /// What a payload type stands for, if it is one of a seat's alternatives.
    pub(super) fn alternative(&self, seat: Seat, number: u8) -> Option<Alternative> {
        self.alternatives.get(seat.index())?.0.find(number)
    }

    /// Has a leg talk and listen in another of its codecs.
    pub(super) fn switch_codec(&mut self, seat: Seat, format: Format, numbers: Alternative) {
        if let Some(listener) = self.listeners.get_mut(seat.index()) {
            listener.payload_type = numbers.payload_type & 0x7f;
        }
        let Some((_, modes)) = self.alternatives.get(seat.index()) else { return };
        let coding = self.recode(seat, format, *modes);
        self.change(seat, |leg| {
            (leg.format, leg.coding) = (format, coding);
            leg.local_payload_type = numbers.local_payload_type;
        });
    }

    /// Gives up the coding that a seat's leg has had, and returns the number of its next.
    fn recode(&mut self, seat: Seat, format: Format, modes: ModeSets) -> CodingId {
        let last = self.leg(seat).map(|leg| leg.coding);
        let id = self.codings.exchange(last, Coding { format, modes: modes.of(format) });
        self.update_mode_requests();
        id
    }

    fn update_mode_requests(&mut self) {
        self.mode_requests = [Band::Wide, Band::Narrow].map(|band| self.codings.mode_request(band));
    }

    /// Edits a leg, and puts it in the lane that then suits it.
    pub(super) fn change(&mut self, seat: Seat, edit: impl FnOnce(&mut Leg)) {
        let Some(Some(leg)) = self.legs.get_mut(seat.index()) else { return };
        edit(leg);
        // The bearer carries a talker's own voice, so while it talks it hears the others directly.
        let hears_bearer = leg.on_bearer && !leg.talking;
        let wants_copy = !leg.paused && !leg.held && !hears_bearer;
        let stream = if leg.is_end_to_end() {
            Stream::EndToEnd
        } else if leg.srtp().is_some_and(|srtp| srtp.voice.is_some()) {
            Stream::Encrypted
        } else if leg.floor().is_none_or(|floor| self.mix && !floor.trunk) {
            Stream::Continuous
        } else {
            Stream::PerTalker
        };
        let lane = if !wants_copy {
            Lane::NONE
        } else if leg.srtp().is_some_and(|srtp| srtp.tunnel.is_some()) {
            Lane::TUNNEL
        } else {
            let coding = if leg.hears_tone { CodingId::TONE } else { leg.coding };
            Lane::new(coding, stream, self.listeners[seat.index()].to.is_ipv6())
        };
        self.move_to(seat, lane);
    }

    /// Checks a packet's source against the latch, and sets that. True if the destination moved.
    #[inline(always)]
    pub(super) fn latch<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        evidence: Evidence,
        net: &mut Network<P>,
    ) -> Result<bool, Reason> {
        let (Some(Some(leg)), Some(listener)) =
            (self.legs.get_mut(seat.index()), self.listeners.get_mut(seat.index()))
        else {
            return Err(Reason::UnknownSender);
        };
        let (voice, host) = (listener.to, widen(source.ip()));
        let (known_host, known_port) = match (channel, leg.floor()) {
            (Channel::Audio, _) => (voice.host(), voice.remote_port()),
            (Channel::Floor, Some(floor)) if floor.apart => (leg.other_host, floor.port),
            (Channel::Floor, Some(floor)) => (voice.host(), floor.port),
            _ if evidence == Evidence::KeepAlive => return Ok(false),
            _ => return Err(Reason::UnexpectedMessage),
        };
        let moves = host != known_host || source.port() != known_port;
        let is_voice = channel == Channel::Audio && evidence != Evidence::KeepAlive;
        if moves || !is_voice {
            let succession = &mut self.successions[seat.index()][channel as usize];
            let latched = (host == known_host).then_some(known_port);
            if !moves {
                let is_client = leg.floor().is_some_and(|floor| !floor.trunk);
                if is_client && evidence == Evidence::KeepAlive && succession.has_begun() {
                    leg.latches[channel as usize].settle(channel == Channel::Audio);
                }
                vouch(&leg.latches[channel as usize], succession, evidence, net.now)?;
            } else if follows(
                leg,
                succession,
                listener,
                channel,
                (source.port(), latched),
                evidence,
                net.now,
            )? {
                relocate(leg, listener, channel, source, net);
            } else {
                return Ok(false);
            }
        }
        leg.latches[channel as usize].confirm(source.port(), evidence, net.now);
        Ok(moves)
    }

    fn move_to(&mut self, seat: Seat, lane: Lane) {
        let left = std::mem::replace(&mut self.listeners[seat.index()].lane, lane);
        self.unicast.set(seat, lane != Lane::NONE);
        for (lane, change) in [(left, -1), (lane, 1)] {
            if let Some(population) = self.population.get_mut(lane.index()) {
                *population = population.saturating_add_signed(change);
                self.occupied = self.occupied & !(1 << lane.index())
                    | u128::from(*population > 0) << lane.index();
            }
        }
    }
}

/// The latches of a leg that is seated or described anew. Its voice has come from `voice_port` so far.
fn latches_for(admission: &Admission, old: Option<&Leg>, voice_port: u16) -> [Latch; 2] {
    let remote = admission.remote;
    let stated = [remote.audio.port(), remote.floor.map_or(0, |floor| floor.address.port())];
    let Some(old) = old else { return stated.map(Latch::new) };
    let mut latches = old.latches;
    if admission.moved {
        let latched = [voice_port, old.floor().map_or(0, |floor| floor.port)];
        latches = [0, 1].map(|at| latches[at].moved(stated[at], latched[at]));
    } else if admission.reopened {
        latches.iter_mut().for_each(Latch::open);
    }
    latches
}

/// Notes a keep-alive or a floor message from a channel's latched port. A successor must show the client's SSRC to ask for anything.
fn vouch(
    latch: &Latch,
    succession: &mut Succession,
    evidence: Evidence,
    now: Time,
) -> Result<(), Reason> {
    if evidence == Evidence::KeepAlive {
        succession.note_keep_alive(now);
    } else if succession.is_unproven() && latch.is_contradicted_by(evidence) {
        return Err(Reason::WrongSource);
    } else {
        succession.prove();
    }
    Ok(())
}

/// Whether a channel moves to the `port` of a datagram. `latched` is the channel's port, if that is on the same host.
#[cold]
fn follows(
    leg: &mut Leg,
    succession: &mut Succession,
    listener: &Listener,
    channel: Channel,
    (port, latched): (u16, Option<u16>),
    evidence: Evidence,
    now: Time,
) -> Result<bool, Reason> {
    let is_known = leg.latches.iter().any(|latch| latch.knows(evidence));
    let is_client = leg.floor().is_some_and(|floor| !floor.trunk);
    let latch = &mut leg.latches[channel as usize];
    let may_be_rtcp = channel == Channel::Floor
        && evidence == Evidence::KeepAlive
        && port == listener.to.remote_port().wrapping_add(1)
        && !(latched.is_some() && latch.is_stated(port));
    if may_be_rtcp {
        return Ok(false);
    }
    let takes_back = is_known && succession.is_unproven();
    match latch.judge(port, latched.is_some(), evidence, is_known, now) {
        Verdict::Dropped if takes_back => {}
        Verdict::Dropped => return Err(Reason::WrongSource),
        Verdict::Passes => {
            let silence = if latch.is_silent(now) { latch.silence(now) } else { 0 };
            let latched = latched.filter(|_| is_client && evidence == Evidence::KeepAlive);
            return Ok(latched.is_some_and(|latched| succession.is_won_by(port, latched, silence)));
        }
        // The other port has moved too, and may have only keep-alives to show for it.
        Verdict::Rebinds => {
            leg.latches.iter_mut().filter(|own| own.is_silent(now)).for_each(Latch::open)
        }
        Verdict::Latches => {}
    }
    *succession = Succession::default();
    if evidence == Evidence::KeepAlive {
        succession.note_keep_alive(now);
    }
    Ok(true)
}

/// Points a channel at `source`, which is on one of the leg's two hosts. The leg keeps both.
#[cold]
fn relocate<P: Port>(
    leg: &mut Leg,
    listener: &mut Listener,
    channel: Channel,
    source: SocketAddr,
    net: &mut Network<P>,
) {
    let (voice, moved) = (listener.to, net.destination(listener.to.local_port(), source));
    let changes_host = moved.host() != voice.host();
    match (channel, leg.floor_mut()) {
        (Channel::Floor, Some(floor)) => {
            net.release(std::mem::replace(&mut floor.neighbour, moved.neighbour));
            (floor.port, floor.apart) = (source.port(), changes_host);
        }
        (_, floor) => {
            if changes_host {
                floor.into_iter().for_each(|floor| floor.apart = !floor.apart);
                leg.other_host = voice.host();
            }
            listener.to = moved;
            net.release(voice.neighbour);
        }
    }
}

fn forget<P: Port>(leg: &Leg, voice: NeighbourId, net: &mut Network<P>) {
    leg.floor().into_iter().for_each(|floor| net.release(floor.neighbour));
    net.release(voice);
}
