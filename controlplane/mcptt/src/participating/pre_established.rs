//! Pre-established sessions (TS 24.379 clause 8, TS 24.380 9.3).
//!
//! A session has a port, which it lends to one call's leg at a time. Connect and Disconnect tell its client
//! when that begins and ends.

use crate::effect::{Acceptance, Effect};
use crate::media::NegotiatedMedia;
use crate::outbox::{Outbox, Timer};
use crate::placement::{Placement, Planner, PortClaim};
use crate::refusal::{Refusal, ReleaseCause};
use crate::stored::SavedPreEstablished;
use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;
use talkplane_dataplane::table::{
    Audio, CallId, Change, LegId, LegSpec, PrivateSession, Remote, SessionMessage, SessionStep,
    Ssrc,
};
use talkplane_directory::{ClientKey, Directory, GroupKey, Permission, Profile, User};

/// How long a Connect or Disconnect waits for its acknowledgement (T55, T56).
const ACKNOWLEDGEMENT_TIMEOUT: Duration = Duration::from_secs(2);
/// How often it is sent (C55, C56).
const TRANSMISSIONS: u8 = 3;
const SESSIONS_PER_CLIENT: usize = 8;
const SESSION_PREFIX: &str = "mcptt-call-";

/// The user part of a call's session identity (TS 24.379 4.5).
pub fn session_name(call: CallId) -> String {
    format!("{SESSION_PREFIX}{}", call.0)
}

/// The call that a [`session_name`] stands for, whether or not it still runs.
pub fn call_named(name: &str) -> Option<CallId> {
    name.strip_prefix(SESSION_PREFIX)?.parse().ok().map(CallId)
}

/// What the data plane is told of a user's leg in any call.
pub(crate) fn user_leg_spec(
    id: LegId,
    user: &User,
    port: u16,
    ssrc: Ssrc,
    media: &NegotiatedMedia,
) -> LegSpec {
    let NegotiatedMedia { format, payload_type, local_payload_type, dtmf_payload_type, .. } =
        *media;
    let audio = Audio { format, payload_type, local_payload_type, dtmf_payload_type, ssrc };
    let mut spec = LegSpec::new(id, user.id.to_string(), port, media.remote, audio);
    spec.alternatives = media.alternatives;
    spec.mode_sets = media.mode_sets;
    spec.protection = media.protection;
    spec.floor_numbering = media.keying.numbering;
    let rights = &mut spec.rights;
    rights.priority = media.priority;
    rights.queueing = media.queueing;
    rights.supervisor = user.may(Permission::SuperviseFloor);
    rights.broadcast = user.may(Permission::Broadcast);
    rights.overrides_broadcast = user.may(Permission::OverrideBroadcast);
    rights.private = user.private || media.private;
    rights.hides_location = !user.shares_location();
    rights.legacy = is_legacy(user, media);
    spec
}

/// Whether a client takes only what Release 13 has. Its user's profile may have changed since its session began.
fn is_legacy(user: &User, media: &NegotiatedMedia) -> bool {
    media.legacy || user.profile == Profile::Legacy
}

/// What became of a Connect.
#[expect(clippy::large_enum_variant, reason = "it is returned, and never kept")]
pub(crate) enum Acknowledgement {
    /// The client has taken the call, with this media.
    Accepted(LegId, NegotiatedMedia),
    Declined(LegId),
}

/// A Connect or Disconnect that is not acknowledged yet.
struct Pending {
    message: SessionMessage,
    /// What the message says of its call, if that is a private one.
    private: Option<PrivateSession>,
    transmissions: u8,
}

struct Session {
    client: ClientKey,
    ssrc: Ssrc,
    /// Where its SDP put it.
    stated: Remote,
    /// Its media, with the addresses as they were last latched, so that a NAT need not be found out again.
    media: NegotiatedMedia,
    offers: u32,
    /// The call and the leg that it carries.
    leg: Option<(CallId, LegId)>,
    /// The call that its client was last connected to, if a merge has moved it on from there.
    first_call: Option<CallId>,
    pending: Option<Pending>,
}

/// Every pre-established session.
#[derive(Default)]
pub(crate) struct PreEstablishedSessions {
    all: HashMap<LegId, Session>,
    by_client: BTreeSet<(ClientKey, LegId)>,
}

/// The sessions themselves.
impl PreEstablishedSessions {
    /// Sets a session up. Clients that have the same first `group` will call each other, and get one worker.
    pub(crate) fn establish(
        &mut self,
        client: ClientKey,
        group: Option<GroupKey>,
        media: NegotiatedMedia,
        placement: &mut Placement,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<LegId, Refusal> {
        if self.of(client).count() >= SESSIONS_PER_CLIENT {
            return Err(Refusal::TooManyCalls);
        }
        let affinity = BuildHasherDefault::<DefaultHasher>::new().hash_one(group);
        let hosts = media.remote.hosts();
        let worker = Planner::new(placement, out.now()).session(affinity, &hosts)?;

        let id = LegId(out.next_id());
        placement.add_session(id, worker, &hosts, out)?;
        let (ssrc, stated) = (Ssrc(rand::random()), media.remote);
        self.insert(
            id,
            Session {
                client,
                ssrc,
                stated,
                media,
                offers: 0,
                leg: None,
                first_call: None,
                pending: None,
            },
        );
        self.make_idle(id, placement, directory, out);
        out.effect(Effect::Accept(id, Acceptance::Started));
        Ok(id)
    }

    /// Ends a session that carries no leg.
    pub(crate) fn end(&mut self, id: LegId, placement: &mut Placement, out: &mut Outbox) {
        let Some(session) = self.all.remove(&id) else { return };
        self.by_client.remove(&(session.client, id));
        out.stop(Timer::SessionMessage(id));
        placement.remove_session(id, out);
        out.effect(Effect::Release(id, Refusal::Superseded));
    }

    pub(crate) fn contains(&self, id: LegId) -> bool {
        self.all.contains_key(&id)
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn ids(&self) -> Vec<LegId> {
        self.by_client.iter().map(|(_, id)| *id).collect()
    }

    /// A client's sessions, oldest first.
    pub(crate) fn of(&self, client: ClientKey) -> impl Iterator<Item = LegId> + use<'_> {
        self.by_client.range((client, LegId(0))..=(client, LegId(u64::MAX))).map(|(_, id)| *id)
    }

    /// A session's client, our SSRC in it, and its media.
    pub(crate) fn get(&self, id: LegId) -> Option<(ClientKey, Ssrc, NegotiatedMedia)> {
        self.all.get(&id).map(|session| (session.client, session.ssrc, session.media))
    }

    /// The leg that a session carries.
    pub(crate) fn leg(&self, id: LegId) -> Option<LegId> {
        self.all.get(&id)?.leg.map(|(_, leg)| leg)
    }

    /// A client's sessions that could take a call now, each with its media.
    pub(crate) fn available<'a>(
        &'a self,
        client: ClientKey,
        placement: &'a Placement,
    ) -> impl Iterator<Item = (LegId, &'a NegotiatedMedia)> {
        self.of(client).filter_map(|id| {
            let session = &self.all[&id];
            let is_busy = session.leg.is_some() || session.pending.is_some();
            (!is_busy && !placement.is_migrating(id)).then_some((id, &session.media))
        })
    }

    /// Puts a session in its worker's idle call, or describes it there anew.
    pub(crate) fn make_idle(
        &self,
        id: LegId,
        placement: &mut Placement,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let Some((session, claim)) = self.all.get(&id).zip(placement.claim(id)) else { return };
        let user = directory.user(session.client.user);
        let mut spec = user_leg_spec(id, user, claim.port, session.ssrc, &session.media);
        spec.offers = session.offers;
        spec.rights.receive_only = true;
        placement.make_idle(spec, out);
    }

    /// Takes on the media of the client's new offer. True if that took another port.
    pub(crate) fn take_offer(
        &mut self,
        id: LegId,
        media: NegotiatedMedia,
        placement: &mut Placement,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<bool, Refusal> {
        let session = self.all.get_mut(&id).ok_or(Refusal::NoSuchCall)?;
        let has_moved = placement.set_hosts(id, &media.remote.hosts())?;
        session.media = media;
        session.stated = media.remote;
        session.offers += 1;
        if placement.is_idle(id) {
            self.make_idle(id, placement, directory, out);
        }
        Ok(has_moved)
    }

    /// Takes on the media of the client's answer, as [`Self::take_offer`] does.
    ///
    /// An answer that changes no address does not undo what was learnt of a NAT.
    pub(crate) fn take_answer(
        &mut self,
        id: LegId,
        mut media: NegotiatedMedia,
        placement: &mut Placement,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<bool, Refusal> {
        let (known, stated) = (self.all.get(&id).ok_or(Refusal::NoSuchCall)?, media.remote);
        if stated == known.stated {
            media.remote = known.media.remote;
        }
        let has_moved = self.take_offer(id, media, placement, directory, out)?;
        self.all.entry(id).and_modify(|session| session.stated = stated);
        Ok(has_moved)
    }

    /// Notes where a worker has found a session's client, behind NAT.
    pub(crate) fn latch(&mut self, id: LegId, edit: impl FnOnce(&mut Remote)) {
        if let Some(Session { media, .. }) = self.all.get_mut(&id) {
            edit(&mut media.remote);
            tracing::debug!(session = id.0, at = ?media.remote, "a pre-established session was found behind NAT");
        }
    }

    /// What a cluster stores of a session.
    pub(crate) fn saved(&self, id: LegId, placement: &Placement) -> Option<SavedPreEstablished> {
        let (&Session { stated, ssrc, media, offers, first_call, .. }, claim) =
            (self.all.get(&id)?, placement.claim(id)?);
        Some(SavedPreEstablished {
            idle_call: placement.idle_call(claim.worker),
            port: claim.port,
            hosts: (*claim.hosts).try_into().ok()?,
            stated,
            ssrc,
            media,
            offers,
            first_call,
        })
    }

    /// Takes a stored session up, as an idle one. False if its port or its node is gone.
    pub(crate) fn restore(
        &mut self,
        id: LegId,
        client: ClientKey,
        saved: SavedPreEstablished,
        placement: &mut Placement,
    ) -> bool {
        let SavedPreEstablished { idle_call, port, hosts, stated, ssrc, media, offers, first_call } =
            saved;
        let claim = PortClaim { worker: idle_call.worker, port, hosts: hosts.into() };
        let is_placed = placement.restore_session(id, idle_call.id, claim);
        if is_placed {
            self.insert(
                id,
                Session {
                    client,
                    ssrc,
                    stated,
                    media,
                    offers,
                    leg: None,
                    first_call,
                    pending: None,
                },
            );
        }
        is_placed
    }

    fn insert(&mut self, id: LegId, session: Session) {
        self.by_client.insert((session.client, id));
        self.all.insert(id, session);
    }
}

/// Connect and Disconnect.
impl PreEstablishedSessions {
    /// Lends a session to a call's leg.
    pub(crate) fn attach(&mut self, id: LegId, call: CallId, leg: LegId) {
        if let Some(session) = self.all.get_mut(&id) {
            (session.leg, session.pending) = (Some((call, leg)), None);
        }
    }

    /// Follows a session's leg into the call that a merge has moved it to. Its client keeps the first call's identity.
    pub(crate) fn transfer(&mut self, id: LegId, to: CallId) {
        if let Some(Session { leg: Some((call, _)), first_call, .. }) = self.all.get_mut(&id) {
            first_call.get_or_insert(std::mem::replace(call, to));
        }
    }

    /// The call by whose identity a session's client knows the one that it is in, if that is another.
    pub(crate) fn first_call(&self, id: LegId) -> Option<CallId> {
        self.all.get(&id)?.first_call
    }

    /// Takes a session back from its leg, and returns the Disconnect to send.
    pub(crate) fn detach(
        &mut self,
        id: LegId,
        cause: Option<ReleaseCause>,
        placement: &mut Placement,
        directory: &Directory,
        out: &mut Outbox,
    ) -> Option<SessionStep> {
        let session = self.all.get_mut(&id)?;
        session.leg = None;
        // A Release 13 client drops a message that has a Reason Cause.
        let is_legacy = is_legacy(directory.user(session.client.user), &session.media);
        self.make_idle(id, placement, directory, out);
        Some(SessionStep::Disconnect(cause.and_then(reason_cause).filter(|_| !is_legacy)))
    }

    /// Sends a Connect or Disconnect, and repeats it until it is acknowledged.
    pub(crate) fn tell(
        &mut self,
        id: LegId,
        message: SessionMessage,
        private: Option<PrivateSession>,
        placement: &Placement,
        out: &mut Outbox,
    ) {
        if let Some(session) = self.all.get_mut(&id) {
            session.first_call.take_if(|_| matches!(message.step, SessionStep::Disconnect(_)));
            session.pending = Some(Pending { message, private, transmissions: 0 });
            self.retransmit(id, placement, out);
        }
    }

    /// Sends the message again, or gives up. Then it returns the leg whose client has not been reached.
    pub(crate) fn retransmit(
        &mut self,
        id: LegId,
        placement: &Placement,
        out: &mut Outbox,
    ) -> Option<LegId> {
        let session = self.all.get_mut(&id)?;
        let pending = session.pending.as_mut()?;
        if pending.transmissions == TRANSMISSIONS {
            session.pending = None;
            return self.leg(id);
        }
        pending.transmissions += 1;
        out.start(Timer::SessionMessage(id), ACKNOWLEDGEMENT_TIMEOUT);
        self.transmit(id, placement, out);
        None
    }

    /// Sends the message that is not acknowledged yet, if a worker has the session.
    pub(crate) fn transmit(&self, id: LegId, placement: &Placement, out: &mut Outbox) {
        let Some(Session { leg, pending: Some(pending), .. }) = self.all.get(&id) else { return };
        if placement.is_migrating(id) {
            return;
        }
        let idle = placement.idle_segment(id).map(|segment| (segment, id));
        let busy = || leg.map(|(call, leg)| (placement.segment_of(call, leg), leg));
        if let Some((segment, leg)) = idle.or_else(busy) {
            let change = match pending.private.clone() {
                Some(private) => Change::TellPrivate(leg, pending.message.clone(), private),
                None => Change::Tell(leg, pending.message.clone()),
            };
            segment.command(change, out);
        }
    }

    /// Takes the client's acknowledgement. Returns what that means for the session's leg, if it has one.
    pub(crate) fn acknowledged(
        &mut self,
        id: LegId,
        is_accepted: bool,
        out: &mut Outbox,
    ) -> Option<Acknowledgement> {
        let session = self.all.get_mut(&id)?;
        session.pending.take()?;
        let idle = session.leg.is_none();
        tracing::debug!(
            session = id.0,
            accepted = is_accepted,
            idle,
            "a session message was acknowledged"
        );
        out.stop(Timer::SessionMessage(id));
        let (_, leg) = session.leg?;
        let media = NegotiatedMedia { implicit_request: false, ..session.media };
        Some(if is_accepted {
            Acknowledgement::Accepted(leg, media)
        } else {
            Acknowledgement::Declined(leg)
        })
    }
}

/// The Reason Cause of a Disconnect (TS 24.380 8.3.3).
fn reason_cause(cause: ReleaseCause) -> Option<u16> {
    match cause {
        ReleaseCause::HangTime => Some(4),
        ReleaseCause::TooFew => Some(5),
        ReleaseCause::TooFewAffiliated => Some(6),
        ReleaseCause::TooLong => Some(7),
        _ => None,
    }
}
