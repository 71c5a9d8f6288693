//! Clients, and a network that loses a tenth of all messages, and duplicates and reorders others.

use super::{NAMES, Rig, description, flow, request};
use crate::Transmit;
use std::time::{Duration, Instant};
use talkplane_sip::{Dialog, Endpoint, Event, Flow, Message, Protocol, random_token, sdp};

const STEP: Duration = Duration::from_millis(50);

pub(super) struct Client {
    number: usize,
    endpoint: Endpoint<()>,
    pub(super) dialog: Option<Dialog>,
    pub(super) failed_calls: usize,
    /// Until when nothing passes to or from it.
    pub(super) cut_off_until: Instant,
}

impl Client {
    fn flow(&self) -> Flow {
        Flow::new(Protocol::Udp, flow(self.number).remote, flow(self.number).local)
    }

    fn with_sdp(&self, message: Message) -> Message {
        message.with_body(sdp::MEDIA_TYPE, description(&self.flow().local.ip().to_string()))
    }

    fn is_in(&self, request: &Message) -> bool {
        self.dialog.as_ref().is_some_and(|dialog| dialog.contains(request))
    }

    fn react(&mut self) {
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Request(request)
                    if request.message.tag("To").is_some() && !self.is_in(&request.message) =>
                {
                    self.endpoint.respond(&request, request.message.response(481));
                }
                Event::Request(invite) if invite.message.method() == "INVITE" => {
                    let (tag, mut success) = (random_token(), invite.message.response(200));
                    if invite.message.tag("To").is_none() {
                        (self.dialog, success) =
                            (Some(Dialog::answering(&invite, &tag)), success.with_to_tag(&tag));
                    }
                    self.endpoint.accept(&invite, self.with_sdp(success), ());
                }
                Event::Request(request) => {
                    self.dialog.take_if(|_| request.message.method() == "BYE");
                    self.endpoint.respond(&request, request.message.response(200));
                }
                Event::Response((), _, response) if response.status() != Some(200) => {
                    self.failed_calls += usize::from(response.method() == "INVITE");
                    let is_lost = response.status() == Some(481);
                    self.dialog.take_if(|own| {
                        is_lost && response.header("Call-ID") == Some(own.call_id())
                    });
                }
                Event::Response((), sent, response) if response.method() == "INVITE" => {
                    let dialog = Dialog::calling(&response, self.flow());
                    self.endpoint.acknowledge(sent, self.flow(), dialog.ack(&response));
                    self.dialog = Some(dialog);
                }
                _ => {}
            }
        }
    }
}

pub(super) struct Network {
    pub(super) rig: Rig,
    pub(super) clients: [Client; 3],
    pub(super) rng: fastrand::Rng,
    /// When each arrives, whether at the server, and from or for which client.
    in_flight: Vec<(Instant, bool, usize, Vec<u8>)>,
}

impl Network {
    pub(super) fn new(seed: u64) -> Self {
        let rig = Rig::new(9);
        let clients = [0, 1, 2].map(|number| Client {
            number,
            endpoint: Endpoint::new(100, rig.now),
            dialog: None,
            failed_calls: 0,
            cut_off_until: rig.now,
        });
        Self { rig, clients, rng: fastrand::Rng::with_seed(seed), in_flight: Vec::new() }
    }

    fn carry(&mut self, to_server: bool, client: usize, bytes: &[u8]) {
        if self.rig.now < self.clients[client].cut_off_until {
            return;
        }
        for _ in 0..[0, 2].get(self.rng.usize(..10)).copied().unwrap_or(1) {
            let delay = if self.rng.u8(..4) == 0 { self.rng.u32(..30) } else { 0 };
            self.in_flight.push((self.rig.now + STEP * delay, to_server, client, bytes.into()));
        }
    }

    /// Runs for longer than any transaction, and returns who is in a call by their own account.
    pub(super) fn settle(&mut self) -> [bool; 3] {
        self.run(800);
        self.clients.each_ref().map(|client| client.dialog.is_some())
    }

    pub(super) fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            self.rig.now += STEP;
            let now = self.rig.now;
            self.rig.service.advance(now);
            self.clients.iter_mut().for_each(|client| client.endpoint.advance(now));
            for (_, to_server, client, bytes) in
                self.in_flight.extract_if(.., |message| message.0 <= now)
            {
                let client = &mut self.clients[client];
                if to_server {
                    self.rig.deliver(client.number, &bytes);
                } else {
                    client.endpoint.receive(client.flow(), &bytes);
                    client.react();
                }
            }
            while let Some(Transmit { flow: to, bytes, .. }) = self.rig.service.poll_transmit() {
                // A damaged record may name anyone.
                if let Some(client) = (0..NAMES.len()).position(|client| flow(client) == to) {
                    self.carry(false, client, &bytes);
                }
            }
            for client in 0..NAMES.len() {
                self.clients[client].react();
                while let Some((_, bytes)) = self.clients[client].endpoint.poll_transmit() {
                    self.carry(true, client, &bytes);
                }
            }
            while self.rig.service.poll_command().is_some() {}
        }
    }

    pub(super) fn call(&mut self, client: usize, group: &str) {
        let client = &mut self.clients[client];
        let invite = client.with_sdp(request(client.number, "INVITE", group).without("Via"));
        client.endpoint.send(client.flow(), invite, ());
    }

    /// Has a client ask after its session, if it has one, as ours does when it hears nothing.
    pub(super) fn probe(&mut self, client: usize) {
        let client = &mut self.clients[client];
        if let Some(probe) = client.dialog.as_mut().map(|dialog| dialog.request("OPTIONS")) {
            client.endpoint.send(client.flow(), probe, ());
        }
    }

    pub(super) fn hang_up(&mut self, client: usize) {
        let client = &mut self.clients[client];
        let bye = client.dialog.take().unwrap().request("BYE");
        client.endpoint.send(client.flow(), bye, ());
    }
}
