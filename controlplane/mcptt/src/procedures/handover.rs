//! Running calls as a cluster stores them, so that another node can take them over.
//!
//! These are stored formats: a key may be added, and none changed. Partners' trunks are left out, since
//! a partner sets them up anew when it hears from another run of ours.

use super::presets::SavedPreset;
use super::spread::Branch;
use super::status::Tally;
use super::{
    AnswerMode, Call, ClientKey, Clocks, Leg, NegotiatedMedia, SecurityPolicy, Segment, System,
    Timer, Worker,
};
use crate::directory::{GroupKey, Id, Origin};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, LegId, Ssrc, Tier};
use talkplane_sip::mcptt::Position;

/// A call's record is written whenever someone leaves, so it has to stay small.
const MOST_ABSENT: usize = 1000;
/// IDs are stored by the block, and a successor begins beyond the next.
const ID_BLOCK: u64 = 100_000;

#[derive(Serialize, Deserialize)]
pub struct SavedClientKey(Id, u64);

#[derive(Serialize, Deserialize)]
pub struct SavedCall {
    pub group: Id,
    /// For a partner's own group, whether it is a chat.
    pub mirrors_chat: Option<bool>,
    pub originator: Id,
    pub origin: SavedClientKey,
    pub alias: Option<Id>,
    pub position: Option<[u8; 6]>,
    pub wishes: AnswerMode,
    pub broadcast: bool,
    pub anonymous: bool,
    pub importance: u8,
    pub ssrc: Ssrc,
    pub demand: SecurityPolicy,
    pub first_leg: Option<LegId>,
    pub worker: Worker,
    pub branches: Vec<Branch>,
    pub left: BTreeSet<Id>,
    pub started: String,
    pub ends: Option<String>,
    pub highest: Tier,
    pub talk_bursts: u32,
}

/// What a SIP session carries: a leg, a pre-established session, or both.
#[derive(Serialize, Deserialize)]
pub struct SavedMedia {
    pub client: SavedClientKey,
    pub position: Option<[u8; 6]>,
    pub is_unsettled: bool,
    pub preset: Option<SavedPreset>,
    pub leg: Option<SavedLeg>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedLeg {
    pub id: LegId,
    pub call: CallId,
    pub alias: Option<Id>,
    pub part: Segment,
    pub port: u16,
    pub ssrc: Ssrc,
    pub terms: NegotiatedMedia,
    pub hosts: Vec<IpAddr>,
    pub offers: u32,
    pub told: Tier,
    pub on_bearer: bool,
}

impl System {
    pub fn saved_client(&self, client: ClientKey) -> SavedClientKey {
        SavedClientKey(self.directory.user(client.user).id.clone(), client.number)
    }

    /// One of ours that is signed in.
    pub fn known_client(&self, SavedClientKey(user, number): &SavedClientKey) -> Option<ClientKey> {
        let client = ClientKey { user: self.directory.find_user(user.as_str())?, number: *number };
        (self.is_signed_in(client) && !self.is_foreign(client)).then_some(client)
    }

    /// No ID that is handed out before this is stored again can reach it.
    pub fn id_ceiling(&self) -> u64 {
        (self.last_id / ID_BLOCK + 2) * ID_BLOCK
    }

    pub fn skip_ids(&mut self, ceiling: u64) {
        self.last_id = self.last_id.max(ceiling);
    }

    /// `None` until its caller has been answered.
    pub fn saved_call(&self, id: CallId, clocks: Clocks) -> Option<SavedCall> {
        let call = self.calls.get(&id).filter(|call| call.setup.is_none())?;
        let (group, name) =
            (self.directory.group(call.group), |user| self.directory.user(user).id.clone());
        Some(SavedCall {
            group: group.id.clone(),
            mirrors_chat: group
                .home
                .filter(|_| group.origin == Origin::Site)
                .map(|_| group.is_chat()),
            originator: name(call.originator),
            origin: self.saved_client(call.origin),
            alias: call.alias.clone(),
            position: call.position.map(Position::to_bytes),
            wishes: call.wishes,
            broadcast: call.broadcast,
            anonymous: call.anonymous,
            importance: call.importance,
            ssrc: call.ssrc,
            demand: call.demand,
            first_leg: call.first_leg,
            worker: call.worker,
            branches: call.branches.clone(),
            left: call.left.iter().copied().take(MOST_ABSENT).map(name).collect(),
            started: clocks.to_text(call.started),
            ends: self.timers.get(Timer::Duration(id)).map(|ends| clocks.to_text(ends)),
            highest: call.tally.highest,
            talk_bursts: call.tally.talk_bursts,
        })
    }

    pub fn saved_media(&self, session: LegId) -> Option<SavedMedia> {
        let (client, id) = (self.media_end(session)?.client, self.carried(session));
        let leg = self.legs.get(&id).and_then(|leg| {
            let &Leg { call, part, port, ssrc, offers, told, on_bearer, .. } = leg;
            // A request for the floor must not be made a second time.
            let terms = NegotiatedMedia { implicit_request: false, ..leg.terms? };
            let (alias, hosts) = (leg.alias.clone(), leg.hosts.clone());
            Some(SavedLeg {
                id,
                call,
                alias,
                part,
                port,
                ssrc,
                terms,
                hosts,
                offers,
                told,
                on_bearer,
            })
        });
        Some(SavedMedia {
            client: self.saved_client(client),
            position: self.position_of(client).map(Position::to_bytes),
            is_unsettled: self.unsettled.contains(&session),
            preset: self.presets.saved(session),
            leg,
        })
    }

    /// It comes before ad hoc groups are, whose criteria may ask for it.
    pub fn restore_position(&mut self, saved: &SavedMedia) {
        if let Some(client) = self.known_client(&saved.client) {
            self.locate(client, saved.position.map(Position::from_bytes));
        }
    }

    /// False if its group or its node has gone.
    pub fn restore_call(&mut self, id: CallId, saved: SavedCall, clocks: Clocks) -> bool {
        let group = match saved.mirrors_chat {
            Some(is_chat) => self.mirror(&saved.group, Some(is_chat)),
            None => self.directory.find_group(saved.group.as_str()),
        };
        let is_free = |group: &GroupKey| !self.by_group.contains_key(group);
        let Some(group) = group.filter(is_free).filter(|_| self.room.contains(saved.worker)) else {
            return false;
        };
        let (originator, SavedClientKey(origin, number)) =
            (self.remembered(&saved.originator), saved.origin);
        let mut tally = Tally::default();
        (tally.highest, tally.talk_bursts) = (saved.highest, saved.talk_bursts);
        let call = Call {
            group,
            originator,
            origin: ClientKey { user: self.remembered(&origin), number },
            alias: saved.alias,
            position: saved.position.map(Position::from_bytes),
            wishes: saved.wishes,
            tier: self.tier_of(group),
            signal: self.signal_in(group),
            broadcast: saved.broadcast,
            anonymous: saved.anonymous,
            importance: saved.importance,
            ssrc: saved.ssrc,
            demand: saved.demand,
            first_leg: saved.first_leg,
            setup: None,
            worker: saved.worker,
            on_root: 0,
            branches: Vec::new(),
            awaited: BTreeSet::new(),
            legs: Default::default(),
            participants: 0,
            left: saved
                .left
                .iter()
                .filter_map(|id| self.directory.find_user(id.as_str()))
                .collect(),
            talkers: BTreeSet::new(),
            last_talker: None,
            started: clocks.read(&saved.started),
            tally,
        };
        self.room.add_call(id, &call);
        self.calls.insert(id, call);
        self.by_group.insert(group, id);
        self.timers.set(Timer::Duration(id), saved.ends.map(|ends| clocks.read(&ends)));
        saved.branches.into_iter().for_each(|branch| self.restore_branch(id, branch));
        true
    }

    /// Returns its client, unless nothing of it could be taken up.
    pub fn restore_media(&mut self, session: LegId, saved: SavedMedia) -> Option<ClientKey> {
        let client = self.known_client(&saved.client)?;
        let preset = saved.preset.as_ref().map(|_| session);
        if saved.preset.is_some_and(|saved| !self.restore_preset(session, client, &saved)) {
            return None;
        }
        let has_leg = saved.leg.and_then(|leg| self.restore_leg(client, preset, leg)).is_some();
        let is_restored = has_leg || preset.is_some();
        self.unsettled.extend((is_restored && saved.is_unsettled).then_some(session));
        is_restored.then_some(client)
    }

    fn restore_leg(
        &mut self,
        client: ClientKey,
        preset: Option<LegId>,
        saved: SavedLeg,
    ) -> Option<()> {
        let SavedLeg { id, call, alias, part, port, ssrc, terms, hosts, offers, told, on_bearer } =
            saved;
        let running =
            self.calls.get(&call).filter(|running| !running.legs.contains_key(&client))?;
        let (group, has_part) = (running.group, running.parts(call).any(|(own, _)| own == part));
        if self.directory.group(group).home.is_some() {
            self.directory.add_member(group, client.user, false);
            self.clients.set_affiliated(client, group, true);
        }
        if !has_part
            || !self.is_affiliated(client, group)
            || preset.is_none() && !self.room.retake_seat(part.worker, port, &hosts)
        {
            return None;
        }
        let (terms, rings, heard, resumes) = (Some(terms), false, None, false);
        let leg = Leg {
            call,
            client,
            alias,
            part,
            port,
            ssrc,
            terms,
            hosts,
            preset,
            offers,
            told,
            rings,
            on_bearer,
            heard,
            resumes,
        };
        self.legs.insert(id, leg);
        self.clients.edit(client, |client| _ = client.legs.insert(id));
        self.enter_part(call, part);
        let Call { legs, participants, tally, .. } = self.call_mut(call);
        legs.insert(client, id);
        *participants += 1;
        tally.add(client.user, *participants);
        if let Some(preset) = preset {
            self.board(preset, id);
            self.unpark(preset);
            self.leg_mut(id).told = told;
        }
        Some(())
    }

    /// Drops what the stored legs have left empty.
    pub fn finish_restoring(&mut self) {
        for id in Vec::from_iter(self.calls.keys().copied()) {
            for Branch { part, .. } in self.calls[&id].branches.clone() {
                self.enter_part(id, part);
                self.leave_part(id, part);
            }
            let legs = &self.legs;
            let Some(call) = self.calls.get_mut(&id) else { continue };
            call.first_leg.take_if(|leg| !legs.contains_key(leg));
            if call.legs.is_empty() {
                self.end_call(id, super::ReleaseCause::TooFew);
            }
        }
    }

    /// Does what was under way when the last owner went: invitations, moves and news of priority.
    pub fn carry_on(&mut self) {
        BTreeSet::from_iter(self.unsettled.clone())
            .into_iter()
            .for_each(|session| self.unsettle(session));
        for id in BTreeSet::from_iter(self.calls.keys().copied()) {
            let legs = self.calls.get(&id).into_iter().flat_map(|call| call.legs.values().copied());
            legs.collect::<Vec<_>>().into_iter().for_each(|leg| self.tell_priority(leg));
            if self.calls.contains_key(&id) {
                self.invite_all(id);
            }
        }
    }
}
