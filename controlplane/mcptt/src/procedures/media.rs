//! Calls and legs as the data plane is told of them, and what it reports back.

use super::status::Queue;
use super::{Call, ClientKey, Indicators, LeaveReason, NodeId, Refusal, ReleaseCause, System};
use crate::directory::{GroupKey, GroupService, Permission, Profile, UserKey};
use crate::journal::EventKind;
use serde::{Deserialize, Serialize};
use std::time::Instant;
use talkplane_dataplane::table::{
    Audio, CallId, CallSpec, Change, Event, Format, Happening, LegId, LegSpec, Protection, Remote,
    Role, Ssrc, Tier,
};
use talkplane_sip::mcptt::Position;
use talkplane_srtp::Nonce;

/// What an offer and its answer have settled for one leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NegotiatedMedia {
    pub remote: Remote,
    pub format: Format,
    pub payload_type: u8,
    pub local_payload_type: u8,
    pub dtmf_payload_type: Option<u8>,
    pub held: bool,
    pub queueing: bool,
    /// The highest floor priority that it may use.
    pub priority: u8,
    pub implicit_request: bool,
    /// The client asked that its identity be withheld.
    pub private: bool,
    pub protection: Protection,
    pub keying: Keying,
    /// It called without an offer, so these only hold its place until it answers ours.
    pub is_provisional: bool,
}

/// What our SDP has to repeat of how a leg's keys came about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keying {
    pub tag: u32,
    /// Ours, and the client's.
    pub nonces: Option<[Nonce; 2]>,
}

/// Our end of a leg or of a pre-established session, which is what SDP describes.
#[derive(Clone, Copy)]
pub struct MediaEnd {
    pub client: ClientKey,
    /// A pre-established session is for any group.
    pub group: Option<GroupKey>,
    pub node: NodeId,
    pub port: u16,
    pub voice_ssrc: Ssrc,
    pub floor_ssrc: Ssrc,
    pub terms: Option<NegotiatedMedia>,
}

impl System {
    pub fn media_end(&self, id: LegId) -> Option<MediaEnd> {
        self.presets.media_end(id).or_else(|| {
            let (leg, call) = self.leg(id)?;
            Some(MediaEnd {
                client: leg.client,
                group: Some(call.group),
                node: leg.part.worker.node,
                port: leg.port,
                voice_ssrc: leg.ssrc,
                floor_ssrc: call.ssrc,
                terms: leg.terms,
            })
        })
    }

    pub fn last_heard(&self, id: LegId) -> Option<Instant> {
        self.leg(id)?.0.heard.map(|(at, _)| at)
    }

    /// Whether a participant may make the change of priority that comes with an offer.
    pub fn check_offer(
        &mut self,
        id: LegId,
        speaker: Option<ClientKey>,
        indicators: Indicators,
    ) -> Result<(), Refusal> {
        let Some((client, group)) =
            self.leg(id).map(|(leg, call)| (speaker.unwrap_or(leg.client), call.group))
        else {
            return Ok(());
        };
        if !self.is_from_home(client, group) {
            self.check_declaration(client.user, group, indicators)?;
            self.check_cancellation(client, group, indicators)?;
        }
        Ok(())
    }

    /// A participant makes a new offer, perhaps from a new address or with a change of priority.
    /// On a trunk, `speaker` is the user that it speaks for.
    pub fn offered(
        &mut self,
        id: LegId,
        mut terms: NegotiatedMedia,
        speaker: Option<ClientKey>,
        indicators: Indicators,
        position: Option<Position>,
    ) -> Result<(), Refusal> {
        let (leg, client) =
            (self.carried(id), self.media_end(id).ok_or(Refusal::NoSuchCall)?.client);
        let client = speaker.unwrap_or(client);
        let group =
            self.leg(leg).filter(|(leg, _)| leg.terms.is_some()).map(|(_, call)| call.group);
        self.check_offer(id, speaker, indicators)?;
        if let Some(group) = group {
            // A refresh repeats the first offer. Only a call for help asks for the floor anew.
            terms.implicit_request &= indicators.tier() > self.tier_of_user(client.user, group);
        }
        if self.presets.contains(id) {
            self.move_preset(id, terms)?;
        } else {
            self.move_leg(id, &terms)?;
        }
        if group.is_some() {
            self.describe(leg, terms);
        }
        self.locate(client, position);
        if let Some(group) = group.filter(|_| self.legs.contains_key(&leg)) {
            self.declare(client, group, indicators, Some(leg));
            self.cancel(client, group, indicators, Some(leg));
            // The offer counts only now, so that its request for the floor has the new priority.
            self.leg_mut(leg).offers += 1;
            self.publish_leg(leg);
        }
        Ok(())
    }

    /// A client starts or stops listening to its call's multicast bearer.
    pub fn set_on_bearer(&mut self, id: LegId, listening: bool) {
        if let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.on_bearer != listening) {
            leg.on_bearer = listening;
            self.publish_leg(id);
        }
    }

    pub fn media_event(&mut self, Event { call: id, what }: Event) {
        match what {
            Happening::TalkStarted(leg) | Happening::TalkEnded(leg) => {
                self.note_talk(leg, matches!(what, Happening::TalkStarted(_)))
            }
            Happening::Heard(leg, quality) => {
                _ = self.legs.get_mut(&leg).map(|leg| leg.heard = Some((self.now, quality)))
            }
            Happening::Denied(leg, cause) => {
                self.note_leg(EventKind::FloorDenied, leg, Some(&format!("cause {cause}")))
            }
            Happening::Revoked(leg, cause) => {
                self.note_leg(EventKind::FloorRevoked, leg, Some(&format!("cause {cause}")))
            }
            Happening::Queue(length) => {
                let Some(queue) = self.queue_mut(id) else { return };
                (queue.before, queue.length) = (std::mem::take(&mut queue.first), length);
            }
            Happening::Waiting(leg) => {
                let Some(queue) = self.queue_mut(id) else { return };
                queue.first.extend((queue.first.len() < queue.length.into()).then_some(leg));
                if !queue.before.contains(&leg) {
                    self.note_leg(EventKind::FloorQueued, leg, None);
                }
            }
            Happening::IgnoresRevoke(leg) => {
                tracing::warn!(
                    call = id.0,
                    leg = leg.0,
                    "removing a client that sends voice despite every Floor Revoke"
                );
                self.leave(leg, LeaveReason::Voluntary);
            }
            Happening::FloorInactive
                if self.calls.get(&id).is_some_and(|call| {
                    self.directory.group(call.group).ends_when_idle() && !self.is_led(call)
                }) =>
            {
                self.end_call(id, ReleaseCause::HangTime);
            }
            Happening::Unreachable(trunk) => self.branch_is_cut_off(id, trunk),
            Happening::BroadcastIdle => self.broadcast_fell_silent(id),
            Happening::Acknowledged(leg, code) => {
                self.session_message_acknowledged(self.session_of(leg), code == 0)
            }
            Happening::VoiceFound(leg, at) => {
                self.presets.relocate(self.session_of(leg), |remote| remote.audio = at)
            }
            Happening::FloorFound(leg, at) => {
                self.presets.relocate(self.session_of(leg), |remote| {
                    remote.floor.iter_mut().for_each(|floor| floor.address = at)
                })
            }
            _ => {}
        }
    }

    fn queue_mut(&mut self, part: CallId) -> Option<&mut Queue> {
        let call = self.calls.get_mut(&self.root_of(part))?;
        Some(call.tally.queues.entry(part).or_default())
    }

    pub(super) fn note_talk(&mut self, id: LegId, talking: bool) {
        let Some((call_id, user)) = self.legs.get(&id).map(|leg| (leg.call, leg.client.user))
        else {
            return;
        };
        tracing::debug!(call = call_id.0, user = %self.directory.user(user).id, talking, "the floor changed");
        self.note_leg(
            if talking { EventKind::FloorGranted } else { EventKind::FloorReleased },
            id,
            None,
        );
        let call = self.call_mut(call_id);
        if talking {
            call.tally.talk_bursts += 1;
            call.talkers.insert(id);
            call.last_talker = Some(user);
            self.timers.set(super::Timer::LastWord(call_id), None);
        } else {
            call.talkers.remove(&id);
        }
    }

    /// Claims the leg's port for its new hosts. True if it had to take another port.
    pub(super) fn move_leg(&mut self, id: LegId, terms: &NegotiatedMedia) -> Result<bool, Refusal> {
        let leg = self.legs.get_mut(&id).ok_or(Refusal::NoSuchCall)?;
        let hosts = terms.remote.hosts();
        let port = self.room.reclaim(leg.part.worker, leg.port, &leg.hosts, &hosts)?;
        leg.hosts = hosts.into();
        Ok(std::mem::replace(&mut leg.port, port) != port)
    }

    pub(super) fn describe(&mut self, id: LegId, terms: NegotiatedMedia) {
        let leg = self.leg_mut(id);
        let (is_new, call, client, preset) =
            (leg.terms.replace(terms).is_none(), leg.call, leg.client, leg.preset);
        let demand = &mut self.call_mut(call).demand;
        *demand = demand.settled_by(&terms);
        if let Some(port) = preset.and_then(|preset| self.unpark(preset)) {
            self.leg_mut(id).port = port;
        }
        self.publish_leg(id);
        if is_new {
            let Call { participants, tally, .. } = self.call_mut(call);
            *participants += 1;
            tally.add(client.user, *participants);
            self.note_leg(EventKind::Joined, id, None);
            self.note_attendance(id);
            self.follow_broadcast(call, client);
        }
    }

    pub(super) fn publish_call(&mut self, id: CallId) {
        let Call { tally, tier, .. } = self.call_mut(id);
        tally.highest = tally.highest.max(*tier);
        let call = &self.calls[&id];
        let group = self.directory.group(call.group);
        let mut spec = CallSpec::new(call.worker.index, call.ssrc);
        spec.expected_legs = self
            .clients
            .affiliated_to(call.group)
            .size_hint()
            .0
            .min(group.max_participants())
            .min(self.room.spread.unwrap_or(usize::MAX));
        spec.floor = group.floor_policy();
        spec.floor.broadcast = call.broadcast;
        (spec.tier, spec.mix) = (call.tier, group.mix);
        spec.initialising = call.setup.is_some() || !call.awaited.is_empty();
        spec.multicast = self.directory.bearer(call.group);
        let root = call.root(id);
        self.publish_branches(id, &spec);
        self.command(root, Change::Open(spec));
    }

    /// What holds for a user's leg in any call.
    pub(super) fn leg_spec(
        &self,
        id: LegId,
        user: UserKey,
        port: u16,
        ssrc: Ssrc,
        terms: NegotiatedMedia,
    ) -> LegSpec {
        let user = self.directory.user(user);
        let NegotiatedMedia { format, payload_type, local_payload_type, dtmf_payload_type, .. } =
            terms;
        let audio = Audio { format, payload_type, local_payload_type, dtmf_payload_type, ssrc };
        let mut spec = LegSpec::new(id, user.id.to_string(), port, terms.remote, audio);
        spec.protection = terms.protection;
        let rights = &mut spec.rights;
        (rights.priority, rights.queueing) = (terms.priority, terms.queueing);
        rights.supervisor = user.may(Permission::SuperviseFloor);
        rights.broadcast = user.may(Permission::Broadcast);
        rights.overrides_broadcast = user.may(Permission::OverrideBroadcast);
        (rights.private, rights.hides_location) =
            (user.private || terms.private, !user.shares_location());
        rights.legacy = user.profile == Profile::Legacy;
        spec
    }

    pub(super) fn publish_leg(&mut self, id: LegId) {
        let Some((leg, call, terms)) = self
            .leg(id)
            .and_then(|(leg, call)| Some((leg, call, leg.terms?)))
            .filter(|_| self.is_seated(id))
        else {
            return;
        };
        let (user, group) = (leg.client.user, self.directory.group(call.group));
        let membership = self.directory.membership(call.group, user).unwrap_or_default();
        let mut spec = self.leg_spec(id, user, leg.port, leg.ssrc, terms);
        spec.alias = leg.alias.as_ref().map(ToString::to_string);
        spec.position = self.position_of(leg.client).map(Position::to_bytes);
        // A merge can bring a leg into a call that wants more protection than it has.
        let (yields, is_unfit) = (self.yields_to_broadcast(leg), !call.demand.admits(&terms));
        (spec.offers, spec.implicit_request) = (leg.offers, terms.implicit_request || leg.resumes);
        (spec.on_bearer, spec.held) = (leg.on_bearer, terms.held || yields || is_unfit);

        let (rights, profile) = (&mut spec.rights, self.directory.user(user));
        rights.tier = self.tier_of_user(user, call.group);
        rights.imminent_peril =
            profile.may(Permission::ImminentPeril) && !group.denies(GroupService::ImminentPeril);
        rights.emergency =
            profile.may(Permission::Emergency) && !group.denies(GroupService::Emergency);
        if self.is_foreign(leg.client) {
            // Each system has checked its own users, so a trunk only sets their limits.
            let is_uplink = self.is_from_home(leg.client, call.group);
            (spec.role, rights.priority) =
                (if is_uplink { Role::Uplink } else { Role::Trunk }, profile.priority);
            (rights.tier, rights.private, spec.implicit_request) = (Tier::Normal, false, false);
            (rights.emergency, rights.imminent_peril) =
                (rights.emergency || is_uplink, rights.imminent_peril || is_uplink);
        }
        let is_audience = call.broadcast && user != call.origin.user && !rights.overrides_broadcast;
        rights.receive_only =
            rights.tier == Tier::Normal && is_audience || membership.receive_only || is_unfit;
        rights.multi_talker = membership.multi_talker
            || spec.role != Role::Member && group.ordinary_membership().multi_talker;
        self.command(leg.part, Change::Join(spec));
        self.leg_mut(id).resumes = false;
    }
}
