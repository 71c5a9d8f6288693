//! The SIP side of each leg and pre-established session.

use super::Context;
use super::offer_answer::{Exchange, OfferAnswer, Reoffer};
use super::session_timer::SessionTimer;
use crate::contact;
use crate::rejection::Rejection;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Instant;
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::deadlines::Deadlines;
use talkplane_mcptt::{Acceptance, ClientKey, Indicators, Refusal};
use talkplane_sip::mcptt::{FEATURE_TAGS, Info};
use talkplane_sip::quota::Charge;
use talkplane_sip::sdp::KeyManagement;
use talkplane_sip::{Dialog, Flow, Incoming};

/// A fault in a session's signalling, for which we end it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Failure {
    NoAck,
    NotRefreshed,
    NoResponse,
    UnusableAnswer,
}

/// What waits while a caller reserves its resources.
#[derive(Default)]
pub(crate) struct Reservation {
    /// How the procedures have accepted the caller, once they have.
    pub(crate) acceptance: Option<Acceptance>,
}

/// The wait for a client whose connection has ended with the server's last run.
#[derive(Clone, Copy)]
pub(crate) struct Reconnection {
    pub(crate) until: Instant,
    /// The connection that has ended.
    pub(crate) flow: Flow,
    pub(crate) is_behind_nat: bool,
}

/// One SIP session.
pub(crate) struct Session {
    pub(crate) client: ClientKey,
    /// Our tag in the dialog.
    pub(crate) tag: String,
    /// The user part of our Contact, which names the call.
    pub(crate) identity: String,
    /// Whether its client is a phone, which knows nothing of MCPTT.
    pub(crate) is_plain: bool,
    /// Whether we say that we are the call's focus, which we are not to another vendor's controlling function.
    pub(crate) is_focus: bool,
    /// Whether its dialog is a SIPS one.
    pub(crate) is_sips: bool,
    pub(crate) timer: SessionTimer,
    /// The dialog, once the first INVITE has had a 2xx.
    pub(crate) dialog: Option<Box<Dialog>>,
    pub(crate) offer_answer: OfferAnswer,
    /// Whether the client has been offered the call's multicast bearer.
    pub(crate) knows_bearer: bool,
    /// The MIKEY message of its bearer's MSCCK, until its client has taken the MuSiK.
    pub(crate) subchannel_key: Option<Box<[u8]>>,
    /// What the client's unanswered request said of priority.
    pub(crate) asked: Indicators,
    /// The RSeq of our reliable provisional response, if the client has had one.
    pub(crate) rseq: Option<u32>,
    /// The wait for its caller's resources, while that lasts.
    pub(crate) reservation: Option<Box<Reservation>>,
    pub(crate) reconnection: Option<Box<Reconnection>>,
    /// An INFO that waits for the ACK.
    pub(crate) follow_up: Option<Box<Info>>,
    /// The refusal from further on that its caller is to be given.
    pub(crate) relayed_refusal: Option<Box<Rejection>>,
    /// The key of the private call that its client has made, for the party that has yet to get it.
    pub(crate) key_management: Option<Box<KeyManagement>>,
    /// Why the procedures have released it. A BYE is then sent as soon as SIP allows one.
    pub(crate) release: Option<Refusal>,
    /// What has gone wrong in its signalling, if that is why it ends.
    pub(crate) failure: Option<Failure>,
    /// What it counts for in its user's quota, if the user has asked for it or has made it large.
    pub(crate) charge: Option<Charge>,
}

impl Session {
    pub(crate) fn new(
        client: ClientKey,
        tag: String,
        identity: String,
        timer: SessionTimer,
        offer_answer: OfferAnswer,
    ) -> Self {
        Self {
            client,
            tag,
            identity,
            is_plain: false,
            is_focus: true,
            is_sips: false,
            timer,
            dialog: None,
            offer_answer,
            knows_bearer: false,
            subchannel_key: None,
            asked: Indicators::default(),
            rseq: None,
            reservation: None,
            reconnection: None,
            follow_up: None,
            relayed_refusal: None,
            key_management: None,
            release: None,
            failure: None,
            charge: None,
        }
    }

    /// Our Contact header in this session.
    pub(crate) fn contact(&self, cx: &Context, flow: Flow) -> String {
        let uri = contact::uri(cx, self.client, flow, &self.identity, self.is_sips);
        format!("<{uri}>{FEATURE_TAGS}{}", if self.is_focus { ";isfocus" } else { "" })
    }

    /// The client's INVITE, while it waits for our final response.
    pub(crate) fn waiting_invite(&self) -> Option<&Incoming> {
        match self.offer_answer.exchange() {
            Exchange::Called { invite, .. } => Some(invite),
            _ => None,
        }
    }
}

/// Every session, and its timers.
#[derive(Default)]
pub(crate) struct Sessions {
    by_id: BTreeMap<LegId, Box<Session>>,
    by_tag: BTreeMap<String, LegId>,
    /// The callers that wait for an answer, by Call-ID, since a CANCEL has no tag.
    waiting: HashMap<String, LegId>,
    /// When each is to be refreshed, or given up.
    deadlines: Deadlines<LegId>,
    /// When to see whether each is still alive.
    probes: Deadlines<LegId>,
    /// The sessions whose offers wait for their turn, because many were due at once.
    postponed: VecDeque<LegId>,
    /// How many more offers are sent at once in the present step.
    offers_left: usize,
    /// The sessions that may have changed since they were stored.
    changed: BTreeSet<LegId>,
}

impl Sessions {
    pub(crate) fn insert(&mut self, id: LegId, session: Session) {
        if let Some(invite) = session.waiting_invite() {
            self.waiting.insert(call_id(invite).into(), id);
        }
        self.changed.insert(id);
        self.by_tag.insert(session.tag.clone(), id);
        self.by_id.insert(id, Box::new(session));
    }

    pub(crate) fn remove(&mut self, id: LegId) -> Option<Session> {
        let session = self.by_id.remove(&id)?;
        self.deadlines.set(id, None);
        self.probes.set(id, None);
        self.changed.insert(id);
        self.by_tag.remove(&session.tag);
        if let Some(invite) = session.waiting_invite() {
            self.waiting.remove(call_id(invite));
        }
        Some(*session)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = LegId> {
        self.by_id.keys().copied()
    }

    pub(crate) fn get(&self, id: LegId) -> Option<&Session> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub(crate) fn get_mut(&mut self, id: LegId) -> Option<&mut Session> {
        self.by_id.get_mut(&id).map(Box::as_mut).inspect(|_| _ = self.changed.insert(id))
    }

    /// Notes the ACK for a session's 2xx, which changes nothing that is stored. Returns the offer that it answers.
    pub(crate) fn acknowledge(&mut self, id: LegId) -> Option<Reoffer> {
        self.by_id.get_mut(&id)?.offer_answer.acknowledged()
    }

    pub(crate) fn dialog(&self, id: LegId) -> Option<&Dialog> {
        self.get(id)?.dialog.as_deref()
    }

    pub(crate) fn dialog_mut(&mut self, id: LegId) -> Option<&mut Dialog> {
        self.get_mut(id)?.dialog.as_deref_mut()
    }

    /// The session in whose dialog we have this tag.
    pub(crate) fn with_tag(&self, tag: &str) -> Option<LegId> {
        self.by_tag.get(tag).copied()
    }

    /// The session whose first INVITE a CANCEL is for.
    pub(crate) fn cancelled_by(&self, cancel: &Incoming) -> Option<LegId> {
        let id = *self.waiting.get(call_id(cancel))?;
        cancel.cancels(self.get(id)?.waiting_invite()?).then_some(id)
    }

    /// Begins the dialog of a caller that is about to get its 2xx. Returns its INVITE, if that still waits.
    pub(crate) fn establish(&mut self, id: LegId) -> Option<Box<Incoming>> {
        let session = self.get_mut(id)?;
        let invite = session.offer_answer.accept_first()?;
        session.dialog = Some(Box::new(Dialog::answering(&invite, &session.tag)));
        self.waiting.remove(call_id(&invite));
        Some(invite)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Sets when a session is next refreshed or given up, or with `None` that it is not.
    pub(crate) fn set_deadline(&mut self, id: LegId, deadline: impl Into<Option<Instant>>) {
        self.deadlines.set(id, deadline);
    }

    /// Starts a session's timer afresh.
    pub(crate) fn restart_timer(&mut self, id: LegId, now: Instant) {
        let deadline = self.get(id).map(|session| now + session.timer.due_in());
        self.deadlines.set(id, deadline);
    }

    pub(crate) fn next_overdue(&mut self, now: Instant) -> Option<LegId> {
        self.deadlines.next_due(now)
    }

    /// Sets when to see whether a session is still alive.
    pub(crate) fn set_probe(&mut self, id: LegId, at: Option<Instant>) {
        self.probes.set(id, at);
    }

    pub(crate) fn next_to_probe(&mut self, now: Instant) -> Option<LegId> {
        self.probes.next_due(now)
    }

    /// Sets how many offers are sent at once from now on.
    pub(crate) fn allow_offers(&mut self, count: usize) {
        self.offers_left = count;
    }

    /// Whether one more offer may be sent at once.
    pub(crate) fn take_turn_to_offer(&mut self) -> bool {
        self.offers_left.checked_sub(1).inspect(|left| self.offers_left = *left).is_some()
    }

    /// Has [`Self::next_postponed`] give a session in its turn.
    pub(crate) fn postpone_offer(&mut self, id: LegId, is_urgent: bool) {
        if is_urgent { self.postponed.push_front(id) } else { self.postponed.push_back(id) }
    }

    pub(crate) fn next_postponed(&mut self) -> Option<LegId> {
        self.postponed.pop_front()
    }

    pub(crate) fn timers(&self) -> usize {
        self.deadlines.len() + self.probes.len()
    }

    pub(crate) fn mark_changed(&mut self, id: LegId) {
        self.changed.insert(id);
    }

    /// Takes the sessions that may have changed since this was last called.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<LegId> {
        std::mem::take(&mut self.changed)
    }
}

fn call_id(request: &Incoming) -> &str {
    request.message.header("Call-ID").unwrap_or_default()
}
