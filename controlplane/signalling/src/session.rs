//! The SIP side of one leg or pre-established session, and its session timer (RFC 4028).

use super::{Rejection, Service};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::deadlines::Deadlines;
use talkplane_mcptt::{ClientKey, EmergencyEvent, Indicators, LeaveReason, ReleaseCause};
use talkplane_sip::mcptt::Info;
use talkplane_sip::sdp::Description;
use talkplane_sip::{Dialog, Flow, Incoming, Message, Outgoing, header, mcptt, random_token};

pub(super) enum Phase {
    /// The caller waits for our answer.
    Called(Box<Incoming>),
    /// We wait for the member's.
    Inviting(Flow),
    Established(Box<Dialog>),
}

/// Who keeps a session alive, and how often.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Refresh {
    pub(super) interval: Duration,
    pub(super) by_us: bool,
}

impl Refresh {
    /// When we refresh, or else when we give up on the client doing so (RFC 4028 section 10).
    pub(super) fn due_in(self) -> Duration {
        if self.by_us {
            self.interval / 2
        } else {
            self.interval - (self.interval / 3).min(Duration::from_secs(32))
        }
    }

    /// What a 2xx to our INVITE settles. A client that ignores the extension is refreshed by us.
    pub(super) fn answered(self, success: &Message, shortest: Duration) -> Self {
        let value = success.header("Session-Expires");
        let interval = value
            .and_then(header::seconds)
            .map_or(self.interval, |seconds| Duration::from_secs(seconds.into()));
        let by_us = value
            .and_then(|value| header::parameter(value, "refresher"))
            .is_none_or(|side| !side.eq_ignore_ascii_case("uas"));
        Self { interval: interval.min(self.interval).max(shortest), by_us }
    }

    /// Adds what our 2xx to `request` says of it.
    pub(super) fn state_in(self, response: Message, request: &Message) -> Message {
        let refresher = if self.by_us { "uas" } else { "uac" };
        let response = response.with(
            "Session-Expires",
            format_args!("{};refresher={refresher}", self.interval.as_secs()),
        );
        response.with_each("Require", request.lists("Supported", "timer").then_some("timer"))
    }
}

/// How far a session is in following its media to another node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Move {
    Due,
    Offered,
}

pub(super) struct Session {
    pub(super) phase: Phase,
    pub(super) client: ClientKey,
    /// Its client is a phone, which knows nothing of MCPTT.
    pub(super) is_plain: bool,
    pub(super) tag: String,
    /// The user part of our Contact, which names the call.
    pub(super) identity: String,
    pub(super) refresh: Refresh,
    /// Our INVITE that has no final response yet.
    pub(super) pending: Option<Outgoing>,
    /// Our 2xx has no ACK yet.
    pub(super) unacknowledged: bool,
    /// That 2xx has our offer, so the ACK has the answer.
    pub(super) awaits_answer: bool,
    /// The leg is gone, and a BYE is to be sent as soon as SIP allows one.
    pub(super) ending: bool,
    /// The client has been offered the call's multicast bearer.
    pub(super) announced: bool,
    /// Our last SDP, and its version.
    pub(super) description: Option<(Description, u32)>,
    /// A re-INVITE is to be sent as soon as SIP allows one.
    pub(super) stale: bool,
    pub(super) moving: Option<Move>,
    /// Its re-INVITE only tells of another control node, which a client behind NAT may never hear.
    pub(super) is_courtesy: bool,
    /// The change of priority that it is to tell of.
    pub(super) news: Option<Arc<EmergencyEvent>>,
    /// What the client's unanswered request said of priority.
    pub(super) asked: Indicators,
    /// An INFO that waits for the ACK.
    pub(super) follow_up: Option<Info>,
    /// It is to tell of the call's new group.
    pub(super) regrouped: bool,
    /// What a partner refused its call with.
    pub(super) refusal: Option<Rejection>,
    /// Why it ends, for the BYE.
    pub(super) reason: Option<ReleaseCause>,
}

impl Session {
    pub(super) fn new(phase: Phase, client: ClientKey, identity: String, refresh: Refresh) -> Self {
        let tag = random_token();
        Self {
            phase,
            client,
            is_plain: false,
            tag,
            identity,
            refresh,
            pending: None,
            unacknowledged: false,
            awaits_answer: false,
            ending: false,
            announced: false,
            description: None,
            stale: false,
            moving: None,
            is_courtesy: false,
            news: None,
            asked: Indicators::default(),
            follow_up: None,
            regrouped: false,
            refusal: None,
            reason: None,
        }
    }

    pub(super) fn contact(&self, flow: Flow) -> String {
        format!("<{}>{};isfocus", flow.contact_uri(&self.identity), mcptt::FEATURE_TAGS)
    }

    /// The text of our SDP. Its version rises only when it changes (RFC 3264 section 8).
    pub(super) fn describe(&mut self, leg: LegId, description: Description) -> String {
        let version = self
            .description
            .as_ref()
            .map_or(1, |(last, version)| version + u32::from(*last != description));
        let origin = description.audio.as_ref().map_or([0; 4].into(), |audio| audio.address.ip());
        let text = description.to_text(origin, leg.0, version, None);
        self.description = Some((description, version));
        text
    }
}

#[derive(Default)]
pub(super) struct Sessions {
    by_leg: HashMap<LegId, Session>,
    by_tag: HashMap<String, LegId>,
    /// Callers that wait for an answer, by Call-ID, since a CANCEL has no tag.
    waiting: HashMap<String, LegId>,
    pub(super) deadlines: Deadlines<LegId>,
    /// When to see whether each is still alive.
    pub(super) probes: Deadlines<LegId>,
    /// Those that may have changed since they were stored.
    pub(super) touched: BTreeSet<LegId>,
}

impl Sessions {
    pub(super) fn insert(&mut self, leg: LegId, session: Session) {
        if let Phase::Called(invite) = &session.phase {
            self.waiting.insert(call_id(invite).into(), leg);
        }
        self.touched.insert(leg);
        self.by_tag.insert(session.tag.clone(), leg);
        self.by_leg.insert(leg, session);
    }

    pub(super) fn remove(&mut self, leg: LegId) -> Option<Session> {
        self.deadlines.set(leg, None);
        self.probes.set(leg, None);
        self.remove_keeping_timer(leg)
    }

    /// For a session that is put back.
    pub(super) fn remove_keeping_timer(&mut self, leg: LegId) -> Option<Session> {
        let session = self.by_leg.remove(&leg)?;
        self.touched.insert(leg);
        self.by_tag.remove(&session.tag);
        if let Phase::Called(invite) = &session.phase {
            self.waiting.remove(call_id(invite));
        }
        Some(session)
    }

    pub(super) fn get(&mut self, leg: LegId) -> Option<&mut Session> {
        self.by_leg.get_mut(&leg).inspect(|_| _ = self.touched.insert(leg))
    }

    pub(super) fn peek(&self, leg: LegId) -> Option<&Session> {
        self.by_leg.get(&leg)
    }

    pub(super) fn by_tag(&self, tag: &str) -> Option<LegId> {
        self.by_tag.get(tag).copied()
    }

    pub(super) fn cancelled_by(&self, cancel: &Incoming) -> Option<LegId> {
        let leg = *self.waiting.get(call_id(cancel))?;
        matches!(&self.by_leg.get(&leg)?.phase, Phase::Called(invite) if cancel.cancels(invite))
            .then_some(leg)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_leg.is_empty()
    }

    pub(super) fn restart_timer(&mut self, leg: LegId, now: Instant) {
        let deadline = self.get(leg).map(|session| now + session.refresh.due_in());
        self.deadlines.set(leg, deadline);
    }
}

fn call_id(request: &Incoming) -> &str {
    request.message.header("Call-ID").unwrap_or_default()
}

impl Service {
    /// The session timer for a client's INVITE or UPDATE (RFC 4028 section 9).
    pub(super) fn refresh_for(&self, request: &Message) -> Result<Refresh, Rejection> {
        let time = |name| {
            let seconds = request.header(name).map(|value| {
                header::seconds(value).ok_or(Rejection::new(
                    400,
                    format!("the {name} header is not a number of seconds"),
                ))
            });
            Ok::<_, Rejection>(
                seconds.transpose()?.map(|seconds| Duration::from_secs(seconds.into())),
            )
        };
        let (wanted, theirs) = (time("Session-Expires")?, time("Min-SE")?.unwrap_or_default());
        let (usual, shortest) = (self.settings.session_expires, self.settings.min_session_expires);
        let supported = request.lists("Supported", "timer") || request.lists("Require", "timer");
        if supported && wanted.is_some_and(|wanted| wanted < shortest) {
            return Err(Rejection::new(422, "the session interval is too short")
                .with("Min-SE", shortest.as_secs()));
        }
        let refresher = request
            .header("Session-Expires")
            .and_then(|value| header::parameter(value, "refresher"));
        let by_us = !supported || refresher.is_some_and(|side| side.eq_ignore_ascii_case("uas"));
        Ok(Refresh {
            interval: wanted.unwrap_or(usual).min(usual).max(theirs).max(shortest),
            by_us,
        })
    }

    pub(super) fn session_timer(&mut self, leg: LegId) {
        match self.sessions.get(leg) {
            Some(session @ Session { phase: Phase::Established(_), .. })
                if session.refresh.by_us || session.stale =>
            {
                self.reinvite(leg)
            }
            // A user who lets it ring has chosen not to take part.
            Some(Session { phase: Phase::Inviting(_), .. })
                if self.system.leg(leg).is_some_and(|(leg, _)| leg.rings) =>
            {
                self.system.leave(leg, LeaveReason::Voluntary)
            }
            _ => self.system.leave(leg, LeaveReason::Lost),
        }
    }
}
