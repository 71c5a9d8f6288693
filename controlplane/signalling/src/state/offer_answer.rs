//! Offer and answer in one session, as a state machine (RFC 3264, RFC 6337).
//!
//! ```text
//!  client's INVITE                 our 2xx                      ACK
//!  ---------------> Called ----------------> Answered or Offered ----> Stable
//!                                                     ^                 | ^ |
//!                                                     '-- re-INVITE ----' | |
//!  our INVITE                      2xx                                    | | our re-INVITE
//!  ---------------> Inviting ---------------------------------------------+ v
//!                                                    final response '-- Reoffering
//! ```
//!
//! One exchange runs at a time. A change that comes meanwhile is noted as due, and offered from `Stable`.

use std::sync::Arc;
use talkplane_dataplane::table::LegId;
use talkplane_mcptt::EmergencyEvent;
use talkplane_sip::sdp::Description;
use talkplane_sip::{Flow, Incoming, Outgoing};

/// What a new offer of ours is for. One that says nothing refreshes the session, or gives it a new port.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reoffer {
    /// Whether the session has migrated to another node, and so needs keys that have never been used.
    pub(crate) migrates: bool,
    /// The change of call priority to tell of.
    pub(crate) priority: Option<Arc<EmergencyEvent>>,
    /// Whether to tell of the call's new group.
    pub(crate) is_regrouped: bool,
    /// Whether the client has registered from a new place, so that its media may come from new ports too.
    pub(crate) follows_client: bool,
    /// Whether it only names another control node, which a client behind NAT may never hear.
    pub(crate) is_optional: bool,
}

impl Reoffer {
    /// One offer that serves for this and a later one.
    fn merged(self, later: Self) -> Self {
        Self {
            migrates: self.migrates || later.migrates,
            priority: later.priority.or(self.priority),
            is_regrouped: self.is_regrouped || later.is_regrouped,
            follows_client: self.follows_client || later.follows_client,
            is_optional: self.is_optional && later.is_optional,
        }
    }
}

/// Where a session is in its exchange of offer and answer.
#[derive(Debug)]
pub(crate) enum Exchange {
    /// The client's first INVITE waits for our final response.
    Called { invite: Box<Incoming>, has_offer: bool },
    /// Our first INVITE, with our offer, waits for the client's final response.
    Inviting { flow: Flow, invite: Outgoing, offer: Reoffer },
    /// Our 2xx had our answer, and waits for its ACK.
    Answered,
    /// Our 2xx had our offer, and its ACK will have the answer.
    Offered(Reoffer),
    /// No exchange is under way.
    Stable,
    /// Our re-INVITE waits for its final response.
    Reoffering(Reoffer),
}

/// One session's exchanges, and our SDP.
pub(crate) struct OfferAnswer {
    exchange: Exchange,
    /// The offer to make as soon as the exchange is stable.
    due: Option<Reoffer>,
    /// Our last SDP, and its version.
    local: Option<(Description, u32)>,
}

impl OfferAnswer {
    /// A session in this exchange, of which we have said `local` so far.
    pub(crate) fn new(exchange: Exchange, local: Option<(Description, u32)>) -> Self {
        Self { exchange, due: None, local }
    }

    pub(crate) fn exchange(&self) -> &Exchange {
        &self.exchange
    }

    /// Our last SDP, and its version.
    pub(crate) fn local(&self) -> Option<&(Description, u32)> {
        self.local.as_ref()
    }

    /// Makes an SDP our last, and returns its text. Its version rises only if it differs (RFC 3264 section 8).
    pub(crate) fn describe(&mut self, session: LegId, description: Description) -> String {
        let next = |(last, version): &(Description, u32)| version + u32::from(*last != description);
        let version = self.local.as_ref().map_or(1, next);
        let origin = description.audio.as_ref().map_or([0; 4].into(), |audio| audio.address.ip());
        let text = description.to_text(origin, session.0, version, None);
        self.local = Some((description, version));
        text
    }

    /// Whether an INVITE of ours is unanswered, so that the client's own would cross it (RFC 3261 14.2).
    pub(crate) fn is_inviting(&self) -> bool {
        matches!(self.exchange, Exchange::Inviting { .. } | Exchange::Reoffering(_))
    }

    /// Whether our 2xx has no ACK yet. No BYE or INFO may overtake it (RFC 3261 section 15).
    pub(crate) fn awaits_ack(&self) -> bool {
        matches!(self.exchange, Exchange::Answered | Exchange::Offered(_))
    }

    /// The offer that is due, if any.
    pub(crate) fn due(&self) -> Option<&Reoffer> {
        self.due.as_ref()
    }

    /// Has an offer made as soon as SIP allows.
    pub(crate) fn request_offer(&mut self, offer: Reoffer) {
        self.due = Some(match self.due.take() {
            Some(earlier) => earlier.merged(offer),
            None => offer,
        });
    }

    /// Has an offer that the client asked to get later made again, with whatever is due since.
    pub(crate) fn retry(&mut self, offer: Reoffer) {
        let later = self.due.replace(offer);
        later.into_iter().for_each(|later| self.request_offer(later));
    }

    /// Event: our first INVITE has been sent again, with credentials.
    pub(crate) fn resent(&mut self, again: Outgoing) {
        if let Exchange::Inviting { invite, .. } = &mut self.exchange {
            *invite = again;
        }
    }

    /// Event: we answer the client's first INVITE with a 2xx. Returns that INVITE, if it still waits.
    pub(crate) fn accept_first(&mut self) -> Option<Box<Incoming>> {
        let next = match self.exchange {
            Exchange::Called { has_offer: true, .. } => Exchange::Answered,
            Exchange::Called { has_offer: false, .. } => Exchange::Offered(Reoffer::default()),
            _ => return None,
        };
        match std::mem::replace(&mut self.exchange, next) {
            Exchange::Called { invite, .. } => Some(invite),
            _ => None,
        }
    }

    /// Event: we answer the client's re-INVITE with a 2xx that has our answer.
    pub(crate) fn answer_reinvite(&mut self) {
        self.exchange = Exchange::Answered;
    }

    /// Event: we answer the client's re-INVITE with a 2xx that has our offer. True if that is to carry out a
    /// migration that was due.
    pub(crate) fn offer_in_success(&mut self) -> bool {
        let migrates = self.due.as_mut().is_some_and(|due| std::mem::take(&mut due.migrates));
        self.exchange = Exchange::Offered(Reoffer { migrates, ..Reoffer::default() });
        migrates
    }

    /// Event: our 2xx has its ACK, or never will. Returns our offer, if the ACK is to answer one.
    pub(crate) fn acknowledged(&mut self) -> Option<Reoffer> {
        if !self.awaits_ack() {
            return None;
        }
        match std::mem::replace(&mut self.exchange, Exchange::Stable) {
            Exchange::Offered(offer) => Some(offer),
            _ => None,
        }
    }

    /// Event: we may send a re-INVITE. Returns what it is to say, if one is due and none is under way.
    pub(crate) fn begin_reoffer(&mut self) -> Option<Reoffer> {
        let offer = self.due.take_if(|_| matches!(self.exchange, Exchange::Stable))?;
        self.exchange = Exchange::Reoffering(offer.clone());
        Some(offer)
    }

    /// Event: our INVITE has its final response. Returns its offer and, if it was the first, its flow.
    pub(crate) fn invite_finished(&mut self) -> Option<(Reoffer, Option<Flow>)> {
        match std::mem::replace(&mut self.exchange, Exchange::Stable) {
            Exchange::Inviting { flow, offer, .. } => Some((offer, Some(flow))),
            Exchange::Reoffering(offer) => Some((offer, None)),
            other => {
                self.exchange = other;
                None
            }
        }
    }
}
