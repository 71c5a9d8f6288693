//! The link to each partner: when it was heard from, and the requests that are under way or wait for it.

use super::publications::Publications;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_directory::PartnerKey;
use talkplane_mcptt::PartnerRequest;
use talkplane_sip::{Flow, Message, Outgoing, random_token};

/// The header that names a system's run, and counts the times that it has given the receiver up.
///
/// When it changes, the sender has forgotten what it was told, and must be told again.
const EPOCH: &str = "P-Talkplane-Epoch";
/// How many keep-alives may go without a word before a partner is given up.
const MAX_MISSED: u32 = 3;
/// The most requests that wait for one partner.
const MAX_WAITING: usize = 50_000;

/// What a partner's message shows of its memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Epoch {
    Unchanged,
    /// The partner has given us up since we last heard from it.
    GaveUp,
    Restarted,
}

struct Link {
    flow: Flow,
    /// Where the partner takes SIP, as far as that is known.
    addresses: Vec<SocketAddr>,
    heard: Instant,
    probe_at: Instant,
    /// Whether it has ever answered a keep-alive.
    answers_probes: bool,
    published: Publications,
    /// The partner's run, and its count.
    epoch: Option<(String, u64)>,
    /// How often we have given the partner up.
    given_up: u64,
    /// The request about groups that is under way. They go one at a time, so that they arrive in order.
    in_flight: Option<u64>,
    waiting: VecDeque<PartnerRequest>,
}

/// Every partner's link.
pub(crate) struct Links {
    /// The name of this run of ours.
    run: String,
    all: HashMap<PartnerKey, Link>,
    under_way: HashMap<u64, (PartnerKey, PartnerRequest)>,
    /// The requests that may yet be challenged for credentials.
    unproven: HashMap<Outgoing, (PartnerKey, Message)>,
    last_number: u64,
}

impl Links {
    pub(crate) fn new() -> Self {
        let (all, under_way, unproven) = Default::default();
        Self { run: random_token(), all, under_way, unproven, last_number: 0 }
    }

    /// Sets the flow to a partner, which gets a link if it has none.
    pub(crate) fn set_flow(&mut self, partner: PartnerKey, flow: Flow, now: Instant) {
        let (addresses, answers_probes, published, epoch, given_up, in_flight, waiting) =
            Default::default();
        let new = Link {
            flow,
            addresses,
            heard: now,
            probe_at: now,
            answers_probes,
            published,
            epoch,
            given_up,
            in_flight,
            waiting,
        };
        self.all.entry(partner).or_insert(new).flow = flow;
    }

    pub(crate) fn flow(&self, partner: PartnerKey) -> Flow {
        self.all[&partner].flow
    }

    /// Sets where a partner that has a flow takes SIP. It is asked at once whether it is at a new place.
    pub(crate) fn set_addresses(
        &mut self,
        partner: PartnerKey,
        addresses: Vec<SocketAddr>,
        now: Instant,
    ) {
        let link = self.link(partner);
        if std::mem::replace(&mut link.addresses, addresses) != link.addresses {
            link.probe_at = now;
        }
    }

    pub(crate) fn addresses(&self, partner: PartnerKey) -> &[SocketAddr] {
        self.all.get(&partner).map_or(&[], |link| &link.addresses)
    }

    /// Whether a flow comes from one of a partner's hosts.
    pub(crate) fn is_at(&self, partner: PartnerKey, flow: Flow) -> bool {
        self.addresses(partner).iter().any(|own| own.ip() == flow.remote.ip())
    }

    /// The address that a partner's flow goes to, if that is still one of its own.
    pub(crate) fn address_in_use(&self, partner: PartnerKey) -> Option<SocketAddr> {
        let link = self.all.get(&partner)?;
        link.addresses.contains(&link.flow.remote).then_some(link.flow.remote)
    }

    /// The address to try after the one in use, if a partner has another.
    pub(crate) fn next_address(&self, partner: PartnerKey) -> Option<SocketAddr> {
        let Link { addresses, flow, .. } = &self.all[&partner];
        let at = addresses.iter().position(|own| *own == flow.remote)?;
        Some(addresses[(at + 1) % addresses.len()]).filter(|next| *next != flow.remote)
    }

    /// Adds our epoch to a message for a partner.
    pub(crate) fn stamp(&self, partner: PartnerKey, message: Message) -> Message {
        message.with(EPOCH, format_args!("{} {}", self.run, self.all[&partner].given_up))
    }

    /// Whether a message has the header that every talkplane puts in.
    pub(crate) fn is_stamped(message: &Message) -> bool {
        message.header(EPOCH).is_some()
    }

    pub(crate) fn note_probe_answered(&mut self, partner: PartnerKey) {
        self.link(partner).answers_probes = true;
    }

    pub(crate) fn answers_probes(&self, partner: PartnerKey) -> bool {
        self.all[&partner].answers_probes
    }

    pub(crate) fn publications(&mut self, partner: PartnerKey) -> &mut Publications {
        &mut self.link(partner).published
    }

    /// Notes a message from a partner.
    pub(crate) fn hear(&mut self, partner: PartnerKey, message: &Message, now: Instant) -> Epoch {
        let link = self.link(partner);
        link.heard = now;
        let stated = message.header(EPOCH).and_then(|epoch| epoch.split_once(' '));
        let Some((run, Ok(count))) = stated.map(|(run, count)| (run, count.parse())) else {
            return Epoch::Unchanged;
        };
        let change = match &link.epoch {
            None => Epoch::Unchanged,
            Some((known, _)) if known != run => Epoch::Restarted,
            Some((_, known)) if *known < count => Epoch::GaveUp,
            Some(_) => return Epoch::Unchanged,
        };
        link.epoch = Some((run.into(), count));
        change
    }

    /// Whether a keep-alive is due. If so, it is taken as sent.
    pub(crate) fn take_probe(
        &mut self,
        partner: PartnerKey,
        interval: Duration,
        now: Instant,
    ) -> bool {
        let link = self.link(partner);
        if now < link.probe_at {
            return false;
        }
        // After a stall of our own, the partner's silence proves nothing.
        if now > link.probe_at + interval {
            link.heard = now;
        }
        link.probe_at = now + interval;
        true
    }

    /// Whether a partner has missed too many keep-alives.
    pub(crate) fn is_silent(&self, partner: PartnerKey, interval: Duration, now: Instant) -> bool {
        now >= self.all[&partner].heard + MAX_MISSED * interval
    }

    /// Notes that we give a partner up, which it learns from our next message.
    pub(crate) fn give_up(&mut self, partner: PartnerKey) {
        self.link(partner).given_up += 1;
    }

    /// Takes out the requests that are under way to a partner, and those that wait.
    pub(crate) fn abandon(&mut self, partner: PartnerKey) -> Vec<PartnerRequest> {
        let link = self.link(partner);
        link.in_flight = None;
        link.published.forget();
        let waiting = std::mem::take(&mut link.waiting);
        let under_way = self.under_way.extract_if(|_, (whose, _)| *whose == partner);
        under_way.map(|(_, (_, request))| request).chain(waiting).collect()
    }

    /// Whether a request has to wait for an earlier one. Affiliations keep their own order.
    pub(crate) fn must_wait(&self, partner: PartnerKey, request: &PartnerRequest) -> bool {
        is_ordered(request) && self.all[&partner].in_flight.is_some()
    }

    /// Has a request wait. False if too many do.
    pub(crate) fn queue(&mut self, partner: PartnerKey, request: PartnerRequest) -> bool {
        let waiting = &mut self.link(partner).waiting;
        let has_room = waiting.len() < MAX_WAITING;
        waiting.extend(has_room.then_some(request));
        has_room
    }

    /// Notes that a request is under way, and returns its number.
    pub(crate) fn begin(&mut self, partner: PartnerKey, request: PartnerRequest) -> u64 {
        self.last_number += 1;
        if is_ordered(&request) {
            self.link(partner).in_flight = Some(self.last_number);
        }
        self.under_way.insert(self.last_number, (partner, request));
        self.last_number
    }

    /// Takes out a request that has been answered. Returns it, and the next one if that has waited for it.
    pub(crate) fn finish(
        &mut self,
        number: u64,
    ) -> Option<(PartnerKey, PartnerRequest, Option<PartnerRequest>)> {
        let (partner, request) = self.under_way.remove(&number)?;
        let link = self.link(partner);
        let next =
            link.in_flight.take_if(|own| *own == number).and_then(|_| link.waiting.pop_front());
        Some((partner, request, next))
    }

    /// Keeps a request that was sent without credentials, for when the partner asks for them.
    pub(crate) fn keep_unproven(&mut self, sent: Outgoing, partner: PartnerKey, request: Message) {
        self.unproven.insert(sent, (partner, request));
    }

    pub(crate) fn take_unproven(&mut self, sent: Outgoing) -> Option<(PartnerKey, Message)> {
        self.unproven.remove(&sent)
    }

    fn link(&mut self, partner: PartnerKey) -> &mut Link {
        self.all.get_mut(&partner).expect("each partner is linked as it is defined")
    }
}

fn is_ordered(request: &PartnerRequest) -> bool {
    !matches!(request, PartnerRequest::Affiliate { .. })
}
