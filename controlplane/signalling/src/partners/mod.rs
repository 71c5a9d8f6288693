//! The link to each partner: its credentials, whether it is there, and the requests that wait for it.

mod errands;
mod requests;

use super::{Purpose, Rejection, Service};
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_dataplane::table::LegId;
use talkplane_directory::{PartnerKey, Place};
use talkplane_mcptt::{PartnerRequest, Refusal};
use talkplane_sip::transport::local_address_towards;
use talkplane_sip::{Flow, Message, Outgoing, Protocol, digest, random_token};

/// It names a system's run, and counts the times that it has given the receiver up.
///
/// When it changes, the sender has forgotten what it was told, and must be told again.
const EPOCH: &str = "P-Talkplane-Epoch";
/// A partner is given up after this many keep-alives without a word.
const MISSED: u32 = 3;
const MAX_WAITING: usize = 50_000;

struct Link {
    flow: Flow,
    heard: Instant,
    probe_at: Instant,
    /// Its run, and its count.
    epoch: Option<(String, u64)>,
    given_up: u64,
    /// Errands about groups go one at a time, so that they arrive in order.
    waiting: VecDeque<PartnerRequest>,
    in_flight: Option<u64>,
}

pub(super) struct Links {
    run: String,
    all: Vec<Link>,
    errands: HashMap<u64, (PartnerKey, PartnerRequest)>,
    /// Requests that may yet be challenged.
    unproven: HashMap<Outgoing, (PartnerKey, Message)>,
    serial: u64,
}

impl Links {
    pub(super) fn new() -> Self {
        let (all, errands, unproven, serial) = Default::default();
        Self { run: random_token(), all, errands, unproven, serial }
    }

    pub(super) fn flow(&self, partner: PartnerKey) -> Flow {
        self.all[partner.0].flow
    }

    fn stamp(&self, partner: PartnerKey, message: Message) -> Message {
        message.with(EPOCH, format_args!("{} {}", self.run, self.all[partner.0].given_up))
    }
}

/// A partner is sent requests from the first listener that can reach it.
fn flow_to(Place(protocol, remote): Place, listen: &[(Protocol, SocketAddr)]) -> Flow {
    let own = listen
        .iter()
        .find(|(own, address)| *own == protocol && address.is_ipv4() == remote.is_ipv4());
    let mut local = own.map_or(([0; 4], 0).into(), |&(_, address)| address);
    if local.ip().is_unspecified() {
        local.set_ip(local_address_towards(remote).unwrap_or(local.ip()));
    }
    Flow::new(protocol, local, remote)
}

/// What a failure response from a partner means for the request behind it.
fn refusal_in(response: &Message) -> Refusal {
    let number = response.warning().and_then(|warning| warning.split(' ').next()?.parse().ok());
    if matches!(response.status(), Some(408 | 500..600)) {
        Refusal::PartnerSilent
    } else {
        Refusal::ByPartner(number.unwrap_or(100))
    }
}

impl Service {
    /// Brings the links in line with the directory's partners.
    pub(super) fn link_partners(&mut self) {
        let directory = &self.system.directory;
        for (key, partner) in directory.partners() {
            let (flow, carrier, now) = (
                flow_to(partner.address, &self.settings.listen),
                directory.trunk_client(key),
                self.now,
            );
            match self.links.all.get_mut(key.0) {
                Some(link) => link.flow = flow,
                None => self.links.all.resize_with(key.0 + 1, || Link {
                    flow,
                    heard: now,
                    probe_at: now,
                    epoch: None,
                    given_up: 0,
                    waiting: VecDeque::new(),
                    in_flight: None,
                }),
            }
            self.registrar.bind_partner(carrier, directory.user(carrier.user).id.to_string(), flow);
        }
    }

    /// A partner knows a cluster by one address, so what it is sent must leave by the node that has that.
    fn follow_partner(&mut self, partner: PartnerKey, used: Flow) {
        let (link, carrier) =
            (&mut self.links.all[partner.0], self.system.directory.trunk_client(partner));
        if link.flow.protocol == used.protocol && link.flow.local != used.local {
            link.flow.local = used.local;
            let identity = self.system.directory.user(carrier.user).id.to_string();
            self.registrar.bind_partner(carrier, identity, link.flow);
        }
    }

    /// The domain of the partner at a flow's far host. Of several there, it is the one whose port that is.
    pub fn partner_at(&self, flow: Flow) -> Option<&str> {
        let partners = self.system.directory.partners().map(|(_, partner)| partner);
        let there = partners.filter(|partner| partner.address.1.ip() == flow.remote.ip());
        there
            .min_by_key(|partner| partner.address.1.port() != flow.listening_port)
            .map(|partner| &*partner.domain.0)
    }

    /// A partner whose address is a TLS one is heard only with a certificate for its domain.
    pub(super) fn check_certificate(&self, partner: PartnerKey) -> Result<(), Rejection> {
        let partner = self.system.directory.partner(partner);
        let is_certified =
            self.certificate.as_ref().is_some_and(|shown| shown.names(&partner.domain.0));
        if partner.address.0 == Protocol::Tls && !is_certified {
            return Err(Rejection::new(
                403,
                "100 this partner must use TLS, with a certificate for its domain",
            ));
        }
        Ok(())
    }

    /// Sends a request outside any dialog. One to a partner is kept, for when it asks for credentials.
    pub(super) fn send_new(
        &mut self,
        flow: Flow,
        request: Message,
        purpose: Purpose,
        partner: Option<PartnerKey>,
    ) -> Outgoing {
        let Some(partner) = partner else { return self.endpoint.send(flow, request, purpose) };
        let request = self.links.stamp(partner, request);
        let sent = self.endpoint.send(flow, request.clone(), purpose);
        self.links.unproven.insert(sent, (partner, request));
        sent
    }

    /// True if the response was a partner's challenge, and the request has gone again.
    pub(super) fn meet_challenge(
        &mut self,
        purpose: Purpose,
        sent: Outgoing,
        response: &Message,
    ) -> bool {
        let Some((partner, request)) = self.links.unproven.remove(&sent) else { return false };
        let session = if let Purpose::Session(id) = purpose { self.sessions.get(id) } else { None };
        let (directory, cseq) = (&self.system.directory, format!("2 {}", request.method()));
        let name = directory.own_id().as_str().trim_start_matches("sip:");
        let key = directory.partner(partner).password_hash.as_ref().map(|hash| hash.0[0]);
        let retry = key.and_then(|key| digest::authorize_with(request, response, name, |_| key));
        let Some(retry) = retry.filter(|_| session.as_ref().is_none_or(|session| !session.ending))
        else {
            return false;
        };
        let sent = self.endpoint.send(
            self.links.flow(partner),
            retry.without("CSeq").with("CSeq", cseq),
            purpose,
        );
        session.into_iter().for_each(|session| session.pending = Some(sent));
        true
    }

    /// Sends the keep-alives that are due, and gives up on partners that have not answered theirs.
    pub(super) fn probe_partners(&mut self) {
        for partner in self.system.directory.partners().map(|(key, _)| key).collect::<Vec<_>>() {
            let (link, interval) = (
                &mut self.links.all[partner.0],
                self.system.directory.partner(partner).keep_alive(),
            );
            if self.now < link.probe_at {
                continue;
            }
            // After a stall of our own, the partner's silence proves nothing.
            if self.now > link.probe_at + interval {
                link.heard = self.now;
            }
            link.probe_at = self.now + interval;
            if self.now >= link.heard + MISSED * interval && self.system.is_up(partner) {
                link.given_up += 1;
                self.lose(partner, false);
            }
            if let Some((flow, request)) = self.request_to_partner("OPTIONS", partner) {
                self.send_new(flow, request, Purpose::Probe(partner), Some(partner));
            }
        }
    }

    pub(super) fn probe_answered(&mut self, partner: PartnerKey, response: &Message) {
        match (response.status(), refusal_in(response)) {
            _ if self.system.directory.partners().all(|(key, _)| key != partner) => {}
            (Some(200), _) => self.hear_from(partner, response),
            (_, Refusal::PartnerSilent) => {}
            (status, _) => {
                let partner = &self.system.directory.partner(partner).domain;
                tracing::warn!(%partner, status, warning = response.warning(), "a partner refuses us; compare both [[partner]] tables");
            }
        }
    }

    fn hear_from(&mut self, partner: PartnerKey, message: &Message) {
        let epoch = message
            .header(EPOCH)
            .and_then(|epoch| epoch.split_once(' '))
            .and_then(|(run, count)| Some((run.to_string(), count.parse().ok()?)));
        let link = &mut self.links.all[partner.0];
        link.heard = self.now;
        if let Some((run, count)) = epoch.filter(|(run, count)| {
            link.epoch.as_ref().is_none_or(|known| known.0 != *run || known.1 < *count)
        }) && let Some((earlier, _)) = link.epoch.replace((run.clone(), count))
        {
            self.lose(partner, earlier != run);
        }
        if !self.system.is_up(partner) {
            self.system.partner_up(partner);
        }
    }

    pub(super) fn lose(&mut self, partner: PartnerKey, has_restarted: bool) {
        let link = &mut self.links.all[partner.0];
        link.in_flight = None;
        let abandoned = self
            .links
            .errands
            .extract_if(|_, (whose, _)| *whose == partner)
            .map(|(_, (_, errand))| errand);
        let abandoned: Vec<_> = abandoned.chain(link.waiting.drain(..)).collect();
        self.system.partner_down(partner, has_restarted);
        abandoned.iter().for_each(|errand| {
            self.system.errand_done(partner, errand, Err(Refusal::PartnerSilent))
        });
    }

    fn request_to_partner(&self, method: &str, partner: PartnerKey) -> Option<(Flow, Message)> {
        self.request_to(
            method,
            self.system.directory.trunk_client(partner),
            self.system.directory.own_id().as_str(),
            &random_token(),
        )
    }

    pub(super) fn ask(&mut self, partner: PartnerKey, errand: PartnerRequest) {
        let link = &mut self.links.all[partner.0];
        if matches!(errand, PartnerRequest::Affiliate { .. }) {
            self.begin_errand(partner, errand);
        } else if link.in_flight.is_none() {
            self.links.all[partner.0].in_flight = Some(self.begin_errand(partner, errand));
        } else if link.waiting.len() < MAX_WAITING {
            link.waiting.push_back(errand);
        } else {
            // It cannot keep up, so both sides start afresh.
            link.given_up += 1;
            self.lose(partner, false);
        }
    }

    fn begin_errand(&mut self, partner: PartnerKey, errand: PartnerRequest) -> u64 {
        self.links.serial += 1;
        if let Some((flow, request)) = self.errand_request(partner, &errand) {
            self.send_new(flow, request, Purpose::Errand(self.links.serial), Some(partner));
        }
        self.links.errands.insert(self.links.serial, (partner, errand));
        self.links.serial
    }

    pub(super) fn errand_answered(&mut self, serial: u64, response: &Message) {
        let Some((partner, errand)) = self.links.errands.remove(&serial) else { return };
        let outcome = if response.status() == Some(200) {
            Ok(errands::granted_in(response))
        } else {
            Err(refusal_in(response))
        };
        self.system.errand_done(partner, &errand, outcome);
        let link = &mut self.links.all[partner.0];
        if link.in_flight.take_if(|sent| *sent == serial).is_some() {
            link.waiting.pop_front().into_iter().for_each(|errand| self.ask(partner, errand));
        }
    }

    /// The caller whose call a partner has refused is given the partner's own status and warning.
    pub(super) fn pass_refusal_on(&mut self, uplink: LegId, response: &Message) {
        let caller = self
            .system
            .leg(uplink)
            .filter(|(leg, call)| self.system.is_from_home(leg.client, call.group))
            .and_then(|(_, call)| call.first_leg);
        let status = response
            .status()
            .filter(|status| [403, 404, 480, 486, 488].contains(status))
            .unwrap_or(403);
        if let Some(session) = caller.and_then(|caller| self.sessions.get(caller)) {
            session.refusal = Some(Rejection::new(
                status,
                response.warning().unwrap_or("the group's system refused the call".into()),
            ));
        }
    }
}
