//! Calls and legs, and the bookkeeping of making and dropping them.

use super::spread::Branch;
use super::status::Tally;
use super::{
    ClientKey, Effect, EmergencyEvent, NegotiatedMedia, Refusal, ReleaseCause, Segment, System,
    Worker,
};
use crate::directory::{GroupKey, Id, UserKey};
use crate::journal::EventKind;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::{CallId, Change, LegId, Quality, Ssrc, Tier};
use talkplane_sip::mcptt::Position;

const SESSION_PREFIX: &str = "mcptt-call-";

pub struct Call {
    pub group: GroupKey,
    pub originator: UserKey,
    /// The client whose leg the originator has: its own, or its system's.
    pub(super) origin: ClientKey,
    /// The originator's.
    pub alias: Option<Id>,
    pub position: Option<Position>,
    pub wishes: AnswerMode,
    pub tier: Tier,
    /// What last changed its priority.
    pub signal: Option<Arc<EmergencyEvent>>,
    pub broadcast: bool,
    /// The originator asked for privacy.
    pub anonymous: bool,
    /// Among calls of one tier, the least important is the first to make room.
    pub(super) importance: u8,
    pub ssrc: Ssrc,
    pub(super) demand: super::SecurityPolicy,
    /// The originator's leg, until it leaves.
    pub first_leg: Option<LegId>,
    /// Set until the originator is answered.
    pub(super) setup: Option<Setup>,
    /// The one with its floor, and how many of its legs are there.
    pub(super) worker: Worker,
    pub(super) on_root: usize,
    pub(super) branches: Vec<Branch>,
    /// After a move, the legs that its floor waits for.
    pub(super) awaited: BTreeSet<LegId>,
    pub(super) legs: BTreeMap<ClientKey, LegId>,
    /// How many of them have media.
    pub(super) participants: usize,
    /// Those who left or declined, and so get no late entry.
    pub(super) left: HashSet<UserKey>,
    pub(super) talkers: BTreeSet<LegId>,
    pub(super) last_talker: Option<UserKey>,
    pub(super) started: Instant,
    pub(super) tally: Tally,
}

/// What a caller asks to have passed on to the members.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct AnswerMode {
    /// Whether they should answer by hand, whatever their own settings.
    pub manual_answer: Option<bool>,
    /// They must answer automatically (RFC 5373).
    pub force_answer: bool,
    pub remotely_initiated: bool,
}

/// What a call that is being set up still waits for.
#[derive(Default)]
pub(super) struct Setup {
    /// Everyone who was invited.
    pub(super) invited: BTreeSet<UserKey>,
    /// The required members who may still answer.
    pub(super) awaited: BTreeSet<UserKey>,
    /// A required member will not.
    pub(super) incomplete: bool,
    /// TNG1 has expired.
    pub(super) overdue: bool,
    /// The group's home has yet to answer.
    pub(super) awaits_home: bool,
}

pub struct Leg {
    pub call: CallId,
    pub client: ClientKey,
    pub alias: Option<Id>,
    pub(super) part: Segment,
    pub(super) port: u16,
    pub(super) ssrc: Ssrc,
    /// `None` while it is only invited.
    pub terms: Option<NegotiatedMedia>,
    /// The hosts for which `port` is claimed.
    pub(super) hosts: Vec<IpAddr>,
    /// The pre-established session whose port it uses instead.
    pub(super) preset: Option<LegId>,
    pub(super) offers: u32,
    /// The call's priority as its client knows it.
    pub(super) told: Tier,
    /// Its user was asked to answer by hand.
    pub rings: bool,
    pub(super) on_bearer: bool,
    pub(super) heard: Option<(Instant, Quality)>,
    /// It was talking when it was moved.
    pub(super) resumes: bool,
}

impl Leg {
    pub(super) fn place(&self) -> Place {
        self.preset.map_or_else(|| Place::Hosts(self.hosts.clone()), Place::Preset)
    }
}

/// Where a new leg's media is.
pub(super) enum Place {
    Hosts(Vec<IpAddr>),
    Preset(LegId),
}

impl System {
    /// A leg, or the one that a pre-established session carries.
    pub fn leg(&self, id: LegId) -> Option<(&Leg, &Call)> {
        let leg = self.legs.get(&self.carried(id))?;
        Some((leg, self.calls.get(&leg.call)?))
    }

    /// The user part of a call's session identity (TS 24.379 4.5).
    pub fn session_name(id: CallId) -> String {
        format!("{SESSION_PREFIX}{}", id.0)
    }

    /// The call that such a name stands for, whether or not it still runs.
    pub fn call_named(name: &str) -> Option<CallId> {
        name.strip_prefix(SESSION_PREFIX)?.parse().ok().map(CallId)
    }

    pub fn call(&self, id: CallId) -> Option<&Call> {
        self.calls.get(&id)
    }

    pub fn leg_in(&self, group: GroupKey, client: ClientKey) -> Option<LegId> {
        self.call_of(group)?.1.legs.get(&client).copied()
    }

    pub fn call_of(&self, group: GroupKey) -> Option<(CallId, &Call)> {
        let id = *self.by_group.get(&group)?;
        Some((id, self.calls.get(&id)?))
    }

    /// The legs of a user's clients in a call.
    pub(super) fn legs_of(
        &self,
        call: CallId,
        user: UserKey,
    ) -> impl Iterator<Item = (LegId, &Leg)> {
        let ids = self
            .calls
            .get(&call)
            .into_iter()
            .flat_map(move |call| call.legs.range(ClientKey::all_of(user)));
        ids.filter_map(|(_, id)| Some((*id, self.legs.get(id)?)))
    }

    /// `tier` is the call's, or the one that this client is about to raise it to.
    pub(super) fn add_leg(
        &mut self,
        call: CallId,
        client: ClientKey,
        place: Place,
        tier: Tier,
    ) -> Result<LegId, Refusal> {
        let (part, port) = self.take_place(call, client, &place, tier)?;
        let (hosts, preset) = match place {
            Place::Hosts(hosts) => (hosts, None),
            Place::Preset(preset) => (Vec::new(), Some(preset)),
        };
        let id = LegId(self.next_id());
        let leg = Leg {
            call,
            client,
            alias: None,
            part,
            port,
            ssrc: Ssrc(rand::random()),
            terms: None,
            hosts,
            preset,
            offers: 0,
            told: tier,
            rings: false,
            on_bearer: false,
            heard: None,
            resumes: false,
        };
        self.legs.insert(id, leg);
        self.call_mut(call).legs.insert(client, id);
        self.clients.edit(client, |client| _ = client.legs.insert(id));
        preset.into_iter().for_each(|preset| self.board(preset, id));
        Ok(id)
    }

    /// Finds a leg its worker and its port.
    pub(super) fn take_place(
        &mut self,
        call: CallId,
        client: ClientKey,
        place: &Place,
        tier: Tier,
    ) -> Result<(Segment, u16), Refusal> {
        let beside = match place {
            Place::Preset(preset) => self.part_beside(*preset, call, client),
            Place::Hosts(_) => None,
        };
        let part = beside.unwrap_or_else(|| self.choose_part(call, client));
        self.enter_part(call, part);
        let port = match place {
            Place::Hosts(hosts) => {
                self.make_room_for_leg(call, part.worker, tier);
                if self.is_foreign(client) {
                    self.room.take_seat(part.worker, call.0, hosts)
                } else {
                    self.room.take_leg(part.worker, call.0, hosts)
                }
            }
            Place::Preset(preset) => self.move_preset_to(*preset, part.worker),
        };
        port.map(|port| (part, port)).inspect_err(|_| self.leave_part(call, part))
    }

    /// Takes a leg out of a call that goes on.
    pub(super) fn drop_leg(&mut self, id: LegId, ending: Option<ReleaseCause>) {
        let Some(&Leg { call: call_id, client, terms, part, .. }) = self.legs.get(&id) else {
            return;
        };
        if self.is_seated(id) {
            self.command(part, Change::Leave(id));
        }
        if terms.is_some() {
            self.note_attendance(id);
            self.note_leg(EventKind::Left, id, ending.map(ReleaseCause::text));
        }
        self.forget_leg(id, ending);
        let call = self.call_mut(call_id);
        if call.legs.get(&client) == Some(&id) {
            call.legs.remove(&client);
        }
        call.first_leg.take_if(|first| *first == id);
        call.talkers.remove(&id);
        call.participants -= usize::from(terms.is_some());
    }

    /// Frees what a leg holds outside its call, once the data plane is rid of it.
    pub(super) fn forget_leg(&mut self, id: LegId, ending: Option<ReleaseCause>) {
        let Some(leg) = self.legs.remove(&id) else { return };
        self.clients.edit(leg.client, |client| _ = client.legs.remove(&id));
        if let Some(preset) = leg.preset {
            self.disconnect(preset, leg.call, ending);
        } else {
            self.room.free_leg(leg.part.worker, leg.port, &leg.hosts);
            self.unsettled.remove(&id);
            self.effect(Effect::Release(id, ending.map_or(Refusal::Superseded, Refusal::Ended)));
        }
        self.leave_part(leg.call, leg.part);
        if leg.terms.is_some() {
            self.follow_broadcast(leg.call, leg.client);
        }
    }

    pub(super) fn call_mut(&mut self, id: CallId) -> &mut Call {
        self.calls
            .get_mut(&id)
            .expect("the ID comes from a leg or an index, which are removed with their call")
    }

    pub(super) fn leg_mut(&mut self, id: LegId) -> &mut Leg {
        self.legs
            .get_mut(&id)
            .expect("each procedure has found or made the leg before it gets here")
    }
}
