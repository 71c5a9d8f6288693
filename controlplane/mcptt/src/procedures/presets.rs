//! Pre-established sessions (TS 24.379 clause 8, TS 24.380 9.3), called presets here.
//!
//! A preset owns a port, which it lends to one call's leg at a time. In between it is parked: it sits
//! in a call whose floor never opens, so that its keep-alives and acknowledgements still arrive.

use super::call::Place;
use super::media::MediaEnd;
use super::{
    Acceptance, CallRequest, ClientKey, Effect, LeaveReason, NegotiatedMedia, NodeId, Refusal,
    ReleaseCause, Segment, System, Timer, Worker,
};
use crate::directory::Profile;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::time::Duration;
use talkplane_dataplane::table::{
    CallId, CallSpec, Change, LegId, Remote, SessionMessage, SessionStep, Ssrc, Tier,
};
use talkplane_sip::mcptt::ANONYMOUS;

/// T55 and T56.
const REPEAT: Duration = Duration::from_secs(2);
/// C55 and C56.
const TRANSMISSIONS: u8 = 3;
const PRESETS_PER_CLIENT: usize = 8;

struct Preset {
    client: ClientKey,
    worker: Worker,
    port: u16,
    hosts: [IpAddr; 2],
    /// Where its SDP put it. Its terms say where it has been found.
    stated: Remote,
    ssrc: Ssrc,
    /// With its addresses as they were last latched, so that a NAT need not be found out again.
    terms: NegotiatedMedia,
    offers: u32,
    passenger: Option<LegId>,
    parked: bool,
    /// The message that is not acknowledged yet, and how often it has been sent.
    pending: Option<(SessionMessage, u8)>,
}

#[derive(Default)]
pub(super) struct Presets {
    all: HashMap<LegId, Preset>,
    /// Each worker's parking call, and how many presets belong to that worker.
    parking: BTreeMap<Worker, (CallId, usize)>,
}

/// A stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
pub struct SavedPreset {
    pub parking: Segment,
    pub port: u16,
    pub hosts: [IpAddr; 2],
    pub stated: Remote,
    pub ssrc: Ssrc,
    pub terms: NegotiatedMedia,
    pub offers: u32,
}

impl Presets {
    pub(super) fn contains(&self, id: LegId) -> bool {
        self.all.contains_key(&id)
    }

    pub(super) fn ids(&self) -> Vec<LegId> {
        self.all.keys().copied().collect()
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn passenger(&self, id: LegId) -> Option<LegId> {
        self.all.get(&id)?.passenger
    }

    pub(super) fn media_end(&self, id: LegId) -> Option<MediaEnd> {
        let &Preset { client, worker, port, ssrc, terms, .. } = self.all.get(&id)?;
        Some(MediaEnd {
            client,
            group: None,
            node: worker.node,
            port,
            voice_ssrc: ssrc,
            floor_ssrc: ssrc,
            terms: Some(terms),
        })
    }

    /// Its port, and the hosts for which it has it.
    pub(super) fn claim(&self, id: LegId) -> Option<(u16, &[IpAddr])> {
        self.all.get(&id).map(|preset| (preset.port, &preset.hosts[..]))
    }

    fn parking_on(&self, worker: Worker) -> Segment {
        Segment { worker, id: self.parking[&worker].0 }
    }

    pub(super) fn parking_named(&self, id: CallId) -> Option<Segment> {
        let mut all = self.parking.keys().map(|&worker| self.parking_on(worker));
        all.find(|part| part.id == id)
    }

    pub(super) fn parked_in(&self, id: LegId) -> Option<Segment> {
        self.all
            .get(&id)
            .filter(|preset| preset.parked)
            .map(|preset| self.parking_on(preset.worker))
    }

    fn on(&self, node: NodeId) -> BTreeSet<LegId> {
        self.all
            .iter()
            .filter(|(_, preset)| preset.worker.node == node)
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn idle_on(&self, node: NodeId) -> Vec<LegId> {
        self.on(node).into_iter().filter(|&id| self.passenger(id).is_none()).collect()
    }

    pub(super) fn saved(&self, id: LegId) -> Option<SavedPreset> {
        let &Preset { worker, port, hosts, stated, ssrc, terms, offers, .. } = self.all.get(&id)?;
        Some(SavedPreset {
            parking: self.parking_on(worker),
            port,
            hosts,
            stated,
            ssrc,
            terms,
            offers,
        })
    }

    pub(super) fn relocate(&mut self, id: LegId, edit: impl FnOnce(&mut Remote)) {
        if let Some(preset) = self.all.get_mut(&id) {
            edit(&mut preset.terms.remote);
            tracing::debug!(session = id.0, at = ?preset.terms.remote, "a pre-established session was found behind NAT");
        }
    }
}

/// The Reason Cause of a Disconnect (TS 24.380 8.3.3).
fn cause_of(ending: ReleaseCause) -> Option<u16> {
    match ending {
        ReleaseCause::HangTime => Some(4),
        ReleaseCause::TooFew => Some(5),
        ReleaseCause::TooFewAffiliated => Some(6),
        ReleaseCause::TooLong => Some(7),
        _ => None,
    }
}

impl System {
    pub fn pre_establish(
        &mut self,
        client: ClientKey,
        terms: NegotiatedMedia,
    ) -> Result<LegId, Refusal> {
        let device = self.clients.get(client)?;
        if self.closing {
            return Err(Refusal::Ended(ReleaseCause::Closing));
        } else if device.presets.len() >= PRESETS_PER_CLIENT {
            return Err(Refusal::TooManyCalls);
        }
        // A call's legs share a worker, so those who will call each other should start on one.
        let kin = BuildHasherDefault::<DefaultHasher>::new().hash_one(device.groups.first());
        let worker = (kin as usize).checked_rem(self.room.workers().count());
        let worker =
            worker.and_then(|at| self.room.workers().nth(at)).ok_or(Refusal::NoCapacity)?;
        let hosts = terms.remote.hosts();
        let (port, id) = (self.take_preset_port(worker, &hosts)?, LegId(self.next_id()));
        let ssrc = Ssrc(rand::random());
        let preset = Preset {
            client,
            worker,
            port,
            hosts,
            stated: terms.remote,
            ssrc,
            terms,
            offers: 0,
            passenger: None,
            parked: false,
            pending: None,
        };
        self.presets.all.insert(id, preset);
        self.clients.edit(client, |client| client.presets.push(id));
        self.park(id);
        self.effect(Effect::Accept(id, Acceptance::Started));
        Ok(id)
    }

    /// Its passenger has left already.
    pub(super) fn end_preset(&mut self, id: LegId) {
        self.unpark(id);
        let Some(preset) = self.presets.all.remove(&id) else { return };
        self.timers.set(Timer::Repeat(id), None);
        self.unsettled.remove(&id);
        self.clients.edit(preset.client, |client| client.presets.retain(|&other| other != id));
        self.free_preset_port(preset.worker, preset.port, &preset.hosts);
        self.effect(Effect::Release(id, Refusal::Superseded));
    }

    fn take_preset_port(&mut self, worker: Worker, hosts: &[IpAddr]) -> Result<u16, Refusal> {
        let is_open = self.presets.parking.contains_key(&worker);
        if !is_open && !self.room.has_call_room(worker) {
            return Err(Refusal::NoCapacity);
        }
        let port = self.room.take_leg(worker, 0, hosts)?;
        if !is_open {
            let id = CallId(self.next_id());
            self.presets.parking.insert(worker, (id, 0));
            self.room.take_call(worker);
            self.publish_parking(worker);
        }
        self.presets.parking.entry(worker).and_modify(|(_, presets)| *presets += 1);
        Ok(port)
    }

    fn publish_parking(&mut self, worker: Worker) {
        let mut spec = CallSpec::new(worker.index, Ssrc(rand::random()));
        spec.initialising = true;
        self.command(self.presets.parking_on(worker), Change::Open(spec));
    }

    /// Takes a stored one up, parked. False if its port or its node is gone.
    pub(super) fn restore_preset(
        &mut self,
        id: LegId,
        client: ClientKey,
        saved: &SavedPreset,
    ) -> bool {
        let &SavedPreset { parking, port, hosts, stated, ssrc, terms, offers } = saved;
        let worker = parking.worker;
        if !self.room.retake_seat(worker, port, &hosts) {
            return false;
        } else if !self.presets.parking.contains_key(&worker) {
            self.room.take_call(worker);
        }
        self.presets.parking.entry(worker).or_insert((parking.id, 0)).1 += 1;
        let (passenger, parked, pending) = (None, true, None);
        let preset = Preset {
            client,
            worker,
            port,
            hosts,
            stated,
            ssrc,
            terms,
            offers,
            passenger,
            parked,
            pending,
        };
        self.presets.all.insert(id, preset);
        self.clients.edit(client, |client| client.presets.push(id));
        true
    }

    pub(super) fn reconcile_presets(
        &mut self,
        node: NodeId,
        holds: impl Fn(Segment, LegId) -> bool,
    ) {
        let workers = self.presets.parking.keys().copied().filter(|worker| worker.node == node);
        workers.collect::<Vec<_>>().into_iter().for_each(|worker| self.publish_parking(worker));
        for id in self.presets.on(node) {
            match self.presets.parked_in(id).filter(|_| !self.unsettled.contains(&id)) {
                Some(part) if holds(part, id) => self.park(id),
                Some(_) => self.unsettle(id),
                None => {}
            }
        }
    }

    fn free_preset_port(&mut self, worker: Worker, port: u16, hosts: &[IpAddr]) {
        self.room.free_leg(worker, port, hosts);
        let Some((call, presets)) = self.presets.parking.get_mut(&worker) else { return };
        *presets -= 1;
        if let (call, 0) = (*call, *presets) {
            self.presets.parking.remove(&worker);
            self.room.free_call(worker);
            self.command(Segment { worker, id: call }, Change::Close);
        }
    }

    fn park(&mut self, id: LegId) {
        let Some(preset) = self.presets.all.get_mut(&id) else { return };
        preset.parked = true;
        let Preset { client, worker, port, ssrc, terms, offers, .. } = *preset;
        let mut spec = self.leg_spec(id, client.user, port, ssrc, terms);
        (spec.offers, spec.rights.receive_only) = (offers, true);
        if !self.unsettled.contains(&id) {
            self.command(self.presets.parking_on(worker), Change::Join(spec));
        }
    }

    /// Frees its port for its passenger, and returns that port.
    pub(super) fn unpark(&mut self, id: LegId) -> Option<u16> {
        let preset = self.presets.all.get_mut(&id)?;
        let (worker, port) = (preset.worker, preset.port);
        if std::mem::take(&mut preset.parked) && !self.unsettled.contains(&id) {
            self.command(self.presets.parking_on(worker), Change::Leave(id));
        }
        Some(port)
    }

    /// The leg that a preset carries. Any other ID stays as it is.
    pub(super) fn carried(&self, id: LegId) -> LegId {
        self.presets.passenger(id).unwrap_or(id)
    }

    /// The preset that carries a leg. Any other ID stays as it is.
    pub fn session_of(&self, id: LegId) -> LegId {
        self.legs.get(&id).and_then(|leg| leg.preset).unwrap_or(id)
    }

    pub(super) fn worker_of_preset(&self, id: LegId) -> Option<Worker> {
        Some(self.presets.all.get(&id)?.worker)
    }

    /// The part of a call that a preset can enter without moving.
    pub(super) fn part_beside(
        &self,
        preset: LegId,
        id: CallId,
        client: ClientKey,
    ) -> Option<Segment> {
        let (call, worker) = (&self.calls[&id], self.worker_of_preset(preset)?);
        let part = call.parts(id).map(|(part, _)| part).find(|part| part.worker == worker)?;
        (part.id == id || self.may_branch(call, worker) && !self.is_foreign(client)).then_some(part)
    }

    pub(super) fn place_for(&self, request: &CallRequest) -> Result<Place, Refusal> {
        match request.preset {
            None => Ok(Place::Hosts(request.terms.remote.hosts().into())),
            Some(id) if self.presets.passenger(id).is_some() => Err(Refusal::SessionBusy),
            Some(_) if !self.directory.group(request.group).accepts(request.terms.format) => {
                Err(Refusal::WrongCodec)
            }
            Some(_) if !self.demand(Some(request.group)).admits(&request.terms) => {
                Err(Refusal::WrongProtection)
            }
            Some(id) => Ok(Place::Preset(id)),
        }
    }

    /// A client's preset that can take a call as it stands. Failing that, an INVITE is as quick.
    pub(super) fn idle_preset(&self, client: ClientKey, call_id: CallId) -> Option<LegId> {
        let call = &self.calls[&call_id];
        self.clients.get(client).ok()?.presets.iter().copied().find(|id| {
            let preset = &self.presets.all[id];
            preset.passenger.is_none()
                && preset.pending.is_none()
                && !self.unsettled.contains(id)
                && self.part_beside(*id, call_id, client).is_some()
                && self.directory.group(call.group).accepts(preset.terms.format)
                && call.demand.admits(&preset.terms)
        })
    }

    /// Returns its port, which is a new one if the call that it joins is on another worker.
    pub(super) fn move_preset_to(&mut self, id: LegId, worker: Worker) -> Result<u16, Refusal> {
        let &Preset { worker: old_worker, port: old_port, hosts, .. } =
            self.presets.all.get(&id).ok_or(Refusal::NoSuchCall)?;
        if old_worker == worker {
            return Ok(old_port);
        }
        let port = self.take_preset_port(worker, &hosts)?;
        self.unpark(id);
        self.free_preset_port(old_worker, old_port, &hosts);
        self.presets
            .all
            .entry(id)
            .and_modify(|preset| (preset.worker, preset.port) = (worker, port));
        if old_worker.node == worker.node {
            self.effect(Effect::Renegotiate(id));
        } else {
            self.unsettle(id);
        }
        if self.presets.passenger(id).is_none_or(|leg| self.legs[&leg].terms.is_none()) {
            self.park(id);
        }
        Ok(port)
    }

    /// Takes on new terms. True if that took another port.
    pub(super) fn move_preset(
        &mut self,
        id: LegId,
        terms: NegotiatedMedia,
    ) -> Result<bool, Refusal> {
        let preset = self.presets.all.get_mut(&id).ok_or(Refusal::NoSuchCall)?;
        let port =
            self.room.reclaim(preset.worker, preset.port, &preset.hosts, &terms.remote.hosts())?;
        (preset.hosts, preset.terms, preset.offers) =
            (terms.remote.hosts(), terms, preset.offers + 1);
        preset.stated = terms.remote;
        let moved = std::mem::replace(&mut preset.port, port) != port;
        if preset.parked {
            self.park(id);
        }
        Ok(moved)
    }

    pub(super) fn preset_answered(&mut self, id: LegId, mut terms: NegotiatedMedia) {
        // An answer that changes nothing must not undo what was learnt of a NAT.
        let (known, stated) = (&self.presets.all[&id], terms.remote);
        if stated == known.stated {
            terms.remote = known.terms.remote;
        }
        let Ok(moved) = self.move_preset(id, terms) else {
            return self.leave(id, LeaveReason::Lost);
        };
        self.presets.all.entry(id).and_modify(|preset| preset.stated = stated);
        if let Some(leg) = self.presets.passenger(id).filter(|leg| self.legs[leg].terms.is_some()) {
            self.describe(leg, terms);
        }
        self.effects.extend(moved.then_some(Effect::Renegotiate(id)));
        self.send_session_message(id);
    }

    pub(super) fn board(&mut self, id: LegId, leg: LegId) {
        self.presets
            .all
            .entry(id)
            .and_modify(|preset| (preset.passenger, preset.pending) = (Some(leg), None));
        // Connect cannot tell of an emergency, so a re-INVITE follows it.
        self.leg_mut(leg).told = Tier::Normal;
    }

    /// The client leaves the call that its preset carries, and keeps the preset.
    pub fn leave_preset_call(
        &mut self,
        id: LegId,
        named: Option<CallId>,
        parting: LeaveReason,
    ) -> Result<(), Refusal> {
        let leg = self
            .presets
            .passenger(id)
            .filter(|leg| named.is_none_or(|call| self.legs[leg].call == call))
            .ok_or(Refusal::NoSuchCall)?;
        self.leave(leg, parting);
        Ok(())
    }

    /// `acceptance` is `None` for a client that is invited.
    pub(super) fn connect(&mut self, id: LegId, acceptance: Option<&Acceptance>) {
        let Some((leg, call)) = self.leg(id) else { return };
        let caller = if call.anonymous {
            ANONYMOUS
        } else {
            self.directory.user(call.originator).id.as_str()
        };
        let step = SessionStep::Connect {
            group: self.directory.group(call.group).id.to_string(),
            caller: acceptance.is_none().then(|| caller.into()),
            warning: acceptance.and_then(Acceptance::warning).map(Into::into),
        };
        self.begin_session_message(self.session_of(id), leg.call, step);
    }

    pub(super) fn disconnect(&mut self, id: LegId, call: CallId, ending: Option<ReleaseCause>) {
        let Some(preset) = self.presets.all.get_mut(&id) else { return };
        preset.passenger = None;
        // A Release 13 client drops a message that has a Reason Cause.
        let is_current = self.directory.user(preset.client.user).profile != Profile::Legacy;
        self.park(id);
        self.begin_session_message(
            id,
            call,
            SessionStep::Disconnect(ending.and_then(cause_of).filter(|_| is_current)),
        );
    }

    fn begin_session_message(&mut self, id: LegId, call: CallId, step: SessionStep) {
        let chat = self.directory.group(self.calls[&call].group).is_chat();
        let message = SessionMessage {
            identity: format!("sip:{}@{}", Self::session_name(call), self.domain),
            chat,
            step,
        };
        self.presets.all.entry(id).and_modify(|preset| preset.pending = Some((message, 0)));
        self.repeat_session_message(id);
    }

    pub(super) fn repeat_session_message(&mut self, id: LegId) {
        let Some((_, sent)) =
            self.presets.all.get_mut(&id).and_then(|preset| preset.pending.as_mut())
        else {
            return;
        };
        if *sent < TRANSMISSIONS {
            *sent += 1;
            self.timers.set(Timer::Repeat(id), self.now + REPEAT);
            self.send_session_message(id);
        } else {
            self.presets.all.entry(id).and_modify(|preset| preset.pending = None);
            self.presets
                .passenger(id)
                .into_iter()
                .for_each(|leg| self.leave(leg, LeaveReason::Lost));
        }
    }

    fn send_session_message(&mut self, id: LegId) {
        let preset = &self.presets.all[&id];
        let (call, leg) = match preset.passenger.filter(|_| !preset.parked) {
            Some(leg) => (self.legs[&leg].part, leg),
            None => (self.presets.parking_on(preset.worker), id),
        };
        if let Some((message, _)) =
            preset.pending.as_ref().filter(|_| !self.unsettled.contains(&id))
        {
            self.command(call, Change::Tell(leg, message.clone()));
        }
    }

    pub(super) fn session_message_acknowledged(&mut self, id: LegId, accepted: bool) {
        let Some(preset) = self.presets.all.get_mut(&id).filter(|preset| preset.pending.is_some())
        else {
            return;
        };
        preset.pending = None;
        tracing::debug!(
            session = id.0,
            accepted,
            idle = preset.passenger.is_none(),
            "a session message was acknowledged"
        );
        self.timers.set(Timer::Repeat(id), None);
        match (preset.passenger, NegotiatedMedia { implicit_request: false, ..preset.terms }) {
            (Some(leg), _) if !accepted => self.leave(leg, LeaveReason::Voluntary),
            (Some(leg), terms) if self.legs[&leg].terms.is_none() => self.enter(leg, terms, None),
            (Some(leg), _) => self.tell_priority(leg),
            (None, _) => {}
        }
    }
}
